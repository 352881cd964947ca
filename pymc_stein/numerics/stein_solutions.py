"""Solutions of Stein's equation ``alpha2 f' + alpha1 f = h - Ph``, for each kind of reference law.

For a density p with ``phi = -p'/p``, ``alpha1 = -phi`` and ``alpha2 = 1``: equation (1.31) of
Stein, Diaconis, Holmes and Reinert (2004). All arrays of h, f and f' are (point, function).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
import scipy.interpolate
import scipy.special
import scipy.stats

Function = Callable[[np.ndarray], np.ndarray]
FARTHEST = 30.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_CELLS = 1500


def normal_solution(z: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return f and f' for the standard normal and ``h = 1{z <= t}``, with ``|t| <= FARTHEST``."""
    z = np.clip(z, -1e8, 1e8)
    outward = np.sqrt(np.pi / 2) * scipy.special.erfcx(np.abs(z) / np.sqrt(2))
    inward = np.sqrt(2 * np.pi) * np.exp(np.minimum(z * z, FARTHEST**2) / 2) - outward
    below = z <= t
    f = np.where(below == (z < 0), outward, inward)
    step = np.where(below, scipy.special.ndtr(-t), -scipy.special.ndtr(t))
    f *= np.abs(step)
    return f, step + z * f


class Law(Protocol):
    """A continuous reference law."""

    def logpdf(self, w: np.ndarray) -> np.ndarray:
        """Return the log density."""

    def alphas(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the equation's two coefficients."""

    def nodes(self) -> np.ndarray:
        """Return sorted points that span all but a negligible part of the law."""


class ScipyLaw:
    """A frozen SciPy distribution that meets Proposition 1.4. Outside its support phi is zero."""

    def __init__(self, frozen: Any, checked: bool = False) -> None:
        self.frozen = frozen
        self.support = frozen.support()
        if np.ndim(self.support[0]) or np.isnan(self.support).any():
            raise ValueError("The reference must be one distribution, with valid parameters.")
        self._spread = float(np.subtract(*frozen.ppf([0.75, 0.25])))
        if checked:
            return
        ends = np.array([end for end in self.support if np.isfinite(end)])
        inward = np.sign(frozen.median() - ends) * self._spread
        with np.errstate(all="ignore"):
            rise = frozen.logpdf(ends + 1e-12 * inward) - frozen.logpdf(ends + 1e-8 * inward)
            between = frozen.pdf(
                np.append(np.linspace(frozen.ppf(1e-4), frozen.isf(1e-4), 2001), frozen.median())
            )
        if (rise > 0.01).any() or np.isinf(between).any():
            raise ValueError(
                f"The {frozen.dist.name} density is unbounded, so it is not regular, and "
                "Proposition 1.4 gives it no Stein equation. Choose another reference."
            )
        if not (between > 0).all():
            raise ValueError(
                f"The {frozen.dist.name} density is zero inside its support, which Proposition 1.4 "
                "forbids. Choose another reference."
            )

    def logpdf(self, w: np.ndarray) -> np.ndarray:
        """Return the log density."""
        with np.errstate(all="ignore"):
            return self.frozen.logpdf(w)

    def alphas(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``p'/p``, by a central difference, and ones."""
        room = np.minimum(w - self.support[0], self.support[1] - w)
        step = np.minimum(1e-5 * self._spread, 1e-4 * room)
        with np.errstate(all="ignore"):
            slope = (self.logpdf(w + step) - self.logpdf(w - step)) / ((w + step) - (w - step))
        return np.where((room > 0) & np.isfinite(slope), slope, 0.0), np.ones_like(w)

    def nodes(self) -> np.ndarray:
        """Return quantiles that are evenly spaced on the normal scale."""
        tails = scipy.special.ndtr(np.linspace(-9.0, 0.0, _CELLS // 2))
        nodes = np.concatenate([self.frozen.ppf(tails), self.frozen.isf(tails)])
        return np.unique(nodes[np.isfinite(self.logpdf(nodes))])


class Thresholds:
    """The closed form for ``h = 1{w <= t}``: ``f = P(min(w, t)) S(max(w, t)) / p(w)``, in logs."""

    def __init__(self, law: ScipyLaw, at: np.ndarray) -> None:
        self.law = law
        self.at = at
        self.mean = law.frozen.cdf(at)

    def __call__(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return h, f and f'."""
        frozen = self.law.frozen
        inside = np.clip(w, *self.law.support)
        below = w[:, None] <= self.at
        with np.errstate(all="ignore"):
            left = frozen.logcdf(inside)[:, None] + frozen.logsf(self.at)
            right = frozen.logsf(inside)[:, None] + frozen.logcdf(self.at)
            f = np.exp(np.where(below, left, right) - self.law.logpdf(inside)[:, None])
        # Outside the support the equation is f' = h - Ph.
        outside = np.minimum(w[:, None], self.at) - np.minimum(inside[:, None], self.at)
        f = np.where(np.isfinite(f), f, 0.0) + outside - self.mean * (w - inside)[:, None]
        return below.astype(float), f, below - self.mean - self.law.alphas(w)[0][:, None] * f


class Quadrature:
    """The solution (1.32) for any piecewise continuous ``h``, as a spline with its own derivative.

    The integrals run inwards from the nearer tail, in logs, so nothing overflows or cancels.
    """

    def __init__(self, law: Law, h: Function, breaks: np.ndarray | None = None) -> None:
        self.law = law
        self.h = h
        nodes = law.nodes()
        h = partial(_finite, h)
        if breaks is not None:
            nodes = np.union1d(nodes, breaks[(breaks > nodes[0]) & (breaks < nodes[-1])])
        else:
            nodes = _with_jumps(nodes, h)
        width = np.diff(nodes)
        points = nodes[:-1, None] + width[:, None] * (_NODES + 1) / 2
        log_mass = law.logpdf(points.ravel()).reshape(points.shape)
        log_mass += np.log(width[:, None] * _WEIGHTS / 2)
        values = h(points.ravel()).reshape(*points.shape, -1)
        self.mean = np.einsum("cp,cpk->k", scipy.special.softmax(log_mass), values)
        alpha1, alpha2 = (part[:, None] for part in law.alphas(nodes))
        log_height = law.logpdf(nodes)[:, None] + np.log(alpha2)
        lower = _running(log_mass, values - self.mean, log_height)
        upper = -_running(log_mass[::-1], (values - self.mean)[::-1], log_height[::-1])[::-1]
        middle = np.searchsorted(np.cumsum(scipy.special.softmax(log_mass).sum(axis=1)), 0.5)
        f = np.concatenate([lower[: middle + 1], upper[middle + 1 :]])
        # Each cell takes h from its own side of a jump.
        start = (h(nodes[:-1] + 1e-7 * width) - self.mean - (alpha1 * f)[:-1]) / alpha2[:-1]
        stop = (h(nodes[1:] - 1e-7 * width) - self.mean - (alpha1 * f)[1:]) / alpha2[1:]
        chord = np.diff(f, axis=0) / width[:, None]
        width = width[:, None]
        cubic = [(start + stop - 2 * chord) / width**2, (3 * chord - 2 * start - stop) / width]
        self._spline = scipy.interpolate.PPoly(np.array([*cubic, start, f[:-1]]), nodes)

    def __call__(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return h, f and f'. Beyond the nodes f is constant."""
        inside = np.clip(w, self._spline.x[0], self._spline.x[-1])
        return self.h(w), self._spline(inside), self._spline(inside, 1) * (inside == w)[:, None]


def _finite(h: Function, w: np.ndarray) -> np.ndarray:
    """Count ``h`` as zero where it is undefined, as a root is in a normal reference's left tail."""
    return np.nan_to_num(h(w), posinf=0.0, neginf=0.0)


def _running(log_mass: np.ndarray, values: np.ndarray, log_height: np.ndarray) -> np.ndarray:
    """Return the integral up to each node, over the height there."""
    top = log_mass.max(axis=1, keepdims=True)
    cells = np.einsum("cp,cpk->ck", np.exp(log_mass - top), values)
    with np.errstate(all="ignore"):
        up, down = (
            np.logaddexp.accumulate(np.log(np.maximum(sign * cells, 0)) + top) for sign in (1, -1)
        )
        result = np.exp(up - log_height[1:]) - np.exp(down - log_height[1:])
    return np.concatenate([np.zeros_like(result[:1]), result])


def _with_jumps(nodes: np.ndarray, h: Function) -> np.ndarray:
    """Add a node wherever bisection finds that ``h`` jumps."""
    low, high = nodes[:-1], nodes[1:]
    at_low = h(low)[:, 0]
    at_high = h(high)[:, 0]
    first = np.abs(at_high - at_low)
    for _ in range(44):
        middle = (low + high) / 2
        value = h(middle)[:, 0]
        left = np.abs(value - at_low) > np.abs(at_high - value)
        low, at_low = np.where(left, low, middle), np.where(left, at_low, value)
        high, at_high = np.where(left, middle, high), np.where(left, value, at_high)
    jumps = (np.abs(at_high - at_low) > 1e-3 * first) & (first > 1e-9 * np.abs(at_low))
    room = np.minimum(low - nodes[:-1], nodes[1:] - low) > 1e-6 * np.diff(nodes)
    return np.union1d(nodes, low[jumps & room])


class SteinChen:
    """The solution of ``rate f(w + 1) - w f(w) = h(w) - Ph`` for a Poisson law (Chen 1975)."""

    def __init__(self, rate: float, h: Function, highest: float) -> None:
        self.rate = rate
        self.h = h
        counts = np.arange(int(2 * max(highest, rate) + 12 * np.sqrt(rate) + 60), dtype=float)
        log_mass = scipy.stats.poisson.logpmf(counts, rate)[:, None]
        values = _finite(h, counts)
        self.mean = np.exp(log_mass[:, 0]) @ values
        centred = (values - self.mean)[:, None]
        log_height = np.concatenate([[[0.0]], log_mass + np.log(rate)])
        lower = _running(log_mass, centred, log_height)
        upper = -_running(log_mass[::-1], centred[::-1], log_height[::-1])[::-1]
        self._table = np.concatenate([lower[: int(rate) + 2], upper[int(rate) + 2 :]])

    def __call__(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return h, f(w) and f(w + 1)."""
        place = np.clip(np.rint(w).astype(int), 0, len(self._table) - 2)
        return self.h(w), self._table[place], self._table[place + 1]
