"""Which columns of a design could stand in for each other."""

import numpy as np

_PARTNERS = 2
_LEAST_CORRELATION = 0.5
_CELLS = 4_000_000
_MOST_PRODUCTS = 1e11
"""Beyond so many multiplications, a column is compared only with those near it."""


def similar_pairs(columns: np.ndarray) -> np.ndarray:
    """Pair each row of (column, observation) with the few that are most correlated with it."""
    unit = (columns - columns.mean(axis=1, keepdims=True)).astype(np.float32)
    unit /= np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1e-30)
    count = len(unit)
    found = [np.empty((0, 2), dtype=np.int64)]
    step = max(_CELLS // count, 1)
    reach = int(_MOST_PRODUCTS / max(unit.size, 1))
    for start in range(0, count, step):
        first = max(start - reach, 0)
        strength = np.abs(unit[start : start + step] @ unit[first : start + step + reach].T)
        rows = np.arange(len(strength))
        strength[rows, start - first + rows] = 0.0
        for _ in range(_PARTNERS):
            best = strength.argmax(axis=1)
            close = strength[rows, best] > _LEAST_CORRELATION
            found.append(np.column_stack([start + rows, first + best])[close])
            strength[rows, best] = 0.0
    return np.unique(np.sort(np.concatenate(found), axis=1), axis=0)
