"""Arrays whose elements are known numbers, or *slots* that a program will fill.

A *cell* is 64 bits: those of a double, or a NaN that carries a slot's number. So NumPy can index,
join and broadcast any mixture of the two, and equal elements have equal cells. Slots count from
one, which leaves the number zero to stand for all constants.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Cells: TypeAlias = np.ndarray

SLOT_ZERO = 0x7FFC << 48
"""No arithmetic makes a NaN with these bits, and every double is less, read as an integer."""

_MIXER = np.uint64(0x9E3779B97F4A7C15)


def constant(values: Any) -> Cells:
    """Return some numbers as cells. All NaNs become one, and so do the two zeros."""
    values = np.array(values, dtype=np.float64)
    values[np.isnan(values)] = np.nan
    values += 0.0
    return values.view(np.int64)


ZERO = constant(0.0)
ONE = constant(1.0)


def numbers(cells: Cells) -> np.ndarray:
    """Return the constants among some cells, with NaN for each slot."""
    return np.asarray(cells).view(np.float64)


def is_slot(cells: Cells) -> np.ndarray:
    """Tell which cells are slots."""
    return cells > SLOT_ZERO


def slot_numbers(cells: Cells) -> np.ndarray:
    """Return each cell's slot, or zero for a constant."""
    return np.maximum(cells, SLOT_ZERO) - SLOT_ZERO


def slot_range(start: int, count: int) -> Cells:
    """Return the cells of consecutive slots."""
    return np.arange(SLOT_ZERO + start, SLOT_ZERO + start + count, dtype=np.int64)


def joined(arrays: Sequence[Cells]) -> Cells:
    """Return the cells of some arrays as one vector."""
    return np.concatenate([np.empty(0, dtype=np.int64), *map(np.ravel, arrays)])


def distinct(columns: Sequence[Cells] | Cells) -> tuple[np.ndarray, np.ndarray] | None:
    """Find the equal rows of a table, if at most half of the rows differ.

    Returns the first row of each kind, and each row's kind. To share fewer rows would cost more,
    in copying the results back, than it saves.
    """
    count = len(columns[0])
    if count < 2 or any((column[1:] > column[:-1]).all() for column in columns[:3]):
        return None
    key = np.zeros(count, dtype=np.uint64)
    for column in columns:
        key = (key ^ column.view(np.uint64)) * _MIXER
        key ^= key >> np.uint64(32)
    ordered = np.sort(key)
    kinds = 1 + np.count_nonzero(ordered[1:] != ordered[:-1])
    if 2 * kinds > count:
        return None
    kind, _ = pd.factorize(key)  # It numbers the kinds as they first appear, and needs no sort.
    first = np.searchsorted(np.maximum.accumulate(kind), np.arange(kinds))
    if all((column[first][kind] == column).all() for column in columns):
        return first, kind
    return None  # Two rows had one hash.


def groups(labels: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Return each label that occurs in a vector, with the places where it does."""
    if not labels.size:
        return []
    if (labels == labels[0]).all():
        return [(int(labels[0]), np.arange(labels.size))]
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    bounds = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist(), labels.size]
    return [(int(ordered[start]), order[start:stop]) for start, stop in pairwise(bounds)]
