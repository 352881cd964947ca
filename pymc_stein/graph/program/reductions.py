"""Sums, extremes, running totals and orderings of cells, all along the last axis."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_stein.graph.program import routines
from pymc_stein.graph.program.cells import Cells, constant, distinct, is_slot
from pymc_stein.graph.program.indexing import take
from pymc_stein.graph.program.operations import Code, Routine

if TYPE_CHECKING:
    from pymc_stein.graph.program.tape import Tape

RUNNING_SUM = "cumsum"

_NEUTRAL = {Code.MULTIPLY: 1.0, Code.MAXIMUM: -np.inf, Code.MINIMUM: np.inf}


def _rows(x: Cells) -> Cells:
    return x.reshape(np.prod(x.shape[:-1], dtype=int), x.shape[-1])


def total(tape: "Tape", x: Cells) -> Cells:
    """Return the sums."""
    rows = _rows(x)
    if rows.shape[1] == 1:
        return x[..., 0]
    # Comparing rows takes a step in Python for each column.
    if 0 < rows.shape[1] <= len(rows) and (shared := distinct(rows.T)) is not None:
        first, kind = shared
        return total(tape, rows[first])[kind].reshape(x.shape[:-1])
    targets = np.repeat(np.arange(len(rows)), rows.shape[1])
    return tape.add_up(len(rows), targets, rows.ravel()).reshape(x.shape[:-1])


def fold(tape: "Tape", code: Code, x: Cells) -> Cells:
    """Return the products, maxima or minima."""
    if not x.shape[-1]:
        return np.full(x.shape[:-1], constant(_NEUTRAL[code]))
    while x.shape[-1] > 1:
        half = x.shape[-1] // 2
        pairs = tape.apply(code, x[..., :half], x[..., half : 2 * half])
        x = np.concatenate([pairs, x[..., 2 * half :]], axis=-1)
    return x[..., 0]


def all_true(tape: "Tape", x: Cells) -> Cells:
    """Tell where all of some zeros and ones are one."""
    if x.shape[-1] == 1:
        return x[..., 0]
    if x.ndim == 1:
        x = np.unique(x)
        if not x.all():
            return constant(0.0)
        x = x[is_slot(x)]
        if x.size == 1:
            return x[..., 0]
    return tape.apply(Code.EQUAL, total(tape, x), float(x.shape[-1]))


def _centred(tape: "Tape", x: Cells) -> tuple[Cells, Cells, Cells]:
    """Return the largest entries, what is left of ``x``, and the log of its exponentials' sum."""
    top = tape.apply(Code.OFFSET, fold(tape, Code.MAXIMUM, x))
    rest = tape.apply(Code.SUBTRACT, x, top[..., None])
    sums = total(tape, tape.apply(Code.EXP, rest))
    # The stable form of this logarithm is the one being written.
    return top, rest, tape.apply(Code.LOG, sums, as_written=True)


def log_sum_exp(tape: "Tape", x: Cells) -> Cells:
    """Return the logarithms of the sums of exponentials."""
    top, _, log_total = _centred(tape, x)
    return tape.apply(Code.ADD, top, log_total)


def log_softmax(tape: "Tape", x: Cells) -> Cells:
    """Return ``x`` less the logarithm of the sum of its exponentials."""
    _, rest, log_total = _centred(tape, x)
    return tape.apply(Code.SUBTRACT, rest, log_total[..., None])


def running_sum(tape: "Tape", x: Cells) -> Cells:
    """Return the cumulative sums."""
    length = x.shape[-1]
    if length <= 4:  # A few additions cost less than a call.
        result = x.copy()
        for k in range(1, length):
            result[..., k] = tape.apply(Code.ADD, result[..., k - 1], x[..., k])
        return result

    def pull_back(results: Cells, weights: Cells) -> Cells:
        return running_sum(tape, weights[:, :0:-1])[:, ::-1]

    routine = Routine(RUNNING_SUM, routines.running_sum().address, np.array([length]))
    return tape.call(routine, _rows(x), length, pull_back)[:, 1:].reshape(x.shape)


def running_product(tape: "Tape", x: Cells) -> Cells:
    """Return the cumulative products, by doubling (Hillis and Steele)."""
    span = 1
    while span < x.shape[-1]:
        later = tape.apply(Code.MULTIPLY, x[..., span:], x[..., :-span])
        x = np.concatenate([x[..., :span], later], axis=-1)
        span *= 2
    return x


def argmax(tape: "Tape", x: Cells) -> Cells:
    """Return the place of the first largest entry, where NaN is largest of all."""
    f = tape.apply
    is_top = f(Code.EQUAL, x, fold(tape, Code.MAXIMUM, x)[..., None])
    is_top = f(Code.WHERE, f(Code.EQUAL, x, x), is_top, 1.0)
    places = f(Code.WHERE, is_top, constant(np.arange(x.shape[-1])), np.inf)
    return fold(tape, Code.MINIMUM, places)


def argsort(tape: "Tape", x: Cells) -> Cells:
    """Return the places of the entries in rising order. Ties keep their order."""
    length = x.shape[-1]
    rows = _rows(x)
    routine = Routine("argsort", routines.ordering().address, np.array([length]))
    found = tape.call(routine, rows, 2 * length, lambda results, weights: np.zeros_like(rows))
    return found[:, 1 : 1 + length].reshape(x.shape)


def sort(tape: "Tape", x: Cells) -> Cells:
    """Return the entries in rising order."""
    starts = np.arange(x.size).reshape(x.shape)[..., :1]
    return take(tape, x.ravel(), tape.apply(Code.ADD, argsort(tape, x), constant(starts)))
