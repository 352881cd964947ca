"""Differentiate a tape by recording more instructions on it.

An element of no weight counts for nothing, even where its derivative is infinite or NaN: so it is
with an impossible entry of a table, and with the branch that a switch leaves out.
"""

from collections import defaultdict

import numpy as np

from pymc_stein.graph.program.cells import ZERO, Cells, joined, slot_numbers, slot_range
from pymc_stein.graph.program.operations import Code, NotCovered
from pymc_stein.graph.program.partials import MISSING, PARTIALS
from pymc_stein.graph.program.tape import Call, Instruction, Sums, Tape


def pull_back(tape: Tape, outputs: Cells, weights: Cells, inputs: Cells) -> Cells:
    """Return the gradient, in some of the tape's inputs, of a weighted sum of outputs."""
    sweep = _ReversePass(tape, inputs)
    sweep.send(outputs, weights)
    gradient = np.zeros(tape.size, dtype=np.int64)
    for instruction in tape.instructions[::-1]:
        if instruction not in sweep.waiting:
            continue
        own = sweep.collect(instruction)
        if isinstance(instruction, Sums):
            sweep.through_sums(instruction, own)
        elif isinstance(instruction, Call):
            sweep.through_call(instruction, own)
        elif instruction.code is None:
            gradient[instruction.slots] = own
        else:
            sweep.through_elements(instruction, own)
    return gradient[slot_numbers(inputs)]


def push_forward(tape: Tape, outputs: Cells, inputs: Cells, direction: Cells) -> Cells:
    """Return the derivative of each output along a direction in some inputs.

    A pull-back is linear in its weights, and its own pull-back is its transpose. That no longer
    reads the weights, so they need never be given.
    """
    weights = tape.inputs(outputs.size)
    return pull_back(tape, pull_back(tape, outputs, weights, inputs), direction, weights)


def _differentiable(instruction: Instruction) -> list[int]:
    """Return the places of the operands in which an elementwise instruction has a slope."""
    if instruction.code == Code.WHERE:
        return [1, 2]
    rules = PARTIALS.get(instruction.code, ()) if instruction.code else ()
    return [k for k, rule in enumerate(rules) if rule is not None]


def _varying(tape: Tape, inputs: Cells) -> np.ndarray:
    """Tell which slots may have a slope in some inputs."""
    varies = np.zeros(tape.size, dtype=bool)
    varies[slot_numbers(inputs)] = True
    for instruction in tape.instructions:
        if isinstance(instruction, Sums):
            starts = np.cumsum(instruction.lengths) - instruction.lengths
            terms = varies[slot_numbers(instruction.operands[0])]
            varies[instruction.slots] = np.logical_or.reduceat(terms, starts)
        elif isinstance(instruction, Call):
            varies[instruction.slots] = varies[slot_numbers(instruction.operands[0])].any()
        else:
            for k in _differentiable(instruction):
                varies[instruction.slots] |= varies[slot_numbers(instruction.operands[k])]
    return varies


class _ReversePass:
    """Holds, for each instruction, the weights that later ones have sent to its results."""

    def __init__(self, tape: Tape, inputs: Cells) -> None:
        self.tape = tape
        self.waiting: dict[Instruction, list[tuple[np.ndarray, Cells, np.ndarray]]]
        self.waiting = defaultdict(list)
        self._varies = _varying(tape, inputs)

    def _matters(self, cells: Cells, weights: Cells) -> np.ndarray:
        return self._varies[slot_numbers(cells)] & (weights != ZERO)

    def send(self, cells: Cells, weights: Cells, factors: np.ndarray | float = 1.0) -> None:
        """Add weights, each times a known factor, to those of some cells."""
        kept = self._matters(cells, weights)
        weights = weights[kept]
        scales = np.full(cells.shape, factors)[kept]
        for instruction, places, own in self.tape.sources(cells[kept]):
            self.waiting[instruction].append((own, weights[places], scales[places]))

    def collect(self, instruction: Instruction) -> Cells:
        """Return the total weight of each of an instruction's results."""
        parts = self.waiting.pop(instruction)
        if instruction.count < 8:  # Then one instruction for all is quicker than vector additions.
            targets, weights, factors = zip(*parts)
            parts = [(joined(targets), joined(weights), np.concatenate(factors))]
        result = self.tape.add_up(instruction.count, *parts[0])
        for part in parts[1:]:
            result = self.tape.apply(Code.ADD, result, self.tape.add_up(instruction.count, *part))
        return result

    def through_sums(self, sums: Sums, weights: Cells) -> None:
        """Pass weights on to the terms of some sums."""
        self.send(sums.operands[0], np.repeat(weights, sums.lengths), sums.weights)

    def through_call(self, call: Call, weights: Cells) -> None:
        """Pass weights on to a routine's inputs."""
        if call.pull_back is None:
            raise NotCovered(f"the derivative of {call.routine.name}")
        [inputs] = call.operands
        results = slot_range(call.start, call.count).reshape(len(inputs), -1)
        self.send(inputs.ravel(), call.pull_back(results, weights.reshape(results.shape)).ravel())

    def through_elements(self, instruction: Instruction, weights: Cells) -> None:
        """Pass weights on to the operands of an elementwise instruction."""
        code = instruction.code
        assert code is not None
        f = self.tape.apply
        results = slot_range(instruction.start, instruction.count)
        for k in _differentiable(instruction):
            kept = self._matters(instruction.operands[k], weights)
            if not kept.any():
                continue
            operands = [operand[kept] for operand in instruction.operands]
            own = weights[kept]
            if code == Code.WHERE:
                branches = (own, 0.0) if k == 1 else (0.0, own)
                self.send(operands[k], f(Code.WHERE, operands[0], *branches))
                continue
            rule = PARTIALS[code][k]
            if rule is MISSING:
                raise NotCovered(f"the derivative of {code.name.lower()} in operand {k + 1}")
            slope = rule(f, results[kept], *operands)
            if isinstance(slope, float):
                self.send(operands[k], own, slope)
            else:
                self.send(operands[k], f(Code.SCALE, own, slope))
