"""Cross-fitted regression of many targets on one set of controls.

Rows arrive multiplied by their weights, so that a sum of rows is a weighted sum. Each fold's
coefficients are fitted on the other folds.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.sparse

from pymc_stein.numerics.stacking import RIDGE, STICKY, Stack, batch_sums, unbiased, unseen_ridge

_SCREENED = 8
_LEAST_LOSS = 1e-7
"""Controls that need caution claim no less than this share of the plain loss."""

_CELLS = 4_000_000


@dataclass
class Rows:
    """What a fit must know about the rows: ``folds`` are slices, in order."""

    weights: np.ndarray
    folds: list[slice]
    window: int
    """Sums over this many rows are nearly independent."""

    def sums(self, values: np.ndarray) -> list[np.ndarray]:
        """Return each fold's sums over its windows."""
        return [batch_sums(values[part], self.window) for part in self.folds]

    def loss(self, residuals: np.ndarray) -> np.ndarray:
        """Return a multiple of the long-run variance of each column's weighted mean."""
        return self.spread(self.sums(residuals))

    def spread(self, by_fold: list[np.ndarray]) -> np.ndarray:
        """Return the loss, from the residuals' :meth:`sums`."""
        mean = sum(sums.sum(axis=0) for sums in by_fold) / self.weights.sum()
        total = np.zeros(mean.shape)
        for sums, weights in zip(by_fold, self.sums(self.weights)):
            centred = sums - weights[:, None] * mean
            total += np.einsum("nq,nq->q", centred, centred)
        return np.nan_to_num(total, nan=np.inf)


