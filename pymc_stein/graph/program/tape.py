"""Record arithmetic on cells as a list of vector instructions.

Whatever is known is computed at once, element by element, and equal elements are recorded once.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_stein.graph.program.cells import (
    SLOT_ZERO,
    Cells,
    constant,
    distinct,
    groups,
    is_slot,
    numbers,
    slot_numbers,
    slot_range,
)
from pymc_stein.graph.program.identities import IDENTITIES
from pymc_stein.graph.program.operations import Code, NotCovered, Routine, evaluate
from pymc_stein.graph.program.stable_forms import STABLE_FORMS

MOST_SLOTS = 20_000_000
"""To build a program of this size takes a gigabyte, and as long as compiling the graph does."""

_OPEN = SLOT_ZERO
"""Marks an element whose result has not been found yet."""


PullBack = Callable[[Cells, Cells], Cells]
"""From a call's results and their weights, to the weights of its inputs."""


@dataclass(eq=False)
class Instruction:
    """Fills ``count`` slots from ``start`` on. A plain one has as many cells in each operand."""

    code: Code | None
    start: int
    count: int
    operands: tuple[Cells, ...]

    @property
    def slots(self) -> slice:
        """The numbers of the slots."""
        return slice(self.start, self.start + self.count)


@dataclass(eq=False)
class Sums(Instruction):
    """Weighted sums. The one operand holds their terms, which are slots, sum after sum."""

    weights: np.ndarray
    lengths: np.ndarray

    def terms(self, which: np.ndarray) -> np.ndarray:
        """Return the places in the operand of the terms of some sums."""
        lengths = self.lengths[which]
        shifts = np.cumsum(self.lengths)[which] - np.cumsum(lengths)
        return np.repeat(shifts, lengths) + np.arange(lengths.sum())


@dataclass(eq=False)
class Call(Instruction):
    """A routine, called on each row of the one operand."""

    routine: Routine
    pull_back: PullBack | None
    written_out: Callable[[], Cells] | None
    """If it is linear in some of its inputs: records the same results by plain arithmetic."""


def _require_room(size: int) -> None:
    if size > MOST_SLOTS:
        raise NotCovered(f"arithmetic on more than {MOST_SLOTS:,} numbers")


def _lean(cells: Cells) -> Cells:
    """Keep a long vector of one cell in the room of one."""
    if cells.size > 100 and cells[0] == cells[-1] and (cells == cells[0]).all():
        return np.broadcast_to(cells[0], cells.shape)
    return cells


