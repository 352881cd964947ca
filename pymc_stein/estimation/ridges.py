"""Follow a log density out from its centre, along the ridges that hold its tails' mass."""

import numpy as np

from pymc_stein.model.log_density import LogDensity

_STRIDE, _STRIDES = 1.5, 60
"""In sds. A scale's log falls by one for each unit, which may be many sds."""
DEEPEST, _VALLEY = 16.0, 40.0
"""Points count down to so far below the edge in log density. A ridge is followed further, since it
may rise again to a small mode."""
_NUDGE, _MOST_NOISE = 1e-4, 0.01
"""A ridge ends where so small a part of a stride shows rounding in the log density. Further out a
difference of log gammas, as in a beta-binomial, would pass for another mode."""


def finite_density(target: LogDensity, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log density and its score. A point at which either overflows is impossible."""
    logp, score = target.density(points)
    assert score is not None
    is_finite = np.isfinite(logp) & np.isfinite(score).all(axis=1)
    return np.where(is_finite, logp, -np.inf), np.where(is_finite[:, None], score, 0.0)


def walk_ridges(
    target: LogDensity, centre: np.ndarray, covariance: np.ndarray, edge: float
) -> tuple[np.ndarray, np.ndarray]:
    """Walk out along each axis, both ways, as the other coordinates climb to their best.

    Return the points on the way, the centre among them, and their log densities. ``edge`` is the
    log density at which the tail begins.
    """
    size = centre.size
    sd = np.sqrt(np.diag(covariance))
    trend = covariance / sd[:, None]
    # Given one coordinate, this is the others' covariance, and so turns their score into a step.
    others = np.tile(covariance - trend[:, :, None] * trend[:, None], (2, 1, 1))
    strides = _STRIDE * np.vstack([np.diag(sd), -np.diag(sd)])
    points = np.tile(centre, (2 * size, 1))
    lowest = edge - DEEPEST
    found = [(centre[None], np.array([lowest]))]
    for _ in range(_STRIDES):
        points = points + strides
        logp, score = finite_density(target, points)
        for length in (1.0, 1.0, 0.25, 0.05):
            tried = points + length * np.einsum("nij,nj->ni", others, score)
            new_logp, new_score = finite_density(target, tried)
            is_better = new_logp > logp
            points[is_better] = tried[is_better]
            logp[is_better] = new_logp[is_better]
            score[is_better] = new_score[is_better]
        nudge = _NUDGE * strides
        with np.errstate(invalid="ignore"):
            noise = finite_density(target, points + nudge)[0] - logp - (score * nudge).sum(axis=1)
        goes_on = (logp > edge - _VALLEY) & (np.abs(noise) < _MOST_NOISE)
        is_centre = goes_on & (logp > lowest)
        found.append((points[is_centre], logp[is_centre]))
        points, strides, others = points[goes_on], strides[goes_on], others[goes_on]
        if not goes_on.any():
            break
    places, heights = zip(*found)
    return np.concatenate(places), np.concatenate(heights)
