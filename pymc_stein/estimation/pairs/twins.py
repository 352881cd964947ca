"""Recognise a stored quantity as one coordinate of the sampler's, through a bound's transform."""

import numpy as np
import scipy.special

from pymc_stein.numerics.warp import IDENTITY, LOG, LOGIT, Warp

_RANKED, _ROUNDING = 64, 1e-5
"""Stan writes six digits, and single precision has seven."""

_LINKS = {IDENTITY: lambda u: u, LOG: np.exp, LOGIT: scipy.special.expit}


def equal_twins(values: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Return, for each column of values, the coordinate that equals it at every draw, or -1."""
    weights = np.linspace(1.0, 2.0, min(len(values), 16))
    with np.errstate(invalid="ignore"):
        ours = weights @ values[: weights.size]
        theirs = weights @ position[: weights.size]
        order = np.argsort(theirs)
        between = (theirs[order][1:] + theirs[order][:-1]) / 2
        twin = order[np.searchsorted(between, ours)]
        nearest = np.take(position, twin, axis=1)
        close = np.abs(values - nearest).max(axis=0) <= 1e-6 * nearest.std(axis=0)
    return np.where(close, twin, -1)


def fitted_twins(values: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, Warp, np.ndarray]:
    """Find columns that are, to rounding, a line in a coordinate, its exponential or its logistic.

    Returns each one's coordinate or -1; and a warp and a factor, whose stretch times which is the
    column's slope in that coordinate.
    """
    some = slice(None, None, max(len(values) // _RANKED, 1))
    ranks = (part[some].argsort(axis=0).argsort(axis=0) for part in (values, position))
    ours, theirs = ((part - part.mean()).astype(np.float32) for part in ranks)
    twin = np.concatenate(
        [
            np.abs(ours[:, k : k + 1000].T @ theirs).argmax(axis=1)
            for k in range(0, ours.shape[1], 1000)
        ]
    )
    u = np.take(position, twin, axis=1)
    size = values.shape[1]
    found = np.zeros(size, dtype=bool)
    link = Warp.of(IDENTITY, size)
    factor = np.ones(size)
    for kind, function in _LINKS.items():
        with np.errstate(all="ignore"):
            x = function(u)
            slope = ((x - x.mean(axis=0)) * values).mean(axis=0) / x.var(axis=0)
            low = values.mean(axis=0) - slope * x.mean(axis=0)
            room = (
                np.abs(values)
                + np.abs(function(u * (1 + _ROUNDING)) - x) * np.abs(slope) / _ROUNDING
            )
            room = _ROUNDING * (room + 0.1 * np.abs(values).mean(axis=0))
            # Where rounding is most of the spread, anything would fit.
            fits = (np.abs(values - low - slope * x) <= room).all(axis=0) & ~found
            fits &= (room.mean(axis=0) < 0.03 * values.std(axis=0)) & (
                (kind != LOGIT) | (slope > 0)
            )
        found |= fits
        if kind == IDENTITY:
            factor[fits] = slope[fits]
        else:
            low = np.where(np.abs(low) < room.min(axis=0), 0.0, low)
            link[fits] = Warp(np.full(size, kind), low, slope if kind == LOGIT else np.ones(size))[
                fits
            ]
    return np.where(found, twin, -1), link, factor
