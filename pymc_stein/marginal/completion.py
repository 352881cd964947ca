"""Give a trace the marginalised variables that a statistic reads and that it lacks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.marginal.plan import Plan, plan_of
from pymc_stein.marginal.recovery import Recovery
from pymc_stein.traces.draws import Draws


def lacks_inputs(items: Sequence[Any], draws: Draws, model: Model) -> bool:
    """Tell whether some items must be computed from variables that a trace lacks."""
    lacking = {rv for rv in model.free_RVs if rv.name not in draws.posterior}
    found = [model.named_vars.get(item) if isinstance(item, str) else item for item in items]
    computed = [v for v in found if isinstance(v, Variable) and v.name not in draws.posterior]
    return bool(lacking) and any(lacking & plan_of(model).terms.read_by(var) for var in computed)


def with_marginalised(draws: Draws, plan: Plan, progressbar: bool) -> Draws:
    """Return a trace with the marginalised variables that it lacks, for the plain estimates.

    An estimator takes no seed, and must give one answer for one trace, so the seed is fixed.
    """
    if draws.log_weight is not None or all(
        rv.name in draws.posterior for rv in plan.model.free_RVs
    ):
        return draws
    missing = [rv for rv in plan.marginal.variables if rv.name not in draws.posterior]
    if not missing:
        return draws
    recovery = Recovery(draws, plan.terms, plan.blocks_over(missing), {rv.name for rv in missing})
    return draws.completed(recovery.run(np.random.default_rng(0), progressbar, compact=True))
