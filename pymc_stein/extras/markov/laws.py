"""The structure and the stationary law of a stochastic matrix in compressed rows."""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from scipy.sparse import csgraph, csr_array

_MOST_ELIMINATED = 600
_MOST_DENSE = 3000


def closed_classes(matrix: csr_array) -> list[np.ndarray]:
    """Return the sets of states that lead to each other and nowhere else."""
    count, label = csgraph.connected_components(matrix, connection="strong")
    rows, columns = matrix.nonzero()
    closed = np.setdiff1d(np.arange(count), label[rows[label[rows] != label[columns]]])
    order = np.argsort(label, kind="stable")
    classes = np.split(order, np.searchsorted(label[order], np.arange(1, count)))
    return [classes[k] for k in closed]


def period(matrix: csr_array) -> int:
    """Return the period of an irreducible chain."""
    depth = csgraph.dijkstra(matrix, indices=0, unweighted=True).astype(np.int64)
    rows, columns = matrix.nonzero()
    return int(np.gcd.reduce(depth[rows] + 1 - depth[columns]))


def off_diagonal(matrix: csr_array) -> csr_array:
    """Return the moves that change the state."""
    result = csr_array(matrix - scipy.sparse.diags_array(matrix.diagonal()))
    result.eliminate_zeros()
    return result


def generator(matrix: csr_array) -> csr_array:
    """Return ``I - P``, with a diagonal that has not lost the digits of a sticky state."""
    moves = off_diagonal(matrix)
    return csr_array(scipy.sparse.diags_array(moves.sum(axis=1)) - moves)


def balanced_law(matrix: csr_array) -> np.ndarray | None:
    """Return the log law with which an irreducible chain is reversible, if there is one.

    It comes from the ratios along a spanning tree, so it holds probabilities of any size.
    """
    back = csr_array(matrix.T)
    back.sort_indices()
    if not (
        np.array_equal(matrix.indptr, back.indptr) and np.array_equal(matrix.indices, back.indices)
    ):
        return None
    ratios = np.log(matrix.data) - np.log(back.data)
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    parent = np.maximum(csgraph.breadth_first_order(matrix, 0)[1], 0)
    logs = np.zeros(parent.size)
    in_tree = (parent[matrix.indices] == rows) & (matrix.indices > 0)
    logs[matrix.indices[in_tree]] = ratios[in_tree]
    while parent.any():  # Each pass doubles how far up the tree the sums reach.
        logs = logs + logs[parent]
        parent = parent[parent]
    if not np.allclose(logs[matrix.indices], logs[rows] + ratios, rtol=1e-12, atol=1e-10):
        return None
    return logs - scipy.special.logsumexp(logs)


def stationary_law(matrix: csr_array) -> np.ndarray:
    """Return the stationary law of an irreducible chain."""
    if (logs := balanced_law(matrix)) is not None:
        return np.exp(logs) / np.exp(logs).sum()
    if matrix.shape[0] <= _MOST_ELIMINATED:
        return _eliminate(matrix.toarray())
    # With one state's probability held at one, the others' balance equations have one solution.
    guess = np.ones(matrix.shape[0])
    system = csr_array(generator(matrix).T + scipy.sparse.eye_array(guess.size) * 1e-12)
    held = int(solve(system, guess).argmax())
    law = pinned_solve(csr_array(generator(matrix).T), matrix[[held]].toarray()[0], held)
    law[held] = 1.0
    return np.maximum(law, 0.0) / np.maximum(law, 0.0).sum()


def _eliminate(matrix: np.ndarray) -> np.ndarray:
    """Eliminate states without a subtraction, as Grassmann, Taksar and Heyman (1985) do."""
    for k in range(len(matrix) - 1, 0, -1):
        matrix[:k, k] /= matrix[k, :k].sum()
        matrix[:k, :k] += np.outer(matrix[:k, k], matrix[k, :k])
    law = np.ones(len(matrix))
    for k in range(1, len(matrix)):
        law[k] = law[:k] @ matrix[:k, k]
        law[: k + 1] /= max(law[k], 1.0)
    return law / law.sum()


def solve(system: csr_array, side: np.ndarray) -> np.ndarray:
    """Solve a linear system, densely if it is mostly full."""
    if system.nnz > 0.02 * system.shape[0] ** 2:
        return np.linalg.solve(system.toarray(), side)
    return scipy.sparse.linalg.spsolve(system.tocsc(), side)


def pinned_solve(system: csr_array, side: np.ndarray, held: int) -> np.ndarray:
    """Solve a singular system, with one unknown held at zero and its equation left out."""
    free = np.arange(side.size) != held
    result = np.zeros(side.size)
    if free.any():
        result[free] = solve(csr_array(system[free][:, free]), side[free])
    return result


def spectral_gap(matrix: csr_array) -> float:
    """Return one less the second largest modulus of an irreducible chain's eigenvalues."""
    size = matrix.shape[0]
    if size == 1:
        return 1.0
    if balanced_law(matrix) is None:
        dense = size <= _MOST_DENSE
        values = (
            np.linalg.eigvals(matrix.toarray())
            if dense
            else scipy.sparse.linalg.eigs(
                matrix, 3, v0=np.linspace(1, 2, size), return_eigenvectors=False
            )
        )
        return float(max(1 - np.sort(np.abs(values))[-2], 0.0))
    symmetric = matrix.multiply(matrix.T).sqrt()
    if size <= _MOST_DENSE:
        values = np.linalg.eigvalsh(symmetric.toarray())
    else:
        options = {"v0": np.linspace(1, 2, size), "return_eigenvectors": False, "tol": 1e-8}
        ends = [_end_of_spectrum(symmetric, sign, options) for sign in (-1, 1)]
        values = np.concatenate([ends[0][:1], ends[1]])
    return float(max(1 - np.sort(np.abs(values))[-2], 0.0))


def _end_of_spectrum(symmetric: csr_array, sign: int, options: dict) -> np.ndarray:
    """Return the two lowest or highest eigenvalues. A path-like chain's are found by bisection."""
    size = symmetric.shape[0]
    order = csgraph.reverse_cuthill_mckee(csr_array(symmetric), True)
    banded = csr_array(symmetric)[order][:, order]
    rows, columns = banded.nonzero()
    if np.abs(rows - columns).max() == 1:
        which = (0, 1) if sign < 0 else (size - 2, size - 1)
        return scipy.linalg.eigvalsh_tridiagonal(banded.diagonal(), banded.diagonal(1), "i", which)
    return np.sort(
        scipy.sparse.linalg.eigsh(symmetric.tocsc(), 2, sigma=sign * (1 + 1e-9), **options)
    )
