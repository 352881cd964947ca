"""The Stein kernel of the inverse multiquadric ``(1 + r' L r) ** -0.5`` (Gorham and Mackey 2017).

Positions and scores are stored with the coordinates first, in the eigenbasis of ``L``.
"""

import numpy as np

from pymc_stein.native.calls import kernel, vectorised

_TILE = 256


def rotated(
    position: np.ndarray, score: np.ndarray, preconditioner: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return positions, scores and the eigenvalues of ``L``, the preconditioner's inverse."""
    values, vectors = np.linalg.eigh(preconditioner)
    if not values[0] > 1e-15 * values[-1] > 0:
        raise ValueError(
            "The preconditioner must be positive definite. Try preconditioner='median'."
        )
    both = (position - position.mean(axis=0), score)
    x, g = (np.ascontiguousarray(vectors.T @ part.T) for part in both)
    return x, g, 1 / values


@vectorised
def _row(
    x: np.ndarray,
    g: np.ndarray,
    inverse: np.ndarray,
    i: int,
    start: int,
    count: int,
    work: np.ndarray,
) -> None:
    """Put the kernel between draw ``i`` and ``count`` others in ``work[0]``."""
    square = work[0, :count]
    curved = work[1, :count]
    mixed = work[2, :count]
    inner = work[3, :count]
    trace = 0.0
    for k in range(inverse.size):
        trace += inverse[k]
    for j in range(count):
        square[j] = 1.0
        curved[j] = 0.0
        mixed[j] = trace
        inner[j] = 0.0
    for k in range(inverse.size):
        here = x[k, i]
        slope = g[k, i]
        scale = inverse[k]
        others = x[k, start : start + count]
        slopes = g[k, start : start + count]
        for j in range(count):
            gap = here - others[j]
            pulled = scale * gap
            square[j] += pulled * gap
            curved[j] += pulled * pulled
            mixed[j] += pulled * (slope - slopes[j])
            inner[j] += slope * slopes[j]
    for j in range(count):
        near = 1.0 / square[j]
        square[j] = np.sqrt(near) * (inner[j] + near * (mixed[j] - 3.0 * near * curved[j]))


@kernel
def add_batch_sums(
    x: np.ndarray,
    g: np.ndarray,
    inverse: np.ndarray,
    weights: np.ndarray,
    edges: np.ndarray,
    batch: int,
    sums: np.ndarray,
) -> None:
    """Fill one row and column of the weighted kernel's sums over pairs of batches."""
    work = np.empty((4, _TILE))
    for other in range(batch + 1):
        total = 0.0
        for start in range(edges[other], edges[other + 1], _TILE):
            count = min(_TILE, edges[other + 1] - start)
            for i in range(edges[batch], edges[batch + 1]):
                _row(x, g, inverse, i, start, count, work)
                for j in range(count):
                    total += weights[i] * weights[start + j] * work[0, j]
        sums[batch, other] = sums[other, batch] = total


@kernel
def add_point(x: np.ndarray, g: np.ndarray, inverse: np.ndarray, i: int, cost: np.ndarray) -> None:
    """Add twice the kernel with draw ``i`` to every draw's cost (Riabiz et al. 2022)."""
    work = np.empty((4, _TILE))
    for start in range(0, cost.size, _TILE):
        count = min(_TILE, cost.size - start)
        _row(x, g, inverse, i, start, count, work)
        for j in range(count):
            cost[start + j] += 2.0 * work[0, j]
