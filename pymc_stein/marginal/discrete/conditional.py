"""The law of a statistic of some summed sites, given the other variables.

Drawing the whole block again is the strongest exchangeable pair. Averaging over it replaces a
statistic by its conditional expectation, which is a smooth function of the other variables.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from pymc_stein.marginal.block import Conditional, Given, Need
from pymc_stein.marginal.discrete.conditional_kernel import laws_at, moments_at
from pymc_stein.marginal.discrete.expectation import Expectation
from pymc_stein.marginal.discrete.kernels import general_kernels, kernels_for
from pymc_stein.marginal.discrete.summation import Summation
from pymc_stein.marginal.discrete.transfer_kernel import FAINTEST
from pymc_stein.marginal.terms import ModelTerms

_MODERATE = 1e9
"""Up to this size, a statistic's moments cannot depend on the beliefs that transfers drop."""
_SHORT_AXIS = 8


class SumConditional(Conditional):
    """One array of a statistic, written in the same variables as a summation.

    Raises ``NotSummable`` for an array that is not a sum of local terms.

    Attributes
    ----------
    inputs : Layout
        The other variables that it reads, on their natural scale.
    is_finite : bool
        Whether it has the same few finite values at every draw.
    """

    def __init__(self, terms: ModelTerms, summation: Summation, statistic: Variable) -> None:
        self._plan = plan = Expectation(summation, statistic)
        graphs = [summation.entries(), plan.entries]
        read = set(ancestors(graphs))
        self.inputs = Layout({var: value for var, value in terms.point.items() if var in read})
        self._tables = Program(self.inputs, graphs)
        is_moderate = plan.fixed is not None and not (np.abs(plan.fixed) > _MODERATE).any()
        self._kernels = (kernels_for if is_moderate else general_kernels)(plan.schedule)
        self._counts = plan.counts() if plan.is_sum else None
        self.size = plan.size
        self.is_finite = plan.is_finite
        if self._counts is not None:
            self.levels = self._counts.levels
        elif not plan.is_sum and plan.fixed is not None:
            self.levels = plan.fixed.reshape(self.size, -1)
        if self.levels.size:
            self.provides = frozenset({Need.MOMENTS, Need.PROBABILITIES, Need.LEVELS})

    @property
    def width(self) -> int:
        """About how many numbers one draw takes."""
        beliefs = 0 if self._plan.is_sum else 2 * self._plan.slot.size
        return 3 * (self.levels.size or 2 * self.size) + beliefs

    def reach(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each element's least and greatest value, and the most that one site moves it."""
        return self._plan.reach()

    def _run(self, kernel: Callable, given: Given, shapes: list[tuple], *more: Any) -> list:
        """Return the arrays that a kernel fills in, with one row for each draw."""
        rows = given.rows(self.inputs) if self.inputs.size else np.empty((1, 0))
        results = [np.zeros((len(rows), *shape)) for shape in shapes]
        tables = self._tables.function()
        kernel(self._kernels.packed, tables.handle, rows, self._plan.slot, *more, *results)
        return results if self.inputs.size else [part.repeat(given.count, 0) for part in results]

    def _beliefs(self, given: Given) -> tuple[np.ndarray, np.ndarray]:
        """Return each element's probabilities and values, as (draw, element, setting)."""
        plan = self._plan
        shape = (-1, self.size, plan.slot.size // self.size)
        shapes = [plan.slot.shape, plan.slot.shape if plan.fixed is None else (0,)]
        beliefs, values = self._run(self._kernels.beliefs_at, given, shapes)
        return beliefs.reshape(shape), (values if plan.fixed is None else plan.fixed).reshape(shape)

    def moments(self, given: Given, centre: np.ndarray) -> np.ndarray:
        """Return the expectations of ``W - centre`` and of its square, as (draw, 2, element)."""
        if self._plan.is_sum:
            [result] = self._run(moments_at, given, [(2, self.size)], self._plan.element)
            result[:, 0] -= centre
            result[:, 1] += result[:, 0] ** 2
            return result
        beliefs, values = self._beliefs(given)
        offsets = values - centre[:, None]
        result = np.zeros((given.count, 2, self.size))
        if not np.isfinite(offsets).all():  # A value in an impossible state can be anything.
            offsets = np.where(beliefs > 0, offsets, 0.0)
        if beliefs.shape[2] > _SHORT_AXIS:
            terms = beliefs * offsets
            return np.stack([terms.sum(axis=2), (terms * offsets).sum(axis=2)], axis=1)
        for k in range(beliefs.shape[2]):  # NumPy is slow to sum along so short an axis.
            term = beliefs[..., k] * offsets[..., k]
            result[:, 0] += term
            result[:, 1] += term * offsets[..., k]
        return result

    def is_possible(self, given: Given) -> np.ndarray:
        """Tell at which draws any state of the sites has a positive probability."""
        beliefs, _ = self._run(self._kernels.beliefs_at, given, [self._plan.slot.shape, (0,)])
        return ~np.isnan(beliefs[:, 0])

    def rare_moments(self, given: Given, chance: float) -> np.ndarray:
        """Return what the entries rarer than some chance add to the absolute central moments.

        The result is (draw, order, element), for the orders 1 to 4.
        """
        plan = self._plan
        result = np.zeros((given.count, 4, self.size))
        if self._kernels.by_transfers and chance <= FAINTEST:
            return result
        beliefs, values = self._run(self._kernels.beliefs_at, given, [plan.slot.shape] * 2)
        starts = np.cumsum(plan.row_widths) - plan.row_widths
        with np.errstate(all="ignore"):
            terms = np.where(beliefs > 0, beliefs * values, 0.0)
            means = np.add.reduceat(terms, starts, axis=1)
            rare = (beliefs > 0) & (beliefs < chance)
            sizes = np.where(rare, np.abs(values - means.repeat(plan.row_widths, axis=1)), 0.0)
            for order in range(4):
                beliefs = beliefs * sizes
                by_row = np.add.reduceat(beliefs, starts, axis=1)
                np.add.at(result[:, order].T, plan.element[starts], by_row.T)
        return result

    def law(self, given: Given) -> np.ndarray:
        """Return the probabilities of ``levels``, as (draw, element, value)."""
        if (counts := self._counts) is None:
            return self._beliefs(given)[0]
        more = (self._plan.element, counts.entries)
        return self._run(laws_at, given, [counts.levels.shape], *more)[0]
