"""Forms that keep their accuracy where the written one would overflow or cancel.

These stand in for PyTensor's stabilising rewrites. They are rules as in ``identities``: they look
at what fills each element, and so see through indexing, joining and switches on data.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from pymc_stein.graph.program.cells import ONE, ZERO, Cells, constant, groups, is_slot, numbers
from pymc_stein.graph.program.identities import Found
from pymc_stein.graph.program.indexing import TAKE, take
from pymc_stein.graph.program.operations import Code
from pymc_stein.graph.program.reductions import log_sum_exp

if TYPE_CHECKING:
    from pymc_stein.graph.program.tape import Tape

_DEEPEST_SUM = 16
_CAN_UNDERFLOW = np.zeros(max(Code) + 1, dtype=bool)
"""Positive functions, whose logarithm is known where they themselves round to zero."""
_CAN_UNDERFLOW[[Code.EXP, Code.SIGMOID, Code.ERFC]] = True


def sigmoid(tape: "Tape", x: Cells) -> Cells:
    """Return ``1 / (1 + exp(-x))``."""
    return tape.apply(Code.SIGMOID, x, tape.apply(Code.DECAY, x))


def softplus(tape: "Tape", x: Cells) -> Cells:
    """Return ``log(1 + exp(x))``."""
    return tape.apply(Code.SOFTPLUS, x, tape.apply(Code.DECAY, x))


def _is_exponential(tape: "Tape", x: Cells, depth: int = _DEEPEST_SUM) -> np.ndarray:
    """Tell which elements are sums of exponentials and of positive constants."""
    codes = tape.codes(x)
    result = (codes == Code.EXP.value) | (numbers(x) > 0)
    if depth:
        for places, a, b in tape.made_by(Code.ADD, x):
            both = _is_exponential(tape, b, depth - 1)
            both[both] = _is_exponential(tape, a[both], depth - 1)
            result[places] = both
        [summed] = (codes == Code.DOT.value).nonzero()
        for sums, places, own in tape.sources(x[summed]):
            good = (tape.codes(sums.operands[0]) == Code.EXP.value) & (sums.weights > 0)
            starts = np.cumsum(sums.lengths) - sums.lengths
            result[summed[places]] = np.logical_and.reduceat(good, starts)[own]
    return result


def _has_stable_log(tape: "Tape", x: Cells) -> np.ndarray:
    return _CAN_UNDERFLOW[tape.codes(x)] | (is_slot(x) & _is_exponential(tape, x))


def _add(tape: "Tape", a: Cells, b: Cells) -> Found:
    for x, y in ((a, b), (b, a)):
        if (ones := np.flatnonzero(x == ONE)).size:
            for places, z in tape.made_by(Code.ERF, y[ones]):
                yield ones[places], tape.apply(Code.ERFC, tape.apply(Code.NEGATIVE, z))
        if (minus := np.flatnonzero(numbers(x) == -1)).size:
            for places, z in tape.made_by(Code.EXP, y[minus]):
                yield minus[places], tape.apply(Code.EXPM1, z)


def _subtract(tape: "Tape", a: Cells, b: Cells) -> Found:
    f = tape.apply
    if (ones := np.flatnonzero(a == ONE)).size:
        for places, x, decay in tape.made_by(Code.SIGMOID, b[ones]):
            yield ones[places], f(Code.SIGMOID, f(Code.NEGATIVE, x), decay)
        for places, x in tape.made_by(Code.EXP, b[ones]):
            yield ones[places], f(Code.NEGATIVE, f(Code.EXPM1, x))
        for places, x in tape.made_by(Code.ERF, b[ones]):
            yield ones[places], f(Code.ERFC, x)
        for places, x in tape.made_by(Code.ERFC, b[ones]):
            yield ones[places], f(Code.ERF, x)
    if (ones := np.flatnonzero(b == ONE)).size:
        for places, x in tape.made_by(Code.EXP, a[ones]):
            yield ones[places], f(Code.EXPM1, x)


def _multiply(tape: "Tape", a: Cells, b: Cells) -> Found:
    for x, y in ((a, b), (b, a)):
        for places, u, decay in tape.made_by(Code.SIGMOID, x):
            for some, v in tape.made_by(Code.EXP, y[places]):
                opposite = tape.apply(Code.NEGATIVE, v) == u[some]
                own = some[opposite]
                yield places[own], tape.apply(Code.SIGMOID, v[opposite], decay[own])
        # The zero that a switch has chosen silences an infinite factor.
        for places, _, first, second in tape.made_by(Code.WHERE, x):
            places = places[(first == ZERO) | (second == ZERO)]
            yield places, tape.apply(Code.SCALE, x[places], y[places])


def _divide(tape: "Tape", a: Cells, b: Cells) -> Found:
    """Recognise a sigmoid or a softmax that is written out."""
    f = tape.apply
    codes = tape.codes(b)
    [sums] = ((codes == Code.ADD.value) | (codes == Code.DOT.value)).nonzero()
    if not sums.size:
        return
    for places, *terms in tape.made_by(Code.ADD, b):
        for one, other in (terms, terms[::-1]):
            for some, x in tape.made_by(Code.EXP, np.where(one == ONE, other, ZERO)):
                own = places[some]
                rising = a[own] == other[some]
                yield own[rising], sigmoid(tape, x[rising])
                falling = a[own] == ONE
                yield own[falling], sigmoid(tape, f(Code.NEGATIVE, x[falling]))
    sums = sums[tape.codes(a[sums]) == Code.EXP.value]
    if (sums := sums[_is_exponential(tape, b[sums])]).size:
        yield sums, f(Code.EXP, f(Code.SUBTRACT, f(Code.LOG, a[sums]), f(Code.LOG, b[sums])))


def _abs(tape: "Tape", x: Cells) -> Found:
    """Keep an exponential factor, such as a determinant's, in sight of a later logarithm."""
    for places, a, b in tape.made_by(Code.MULTIPLY, x):
        some = tape.codes(b) == Code.EXP.value
        yield places[some], tape.apply(Code.MULTIPLY, tape.apply(Code.ABS, a[some]), b[some])


