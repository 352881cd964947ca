"""The moves of parallel tempering. Replica 0 is the cold one; a row ends with its own beta.

An *energy* function gives the untempered and the tempered part of the log density, and then the
gradient of each.
"""

import numpy as np

from pymc_stein.factors.state import FactorState
from pymc_stein.native.calls import call_into, hot, inner, kernel
from pymc_stein.native.stream import exponential, normal, uniform
from pymc_stein.steps.flip.kernel import sweep

# Planes of a ``moments`` array.
MEAN, VARIANCE, CURVATURE = range(3)
# Rows of a ``tallies`` array, with a column for each neighbouring pair.
REJECTED, UP, DOWN = range(3)
_TARGET_RATE = 0.8
_MOST_LEAPS = 24


@hot
def _tempered(base: float, part: float, beta: float) -> float:
    """At beta zero the prior stands alone, even where the likelihood is zero."""
    return base + beta * part if beta > 0.0 else base


@kernel
def evaluate(energy: np.ndarray, replicas: np.ndarray, values: np.ndarray) -> None:
    """Fill in each replica's energy."""
    for r in range(replicas.shape[0]):
        call_into(energy, replicas[r], values[r], 0)


@inner
def _trajectory(
    energy: np.ndarray,
    row: np.ndarray,
    value: np.ndarray,
    places: np.ndarray,
    scale: np.ndarray,
    step: float,
    stream: np.ndarray,
) -> float:
    """Make one Hamiltonian move, and return its chance of acceptance."""
    d = places.size
    beta = row[-1]
    point = row.copy()
    now = value.copy()
    momentum = np.empty(d)
    change = -_tempered(value[0], value[1], beta)
    for k in range(d):
        momentum[k] = normal(stream)
        change += 0.5 * momentum[k] ** 2
    leaps = 1 + int(uniform(stream) * min(3.0 / step, _MOST_LEAPS))
    step *= 0.7 + 0.6 * uniform(stream)
    for _ in range(leaps):
        for k in range(d):
            momentum[k] += 0.5 * step * scale[k] * _tempered(now[2 + k], now[2 + d + k], beta)
            point[places[k]] += step * scale[k] * momentum[k]
            if not abs(point[places[k]]) < 1e100:
                return 0.0
        call_into(energy, point, now, 0)
        for k in range(d):
            momentum[k] += 0.5 * step * scale[k] * _tempered(now[2 + k], now[2 + d + k], beta)
    change += _tempered(now[0], now[1], beta)
    for k in range(d):
        change -= 0.5 * momentum[k] ** 2
    if not np.isfinite(change):
        return 0.0
    if change > -exponential(stream):
        for k in range(row.size):
            row[k] = point[k]
        for k in range(value.size):
            value[k] = now[k]
    return np.exp(min(change, 0.0))


@kernel
def hamiltonian_moves(
    energy: np.ndarray,
    replicas: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
    moments: np.ndarray,
    log_step: np.ndarray,
    stream: np.ndarray,
    gain: float,
) -> None:
    """Move each replica's continuous variables, and adapt its step and its scales by ``gain``.

    A scale is the geometric mean of what the draws' spread and the gradients' suggest, since the
    spread alone would span separate modes.
    """
    d = places.size
    scale = np.empty(places.size)
    for r in range(replicas.shape[0]):
        for k in range(d):
            scale[k] = (moments[VARIANCE, r, k] / moments[CURVATURE, r, k]) ** 0.25
        chance = _trajectory(
            energy, replicas[r], values[r], places, scale, np.exp(log_step[r]), stream
        )
        if gain == 0.0:
            continue
        log_step[r] = min(log_step[r] + 0.5 * gain * (chance - _TARGET_RATE), 0.7)
        rate = 0.05 * gain
        for k in range(d):
            gap = replicas[r, places[k]] - moments[MEAN, r, k]
            slope = _tempered(values[r, 2 + k], values[r, 2 + d + k], replicas[r, -1])
            moments[MEAN, r, k] += rate * gap
            for plane, square in ((VARIANCE, gap * gap), (CURVATURE, slope * slope)):
                old = moments[plane, r, k]
                if np.isfinite(square):  # One wild draw must not set the scale for the rest.
                    moments[plane, r, k] = max(old + rate * (min(square, 30 * old) - old), 1e-30)


@kernel
def site_moves(
    tempered: FactorState,
    prior: FactorState,
    replicas: np.ndarray,
    windows: np.ndarray,
    groups: np.ndarray,
    heat_bath: bool,
    flips: bool,
    stream: np.ndarray,
    gain: float,
) -> None:
    """Sweep each replica's sites."""
    for r in range(replicas.shape[0]):
        state = tempered if replicas[r, -1] > 0.0 else prior
        sweep(state, replicas[r], stream, 1, heat_bath, flips, groups, windows[r], gain)


@kernel
def exchange(
    replicas: np.ndarray,
    values: np.ndarray,
    heated: np.ndarray,
    parity: int,
    stream: np.ndarray,
    tallies: np.ndarray,
) -> int:
    """Offer swaps to every other pair (Syed et al. 2022), and return the round trips completed.

    ``heated`` marks the states that have been hottest since they were last cold. ``tallies`` gets
    each pair's chance of rejection, and in logs both sides of the bridge between its normalisers.
    """
    count = replicas.shape[0]
    for sort in range(2):  # Every pair is counted before any is swapped.
        for r in range(count - 1):
            gap = replicas[r, -1] - replicas[r + 1, -1]
            cold = values[r, 1]
            warm = values[r + 1, 1] if np.isfinite(values[r + 1, 1]) else -np.inf
            log_ratio = gap * (warm - cold) if np.isfinite(cold) else -np.inf
            if sort == 0:
                tallies[REJECTED, r] -= np.expm1(min(log_ratio, 0.0))
                tallies[UP, r] = np.logaddexp(tallies[UP, r], 0.5 * gap * warm)
                tallies[DOWN, r] = np.logaddexp(tallies[DOWN, r], -0.5 * gap * cold)
            elif r % 2 == parity and log_ratio > -exponential(stream):
                for k in range(replicas.shape[1] - 1):
                    replicas[r, k], replicas[r + 1, k] = replicas[r + 1, k], replicas[r, k]
                for k in range(values.shape[1]):
                    values[r, k], values[r + 1, k] = values[r + 1, k], values[r, k]
                heated[r], heated[r + 1] = heated[r + 1], heated[r]
    trips = int(heated[0])
    heated[0] = False
    heated[-1] = True
    return trips


def even_ladder(betas: np.ndarray, rejection: np.ndarray, gain: float) -> np.ndarray:
    """Move a ladder part of the way to one with equal rejection rates, keeping its ends."""
    offset = 0.3 * betas[-2] if betas[-1] == 0 else 0.0
    barrier = np.concatenate([[0.0], np.cumsum(rejection + 1e-3)])
    old = np.log(betas + offset)
    new = np.interp(np.linspace(0.0, barrier[-1], betas.size), barrier, old)
    inner = np.exp(old + gain * (new - old))[1:-1] - offset
    return np.concatenate([betas[:1], np.maximum(inner, 1e-300), betas[-1:]])
