"""Compile a graph to a function of one vector, which the cached kernels can call."""

import itertools
import re
import warnings
import weakref
from collections.abc import Callable, Sequence
from pickle import UnpicklingError
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numba.core.errors import NumbaError
from pytensor.graph.basic import Constant, Variable

from pymc_stein.graph.data import data_of
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.folding import data_read
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.lock import COMPILING
from pymc_stein.graph.pytensor_internals import numba_function
from pymc_stein.graph.rewriting import frontier, section, substitute
from pymc_stein.messages import tell, telling_if_long
from pymc_stein.native.calls import kernel, make_handle, map_rows

_LARGEST_LITERAL = 8
_IN_PYTHON: "weakref.WeakValueDictionary[int, CompiledGraph]" = weakref.WeakValueDictionary()
_KEYS = itertools.count()


def _run_in_python(key: int, x: np.ndarray) -> np.ndarray:
    graph = _IN_PYTHON[key]
    with COMPILING, np.errstate(all="ignore"):
        return np.array(graph.function(x, graph.floats, graph.ints)[0], dtype=np.float64)


@kernel
def _trampoline(x: np.ndarray, floats: np.ndarray, ints: np.ndarray) -> tuple[np.ndarray]:
    key = ints[0]
    with numba.objmode(out="float64[::1]"):
        out = _run_in_python(key, x)
    return (out,)


def _object_mode_ops(caught: Sequence[warnings.WarningMessage]) -> list[str]:
    """Return the ops that PyTensor has said, in some warnings, that Numba must run in Python."""
    found = (re.search(r"object mode to run (.*?)'s perform", str(item.message)) for item in caught)
    return sorted({match[1] for match in found if match})


def _despite_damage(build: Callable[[], np.ndarray]) -> np.ndarray:
    """Compile, and do so again without PyTensor's cache if a file there cannot be read."""
    try:
        return build()
    except (EOFError, UnpicklingError):
        folder = pytensor.config.base_compiledir / "numba"
        tell(f"A file in PyTensor's cache is damaged, so this is compiled again. Empty {folder}.")
    with pytensor.config.change_flags(numba__cache=False):
        return build()


class CompiledGraph:
    """A vector that is computed from a layout's variables, compiled once.

    Whatever does not depend on them is computed outside and passed in two buffers. So the machine
    code holds no data, and PyTensor's disk cache serves every model of the same form and size.

    Parameters
    ----------
    layout : Layout
        The variables, with a point at which the graph can be evaluated.
    output : TensorVariable
        A vector of doubles.
    native : bool
        False leaves the graph to PyTensor's Python mode, which starts at once and runs slowly.

    Attributes
    ----------
    handle : ndarray
        What a kernel needs to call the function.
    slow_ops : list of str
        The ops that run in Python although ``native`` was asked for.
    """

    def __init__(self, layout: Layout, output: Variable, native: bool = True) -> None:
        x = pt.dvector("x")
        [output] = substitute([output], layout.sections(x))
        evaluator = Evaluator({x: layout.example})
        literals, packed = _split_fixed(output, evaluator)
        buffers = {"f": pt.dvector("floats"), "i": pt.lvector("ints")}
        ends = {"f": 0, "i": 1}
        # The first integer is left for a key.
        parts: dict[str, list[np.ndarray]] = {"f": [np.zeros(0)], "i": [np.zeros(1, np.int64)]}
        for var in packed:
            kind = _kind(var)
            literals[var] = section(buffers[kind], ends[kind], evaluator.shape(var), var.dtype)
            parts[kind].append(np.ravel(evaluator.value(var)))
            ends[kind] += evaluator.size(var)
        self.floats = np.concatenate(parts["f"], dtype=np.float64)
        self.ints = np.concatenate(parts["i"], dtype=np.int64, casting="unsafe")
        [output] = substitute([output], literals)
        leftover = {var: _as_constant(var, evaluator) for var in data_of([output])}
        [output] = substitute([output], leftover)
        self.slow_ops: list[str] = []
        self.function: Callable[..., Any]
        with COMPILING, telling_if_long("Compiling this model. That is cached for the next run."):
            self.handle = self._compile([x, buffers["f"], buffers["i"]], output, native)

    def _compile(self, inputs: list[Variable], output: Variable, native: bool) -> np.ndarray:
        def function(mode: Any) -> Any:
            with pytensor.config.change_flags(cxx=""):
                return pytensor.function(inputs, [output], mode=mode, on_unused_input="ignore")

        def by_numba() -> np.ndarray:
            self.function = numba_function(function("NUMBA"))
            return make_handle(self.function, self.floats, self.ints)

        if native:
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    handle = _despite_damage(by_numba)
            except (NumbaError, NotImplementedError) as error:
                self.slow_ops = [f"the whole term ({type(error).__name__} from Numba)"]
            else:
                self.slow_ops = _object_mode_ops(caught)
                return handle
        self.function = function(pytensor.compile.mode.Mode("py", None))
        self.ints[0] = key = next(_KEYS)
        _IN_PYTHON[key] = self
        return make_handle(_trampoline, self.floats, self.ints)

    def map(self, rows: np.ndarray, width: int) -> np.ndarray:
        """Evaluate at each row. The result has ``width`` columns."""
        return map_rows(self.handle, rows, width)


def _kind(var: Variable) -> str:
    return "f" if var.dtype.startswith("float") else "i"


def _as_constant(var: Variable, evaluator: Evaluator) -> Constant:
    return var.type.make_constant(evaluator.fixed_value(var))


def _split_fixed(
    output: Variable, evaluator: Evaluator
) -> tuple[dict[Variable, Variable], list[Variable]]:
    """Sort a graph's fixed parts into small literals and arrays to pass in the buffers."""
    literals = {}
    packed = []
    for var in frontier([output], evaluator.is_fixed):
        if evaluator.size(var) > _LARGEST_LITERAL or data_read(var):
            packed.append(var)
        else:
            literals[var] = pt.constant(np.asarray(evaluator.value(var)), dtype=var.dtype)
    return literals, packed
