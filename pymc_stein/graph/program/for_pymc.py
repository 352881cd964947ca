"""Hand programs to PyMC's NUTS and traces, in place of the functions that they would compile.

The data must not change during a run.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program.program import Program
from pymc_stein.native.calls import map_rows


class _AtOneRow:
    """Calls a program on a row of its own, and spares each call the look at the data."""

    def __init__(self, program: Program) -> None:
        self.row = program.layout.example
        self._program = program
        self._width = program.width
        self._function: Any = program.function()
        self._handle = self._function.handle  # All that is compiled is so before PyMC forks.

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_function": None, "_handle": None}

    def __call__(self) -> np.ndarray:
        if self._function is None:
            self._function = self._program.function()
            self._handle = self._function.handle
        return map_rows(self._handle, self.row[None], self._width)[0]


class _Section:
    """Stands for the shared variable through which a step is told another step's values."""

    def __init__(self, density: _AtOneRow, part: slice) -> None:
        self._density = density
        self._part = part

    def set_value(self, value: np.ndarray, borrow: bool = False) -> None:
        self._density.row[self._part] = np.ravel(value)


class DensityAndGradient:
    """What ``pm.NUTS`` takes as ``logp_dlogp_func``, with the attributes that it reads.

    Parameters
    ----------
    density : Program
        A log density, with its gradient in the step's variables. Those come first in the layout,
        in their order.
    """

    dtype = "float64"
    _raveled_inputs = True

    def __init__(self, density: Program) -> None:
        if len(density.shapes) != 2 or density.shapes[0] != ():
            raise ValueError("NUTS needs a scalar log density and its gradient.")
        [moved] = density.shapes[1]
        self._density = _AtOneRow(density)
        self._extra_vars_shared = {
            var.name: _Section(self._density, part)
            for var, part in density.layout.slices.items()
            if part.start >= moved
        }

    def _pytensor_function(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        self._density.row[: point.size] = point
        result = self._density()
        return result[0], result[1:]

    def __call__(self, points: Sequence[np.ndarray], extra_vars: Any = None) -> tuple:
        """Evaluate at one point, which is how ``pm.init_nuts`` tries a start."""
        return self._pytensor_function(*points)


class Recorder:
    """What a trace takes as ``fn``: from a value of each of a layout's variables, to some outputs.

    The outputs that it computes are doubles, which the trace casts as it stores them.
    """

    def __init__(self, layout: Layout, outputs: Sequence[Variable], check_bounds: bool) -> None:
        computed = [var for var in outputs if var not in layout.slices]
        program = Program(layout, computed, check_bounds=check_bounds, strict=True)
        self._computed = _AtOneRow(program) if computed else None
        self._parts = list(layout.slices.values())
        self._shapes = program.shapes
        self._ends = np.cumsum([prod(shape) for shape in self._shapes]).tolist()
        self._order = [[*layout.slices, *computed].index(var) for var in outputs]

    def __call__(self, *values: np.ndarray) -> list[np.ndarray]:
        """Return the outputs."""
        found = list(values)
        if self._computed is not None:
            for part, value in zip(self._parts, values):
                self._computed.row[part] = np.ravel(value)
            result = self._computed()
            for start, stop, shape in zip([0, *self._ends], self._ends, self._shapes):
                found.append(result[start:stop].reshape(shape))
        return [found[k] for k in self._order]