def _log(tape: "Tape", x: Cells) -> Found:
    f = tape.apply
    for places, a in tape.made_by(Code.EXP, x):
        yield places, a
    for places, a, decay in tape.made_by(Code.SIGMOID, x):
        yield places, f(Code.NEGATIVE, f(Code.SOFTPLUS, f(Code.NEGATIVE, a), decay))
    for places, a in tape.made_by(Code.ERFC, x):
        tail = f(Code.LOG_NDTR, f(Code.MULTIPLY, a, -np.sqrt(2.0)))
        yield places, f(Code.ADD, tail, np.log(2.0))
    for places, a in tape.made_by(Code.EXPM1, x):
        yield places, f(Code.ADD, a, f(Code.LOG1MEXP, f(Code.NEGATIVE, a)))
    for places, a in tape.made_by(Code.NEGATIVE, x):
        for some, b in tape.made_by(Code.EXPM1, a):
            yield places[some], f(Code.LOG1MEXP, b)
    for product, total in ((Code.MULTIPLY, Code.ADD), (Code.DIVIDE, Code.SUBTRACT)):
        for places, a, b in tape.made_by(product, x):
            if (some := _has_stable_log(tape, a) | _has_stable_log(tape, b)).any():
                yield places[some], f(total, f(Code.LOG, a[some]), f(Code.LOG, b[some]))
    yield from _log_of_sum(tape, x)
    yield from _log_of_difference(tape, x)
    yield from _log_of_lookup(tape, x)


def _log_of_sum(tape: "Tape", x: Cells) -> Found:
    f = tape.apply
    for places, a, b in tape.made_by(Code.ADD, x):
        for one, other in ((a, b), (b, a)):
            if (some := one == ONE).any():
                yield places[some], f(Code.LOG1P, other[some])
        if (some := (a != ONE) & (b != ONE) & _is_exponential(tape, x[places])).any():
            logs = np.stack([f(Code.LOG, a[some]), f(Code.LOG, b[some])], axis=-1)
            yield places[some], log_sum_exp(tape, logs)
    [summed] = (tape.codes(x) == Code.DOT.value).nonzero()
    if summed.size:
        summed = summed[_is_exponential(tape, x[summed])]
        for sums, places, own in tape.sources(x[summed]):
            for length, some in groups(sums.lengths[own]):
                terms = sums.terms(own[some]).reshape(-1, length)
                logs = f(Code.LOG, sums.operands[0][terms])
                logs = f(Code.ADD, logs, constant(np.log(sums.weights[terms])))
                yield summed[places[some]], log_sum_exp(tape, logs)


def _log_of_difference(tape: "Tape", x: Cells) -> Found:
    f = tape.apply
    for places, a, b in tape.made_by(Code.SUBTRACT, x):
        if (some := a == ONE).any():
            yield places[some], f(Code.LOG1P, f(Code.NEGATIVE, b[some]))
        if (some := (tape.codes(a) == Code.EXP.value) & (tape.codes(b) == Code.EXP.value)).any():
            high = f(Code.LOG, a[some])
            low = f(Code.LOG, b[some])
            gap = f(Code.WHERE, f(Code.EQUAL, low, -np.inf), -np.inf, f(Code.SUBTRACT, low, high))
            yield places[some], f(Code.ADD, high, f(Code.LOG1MEXP, gap))


def _log1p(tape: "Tape", x: Cells) -> Found:
    f = tape.apply
    if (some := _is_exponential(tape, x)).any():
        yield some, softplus(tape, f(Code.LOG, x[some]))
    for places, p in tape.made_by(Code.NEGATIVE, x):
        for own, a, decay in tape.made_by(Code.SIGMOID, p):
            yield places[own], f(Code.NEGATIVE, f(Code.SOFTPLUS, a, decay))
        for own, a in tape.made_by(Code.EXP, p):
            yield places[own], f(Code.LOG1MEXP, a)


def _log_of_lookup(tape: "Tape", x: Cells) -> Found:
    """Take the logarithm of a table before a moving index picks from it."""
    [called] = (tape.codes(x) == Code.CALL.value).nonzero()
    for call, places, own in tape.sources(x[called]):
        if call.routine.name == TAKE:
            table, positions = np.split(call.operands[0][0], [call.routine.data[0]])
            if _CAN_UNDERFLOW[tape.codes(table)].any() or not is_slot(table).any():
                yield called[places], take(tape, tape.apply(Code.LOG, table), positions[own - 1])


STABLE_FORMS: dict[Code, Callable[..., Found]] = {
    Code.ADD: _add,
    Code.SUBTRACT: _subtract,
    Code.MULTIPLY: _multiply,
    Code.DIVIDE: _divide,
    Code.ABS: _abs,
    Code.LOG: _log,
    Code.LOG1P: _log1p,
}
