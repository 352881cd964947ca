"""Plain and corrected means over all draws, with their errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from pymc_stein.estimation.context import Problem
from pymc_stein.estimation.estimates import Estimates
from pymc_stein.estimation.reading import Folds
from pymc_stein.estimation.sample import Sample
from pymc_stein.numerics.diagnostics import RARE
from pymc_stein.numerics.standard_errors import BatchSums

_KEPT_SUMS = 6_000_000
_UNREACHED = 2.0
"""Weights that outrun the draws show about a quarter of their variance."""

Series = Callable[[Sample, int], tuple[np.ndarray, np.ndarray | None]]
"""From some draws of one fold to values, and perhaps controls to subtract, as (draw, ...)."""


@dataclass
class _Summer:
    series: Series
    folds: Folds
    length: int
    batch: int

    def __call__(self, pieces: Iterator[Sample]) -> tuple[int, dict[int, list], np.ndarray]:
        """Return the chain, sums by their first batch, and the values' unweighted moments."""
        found: dict[int, list] = {}
        moments: Any = 0.0
        for piece in pieces:
            for fold, part in self.folds.runs(piece.index):
                sample = piece.rows(part)
                with np.errstate(all="ignore"):
                    values, controls = self.series(sample, fold)
                    values = values.reshape(len(sample), -1)
                    moments += np.stack([values.sum(axis=0), np.einsum("nq,nq->q", values, values)])
                batch = sample.index % self.length // self.batch
                terms = [(np.ones(len(sample)), sample.weights), (values, sample.weights)]
                if controls is not None:
                    terms.append((controls.reshape(values.shape), sample.control_weights))
                sums = [_by_batch(weights, batch) @ term for term, weights in terms]
                for new, old in zip(sums, found.get(batch[0], [])):
                    new[0] += old[0]  # The run before lay wholly inside this batch.
                found[batch[0]] = sums
        return int(sample.index[0] // self.length), found, moments


def _by_batch(weights: np.ndarray, batch: np.ndarray) -> scipy.sparse.csr_array:
    """Return the matrix that sums each batch's weighted rows. Weightless rows may hold NaN."""
    kept = np.flatnonzero(weights)
    starts = np.searchsorted(batch[kept], np.arange(batch[0], batch[-1] + 2))
    return scipy.sparse.csr_array((weights[kept], kept, starts), (len(starts) - 1, len(batch)))


def accumulate(
    problem: Problem,
    series: Series,
    shape: tuple[int, ...],
    cost: int = 4,
    method: str = "autocorrelation",
    cautious: Any = False,
) -> Estimates:
    """Average some series over all draws. Each draw costs ``cost`` numbers per series.

    A corrected mean's error is always cautious, and a plain one's where asked or weighted.
    """
    (chains, length) = problem.draws.shape
    count = int(np.prod(shape))
    method = "independent" if problem.draws.is_nested else method
    batch = 1 if method == "independent" else -(-problem.draws.size * count // _KEPT_SUMS)
    batch = max(min(batch, length // 16), 1)
    weights = np.zeros((chains, -(-length // batch)))
    plain = np.zeros((*weights.shape, count))
    controls = None
    moments = np.zeros((2, count))
    summer = _Summer(series, problem.folds, length, batch)
    for chain, found, more in problem.map(summer, cost * count):
        moments += more
        for first, sums in found.items():
            if len(sums) == 3 and controls is None:
                controls = np.zeros_like(plain)
            for total, part in zip([weights, plain, controls], sums):
                total[chain, first : first + len(part)] += part  # type: ignore[index]
    shrinkage = problem.draws.shrinkage
    # A batch's mean is less extreme than its draws are.
    missing = problem.missing * np.sqrt(batch)
    naive = BatchSums(plain, weights, shrinkage, missing)
    result = Estimates(naive.mean, error := naive.error(method), naive.mean, error)
    if np.any(cautious := cautious | (problem.overlap is not None and not problem.exact)):
        chosen = np.broadcast_to(cautious, shape).ravel()
        error[chosen] = replace(naive, sums=plain[..., chosen]).error(method, cautious=True)
    if controls is not None:
        corrected = replace(naive, sums=np.subtract(plain, controls, out=controls))
        result.estimate = corrected.mean
        result.mcse = corrected.error(method, cautious=True)
        # Even an exact fit is limited: PyTensor keeps some of a model's constants as float32.
        least = 5e-8 * error * np.sqrt(problem.draws.size) + 1e-13 * np.abs(result.estimate)
        result.mcse = np.maximum(result.mcse, np.minimum(least, error))
    if problem.overlap is not None and problem.overlap.poor and not problem.exact:
        # With all weight on a few draws their spread vanishes, and the error does not.
        mean, square = moments / problem.draws.size
        spread = np.sqrt(np.maximum(square - mean**2, 0.0) / problem.overlap.size)
        result.naive_mcse = np.fmax(error, np.hypot(spread, result.naive - mean))
        result.estimate, result.mcse = result.naive, result.naive_mcse
    elif problem.overlap is not None and problem.overlap.doubtful and not problem.exact:
        result.mcse = result.naive_mcse = _UNREACHED * error
    return Estimates(*(array.reshape(shape) for array in vars(result).values()))


def widen_rare(
    problem: Problem, found: Estimates, counts: np.ndarray, step: Any, fixed: Any = None
) -> Estimates:
    """Widen the errors for series that hardly ever move, given their moves in the training set.

    A series that has never moved, though it could move by ``step``, gets the error that makes
    its 95% interval reach the bound for an unseen event. A few moves earn the plain mean no less.
    Those that cannot move are ``fixed``: by default, the elements that the model fixes.
    """
    count = counts * problem.stride / problem.repeats
    rare = (count > 0) & (count < RARE)
    fixed = problem.fixed if fixed is None else fixed
    unseen = (count == 0) & ~fixed & (found.naive_mcse <= 1e-13 * np.abs(found.naive))
    bound = step * problem.unseen_error
    # Under weights, a few draws can stand for an event that is far rarer than one draw.
    naive_floor = np.where(unseen | (rare & (problem.overlap is None)), bound, 0.0)
    naive_mcse = np.maximum(found.naive_mcse, naive_floor)
    mcse = np.maximum(found.mcse, np.where(unseen, bound, 0.0))
    mcse = np.where(found.mcse == found.naive_mcse, naive_mcse, mcse)
    return Estimates(found.estimate, mcse, found.naive, naive_mcse)
