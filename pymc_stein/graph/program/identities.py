"""Elements whose result needs no instruction, such as ``x * 1`` or a switch on data.

A rule takes the tape and an operation's operands, as vectors. It yields places, and their results.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from pymc_stein.graph.program.cells import ONE, ZERO, Cells, constant, is_slot, numbers
from pymc_stein.graph.program.operations import Code

if TYPE_CHECKING:
    from pymc_stein.graph.program.tape import Tape

Found = Iterator[tuple[np.ndarray, ...]]
_MINUS_ONE = constant(-1.0)


def _taken(where: np.ndarray, cells: Cells) -> Found:
    if where.any():
        yield where, cells[where] if cells.ndim else cells


def _add(tape: "Tape", a: Cells, b: Cells) -> Found:
    for x, y in ((a, b), (b, a)):
        yield from _taken(x == ZERO, y)
        for places, negated in tape.made_by(Code.NEGATIVE, y):
            yield places, tape.apply(Code.SUBTRACT, x[places], negated)


def _subtract(tape: "Tape", a: Cells, b: Cells) -> Found:
    yield from _taken(b == ZERO, a)
    if (where := a == ZERO).any():
        yield where, tape.apply(Code.NEGATIVE, b[where])


def _multiply(tape: "Tape", a: Cells, b: Cells) -> Found:
    for x, y in ((a, b), (b, a)):
        yield from _taken(x == ZERO, ZERO)
        yield from _taken(x == ONE, y)
        if (where := x == _MINUS_ONE).any():
            yield where, tape.apply(Code.NEGATIVE, y[where])


def _divide(tape: "Tape", a: Cells, b: Cells) -> Found:
    yield from _taken(b == ONE, a)


def _negative(tape: "Tape", a: Cells) -> Found:
    yield from tape.made_by(Code.NEGATIVE, a)


def _decay(tape: "Tape", a: Cells) -> Found:
    for places, negated in tape.made_by(Code.NEGATIVE, a):
        yield places, tape.apply(Code.DECAY, negated)


def _extreme(tape: "Tape", a: Cells, b: Cells) -> Found:
    yield from _taken(a == b, a)


def _less_equal(tape: "Tape", a: Cells, b: Cells) -> Found:
    """Reduce the checks of a probability or a rate to the one way to fail them, which is NaN."""
    for code, bounded, is_bound in (
        (Code.EXP, b, numbers(a) <= 0),
        (Code.SIGMOID, b, numbers(a) <= 0),
        (Code.SIGMOID, a, numbers(b) >= 1),
    ):
        for places, x, *_ in tape.made_by(code, np.where(is_bound, bounded, ZERO)):
            yield places, tape.apply(Code.EQUAL, x, x)


def _where(tape: "Tape", condition: Cells, a: Cells, b: Cells) -> Found:
    yield from _taken(condition == ZERO, b)
    yield from _taken(~is_slot(condition) | (a == b), a)


def _power(tape: "Tape", a: Cells, b: Cells) -> Found:
    yield from _taken(b == ZERO, ONE)
    yield from _taken(b == ONE, a)
    exponent = numbers(b)
    if (where := exponent == 2).any():
        yield where, tape.apply(Code.SQUARE, a[where])
    if (where := exponent == 3).any():
        yield where, tape.apply(Code.MULTIPLY, tape.apply(Code.SQUARE, a[where]), a[where])
    if (where := exponent == 0.5).any():
        yield where, tape.apply(Code.SQRT, a[where])
    if (where := np.isin(exponent, (-0.5, -1, -2))).any():
        inverse = tape.apply(Code.POWER, a[where], constant(-exponent[where]))
        yield where, tape.apply(Code.DIVIDE, 1.0, inverse)


IDENTITIES: dict[Code, Callable[..., Found]] = {
    Code.ADD: _add,
    Code.SUBTRACT: _subtract,
    Code.MULTIPLY: _multiply,
    Code.SCALE: _multiply,
    Code.DIVIDE: _divide,
    Code.NEGATIVE: _negative,
    Code.DECAY: _decay,
    Code.MAXIMUM: _extreme,
    Code.MINIMUM: _extreme,
    Code.LESS_EQUAL: _less_equal,
    Code.WHERE: _where,
    Code.POWER: _power,
}
