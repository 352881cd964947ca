"""A model as the estimators see it once its Gaussian coefficients are integrated out."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pymc import Model

from pymc_stein.factors.moves import MoveKinds
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.lock import COMPILING
from pymc_stein.graph.program import Program
from pymc_stein.graph.rewriting import flatten
from pymc_stein.marginal.gaussian.likelihood import marginals_at
from pymc_stein.marginal.gaussian.proof import GaussianBlock
from pymc_stein.marginal.gaussian.state import Collapsed
from pymc_stein.model.log_density import LogDensity, with_gradient_if_any
from pymc_stein.model.site_density import SiteDensity, log_density_terms

_CELLS = 2_000_000
_SURE = 700.0
"""Odds are cut off where a double's probability ends, since the tables must be finite."""


class CollapsedDensity(LogDensity):
    """Its points lack the coefficients. The flips get each site's odds as one more variable."""

    def __init__(
        self, model: Model, block: GaussianBlock, example: Mapping[str, np.ndarray]
    ) -> None:
        coefficients = [model.values_to_rvs[var] for var in block.coefficients.point]
        super().__init__(model, example, coefficients)
        self.block = block
        self._rest = log_density_terms(model, without=block.terms)
        entries = flatten(block.tables)
        self.terms = self._rest | {", ".join(sorted(block.terms)): entries.sum()}

    @property
    def _entries(self) -> int:
        columns, rows = self.block.design.shape
        return 8 * columns + 2 * rows

    def _collapsed(self) -> Collapsed:
        return self.remembered("block", lambda: Collapsed(self.block, self.layout, self._rest))

    def slow_ops(self) -> Sequence[str]:
        """Return the ops of the density that run in Python."""
        return self._collapsed().tables.slow_ops

    @cached_property
    def _program(self) -> Program:
        """A stand-in with the same gradient, given the density's derivative in each entry."""
        weights = pt.tensor("weights", dtype="float64", shape=(self._entries,))
        layout = Layout(self.layout.point | {weights: np.zeros(self._entries)})
        weighted = (weights * flatten(self.block.tables)).sum()
        return with_gradient_if_any(
            layout, pt.add(weighted, 0.0, *self._rest.values()), self.continuous
        )

    def _run(self, points: np.ndarray, *wanted: bool) -> list[np.ndarray]:
        """Return the log density, and those that are wanted of derivatives, odds and laws."""
        shapes = [(self._entries,), (self.block.indicators.size,), (2, 2, self.block.site.size)]
        found = [np.zeros((len(points) * want, *shape)) for want, shape in zip(wanted, shapes)]
        with COMPILING:  # Threads share the kernel's state.
            own = self._collapsed()
            rows = np.require(points, np.float64, ["C", "W"])
            return [marginals_at(own.state, own.tables.handle, rows, *found), *found]

    def density(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the log density at some points, and the score along ``continuous``."""
        if not self.has_gradient:
            return self._run(points, False, False, False)[0], None
        logp, score = np.empty(len(points)), np.empty((len(points), self.positions.size))
        for start in range(0, len(points), step := max(_CELLS // self._entries, 1)):
            some = slice(start, start + step)
            logp[some], weights, _, _ = self._run(points[some], True, False, False)
            score[some] = self._program(np.hstack([points[some], weights]))[:, 1:]
        return logp, score

    def site_density(self, kinds: MoveKinds) -> SiteDensity:
        """Return the log density for flips, in which the block is one table for each site."""

        def build() -> SiteDensity:
            indicators = self.block.indicators
            odds = pt.tensor("odds", dtype="float64", shape=(indicators.size,))
            terms = self._rest | {"": (odds * flatten(list(indicators.point))).sum()}
            point = self.layout.point | {odds: np.zeros(indicators.size)}
            return SiteDensity(self.model, self.discrete, point, window=3, kinds=kinds, terms=terms)

        return self.remembered(("sites", kinds), build)

    def for_flips(self, points: np.ndarray) -> np.ndarray:
        """Return points as :meth:`site_density` reads them."""
        return np.hstack([points, np.clip(self._run(points, False, True, False)[2], -_SURE, _SURE)])

    def laws(self, points: np.ndarray) -> np.ndarray:
        """Return each coefficient's mean and sd under both digits, as (point, 2, digit, column)."""
        return self._run(points, False, True, True)[3]
