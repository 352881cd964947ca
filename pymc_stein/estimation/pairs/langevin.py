"""The Langevin pair, along one fixed direction for each element of a statistic.

For a direction v and any smooth f, ``f'(W) v·∇W + f(W) v·g`` has mean zero, where g is the score.
So ``v·g`` plays the part of D1, and ``v·∇W`` that of D2 / 2. The direction with the least noise is
the one for which ``v·g`` best predicts W.
"""

from functools import partial
from typing import Any

import numpy as np

from pymc_stein.estimation.findings import Finding
from pymc_stein.estimation.pairs.hyperparameters import Hyperparameters
from pymc_stein.estimation.pairs.twins import equal_twins, fitted_twins
from pymc_stein.estimation.sample import Sample
from pymc_stein.factors.sites import prior_evaluator
from pymc_stein.model.discontinuities import is_continuous
from pymc_stein.model.log_density import LogDensity
from pymc_stein.model.natural import ends
from pymc_stein.model.slopes import Slopes
from pymc_stein.model.statistic import Part, Statistic
from pymc_stein.numerics import regression
from pymc_stein.numerics.warp import IDENTITY, LOG, LOGIT, Warp

_MOST_AXES, _MOST_PASSES, _MOST_VALUES = 16, 16, 60_000
"""An array's slopes may take that many passes, or more up to that many values."""

_COSTLY = "its slopes cost too much"
_JUMPY = "it may jump as the continuous variables move"
_UNLINKED = "with no model, it is not known as a function of one coordinate"


