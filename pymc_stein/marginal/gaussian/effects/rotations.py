"""Sparse least squares by rotations, with the moments of the normal law that it defines.

The rows ``a`` act on ``x``, whose last element is one. Each is rotated in turn into ``R' D R``,
where ``R`` is unit upper triangular (Gentleman 1973; George and Heath 1980). A Cholesky factor of
the normal equations would lose all its digits where two scales differ by a factor of 1e8.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from pymc_stein.graph.program.pointers import at, call_c, start_of
from pymc_stein.native.calls import exported, fused, kernel, vectorised

_DOUBLES = types.CPointer(types.float64)
_SIGNATURE = types.float64(types.CPointer(types.int64), _DOUBLES, _DOUBLES)

# What is asked for. Drawing takes one standard normal for each unknown, after the entries.
DRAW, MOMENTS, SLOPES = range(3)
# The header of the data. The arrays of ``Pattern`` follow it, in their order.
SIZE, FACTORED, ROWS, TASK, BUDGET, HEADER = range(6)

_NEGLIGIBLE = 1e-280
"""A smaller pivot would underflow, and turn the rest of its row into noise."""
_ROTATION = 10
"""To set up a rotation costs as much as to apply it to so many entries."""


class Pattern(NamedTuple):
    """Where the rows and ``R`` have entries, each by rows with rising columns."""

    row_start: Any
    column: Any
    start: Any
    tail: Any
    """Where each row of ``R`` has no more gaps, so that its loop can be vectorised."""
    index: Any
    """The columns of ``R`` past the diagonal. Every row but the last ends with the last column."""


class Results(NamedTuple):
    """The parts of the routine's outputs, in their order."""

    value: Any
    """One number: what the routine returns, which comes just before its outputs."""
    work: Any
    """One number: the multiplications that the factor took."""
    x: Any
    variance: Any
    d: Any
    scattered: Any
    product: Any
    r: Any
    covariance: Any
    """The inverse of ``R' D R``, where ``R`` has entries."""
    row_mean: Any
    row_variance: Any
    slopes: Any
    """The derivative of the log integral in each entry of the factored rows."""


@vectorised
def _rotate(u: Any, r: Any, count: int, leading: float, kept: float, share: float) -> None:
    for k in range(count):
        entry = u[k]
        u[k] = entry - leading * r[k]
        r[k] = kept * r[k] + share * entry


@fused
def _absorb(p: Pattern, s: Results, j: int) -> int:
    """Rotate the scattered row, which starts at column ``j``, into the factor. Return the work."""
    u = s.scattered
    weight = 1.0
    work = 0
    while j >= 0:
        leading = u[j]
        u[j] = 0.0
        first = p.start[j]
        tail = p.tail[j]
        stop = p.start[j + 1]
        added = weight * leading * leading
        if not added < _NEGLIGIBLE:
            total = s.d[j] + added
            kept = s.d[j] / total
            share = weight * leading / total
            weight *= kept
            s.d[j] = total
            for q in range(first, tail):
                entry = u[p.index[q]]
                u[p.index[q]] = entry - leading * s.r[q]
                s.r[q] = kept * s.r[q] + share * entry
            if tail < stop:
                _rotate(at(u, p.index[tail]), at(s.r, tail), stop - tail, leading, kept, share)
            work += stop - first + _ROTATION
        j = -1
        for q in range(first, stop):
            if weight == 0.0:  # An empty row of the factor has taken all of this one.
                u[p.index[q]] = 0.0
            elif u[p.index[q]] != 0.0:
                j = p.index[q]
                break
    return work


@vectorised
def _both_ways(covariance: Any, u: Any, product: Any, count: int, factor: float) -> float:
    total = 0.0
    for k in range(count):
        total += covariance[k] * u[k]
        product[k] += covariance[k] * factor
    return total


@fused
def _times_covariance(p: Pattern, s: Results, columns: Any, values: Any, count: int) -> float:
    """Multiply a sparse vector by the covariance, at its own columns. Return its variance."""
    u = s.scattered
    for k in range(count):
        u[columns[k]] = values[k]
        s.product[columns[k]] = 0.0
    for k in range(count):
        j = columns[k]
        tail = p.tail[j]
        total = s.variance[j] * values[k]
        for q in range(p.start[j], tail):
            total += s.covariance[q] * u[p.index[q]]
            s.product[p.index[q]] += s.covariance[q] * values[k]
        if tail < p.start[j + 1]:
            first = p.index[tail]
            length = p.start[j + 1] - tail
            own = at(s.covariance, tail)
            total += _both_ways(own, at(u, first), at(s.product, first), length, values[k])
        s.product[j] += total
    variance = 0.0
    for k in range(count):
        u[columns[k]] = 0.0
        variance += values[k] * s.product[columns[k]]
    return variance


