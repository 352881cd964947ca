"""The marginal likelihood, from a tempered run."""

from typing import Any

import numpy as np
import scipy.special
import xarray as xr

from pymc_stein.estimation.checks.sampler import FEWEST_TRIPS_EACH
from pymc_stein.messages import warn
from pymc_stein.numerics.standard_errors import standard_error
from pymc_stein.traces.draws import Draws

_FEWEST_TRIPS = 10


def evidence(trace: Any) -> xr.Dataset:
    """Estimate the log marginal likelihood from a trace of :class:`ParallelTempering`.

    The ratio of each two neighbouring normalisers is a geometric bridge (Meng and Wong 1996).
    Potentials count as likelihood, and the prior is taken to be normalised.

    Parameters
    ----------
    trace : InferenceData, DataTree or path
        Its ladder must reach the prior, as it does by default for a model with a likelihood.

    Returns
    -------
    Dataset
        ``estimate`` and ``mcse``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("x"), 1.0, observed=1.0)
    ...     idata = pm.sample(step=ps.ParallelTempering(), random_seed=1, progressbar=False)
    >>> round(float(ps.evidence(idata)["estimate"]), 1)
    -1.5
    """
    draws = Draws(trace)
    ladder, up, down, rates, trips = tempering_statistics(draws)
    if (ladder[..., -1] != 0).any():
        raise ValueError(
            "The ladder does not reach the prior, at inverse temperature 0, so the evidence is not "
            "known. It needs proper priors, a likelihood or a potential, and temper='likelihood'."
        )
    if draws.log_weight is not None or (ladder != ladder[:, :1]).any():
        raise ValueError(
            "evidence needs the trace as it was sampled: unweighted, and without warm-up."
        )
    logs = [
        scipy.special.logsumexp(side, axis=1, keepdims=True) - np.log(draws.shape[1])
        for side in (up, down)
    ]
    by_chain = (logs[0] - logs[1]).sum(axis=2, keepdims=True)
    with np.errstate(invalid="ignore"):
        series = by_chain + (np.exp(up - logs[0]) - np.exp(down - logs[1])).sum(
            axis=2, keepdims=True
        )
    [mcse] = standard_error(series, cautious=True)
    result = xr.Dataset({"estimate": by_chain.mean(), "mcse": mcse})
    # Each chain's estimate counts alike, so one that mixed well cannot make up for another.
    each = trips.sum(axis=(1, 2))
    worst = rates.mean(axis=1).min()
    if each.sum() < _FEWEST_TRIPS or each.min() < FEWEST_TRIPS_EACH or worst < 0.02:
        result.attrs["warning"] = (
            f"Tempering made {int(each.sum())} round trips, with {int(each.min())} in its slowest "
            f"chain, and its worst pair swapped {worst:.1%} of the time. That is too few to trust "
            "the evidence or its error bar. Raise n_temperatures, scans or tune."
        )
        warn(result.attrs["warning"])
    return result


def tempering_statistics(draws: Draws) -> list[np.ndarray]:
    """Return the ladder, both sides of the bridges, the swap rates and the round trips."""
    names = ["inverse_temperature", "bridge_up", "bridge_down", "swap_rate", "round_trips"]
    if not set(names) <= set(draws.stats):
        raise ValueError(
            "The trace was not made by ParallelTempering, or has lost its sample_stats."
        )
    return [draws.stats[name].values.reshape(*draws.shape, -1) for name in names]
