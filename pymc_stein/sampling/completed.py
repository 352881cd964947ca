"""Turn the draws of what was sampled into the trace that ``pm.sample`` would give."""

import time
from collections.abc import Sequence
from typing import Any

import pymc as pm
from pymc.util import get_random_generator

from pymc_stein.marginal.block import Block
from pymc_stein.marginal.plan import Plan
from pymc_stein.messages import TALKATIVE, warn
from pymc_stein.model.initial_values import without_initial_values
from pymc_stein.model.recorded import data_groups, relabelled
from pymc_stein.sampling.convergence import log_convergence
from pymc_stein.sampling.interrupts import stored_groups
from pymc_stein.sampling.keywords import Options
from pymc_stein.sampling.log_likelihood import likelihood_group
from pymc_stein.sampling.recover import add_summed
from pymc_stein.traces.containers import Groups, groups_of, rebuild
from pymc_stein.traces.draws import Draws


def completed(trace: Any, plan: Plan, blocks: Sequence[Block], options: Options) -> Any:
    """Add the summed variables to a trace, and honour the keywords that wait for them."""
    model = plan.model
    groups = stored_groups(trace)
    wanted = options.get("var_names")
    extras = options.get("idata_kwargs", {})
    densities = {key: extras[key] for key in ("log_likelihood", "log_prior") if extras.get(key)}
    only_warmup = "posterior" not in groups
    if only_warmup:  # It stands in for the posterior.
        groups["posterior"] = groups.pop("warmup_posterior")
        densities = {}
    elif options.get("compute_convergence_checks", True) and not options.get("quiet"):
        log_convergence(trace, model)
    start = time.perf_counter()
    if blocks:
        rng = get_random_generator(options.get("random_seed"))  # The chains use its children.
        drawn = None if "log_prior" in densities else wanted
        add_summed(groups, plan, blocks, drawn, rng, TALKATIVE.get())
    else:
        groups = groups | {k: data for k, data in data_groups(model).items() if k not in groups}
    attrs = groups["posterior"].attrs
    attrs["sampling_time"] = attrs.get("sampling_time", 0.0) + time.perf_counter() - start
    if names := densities.get("log_likelihood"):
        groups = _with_log_likelihood(groups, plan, None if names is True else names)
    if names := densities.get("log_prior"):
        asked = {"var_names": None if names is True else names, "progressbar": False}
        whole = rebuild(trace, groups)
        plain = without_initial_values(model)
        groups = groups_of(pm.stats.compute_log_prior(whole, model=plain, **asked))
    if only_warmup:
        groups["warmup_posterior"] = groups.pop("posterior")
    if wanted is not None:
        for name in {"posterior", "warmup_posterior"} & set(groups):
            groups[name] = groups[name][[key for key in groups[name] if key in wanted]]
    if extras.get("coords") or extras.get("dims"):
        groups = relabelled(groups, model, extras.get("coords") or {}, extras.get("dims") or {})
    return rebuild(trace, groups)


def _with_log_likelihood(groups: Groups, plan: Plan, var_names: Any) -> Groups:
    """Add the log likelihood, or say why not: a refusal must not cost the user the run."""
    try:
        found = likelihood_group(Draws(groups), plan, var_names, None, TALKATIVE.get())
    except (ValueError, TypeError) as refusal:
        warn(f"The trace has no log likelihood. {refusal} Then call pymc_stein.log_likelihood.")
        return groups
    return groups | {"log_likelihood": found}
