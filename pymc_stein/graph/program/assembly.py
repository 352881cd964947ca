"""Turn the instructions that some outputs need into steps on short, contiguous runs of numbers.

Steps read and write *blocks*, which so far have addresses of their own: ``memory`` orders the steps
and lets blocks share room. Here a cell's slot number is such an address.
"""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_stein.graph.program.cells import (
    SLOT_ZERO,
    Cells,
    constant,
    groups,
    is_slot,
    slot_numbers,
    slot_range,
)
from pymc_stein.graph.program.interpreter import TILE
from pymc_stein.graph.program.operations import Code, Routine
from pymc_stein.graph.program.special import special_function
from pymc_stein.graph.program.tape import Call, Instruction, Sums, Tape

_LONG = 48
"""From this many numbers on, a run or a sum is worth a step of its own."""


class Step(NamedTuple):
    """One row of a program, as the interpreter describes it."""

    code: Code
    length: int
    out: int
    operands: Sequence[int]
    tile: int
    """Which part of a long instruction this is."""
    extra: int = 0
    lengths: np.ndarray | None = None
    places: np.ndarray | None = None
    """The addresses that the step reads by index."""


def needed_slots(tape: Tape, outputs: Cells) -> np.ndarray:
    """Tell which slots some outputs are computed from."""
    needed = np.zeros(tape.size, dtype=bool)
    needed[slot_numbers(outputs)] = True
    for instruction in tape.instructions[::-1]:
        own = needed[instruction.slots]
        if not own.any():
            continue
        if isinstance(instruction, Sums):
            own = np.repeat(own, instruction.lengths)
        for operand in instruction.operands:
            needed[slot_numbers(operand if isinstance(instruction, Call) else operand[own])] = True
    return needed


