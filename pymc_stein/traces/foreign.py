"""The objects that other samplers return. Each package is imported only if its object is given."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_stein.traces.files import open_trace


def converter_for(trace: Any) -> Callable[[Any], Any] | None:
    """Return the function that makes a trace of another sampler's object, if there is one."""
    kinds = [(kind.__module__.split(".")[0], kind.__name__) for kind in type(trace).__mro__]
    return next((_CONVERTERS[kind] for kind in kinds if kind in _CONVERTERS), None)


def _from_emcee(sampler: Any) -> dict[str, dict]:
    """Take each walker as a chain, with ArviZ's names for the parameters that have none."""
    if not getattr(sampler, "iteration", 0):
        raise ValueError("The emcee sampler has no draws. Run it first.")
    chain = sampler.get_chain().swapaxes(0, 1)
    places = getattr(sampler, "parameter_names", None)
    places = places or {f"var_{k}": k for k in range(chain.shape[2])}
    return {
        "posterior": {name: chain[..., place] for name, place in places.items()},
        "sample_stats": {"lp": sampler.get_log_prob().T},
    }


def _from_cmdstanpy(fit: Any) -> Any:
    """Read the fit's own files, since ArviZ's converter leaves out the gradients."""
    files = fit if hasattr(fit, "csv_files") else fit.runset
    extra = [name for name in files.diagnostic_files or [] if name and Path(name).is_file()]
    return open_trace([Path(name) for name in (*files.csv_files, *extra)])


def _from_multitrace(trace: Any) -> Any:
    import pymc

    from pymc_stein.pymc_internals import model_of

    return pymc.to_inference_data(trace, model=model_of(trace))


def _from_numpyro(mcmc: Any) -> dict[str, xr.Dataset]:
    import arviz

    if mcmc.last_state is None:
        raise ValueError("The NumPyro sampler has no draws. Run it first.")
    converted = arviz.from_numpyro(mcmc, log_likelihood=False)
    groups = {name: converted[name] for name in ("posterior", "sample_stats") if name in converted}
    groups = {name: getattr(part, "dataset", part).as_numpy() for name, part in groups.items()}
    stats = groups.get("sample_stats", xr.Dataset())
    return groups | {"sample_stats": stats.assign(_numpyro_gradients(mcmc))}


def _numpyro_gradients(mcmc: Any) -> dict[str, xr.Variable]:
    """Differentiate the potential that HMC used. Other kernels have none of every variable."""
    import jax
    from jax.flatten_util import ravel_pytree
    from numpyro.infer import HMC
    from numpyro.infer.util import unconstrain_fn

    kernel = mcmc.sampler
    draws = mcmc.get_samples()
    if not isinstance(kernel, HMC):
        return {}
    if kernel.model is None:
        potential = kernel._potential_fn
    elif set(mcmc.last_state.z) <= set(draws):
        potential = kernel._potential_fn_gen(*mcmc._args, **mcmc._kwargs)
        draws = {name: draws[name] for name in mcmc.last_state.z}
    else:
        return {}

    def at(draw: Any) -> tuple:
        position = draw
        if kernel.model is not None:
            position = unconstrain_fn(kernel.model, mcmc._args, mcmc._kwargs, draw)
        return ravel_pytree(position)[0], -ravel_pytree(jax.grad(potential)(position))[0]

    dims = ("chain", "draw", "unconstrained_parameter")
    found = (
        np.reshape(part, (mcmc.num_chains, -1, part.shape[1])) for part in jax.lax.map(at, draws)
    )
    return {
        name: xr.Variable(dims, np.asarray(part))
        for name, part in zip(("unconstrained_draw", "gradient"), found)
    }


_CONVERTERS: dict[tuple[str, str], Callable[[Any], Any]] = {
    ("emcee", "EnsembleSampler"): _from_emcee,
    ("emcee", "Backend"): _from_emcee,
    ("numpyro", "MCMC"): _from_numpyro,
    ("cmdstanpy", "CmdStanMCMC"): _from_cmdstanpy,
    ("pymc", "MultiTrace"): _from_multitrace,
}
