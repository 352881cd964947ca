"""From a graph to the arrays that the interpreter runs."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import array_rules, loop_rules, matrix_rules  # noqa: F401
from pymc_stein.graph.program.assembly import Assembly
from pymc_stein.graph.program.cells import ONE, joined
from pymc_stein.graph.program.derivatives import pull_back, push_forward
from pymc_stein.graph.program.interpreter import run
from pymc_stein.graph.program.memory import encode
from pymc_stein.graph.program.tape import Tape
from pymc_stein.graph.program.translation import Translation
from pymc_stein.native.calls import make_handle, map_rows


class Interpreted:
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
        assembly = Assembly(tape, inputs, joined([cells, *counts]))
        self.constants, self.integers = encode(assembly, len(counts))
        self._routines = assembly.routines  # The program holds the addresses of their data.
        self.handle = make_handle(run, self.constants, self.integers)

    def map(self, rows: np.ndarray, width: int) -> np.ndarray:
        """Evaluate at each row. The result has ``width`` columns."""
        return map_rows(self.handle, rows, width)