class Assembly:
    """The steps from some inputs to some outputs. The inputs that they read are the first block.

    Attributes
    ----------
    starts, sizes : list of int
        Each block's first address, and its length.
    runs : ndarray
        The start and the length of each run of inputs that is read.
    output : int
        The address of the outputs.
    """

    def __init__(self, tape: Tape, inputs: Cells, outputs: Cells) -> None:
        self.steps: list[Step] = []
        self.starts: list[int] = []
        self.sizes: list[int] = []
        self.constants: list[Cells] = []
        self.routines: list[Routine] = []
        self._constant_count = 0
        self._copies: dict[bytes, int] = {}
        self._addresses = np.zeros(tape.size, dtype=np.int64)
        needed = needed_slots(tape, outputs)
        # A kernel's point can be far longer than the part that one term reads.
        is_read = needed[slot_numbers(inputs)]
        read = slot_numbers(inputs)[is_read]
        self._addresses[read] = slot_range(self._block(read.size), read.size)
        [edges] = np.diff(is_read, prepend=False, append=False).nonzero()
        self.runs = np.column_stack([edges[::2], edges[1::2] - edges[::2]])
        self.input_size = inputs.size
        for instruction in tape.instructions:
            [own] = needed[instruction.slots].nonzero()
            if not own.size or instruction.code is None:
                continue
            if isinstance(instruction, Sums):
                self._sums(instruction, own)
            elif isinstance(instruction, Call):
                self._call(instruction)
            else:
                self._elements(instruction, own)
        self.output = self._block(outputs.size)
        self._write(self._located(outputs), self.output, 0)

    def block_of(self, address: int) -> int:
        """Return the number of the block that holds an address."""
        return bisect_right(self.starts, address) - 1

    def _block(self, size: int) -> int:
        # With a gap between blocks, consecutive addresses are always in one.
        self.starts.append(self.starts[-1] + self.sizes[-1] + 1 if self.starts else 1)
        self.sizes.append(size)
        return self.starts[-1]

    def _located(self, cells: Cells) -> Cells:
        return np.where(is_slot(cells), self._addresses[slot_numbers(cells)], cells)

    def _store(self, cells: Cells) -> int:
        self.constants.append(cells)
        start = self._constant_count
        self._constant_count += cells.size
        return ~start

    def _run_of(self, cells: Cells, tile: int) -> int:
        """Return an operand that holds some cells in their order, copying them if need be."""
        first = int(cells[0])
        in_a_row = first > SLOT_ZERO and int(cells[-1]) - first == cells.size - 1
        if in_a_row and (cells.size < 3 or (cells[1:] - cells[:-1] == 1).all()):
            return first - SLOT_ZERO
        key = cells.tobytes()
        if key not in self._copies:
            if cells.max() > SLOT_ZERO:
                self._copies[key] = self._block(cells.size)
                self._write(cells, self._copies[key], tile)
            else:
                self._copies[key] = self._store(cells.copy())
        return self._copies[key]

    def _write(self, cells: Cells, out: int, tile: int) -> None:
        for start in range(0, cells.size, TILE):
            self._write_tile(cells[start : start + TILE], out + start, tile + start // TILE)

    def _write_tile(self, cells: Cells, out: int, tile: int) -> None:
        known = ~is_slot(cells)
        if known.all():
            self.steps.append(Step(Code.COPY, cells.size, out, [self._run_of(cells, tile)], tile))
            return
        places = slot_numbers(cells)
        if known.any():  # An index reaches only the workspace, so the constants go there first.
            values, kind = np.unique(cells[known], return_inverse=True)
            block = self._block(values.size)
            self._write_tile(values, block, tile)
            places[known] = block + kind
        gaps = places[1:] - places[:-1]
        [breaks] = (gaps != 1).nonzero()
        if not gaps.any():
            self.steps.append(Step(Code.FILL, cells.size, out, [int(places[0])], tile))
        elif breaks.size * _LONG < cells.size:
            for start, stop in pairwise([0, *(breaks + 1).tolist(), cells.size]):
                source = [int(places[start])]
                self.steps.append(Step(Code.COPY, stop - start, out + start, source, tile))
        else:
            self.steps.append(Step(Code.GATHER, cells.size, out, [], tile, places=places))

    def _elements(self, instruction: Instruction, own: np.ndarray) -> None:
        code = instruction.code
        assert code is not None
        operands = [self._located(operand[own]) for operand in instruction.operands]
        address = 0
        if code > Code.TERNARY:
            address = special_function(code, len(operands))
            code = Code(Code.UNARY + len(operands) - 1)
        for tile, start in enumerate(range(0, own.size, TILE)):
            part = slice(start, start + TILE)
            runs = [self._run_of(operand[part], tile) for operand in operands]
            count = own[part].size
            out = self._block(count)
            self.steps.append(Step(code, count, out, runs, tile, address))
            self._addresses[instruction.start + own[part]] = slot_range(out, count)

    def _sums(self, sums: Sums, own: np.ndarray) -> None:
        long = sums.lengths[own] >= _LONG
        ends = np.cumsum(sums.lengths)
        for k in own[long].tolist():
            part = slice(ends[k] - sums.lengths[k], ends[k])
            out = self._long_sum(self._located(sums.operands[0][part]), sums.weights[part])
            self._addresses[sums.start + k] = SLOT_ZERO + out
        short = own[~long]
        terms = sums.terms(short)
        places = slot_numbers(self._located(sums.operands[0][terms]))
        weights = constant(sums.weights[terms])
        first = 0
        for tile, start in enumerate(range(0, short.size, TILE)):
            some = short[start : start + TILE]
            lengths = sums.lengths[some]
            part = slice(first, first + lengths.sum())
            first = part.stop
            factors = [self._run_of(weights[part], tile)]
            out = self._block(some.size)
            step = Step(Code.SPARSE_DOT, some.size, out, factors, tile, 0, lengths, places[part])
            self.steps.append(step)
            self._addresses[sums.start + some] = slot_range(out, some.size)

    def _long_sum(self, terms: Cells, weights: np.ndarray) -> int:
        """Add up each block's terms as soon as they are there, and then those partial sums."""
        starts = self.starts[self.block_of(int(terms.min()) - SLOT_ZERO) :]
        parts = [some for _, some in groups(np.searchsorted(starts, terms - SLOT_ZERO, "right"))]
        if len(parts) * 8 > terms.size:
            parts = [np.arange(terms.size)]
        out = self._block(len(parts))
        for k, some in enumerate(parts):
            runs = [self._run_of(terms[some], 0), self._run_of(constant(weights[some]), 0)]
            self.steps.append(Step(Code.DOT, some.size, out + k, runs, 0))
        if len(parts) == 1:
            return out
        ones = self._run_of(constant(np.ones(len(parts))), 0)
        result = self._block(1)
        self.steps.append(Step(Code.DOT, len(parts), result, [out, ones], 0))
        return result

    def _call(self, call: Call) -> None:
        [inputs] = call.operands
        rows, width = inputs.shape
        given = self._run_of(self._located(inputs.ravel()), 0) if width else ~0
        routine = call.routine
        self.routines.append(routine)
        fields = np.array([routine.address, routine.data.ctypes.data, width, call.count // rows])
        out = self._block(call.count)
        self.steps.append(Step(Code.CALL, rows, out, [given, self._store(fields)], 0))
        self._addresses[call.slots] = slot_range(out, call.count)
