"""NUTS for what is left after summing: nutpie's where it can serve, and otherwise PyMC's choice."""

import inspect
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import pymc as pm
from pymc import Model
from pymc.util import get_random_generator

from pymc_stein.kernels.numba_internals import repeatable_code
from pymc_stein.models.target import gradient
from pymc_stein.traces.containers import groups_of, rebuild

_UNDERSTOOD = {
    *("tune", "chains", "cores", "random_seed", "progressbar", "progressbar_theme", "quiet"),
    *("var_names", "target_accept", "compute_convergence_checks", "discard_tuned_samples"),
    "mp_ctx",  # nutpie runs threads.
}
"""With any other keyword, ``pm.sample`` decides. It compiles at every call, and on PyMC 5 loses
some of these on the way to nutpie, which is why we call that ourselves."""


def has_nutpie() -> bool:
    """Tell whether nutpie is installed."""
    return find_spec("nutpie") is not None


def chains_and_cores(options: dict[str, Any]) -> tuple[int, int]:
    """Return the numbers of chains and of cores, with PyMC's defaults."""
    cores, chains = options.get("cores"), options.get("chains")
    cores = min(4, pm.sampling.parallel._cpu_count()) if cores is None else cores
    return max(2, cores) if chains is None else chains, cores


def sample_continuous(
    draws: int, model: Model, options: dict[str, Any], remember: Callable[[Any, Callable], Any]
) -> Any:
    """Sample a model with no discrete variable. ``remember`` keeps what has been compiled."""
    given = {key: value for key, value in options.items() if value is not None}
    if not has_nutpie():
        return pm.sample(draws, model=model, **{"nuts_sampler": "pymc"} | given)
    if given.get("nuts_sampler") == "nutpie":
        options = {key: value for key, value in given.items() if key != "nuts_sampler"}
    if {key for key, value in options.items() if value is not None} <= _UNDERSTOOD:
        names = given.get("var_names")
        compiled = remember(("nutpie", str(names)), lambda: _compile(model, names))
        if compiled is not None:
            return _run(compiled, draws, model, given)
    return pm.sample(draws, model=model, **given)


def _compile(model: Model, var_names: list[str] | None) -> Any:
    import nutpie

    if gradient(model.logp(), model.value_vars) is None:
        return None
    with repeatable_code():
        return nutpie.compile_pymc_model(model, var_names=var_names)


def _run(compiled: Any, draws: int, model: Model, options: dict[str, Any]) -> Any:
    import nutpie

    chains, cores = chains_and_cores(options)
    tune = options.get("tune", inspect.signature(pm.sample).parameters["tune"].default)
    [stream] = get_random_generator(options.get("random_seed")).spawn(1)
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
        target_accept=options.get("target_accept", 0.8),
    )
    groups = groups_of(trace)
    transformed = {var.name for var in model.value_vars} - set(model.named_vars)
    for name in {"posterior", "warmup_posterior"} & set(groups):  # Older releases keep these.
        used = [key for key in groups[name] if key not in transformed]
        groups[name] = groups[name][used]
    groups["posterior"].attrs |= {
        "inference_library": "nutpie",
        "inference_library_version": nutpie.__version__,
        "sampling_time": time.perf_counter() - start,
    }
    trace = rebuild(trace, {name: group for name, group in groups.items() if group.sizes})
    if options.get("compute_convergence_checks", True) and not options.get("quiet"):
        pm.stats.convergence.log_warnings(pm.stats.convergence.run_convergence_checks(trace, model))
    return trace
