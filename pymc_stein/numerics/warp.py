"""Increasing maps from a statistic's range onto the whole line."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

IDENTITY, LOG, LOGIT = range(3)


@dataclass
class Warp:
    """For each element: nothing, or the log or the logit of ``(w - low) / width``.

    The elements are along an array's last axis. A value out of range is sent to infinity.
    """

    kind: np.ndarray
    low: np.ndarray
    width: np.ndarray

    @staticmethod
    def of(kind: int, size: int) -> "Warp":
        """Return one kind, on the positive numbers or the unit interval, for every element."""
        return Warp(np.full(size, kind), np.zeros(size), np.ones(size))

    @staticmethod
    def between(low: np.ndarray, high: np.ndarray) -> "Warp":
        """Return the warps for some bounds."""
        below = np.isfinite(low)
        both = np.isfinite(low) & np.isfinite(high)
        kind = np.where(both, LOGIT, np.where(below, LOG, IDENTITY))
        return Warp(kind, np.where(below, low, 0.0), np.where(both, high - low, 1.0))

    @staticmethod
    def fitted(values: np.ndarray, slopes: np.ndarray) -> list["Warp"]:
        """Return warps bounded where a line, or a parabola, through the slopes is zero."""
        centre = values.mean(axis=0)
        scale = values.std(axis=0)
        powers = np.nan_to_num((values - centre) / scale).T[:, :, None] ** np.arange(3)
        slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0).T[:, :, None]
        (a, b), (c, d, e) = ((np.linalg.pinv(powers[..., :k]) @ slopes)[..., 0].T for k in (2, 3))
        roots = np.sort(
            (-d + np.array([[-1.0], [1.0]]) * np.sqrt(d * d - 4 * c * e)) / (2 * e), axis=0
        )
        roots = np.where(np.abs(roots) < 20, centre + scale * roots, np.nan)
        low = np.where(np.abs(a) < 20 * np.abs(b), centre - scale * a / b, np.nan)
        return [Warp.between(low, np.full_like(low, np.inf)), Warp.between(*roots)]

    def __getitem__(self, index: Any) -> "Warp":
        return Warp(self.kind[index], self.low[index], self.width[index])

    def __setitem__(self, index: Any, other: "Warp") -> None:
        self.kind[index] = other.kind
        self.low[index] = other.low
        self.width[index] = other.width

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Map some values."""
        if not self.kind.any():
            return values
        result = values - self.low
        logs = self.kind == LOG
        logits = self.kind == LOGIT
        if (self.width != 1).any():
            result /= self.width
        with np.errstate(all="ignore"):
            result[..., logs] = np.log(np.maximum(result[..., logs], 0.0))
            result[..., logits] = scipy.special.logit(np.clip(result[..., logits], 0.0, 1.0))
        return result

    def inverse(self, warped: np.ndarray) -> np.ndarray:
        """Map back."""
        result = warped.copy()
        result[..., self.kind == LOG] = np.exp(warped[..., self.kind == LOG])
        result[..., self.kind == LOGIT] = scipy.special.expit(warped[..., self.kind == LOGIT])
        return self.low + self.width * result

    def stretch(self, values: np.ndarray) -> np.ndarray:
        """Return the derivative of the inverse map, at the values' images."""
        if not self.kind.any():
            return np.ones(self.kind.size)
        bent = self.kind != IDENTITY
        above = values[..., bent] - self.low[bent]
        width = self.width[bent]
        result = np.ones(values.shape)
        result[..., bent] = np.where(self.kind[bent] == LOGIT, above * (1 - above / width), above)
        return result
