"""Exact draws of the variables that a trace's model had summed out."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model
from pymc.util import get_random_generator
from pytensor.graph.traversal import ancestors

from pymc_stein.factors.sites import is_discrete
from pymc_stein.marginal.block import CUT_SHORT, Block
from pymc_stein.marginal.plan import Plan, plan_of
from pymc_stein.marginal.recovery import Recovery
from pymc_stein.messages import TALKATIVE, listing, tell, warn
from pymc_stein.model.lookup import require_model
from pymc_stein.model.recorded import data_groups
from pymc_stein.model.recorded_data import changed_data
from pymc_stein.traces.containers import SAMPLE_DIMS, Groups, groups_of, rebuild
from pymc_stein.traces.draws import Draws

_COMPUTED_FROM_DRAWS = ("log_likelihood", "log_prior", "posterior_predictive", "predictions")


def recover(
    trace: Any, *, model: Model | None = None, random_seed: Any = None, progressbar: bool = True
) -> Any:
    """Add to a trace the discrete variables that it lacks, drawn jointly and exactly.

    Each draw gets one state from its law given that draw's other variables. The deterministics
    that depend on those variables are added too.

    If the model's data is no longer the trace's, there is a warning, and the variables that can be
    summed are drawn for the new data even if the trace has them. What was computed from the old
    data, such as a log likelihood, is left out of the result.

    Parameters
    ----------
    trace : InferenceData, DataTree, Dataset, dict or path
        Draws of the other variables, such as those of :func:`marginalize`'s model.
    model : Model, optional
        The original model. By default, the model in context.
    random_seed : int or Generator, optional
        The seed of the new draws.
    progressbar : bool
        Whether long work shows its progress.

    Returns
    -------
    InferenceData or DataTree
        A trace of the original model, with its observations.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model() as model:
    ...     mu = pm.Normal("mu", [-1.0, 1.0])
    ...     z = pm.Bernoulli("z", 0.5, shape=3)
    ...     y = pm.Normal("y", mu[z], 1.0, observed=[-2.0, 0.3, 1.5])
    >>> draws = {"mu": np.full((4, 1000, 2), [-1.0, 1.0])}
    >>> idata = ps.recover(draws, model=model, random_seed=1)
    >>> idata.posterior["z"].mean(("chain", "draw")).values.round(1)
    array([0. , 0.6, 1. ])
    """
    model = require_model(model, "recover")
    TALKATIVE.set(bool(progressbar))
    groups = groups_of(trace)
    plan = plan_of(model)
    given = Draws(groups)
    if changed := changed_data(given, model):
        groups = _without_outdated(groups, plan, changed)
    lacking = [rv for rv in model.free_RVs if rv.name not in groups["posterior"]]
    planned = plan.blocks_over([rv for rv in lacking if is_discrete(rv) or rv in plan.variables])
    blocks = [block.covering(Draws(groups)) for block in planned]
    widened = [rv.name for block in blocks if block not in planned for rv in block.truncated]
    # The draws of sample, and those that came with their counts, were not cut short.
    if names := [name for name in widened if name not in given.summed.union(given.posterior)]:
        warn(CUT_SHORT.format(listing(names)))
    if blocks:
        add_summed(groups, plan, blocks, None, get_random_generator(random_seed), progressbar)
    else:
        tell("The trace lacks no discrete variable, so none was drawn.")
    return rebuild(trace, groups)


def _without_outdated(groups: Groups, plan: Plan, changed: list[str]) -> Groups:
    """Drop the variables that can be drawn for new data, and all that followed from the old."""
    summable = {rv.name for rv in plan.variables}
    kept = [rv.name for rv in plan.model.free_RVs if rv.name not in summable]
    kept = [name for name in kept if name in groups["posterior"]]
    message = f"The model's data {listing(changed)} differs from the trace's."
    if summable:
        message += f" The draws of {listing(sorted(summable))} are new, given the new data."
    if kept:
        message += f" Those of {listing(kept)} still come from the old data: sample to update them."
    warn(message)
    outdated = summable | {
        var.name
        for var in plan.model.deterministics
        if any(
            read.name in summable or read.name in changed
            for read in ancestors([var], plan.model.basic_RVs)
        )
    }
    result = {name: group for name, group in groups.items() if name not in _COMPUTED_FROM_DRAWS}
    for name in {"posterior", "warmup_posterior"} & set(groups):
        group = groups[name].drop_vars(outdated, errors="ignore")
        # The new data may have another length, or other labels, along a dim that is now unused.
        used = {dim for var in group.values() for dim in var.dims}.union(SAMPLE_DIMS)
        result[name] = group.drop_dims(set(group.dims) - used)
    return result


def add_summed(
    groups: Groups,
    plan: Plan,
    blocks: Sequence[Block],
    wanted: Collection[str] | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> None:
    """Give a trace's groups the summed variables and their deterministics, or those ``wanted``."""
    model = plan.model
    for name in sorted({"posterior", "warmup_posterior"} & set(groups)):
        if groups[name].sizes.get("draw") == 0:
            continue
        draws = Draws(groups[name])
        recovery = Recovery(draws, plan.terms, blocks, wanted)
        posterior = draws.posterior.assign(recovery.run(rng, progressbar))
        known = [var.name for var in model.unobserved_RVs if var.name in posterior]
        groups[name] = posterior.drop_vars(list(posterior)).assign(
            {key: posterior[key] for key in dict.fromkeys([*known, *posterior])}
        )
    drawn = Draws(groups).summed.union(rv.name for block in blocks for rv in block.variables)
    names = [rv.name for rv in model.free_RVs if rv.name in drawn]
    groups["posterior"].attrs = groups["posterior"].attrs | {"summed": ", ".join(names)}
    for name, group in data_groups(model).items():
        stored = groups.get(name, xr.Dataset())
        groups[name] = stored.assign({k: v for k, v in group.items() if k not in stored})
