"""The sums and differences of sites that a log density depends on.

A *tie* is a combination of two or more sites, with whole coefficients, that the density reads
through a function that is not linear: a total that is observed, or the deaths ``N - S`` in a
binomial's density. Ties only shape the proposals. One that is missed or spurious costs no
exactness.
"""

import numpy as np
from scipy.sparse import csr_array

from pymc_stein.graph.program.operations import Code
from pymc_stein.steps.tied.circuit import Circuit
from pymc_stein.steps.tied.updates import CODE, FIRST, LEVEL, READERS, SECOND, THIRD, CircuitState

_COMPARISONS = [Code.LESS, Code.LESS_EQUAL, Code.EQUAL]
_CASTS = [Code.TRUNC, Code.FLOOR, Code.RINT, Code.SINGLE]
_LARGEST_COEFFICIENT = 1000
_MOST_ENTRIES = 5_000_000
"""The partial sums of a long series have more coefficients in all than are worth listing."""


def find_ties(circuit: Circuit) -> csr_array:
    """Return the distinct ties, as rows of coefficients with a column for each site."""
    c = circuit.state
    size = len(c.node) - 1
    codes = c.node[:size, CODE]
    readers = csr_array((np.ones(c.readers.size), c.readers, c.node[:, READERS]), (size, size))
    slopes = _slopes(c, circuit.first_constant)
    compares = np.isin(codes, _COMPARISONS)
    # A node is linear if it has slopes and reads only linear nodes. A comparison ends such a run.
    linear = np.diff(slopes.indptr) > 0
    linear[circuit.sites] = True
    while (spoilt := linear & (readers.T @ (~linear | compares) > 0)).any():
        linear &= ~spoilt
    # A sum that is only multiplied, like a spin's neighbours, holds no site in place.
    bends = ~linear & (codes != Code.MULTIPLY)
    is_tie = linear & (compares | (readers @ bends > 0))
    is_tie[circuit.sites] = False

    [nodes] = is_tie.nonzero()
    pending = csr_array((np.ones(nodes.size), (np.arange(nodes.size), nodes)), (nodes.size, size))
    ties = csr_array((nodes.size, circuit.sites.size))
    while pending.nnz and ties.nnz + pending.nnz < _MOST_ENTRIES:
        pending = pending @ slopes
        ties += pending[:, circuit.sites]
    return _distinct(ties[np.flatnonzero(np.diff(pending.indptr) == 0)])


def _slopes(c: CircuitState, first_constant: int) -> csr_array:
    """Return each node's constant slopes in the nodes that sites affect, where it has such."""
    node = c.node[:-1]
    codes = node[:, CODE]
    moves = node[:, LEVEL] > 0
    first, second = node[:, FIRST], node[:, SECOND]
    # A factor that is no constant counts as zero, and so leaves its product without a slope.
    known = np.where(np.arange(c.value.size) >= first_constant, c.value, 0.0)
    with np.errstate(divide="ignore"):
        rules: list[tuple[list[Code], np.ndarray, np.ndarray | float]] = [
            ([Code.ADD, Code.SUBTRACT, *_COMPARISONS, *_CASTS], first, 1.0),
            ([Code.ADD], second, 1.0),
            ([Code.SUBTRACT, *_COMPARISONS], second, -1.0),
            ([Code.NEGATIVE], first, -1.0),
            ([Code.MULTIPLY], first, known.take(second, mode="clip")),
            ([Code.MULTIPLY], second, known[first]),
            ([Code.DIVIDE], first, 1 / known.take(second, mode="clip")),
        ]
    parts = []
    for kinds, operand, slope in rules:
        [rows] = np.isin(codes, kinds).nonzero()
        parts.append((rows, operand[rows], np.broadcast_to(slope, codes.shape)[rows]))
    [sums] = (codes == Code.DOT).nonzero()
    lengths = node[sums, THIRD] - node[sums, SECOND]
    places = np.repeat(node[sums, THIRD] - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
    parts.append((np.repeat(sums, lengths), c.listed[places], c.weights[places]))
    rows, columns, values = map(np.concatenate, zip(*parts))
    kept = moves[columns] & np.isfinite(values) & (values != 0)
    return csr_array((values[kept], (rows[kept], columns[kept])), (len(node), len(node)))


def _distinct(ties: csr_array) -> csr_array:
    """Scale each row to the least whole numbers, and keep one of each kind that has such."""
    ties.eliminate_zeros()
    ties = ties[np.flatnonzero(np.diff(ties.indptr) > 1)]
    if not ties.shape[0]:
        return ties.astype(np.int64)
    ties.sort_indices()
    starts = ties.indptr[:-1]
    lengths = np.diff(ties.indptr)

    def are_whole(values: np.ndarray) -> np.ndarray:
        is_whole = np.isclose(values, np.rint(values), rtol=1e-9, atol=0.0)
        return np.logical_and.reduceat(is_whole & (abs(values) <= _LARGEST_COEFFICIENT), starts)

    unit = np.where(are_whole(ties.data), 1.0, np.minimum.reduceat(abs(ties.data), starts))
    scaled = ties.data / np.repeat(unit * np.sign(ties.data[starts]), lengths)
    usable = are_whole(scaled)
    whole = np.where(np.repeat(usable, lengths), np.rint(scaled), 1).astype(np.int64)
    whole //= np.repeat(np.gcd.reduceat(whole, starts), lengths)
    ties = csr_array((whole, ties.indices, ties.indptr), ties.shape)[np.flatnonzero(usable)]
    fingerprints = ties @ np.random.default_rng(0).integers(2**62, size=ties.shape[1])
    return ties[np.sort(np.unique(fingerprints, return_index=True)[1])]
