"""The Langevin pair, along one fixed direction for each element of a statistic.

For a direction v and any smooth f, ``f'(W) v·∇W + f(W) v·g`` has mean zero, where g is the score.
So ``v·g`` plays the part of D1, and ``v·∇W`` that of D2 / 2. The direction with the least noise is
the one for which ``v·g`` best predicts W.
"""

from functools import partial
from typing import Any

import numpy as np

from pymc_stein.estimation.controls.hyperparameters import Hubs
from pymc_stein.estimation.controls.twins import equal_twins, fitted_twins
from pymc_stein.estimation.sample import Sample
from pymc_stein.factors.sites import prior_evaluator
from pymc_stein.model.discontinuities import is_continuous
from pymc_stein.model.log_density import Target
from pymc_stein.model.natural import ends
from pymc_stein.model.slopes import Slopes
from pymc_stein.model.statistic import Part, Statistic
from pymc_stein.numerics import regression
from pymc_stein.numerics.warp import IDENTITY, LOG, LOGIT, Warp

_MOST_AXES, _MOST_PASSES, _MOST_DIFFERENCES = 16, 16, 60_000
"""An array's slopes may take that many central differences, or more up to that many values."""

_COSTLY, _JUMPY = "its slopes cost too much", "it may jump as the continuous variables move"
_UNLINKED = "with no model, it is not known as a function of one coordinate"