class Tape:
    """The instructions so far, in an order in which they can run.

    Attributes
    ----------
    size : int
        One more than the number of the last slot.
    bad_indices, failed_assertions : list of cells
        Each cell is one where PyTensor would raise for that cause, and else zero.
    """

    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self.size = 0
        self.bad_indices: list[Cells] = []
        self.failed_assertions: list[Cells] = []
        self._owners = np.zeros(1024, dtype=np.int32)
        self._codes = np.zeros(1024, dtype=np.uint8)
        self._recorded: dict[tuple, list[Instruction]] = {}
        self.inputs(1)  # Slot zero stands for the constants.

    def inputs(self, count: int) -> Cells:
        """Return new slots, which no instruction fills."""
        return self._append(Instruction(None, self.size, count, ()))

    def _append(self, instruction: Instruction) -> Cells:
        _require_room(self.size + instruction.count)
        self.size += instruction.count
        if self.size > self._owners.size:
            self._owners = np.pad(self._owners, (0, self.size))
            self._codes = np.pad(self._codes, (0, self.size))
        self._owners[instruction.slots] = len(self.instructions)
        self._codes[instruction.slots] = instruction.code or 0
        self.instructions.append(instruction)
        return slot_range(instruction.start, instruction.count)

    def codes(self, cells: Cells) -> np.ndarray:
        """Return the code of the instruction that fills each cell, or zero."""
        return self._codes[slot_numbers(cells)]

    def sources(self, cells: Cells) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
        """Yield each instruction behind a vector: with the places it fills, and from which own."""
        slots = slot_numbers(cells)
        for number, places in groups(self._owners[slots]):
            instruction = self.instructions[number]
            yield instruction, places, slots[places] - instruction.start

    def made_by(self, code: Code, cells: Cells) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield the places in a vector that an elementwise operation fills, and its operands."""
        [found] = (self.codes(cells) == code.value).nonzero()
        if found.size:
            for instruction, places, own in self.sources(cells[found]):
                yield found[places], *(operand[own] for operand in instruction.operands)

    def apply(self, code: Code, *operands: Cells | float, as_written: bool = False) -> Cells:
        """Apply an operation to cells, which broadcast. A Python float stands for a constant.

        ``as_written`` leaves out the search for a stable form.
        """
        arrays = [constant(x) if isinstance(x, float) else np.asarray(x) for x in operands]
        shape = np.broadcast(*arrays).shape
        _require_room(math.prod(shape))
        flat = [x.ravel() if x.shape == shape else np.full(shape, x).ravel() for x in arrays]
        if (shared := distinct(flat)) is None:
            return self._simplified(code, flat, as_written).reshape(shape)
        first, kind = shared
        return self._simplified(code, [x[first] for x in flat], as_written)[kind].reshape(shape)

    def _simplified(self, code: Code, operands: list[Cells], as_written: bool) -> Cells:
        moving = is_slot(operands[0])
        for operand in operands[1:]:
            moving |= is_slot(operand)
        result = np.full(moving.size, _OPEN)
        if not moving.all():
            known = ~moving
            result[known] = constant(evaluate(code, *(numbers(x[known]) for x in operands)))
            operands = [x[moving] for x in operands]
        if operands[0].size:
            result[moving] = self._by_rules(code, operands, as_written)
        return result

    def _by_rules(self, code: Code, operands: list[Cells], as_written: bool) -> Cells:
        """Take each element from the first rule that has it, and record the rest."""
        result = np.full(operands[0].size, _OPEN)
        for rules in [IDENTITIES] if as_written else [IDENTITIES, STABLE_FORMS]:
            for places, cells in rules[code](self, *operands) if code in rules else ():
                result[places] = np.where(result[places] == _OPEN, cells, result[places])
        left = result == _OPEN
        if left.all():
            return self._record(code, *operands)
        if left.any():
            result[left] = self._record(code, *(x[left] for x in operands))
        return result

    def _record(self, code: Code, *operands: Cells) -> Cells:
        """Record an operation on vectors as it is, unless it has been recorded before."""
        key = (code, *(hash(x.tobytes()) for x in operands))
        earlier = self._recorded.setdefault(key, [])
        for instruction in earlier:
            if all(map(np.array_equal, instruction.operands, operands)):
                return slot_range(instruction.start, instruction.count)
        earlier.append(Instruction(code, self.size, operands[0].size, tuple(map(_lean, operands))))
        return self._append(earlier[-1])

    def add_up(self, count: int, targets: np.ndarray, terms: Cells, weights: Any = 1.0) -> Cells:
        """Return ``count`` sums. Each term, times its known weight, goes to its target."""
        weights = np.full(terms.shape, weights, dtype=np.float64)
        known = ~is_slot(terms)
        with np.errstate(all="ignore"):
            offsets = np.bincount(targets[known], numbers(terms[known]) * weights[known], count)
        kept = ~known & (weights != 0)
        keys = targets[kept] * self.size + slot_numbers(terms[kept])
        weights = weights[kept]
        if not (keys[1:] > keys[:-1]).all():
            keys, kind = np.unique(keys, return_inverse=True)
            weights = np.bincount(kind, weights)
        targets, slots = np.divmod(keys, self.size)
        terms = slots + SLOT_ZERO
        lengths = np.bincount(targets, minlength=count)
        result = np.zeros(count, dtype=np.int64)
        alone = lengths[targets] == 1
        if alone.any():
            factors = constant(weights[alone])
            result[targets[alone]] = self.apply(Code.MULTIPLY, factors, terms[alone])
        if not alone.all():
            several = lengths > 1
            result[several] = self._append(
                Sums(
                    Code.DOT,
                    self.size,
                    int(several.sum()),
                    (terms[~alone],),
                    weights[~alone],
                    lengths[several],
                )
            )
        return self.apply(Code.ADD, result, constant(offsets)) if offsets.any() else result

    def call(
        self,
        routine: Routine,
        inputs: Cells,
        size: int,
        pull_back: PullBack | None = None,
        written_out: Callable[[], Cells] | None = None,
    ) -> Cells:
        """Call a routine on each row of a matrix of inputs.

        Each row of the result holds the number returned, and then the ``size`` outputs.
        ``pull_back`` records the derivative, by any of the tape's means, including other calls.
        """
        count = len(inputs) * (1 + size)
        call = Call(Code.CALL, self.size, count, (inputs,), routine, pull_back, written_out)
        return self._append(call).reshape(len(inputs), 1 + size)
