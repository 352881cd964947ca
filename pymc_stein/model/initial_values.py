"""A model's initial values: found with nothing compiled, and left out where they are in the way."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pymc import Model
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_expression
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.rewriting import rewritten
from pymc_stein.model.copies import shallow_copy


def is_prior(initval: Any) -> bool:
    """Tell whether an initial value asks for a draw from the prior."""
    return isinstance(initval, str) and initval == "prior"


def initial_points(
    model: Model, overrides: Mapping | None = None, jitter: bool = False, natural: bool = False
) -> Callable[[int], dict[str, np.ndarray]]:
    """Return what PyMC's ``make_initial_point_fn`` does, but with no function to wait for.

    The result takes a seed, and may be called from any thread. Its points hold the value
    variables by name or, if ``natural``, the free variables.
    """
    graphs = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies={
            **model.rvs_to_initial_values,
            **convert_str_to_rv_dict(model, overrides or {}),
        },
        jitter_rvs={rv for rv in model.free_RVs if jitter and "float" in rv.dtype},
        return_transformed=not natural,
    )
    graphs = rewritten(graphs, _unchecked)
    names = [var.name for var in (model.free_RVs if natural else model.value_vars)]
    generators = [var for var in graph_inputs(graphs) if isinstance(var.type, RandomType)]

    def point(seed: int) -> dict[str, np.ndarray]:
        streams = np.random.default_rng(seed).spawn(len(generators))
        evaluator = Evaluator(dict(zip(generators, streams)))
        return {name: np.array(evaluator.value(graph)) for name, graph in zip(names, graphs)}

    return point


def _unchecked(node: Apply, inputs: list[Variable]) -> Variable | None:
    """Leave it to the density to refuse a start with invalid parameters."""
    return inputs[0] if isinstance(node.op, CheckParameterValue) else None


def typical_start(model: Model) -> dict[str, np.ndarray]:
    """Return the point at which to plan: the initial one, with no draw from a prior if it can be.

    A draw from a vague prior can be zero or enormous, and would decide what is summed.
    """
    stale = dict.fromkeys(_outgrown(model), "support_point")
    drawn = [rv for rv in model.free_RVs if is_prior(model.rvs_to_initial_values.get(rv))]
    if drawn:
        start = initial_points(model, stale | dict.fromkeys(drawn, "support_point"))(0)
        if all(np.isfinite(value).all() for value in start.values()):
            return start
    return initial_points(model, stale)(0)


def _outgrown(model: Model) -> list[Variable]:
    """Return the variables whose initial values have the shape of data that has been replaced."""
    arrays = {
        rv: np.shape(value)
        for rv, value in model.rvs_to_initial_values.items()
        if None in rv.type.shape and isinstance(value, np.ndarray | list)
    }
    if not arrays:
        return []
    try:
        now = initial_points(model, dict.fromkeys(arrays, "support_point"), natural=True)(0)
    except NotImplementedError:  # A distribution has no start of its own.
        return []
    return [rv for rv, shape in arrays.items() if now[rv.name].shape != shape]


def without_initial_values(model: Model) -> Model:
    """Return a model for ``pm.stats.compute_log_prior``, which refuses any initial value."""
    result = shallow_copy(model)
    for rv in model.free_RVs:
        result.rvs_to_initial_values[rv] = None
    return result
