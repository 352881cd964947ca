"""The law of ``A = Σ Z_j² / (j (j + 1))``, to about twelve digits everywhere.

The log odds and the log density are each their two tails' leading terms, plus a remainder that is
smooth in ``t = z / (1 + z)`` on all of [0, 1]. The remainders are piecewise polynomials, fitted on
first use to two exact series. The functions take NumPy or PyTensor as ``xp``.
"""

from functools import cache
from typing import Any

import numpy as np
import scipy.special

_PIECES = 64
_TERMS = 7
_NEWTON_STEPS = 4
_EDGE = np.pi**2 / 8


def _left(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return log F and log f by the series of Anderson and Darling (1952), for a small z."""
    step = 1e-30
    x = (z + 1j * step)[:, None, None]
    j = np.arange(3)[:, None]
    t = (4 * j + 1) ** 2 * _EDGE / x
    s = np.arange(0.02, 7.0, 0.04)
    terms = np.exp(_EDGE / x - t + x / (8 * (1 + s**2 / t)) - s**2) * 0.04 / np.sqrt(t)
    scaled = (np.sqrt(2 * np.pi) / x * scipy.special.binom(-0.5, j) * (4 * j + 1) * terms).sum(
        axis=(1, 2)
    )
    log_cdf = np.log(scaled.real) - _EDGE / z
    return log_cdf, log_cdf + np.log(_EDGE / z**2 + scaled.imag / step / scaled.real)


def _right(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return log (1 - F) and log f by Smirnov's formula for a sum of squared normals."""
    count = 1000
    angle = (np.arange(count) + 0.5) * np.pi / count
    k = np.arange(4)[:, None]
    part = np.sin(angle / 2) ** 2
    s = 2 * k + 1 + part
    y = s * (s + 1)
    weight = (
        (-1.0) ** k
        * (2 * s + 1)
        * np.sqrt(np.pi / (y * np.sin(np.pi * part)))
        * np.sin(angle)
        / (2 * count)
    )
    terms = weight * np.exp(-z[:, None, None] * (y / 2 - 1))
    return np.log(terms.sum(axis=(1, 2))) - z, np.log((terms * y / 2).sum(axis=(1, 2))) - z


def _leading(xp: Any, z: Any, density: bool) -> Any:
    if density:
        return -_EDGE / z - z - 2.5 * xp.log(z) + 2 * xp.log1p(z)
    return -_EDGE / z + z - 0.5 * xp.log(z) + xp.log1p(z)


@cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients, as (power, piece), for the log odds and for the log density."""
    nodes = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS) / 2
    t = (np.arange(_PIECES) + 0.5 + nodes[:, None]).ravel() / _PIECES
    z = t / (1 - t)
    tail = np.empty_like(z)
    log_pdf = np.empty_like(z)
    small = z < 1.5
    tail[small], log_pdf[small] = _left(z[small])
    tail[~small], log_pdf[~small] = _right(z[~small])
    odds = (tail - np.log1p(-np.exp(tail))) * np.where(small, 1, -1)
    first, second = (
        np.linalg.solve(
            np.vander(nodes, increasing=True), (exact - _leading(np, z, kind)).reshape(_TERMS, -1)
        )
        for exact, kind in ((odds, False), (log_pdf, True))
    )
    return first, second


def _evaluate(xp: Any, z: Any, density: bool) -> Any:
    place = _PIECES - _PIECES / (1 + z)
    piece = xp.clip(xp.floor(place).astype("int64"), 0, _PIECES - 1)
    rows = [row if xp is np else xp.constant(row) for row in _tables()[density]]
    offset = place - piece - 0.5
    result = rows[-1][piece]
    for row in rows[-2::-1]:
        result = result * offset + row[piece]
    return result + _leading(xp, z, density)


def log_odds(xp: Any, z: Any) -> Any:
    """Return ``log F - log (1 - F)`` at a positive, finite z."""
    return _evaluate(xp, z, False)


def log_density(xp: Any, z: Any) -> Any:
    """Return the log density at a positive, finite z."""
    return _evaluate(xp, z, True)


def from_log_odds(xp: Any, odds: Any) -> Any:
    """Return the z with some finite log odds, by Newton's method in log z."""
    shifted = odds - 0.3
    root = xp.sqrt(shifted**2 + 4 * _EDGE) + xp.abs(shifted)
    z = xp.where(shifted > 0, root / 2, 2 * _EDGE / root)
    for _ in range(_NEWTON_STEPS):
        now = log_odds(xp, z)
        log_slope = log_density(xp, z) + xp.abs(now) + 2 * xp.log1p(xp.exp(-xp.abs(now)))
        z = z * xp.exp((odds - now) * xp.exp(-log_slope) / z)
    return z
