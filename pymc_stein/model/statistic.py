"""A user's statistic, as arrays in the trace and expressions of the model, with its labels."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType

from pymc_stein.graph.program import Program
from pymc_stein.graph.rewriting import substitute
from pymc_stein.messages import listing
from pymc_stein.model.log_density import join, natural_function, unconstrained
from pymc_stein.traces.containers import SAMPLE_DIMS
from pymc_stein.traces.draws import Draws, align

Arrays = dict[str, xr.Variable]


@dataclass
class Part:
    """One array of a statistic. Its values are stored under ``key``, or else computed."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: Mapping[Any, Any]
    whole: bool
    """Whether its type is boolean or integer."""
    expression: Variable | None = None
    key: str | None = None
    function: Program | None = None
    columns: slice = field(default_factory=lambda: slice(0, 0))

    @property
    def size(self) -> int:
        """The number of elements."""
        return int(np.prod(self.shape, dtype=np.int64))

    def values(self, arrays: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """Return the elements at a chunk of draws."""
        if self.function is None:
            return arrays[str(self.key)].reshape(count, self.size)
        return self.function(join(self.function.layout, arrays, count))


class Statistic:
    """Some arrays, laid end to end. ``arrays`` collects what must be read from the trace."""

    def __init__(
        self, items: Sequence[Any], draws: Draws, model: Model | None, arrays: Arrays
    ) -> None:
        self.parts = [_part(item, draws, model, arrays) for item in items]
        self.size = 0
        for part in self.parts:
            part.columns = slice(self.size, self.size + part.size)
            self.size += part.size
        self.whole = np.repeat([p.whole for p in self.parts], [p.size for p in self.parts])

    def values(self, arrays: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """Return all elements at a chunk of draws."""
        result = np.empty((count, self.size))
        for part in self.parts:
            result[:, part.columns] = part.values(arrays, count)
        return result

    def without_expressions(self, places: Sequence[int]) -> "Statistic":
        """Return the same stored values, with some parts no longer known as expressions."""
        result = copy.copy(self)
        result.parts = [
            replace(part, expression=None) if k in places else part
            for k, part in enumerate(self.parts)
        ]
        return result

    def names(self, chosen: Any) -> str:
        """Name the arrays that hold any of the chosen elements."""
        return listing(dict.fromkeys(p.name for p in self.parts if chosen[p.columns].any()))


def read_variables(
    rvs: Sequence[Variable], draws: Draws, model: Model, arrays: Arrays
) -> dict[str, np.ndarray]:
    """Put some variables' draws in ``arrays``, in the model's order, and return the first draw."""
    missing = [rv.name for rv in rvs if rv.name not in draws.posterior]
    if missing:
        raise ValueError(
            f"The trace lacks the model's free variable {listing(map(repr, missing))}. Pass the "
            "model that made the trace, and sample without var_names so that all are kept."
        )
    for rv in rvs:
        dims = model.named_vars_to_dims.get(rv.name)
        arrays[rv.name] = align(draws.variable(rv.name), dims, model.coords).variable
    return {rv.name: np.nan_to_num(arrays[rv.name][0, 0].values) for rv in rvs}


def _part(item: Any, draws: Draws, model: Model | None, arrays: Arrays) -> Part:
    if isinstance(item, Variable) and model is None:
        raise TypeError(
            "A statistic that is an expression needs its model: pass model=, or call this inside "
            "`with model:`."
        )
    if isinstance(item, Variable) and model and model.named_vars.get(item.name) is item:
        item = item.name
    if isinstance(item, xr.DataArray) and model and _is_stored(item, draws):
        item = str(item.name)
    if isinstance(item, str):
        expression = None if model is None else model.named_vars.get(item)
        if expression is not None and item not in draws.posterior:
            return _computed(expression, draws, model, arrays)
        values = draws.variable(item)
        if model is not None and expression is not None:
            try:
                values = align(values, model.named_vars_to_dims.get(item), model.coords)
            except ValueError:  # A part of a variable is still a statistic.
                expression = None
        return _stored(values, item, expression, arrays)
    if isinstance(item, Variable):
        return _computed(item, draws, model, arrays)
    if isinstance(item, xr.DataArray | np.ndarray):
        name = str(getattr(item, "name", None) or "the statistic")
        return _stored(draws.per_draw(item, name), name, None, arrays)
    raise TypeError(
        "A statistic must be a variable's name, an expression of the model's variables, or a "
        f"DataArray over (chain, draw, ...), not {type(item).__name__}."
    )


def _is_stored(values: xr.DataArray, draws: Draws) -> bool:
    """Tell whether an array is one of the trace's own variables, and so has an expression."""
    if not isinstance(values.name, str) or values.name not in draws.posterior.data_vars:
        return False
    stored = draws.posterior[values.name]
    return set(values.dims) == set(stored.dims) and stored.equals(values.transpose(*stored.dims))


def _stored(values: xr.DataArray, name: str, expression: Variable | None, arrays: Arrays) -> Part:
    key = f"statistic {len(arrays)}"
    arrays[key] = values.variable
    coords = {k: v.variable for k, v in values.coords.items() if not set(v.dims) & set(SAMPLE_DIMS)}
    whole = values.dtype.kind != "f" or not getattr(expression, "dtype", "f").startswith("f")
    dims = tuple(map(str, values.dims[2:]))
    return Part(name, dims, values.shape[2:], coords, whole, expression, key)


def _computed(expression: Variable, draws: Draws, model: Model, arrays: Arrays) -> Part:
    name = expression.name or "the statistic"
    dims = _dims_of(expression, model)
    values = {model.rvs_to_values[rv]: unconstrained(model, rv) for rv in model.free_RVs}
    [expression] = substitute([pt.as_tensor(expression)], values)
    found = set(ancestors([expression], blockers=model.basic_RVs))
    if any(isinstance(var.type, RandomType) for var in found):
        raise ValueError(
            f"{name.capitalize()} depends on a random variable that is not in this model. Pass the "
            "model that the expression was built from."
        )
    example = read_variables([rv for rv in model.free_RVs if rv in found], draws, model, arrays)
    function = natural_function(model, [expression], example)
    [shape] = function.shapes
    own = []
    coords = {}
    for k, (dim, length) in enumerate(zip(dims, shape)):
        labels = model.coords.get(dim)
        fits = dim is not None and dim not in own and (labels is None or len(labels) == length)
        own.append(str(dim) if fits else f"{expression.name or 'statistic'}_dim_{k}")
        coords[own[-1]] = list(labels) if fits and labels is not None else np.arange(length)
    whole = not expression.dtype.startswith("float")
    return Part(name, tuple(own), shape, coords, whole, expression, function=function)


def _dims_of(expression: Variable, model: Model) -> list[str | None]:
    """Return a named variable's dims, which carry over through elementwise operations."""
    if hasattr(expression.tag, "stein_dims"):  # A Bambi variable, in the order of its fit.
        return list(expression.tag.stein_dims)
    if model.named_vars.get(expression.name) is expression:
        named = list(model.named_vars_to_dims.get(expression.name, ()))
        if len(named) == expression.ndim:
            return named
    if expression.ndim and expression.owner and isinstance(expression.owner.op, Elemwise):
        for operand in expression.owner.inputs:
            if any(dims := _dims_of(operand, model)):
                return dims
    return [None] * expression.ndim
