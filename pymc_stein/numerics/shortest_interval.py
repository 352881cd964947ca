"""The shortest interval that holds some share of the draws, and the errors of its ends."""

import numpy as np

from pymc_stein.numerics.standard_errors import Z95

_BATCHES = 16
_HALVES = 30
"""The largest of so many normal deviations is about 2.3 standard errors."""


def shortest_interval(values: np.ndarray, weights: np.ndarray, mass: float) -> np.ndarray:
    """Return the ends for each column of (draw, column), as (end, column).

    Of several equally short intervals, as whole numbers give, it is the one with most draws.
    """
    count = len(values)
    if np.ptp(weights) > 0:  # Systematic resampling makes the draws count alike.
        totals = np.cumsum(weights)
        values = values[np.searchsorted(totals, (np.arange(count) + 0.5) * totals[-1] / count)]
    ordered = np.sort(np.ascontiguousarray(values.T), axis=1)
    inside = min(int(mass * count), count - 1)
    low = ordered[:, : count - inside]
    high = ordered[:, inside:]
    with np.errstate(invalid="ignore"):
        width = high - low
    # An interval with draws to spare comes up once more for each of them.
    place = np.arange(low.shape[1])
    is_new = np.ones(low.shape, dtype=bool)
    is_new[:, 1:] = (low[:, 1:] != low[:, :-1]) | (high[:, 1:] != high[:, :-1])
    spare = place - np.maximum.accumulate(place * is_new, axis=1)
    best = np.where(width == width.min(axis=1, keepdims=True), spare, -1).argmax(axis=1)
    columns = np.arange(len(ordered))
    ends = np.stack([low[columns, best], high[columns, best]])
    return np.where(np.isnan(ordered[:, -1]), np.nan, ends)


def error_of_ends(
    values: np.ndarray, weights: np.ndarray, mass: float, ends: np.ndarray
) -> np.ndarray:
    """Return errors such that 1.96 of them reach the ends of many halves of the draws.

    A half differs from the whole about as much as the whole differs from the truth. That needs no
    rate of convergence, which is only the cube root of the draws for a smooth density (Kim and
    Pollard 1990). Taking the furthest half lets the error span a jump to a rival interval.
    """
    batch = np.arange(len(values)) * _BATCHES // len(values)
    rng = np.random.default_rng(0)  # One trace must have one answer.
    furthest = np.zeros(ends.shape)
    for _ in range(_HALVES // 2):
        chosen = rng.permutation(_BATCHES)[batch] < _BATCHES // 2
        for half in (chosen, ~chosen):
            if weights[half].any():
                other = shortest_interval(values[half], weights[half], mass)
                with np.errstate(invalid="ignore"):
                    furthest = np.maximum(furthest, np.abs(other - ends))
    return furthest / Z95
