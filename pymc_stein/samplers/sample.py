"""One call that samples any model as fast as we know how."""

import inspect
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc import Model
from pymc.util import get_random_generator

from pymc_stein.corrections.problem import require_model
from pymc_stein.messages import listing, positive_integer
from pymc_stein.models.memory import remembered_for
from pymc_stein.models.plan import Planner, planner_of
from pymc_stein.models.summed import summed_model
from pymc_stein.samplers.marginalize import require_possible
from pymc_stein.samplers.nuts import chains_and_cores, sample_continuous
from pymc_stein.samplers.recover import add_summed
from pymc_stein.samplers.strategy import Strategy, choose_strategy
from pymc_stein.structure.sites import is_discrete
from pymc_stein.traces.containers import groups_of, rebuild

_DENSITIES = {"log_likelihood": "compute_log_likelihood", "log_prior": "compute_log_prior"}


def sample(draws: int = 1000, *, model: Model | None = None, **kwargs: Any) -> Any:
    """Sample a model, with its discrete variables summed out where that pays and else flipped.

    What is left goes to ``pm.sample``, and to nutpie if that is installed and all of it is
    continuous. The summed variables are then drawn exactly. :func:`explain` tells the plan.

    Parameters
    ----------
    draws : int
        The draws in each chain.
    model : Model, optional
        By default, the model in context. It is not changed.
    **kwargs
        As for ``pm.sample``. Summed variables need no ``initvals``, and take no memory if
        ``var_names`` leaves them out. With ``step``, ``trace`` or ``return_inferencedata=False``
        nothing is summed, and discrete variables that have no step of yours are flipped.

    Returns
    -------
    InferenceData or DataTree
        A trace of the whole model.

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
    if not any(map(is_discrete, model.free_RVs)):
        return pm.sample(draws, model=model, **kwargs)
    planner, given = planner_of(model), kwargs.pop("step", None)
    given = list(given) if isinstance(given, list | tuple) else [given] * (given is not None)
    # A step of the user's holds the original density, and a backend would lack the sites.
    may_sum = not given and kwargs.get("trace") is None and kwargs.get("return_inferencedata", True)
    taken = tuple(model.values_to_rvs.get(var) for step in given for var in step.vars)
    strategy = choose_strategy(planner, bool(may_sum), taken)
    if strategy.blocks:
        return _sample_summed(draws, planner, strategy, kwargs)
    steps = given + strategy.steps(model, compile_kwargs=kwargs.get("compile_kwargs"))
    return pm.sample(draws, model=model, step=steps or None, **kwargs)


def _sample_summed(draws: int, planner: Planner, strategy: Strategy, options: dict) -> Any:
    model, wanted = planner.model, _wanted(planner.model, options.pop("var_names", None))
    extras = dict(options.pop("idata_kwargs", None) or {})
    densities = {key: extras.pop(key) for key in _DENSITIES if key in extras}
    starts = _starts(options.pop("initvals", None), strategy)
    require_possible(planner, strategy.blocks, starts if isinstance(starts, list) else [starts])
    summed = remembered_for(
        model, "summed", lambda: summed_model(planner, strategy.blocks, "built in")
    )
    options |= {
        key: value for key, value in [("initvals", starts), ("idata_kwargs", extras)] if value
    }
    if wanted is not None:
        stored = [var.name for var in summed.deterministics if var.name in wanted]
        options["var_names"] = [rv.name for rv in summed.free_RVs] + stored
    trace = _sample_rest(draws, model, summed, strategy, options)

    start, groups = time.perf_counter(), groups_of(trace)
    rng = get_random_generator(options.get("random_seed"))  # The chains use its children.
    shown = bool(options.get("progressbar", True)) and not options.get("quiet")
    add_summed(
        groups, planner, strategy.blocks, None if any(densities.values()) else wanted, rng, shown
    )
    attrs = groups["posterior"].attrs
    attrs["sampling_time"] = attrs.get("sampling_time", 0.0) + time.perf_counter() - start
    for key, names in densities.items():
        if names:
            asked = {"var_names": None if names is True else names, "progressbar": False}
            compute = getattr(pm.stats, _DENSITIES[key])
            groups = groups_of(compute(rebuild(trace, groups), model=model, **asked))
    if wanted is not None:
        for name in {"posterior", "warmup_posterior"} & set(groups):
            groups[name] = groups[name][[key for key in groups[name] if key in wanted]]
    return rebuild(trace, groups)


def _wanted(model: Model, var_names: Any) -> set[str] | None:
    if var_names is None:
        return None
    names = {var_names} if isinstance(var_names, str) else set(var_names)
    if unknown := names - {var.name for var in model.unobserved_RVs}:
        raise ValueError(f"var_names has {listing(map(repr, unknown))}, which the model has not.")
    return names


def _starts(initvals: Any, strategy: Strategy) -> Any:
    """Return initial values by name, without the summed variables'."""
    if initvals is None:
        return None
    if not isinstance(initvals, Mapping):
        found = [_starts(own, strategy) for own in initvals]
        return found if any(found) else None
    summed = {rv.name for block in strategy.blocks for rv in block.rvs}
    named = {getattr(key, "name", key): value for key, value in initvals.items()}
    return {name: value for name, value in named.items() if name not in summed}


def _sample_rest(draws: int, model: Model, summed: Model, strategy: Strategy, options: dict) -> Any:
    if not summed.free_RVs:
        return _no_variables(draws, options)
    if steps := strategy.steps(summed, compile_kwargs=options.get("compile_kwargs")):
        return pm.sample(draws, model=summed, step=steps, **options)
    if summed.discrete_value_vars:
        return pm.sample(draws, model=summed, **options)
    return sample_continuous(draws, summed, options, partial(remembered_for, model))


def _no_variables(draws: int, options: dict) -> Any:
    """Return the groups of a trace that has its chains and its draws, and no variable yet."""
    known = {*inspect.signature(pm.sample).parameters, "target_accept", "nuts"}
    if unknown := set(options) - known:
        raise TypeError(f"sample got unexpected keywords: {listing(sorted(unknown))}.")
    chains = chains_and_cores(options)[0]
    shape = {"chain": positive_integer("chains", chains), "draw": positive_integer("draws", draws)}
    labels = xr.Dataset(coords={dim: np.arange(size) for dim, size in shape.items()})
    stats = labels.assign(diverging=(tuple(shape), np.zeros(tuple(shape.values()), dtype=bool)))
    posterior = labels.assign_attrs(inference_library="pymc_stein", tuning_steps=0)
    return {"posterior": posterior, "sample_stats": stats}
