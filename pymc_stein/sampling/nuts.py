"""NUTS for what is left after summing: nutpie's where it can serve, and otherwise PyMC's choice."""

import inspect
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import pymc as pm
from pymc import Model
from pymc.util import get_random_generator

from pymc_stein.model.log_density import gradient
from pymc_stein.native.numba_internals import repeatable_code
from pymc_stein.sampling.interrupts import equal_lengths, stored_groups
from pymc_stein.sampling.keywords import Options, Place, chains_and_cores, placed
from pymc_stein.traces.containers import rebuild


def has_nutpie() -> bool:
    """Tell whether nutpie is installed."""
    return find_spec("nutpie") is not None


def sample_continuous(
    draws: int, model: Model, options: Options, remember: Callable[[Any, Callable], Any]
) -> Any:
    """Sample a model with no discrete variable. ``remember`` keeps what has been compiled.

    We call nutpie ourselves, since ``pm.sample`` compiles at every call, and on PyMC 5 loses
    keywords on the way to it.
    """
    if not has_nutpie() or placed(options, Place.PYMC_NUTS):
        options = {"nuts_sampler": "pymc"} | options
    if _nutpie_serves(options):
        names = options.get("var_names")
        if initvals := options.get("initvals"):  # They are compiled in.
            compiled = _compile(model, names, initvals)
        else:
            compiled = remember(("nutpie", str(names)), lambda: _compile(model, names, None))
        if compiled is not None:
            return _run(compiled, draws, model, options)
    return equal_lengths(pm.sample(draws, model=model, **options))


def _nutpie_serves(options: Options) -> bool:
    return (
        options.get("nuts_sampler", "nutpie") == "nutpie"
        and not placed(options, Place.PM_SAMPLE, Place.PYMC_NUTS)
        and not isinstance(options.get("initvals"), list)  # It has no start for each chain.
        and not isinstance(options.get("progressbar"), str)  # It has one form of bar.
    )


def _compile(model: Model, var_names: list[str] | None, initvals: dict | None) -> Any:
    import nutpie

    if gradient(model.logp(), model.value_vars) is None:
        return None
    with repeatable_code():
        return nutpie.compile_pymc_model(model, var_names=var_names, initial_points=initvals)


def _run(compiled: Any, draws: int, model: Model, options: Options) -> Any:
    import nutpie

    chains, cores = chains_and_cores(options)
    tune = options.get("tune", inspect.signature(pm.sample).parameters["tune"].default)
    [stream] = get_random_generator(options.get("random_seed")).spawn(1)
    nuts = options.get("nuts", {})
    start = time.perf_counter()
    trace = nutpie.sample(
        compiled,
        draws=draws,
        tune=None if tune is None else max(tune, 1),  # nutpie cannot start without warm-up.
        chains=chains,
        cores=cores,
        seed=int(stream.integers(2**30)),
        save_warmup=not options.get("discard_tuned_samples", True),
        progress_bar=bool(options.get("progressbar", True)) and not options.get("quiet"),
        target_accept=nuts.get("target_accept", 0.8),
        maxdepth=nuts.get("max_treedepth", 10),
    )
    groups = stored_groups(equal_lengths(trace))
    transformed = {var.name for var in model.value_vars} - set(model.named_vars)
    for name in {"posterior", "warmup_posterior"} & set(groups):  # Older releases keep these.
        used = [key for key in groups[name] if key not in transformed]
        groups[name] = groups[name][used].assign_attrs(
            inference_library="nutpie",
            inference_library_version=nutpie.__version__,
            sampling_time=time.perf_counter() - start,
        )
    return rebuild(trace, {name: group for name, group in groups.items() if group.sizes})
