"""What an estimator is asked: a statistic of a trace, and what it may use."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model

from pymc_stein.estimation.family import Controls
from pymc_stein.marginal.block import Need
from pymc_stein.marginal.completion import lacks_inputs, with_marginalised
from pymc_stein.marginal.plan import Plan, plan_for
from pymc_stein.messages import TALKATIVE
from pymc_stein.model.bambi import from_bambi, is_bambi
from pymc_stein.model.extent import Extent, branching, extent_of
from pymc_stein.model.lookup import find_model
from pymc_stein.model.statistic import Arrays, Statistic
from pymc_stein.numerics.diagnostics import Overlap, normalised, overlap
from pymc_stein.traces.draws import Draws

MOST_ELEMENTS = 100_000


@dataclass(frozen=True)
class Request:
    """The caller's options, as for ``control_variates``, and what the estimator can use."""

    moves: str | Sequence[str] | None = None
    score: Any = None
    logp: Callable | None = None
    grad: Callable | None = None
    families: tuple[Controls, ...] = ()
    """The controls that the caller gave."""
    need: Need = Need.DRAWS
    marginalise: bool = True
    for_levels: bool = False
    """Whether the estimator follows the statistic's elements jointly, and uses no gradient."""
    or_plain: bool = False
    """Whether a trace with no model and no gradient gets plain estimates, and no error."""

    @property
    def has_density(self) -> bool:
        """Whether the caller gave a density or a score, which then takes the model's place."""
        return any(item is not None for item in (self.score, self.logp, self.grad))


@dataclass(frozen=True)
class Query:
    """A statistic of a trace, before any draw is read."""

    draws: Draws
    model: Model | None
    items: Sequence[Any]
    """The arrays of the statistic, as the caller named them."""
    statistic: Statistic
    arrays: Arrays
    """What must be read from the trace."""
    plan: Callable[[], Plan]
    """The model's plan for these draws. Not every estimate needs one, so it is made on demand."""
    progressbar: bool

    def of_items(self, items: Sequence[Any]) -> "Query":
        """Return the query for other arrays of the same trace."""
        arrays: Arrays = {}
        statistic = Statistic(items, self.draws, self.model, arrays)
        return replace(self, items=items, statistic=statistic, arrays=arrays)

    @cached_property
    def overlap(self) -> Overlap | None:
        """For a weighted trace, how well its draws stand for their target."""
        log_weight = self.draws.log_weight
        return None if log_weight is None else overlap(normalised(log_weight))

    @cached_property
    def extent(self) -> Extent:
        """What the model alone says about each element."""
        return extent_of(self.statistic, self.draws, self.model)

    @cached_property
    def branches(self) -> np.ndarray:
        """Which elements have a jump or a kink, which may lie beyond the draws."""
        return branching(self.statistic, self.model)


def query_of(trace: Any, items: Sequence[Any], model: Any, progressbar: bool) -> Query:
    """Return the query for some arrays, and a PyMC model, a Bambi model or none."""
    if is_bambi(model):
        trace, items, model = from_bambi(_as_draws(trace), items, model)
    return bound_query(trace, items, find_model(model), progressbar)


def open_query(trace: Any, statistic: Any, model: Model | None, progressbar: bool) -> Query:
    """Return the query for one statistic. An array of draws can be its own trace."""
    if trace is None and isinstance(statistic, xr.DataArray | np.ndarray):
        trace = {"x": statistic} if isinstance(statistic, np.ndarray) else statistic
        return bound_query(trace, [statistic], model, progressbar)
    return query_of(trace, [statistic], model, progressbar)


def bound_query(trace: Any, items: Sequence[Any], model: Model | None, progressbar: bool) -> Query:
    """Return the query for just this model or none, whatever model is in context."""
    TALKATIVE.set(bool(progressbar))
    draws = _as_draws(trace)
    plan = cache(partial(plan_for, model, draws))
    if model is not None and lacks_inputs(items, draws, model):
        draws = with_marginalised(draws, plan(), progressbar)
    arrays: Arrays = {}
    statistic = Statistic(items, draws, model, arrays)
    if not 0 < statistic.size <= MOST_ELEMENTS:
        raise ValueError(
            f"The statistic has {statistic.size:,} elements, and must have from 1 to "
            f"{MOST_ELEMENTS:,}. Ask for a part of it at a time."
        )
    return Query(draws, model, list(items), statistic, arrays, plan, progressbar)


def _as_draws(trace: Any) -> Draws:
    return trace if isinstance(trace, Draws) else Draws(trace)
