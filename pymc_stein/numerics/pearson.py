"""The density ``exp(∫ alpha1 / alpha2) / alpha2`` of Theorem 1.2, with splines for the alphas."""

import numpy as np
import scipy.integrate
import scipy.interpolate
import scipy.special

KNOTS = 13
_GRID = 2001


def knots_for(values: np.ndarray, count: int = KNOTS) -> np.ndarray:
    """Place knots at quantiles that are even on the normal scale, with a few draws beyond them."""
    reach = -scipy.special.ndtri(min(max(10 / len(values), 1e-4), 0.2))
    chances = scipy.special.ndtr(np.linspace(-reach, reach, count))
    knots = np.unique(np.quantile(values, chances, method="inverted_cdf"))
    return knots if knots.size > 1 else np.array([values.min(), values.max()])


class PearsonLaw:
    """Natural cubic splines for the regressions of D1 and D2 / 2 on W, and their density."""

    def __init__(
        self,
        w: np.ndarray,
        d1: np.ndarray,
        half_d2: np.ndarray,
        weights: np.ndarray,
        knots: np.ndarray,
    ) -> None:
        self._basis = scipy.interpolate.CubicSpline(knots, np.eye(knots.size), bc_type="natural")
        design = self.basis(w)
        self._inverse = np.linalg.pinv(design.T * weights @ design / weights.sum(), 1e-12)
        pair = np.column_stack([d1, half_d2])
        self._coefficients = self._inverse @ (design.T * weights @ pair) / weights.sum()
        self._least = 0.1 * weights @ half_d2 / weights.sum()
        self.low = w.min()
        self.high = w.max()
        self._span = span = self.high - self.low
        self._grid = grid = np.linspace(self.low - span, self.high + span, 2 * _GRID)
        self._grid = grid = np.union1d(grid, np.linspace(knots[0], knots[-1], _GRID)[1:-1])
        alpha1, alpha2 = self.alphas(grid)
        self._exponent = scipy.interpolate.PchipInterpolator(grid, alpha1 / alpha2).antiderivative()
        self._constant = 0.0
        log_density = self.logpdf(grid)
        mass = scipy.integrate.simpson(np.exp(log_density - log_density.max()), x=grid)
        self._constant = log_density.max() + np.log(mass)

    def basis(self, w: np.ndarray) -> np.ndarray:
        """Return the splines, which are straight beyond the outer knots."""
        inside = np.clip(w, self._basis.x[0], self._basis.x[-1])
        return self._basis(inside) + self._basis(inside, 1) * (w - inside)[:, None]

    def alphas(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the two regressions, kept positive and, beyond the draws, pulling inwards."""
        inside = np.clip(w, self._basis.x[0], self._basis.x[-1])
        alpha2 = np.maximum(self._basis(inside) @ self._coefficients[:, 1], self._least)
        alpha1 = self.basis(w) @ self._coefficients[:, 0]
        pull = 40 * alpha2 * (np.clip(w, self.low, self.high) - w) / self._span**2
        alpha1 = np.where(w > self.high, np.minimum(alpha1, pull), alpha1)
        return np.where(w < self.low, np.maximum(alpha1, pull), alpha1), alpha2

    def logpdf(self, w: np.ndarray) -> np.ndarray:
        """Return the log density."""
        inside = np.clip(w, self._grid[0], self._grid[-1])
        result = self._exponent(inside) - np.log(self.alphas(inside)[1]) - self._constant
        return np.where(inside == w, result, -np.inf)

    def weakness(self, w: np.ndarray) -> np.ndarray:
        """Return the relative error to allow for where alpha2 nears its floor, as at a bound."""
        weak = np.minimum((self._least / self.alphas(w)[1]) ** 3, 1.0)
        return np.maximum(weak - 0.01, 0.0)

    def nodes(self) -> np.ndarray:
        """Return sorted points that span the law."""
        nodes = self._grid[::3]
        return nodes[np.diff(nodes, prepend=-np.inf) > 1e-9 * self._span]

    def residuals(self, w: np.ndarray, d1: np.ndarray, half_d2: np.ndarray) -> np.ndarray:
        """Return each draw's influence on the coefficients of both splines."""
        design = self.basis(w)
        misfit = np.column_stack([d1, half_d2]) - design @ self._coefficients
        return np.concatenate([design @ self._inverse * part[:, None] for part in misfit.T], axis=1)

    def sensitivity(self, at: np.ndarray) -> np.ndarray:
        """Return the derivative of the log density at some points in those coefficients."""
        grid = self._grid
        design = self.basis(self._grid)
        flat = self._basis(np.clip(grid, self._basis.x[0], self._basis.x[-1]))
        alpha1, alpha2 = (part[:, None] for part in self.alphas(grid))
        slopes = np.concatenate([design / alpha2, -flat * alpha1 / alpha2**2], axis=1)
        change = scipy.integrate.cumulative_trapezoid(slopes, grid, axis=0, initial=0)
        change[:, design.shape[1] :] -= flat / alpha2
        change -= np.trapezoid(change * np.exp(self.logpdf(grid))[:, None], grid, axis=0)
        line = scipy.interpolate.make_interp_spline(grid, change, k=1)
        return line(np.clip(at, grid[0], grid[-1])).T
