"""One call that samples any model as fast as we know how."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc import Model

from pymc_stein.marginal.plan import Plan, plan_of
from pymc_stein.messages import TALKATIVE, listing, positive_integer, tell, warn
from pymc_stein.model.initial_values import without_initial_values
from pymc_stein.model.lookup import require_model
from pymc_stein.sampling.by_pymc import sample_by_pymc
from pymc_stein.sampling.completed import completed
from pymc_stein.sampling.explain import refusal
from pymc_stein.sampling.interrupts import equal_lengths, is_whole, stored_groups
from pymc_stein.sampling.keywords import (
    Options,
    Place,
    chains_and_cores,
    placed,
    read_keywords,
    without,
)
from pymc_stein.sampling.nuts import sample_continuous, summed_model
from pymc_stein.sampling.programs import Start, is_for_nuts
from pymc_stein.sampling.starts import with_starts
from pymc_stein.sampling.strategy import Strategy, choose_strategy
from pymc_stein.traces.containers import SAMPLE_DIMS, rebuild
from pymc_stein.traces.draws import Draws

_LONE_SCALE_ACCEPTANCE = 0.95
"""The log of a scale that may be zero has a long tail on one side and a wall on the other. With no
other coordinate to keep NUTS's steps short, up to 1% of them diverge at the usual 0.8."""


def sample(draws: int = 1000, *, model: Model | None = None, **kwargs: Any) -> Any:
    """Sample a model, with each discrete variable treated in the fastest exact way that we know.

    Labels, hidden states and counts are summed out where that pays, and the Gaussian effects of a
    normal likelihood are integrated out. Indicators of a regression move with their coefficients,
    or with those integrated out. Other discrete variables are flipped.

    What is left goes to NUTS: nutpie's if that is installed and all of it is continuous, and
    otherwise PyMC's. The summed variables are then drawn exactly. Nothing is compiled for a model
    that is made of the usual operations. :func:`explain` tells the plan.

    Parameters
    ----------
    draws : int
        The draws in each chain.
    model : Model, optional
        By default, the model in context. It is not changed.
    **kwargs
        As for ``pm.sample``. Summed variables need no ``initvals``, and take no memory if
        ``var_names`` leaves them out. Flipped variables that have no initial value start apart.
        With ``step``, ``trace``, ``callback`` or ``return_inferencedata=False`` nothing is summed,
        and discrete variables that have no step of yours are flipped. Gaussian effects also stay
        with NUTS if a keyword chooses the compiler, a JAX sampler, or how NUTS starts or scales,
        or asks for transformed values. If they leave one scale, ``target_accept`` defaults to 0.95.

    Returns
    -------
    InferenceData or DataTree
        A trace of the whole model. After Ctrl-C it holds the draws made so far, in chains of one
        length. Ctrl-C while the summed variables are drawn leaves them to :func:`recover`.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> y = np.random.default_rng(0).normal(np.repeat([-2.0, 2.0], 200))
    >>> with pm.Model():
    ...     mu = pm.Normal("mu", [-2.0, 2.0], 1.0)
    ...     z = pm.Bernoulli("z", 0.5, shape=400)
    ...     _ = pm.Normal("y", mu[z], 1.0, observed=y)
    ...     idata = ps.sample(chains=2, random_seed=1, progressbar=False)
    >>> idata.posterior["mu"].mean(("chain", "draw")).values.round(), idata.posterior["z"].shape
    (array([-2.,  2.]), (2, 1000, 400))
    """
    model = require_model(model, "sample")
    TALKATIVE.set(bool(kwargs.get("progressbar", True)) and not kwargs.get("quiet"))
    plan = plan_of(model)
    if not plan.terms.discrete and not is_for_nuts(model):
        return equal_lengths(pm.sample(draws, model=model, **kwargs))
    options = read_keywords(model, draws, kwargs)
    while True:
        strategy = _strategy(plan, options)
        if not plan.terms.discrete and not strategy.blocks:
            return _sample_whole(draws, plan, options, kwargs)
        started = with_starts(plan.terms, strategy, options)
        if not strategy.blocks and _asks_for_likelihood(options):
            before = _before_completion(started, model)
            trace = _by_steps(draws, model, plan.terms.start, strategy, before)
            return completed(trace, plan, [], options)
        if not strategy.blocks:
            return _by_steps(draws, model, plan.terms.start, strategy, started)
        trace = _sample_summed(draws, plan, strategy, started)
        try:
            wider = _wider(trace, draws, plan, options)
            if wider is plan:
                return completed(trace, plan, strategy.blocks, options)
        except KeyboardInterrupt:
            if isinstance(trace, dict):  # Nothing was sampled, so there is nothing to save.
                raise
            names = listing(rv.name for rv in strategy.marginalised)
            warn(
                f"sample was stopped before it had drawn {names}, so the trace holds only the "
                "other variables, whose draws are sound. Complete it with pymc_stein.recover."
            )
            return trace
        # Some count's range was too short. These draws stop at it, so the next may go further.
        tell("Sampling again, with a wider range for the summed counts.")
        plan = wider


def _sample_whole(draws: int, plan: Plan, options: Options, keywords: Mapping[str, Any]) -> Any:
    """Sample a continuous model as written. What we cannot serve goes to PyMC untouched."""
    model = plan.model
    before = _before_completion(options, model)
    if _is_our_nuts(options) and not placed(options, Place.WHOLE_MODEL):
        trace = sample_continuous(draws, model, plan.terms.start, before)
    elif _asks_for_likelihood(options):
        trace = equal_lengths(pm.sample(draws, model=model, **before))
    else:
        return equal_lengths(pm.sample(draws, model=model, **keywords))
    return completed(trace, plan, [], options)


