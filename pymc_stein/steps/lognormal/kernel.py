"""Multiplicative Metropolis-Hastings moves of many positive sites."""

import numpy as np

from pymc_stein.factors.state import SOURCE, STALE, FactorState, flip, flip_change, load
from pymc_stein.native.calls import hot, kernel
from pymc_stein.native.stream import exponential, normal

_TARGET_RATE = 0.44


@hot
def _natural(value: float, low: float, high: float) -> float:
    """Undo the transform: none if ``low`` is NaN, a log above it, or a logit up to ``high``."""
    if np.isnan(low):
        return value
    return low + (np.exp(value) if high == np.inf else (high - low) / (1.0 + np.exp(-value)))


@hot
def propose(value: float, low: float, high: float, noise: float) -> tuple[float, float]:
    """Multiply by ``exp(noise)`` on the natural scale.

    Returns the new transformed value, and the log of the Hastings ratio times the Jacobians.
    """
    if low == 0.0 and high == np.inf:  # The two cancel.
        return value + noise, 0.0
    old = _natural(value, low, high)
    new = old * np.exp(noise)
    if np.isnan(low):
        return new, noise
    if not (low < new < high and low < old < high):
        return value, -np.inf
    stretch = np.log((new - low) / (old - low))
    if high == np.inf:
        return np.log(new - low), noise - stretch
    return np.log((new - low) / (high - new)), noise - stretch - np.log((high - new) / (high - old))


@kernel
def lognormal_sweep(
    s: FactorState,
    point: np.ndarray,
    stream: np.ndarray,
    sweeps: int,
    bounds: np.ndarray,
    log_sigma: np.ndarray,
    gain: float,
) -> float:
    """Update each site in turn, and return the share of proposals accepted.

    All proposals of a sweep are drawn first. Each site then has two values, and one evaluation
    of the tables serves them all.
    """
    n = s.digit.size
    accepted = 0
    proposed, correction = np.empty(n), np.empty(n)
    for _ in range(sweeps):
        for i in range(n):
            value = point[s.site[i, SOURCE]]
            noise = np.exp(log_sigma[i]) * normal(stream)
            proposed[i], correction[i] = propose(value, bounds[i, 0], bounds[i, 1], noise)
            if not 0.0 < abs(proposed[i] - value) < np.inf or correction[i] == -np.inf:
                proposed[i] = value + max(abs(value), 1.0)
                correction[i] = -np.inf
            s.given[i] = min(value, proposed[i])
            s.given[n + i] = abs(proposed[i] - value)
        s.info[STALE] = 1
        load(s, point)
        for i in range(n):
            other = 1 - s.digit[i]
            log_ratio = flip_change(s, i, other) + correction[i]
            accept = log_ratio > -exponential(stream)
            if accept:
                flip(s, i, other)
                point[s.site[i, SOURCE]] = proposed[i]
                accepted += 1
            if gain > 0.0:
                log_sigma[i] = min(log_sigma[i] + gain * (accept - _TARGET_RATE), 4.0)
    return accepted / (sweeps * n)
