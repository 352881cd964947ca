"""A Gaussian marginal likelihood, kept up to date as columns enter and leave.

With ``D`` the sds of the columns that are in, ``X`` their design and ``W`` the precisions, the
state is the Cholesky factor ``U`` of ``I + D X'W X D``, and ``c = U⁻ᵀ D X'W r`` for the residuals
``r``. No eigenvalue of that matrix is below one, so a collinear design does no harm. Each
operation returns what it adds to the log likelihood.
"""

from typing import NamedTuple

import numpy as np

from pymc_stein.native.calls import hot, lean, vectorised

# The first four of a block's tables, each as (digit, column).
SHIFT, SD, CENTRE, SCALE = range(4)
# Entries of ``Gaussian.info``.
COUNT, NEXT_LANE, OVERFLOWED = range(3)
# Entries of ``Gaussian.level``: the precisions' common factor, and the sum of the rest's logs.
COMMON, LOG_WEIGHTS = range(2)

_ROUNDING = 1e-14
"""What is left of a column by those in the model is known only to this share of it."""

_SPLITTER = 2.0**13 + 1
"""Rounds to 40 bits, so that precisions that change by one factor keep their cached products."""


class Gaussian(NamedTuple):
    """The arrays of one block."""

    design: np.ndarray
    start: np.ndarray
    """Where each site's columns start. One more site holds those that have none."""
    source: np.ndarray
    """Each site's place in a point."""
    origin: np.ndarray
    digit: np.ndarray
    entries: np.ndarray
    """The rest of the log density, and then the block's tables."""
    weights: np.ndarray
    """The precisions over their common factor."""
    level: np.ndarray
    products: np.ndarray
    """Weighted products of columns, as (lane, column), or NaN. The last lane has the squares."""
    lane: np.ndarray
    """Each column's lane, or -1."""
    holder: np.ndarray
    """Each lane's column, or -1."""
    place: np.ndarray
    """Each column's place in the factor, or -1."""
    inside: np.ndarray
    """The column at each place."""
    sd: np.ndarray
    factor: np.ndarray
    solved: np.ndarray
    cross: np.ndarray
    """``U⁻ᵀ D X'W x`` for the column last looked at."""
    residual: np.ndarray
    """``W r``."""
    info: np.ndarray


@vectorised
def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Return an inner product."""
    total = 0.0
    for r in range(first.size):
        total += first[r] * second[r]
    return total


@vectorised
def _weighted_dot(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> float:
    total = 0.0
    for r in range(first.size):
        total += first[r] * second[r] * weights[r]
    return total


@vectorised
def subtract(target: np.ndarray, source: np.ndarray, factor: float) -> None:
    """Take a multiple of one vector from another."""
    for r in range(target.size):
        target[r] -= factor * source[r]


@vectorised
def _rotate(upper: np.ndarray, lower: np.ndarray, cosine: float, sine: float) -> None:
    for r in range(upper.size):
        upper[r], lower[r] = (
            cosine * upper[r] + sine * lower[r],
            cosine * lower[r] - sine * upper[r],
        )


@hot
def entry(g: Gaussian, table: int, digit: int, column: int) -> float:
    """Return one entry of the first four tables."""
    return g.entries[1 + (2 * table + digit) * g.place.size + column]


@lean
def _give_lane(g: Gaussian, column: int) -> None:
    """Take the next lane whose column is not in the model."""
    lane = g.info[NEXT_LANE]
    while g.holder[lane] >= 0 and g.place[g.holder[lane]] >= 0:
        lane = (lane + 1) % g.holder.size
    if g.holder[lane] >= 0:
        g.lane[g.holder[lane]] = -1
    g.holder[lane], g.lane[column], g.info[NEXT_LANE] = column, lane, (lane + 1) % g.holder.size
    for j in range(g.place.size):
        g.products[lane, j] = np.nan


@hot
def _product(g: Gaussian, lane: int, first: int, second: int) -> float:
    if np.isnan(g.products[lane, second]):
        g.products[lane, second] = _weighted_dot(g.design[first], g.design[second], g.weights)
    return g.level[COMMON] * g.products[lane, second]


@hot
def solve_forward(g: Gaussian, first: int, vector: np.ndarray) -> None:
    """Multiply by ``U⁻ᵀ`` a vector that is zero before ``first``."""
    count = g.info[COUNT]
    for a in range(first, count):
        vector[a] /= g.factor[a, a]
        subtract(vector[a + 1 : count], g.factor[a, a + 1 : count], vector[a])


@hot
def solve_back(g: Gaussian, first: int, vector: np.ndarray) -> None:
    """Multiply a vector by ``U⁻¹``, as far up as ``first``."""
    count = g.info[COUNT]
    for a in range(count - 1, first - 1, -1):
        vector[a] -= dot(g.factor[a, a + 1 : count], vector[a + 1 : count])
        vector[a] /= g.factor[a, a]


@lean
def _look_at(g: Gaussian, j: int) -> tuple[float, float]:
    """Return ``x'C⁻¹x`` and ``x'C⁻¹r`` of a column, for the observations' covariance ``C``."""
    count = g.info[COUNT]
    for a in range(count):
        column = g.inside[a]
        if g.lane[column] < 0:
            _give_lane(g, column)
        g.cross[a] = g.sd[a] * _product(g, g.lane[column], column, j)
    solve_forward(g, 0, g.cross)
    cross = g.cross[:count]
    whole = _product(g, g.holder.size, j, j)
    square = max(whole - dot(cross, cross), _ROUNDING * whole)
    return square, dot(g.design[j], g.residual) - dot(cross, g.solved[:count])


