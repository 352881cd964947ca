"""Quantiles of many columns, each at its own probabilities, with or without weights."""

import numpy as np


class SortedColumns:
    """The columns of (draw, column), sorted once. A column with a NaN has NaN quantiles."""

    def __init__(self, values: np.ndarray, weights: np.ndarray | None) -> None:
        rows = np.ascontiguousarray(values.T)
        self._cumulative = None
        if weights is None:
            self._sorted = np.sort(rows, axis=1)
            self._weights = None
        else:
            order = np.argsort(rows, axis=1)
            self._sorted = np.take_along_axis(rows, order, 1)
            self._weights = weights[order] / weights.sum()
            self._cumulative = np.cumsum(self._weights, axis=1)
        self.lowest, self.highest = self._sorted[:, 0], self._sorted[:, -1]

    def quantiles(self, chances: np.ndarray) -> np.ndarray:
        """Return (probability, column). Without weights these are NumPy's linear quantiles."""
        count, length = self._sorted.shape
        chances = np.nan_to_num(np.broadcast_to(chances, (len(chances), count)))
        if self._cumulative is None:
            place = chances * (length - 1)
        else:
            place = np.array([(self._cumulative < row[:, None]).sum(axis=1) for row in chances])
        first = np.minimum(place.astype(int), length - 1)
        low, high = (
            self._sorted[np.arange(count), np.minimum(first + k, length - 1)] for k in (0, 1)
        )
        with np.errstate(invalid="ignore"):
            between = np.where(
                (place > first) & (high > low), low + (place - first) * (high - low), low
            )
        return np.where(np.isnan(self.highest), np.nan, between)

    def mass_at(self, values: np.ndarray) -> np.ndarray:
        """Return the share of each column that equals its entry in each row of values."""
        return np.array(
            [np.average(self._sorted == row[:, None], 1, self._weights) for row in values]
        )


def in_order(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Make each column rise, by moving the less precise of any two entries that cross.

    Sorting would hand a precise entry's place, and so its error bar, to a rough one.
    """
    result = values.copy()
    crossed = np.flatnonzero((np.diff(values, axis=0) < 0).any(axis=0))
    low, high = (np.full((len(values), crossed.size), end) for end in (-np.inf, np.inf))
    places = np.arange(len(values))[:, None]
    every = np.arange(crossed.size)
    for row in np.argsort(errors[:, crossed], axis=0):
        value = np.clip(values[row, crossed], low[row, every], high[row, every])
        result[row, crossed] = value
        low = np.where(places > row, np.fmax(low, value), low)
        high = np.where(places < row, np.fmin(high, value), high)
    return result