@dataclass
class LinearFit:
    """For each fold and target, a combination of controls: dense on the first few, or sparse."""

    dense: np.ndarray
    sparse: list[scipy.sparse.csc_array]
    inflation: np.ndarray
    """The variance of a cross-fitted mean over what its residuals alone suggest."""

    def predict(self, controls: np.ndarray, fold: int) -> np.ndarray:
        """Return each target's combination at some rows of one fold."""
        result = controls[:, : self.dense.shape[1]] @ self.dense[fold]
        return result + controls @ self.sparse[fold] if self.sparse else result

    def coefficients(self, fold: int, rows: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the coefficients at some pairs of a control and a target, which broadcast."""
        rows, targets = np.broadcast_arrays(rows, targets)
        result = np.zeros(rows.shape)
        inside = rows < self.dense.shape[1]
        result[inside] = self.dense[fold, rows[inside], targets[inside]]
        if self.sparse and rows.size:
            result += self.sparse[fold][rows.ravel(), targets.ravel()].reshape(rows.shape)
        return result


def fit(
    controls: np.ndarray,
    targets: np.ndarray,
    rows: Rows,
    levels: Sequence[int],
    screened: np.ndarray | None = None,
    jumps: np.ndarray | None = None,
    caution: Callable[[int], float] = lambda size: 1.0,
) -> LinearFit:
    """Choose, for each target, the candidate with the least held-out error.

    The candidates are no control, the first ``k`` controls for each ``k`` in ``levels``, and the
    few controls in the target's row of ``screened``. ``jumps`` has the least size of a jump
    for each control of a discrete pair, and zero for the others. ``caution`` gives the factor by
    which the residuals of so many controls understate their variance.
    """
    count = targets.shape[1]
    jumps = np.zeros(controls.shape[1]) if jumps is None else jumps
    size = max(levels, default=0)
    result = LinearFit(np.zeros((len(rows.folds), size, count)), [], np.ones(count))
    best = rows.loss(targets)
    least = _LEAST_LOSS * best
    fits = _nested(controls[:, :size], targets, rows, levels, jumps[:size])
    for coefficients, loss, optimism in fits:
        factor = caution(coefficients.shape[1])
        loss = factor * loss
        better = loss < 0.97 * best
        best[better] = loss[better]
        np.copyto(result.dense[:, : coefficients.shape[1]], coefficients, where=better)
        np.copyto(result.dense[:, coefficients.shape[1] :], 0.0, where=better)
        # The folds' errors are correlated, since each fold is in every other one's fit.
        result.inflation[better] = factor * (1 + optimism[better] / 2)
        if factor > 1:
            result.inflation[better] *= np.maximum(least[better] / (loss[better] + 1e-300), 1.0)
        else:
            least = np.minimum(least, best)
    if screened is not None:
        coefficients, residuals = _sparse(controls, targets, rows, screened, jumps)
        better = rows.loss(residuals) < best
        result.dense[:, :, better] = 0.0
        result.inflation[better] = 1.0
        places = (screened.ravel(), np.repeat(np.arange(count), screened.shape[1]))
        shape = (controls.shape[1], count)
        result.sparse = [
            scipy.sparse.csc_array(((part.T * better[:, None]).ravel(), places), shape=shape)
            for part in coefficients
        ]
    used = np.flatnonzero(result.dense.any(axis=(0, 2))).max(initial=-1) + 1
    result.dense = result.dense[:, :used].copy()
    return result


def _nested(
    controls: np.ndarray, targets: np.ndarray, rows: Rows, levels: Sequence[int], jumps: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each level's coefficients, held-out loss, and share of error due to the fit."""
    if not levels:
        return
    design = np.column_stack([rows.weights, controls])
    norms = np.sqrt(np.einsum("nk,nk->k", design, design))
    norms[norms == 0] = 1.0
    design /= norms
    jumps = np.append(0.0, jumps) / norms
    largest = np.maximum.reduce([design.max(axis=0), -design.min(axis=0), jumps]) * (jumps > 0)
    ridge = RIDGE + unseen_ridge(largest, rows.window)
    versions = [(design, targets, list(levels))]
    few = [k for k in levels if 5 * k * rows.window <= len(design)]
    if rows.window >= STICKY and few:
        # Fitting local averages minimises the long-run variance, which is what a sticky chain has.
        both = (design[:, : few[-1] + 1], targets)
        x, y = (scipy.ndimage.uniform_filter1d(part, rows.window, axis=0) for part in both)
        versions.append((x, y, few))
    sums = list(zip(rows.sums(design), rows.sums(targets)))
    for x, y, sizes in versions:
        factors = [_Factor.of(gram, ridge, y.shape[1]) for gram in _without_each_fold(x, x, rows)]
        # Nested sets share the first half of each solve.
        halves = list(map(_Factor.solve, factors, _without_each_fold(x, y, rows)))
        squares = np.stack([np.einsum("nq,nq->q", y[part], y[part]) for part in rows.folds])
        systems = list(zip(factors, halves, squares.sum(axis=0) - squares))
        for k in np.add(sizes, 1):
            solutions = np.stack(
                [_solve(f.first(k), b[:k], total, ridge[:k, None]) for f, b, total in systems]
            )[:, 1:]
            mean = solutions.mean(axis=0)
            loss = rows.spread([t - c[:, 1:k] @ own for (c, t), own in zip(sums, solutions)])
            inside = rows.spread([t - c[:, 1:k] @ mean for c, t in sums])
            with np.errstate(all="ignore"):
                optimism = np.clip(np.nan_to_num(1 - inside / loss), 0.0, 1.0)
            yield solutions / norms[1:k, None], loss, optimism


def _without_each_fold(left: np.ndarray, right: np.ndarray, rows: Rows) -> list[np.ndarray]:
    """Return ``left.T @ right`` over the rows outside each fold, in one pass."""
    parts = [left[part].T @ right[part] for part in rows.folds]
    whole = sum(parts)
    return [np.subtract(whole, part, out=part) for part in parts]


@dataclass
class _Factor:
    """A lower Cholesky factor. For many targets it is inverted, since BLAS multiplies faster."""

    triangle: np.ndarray
    inverted: bool

    @classmethod
    def of(cls, gram: np.ndarray, ridge: np.ndarray, targets: int) -> "_Factor":
        gram[np.diag_indices_from(gram)] += ridge[: len(gram)]
        lower = scipy.linalg.cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
        inverted = targets > 2 * len(gram)
        return cls(scipy.linalg.lapack.dtrtri(lower, lower=1)[0] if inverted else lower, inverted)

    def first(self, count: int) -> "_Factor":
        """Return the factor of the first few controls."""
        return _Factor(np.asfortranarray(self.triangle[:count, :count]), self.inverted)

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve with the triangle. From the right, BLAS takes NumPy's rows as they lie."""
        routine = scipy.linalg.blas.dtrmm if self.inverted else scipy.linalg.blas.dtrsm
        return routine(1.0, self.triangle, right.T, side=1, lower=1, trans_a=not transposed).T


def _solve(factor: _Factor, half: np.ndarray, total: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """Solve with the ridge, and then undo most of its bias, so that an exact fit stays exact.

    ``total`` is each target's sum of squares. The ridge adds at most ``ridge · solution²`` to what
    is left of that, so most targets need no second solve.
    """

    def solve(right: np.ndarray) -> np.ndarray:
        return factor.solve(factor.solve(right), transposed=True)

    solution = factor.solve(half, transposed=True)
    left = total - np.einsum("kq,kq->q", half, half)
    close = np.einsum("kq,kq->q", solution, ridge * solution) > 1e-6 * left
    if close.any():
        solution[:, close] = unbiased(solution.compress(close, axis=1), solve, ridge)
    return solution


def screen(anchors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return, for each target, the few anchors that are most correlated with it."""
    anchors = (anchors - anchors.mean(axis=0)).astype(np.float32)
    anchors /= np.maximum(np.linalg.norm(anchors, axis=0), 1e-30)
    count = min(_SCREENED, anchors.shape[1])
    step = max(_CELLS // anchors.shape[1], 1)
    parts = []
    for k in range(0, targets.shape[1], step):
        strength = np.abs(targets[:, k : k + step].T.astype(np.float32) @ anchors)
        parts.append(np.argpartition(-strength, count - 1, axis=1)[:, :count].copy())
    return np.concatenate(parts)


def _sparse(
    controls: np.ndarray, targets: np.ndarray, rows: Rows, screened: np.ndarray, jumps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return coefficients of shape (fold, place in ``screened``, target), and the residuals."""
    count, width = screened.shape
    coefficients = np.empty((len(rows.folds), width, count))
    residuals = np.empty_like(targets)
    step = max(_CELLS // (len(targets) * width), 1)
    for k in range(0, count, step):
        some = slice(k, k + step)
        own = [np.take(controls, column, axis=1) for column in screened[some].T]
        stack = Stack(len(rows.folds), rows.window, jumps[screened[some]].any(axis=1))
        for fold, part in enumerate(rows.folds):
            stack.add(fold, targets[part, some], [c[part] for c in own], rows.weights[part])
        coefficients[:, :, some] = chosen = stack.choose([])
        for fold, part in enumerate(rows.folds):
            fitted = sum(c[part] * factor for c, factor in zip(own, chosen[fold]))
            residuals[part, some] = targets[part, some] - fitted
    return coefficients, residuals
