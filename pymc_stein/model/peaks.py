"""A short climb of the log density in some continuous coordinates, and the mass around the top."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from pymc_stein.model.log_density import LogDensity

_ITERATIONS = 60
_STEP = 1e-4
_MOST_CURVED = 300
"""A Hessian costs one gradient for each coordinate."""
_MOST_DIFFERENCED = 40
_HOPELESS = 40.0
"""No volume makes up for a peak that is this many nats lower than its rival."""

Slopes = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Peak:
    """Where a climb ended, in standard deviations from its start."""

    place: np.ndarray
    height: float
    log_volume: float = np.nan
    """By Laplace's method, up to a constant that depends only on the number of coordinates."""

    @property
    def proper(self) -> bool:
        """Whether the climb reached a top from which the density falls in every direction."""
        return bool(np.isfinite(self.log_volume))


def summit(
    target: LogDensity,
    start: np.ndarray,
    spread: np.ndarray,
    free: np.ndarray,
    rival: Peak | None = None,
) -> Peak:
    """Climb from a point along the ``free`` continuous coordinates, whose sds are ``spread``."""
    place = np.zeros(np.count_nonzero(free))
    if not place.size or not (target.has_gradient or place.size <= _MOST_DIFFERENCED):
        return Peak(place, float(target.density(start[None])[0][0]))
    slopes = _slopes(target, start, spread, free)

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        [height], [slope] = slopes(x[None])
        # The line search backs away from a large loss, and gives up at an infinite one.
        return (-height, -slope) if np.isfinite(height + slope.sum()) else (1e30, 0 * x)

    options = {"maxiter": _ITERATIONS, "gtol": 1e-2}
    found = scipy.optimize.minimize(loss, place, jac=True, method="L-BFGS-B", options=options)
    hopeless = rival is not None and -found.fun < rival.height - _HOPELESS
    if hopeless or place.size > _MOST_CURVED:
        return Peak(found.x, -found.fun)
    return Peak(found.x, -found.fun, _log_volume(slopes, found.x))


def _slopes(target: LogDensity, start: np.ndarray, spread: np.ndarray, free: np.ndarray) -> Slopes:
    """Return the log density and its gradient, as a function of rows of standardised shifts."""

    def density(shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        rows = np.tile(start, (len(shifts), 1))
        rows[:, target.positions[free]] += shifts * spread[free]
        return target.density(rows)

    def slopes(shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        height, score = density(shifts)
        with np.errstate(all="ignore"):
            if score is not None:
                return height, score[:, free] * spread[free]
            near = shifts[:, None] + _STEP * np.eye(shifts.shape[1])
            beside = density(near.reshape(-1, shifts.shape[1]))[0].reshape(shifts.shape)
            return height, (beside - height[:, None]) / _STEP

    return slopes


def _log_volume(slopes: Slopes, place: np.ndarray) -> float:
    """Return minus half the log determinant of the curvature, or NaN if this is no top."""
    step = 100 * _STEP
    gradients = slopes(place + step * np.eye(place.size + 1, place.size))[1]
    if not np.isfinite(gradients).all():
        return np.nan
    curvature = (gradients[-1] - gradients[:-1]) / step
    values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    # Twice the rise that Newton's method still expects: more than one means not there yet.
    if values[0] <= 0 or ((gradients[-1] @ axes) ** 2 / values).sum() > 1:
        return np.nan
    return float(-np.log(values).sum() / 2)
