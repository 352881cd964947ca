"""A Bambi model and its fit, as the PyMC model behind it knows them.

Bambi drops the offsets of its non-centred effects from the trace, and shifts each intercept back
from the centred predictors that were sampled. Both are undone here, and the statistic follows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.graph.rewriting import substitute
from pymc_stein.model.log_density import free_shapes, join, natural_function
from pymc_stein.model.memory import remembered_for
from pymc_stein.model.statistic import Arrays, read_variables
from pymc_stein.traces.draws import Draws, align

_OFFSET = "_offset"


def is_bambi(model: Any) -> bool:
    """Tell whether something is a Bambi model, without importing Bambi."""
    return any(kind.__module__ == "bambi.models" for kind in type(model).__mro__)


def from_bambi(draws: Draws, items: Sequence[Any], spec: Any) -> tuple[Draws, list[Any], Model]:
    """Return the draws and the statistic for the PyMC model of a Bambi model, and that model."""
    if getattr(spec, "backend", None) is None:
        raise ValueError("The Bambi model has not been built. Call its fit or its build first.")
    model = spec.backend.model
    shifts = remembered_for(model, "bambi", lambda: _shifts(spec, model))
    changed = {}
    for rv, shift in shifts.items():
        stored = _stored(draws, model, rv)
        changed[rv.name] = stored + _at_draws(shift, draws, model).reshape(stored.shape)
    for rv in model.free_RVs:
        effect = model.named_vars.get(rv.name.removesuffix(_OFFSET))
        if rv.name not in draws.posterior and effect is not rv and effect is not None:
            [scale] = substitute([effect], {rv: pt.constant(np.ones(free_shapes(model)[rv.name]))})
            stored = _stored(draws, model, effect)
            changed[rv.name] = stored / _at_draws(scale, draws, model).reshape(stored.shape)
    adapted = Draws(draws.groups | {"posterior": draws.posterior.assign(changed)})
    return adapted, [_translated(item, shifts, draws, model) for item in items], model


def _name(term: Any) -> str:
    return term.alias or term.name


def _shifts(spec: Any, model: Model) -> dict[Variable, Variable]:
    """Return, for each intercept that was centred, what the predictors' means add to it."""
    result = {}
    for part in spec.backend.distributional_components.values():
        if (design := part.design_matrix_without_intercept) is not None:
            rv = model[_name(part.component.intercept_term)]
            shape = free_shapes(model)[rv.name]
            terms = [model[_name(term)] for term in part.component.common_terms.values()]
            slopes = pt.concatenate([term.reshape((-1, int(np.prod(shape)))) for term in terms])
            result[rv] = pt.specify_shape((design.mean(axis=0) @ slopes).reshape(shape), shape)
    return result


def _stored(draws: Draws, model: Model, var: Variable) -> xr.DataArray:
    return align(draws.variable(var.name), model.named_vars_to_dims.get(var.name), model.coords)


def _at_draws(expression: Variable, draws: Draws, model: Model) -> np.ndarray:
    read = set(ancestors([expression], model.free_RVs))
    arrays = Arrays()
    example = read_variables([rv for rv in model.free_RVs if rv in read], draws, model, arrays)
    function = natural_function(model, [expression], example)
    return function(join(function.layout, {k: v.values for k, v in arrays.items()}, draws.size))


def _translated(item: Any, shifts: dict[Variable, Variable], draws: Draws, model: Model) -> Any:
    """Make a whole variable mean what it does in the fit. Other expressions stay the model's."""
    name = item if isinstance(item, str) else getattr(item, "name", None)
    if (var := model.named_vars.get(name)) is None or name not in draws.posterior:
        return item
    stored = draws.posterior[name]
    if not (isinstance(item, str) or item is var or stored.equals(item)):
        return item
    ours = tuple(model.named_vars_to_dims.get(name, ()))
    theirs = stored.dims[2:]
    turned = ours != theirs and set(ours) == set(theirs)

    def build() -> Variable:
        result = var - shifts[var] if var in shifts else var
        result = result.transpose([ours.index(dim) for dim in theirs]) if turned else result
        result.name = name
        result.tag.stein_dims = theirs
        return result

    return (
        remembered_for(model, ("bambi", name, theirs), build) if turned or var in shifts else item
    )
