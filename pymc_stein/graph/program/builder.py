"""From a graph to the arrays that the interpreter runs."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import array_rules, loop_rules, matrix_rules, routines  # noqa: F401
from pymc_stein.graph.program.assembly import Assembly
from pymc_stein.graph.program.cells import ONE, Cells, joined
from pymc_stein.graph.program.derivatives import pull_back, push_forward
from pymc_stein.graph.program.interpreter import run
from pymc_stein.graph.program.memory import encode
from pymc_stein.graph.program.operations import Code, NotCovered, Routine
from pymc_stein.graph.program.tape import Tape
from pymc_stein.graph.program.translation import Translation
from pymc_stein.native.calls import as_rows, make_handle, map_rows


class Recorded:
    """Some cells of a tape as a function of some of its inputs.

    The last ``faults`` cells are counts that make it raise, and are no outputs.
    """

    def __init__(self, tape: Tape, inputs: Cells, cells: Cells, faults: int = 0) -> None:
        assembly = Assembly(tape, inputs, cells)
        self.constants, self.integers = encode(assembly, faults)
        self._routines = assembly.routines  # The program holds the addresses of their data.
        self.handle = make_handle(run, self.constants, self.integers)
        self._width = cells.size - faults

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Evaluate at each row."""
        return map_rows(self.handle, as_rows(rows), self._width)

    def record_with_gradient(self, tape: Tape, inputs: Cells) -> Cells:
        """Call this from another tape. Its outputs must be one number, and that one's gradient."""

        def pull_back(results: Cells, weights: Cells) -> Cells:
            if weights[:, 2:].any():
                raise NotCovered("the second derivative of a program")
            return tape.apply(Code.SCALE, weights[:, 1:2], results[:, 2:])

        data = np.append(self.handle, [inputs.size, self._width])
        routine = Routine("program", routines.program().address, data, self)
        return tape.call(routine, inputs[None], self._width, pull_back)[0, 1:]


class Interpreted(Recorded):
    """Some expressions, for today's data, as a function that kernels can call.

    Parameters
    ----------
    layout, outputs, gradient, check_bounds, differentiated, strict
        As for ``Program``.
    along : sequence of TensorVariable, optional
        If given, a row is followed by a direction in these variables, and the results are the
        outputs' slopes along it.

    Raises
    ------
    NotCovered
        If an op, or a derivative that is needed, has no instructions.
    """

    uncovered = None
    slow_ops: Sequence[str] = ()

    def __init__(
        self,
        layout: Layout,
        outputs: Sequence[Variable],
        gradient: Sequence[Variable],
        check_bounds: bool,
        along: Sequence[Variable] | None = None,
        differentiated: int = 1,
        strict: bool = False,
    ) -> None:
        tape = Tape()
        inputs = tape.inputs(layout.size)
        given = {
            var: inputs[layout.slices[var]].reshape(x.shape) for var, x in layout.point.items()
        }
        results = Translation(tape, given, check_bounds).results(outputs)
        faults = [joined(tape.bad_indices), joined(tape.failed_assertions)]
        wanted = inputs[layout.positions(gradient)]
        for result in results[:differentiated] if gradient else []:
            results.append(pull_back(tape, result.ravel(), np.full(result.size, ONE), wanted))
        self.shapes = [result.shape for result in results]
        cells = joined(results)
        if along is not None:
            moved = inputs[layout.positions(along)]
            direction = tape.inputs(moved.size)
            cells = push_forward(tape, cells, moved, direction)
            inputs = joined([inputs, direction])
        if not strict or not any(own.size for own in faults):
            faults = []
        counts = [tape.add_up(1, np.zeros(own.size, dtype=int), own) for own in faults]
        super().__init__(tape, inputs, joined([cells, *counts]), len(counts))

    def map(self, rows: np.ndarray, width: int) -> np.ndarray:
        """Evaluate at each row. The result has ``width`` columns."""
        return map_rows(self.handle, rows, width)
