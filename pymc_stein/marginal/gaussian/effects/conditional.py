"""The normal law of a statistic that is linear in the effects, given the other variables."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from pytensor.graph.basic import Variable
from scipy.sparse import csr_array

from pymc_stein.graph.data import Current
from pymc_stein.graph.program.cells import joined
from pymc_stein.marginal.block import Given
from pymc_stein.marginal.gaussian.effects.least_squares import LeastSquares
from pymc_stein.marginal.gaussian.effects.rotations import MOMENTS
from pymc_stein.marginal.gaussian.effects.system import System
from pymc_stein.marginal.gaussian.normal_mixture import NormalMixture

_MOST_KEPT = 20_000_000
"""An estimator passes over the draws several times, so this many numbers are kept between them."""


class OneNormal(NormalMixture):
    """One array of a statistic. Asking for its ``size`` raises whatever keeps it from being one."""

    def __init__(self, system: Callable[[], System], expression: Variable) -> None:
        self._system = system
        self._expression = expression
        self._current: Current[_Lines] = Current([expression])

    def _lines(self) -> "_Lines":
        return self._current.get(lambda: _Lines(self._system(), self._expression))

    @property
    def size(self) -> int:  # type: ignore[override]
        """The number of its elements."""
        return self._lines().size

    def components(self, given: Given) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the weights, the means and the sds, each as (draw, 1, element)."""
        mean, sd = self._lines().moments(given)[:, :, None]
        return np.ones((1, 1, 1)), mean, sd


class _Lines:
    """The array's elements, as further rows of the system that take no part in its factor."""

    def __init__(self, system: System, expression: Variable) -> None:
        rows, more, cells = system.statistic(expression)
        self.size = rows.pattern.shape[0]
        both = csr_array(scipy.sparse.vstack([system.rows.pattern, rows.pattern], format="csr"))
        budget = system.solver.work + system.budget
        self._solver = LeastSquares(both, system.rows.pattern.shape[0], budget)
        self._layouts = (system.layout, more)
        self._entries = system.function(joined([system.rows.entries, rows.entries]), cells)
        self._kept: dict[bytes, np.ndarray] = {}

    def moments(self, given: Given) -> np.ndarray:
        """Return the means and the sds, as (2, draw, element)."""
        points = np.hstack([given.rows(layout) for layout in self._layouts])
        key = given.count.to_bytes(8) + points.tobytes()
        if (found := self._kept.get(key)) is None:
            found = np.concatenate(
                [self._moments(own) for own in self._solver.runs(points)], axis=1
            )
            if sum(own.size for own in list(self._kept.values())) < _MOST_KEPT:
                self._kept[key] = found
        return found

    def _moments(self, points: np.ndarray) -> np.ndarray:
        results = self._solver.run(self._entries(points), MOMENTS)
        variance = np.maximum(results.row_variance[:, -self.size :], 0.0)
        return np.stack([results.row_mean[:, -self.size :], np.sqrt(variance)])
