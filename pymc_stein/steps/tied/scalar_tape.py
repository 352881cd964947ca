"""A tape on which each number reads only a few others, and knows how far it is from the sites."""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import numpy as np

from pymc_stein.graph.program.assembly import needed_slots
from pymc_stein.graph.program.cells import ZERO, Cells, joined, slot_numbers
from pymc_stein.graph.program.indexing import TAKE
from pymc_stein.graph.program.operations import Code, NotCovered, Routine
from pymc_stein.graph.program.reductions import RUNNING_SUM
from pymc_stein.graph.program.special import special_function
from pymc_stein.graph.program.tape import Instruction, PullBack, Sums, Tape

_LONGEST_SUM = 16
"""A longer sum becomes a tree. Unlike a running total, that gathers no rounding as sites move."""


class Flat(NamedTuple):
    """A tape's slots, one to a row. Those that are given, or not needed, have the code zero."""

    codes: np.ndarray
    operands: Cells
    ranges: np.ndarray
    """Where in ``listed`` a sum's terms or a lookup's table are, or an opaque term's number."""
    listed: Cells
    weights: np.ndarray
    edges: np.ndarray
    """Two rows: a slot that the sites affect, and one that reads it."""


class ScalarTape(Tape):
    """Records lookups, cumulative sums and long sums element by element, and refuses other calls.

    Attributes
    ----------
    levels : ndarray
        For each slot: zero if no site affects it, one for a site, and else more than it reads.
    calls : ndarray
        For each code, the one by which the interpreter runs it, and its C function if it has one.
    """

    def __init__(self) -> None:
        self.levels = np.zeros(1024, dtype=np.int32)
        self.calls = np.column_stack([np.arange(max(Code) + 1), np.zeros(max(Code) + 1, int)])
        self._tables: dict[Instruction, Cells] = {}
        self._opaque: dict[Instruction, int] = {}
        super().__init__()

    def array(self, shape: tuple[int, ...], moves: bool) -> Cells:
        """Return new slots for a variable, whose elements are sites if it ``moves``."""
        cells = self.inputs(prod(shape))
        self.levels[slot_numbers(cells)] = moves
        return cells.reshape(shape)

    def opaque(self, number: int, sites: Cells) -> Cells:
        """Return a slot for a term that some program computes from some sites."""
        instruction = Instruction(Code.CALL, self.size, 1, (sites,))
        self._opaque[instruction] = number
        return self._append(instruction).reshape(())

    def add_up(self, count: int, targets: np.ndarray, terms: Cells, weights: Any = 1.0) -> Cells:
        """Return some sums, by way of partial sums where they are long."""
        lengths = np.bincount(targets, minlength=count)
        if lengths.max(initial=0) <= _LONGEST_SUM:
            return super().add_up(count, targets, terms, weights)
        order = np.argsort(targets, kind="stable")
        rank = np.arange(targets.size) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        opens = rank % _LONGEST_SUM == 0
        weights = np.broadcast_to(weights, terms.shape)[order]
        partial = super().add_up(int(opens.sum()), np.cumsum(opens) - 1, terms[order], weights)
        return self.add_up(count, targets[order][opens], partial)

    def call(
        self,
        routine: Routine,
        inputs: Cells,
        size: int,
        pull_back: PullBack | None = None,
        written_out: Callable[[], Cells] | None = None,
    ) -> Cells:
        """Record what a routine would compute."""
        result = np.full((len(inputs), 1 + size), ZERO)
        table = inputs[0, : inputs.shape[1] - size]
        if routine.name == RUNNING_SUM:
            for k in range(size):
                result[:, k + 1] = self.apply(Code.ADD, result[:, k], inputs[:, k])
        elif routine.name == TAKE and not self._level(table).any():
            instruction = Instruction(Code.GATHER, self.size, size, (inputs[0, table.size :],))
            self._tables[instruction] = table
            result[0, 1:] = self._append(instruction)
        else:
            raise NotCovered(routine.name)
        return result

    def _level(self, cells: Cells) -> np.ndarray:
        return self.levels[slot_numbers(cells)]

    def _append(self, instruction: Instruction) -> Cells:
        code = instruction.code
        if code is not None and code > Code.TERNARY:
            arity = len(instruction.operands)
            self.calls[code] = Code.UNARY + arity - 1, special_function(code, arity)
        cells = super()._append(instruction)
        if self.size > self.levels.size:
            self.levels = np.pad(self.levels, (0, self.size))
        if code is None:
            return cells
        read = [self._level(operand) for operand in instruction.operands]
        if code == Code.CALL:  # Last so far, so that a constraint can spare its evaluation.
            highest = self.levels.max(keepdims=True)
        elif isinstance(instruction, Sums):
            starts = np.cumsum(instruction.lengths) - instruction.lengths
            highest = np.maximum.reduceat(read[0], starts)
        else:
            highest = np.max(read, axis=0)
        self.levels[instruction.slots] = np.where(highest > 0, highest + 1, 0)
        return cells

    def flattened(self, outputs: Cells) -> Flat:
        """Return the slots that some outputs are computed from."""
        opaque = [instruction.start for instruction in self._opaque]
        wanted = joined([outputs, *self._tables.values()])
        needed = needed_slots(self, wanted[~np.isin(slot_numbers(wanted), opaque)])
        needed[opaque] = True
        codes = np.zeros(self.size, dtype=np.int32)
        operands = np.full((self.size, 3), ZERO)
        ranges = np.zeros((self.size, 2), dtype=np.int64)
        listed = []
        weights = [np.zeros(0)]
        edges = [np.zeros((2, 0), dtype=np.int64)]
        filled = 0
        for instruction in self.instructions:
            slots = np.arange(instruction.start, instruction.start + instruction.count)
            if instruction.code is None or not needed[slots].any():
                continue
            codes[slots] = np.where(needed[slots], instruction.code, 0)
            if isinstance(instruction, Sums):
                ends = filled + np.cumsum(instruction.lengths)
                ranges[slots] = np.column_stack([ends - instruction.lengths, ends])
                listed.append(instruction.operands[0])
                weights.append(instruction.weights)
                filled = ends[-1]
                slots = np.repeat(slots, instruction.lengths)
            elif instruction in self._opaque:
                ranges[slots] = self._opaque[instruction]
                slots = np.repeat(slots, instruction.operands[0].size)
            else:
                operands[slots, : len(instruction.operands)] = np.transpose(instruction.operands)
            if (table := self._tables.get(instruction)) is not None:
                ranges[slots] = filled, filled + table.size
                listed.append(table)
                weights.append(np.zeros(table.size))
                filled += table.size
            for operand in instruction.operands:
                pairs = np.stack([slot_numbers(operand), slots])
                edges.append(pairs[:, needed[slots] & (self._level(operand) > 0)])
        return Flat(
            codes, operands, ranges, joined(listed), np.concatenate(weights), np.hstack(edges)
        )
