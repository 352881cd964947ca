"""Hand a program to nutpie as a C function, so that its chains run without Python's lock.

nutpie has no public way to do so. This fills in the record that its own ``compile_pymc_model``
returns, whose fields differ a little between releases.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numba import carray, types

from pymc_stein.graph.program.program import Program
from pymc_stein.native.calls import HANDLE_SIZE, call, exported

POINT = "point"
"""The one variable of the trace: each draw as a row of the program's layout."""

_DOUBLES = types.CPointer(types.float64)
_HANDLE = types.CPointer(types.int64)

# nutpie takes a positive status for a divergence, and stops at a negative one.
_RAISED = 1
_BAD_GRADIENT = 3
_BAD_DENSITY = 4


def _density_and_gradient(size: int, point: Any, gradient: Any, density: Any, handle: Any) -> int:
    try:
        result = call(carray(handle, HANDLE_SIZE), carray(point, size))
    except Exception:
        return _RAISED
    density[0] = result[0]
    finite = True
    for k in range(size):
        gradient[k] = result[1 + k]
        finite &= np.isfinite(gradient[k])
    if not finite:
        return _BAD_GRADIENT
    return 0 if np.isfinite(result[0]) else _BAD_DENSITY


def _keep_point(size: int, width: int, point: Any, out: Any, handle: Any) -> int:
    for k in range(size):
        out[k] = point[k]
    return 0


_density = exported(_density_and_gradient, types.int64(types.int64, *[_DOUBLES] * 3, _HANDLE))
_expand = exported(_keep_point, types.int64(types.int64, types.int64, _DOUBLES, _DOUBLES, _HANDLE))


def nutpie_model(density: Program, start: Callable[[int], np.ndarray]) -> Any:
    """Return what ``nutpie.sample`` takes. Its trace has the one variable ``POINT``.

    Parameters
    ----------
    density : Program
        A log density, with its gradient in all of the layout's variables, in their order.
    start : callable
        From a seed to a starting row. nutpie asks again if the density there is not finite.
    """
    from nutpie.compile_pymc import CompiledPyMCModel

    function = density.function()
    size = density.layout.size
    if function.shapes != [(), (size,)]:
        raise ValueError("nutpie needs a scalar log density and its gradient in every variable.")
    fields = {
        "compiled_logp_func": _density(),
        "compiled_expand_func": _expand(),
        "initial_point_func": lambda seed: np.array(start(seed), dtype=np.float64),
        "user_data": function.handle,
        "logp_func": function,  # This keeps the handle's arrays alive.
        "expand_func": None,
        "shared_data": {},
        "shared_var_keys": {},
        "reparameterized_names": [],
        "n_expanded": size,
        "shape_info": ([POINT], [slice(0, size)], [(size,)]),
        "dims": {POINT: ("unconstrained_parameter",)},
        "_n_dim": size,
        "_shapes": {POINT: (size,)},
        "_coords": {"unconstrained_parameter": pd.RangeIndex(size)},
    }
    known = {field.name for field in dataclasses.fields(CompiledPyMCModel)}
    return CompiledPyMCModel(**{name: value for name, value in fields.items() if name in known})
