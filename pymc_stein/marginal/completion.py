"""Give a trace the summed variables that a statistic reads and that it lacks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.marginal.discrete.coverage import widenings_for
from pymc_stein.marginal.discrete.planner import planner_of, use_widenings
from pymc_stein.marginal.log_density import summed_variables
from pymc_stein.marginal.recovery import Recovery
from pymc_stein.traces.draws import Draws


def cover_counts(draws: Draws, model: Model) -> None:
    """Have the estimators sum each count over a range that is enough for these draws."""
    if draws.widenings is None and model.discrete_value_vars:
        try:
            draws.widenings = widenings_for(draws, model)
        except (ValueError, IndexError, NotImplementedError):
            draws.widenings = 0  # With no usable start there is no plan, and nothing is summed.
    use_widenings(model, draws.widenings or 0)


def variables_read(model: Model, expression: Variable) -> set[Variable]:
    """Return the random variables that an expression reads."""
    return {expression} if expression in model.basic_RVs else planner_of(model).parents(expression)


def sites_read(model: Model, expression: Variable) -> set[Variable]:
    """Return the summed variables that an expression reads."""
    return variables_read(model, expression).intersection(summed_variables(model))


def needs_sites(items: Sequence[Any], draws: Draws, model: Model) -> bool:
    """Tell whether some items must be computed from summed variables that a trace lacks."""
    if all(rv.name in draws.posterior for rv in model.free_RVs):
        return False
    found = [model.named_vars.get(item) if isinstance(item, str) else item for item in items]
    computed = [v for v in found if isinstance(v, Variable) and v.name not in draws.posterior]
    return any(rv.name not in draws.posterior for v in computed for rv in sites_read(model, v))


def with_sites(draws: Draws, model: Model, progressbar: bool) -> Draws:
    """Return a trace with the summed variables that it lacks, for the plain estimates to use.

    An estimator takes no seed, and must give one answer for one trace, so the seed is fixed.
    """
    missing = [rv for rv in summed_variables(model) if rv.name not in draws.posterior]
    if not missing or draws.log_weight is not None:
        return draws
    planner = planner_of(model)
    recovery = Recovery(draws, planner, planner.blocks(missing), {rv.name for rv in missing})
    return draws.completed(recovery.run(np.random.default_rng(0), progressbar, compact=True))
