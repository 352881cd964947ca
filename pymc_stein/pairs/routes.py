"""Choose, for each array of a statistic, between the summed pair and the whole model's pairs."""

from contextlib import suppress
from enum import Enum, auto
from typing import Any

import numpy as np

from pymc_stein.models.completion import sites_read
from pymc_stein.models.plan import planner_of
from pymc_stein.models.statistic import Arrays, Part, read_variables
from pymc_stein.models.summed_target import summed_blocks
from pymc_stein.models.target import join, natural_function
from pymc_stein.pairs.reading import Reading
from pymc_stein.pairs.summed import Conditional, conditional_of
from pymc_stein.structure.summation import NotSummable
from pymc_stein.traces.blocks import Block, read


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


FOR_MOMENTS = (Route.DIRECT, Route.MOMENTS, Route.LAW)
FOR_LAWS = (Route.DIRECT, Route.LAW)
"""The routes by which the summed pair serves a mean, and a probability or a quantile."""


def sums(reading: Reading, **options: Any) -> bool:
    """Tell whether anything is summed. Any of ``options`` asks for other pairs.

    Weights may depend on the sites, and would then change their conditional law.
    """
    draws, model = reading.draws, reading.model
    if model is None or draws.log_weight is not None or draws.is_flat:
        return False
    return all(value is None for value in options.values()) and bool(summed_blocks(model))


def route_of(reading: Reading, part: Part) -> tuple[Route, Conditional | None]:
    """Return an array's route, with its conditional law or moments if it has any."""
    model = reading.model
    assert model is not None
    smooth = bool(model.continuous_value_vars)
    if part.expression is None:  # Whole numbers with no expression are likelier to be the sites'.
        return Route.DIRECT if smooth and not part.whole else Route.JOINT, None
    if not (sites := sites_read(model, part.expression)):
        return Route.DIRECT if smooth else Route.JOINT, None
    rvs = [rv for block in summed_blocks(model) if sites & set(block.rvs) for rv in block.rvs]
    with suppress(NotSummable):
        conditional = conditional_of(model, rvs, part.expression)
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
    function, count = natural_function(model, [part.expression], example), min(draws.shape[1], 32)
    found = read(arrays, Block(0, 0, count))
    computed, stored = function(join(function.layout, found, count)), part.values(found, count)
    return bool((np.abs(computed - stored) <= 1e-5 * np.abs(stored).max(axis=0)).all())