@fused
def _solve(p: Pattern, s: Results, size: int, noise: Any, is_noisy: bool) -> None:
    s.x[size] = 1.0
    for j in range(size - 1, -1, -1):
        total = noise[j] / np.sqrt(s.d[j]) if is_noisy else 0.0
        for q in range(p.start[j], p.start[j + 1]):
            total -= s.r[q] * s.x[p.index[q]]
        s.x[j] = total


@fused
def _invert(p: Pattern, s: Results, size: int) -> None:
    """Fill in the covariance where ``R`` has entries (Takahashi, Fagan and Chen 1973)."""
    s.variance[size] = 0.0
    for j in range(size - 1, -1, -1):
        first = p.start[j]
        count = p.start[j + 1] - first
        spread = _times_covariance(p, s, at(p.index, first), at(s.r, first), count)
        s.variance[j] = 1.0 / s.d[j] + spread
        for q in range(first, first + count):
            s.covariance[q] = -s.product[p.index[q]]


@fused
def _row_moments(p: Pattern, s: Results, entries: Any, first_row: int, stop_row: int) -> None:
    for i in range(first_row, stop_row):
        first = p.row_start[i]
        stop = p.row_start[i + 1]
        mean = 0.0
        for k in range(first, stop):
            mean += entries[k] * s.x[p.column[k]]
        s.row_mean[i] = mean
        columns = at(p.column, first)
        s.row_variance[i] = _times_covariance(p, s, columns, at(entries, first), stop - first)
        for k in range(first, stop):
            s.slopes[k] = -s.product[p.column[k]] - mean * s.x[p.column[k]]


def _integral(data: Any, inputs: Any, out: Any) -> float:
    """Return the log of the integral of ``exp(-|A x|² / 2)``, or NaN if that is over the budget."""
    size = data[SIZE]
    rows = data[ROWS]
    row_start = at(data, HEADER)
    column = at(row_start, rows + 1)
    start = at(column, row_start[rows])
    tail = at(start, size + 2)
    p = Pattern(row_start, column, start, tail, at(tail, size + 1))
    wide = size + 1
    r = at(out, 1 + 5 * wide)
    row_mean = at(r, 2 * start[wide])
    s = Results(
        out, out, at(out, 1), at(out, 1 + wide), at(out, 1 + 2 * wide), at(out, 1 + 3 * wide),
        at(out, 1 + 4 * wide), r, at(r, start[wide]), row_mean, at(row_mean, rows),
        at(row_mean, 2 * rows),
    )  # fmt: skip
    for k in range(3 * wide + start[wide]):  # From d to r.
        s.d[k] = 0.0
    s.work[0] = 0.0
    for i in range(data[FACTORED]):
        for k in range(row_start[i], row_start[i + 1]):
            s.scattered[column[k]] = inputs[k]
        s.work[0] += _absorb(p, s, column[row_start[i]])
        if s.work[0] > data[BUDGET]:
            return np.nan
    _solve(p, s, size, at(inputs, row_start[rows]), data[TASK] == DRAW)
    if data[TASK] != DRAW:
        _invert(p, s, size)
        _row_moments(p, s, inputs, data[FACTORED] if data[TASK] == MOMENTS else 0, rows)
    total = s.d[size]
    for j in range(size):
        total += np.log(s.d[j] / (2 * np.pi))
    return -0.5 * total


integral = exported(_integral, _SIGNATURE)


@kernel
def for_each_row(address: int, data: np.ndarray, inputs: np.ndarray, out: np.ndarray) -> None:
    """Call a routine on each row of inputs. A row of ``out`` gets its value, then its outputs."""
    for n in range(inputs.shape[0]):
        own = at(start_of(out), n * out.shape[1])
        given = at(start_of(inputs), n * inputs.shape[1])
        own[0] = call_c(address, (start_of(data), given, at(own, 1)))


@kernel
def fill_in(starts: np.ndarray, firsts: np.ndarray, marks: np.ndarray, pairs: np.ndarray) -> int:
    """List the entries of ``R``, by columns. Return their number, or -1 if there is no room.

    ``firsts`` has, for each column, the first columns of the rows that reach it. Those lead up the
    elimination tree (Liu 1986). ``marks`` is room for that tree and for the visits, all -1.
    """
    count = 0
    for k in range(starts.size - 1):
        marks[1, k] = k
        for q in range(starts[k], starts[k + 1]):
            j = firsts[q]
            while marks[1, j] != k:
                if count == pairs.shape[1]:
                    return -1
                pairs[0, count] = j
                pairs[1, count] = k
                count += 1
                marks[1, j] = k
                if marks[0, j] < 0:
                    marks[0, j] = k
                j = marks[0, j]
    return count
