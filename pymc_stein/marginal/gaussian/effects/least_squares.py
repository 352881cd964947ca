"""Lay out the factor of a sparse least-squares problem, whose entries change from draw to draw."""

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import spilu

from pymc_stein.graph.program import NotCovered, Routine
from pymc_stein.graph.program.cells import Cells
from pymc_stein.graph.program.operations import Code
from pymc_stein.graph.program.tape import Tape
from pymc_stein.marginal.gaussian.effects import rotations
from pymc_stein.marginal.gaussian.effects.rotations import DRAW, SLOPES, Pattern, Results
from pymc_stein.native.calls import as_rows
from pymc_stein.traces.chunks import CHUNK_CELLS

_MOST_ENTRIES = 5_000_000
"""Of a factor. A program holds each of them twice."""
_UNLIMITED = 2**62


class TooDear(Exception):
    """A factor would cost more than it is worth."""


def row_of_entries(matrix: csr_array) -> np.ndarray:
    """Return the row that each stored entry is in."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _distinct_rows(pattern: csr_array) -> csr_array:
    """Return ones in one row of each pattern. A collision of hashes only costs a worse order."""
    ones = csr_array((np.ones(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
    hashes = ones @ np.sin(np.arange(1, pattern.shape[1] + 1) ** 2.0)
    return ones[np.unique(hashes, return_index=True)[1]]


def _elimination_order(pattern: csr_array, budget: float) -> np.ndarray:
    """Return the unknowns in an order of minimum degree, with those that meet very many last."""
    rows = _distinct_rows(pattern)
    if (np.diff(rows.indptr) ** 2.0).sum() > 2 * budget:
        raise TooDear
    meeting = csr_array(rows.T @ rows)
    degree = np.diff(meeting.indptr)
    # The search would take quadratic time over such a one. This is the limit that AMD has.
    is_dense = degree > 10 * np.sqrt(degree.size)
    sparse = np.flatnonzero(~is_dense)
    if sparse.size:
        graph = meeting[sparse][:, sparse]
        dominant = graph + scipy.sparse.diags_array(1 + 2 * graph.sum(axis=0))
        # SciPy gives SuperLU's ordering only with a factor, so this one drops all that it can.
        options = {"SymmetricMode": True}
        factor = spilu(dominant.tocsc(), 1.0, 1.0, "basic", "MMD_AT_PLUS_A", 0.0, options=options)
        sparse = sparse[np.argsort(factor.perm_c)]
    dense = np.flatnonzero(is_dense)
    return np.concatenate([sparse, dense[np.argsort(degree[dense], kind="stable")]])


def _factor_pattern(rows: csr_array, budget: float) -> csr_array:
    """Return where ``R`` has entries past its diagonal. No row is empty."""
    size = rows.shape[1] - 1
    by_column = rows[:, :size].tocsc()
    firsts = rows.indices[rows.indptr[:-1]][by_column.indices]
    # Their squares by rows are within the budget, which bounds their number.
    pairs = np.empty((2, int(min(np.sqrt(budget * size), _MOST_ENTRIES))), dtype=np.int64)
    marks = np.full((2, size), -1)
    starts = by_column.indptr.astype(np.int64)
    count = rotations.fill_in(starts, firsts.astype(np.int64), marks, pairs)
    if count < 0:
        raise TooDear
    row = np.append(pairs[0, :count], np.arange(size))
    column = np.append(pairs[1, :count], np.full(size, size))
    return csr_array((np.ones(row.size), (row, column)), shape=(size + 1, size + 1))


def _tails(factor: csr_array) -> np.ndarray:
    places = np.arange(factor.nnz)
    row = row_of_entries(factor)
    is_before_gap = factor.indices - places != factor.shape[1] - factor.indptr[row + 1]
    return factor.indptr[:-1] + np.bincount(row[is_before_gap], minlength=factor.shape[0])


class LeastSquares:
    """The layout for some rows, whose last column multiplies one.

    Parameters
    ----------
    pattern : csr_array
        Where the rows have entries. None is empty. All entries are later given in this order.
    factored : int
        So many rows make the sum of squares. Of the rest only the moments are wanted.
    budget : float
        ``TooDear`` is raised if one call would take more multiplications.

    Attributes
    ----------
    place : ndarray
        Each column's place in the factor.
    factor : csr_array
        Where ``R`` has entries past its diagonal.
    work : float
        About how many multiplications one call takes.
    """

    def __init__(self, pattern: csr_array, factored: int, budget: float) -> None:
        self.size = pattern.shape[1] - 1
        self._factored = factored
        order = _elimination_order(pattern[:, : self.size], budget)
        self.place = np.append(np.argsort(order), self.size)
        numbers = np.arange(pattern.nnz)
        rows = csr_array(
            (numbers, self.place[pattern.indices], pattern.indptr.copy()), pattern.shape
        )
        rows.sort_indices()
        rows = rows[self._row_order(rows)]
        self._entry_order = rows.data
        self.factor = _factor_pattern(rows, budget)
        tails = _tails(self.factor)
        self._pattern = Pattern(
            rows.indptr, rows.indices, self.factor.indptr, tails, self.factor.indices
        )
        lengths = np.diff(self.factor.indptr).astype(float)
        self.work = float(lengths @ lengths + lengths[rows.indices].sum())
        if self.work <= budget:
            # How far a rotation goes depends on which entries are still zero, so try one.
            some = 2 + np.sin(np.arange(pattern.nnz + self.size) ** 2.0)
            self.work += self.run(some[None], DRAW, int(budget)).work[0, 0]
        if self.work > budget:
            raise TooDear

    def _row_order(self, rows: csr_array) -> np.ndarray:
        """Order the rows by their first columns, so that a rotation along a walk stops at once.

        Those with one unknown come before all, since they keep the pivots away from zero.
        """
        own = rows[: self._factored]
        has_several = np.diff(own[:, : self.size].indptr) > 1
        order = np.lexsort([own.indices[own.indptr[:-1]], has_several])
        return np.append(order, np.arange(self._factored, rows.shape[0]))

    def _data(self, task: int, budget: int = _UNLIMITED) -> np.ndarray:
        header = [self.size, self._factored, self._pattern.row_start.size - 1, task, budget]
        return np.concatenate([header, *self._pattern], dtype=np.int64)

    @property
    def _lengths(self) -> list[int]:
        rows = self._pattern.row_start.size - 1
        by_unknown = [self.size + 1] * 5
        return [
            1,
            1,
            *by_unknown,
            self.factor.nnz,
            self.factor.nnz,
            rows,
            rows,
            self._entry_order.size,
        ]

    @property
    def width(self) -> int:
        """How many numbers one call gives."""
        return sum(self._lengths)

    def _parts(self, out: np.ndarray) -> Results:
        return Results(*np.split(out, np.cumsum(self._lengths[:-1]), axis=1))

    def runs(self, points: np.ndarray) -> list[np.ndarray]:
        """Split some draws into runs whose results fit in memory."""
        return np.split(points, range(0, len(points), max(CHUNK_CELLS // self.width, 1))[1:])

    def pairs(self, places: np.ndarray) -> np.ndarray:
        """Locate each pair within some sets of unknowns, among ``variance`` and ``covariance``."""
        low = np.minimum(places[..., None], places[..., None, :])
        high = np.maximum(places[..., None], places[..., None, :])
        wide = self.size + 1
        keys = row_of_entries(self.factor) * wide + self.factor.indices
        return np.where(low == high, low, wide + np.searchsorted(keys, low * wide + high))

    def run(self, inputs: np.ndarray, task: int, budget: int = _UNLIMITED) -> Results:
        """Solve for each row of inputs: the entries, and then any noise.

        Unknowns are at their ``place``, and only the rows that are not factored keep their order.
        """
        count = self._entry_order.size
        inputs = as_rows(np.hstack([inputs[:, self._entry_order], inputs[:, count:]]))
        out = np.empty((len(inputs), self.width))
        rotations.for_each_row(rotations.integral().address, self._data(task, budget), inputs, out)
        return self._parts(out)

    def record(self, tape: Tape, entries: Cells) -> Cells:
        """Return the cell of the log of the integral over the unknowns."""

        def pull_back(results: Cells, weights: Cells) -> Cells:
            if weights[:, 1:].any():
                raise NotCovered("the second derivative of a Gaussian integral")
            return tape.apply(Code.SCALE, weights[:, :1], self._parts(results).slopes)

        routine = Routine("Integrate", rotations.integral().address, self._data(SLOPES))
        inputs = entries[self._entry_order][None]
        return tape.call(routine, inputs, self.width - 1, pull_back)[0, :1]


def compressed(matrix: csr_array, budget: float) -> csr_array:
    """Return a matrix with the same sums of squares, and fewer entries if that can be had.

    These are the sufficient statistics, so a draw's cost need not grow with the observations.
    """
    count, size = matrix.shape
    if count <= size:
        return matrix
    try:
        padded = csr_array((matrix.data, matrix.indices, matrix.indptr), (count, size + 1))
        layout = LeastSquares(padded, count, budget)
    except TooDear:
        return matrix
    found = layout.run(np.append(matrix.data, np.zeros(size))[None], DRAW)
    above = csr_array((found.r[0], layout.factor.indices, layout.factor.indptr))
    unit = above[:size, :size] + scipy.sparse.eye_array(size)
    factor = csr_array(scipy.sparse.diags_array(np.sqrt(found.d[0, :size])) @ unit)
    factor = factor[:, layout.place[:size]]
    factor.eliminate_zeros()
    factor = factor[np.diff(factor.indptr) > 0]
    return factor if factor.nnz < matrix.nnz and np.isfinite(factor.data).all() else matrix