def _is_our_nuts(options: Options) -> bool:
    is_known = options.get("nuts_sampler", "pymc") in ("pymc", "nutpie")
    return is_known and not placed(options, Place.PM_SAMPLE)


def _asks_for_likelihood(options: Options) -> bool:
    """Tell whether the trace is to have a log likelihood, which must be ours and not PyMC's."""
    is_asked = bool(options.get("idata_kwargs", {}).get("log_likelihood"))
    return is_asked and options.get("return_inferencedata", True)


def _before_completion(options: Options, sampled: Model) -> Options:
    """Return the keywords for a run whose trace is still to be completed."""
    wanted = options.get("var_names")
    options = without(options, Place.COMPLETION) | {"compute_convergence_checks": False}
    if wanted is not None:
        stored = [var.name for var in sampled.deterministics if var.name in wanted]
        options["var_names"] = [rv.name for rv in sampled.free_RVs] + stored
    return options


def _given_steps(options: Options) -> list:
    step = options.get("step", [])
    return list(step) if isinstance(step, list | tuple) else [step]


def _strategy(plan: Plan, options: Options) -> Strategy:
    """Choose a strategy that the keywords allow."""
    model = plan.model
    need_whole = placed(options, Place.WHOLE_MODEL)
    taken = [model.values_to_rvs.get(var) for step in _given_steps(options) for var in step.vars]
    sampler = options.get("nuts_sampler", "pymc")
    only_nuts = sampler != "pymc"  # The others take no steps.
    # Settings such as a mass matrix were chosen for the continuous variables as written.
    by_programs = _is_our_nuts(options) and not placed(options, Place.PYMC_NUTS)
    strategy = choose_strategy(plan, not need_whole, tuple(taken), only_nuts, by_programs)
    if only_nuts and (
        left := [rv.name for rv in plan.terms.discrete if rv not in strategy.marginalised]
    ):
        why = f"with {listing(need_whole)} nothing is summed" if need_whole else "see explain"
        raise ValueError(
            f"nuts_sampler={sampler!r} cannot sample {listing(left)}, which is discrete and is not "
            f"summed out ({why}). Leave nuts_sampler out."
        )
    if why := refusal(plan, strategy):
        raise ValueError(why)
    if strategy.stuck:
        warn(
            f"No step keeps the sum of {listing(rv.name for rv in strategy.stuck)}, so its draws "
            "may never move, and every result would be conditional on its start. Write it as a "
            "Multinomial with a fixed total."
        )
    return strategy


def _wider(trace: Any, draws: int, plan: Plan, options: Options) -> Plan:
    """Return the plan whose ranges cover a run. One that was stopped is not to be repeated."""
    groups = stored_groups(trace)
    if "posterior" not in groups:
        return plan
    wider = plan.covering(Draws(groups))
    if wider is plan or is_whole(groups, chains_and_cores(options)[0], draws):
        return wider
    warn(
        f"At some draws, {listing(rv.name for rv in plan.truncated)} has mass beyond the range "
        "that was summed, so all the draws are biased. Let sample run to its end, and it will "
        "widen the range."
    )
    return plan


def _by_steps(draws: int, model: Model, start: Start, strategy: Strategy, options: Options) -> Any:
    """Sample by our steps. A run with no NUTS still records that nothing diverged."""
    options = dict(options)
    given = _given_steps(options)
    options["step"] = strategy.steps(model, start, options, given) or None
    if "idata_kwargs" in options:
        options["idata_kwargs"] = {"model": without_initial_values(model)} | options["idata_kwargs"]
    trace = sample_by_pymc(draws, model, start, options)
    if given or "trace" in options or not options.get("return_inferencedata", True):
        return trace
    groups = stored_groups(trace)
    if "sample_stats" not in groups or "diverging" in (stats := groups["sample_stats"]):
        return trace
    none = np.zeros((stats.sizes["chain"], stats.sizes["draw"]), dtype=bool)
    return rebuild(trace, groups | {"sample_stats": stats.assign(diverging=(SAMPLE_DIMS, none))})


def _sample_summed(draws: int, plan: Plan, strategy: Strategy, options: Options) -> Any:
    """Sample what the sums leave."""
    starts = options.get("initvals")
    for block in strategy.blocks:
        block.require_possible(starts if isinstance(starts, list) else [starts])
    left = set(plan.model.free_RVs).difference(strategy.marginalised)
    if not left:
        return _no_variables(draws, options)
    summed = summed_model(plan, strategy, without(options, Place.COMPLETION))
    options = _before_completion(options, summed)
    if summed.discrete_value_vars:
        return _by_steps(draws, summed, plan.terms.start, strategy, options)
    coordinates = sum(plan.terms.start[var].size for var in summed.value_vars)
    if coordinates == 1 and any(block.leaves_scales for block in strategy.blocks):
        options["nuts"] = {"target_accept": _LONE_SCALE_ACCEPTANCE} | options.get("nuts", {})
    return sample_continuous(draws, summed, plan.terms.start, options)


def _no_variables(draws: int, options: Options) -> Any:
    """Return the groups of a trace that has its chains and its draws, and no variable yet."""
    shape = {"chain": chains_and_cores(options)[0], "draw": positive_integer("draws", draws)}
    labels = xr.Dataset(coords={dim: np.arange(size) for dim, size in shape.items()})
    stats = labels.assign(diverging=(tuple(shape), np.zeros(tuple(shape.values()), dtype=bool)))
    posterior = labels.assign_attrs(inference_library="pymc_stein", tuning_steps=0)
    return {"posterior": posterior, "sample_stats": stats}
