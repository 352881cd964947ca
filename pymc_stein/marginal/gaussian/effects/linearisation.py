"""Read a tape's cells as lines in some unknowns, and as sums of the squares of such lines."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_stein.graph.program.cells import ONE, Cells, constant, joined, slot_numbers
from pymc_stein.graph.program.operations import Code
from pymc_stein.graph.program.reductions import RUNNING_SUM
from pymc_stein.graph.program.tape import Call, Instruction, Sums, Tape
from pymc_stein.marginal.gaussian.effects.forms import Forms, ranges

NONLINEAR = 1
"""The symbol that stands for anything else that reads an unknown."""

# What a symbol is, if it is no unknown. An unknown has its variable's number.
_OTHER, _SQUARE = -1, -2
# What is known of a slot.
_READS_UNKNOWN, _HAS_PLATEAU = 1, 2

_SMOOTH = {
    *(Code.ADD, Code.SUBTRACT, Code.MULTIPLY, Code.SCALE, Code.DIVIDE, Code.NEGATIVE, Code.DOT),
    *(Code.SQUARE, Code.SQRT, Code.POWER, Code.EXP, Code.EXPM1, Code.LOG, Code.LOG1P, Code.DECAY),
    *(Code.SIGMOID, Code.SOFTPLUS, Code.TANH, Code.SIN, Code.COS),
}
"""What these make is zero nearly nowhere, unless it is so everywhere. So it can be divided by."""

_FADED = 1e-4
"""A step that is smaller than its variable's largest by this factor, as under a decaying scale,
stays an unknown. As the difference of two sums, its variance would lose eight digits or more."""

_LONG_SUM = 16
"""A sum of more unknowns, as in a zero-sum normal, would make a dense corner of the factor."""


class _Change(NamedTuple):
    """Some unknowns, in rising order, as lines in the running sums that have taken their place."""

    symbols: np.ndarray
    values: Forms


class Linearisation:
    """The forms of the cells of a tape, which may grow.

    A running sum of unknowns would make each element read all the earlier ones. So the sums become
    the unknowns, and the steps become their differences. A walk then has a banded factor.

    Parameters
    ----------
    tape : Tape
        The tape to read, and to add to.
    at_start : callable
        From cells that read no unknown to their values at the model's start.

    Attributes
    ----------
    misused : set of int
        The variables that some function reads which is not linear.
    products : list of (set, set)
        The variables on both sides of each product of unknowns.
    log_jacobian : list of cells
        Their sum is what the changes of unknowns add to the log density.
    is_fixed : bool
        Set this to allow no more changes of unknowns.
    """

    def __init__(self, tape: Tape, at_start: Callable[[Cells], np.ndarray]) -> None:
        self.tape = tape
        self._at_start = at_start
        self.misused: set[int] = set()
        self.products: list[tuple[set[int], set[int]]] = []
        self.log_jacobian: list[Cells] = []
        self.is_fixed = False
        self._kind = np.array([_OTHER, _OTHER])
        self._squares: list[tuple[int, Forms]] = []
        self._changes: list[_Change] = []
        self._forms: dict[Instruction, Forms] = {}
        self._flags = np.zeros(0, dtype=np.uint8)
        self._flagged = 0

    def unknowns(self, variable: int, count: int) -> Cells:
        """Return new inputs of the tape, which are the elements of one variable."""
        cells = self.tape.inputs(count)
        self._forms[self.tape.instructions[-1]] = self._symbols(np.full(count, variable))
        return cells

    def _symbols(self, kinds: np.ndarray) -> Forms:
        symbols = self._kind.size + np.arange(kinds.size)
        self._kind = np.append(self._kind, kinds)
        return Forms.of_symbols(symbols)

    def is_unknown(self, symbols: np.ndarray) -> np.ndarray:
        """Tell which symbols are unknowns."""
        return self._kind[symbols] >= 0

    def is_square(self, symbols: np.ndarray) -> np.ndarray:
        """Tell which symbols are squares."""
        return self._kind[symbols] == _SQUARE

    def current_unknowns(self) -> np.ndarray:
        """Return the symbols of the unknowns that no running sum has replaced."""
        replaced = joined([change.symbols for change in self._changes])
        return np.setdiff1d(np.flatnonzero(self._kind >= 0), replaced, assume_unique=True)

    def roots(self, squares: np.ndarray) -> Forms:
        """Return the lines of which some symbols are the squares."""
        parts = [
            own.sent(first + np.arange(own.count), self._kind.size) for first, own in self._squares
        ]
        return Forms.total([Forms.of_cells(np.zeros(self._kind.size, np.int64)), *parts]).take(
            squares
        )

    def variables_in(self, forms: Forms) -> set[int]:
        """Return the variables whose unknowns some forms read, squared or not."""
        squares = np.unique(forms.symbol[self.is_square(forms.symbol)])
        kinds = self._kind[np.append(forms.symbol, self.roots(squares).symbol)]
        return set(np.unique(kinds[kinds >= 0]).tolist())

    def in_current_unknowns(self, forms: Forms) -> Forms:
        """Rewrite the unknowns that running sums have replaced."""
        for symbols, values in self._changes:
            which = np.isin(forms.symbol, symbols)
            if which.any():
                own = values.take(np.searchsorted(symbols, forms.symbol[which]))
                forms = forms.expanded(self.tape, which, own)
        return forms

    def of(self, cells: Cells) -> Forms:
        """Return the forms of a vector of cells."""
        pending = self._unread(cells)
        while pending:
            instruction = pending[-1]
            if instruction in self._forms:
                pending.pop()
            elif missing := self._unread(joined(instruction.operands)):
                pending.extend(missing)
            else:
                self._forms[instruction] = self._read(instruction)
        moves = self._has(_READS_UNKNOWN, cells)
        parts = [Forms.of_cells(np.where(moves, 0, cells))]
        moving = np.flatnonzero(moves)
        for instruction, places, own in self.tape.sources(cells[moving]):
            parts.append(self._forms[instruction].take(own).sent(moving[places], cells.size))
        return Forms.total(parts)

    def _unread(self, cells: Cells) -> list[Instruction]:
        sources = self.tape.sources(cells[self._has(_READS_UNKNOWN, cells)])
        return [instruction for instruction, _, _ in sources if instruction not in self._forms]

    def _has(self, flag: int, cells: Cells) -> np.ndarray:
        if self._flags.size < self.tape.size:
            self._flags = np.pad(self._flags, (0, self.tape.size))
        for instruction in self.tape.instructions[self._flagged :]:
            self._flags[instruction.slots] = self._flags_of(instruction)
        self._flagged = len(self.tape.instructions)
        return self._flags[slot_numbers(cells)] & flag > 0

    def _flags_of(self, instruction: Instruction) -> np.ndarray | int:
        if instruction.code is None:
            return _READS_UNKNOWN if instruction in self._forms else 0
        flags = [self._flags[slot_numbers(operand)] for operand in instruction.operands]
        if isinstance(instruction, Sums):
            starts = np.cumsum(instruction.lengths) - instruction.lengths
            return np.bitwise_or.reduceat(flags[0], starts)
        if isinstance(instruction, Call):
            by_row = np.bitwise_or.reduce(flags[0], axis=1) | _HAS_PLATEAU
            return np.repeat(by_row, instruction.count // by_row.size)
        return np.bitwise_or.reduce(flags) | (0 if instruction.code in _SMOOTH else _HAS_PLATEAU)

    def _read(self, instruction: Instruction) -> Forms:
        if isinstance(instruction, Sums):
            return self._sums(instruction)
        if isinstance(instruction, Call):
            return self._call(instruction)
        assert instruction.code is not None
        own = np.flatnonzero(self._flags[instruction.slots] & _READS_UNKNOWN)
        operands = [operand[own] for operand in instruction.operands]
        return self._elementwise(instruction.code, *operands).sent(own, instruction.count)

    def _elementwise(self, code: Code, *operands: Cells) -> Forms:
        first = operands[0]
        last = operands[-1]
        if code == Code.NEGATIVE:
            return self.of(first).weighted(-1.0)
        if code in (Code.ADD, Code.SUBTRACT):
            sign = 1.0 if code == Code.ADD else -1.0
            return Forms.total([self.of(first), self.of(last).weighted(sign)])
        if code in (Code.MULTIPLY, Code.SCALE, Code.SQUARE):
            return self._square(first) if (first == last).all() else self._product(first, last)
        if code == Code.DIVIDE and not self._has(_READS_UNKNOWN, last).any():
            return self.of(first).scaled(self.tape, self.tape.apply(Code.DIVIDE, 1.0, last))
        if code == Code.WHERE and not self._has(_READS_UNKNOWN, first).any():
            chosen = self.of(operands[1]).switched(self.tape, first, True)
            return Forms.total([chosen, self.of(last).switched(self.tape, first, False)])
        to_blame = {Code.DIVIDE: [last], Code.WHERE: [first]}.get(code, operands)
        return self._nonlinear(joined(to_blame), first.size)

    def _nonlinear(self, cells: Cells, count: int) -> Forms:
        self.misused |= self.variables_in(self.of(cells))
        return Forms.of_symbols(np.full(count, NONLINEAR))

    def _product(self, first: Cells, second: Cells) -> Forms:
        is_first = self._has(_READS_UNKNOWN, first)
        line = np.where(is_first, first, second)
        other = np.where(is_first, second, first)
        both = self._has(_READS_UNKNOWN, other)
        if not both.any():
            return self.of(line).scaled(self.tape, other)
        sides = [self.variables_in(self.of(cells[both])) for cells in (line, other)]
        self.products.append((sides[0], sides[1]))
        return Forms.of_symbols(np.full(first.size, NONLINEAR))

    def _square(self, cells: Cells) -> Forms:
        line = self.of(cells)
        is_curved = self.is_square(line.symbol) | (line.symbol == NONLINEAR)
        if is_curved.any():
            # In a mean such as a + exp(u), a is not to blame.
            self.misused |= self.variables_in(line.terms(is_curved))
            return Forms.of_symbols(np.full(cells.size, NONLINEAR))
        self._squares.append((self._kind.size, line))
        return self._symbols(np.full(cells.size, _SQUARE))

    def _sums(self, sums: Sums) -> Forms:
        terms = self.of(sums.operands[0]).weighted(sums.weights)
        target = np.repeat(np.arange(sums.count), sums.lengths)
        if sums.lengths.max() <= _LONG_SUM or self.is_square(terms.symbol).any():
            return terms.sent(target, sums.count)
        terms = self.in_current_unknowns(terms)
        pivots = self._pivots(terms)
        has_own = np.bincount(target[terms.element[pivots]], minlength=sums.count)
        is_long = (has_own == sums.lengths) & (sums.lengths > _LONG_SUM)
        short = terms.terms(~is_long[target[terms.element]]).sent(target, sums.count)
        if not is_long.any():
            return short
        lengths = sums.lengths[is_long]
        running = self._running(terms.take(np.flatnonzero(is_long[target])), lengths)
        totals = running.take(np.cumsum(lengths) - 1)
        return Forms.total([short, totals.sent(np.flatnonzero(is_long), sums.count)])

    def _call(self, call: Call) -> Forms:
        [inputs] = call.operands
        if call.routine.name == RUNNING_SUM:
            count, length = inputs.shape
            steps = self.in_current_unknowns(self.of(inputs.ravel()))
            running = self._running(steps, np.full(count, length))
            # Each row of results starts with the total.
            places = np.arange(inputs.size).reshape(inputs.shape)
            return running.take(np.column_stack([places[:, -1], places]).ravel())
        if call.written_out is None:
            return self._nonlinear(inputs.ravel(), call.count)
        return self.of(call.written_out().ravel())

    def _pivots(self, steps: Forms) -> np.ndarray:
        """Return, for each step that has one, a term whose unknown is in no other."""
        is_own = self.is_unknown(steps.symbol) & (np.bincount(steps.symbol)[steps.symbol] == 1)
        usable = np.flatnonzero(is_own & ~self._has(_HAS_PLATEAU, steps.cell) & (not self.is_fixed))
        if usable.size:
            usable = usable[~self._has_faded(steps.terms(usable))]
        return usable[np.unique(steps.element[usable], return_index=True)[1]]

    def _has_faded(self, terms: Forms) -> np.ndarray:
        slopes = np.nan_to_num(np.abs(terms.factor * self._at_start(terms.cell)))
        variable = self._kind[terms.symbol]
        largest = np.zeros(variable.max() + 1)
        np.maximum.at(largest, variable, slopes)
        return slopes <= _FADED * largest[variable]

    def _running(self, steps: Forms, lengths: np.ndarray) -> Forms:
        """Return the running sums of some series of steps, which are laid end to end."""
        f = self.tape.apply
        pivots = self._pivots(steps)
        at = steps.element[pivots]
        new = self._symbols(self._kind[steps.symbol[pivots]])
        # A sum is the last new unknown, with the steps since then.
        place = np.arange(steps.count)
        first = np.repeat(np.cumsum(lengths) - lengths, lengths)
        has_pivot = np.isin(place, at)
        since = np.maximum(np.maximum.accumulate(place * has_pivot), first)
        pieces = Forms.total([new.sent(at, steps.count), steps.terms(~has_pivot[steps.element])])
        counts = place - since + 1
        sums = pieces.take(ranges(since, counts)).sent(np.repeat(place, counts), steps.count)
        if not pivots.size:
            return sums
        before = sums.take(np.maximum(at - 1, 0)).weighted(-1.0 * (at > first[at]))
        others = steps.terms(~np.isin(np.arange(steps.symbol.size), pivots)).take(at)
        slope = f(Code.MULTIPLY, steps.cell[pivots], constant(steps.factor[pivots]))
        values = Forms.total([new, before, others.weighted(-1.0)]).weighted(
            1 / steps.factor[pivots]
        )
        values = values.scaled(self.tape, f(Code.DIVIDE, ONE, steps.cell[pivots]))
        order = np.argsort(steps.symbol[pivots])
        self._changes.append(_Change(steps.symbol[pivots][order], values.take(order)))
        self.log_jacobian.append(f(Code.NEGATIVE, f(Code.LOG, f(Code.ABS, slope))))
        return sums