class LangevinPair:
    """Directions that are fitted on the other folds of a pilot sample.

    Attributes
    ----------
    followed : ndarray
        Which elements' slopes are known.
    warp : Warp
        The scale on which each element is nearest to normal.
    left_out : dict
        The elements that are not followed, by the reason.
    """

    def __init__(
        self,
        pilot: Sample,
        rows: regression.Rows,
        statistic: Statistic,
        target: Target | None,
        hubs: Hubs | None = None,
    ) -> None:
        assert pilot.position is not None and pilot.score is not None
        self.target, self.warp, self._hubs = target, Warp.of(IDENTITY, statistic.size), hubs
        self._twin, self._spread = np.full(statistic.size, -1), pilot.position.std(axis=0)
        self._link, self._factor = Warp.of(IDENTITY, statistic.size), np.ones(statistic.size)
        self._differenced: list[tuple[Part, Slopes]] = []
        self._aims: dict[tuple[int, int], np.ndarray] = {}
        self.left_out = {
            why: np.zeros(statistic.size, dtype=bool) for why in (_COSTLY, _JUMPY, _UNLINKED)
        }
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
        self._by_hubs = np.zeros(own.size, dtype=bool)
        if hubs is not None:
            self._fit_hubs(hubs, pilot, rows, -warped)
        # All folds' directions get one length. Otherwise a later fit, made on the other folds'
        # lengths, would depend on the fold that it corrects, and be biased.
        self._lengths = np.ones((len(rows.folds), statistic.size))
        some = _some_rows(pilot)
        with np.errstate(all="ignore"):
            slopes = [
                self._slope(some, k) / self.warp.stretch(some.values)
                for k in range(len(rows.folds))
            ]
            means = np.mean(slopes, axis=1)
            self._lengths = np.where((means > 0).all(axis=0), means.mean(axis=0) / means, 1.0)

        self._known = [self._evaluate(pilot.rows(part), k) for k, part in enumerate(rows.folds)]
        self._known_index = [pilot.index[part] for part in rows.folds]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_known": []}

    def _fit_hubs(self, hubs: Hubs, pilot: Sample, rows: regression.Rows, goal: np.ndarray) -> None:
        """Give the elements that depend on hubs alone their cleaned score, where it does better."""
        assert pilot.score is not None
        alone = np.isin(self._twin, hubs.places)
        for part, slopes in self._differenced:
            alone[part.columns] = slopes.within(hubs.places)
        alone, cleaned = alone[self._own], hubs.score(pilot)
        self._hub_fit = regression.fit(cleaned, goal * alone, rows, [hubs.places.size])
        losses = [
            rows.loss(
                goal - np.concatenate([fit.predict(x[at], k) for k, at in enumerate(rows.folds)])
            )
            for fit, x in ((self._hub_fit, cleaned), (self._fit, pilot.score))
        ]
        self._by_hubs = alone & (losses[0] < losses[1])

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
                twin = equal_twins(warp(values), pilot.position[:, inputs])
                found = (twin >= 0) & usable
                self._twin[columns[found]] = inputs[twin[found]]
                self.warp[columns[found]] = self._link[columns[found]] = warp[found]
            if self.target is None:
                self._fit_twins(columns[usable & (self._twin[columns] < 0)], pilot)
            self.followed[columns] = self._twin[columns] >= 0
        if self.target is None or part.expression is None or self.followed[columns].all():
            return
        target, (expression, variables) = self.target, self.target.on_points(part.expression)
        key = ("continuous", expression)
        if not target.remembered(key, lambda: is_continuous(expression, target)):
            self.left_out[_JUMPY][columns] = ~self.followed[columns]
            return
        slopes = target.remembered(("slopes", expression), lambda: Slopes(target, part.expression))
        if slopes.passes > max(_MOST_PASSES, _MOST_DIFFERENCES / part.size):
            self.left_out[_COSTLY][columns] = ~self.followed[columns]
            return
        self._twin[columns], self.followed[columns] = -1, usable
        self._differenced.append((part, slopes))
        if set(variables).isdisjoint(target.discrete):  # A flip could leave a warp's domain.
            self._straighten(part, slopes, pilot)

    def _fit_twins(self, columns: np.ndarray, pilot: Sample) -> None:
        """With no model, read the bounds of some elements from their draws."""
        assert pilot.position is not None
        if columns.size:
            values = pilot.values[:, columns]
            self._twin[columns], link, self._factor[columns] = fitted_twins(values, pilot.position)
            # Below an upper bound the link falls, and a warp must rise.
            rising = np.isfinite(link(values)).all(axis=0)
            self._link[columns], self.warp[columns[rising]] = link, link[rising]
            self.left_out[_UNLINKED][columns] = self._twin[columns] < 0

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

    def _straighten(self, part: Part, own: Slopes, pilot: Sample) -> None:
        """Choose the warp under which each element's slope varies least."""
        some, values = _some_rows(pilot), pilot.values[:, part.columns]
        assert some.position is not None and some.points is not None
        with np.errstate(all="ignore"):
            z = np.nan_to_num((some.values[:, part.columns] - values.mean(0)) / values.std(axis=0))
            trend = partial(_covariances, some.position - some.position.mean(axis=0), z)
            slopes = own.along(some.points, own.aim(trend), self._spread)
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
        assert sample.score is not None
        drift, own = np.zeros(sample.values.shape), self._fit.predict(sample.score, fold)
        if self._hubs is not None and self._by_hubs.any():
            own = np.where(
                self._by_hubs, self._hub_fit.predict(self._hubs.score(sample), fold), own
            )
        drift[:, self._own] = own
        return drift * self._lengths[fold], self._slope(sample, fold) * self._lengths[fold]

    def _direction(
        self, fold: int, first: int, coordinate: np.ndarray, element: np.ndarray
    ) -> np.ndarray:
        """Return some elements' directions along some coordinates. They count from ``first``."""
        coordinate, element = np.broadcast_arrays(coordinate, element + first)
        result, known = np.zeros(element.shape), self.followed[element]
        coordinate, place = coordinate[known], np.searchsorted(self._own, element[known])
        found = self._fit.coefficients(fold, coordinate, place)
        if self._hubs is not None and (hub := self._by_hubs[place]).any():
            rank = np.full(self._spread.size, self._hubs.places.size)
            rank[self._hubs.places] = np.arange(self._hubs.places.size)
            found[hub] = self._hub_fit.coefficients(fold, rank[coordinate[hub]], place[hub])
        result[known] = found
        return result

    def _slope(self, sample: Sample, fold: int) -> np.ndarray:
        slope, twinned = np.zeros(sample.values.shape), np.flatnonzero(self._twin >= 0)
        slope[:, twinned] = self._direction(fold, 0, self._twin[twinned], twinned)
        slope *= self._factor * self._link.stretch(sample.values)
        for part, slopes in self._differenced:
            assert sample.points is not None
            if (key := (fold, part.columns.start)) not in self._aims:
                self._aims[key] = slopes.aim(partial(self._direction, *key))
            slope[:, part.columns] = slopes.along(sample.points, self._aims[key], self._spread)
        return slope

    def axes(self, sample: Sample) -> list[tuple[np.ndarray, np.ndarray]]:
        """In a small model, return the drift and the warped slope along each coordinate too."""
        assert sample.score is not None
        size, count = self._spread.size, self.followed.size
        if not 1 < size <= _MOST_AXES:
            return []
        slopes = np.zeros((size, len(sample), count))
        slopes += (self._twin == np.arange(size)[:, None])[:, None] * self._spread[:, None, None]
        with np.errstate(all="ignore"):
            ratio = self._link.stretch(sample.values) / self.warp.stretch(sample.values)
        slopes *= self._factor * np.where(self._twin >= 0, ratio, 0.0)
        for part, own in self._differenced:
            assert sample.points is not None
            with np.errstate(all="ignore"):
                stretch = self.warp[part.columns].stretch(sample.values[:, part.columns])
                for k in own.inputs:
                    if (key := (-1 - k, part.columns.start)) not in self._aims:
                        self._aims[key] = own.aim(partial(_one_axis, k, float(self._spread[k])))
                    found = own.along(sample.points, self._aims[key], self._spread)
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


def _some_rows(pilot: Sample) -> Sample:
    return pilot.rows(slice(0, len(pilot), max(len(pilot) // 200, 1)))
