"""Cross-fitted regression of each target on a few controls of its own, from running sums."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

RIDGE = 1e-11
STICKY = 8
"""From this window on, coefficients are also fitted to local sums."""
_REFINEMENTS = (2, 8)


def unseen_ridge(largest: np.ndarray, window: int) -> np.ndarray:
    """Return the sum of squares that one more excursion would add to a control of a discrete pair.

    Two such controls can differ only at a state that no draw shows. Their difference is then that
    state's small, smooth chance, whose mean is not zero without the rare jump that balances it,
    and least squares would magnify it without limit. This stands in for the jump.
    """
    return largest**2 * window / 2


def unbiased(solution: np.ndarray, solve: Callable, ridge: np.ndarray) -> np.ndarray:
    """Undo a ridge's bias by iteration, so that an exact fit stays exact. Controls are on axis -2.

    Each step is the last one times ridge / variance. Along a direction that the ridge is there to
    hold, steps do not shrink, so a target goes on past the first few only while its own do.
    """
    fewest, most = _REFINEMENTS if ridge.max() > RIDGE else (1, 1)
    step = solution
    for k in range(most):
        size = np.abs(step).max(axis=-2, keepdims=True)
        step = solve(ridge * step)
        if k >= fewest:
            step = step * (np.abs(step).max(axis=-2, keepdims=True) < size / 4)
        solution = solution + step
        if np.abs(step).max(initial=0.0) <= 1e-12 * np.abs(solution).max(initial=0.0):
            break
    return solution


def batch_sums(values: np.ndarray, size: int) -> np.ndarray:
    """Sum consecutive rows, ``size`` at a time."""
    if size == 1:
        return values
    whole = len(values) // size * size
    sums = values[:whole].reshape(whole // size, size, *values.shape[1:]).sum(axis=1)
    if whole == len(values):
        return sums
    return np.concatenate([sums, values[whole:].sum(axis=0, keepdims=True)])


def _gram(columns: list[np.ndarray]) -> np.ndarray:
    shape = np.broadcast_shapes(*(column.shape[1:] for column in columns))
    gram = np.empty((len(columns), len(columns), *shape))
    for a, first in enumerate(columns):
        for b, second in enumerate(columns[: a + 1]):
            gram[a, b] = gram[b, a] = np.einsum("n...,n...->...", first, second)
    return np.moveaxis(gram, (0, 1), (-2, -1))


class Stack:
    """The second moments, by fold, of targets and their controls, for rows and for local sums.

    ``jumpy`` marks the targets whose controls come from a discrete pair.
    """

    def __init__(self, folds: int, window: int, jumpy: Any = False) -> None:
        self.window = window
        self._jumpy = jumpy
        self._largest: Any = 0.0
        self._fine: list[Any] = [0.0] * folds
        self._coarse: list[Any] = [0.0] * folds

    def add(
        self, fold: int, target: np.ndarray, controls: Sequence[np.ndarray], weights: np.ndarray
    ) -> None:
        """Count in some weighted rows. Each control broadcasts against ``target``."""
        columns = [target, weights.reshape(-1, *[1] * (target.ndim - 1)), *controls]
        with np.errstate(all="ignore"):
            self._fine[fold] += _gram(columns)
            self._coarse[fold] += _gram([batch_sums(column, self.window) for column in columns])
        if np.any(self._jumpy):
            tops = [0 * target[0], *(np.abs(control).max(axis=0) for control in controls)]
            tops = np.nan_to_num(np.stack(np.broadcast_arrays(*tops), axis=-1), posinf=0.0)
            self._largest = np.maximum(self._largest, tops * np.expand_dims(self._jumpy, -1))

    def choose(
        self, fixed: Sequence[tuple[np.ndarray, Any]], free: Any = True, plain: Any = True
    ) -> np.ndarray:
        """Return the best candidate's coefficients, with shape (fold, control, *target).

        The candidates are no control where ``plain``, each of ``fixed`` (coefficients, and where
        they are allowed), and least squares where ``free``. The least held-out error wins.
        """
        fine, coarse = (np.stack(np.broadcast_arrays(*g)) for g in (self._fine, self._coarse))
        broken = ~np.isfinite(fine).all(axis=(0, -1, -2))
        fine[:, broken] = coarse[:, broken] = np.eye(fine.shape[-1])
        chosen = np.zeros((*fine.shape[:-2], fine.shape[-1] - 2))
        reference = _held_out(coarse, chosen)
        best = np.where(plain, reference, np.inf)
        candidates = [(np.moveaxis(part, 0, -1), allowed) for part, allowed in fixed]
        ridge = unseen_ridge(self._largest, self.window)
        candidates.append((_least_squares(fine, ridge), free))
        if self.window >= STICKY:
            candidates.append((_least_squares(coarse, ridge * self.window / 2), free))
        for coefficients, allowed in candidates:
            coefficients = np.broadcast_to(coefficients, chosen.shape)
            loss = np.maximum(_held_out(coarse, coefficients), 1e-14 * reference)
            better = allowed & ~broken & (loss < 0.97 * best)
            best = np.where(better, loss, best)
            chosen[:, better] = coefficients[:, better]
        return np.moveaxis(chosen, -1, 1)


def _least_squares(grams: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    total = grams.sum(axis=0)
    norms = np.sqrt(np.einsum("...kk->...k", total))[..., 1:, None]
    norms = np.where(norms > 1e-150, norms, 1.0)
    ridge = RIDGE + np.expand_dims(ridge, -1) / norms**2
    solutions = []
    for gram in grams:
        others = total - gram
        square = others[..., 1:, 1:] / norms / norms.swapaxes(-1, -2)
        square += ridge * np.eye(square.shape[-1])
        solve = partial(np.linalg.solve, square)
        solution = unbiased(solve(others[..., 1:, :1] / norms), solve, ridge)
        solutions.append((solution / norms)[..., 1:, 0])
    return np.stack(solutions)


def _held_out(grams: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return the residuals' sum of squares about their one overall mean."""
    lead = np.broadcast_to([1.0, 0.0], (*coefficients.shape[:-1], 2))
    vector = np.concatenate([lead, -coefficients], axis=-1)
    product = np.einsum("...ab,...b->...a", grams, vector)
    squares = (product * vector).sum(axis=(0, -1))
    return squares - product[..., 1].sum(axis=0) ** 2 / grams[..., 1, 1].sum(axis=0)


def combine(controls: Sequence[np.ndarray], coefficients: np.ndarray) -> np.ndarray:
    """Return the sum of the controls times one fold's coefficients, leaving out unused ones."""
    total = np.zeros((len(controls[0]), *coefficients.shape[1:]))
    for control, factor in zip(controls, coefficients):
        if factor.any():
            with np.errstate(invalid="ignore"):
                np.add(total, control * factor, out=total, where=factor.all() or factor != 0)
    return total