@lean
def _enter(g: Gaussian, j: int, shift: float, sd: float) -> float:
    """Shift the mean of a column that is out, and bring it in last if it has an sd."""
    if shift == 0.0 and sd == 0.0:
        return 0.0
    count = g.info[COUNT]
    (square, fit) = _look_at(g, j)
    change = 0.0
    if shift != 0.0:
        change, fit = shift * (fit - 0.5 * shift * square), fit - shift * square
        subtract(g.solved[:count], g.cross[:count], shift)
        for r in range(g.residual.size):
            g.residual[r] -= shift * g.level[COMMON] * g.weights[r] * g.design[j, r]
    if sd == 0.0:
        return change
    for a in range(count):
        g.factor[a, count] = sd * g.cross[a]
    g.factor[count, count] = pivot = np.sqrt(1.0 + sd * sd * square)
    g.solved[count] = sd * fit / pivot
    g.sd[count] = sd
    g.inside[count] = j
    g.place[j] = count
    g.info[COUNT] = count + 1
    return change - np.log(pivot) + 0.5 * g.solved[count] ** 2


@lean
def _leave(g: Gaussian, j: int) -> float:
    """Rotate a column to the last place, and drop it."""
    first = g.place[j]
    last = g.info[COUNT] - 1
    factor = g.factor
    pivot = factor[first, first]
    for a in range(last + 1 if first < last else 0):
        for b in range(max(first, a - 1), last):
            factor[a, b] = factor[a, b + 1]
    for a in range(first, last):
        length = np.sqrt(factor[a, a] ** 2 + factor[a + 1, a] ** 2)
        cosine, sine = factor[a, a] / length, factor[a + 1, a] / length
        _rotate(factor[a, a:last], factor[a + 1, a:last], cosine, sine)
        _rotate(g.solved[a : a + 1], g.solved[a + 1 : a + 2], cosine, sine)
        pivot *= abs(sine)
        g.inside[a] = g.inside[a + 1]
        g.sd[a] = g.sd[a + 1]
        g.place[g.inside[a]] = a
    g.place[j] = -1
    g.info[COUNT] = last
    return np.log(pivot) - 0.5 * g.solved[last] ** 2


@lean
def allows(g: Gaussian, site: int, digit: int) -> bool:
    """Tell whether a site's digit is possible, and its columns have room."""
    count = g.info[COUNT]
    for j in range(g.start[site], g.start[site + 1]):
        if not np.isfinite(entry(g, SD, digit, j) + entry(g, SHIFT, digit, j)):
            return False
        count += (entry(g, SD, digit, j) != 0.0) - (g.place[j] >= 0)
    g.info[OVERFLOWED] |= count > g.inside.size
    return count <= g.inside.size


@lean
def set_site(g: Gaussian, site: int, digit: int) -> float:
    """Give a site a digit that it allows. Its columns then come last in the factor."""
    change = 0.0
    old = g.digit[site]
    for j in range(g.start[site + 1] - 1, g.start[site] - 1, -1):
        if g.place[j] >= 0:
            change += _leave(g, j)
    for j in range(g.start[site], g.start[site + 1]):
        shift = entry(g, SHIFT, digit, j) - entry(g, SHIFT, old, j)
        change += _enter(g, j, shift, entry(g, SD, digit, j))
    g.digit[site] = digit
    return change


@lean
def _load_precisions(g: Gaussian, precision: np.ndarray) -> bool:
    g.level[COMMON] = precision[0]
    changed = False
    if not 0.0 < dot(precision, precision) < np.inf or precision[0] == 0.0:
        return False
    for r in range(precision.size):
        ratio = precision[r] / precision[0]
        ratio = ratio * _SPLITTER - (ratio * _SPLITTER - ratio)
        changed = changed | (ratio != g.weights[r])
        g.weights[r] = ratio
    if changed:
        g.level[LOG_WEIGHTS] = 0.0
        for r in range(precision.size):
            g.level[LOG_WEIGHTS] += np.log(g.weights[r])
        for j in range(g.place.size):
            g.lane[j] = -1
            g.products[g.holder.size, j] = np.nan
        for lane in range(g.holder.size):
            g.holder[lane] = -1
    return True


@lean
def load_block(g: Gaussian, point: np.ndarray) -> float:
    """Build the state from ``entries`` and a point's sites, and return the log likelihood."""
    rows = g.residual.size
    end = g.entries.size
    for a in range(g.info[COUNT]):
        g.place[g.inside[a]] = -1
    g.info[COUNT] = 0
    if not _load_precisions(g, g.entries[end - rows :]):
        return -np.inf
    residual = g.entries[end - 2 * rows : end - rows]
    for r in range(rows):
        g.residual[r] = g.level[COMMON] * g.weights[r] * residual[r]
    total = rows * np.log(g.level[COMMON] / (2 * np.pi)) + g.level[LOG_WEIGHTS]
    total = 0.5 * (total - dot(g.residual, residual))
    for site in range(g.digit.size):
        digit = 0 if site == g.source.size else int(point[g.source[site]] != g.origin[site])
        if not allows(g, site, digit):
            return -np.inf
        g.digit[site] = digit
        for j in range(g.start[site], g.start[site + 1]):
            if entry(g, SHIFT, digit, j) != 0.0 or entry(g, SD, digit, j) != 0.0:
                total += _enter(g, j, entry(g, SHIFT, digit, j), entry(g, SD, digit, j))
    return total if np.isfinite(total) else -np.inf
