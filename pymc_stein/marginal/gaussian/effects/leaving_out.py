"""The likelihood of a group of observations given the others, with the effects integrated out.

With ``e`` the group's residuals at the effects' mean, ``A`` their slopes and ``S`` the effects'
covariance, it is that of a normal ``e`` with the covariance ``I - A S A'`` (Bürkner, Gabry and
Vehtari 2021, for single observations). So one factor serves all groups.
"""

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from pymc_stein.graph.program.cells import joined
from pymc_stein.marginal.block import Folds, Given
from pymc_stein.marginal.gaussian.effects.least_squares import (
    LeastSquares,
    TooDear,
    row_of_entries,
)
from pymc_stein.marginal.gaussian.effects.rotations import DRAW, MOMENTS
from pymc_stein.marginal.gaussian.effects.system import System

_AMPLE = 10
"""There is nothing to fall back on, so this may cost so many times the usual budget."""


class LeftOut:
    """A function from draws to ``log p(y_g | y_-g, rest)``, as (draw, group).

    Groups that each read many effects would make the factor dense. If they are few, the integral
    is taken without each in turn.
    """

    def __init__(self, system: System, folds: Folds) -> None:
        self._layout = system.layout
        self._count = folds.count
        group = np.full(system.constants.size, -1)
        for owner, labels in folds.labels.items():
            group[system.slices[owner]] = np.ravel(labels)
        seen = np.flatnonzero(group >= 0)
        constants = system.tape.add_up(folds.count, group[seen], system.constants[seen])
        pattern, entries = system.rows_of(system.residuals)
        self._values = system.function(joined([constants, entries]))
        self._pattern = pattern
        self._group = group[system.element]
        budget = _AMPLE * system.budget
        try:
            self._prepare_groups(budget)
            self._change = self._by_covariance
        except TooDear:
            self._solver = LeastSquares(pattern, pattern.shape[0], budget / folds.count)
            self._change = self._by_refitting

    def __call__(self, given: Given) -> np.ndarray:
        """Return the log likelihoods."""
        found = []
        for points in self._solver.runs(given.rows(self._layout)):
            constants, entries = np.split(self._values(points), [self._count], axis=1)
            found.append(constants + self._change(entries))
        return np.concatenate(found)

    def _by_refitting(self, entries: np.ndarray) -> np.ndarray:
        of_entry = self._group[row_of_entries(self._pattern)]
        noise = np.zeros((len(entries), self._solver.size))
        logs = [
            self._solver.run(np.hstack([entries * (of_entry != k), noise]), DRAW).value
            for k in range(self._count + 1)
        ]
        return logs[-1] - np.hstack(logs[:-1])

    def _prepare_groups(self, budget: float) -> None:
        """Find the unknowns that each group reads, and make room for their covariances."""
        pattern = self._pattern
        rows = np.flatnonzero(self._group >= 0)
        shape = (self._count, pattern.shape[0])
        members = csr_array((np.ones(rows.size), (self._group[rows], rows)), shape)
        offset = csr_array(np.ones((self._count, 1)))
        read = csr_array(scipy.sparse.hstack([members @ pattern[:, :-1], offset], format="csr"))
        read.sort_indices()
        both = csr_array(scipy.sparse.vstack([pattern, read], format="csr"))
        self._solver = LeastSquares(both, pattern.shape[0], budget)
        self._spare = read.nnz
        sizes = np.column_stack([np.diff(members.indptr), np.diff(read.indptr)])
        if (sizes.prod(axis=1) * sizes[:, 1]).sum() > budget:
            raise TooDear
        numbered = csr_array((1.0 + np.arange(pattern.nnz), pattern.indices, pattern.indptr))
        self._batches = []
        for height, width in np.unique(sizes[sizes[:, 0] > 0], axis=0):
            groups = np.flatnonzero((sizes == (height, width)).all(axis=1))
            own = members.indices[members.indptr[groups, None] + np.arange(height)]
            columns = read.indices[read.indptr[groups, None] + np.arange(width)]
            down, across = np.broadcast_arrays(own[:, :, None], columns[:, None])
            places = numbered[down.ravel(), across.ravel()].astype(np.int64).reshape(down.shape)
            unknowns = self._solver.place[columns]
            self._batches.append((groups, places, unknowns, self._solver.pairs(unknowns[:, :-1])))

    def _by_covariance(self, entries: np.ndarray) -> np.ndarray:
        results = self._solver.run(np.pad(entries, ((0, 0), (0, self._spare))), MOMENTS)
        covariances = np.hstack([results.variance, results.covariance])
        entries = np.pad(entries, ((0, 0), (1, 0)))
        change = np.zeros((len(entries), self._count))
        for groups, places, unknowns, pairs in self._batches:
            rows = entries[:, places]
            residual = rows @ results.x[:, unknowns, None]
            change[:, groups] = _log_density(residual, rows[..., :-1], covariances[:, pairs])
        return change


def _log_density(residual: np.ndarray, slopes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return ``log|M| / 2 - e' inv(M) e / 2`` for ``M = I - A S A'``, in the smaller space."""
    height, width = slopes.shape[-2:]
    if height <= width:
        left = np.eye(height) - slopes @ covariance @ slopes.mT
        square = residual.mT @ np.linalg.solve(left, residual)
    else:
        left = np.eye(width) - covariance @ (slopes.mT @ slopes)
        pull = slopes.mT @ residual
        square = residual.mT @ residual + pull.mT @ np.linalg.solve(left, covariance @ pull)
    return (np.linalg.slogdet(left)[1] - square[..., 0, 0]) / 2
