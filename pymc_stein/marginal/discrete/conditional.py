"""The summed pair: draw a whole block of sites again, from its law given all else.

One move forgets the sites altogether, so averaging over it replaces a statistic of them by its
conditional expectation, which is a smooth function of the other variables.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.estimation.sample import Sample
from pymc_stein.graph.data import Current
from pymc_stein.graph.feed import Feed
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.rewriting import stabilise, substitute, with_real_powers
from pymc_stein.marginal.discrete.block import Block
from pymc_stein.marginal.discrete.conditional_kernel import beliefs_at, laws_at, moments_at
from pymc_stein.marginal.discrete.elimination import pack
from pymc_stein.marginal.discrete.expectation import Expectation
from pymc_stein.marginal.discrete.planner import Planner, planner_of
from pymc_stein.model.log_density import LogDensity, with_observations
from pymc_stein.model.memory import remembered_for

Points = Sample | np.ndarray
"""Some draws, or rows of a conditional's ``inputs``."""


class Conditional:
    """One array of a statistic, given the variables that are not summed.

    Raises ``NotSummable`` for an array that is not a sum of local terms.

    Attributes
    ----------
    levels : ndarray or None
        If the law can be had: the values that it is over, as (element, value).
    bounds : tuple of two ndarray
        Each element's least and greatest value, or infinities.
    largest_step : ndarray
        The most by which one term changes each element, or infinity.
    width : int
        About how many numbers one draw takes.
    inputs : Layout
        The other variables that it reads, on their natural scale.
    is_bounded : bool
        Whether it has the same few finite values at every draw.
    unsettled : ndarray
        As (2, element): whether the mean, and the variance, are not known to be finite.
    """

    def __init__(self, planner: Planner, block: Block, expression: Variable) -> None:
        model = planner.model
        summation = block.summation
        rvs = block.rvs
        [statistic] = substitute(with_observations(model, [expression]), planner.inputs)
        if block.tails:
            statistic = with_real_powers(statistic)
        self._plan = plan = Expectation(summation, *planner.in_labels(stabilise([statistic]), rvs))
        natural = dict(zip(planner.inputs.values(), model.replace_rvs_by_values(model.free_RVs)))
        graphs = [summation.entries(), plan.entries]
        read = set(ancestors(graphs))
        self.inputs = Layout({var: planner.point[var] for var in natural if var in read})
        self._natural_tables = Feed(self.inputs, graphs)
        graphs = substitute(graphs, natural)
        read = set(ancestors(graphs))
        self._layout = Layout({var: value for var, value in planner.start.items() if var in read})
        self._packed = pack(plan.schedule)
        self._tables = Feed(self._layout, graphs)
        self._counts = plan.counts() if plan.is_sum else None
        self.size = plan.size
        *self.bounds, self.largest_step = plan.reach()
        self.levels = None if self._counts is None else self._counts.levels
        if not plan.is_sum and plan.fixed is not None:
            self.levels = plan.fixed.reshape(self.size, -1)
        self.width = 3 * (2 * self.size if self.levels is None else self.levels.size)
        self.width += 0 if plan.is_sum else 2 * plan.slot.size
        self._places = np.zeros(0, dtype=int)
        self._points = 0.0
        self.unsettled = np.zeros((2, self.size), dtype=bool)
        self.is_bounded = not block.tails and plan.is_finite

    def reads(self, target: LogDensity) -> None:
        """Say where the samples come from."""
        self._places = target.layout.positions(self._layout.point)
        self._points = target.expected_draws

    def _run(self, kernel: Callable, sample: Points, shapes: list[tuple], *more: Any) -> list:
        """Return the arrays that a kernel fills in, with one row for each draw."""
        if isinstance(sample, Sample):
            assert sample.points is not None
            rows = np.take(sample.points, self._places, axis=1)[: None if self._layout.size else 1]
            pieces = self._tables.pieces(rows, self._points)
        else:
            rows = sample
            pieces = self._natural_tables.pieces(rows, len(rows))
        results = [np.zeros((len(rows), *shape)) for shape in shapes]
        for some, handle, own in pieces:
            kernel(self._packed, handle, own, self._plan.slot, *more, *(r[some] for r in results))
        return [
            part if len(rows) == len(sample) else part.repeat(len(sample), 0) for part in results
        ]

    def _beliefs(self, sample: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return each element's probabilities and values, as (draw, element, setting)."""
        plan = self._plan
        shape = (-1, self.size, self._plan.slot.size // self.size)
        shapes = [plan.slot.shape, (plan.slot.size * (plan.fixed is None),)]
        beliefs, values = self._run(beliefs_at, sample, shapes)
        return beliefs.reshape(shape), (values if plan.fixed is None else plan.fixed).reshape(shape)

    def moments(self, sample: Points, centre: np.ndarray) -> np.ndarray:
        """Return the expectations of ``W - centre`` and of its square, as (draw, 2, element)."""
        if self._plan.is_sum:
            [result] = self._run(moments_at, sample, [(2, self.size)], self._plan.element)
            result[:, 0] -= centre
            result[:, 1] += result[:, 0] ** 2
            return result
        beliefs, values = self._beliefs(sample)
        offsets = values - centre[:, None]
        result = np.zeros((len(sample), 2, self.size))
        if not np.isfinite(offsets).all():  # A value in an impossible state can be anything.
            offsets = np.where(beliefs > 0, offsets, 0.0)
        for k in range(beliefs.shape[2]):  # NumPy is slow to sum along so short an axis.
            term = beliefs[..., k] * offsets[..., k]
            result[:, 0] += term
            result[:, 1] += term * offsets[..., k]
        return result

    def is_possible(self, rows: np.ndarray) -> np.ndarray:
        """Tell at which rows any state of the sites has a positive probability."""
        beliefs, _ = self._run(beliefs_at, rows, [self._plan.slot.shape, (0,)])
        return ~np.isnan(beliefs[:, 0])

    def rare_moments(self, sample: Points, chance: float) -> np.ndarray:
        """Return what the entries rarer than some chance add to the absolute central moments.

        The result is (draw, order, element), for the orders 1 to 4.
        """
        plan = self._plan
        beliefs, values = self._run(beliefs_at, sample, [plan.slot.shape] * 2)
        result = np.zeros((len(beliefs), 4, self.size))
        with np.errstate(all="ignore"):
            terms = np.where(beliefs > 0, beliefs * values, 0.0)
            means = np.add.reduceat(terms, np.cumsum(plan.row_widths) - plan.row_widths, axis=1)
            rare = (beliefs > 0) & (beliefs < chance)
            sizes = np.where(rare, np.abs(values - means.repeat(plan.row_widths, axis=1)), 0.0)
            for order in range(4):
                beliefs = beliefs * sizes
                np.add.at(result[:, order].T, plan.element, beliefs.T)
        return result

    def law(self, sample: Sample) -> np.ndarray:
        """Return the probabilities of ``levels``, as (draw, element, value)."""
        if (counts := self._counts) is None:
            return self._beliefs(sample)[0]
        more = (self._plan.element, counts.entries)
        return self._run(laws_at, sample, [counts.levels.shape], *more)[0]


def conditional_of(
    model: Model, rvs: list[Variable], expression: Variable, doublings: int = 0
) -> Conditional:
    """Return an expression's conditional, made only once for the model and the data as they are."""
    planner = planner_of(model)
    key = ("conditional", expression, planner.widenings, doublings)
    kept: Current[Conditional] = remembered_for(model, key, lambda: Current([expression]))
    return kept.get(lambda: Conditional(planner, planner.block(rvs, doublings), expression))
