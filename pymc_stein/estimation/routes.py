"""Choose, for each array of a statistic, among the summed, collapsed and whole model's pairs."""

from contextlib import suppress
from enum import Enum, auto
from typing import Any

import numpy as np
from pymc import Model
from pytensor.graph.traversal import ancestors

from pymc_stein.estimation.reading import Reading
from pymc_stein.factors.sites import is_discrete
from pymc_stein.factors.supports import has_fixed_sum
from pymc_stein.marginal.completion import sites_read, variables_read
from pymc_stein.marginal.discrete.conditional import Conditional
from pymc_stein.marginal.discrete.planner import planner_of
from pymc_stein.marginal.discrete.settling import settled_conditional
from pymc_stein.marginal.discrete.summation import NotSummable
from pymc_stein.marginal.gaussian.conditional import TwoNormals
from pymc_stein.marginal.gaussian.log_density import collapsed_variables
from pymc_stein.marginal.gaussian.proof import NotGaussian
from pymc_stein.marginal.gaussian.state import collapsed_block
from pymc_stein.marginal.log_density import summed_blocks, summed_variables
from pymc_stein.model.log_density import join, natural_function
from pymc_stein.model.statistic import Arrays, Part, read_variables
from pymc_stein.traces.chunks import Chunk, read


class Route(Enum):
    """The pairs that serve an array."""

    JOINT = auto()
    """The whole model's: flips, and the score given the sites."""
    DIRECT = auto()
    """No summed site affects it, and it gets the summed model's."""
    MOMENTS = auto()
    """It is replaced by its conditional moments."""
    LAW = auto()
    """Its whole conditional law can be had too."""
    COLLAPSED = auto()
    """It reads no Gaussian coefficient, and gets the pairs of the model without those."""
    NORMAL = auto()
    """It is a line in one of those, and is replaced by its conditional law."""

    @property
    def form(self) -> str:
        """The form of the model whose pairs are used."""
        collapsed = self in (Route.COLLAPSED, Route.NORMAL)
        return "whole" if self is Route.JOINT else "collapsed" if collapsed else "summed"


AS_DRAWN = (Route.DIRECT, Route.COLLAPSED)
FOR_LEVELS = (*AS_DRAWN, Route.LAW)
FOR_LAWS = (*FOR_LEVELS, Route.NORMAL)
FOR_MOMENTS = (*FOR_LAWS, Route.MOMENTS)
"""The routes that serve any estimator; any function's mean; a probability; and a mean."""


def sums(reading: Reading, **options: Any) -> bool:
    """Tell whether anything is summed or integrated out. Any of ``options`` asks for other pairs.

    Weights may depend on the sites, and would then change their conditional law.
    """
    draws, model = reading.draws, reading.model
    if model is None or draws.log_weight is not None or draws.is_flat:
        return False
    if any(value is not None for value in options.values()):
        return False
    return bool(summed_blocks(model) or collapsed_block(model))


def _collapsed_route(reading: Reading, part: Part, model: Model) -> tuple[Route, Any] | None:
    """Return the route of an array that concerns the Gaussian block, if the trace allows one."""
    chunk = collapsed_block(model)
    coefficients = set(collapsed_variables(model))
    if chunk is None or part.expression is None:
        return None
    kept = [rv for rv in model.free_RVs if rv not in coefficients]
    if reading.draws.is_completed or any(rv.name not in reading.draws.posterior for rv in kept):
        return None
    if any(map(has_fixed_sum, filter(is_discrete, kept))):  # The odds serve single flips only.
        return None
    read = variables_read(model, part.expression)
    if read & coefficients:
        with suppress(NotGaussian):
            if _is_as_computed(reading, part):
                return Route.NORMAL, TwoNormals(model, chunk, part.expression)
        return Route.JOINT, None
    own = {model.values_to_rvs[var] for var in chunk.indicators.point}
    near = set(ancestors(chunk.tables))
    own |= {rv for rv in kept if model.rvs_to_values[rv] in near}
    apart = not read & own and set(summed_variables(model)) - own
    return None if apart else (Route.COLLAPSED, None)


def route_of(reading: Reading, part: Part) -> tuple[Route, Conditional | TwoNormals | None]:
    """Return an array's route, with its conditional law or moments if it has any."""
    model = reading.model
    assert model is not None
    if found := _collapsed_route(reading, part, model):
        return found
    if not summed_blocks(model):
        return Route.JOINT, None
    smooth = bool(model.continuous_value_vars)
    if part.expression is None:  # Whole numbers with no expression are likelier to be the sites'.
        return Route.DIRECT if smooth and not part.whole else Route.JOINT, None
    if not (sites := sites_read(model, part.expression)):
        return Route.DIRECT if smooth else Route.JOINT, None
    rvs = [rv for chunk in summed_blocks(model) if sites & set(chunk.rvs) for rv in chunk.rvs]
    with suppress(NotSummable):
        conditional = settled_conditional(model, rvs, part.expression, reading.draws)
        if conditional.size == part.size and _is_as_computed(reading, part):
            return Route.MOMENTS if conditional.levels is None else Route.LAW, conditional
    return Route.JOINT, None


def has_conditional_law(reading: Reading, **options: Any) -> bool:
    """Tell whether a statistic is one number, whose law given the other variables can be had."""
    if reading.statistic.size != 1 or not sums(reading, **options):
        return False
    return all(route_of(reading, part)[0] is Route.LAW for part in reading.statistic.parts)


def _is_as_computed(reading: Reading, part: Part) -> bool:
    """Tell whether a stored deterministic is what the model makes of the stored variables."""
    model, draws = reading.model, reading.draws
    assert model is not None and part.expression is not None
    if part.key is None or part.expression in model.free_RVs:
        return True
    parents = planner_of(model).parents(part.expression).intersection(model.free_RVs)
    if draws.is_completed or any(rv.name not in draws.posterior for rv in parents):
        return True
    arrays: Arrays = {part.key: reading.arrays[part.key]}
    example = read_variables(list(parents), draws, model, arrays)
    function = natural_function(model, [part.expression], example)
    count = min(draws.shape[1], 32)
    found = read(arrays, Chunk(0, 0, count))
    computed = function(join(function.layout, found, count))
    stored = part.values(found, count)
    return bool((np.abs(computed - stored) <= 1e-5 * np.abs(stored).max(axis=0)).all())
