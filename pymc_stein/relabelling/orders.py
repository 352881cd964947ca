"""One order of some exchangeable classes for every draw, and how near each draw is to another.

An *order* is an array (draw, class): the new class ``l`` is the old class ``order[t, l]``.
A *cost* is an array (draw, old class, new class).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

Refit = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From an order, and the weights of the draws, to the costs that fit them best."""

_MOST_SWEEPS = 100
_STARTS = 4
"""The search can end in a local optimum, so it starts from several draws."""
_LEAST_CHANCE = 1e-8
"""Keeps the cost finite where no draw puts a site in some class."""
_SOFTENED = 0.01
"""Added to one draw's chances, which may be all zeros and ones, to start from them."""
_LEAST_VARIANCE = 1e-12
_TIED = 1e-6
"""Two orders whose costs differ by less than this are told apart by rounding alone."""


class Ordering(NamedTuple):
    """The order of each draw, and the costs under which it is the best."""

    order: np.ndarray
    cost: np.ndarray
    doubtful: float = 0.0
    """The share of the draws whose order is another when the costs are fitted to half of them."""

    @property
    def paid(self) -> np.ndarray:
        """The cost of each draw's order."""
        return np.take_along_axis(self.cost, self.order[:, None], 1).sum(axis=(1, 2))

    def margins(self) -> np.ndarray:
        """Return, as (draw, class), the extra cost of the best order that changes that class.

        That is the shortest cycle through the class, by Floyd and Warshall's algorithm.
        """
        cost = np.take_along_axis(self.cost, self.order[:, :, None], 1)
        classes = np.arange(cost.shape[1])
        path = cost - cost[:, classes, classes, None]
        path[:, classes, classes] = np.inf
        for k in classes:
            path = np.minimum(path, path[:, :, k, None] + path[:, None, k, :])
        return path[:, classes, classes]

    def overlapping(self, counted: np.ndarray) -> np.ndarray:
        """Tell which classes come near to changing places, in the draws that count.

        They keep clear if the closest draw is at most half way there from the median one. For
        normal margins the edge is then some seven standard deviations out.
        """
        margins = self.margins()[counted]
        return margins.min(axis=0) <= np.median(margins, axis=0) / 2 + _TIED


def by_probabilities(chances: np.ndarray, weights: np.ndarray) -> Ordering:
    """Bring the class probabilities (draw, site, class) nearest to their mean.

    This is algorithm 2 of Stephens (2000), whose distance is Kullback and Leibler's.
    """

    def cost_to(mean: np.ndarray) -> np.ndarray:
        return -chances.transpose(0, 2, 1) @ np.log(mean + _LEAST_CHANCE)

    def refitted(order: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return cost_to(_mean(chances, order, weights))

    starts = [cost_to(chances[t] + _SOFTENED) for t in _pivots(weights)]
    return _best(starts, refitted, weights)


def by_parameters(values: np.ndarray, weights: np.ndarray) -> Ordering:
    """Fit one normal law to each element of (draw, parameter, class), as Celeux (1998) does."""
    values = values - values.mean(axis=(0, 2), keepdims=True)
    values = values / np.maximum(values.std(axis=(0, 2), keepdims=True), 1e-300)
    squares = values**2

    def cost_to(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        variance = np.maximum(variance, _LEAST_VARIANCE)
        constant = (mean**2 / variance + np.log(variance)).sum(axis=0)
        linear = values.transpose(0, 2, 1) @ (mean / variance)
        return (squares.transpose(0, 2, 1) @ (1 / variance) + constant) / 2 - linear

    def refitted(order: np.ndarray, weights: np.ndarray) -> np.ndarray:
        mean = _mean(values, order, weights)
        return cost_to(mean, _mean(squares, order, weights) - mean**2)

    # Sorted values have about the spread within a class, whatever order the draws are in.
    within = np.sort(values, axis=2).var(axis=0).mean(axis=1, keepdims=True)
    within = np.broadcast_to(within, values.shape[1:])
    return _best([cost_to(values[t], within) for t in _pivots(weights)], refitted, weights)


def _pivots(weights: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(_STARTS) + 0.5) / _STARTS)


def _mean(values: np.ndarray, order: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the mean of (draw, element, class), with each draw in its new order."""
    placed = order[:, None, :] == np.arange(order.shape[1])[:, None]
    shares = placed * (weights / weights.sum())[:, None, None]
    return np.sum([values[:, :, k].T @ shares[:, k] for k in range(order.shape[1])], axis=0)


def _best(starts: list[np.ndarray], refitted: Refit, weights: np.ndarray) -> Ordering:
    """Return the cheapest of the orderings that some first costs lead to."""
    ends = [_settled(_assigned(cost), refitted, weights) for cost in starts]
    best = min(ends, key=lambda end: weights @ end.paid)
    # A half differs from the whole about as much as the whole does from an endless run.
    quarter = np.arange(weights.size) * 4 // weights.size
    halves = [weights * np.isin(quarter, (0, k)) for k in (1, 2, 3)]
    others = [_settled(best.order, refitted, half).order for half in halves if half.any()]
    shares = [np.average((other != best.order).any(axis=1), weights=weights) for other in others]
    return Ordering(best.order, best.cost, float(max(shares)))


def _settled(order: np.ndarray, refitted: Refit, weights: np.ndarray) -> Ordering:
    """Fit the costs and choose the orders in turn, until nothing changes."""
    for _ in range(_MOST_SWEEPS):
        cost = refitted(order, weights)
        previous = order
        order = _assigned(cost)
        if np.array_equal(order, previous):
            break
    return Ordering(order, cost)


def _assigned(cost: np.ndarray) -> np.ndarray:
    """Return the cheapest orders. Only a draw whose classes compete for a place needs a solver."""
    place = cost.argmin(axis=2)
    contested = (np.sort(place, axis=1) != np.arange(cost.shape[1])).any(axis=1)
    for t in np.flatnonzero(contested):
        place[t] = linear_sum_assignment(cost[t])[1]
    return np.argsort(place, axis=1)
