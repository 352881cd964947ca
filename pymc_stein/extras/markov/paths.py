"""Paths of a finite Markov chain."""

import numpy as np

from pymc_stein.native.calls import kernel
from pymc_stein.native.stream import uniform


@kernel
def simulate_paths(
    rows: np.ndarray,
    columns: np.ndarray,
    chances: np.ndarray,
    stream: np.ndarray,
    paths: np.ndarray,
) -> None:
    """Continue each path from its first state. The matrix is in compressed rows, without zeros."""
    totals = chances.copy()
    for state in range(rows.size - 1):
        for k in range(rows[state] + 1, rows[state + 1]):
            totals[k] += totals[k - 1]
    for path in range(paths.shape[0]):
        for t in range(1, paths.shape[1]):
            low = rows[paths[path, t - 1]]
            high = rows[paths[path, t - 1] + 1] - 1
            level = uniform(stream) * totals[high]
            while low < high:
                middle = (low + high) // 2
                low, high = (low, middle) if level < totals[middle] else (middle + 1, high)
            paths[path, t] = columns[low]
