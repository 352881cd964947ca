"""The Langevin pair, along one fixed direction for each element of a statistic.

For a direction v and any smooth f, ``f'(W) v·∇W + f(W) v·g`` has mean zero, where g is the score.
So ``v·g`` plays the part of D1, and ``v·∇W`` that of D2 / 2. The direction with the least noise is
the one for which ``v·g`` best predicts W.
"""

import numpy as np

from pymc_stein.models.breaks import is_continuous
from pymc_stein.models.natural import ends
from pymc_stein.models.statistic import Part, Statistic
from pymc_stein.models.target import Target
from pymc_stein.numerics import regression
from pymc_stein.numerics.warp import IDENTITY, LOG, LOGIT, Warp
from pymc_stein.pairs.sample import Sample
from pymc_stein.structure.sites import prior_evaluator

_STEP, _MOST_AXES = 1e-5, 16
_MOST_DIFFERENCES = 60_000
"""How many values of an expression a draw may cost in central differences."""


class LangevinPair:
    """Directions that are fitted on the other folds of a pilot sample.

    Attributes
    ----------
    followed : ndarray
        Which elements' slopes are known.
    warp : Warp
        The scale on which each element is nearest to normal.
    """

    def __init__(
        self, pilot: Sample, rows: regression.Rows, statistic: Statistic, target: Target | None
    ) -> None:
        assert pilot.position is not None and pilot.score is not None
        self.target, self.warp = target, Warp.of(IDENTITY, statistic.size)
        self._twin, self._spread = np.full(statistic.size, -1), pilot.position.std(axis=0)
        self._differenced: list[tuple[Part, np.ndarray]] = []
        self.followed = np.zeros(statistic.size, dtype=bool)
        for part in statistic.parts:
            if not part.whole and part.size:
                self._attach(part, pilot)
        self._own = own = np.flatnonzero(self.followed)
        warped = self.warp(pilot.values)[:, own]
        warped = (warped - warped.mean(axis=0)) / warped.std(axis=0)
        count, size = pilot.score.shape
        levels = [size] if size <= min(count / 2.5, 2000) and size * own.size <= 4e6 else []
        sparse = own.size and (size > count / 20 or not levels)
        scaled = pilot.control_weights[:, None]
        self._fit = regression.fit(
            pilot.score * scaled,
            -warped * scaled,
            regression.Rows(pilot.control_weights, rows.folds, 1),
            levels,
            regression.screen(pilot.position, warped) if sparse else None,
        )
        # All folds' directions get one length. Otherwise a later fit, made on the other folds'
        # lengths, would depend on the fold that it corrects, and be biased.
        self._lengths = np.ones((len(rows.folds), statistic.size))
        some = _some_rows(pilot)
        with np.errstate(all="ignore"):
            slopes = [
                self(some, k)[1] / self.warp.stretch(some.values) for k in range(len(rows.folds))
            ]
            means = np.mean(slopes, axis=1)
            self._lengths = np.where((means > 0).all(axis=0), means.mean(axis=0) / means, 1.0)

    def _attach(self, part: Part, pilot: Sample) -> None:
        """Find how to get the slopes of one array, if there is a way."""
        assert pilot.position is not None
        values, columns = pilot.values[:, part.columns], np.arange(part.size) + part.columns.start
        usable = np.isfinite(values).all(axis=0) & (values != values[0]).any(axis=0)
        inputs = np.arange(pilot.position.shape[1])
        if self.target is not None and part.expression is not None:
            used = self.target.layout.positions(self.target.on_points(part.expression)[1])
            inputs = np.flatnonzero(np.isin(self.target.positions, used))
        if not inputs.size:
            return
        # A statistic that merely equals a coordinate at every draw may differ from it elsewhere.
        if self.target is None or part.expression in self.target.model.free_RVs:
            for warp in self._candidates(part):
                twin = _twins(warp(values), pilot.position[:, inputs])
                found = (twin >= 0) & usable
                self._twin[columns[found]], self.warp[columns[found]] = (
                    inputs[twin[found]],
                    warp[found],
                )
            self.followed[columns] = self._twin[columns] >= 0
        if self.target is None or part.expression is None or self.followed[columns].all():
            return
        target, (expression, variables) = self.target, self.target.on_points(part.expression)
        affordable = min(part.size, inputs.size) * part.size <= _MOST_DIFFERENCES
        key = ("continuous", expression)
        if affordable and target.remembered(key, lambda: is_continuous(expression, target)):
            self._twin[columns], self.followed[columns] = -1, usable
            self._differenced.append((part, inputs))
            if set(variables).isdisjoint(target.discrete):  # A flip could leave a warp's domain.
                self._straighten(part, inputs, pilot)

    def _candidates(self, part: Part) -> list[Warp]:
        """Return the usual warps, and the one that a free variable's bounds suggest."""
        found = [Warp.of(kind, part.size) for kind in (LOGIT, LOG, IDENTITY)]
        if self.target is not None and part.expression in self.target.model.free_RVs:
            model, point = self.target.model, self.target.layout.point
            transform = model.rvs_to_transforms.get(part.expression)
            if transform is not None:
                low, high = ends(part.expression, transform, prior_evaluator(model, point))
                found.insert(0, Warp.between(low.ravel(), high.ravel()))
        return found

    def _straighten(self, part: Part, inputs: np.ndarray, pilot: Sample) -> None:
        """Choose the warp under which each element's slope varies least."""
        assert pilot.position is not None
        some = _some_rows(pilot)
        values, position = pilot.values[:, part.columns], pilot.position[:, inputs]
        with np.errstate(all="ignore"):
            z = np.nan_to_num((values - values.mean(axis=0)) / values.std(axis=0))
            slopes = self._slopes(
                some, part, inputs, (position - position.mean(axis=0)).T @ z / len(z)
            )
            best = np.full(part.size, np.inf)
            for warp in self._candidates(part)[::-1] + Warp.fitted(
                some.values[:, part.columns], slopes
            ):
                scaled = slopes / warp.stretch(some.values[:, part.columns])
                spread = np.nan_to_num(scaled.std(axis=0) / np.abs(scaled.mean(axis=0)), nan=1e300)
                better = (spread < 0.8 * best - 1e-6) & np.isfinite(warp(values)).all(axis=0)
                better &= (spread < 1e-3) | np.isin(warp.low, 0.0)  # A fitted bound must be exact.
                best = np.where(better, spread, best)
                self.warp[part.columns.start + np.flatnonzero(better)] = warp[better]

    def __call__(self, sample: Sample, fold: int) -> tuple[np.ndarray, np.ndarray]:
        """Return ``v·g`` and ``v·∇W`` at some draws of one fold. Both are zero where unknown."""
        assert sample.score is not None
        drift, slope = np.zeros(sample.values.shape), np.zeros(sample.values.shape)
        drift[:, self._own] = self._fit.predict(sample.score, fold)
        twinned = np.flatnonzero(self._twin[self._own] >= 0)
        columns = self._own[twinned]
        slope[:, columns] = self._fit.coefficients(fold, self._twin[columns], twinned)
        slope *= self.warp.stretch(sample.values)
        for part, inputs in self._differenced:
            known, direction = self.followed[part.columns], np.zeros((inputs.size, part.size))
            places = np.searchsorted(self._own, np.flatnonzero(known) + part.columns.start)
            direction[:, known] = self._fit.coefficients(fold, inputs[:, None], places)
            slope[:, part.columns] = self._slopes(sample, part, inputs, direction)
        return drift * self._lengths[fold], slope * self._lengths[fold]

    def _difference(
        self, sample: Sample, part: Part, inputs: np.ndarray, step: np.ndarray
    ) -> np.ndarray:
        """Return an array's derivative along a step in some inputs, by a central difference."""
        assert self.target is not None and sample.points is not None
        shift = np.zeros(sample.points.shape[1])
        shift[self.target.positions[inputs]] = _STEP * step
        ends = self.target.function(part.expression)(
            np.concatenate([sample.points + shift, sample.points - shift])
        )
        return (ends[: len(sample)] - ends[len(sample) :]) / (2 * _STEP)

    def _slopes(
        self, sample: Sample, part: Part, inputs: np.ndarray, direction: np.ndarray
    ) -> np.ndarray:
        """Go along each input or along each direction, whichever is fewer."""
        if part.size < inputs.size:
            along = (self._difference(sample, part, inputs, v) for v in direction.T)
            return np.column_stack([change[:, k] for k, change in enumerate(along)])
        steps = np.diag(self._spread[inputs])
        return sum(
            self._difference(sample, part, inputs, step) * v / step.sum()
            for step, v in zip(steps, direction)
        ) + np.zeros((len(sample), part.size))

    def axes(self, sample: Sample) -> list[tuple[np.ndarray, np.ndarray]]:
        """In a small model, return the drift and the warped slope along each coordinate too."""
        assert sample.score is not None
        size, count = self._spread.size, self.followed.size
        if not 1 < size <= _MOST_AXES:
            return []
        slopes = np.zeros((size, len(sample), count))
        slopes += (self._twin == np.arange(size)[:, None])[:, None] * self._spread[:, None, None]
        for part, inputs in self._differenced:
            with np.errstate(all="ignore"):
                stretch = self.warp[part.columns].stretch(sample.values[:, part.columns])
                for k in inputs:
                    slopes[k, :, part.columns] = (
                        self._difference(sample, part, k[None], self._spread[[k]]) / stretch
                    )
        drifts = (sample.score * self._spread).T[:, :, None] * self.followed
        return list(zip(drifts, slopes))


def _some_rows(pilot: Sample) -> Sample:
    return pilot.rows(slice(0, len(pilot), max(len(pilot) // 200, 1)))


def _twins(values: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Return, for each column of values, the coordinate that equals it at every draw, or -1."""
    weights = np.linspace(1.0, 2.0, min(len(values), 16))
    with np.errstate(invalid="ignore"):
        ours, theirs = weights @ values[: weights.size], weights @ position[: weights.size]
        order = np.argsort(theirs)
        between = (theirs[order][1:] + theirs[order][:-1]) / 2
        twin = order[np.searchsorted(between, ours)]
        nearest = np.take(position, twin, axis=1)
        close = np.abs(values - nearest).max(axis=0) <= 1e-6 * nearest.std(axis=0)
    return np.where(close, twin, -1)
