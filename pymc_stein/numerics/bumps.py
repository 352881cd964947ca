"""The Langevin controls of bumps along one direction, for targets that no polynomial fits."""

from dataclasses import dataclass
from typing import Self

import numpy as np

KNOTS, _WIDTH = np.linspace(-2.0, 2.0, 11), 0.5
"""In sds. A bump further out would be fitted to a handful of draws."""


@dataclass
class Bumps:
    """Normal bumps in a linear function of the position, which has unit variance."""

    slope: np.ndarray
    direction: np.ndarray
    """The position's regression on the function: for a normal law, it leaves all else alone."""

    @classmethod
    def along(cls, position: np.ndarray, guide: np.ndarray) -> Self | None:
        """Return the function of a centred position that is nearest to a series, if it varies."""
        if not (np.isfinite(guide).all() and np.isfinite(position).all() and np.ptp(guide) > 0):
            return None
        slope = np.linalg.lstsq(position, (guide - guide.mean()) / np.ptp(guide), rcond=None)[0]
        if not (spread := (position @ slope).std()) > 0:
            return None
        slope = slope / spread
        return cls(slope, position.T @ (position @ slope) / len(position))

    def controls(self, position: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return ``f·score + div f`` for each field ``f``: the direction, times a bump."""
        offset = ((position @ self.slope)[:, None] - KNOTS) / _WIDTH
        drift = score @ self.direction
        speed = self.slope @ self.direction
        return np.exp(-0.5 * offset**2) * (drift[:, None] - speed * offset / _WIDTH)
