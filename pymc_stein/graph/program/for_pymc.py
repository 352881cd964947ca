"""Hand a program to PyMC's NUTS, in place of the function that it would compile."""

from typing import Any

import numpy as np

from pymc_stein.graph.program.program import Program
from pymc_stein.native.calls import map_rows


class DensityAndGradient:
    """What ``pm.NUTS`` takes as ``logp_dlogp_func``, with the attributes that it reads.

    Parameters
    ----------
    density : Program
        A log density, with its gradient in all of the layout's variables. Those must be the step's
        variables, in their order. The data must not change during a run.
    """

    dtype = "float64"
    _raveled_inputs = True

    def __init__(self, density: Program) -> None:
        if density.shapes != [(), (density.layout.size,)]:
            raise ValueError("NUTS needs a scalar log density and its gradient in every variable.")
        self._density = density
        self._extra_vars_shared: dict[str, Any] = {}
        self._function: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_function": None}

    def _pytensor_function(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        if self._function is None:
            self._function = self._density.function()
        [result] = map_rows(self._function.handle, np.array([point], np.float64), 1 + point.size)
        return result[0], result[1:]