class LangevinPair:
    """Directions that are fitted on the other folds of the training set.

    Attributes
    ----------
    followed : ndarray
        Which elements' slopes are known.
    warp : Warp
        The scale on which each element is nearest to normal.
    """

    def __init__(
        self,
        training: Sample,
        rows: regression.Rows,
        statistic: Statistic,
        target: LogDensity | None,
        hyper: Hyperparameters | None = None,
    ) -> None:
        self.target = target
        self.warp = Warp.of(IDENTITY, statistic.size)
        self._hyper = hyper
        self._twin = np.full(statistic.size, -1)
        self._spread = training.position.std(axis=0)
        self._link = Warp.of(IDENTITY, statistic.size)
        self._factor = np.ones(statistic.size)
        self._differentiated: list[tuple[Part, Slopes]] = []
        self._aims: dict[tuple[int, int], np.ndarray] = {}
        self._left_out = {
            why: np.zeros(statistic.size, dtype=bool) for why in (_COSTLY, _JUMPY, _UNLINKED)
        }
        self.followed = np.zeros(statistic.size, dtype=bool)
        for part in statistic.parts:
            if not part.whole and part.size:
                self._attach(part, training)
        self._own = own = np.flatnonzero(self.followed)
        warped = self.warp(training.values)[:, own]
        warped = (warped - warped.mean(axis=0)) / warped.std(axis=0)
        count, size = training.score.shape
        levels = [size] if size <= min(count / 2.5, 2000) and size * own.size <= 4e6 else []
        sparse = own.size and (size > count / 20 or not levels)
        scaled = training.control_weights[:, None]
        self._fit = regression.fit(
            training.score * scaled,
            -warped * scaled,
            regression.Rows(training.control_weights, rows.folds, 1),
            levels,
            regression.screen(training.position, warped) if sparse else None,
        )
        self._by_hyper = np.zeros(own.size, dtype=bool)
        if hyper is not None:
            self._fit_hyper(hyper, training, rows, -warped)
        # All folds' directions get one length. Otherwise a later fit, made on the other folds'
        # lengths, would depend on the fold that it corrects, and be biased.
        self._lengths = np.ones((len(rows.folds), statistic.size))
        some = _some_rows(training)
        with np.errstate(all="ignore"):
            slopes = [
                self._slope(some, k) / self.warp.stretch(some.values)
                for k in range(len(rows.folds))
            ]
            means = np.mean(slopes, axis=1)
            self._lengths = np.where((means > 0).all(axis=0), means.mean(axis=0) / means, 1.0)

        self._known = [self._evaluate(training.rows(part), k) for k, part in enumerate(rows.folds)]
        self._known_index = [training.index[part] for part in rows.folds]

    @property
    def findings(self) -> tuple[Finding, ...]:
        """Why some elements are not followed."""
        return tuple(Finding(why, rows=rows, refuses=False) for why, rows in self._left_out.items())

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_known": []}

    def _fit_hyper(
        self, hyper: Hyperparameters, training: Sample, rows: regression.Rows, goal: np.ndarray
    ) -> None:
        """Give functions of the hyperparameters alone their cleaned score, where it does better."""
        alone = np.isin(self._twin, hyper.places)
        for part, slopes in self._differentiated:
            alone[part.columns] = slopes.within(hyper.places)
        alone = alone[self._own]
        cleaned = hyper.score(training)
        self._hyper_fit = regression.fit(cleaned, goal * alone, rows, [hyper.places.size])
        losses = [
            rows.loss(
                goal - np.concatenate([fit.predict(x[at], k) for k, at in enumerate(rows.folds)])
            )
            for fit, x in ((self._hyper_fit, cleaned), (self._fit, training.score))
        ]
        self._by_hyper = alone & (losses[0] < losses[1])

    def _attach(self, part: Part, training: Sample) -> None:
        """Find how to get the slopes of one array, if there is a way."""
        values = training.values[:, part.columns]
        columns = np.arange(part.size) + part.columns.start
        usable = np.isfinite(values).all(axis=0) & (values != values[0]).any(axis=0)
        inputs = np.arange(training.position.shape[1])
        if self.target is not None and part.expression is not None:
            used = self.target.layout.positions(self.target.on_points(part.expression)[1])
            inputs = np.flatnonzero(np.isin(self.target.positions, used))
        if not inputs.size:
            return
        # A statistic that merely equals a coordinate at every draw may differ from it elsewhere.
        if self.target is None or part.expression in self.target.model.free_RVs:
            for warp in self._candidates(part):
                twin = equal_twins(warp(values), training.position[:, inputs])
                found = (twin >= 0) & usable
                self._twin[columns[found]] = inputs[twin[found]]
                self.warp[columns[found]] = self._link[columns[found]] = warp[found]
            if self.target is None:
                self._fit_twins(columns[usable & (self._twin[columns] < 0)], training)
            self.followed[columns] = self._twin[columns] >= 0
        if self.target is None or part.expression is None or self.followed[columns].all():
            return
        target = self.target
        (expression, variables) = self.target.on_points(part.expression)
        key = ("continuous", expression)
        if not target.remembered(key, lambda: is_continuous(expression, target)):
            self._left_out[_JUMPY][columns] = ~self.followed[columns]
            return
        slopes = target.remembered(("slopes", expression), lambda: Slopes(target, part.expression))
        if slopes.passes > max(_MOST_PASSES, _MOST_VALUES / part.size):
            self._left_out[_COSTLY][columns] = ~self.followed[columns]
            return
        self._twin[columns] = -1
        self.followed[columns] = usable
        self._differentiated.append((part, slopes))
        if set(variables).isdisjoint(target.discrete):  # A flip could leave a warp's domain.
            self._straighten(part, slopes, training)

    def _fit_twins(self, columns: np.ndarray, training: Sample) -> None:
        """With no model, read the bounds of some elements from their draws."""
        if columns.size:
            values = training.values[:, columns]
            self._twin[columns], link, self._factor[columns] = fitted_twins(
                values, training.position
            )
            # Below an upper bound the link falls, and a warp must rise.
            rising = np.isfinite(link(values)).all(axis=0)
            self._link[columns] = link
            self.warp[columns[rising]] = link[rising]
            self._left_out[_UNLINKED][columns] = self._twin[columns] < 0

    def _candidates(self, part: Part) -> list[Warp]:
        """Return the usual warps, and the one that a free variable's bounds suggest."""
        found = [Warp.of(kind, part.size) for kind in (LOGIT, LOG, IDENTITY)]
        if self.target is not None and part.expression in self.target.model.free_RVs:
            model = self.target.model
            point = self.target.layout.point
            transform = model.rvs_to_transforms.get(part.expression)
            if transform is not None:
                low, high = ends(part.expression, transform, prior_evaluator(model, point))
                found.insert(0, Warp.between(low.ravel(), high.ravel()))
        return found

    def _straighten(self, part: Part, own: Slopes, training: Sample) -> None:
        """Choose the warp under which each element's slope varies least."""
        some = _some_rows(training)
        values = training.values[:, part.columns]
        with np.errstate(all="ignore"):
            z = np.nan_to_num((some.values[:, part.columns] - values.mean(0)) / values.std(axis=0))
            trend = partial(_covariances, some.position - some.position.mean(axis=0), z)
            slopes = own.along(some.points, own.aim(trend))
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
        if self._known:
            start = int(np.searchsorted(self._known_index[fold], sample.index[0]))
            part = slice(start, start + len(sample))
            if np.array_equal(self._known_index[fold][part], sample.index):
                return self._known[fold][0][part], self._known[fold][1][part]
        return self._evaluate(sample, fold)

    def _evaluate(self, sample: Sample, fold: int) -> tuple[np.ndarray, np.ndarray]:
        drift = np.zeros(sample.values.shape)
        own = self._fit.predict(sample.score, fold)
        if self._hyper is not None and self._by_hyper.any():
            own = np.where(
                self._by_hyper, self._hyper_fit.predict(self._hyper.score(sample), fold), own
            )
        drift[:, self._own] = own
        return drift * self._lengths[fold], self._slope(sample, fold) * self._lengths[fold]

    def _direction(
        self, fold: int, first: int, coordinate: np.ndarray, element: np.ndarray
    ) -> np.ndarray:
        """Return some elements' directions along some coordinates. They count from ``first``."""
        coordinate, element = np.broadcast_arrays(coordinate, element + first)
        result = np.zeros(element.shape)
        known = self.followed[element]
        coordinate = coordinate[known]
        place = np.searchsorted(self._own, element[known])
        found = self._fit.coefficients(fold, coordinate, place)
        if self._hyper is not None and (is_hyper := self._by_hyper[place]).any():
            rank = np.full(self._spread.size, self._hyper.places.size)
            rank[self._hyper.places] = np.arange(self._hyper.places.size)
            found[is_hyper] = self._hyper_fit.coefficients(
                fold, rank[coordinate[is_hyper]], place[is_hyper]
            )
        result[known] = found
        return result

    def _slope(self, sample: Sample, fold: int) -> np.ndarray:
        slope = np.zeros(sample.values.shape)
        twinned = np.flatnonzero(self._twin >= 0)
        slope[:, twinned] = self._direction(fold, 0, self._twin[twinned], twinned)
        slope *= self._factor * self._link.stretch(sample.values)
        for part, slopes in self._differentiated:
            if (key := (fold, part.columns.start)) not in self._aims:
                self._aims[key] = slopes.aim(partial(self._direction, *key))
            slope[:, part.columns] = slopes.along(sample.points, self._aims[key])
        return slope

    def axes(self, sample: Sample) -> list[tuple[np.ndarray, np.ndarray]]:
        """In a small model, return the drift and the warped slope along each coordinate too."""
        size = self._spread.size
        count = self.followed.size
        if not 1 < size <= _MOST_AXES:
            return []
        slopes = np.zeros((size, len(sample), count))
        slopes += (self._twin == np.arange(size)[:, None])[:, None] * self._spread[:, None, None]
        with np.errstate(all="ignore"):
            ratio = self._link.stretch(sample.values) / self.warp.stretch(sample.values)
        slopes *= self._factor * np.where(self._twin >= 0, ratio, 0.0)
        for part, own in self._differentiated:
            with np.errstate(all="ignore"):
                stretch = self.warp[part.columns].stretch(sample.values[:, part.columns])
                for k in own.inputs:
                    if (key := (-1 - k, part.columns.start)) not in self._aims:
                        self._aims[key] = own.aim(partial(_one_axis, k, float(self._spread[k])))
                    found = own.along(sample.points, self._aims[key])
                    slopes[k, :, part.columns] = found / stretch
        drifts = (sample.score * self._spread).T[:, :, None] * self.followed
        return list(zip(drifts, slopes))


def _one_axis(axis: int, length: float, coordinate: np.ndarray, element: np.ndarray) -> np.ndarray:
    return length * (coordinate == axis) + 0 * element


def _covariances(
    position: np.ndarray, values: np.ndarray, coordinate: np.ndarray, element: np.ndarray
) -> np.ndarray:
    """Return the covariances of some pairs of centred columns."""
    coordinate, element = np.broadcast_arrays(coordinate, element)
    if 20 * element.size > position.shape[1] * values.shape[1]:  # Then one product is faster.
        return (position.T @ values)[coordinate, element] / len(values)
    return np.einsum("n...,n...->...", position[:, coordinate], values[:, element]) / len(values)


def _some_rows(training: Sample) -> Sample:
    return training.rows(slice(0, len(training), max(len(training) // 200, 1)))
