"""Weighted points in the tails of a density, which stand in for the few draws there.

A scale that may be near zero, or two classes that may merge, leave a long tail, which a run enters
once or not at all. Controls that were fitted on the bulk are wrong there, and that is then all of
the error, though no residual shows it. With few coordinates the tail can be had by importance
sampling instead. The proposal lies around the draws, and along the ridges that lead out from them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.spatial
import scipy.special
import scipy.stats

from pymc_stein.estimation.context import Context
from pymc_stein.estimation.sample import SCORE, Sample
from pymc_stein.model.log_density import LogDensity
from pymc_stein.numerics.regression import Rows

_MOST_COORDINATES = 7
"""Past this, too few of the points fall where the tail has its mass."""
_TAIL, _TAIL_DRAWS = 0.02, 80
"""The tail is where the density is lowest: at this share of the draws, or at so many if fewer."""
_POINTS = (1000, 3000)
"""There are as many points as training draws, within these limits, so they cost about as much."""
_NEARLY_NORMAL = 0.04
"""If a line leaves less than this share of the score's variance, the fewest points will do. That
is so with much data, when each point is dear."""
_CENTRES = 100
"""So many draws in the bulk, and again in the tail, are centres of the proposal."""
_SHARES = (0.3, 0.35, 0.35)
"""Of the points: around those in the bulk, which give the density its constant; around those in
the tail; and along the ridges."""
_STRIDE, _STRIDES = 1.5, 60
"""In sds. A scale's log falls by one for each unit, which may be many sds."""
_DEEPEST, _VALLEY = 16.0, 40.0
"""Points are proposed so far below the edge in log density. A ridge is followed further, since it
may rise again to a small mode."""
_NUDGE, _MOST_NOISE = 1e-4, 0.01
"""A ridge ends where so small a part of a stride shows rounding in the log density. Further out a
difference of log gammas, as in a beta-binomial, would pass for another mode."""
_FREEDOM = 4
_FEWEST = 200
"""Fewer points in the tail would stand for it no better than the draws do."""
_LEAST_SIZE = 50
"""With fewer effective points, their variance would not show their error."""
_NEAR = 1.0
"""In sds. The bulk may reach so far beyond the draws' range. Any further is another mode."""
_FEWEST_STRAYS = 3
"""One or two dense points out there may be only rounding, so they give no warning."""
_NEGLIGIBLE = 1e-12
"""A point of less weight can matter only if a moment is infinite, and may overflow."""


@dataclass(frozen=True)
class Probes:
    """The points in the tail. Their weights are shares of the whole posterior."""

    edge: float
    """The log density below which the tail lies."""
    folds: list[Sample]
    """Each fold's controls get a share."""
    size: float
    """The effective number of all points, which sets the error of the weights' common factor."""
    is_nearly_normal: bool

    def in_place_of_tail(
        self, context: Context, known: np.ndarray, series: Callable[[Sample], np.ndarray]
    ) -> np.ndarray:
        """Return a weighted series for a fit: each fold's draws in the bulk, then its probes."""
        training = context.training
        parts = []
        for draws, own in zip(context.rows.folds, self.folds):
            parts.append(known[draws] * (training.logp[draws] >= self.edge)[:, None])
            parts.append(series(own) * (len(training) * own.weights)[:, None])
        return np.nan_to_num(np.concatenate(parts), copy=False, posinf=0.0, neginf=0.0)

    def rows(self, context: Context) -> Rows:
        """Return the weights and the folds of such a series."""
        ones = np.ones((len(context.training), 1))
        weights = self.in_place_of_tail(context, ones, lambda own: np.ones((len(own), 1)))
        lengths = [
            part.stop - part.start + len(own) for part, own in zip(context.rows.folds, self.folds)
        ]
        folds = [slice(*ends) for ends in pairwise(np.cumsum([0, *lengths]))]
        return Rows(weights[:, 0], folds, context.rows.window)


class Search(NamedTuple):
    """What the points beyond the draws have shown."""

    probes: Probes | None = None
    missed: float = 0.0
    """The share of the posterior outside the draws' range, if some of that is as dense."""
    coordinates: np.ndarray = np.zeros(0, dtype=bool)
    """Those in which it lies outside."""


def probes_of(context: Context) -> Probes | None:
    """Return the probes, if there are any."""
    return search_tails(context).probes


def search_tails(context: Context) -> Search:
    """Look beyond the draws, if there are few coordinates and the score gives all the controls."""
    target = context.target
    if target is None or context.overlap is not None:
        return Search()
    if [family.name for family in context.families] != [SCORE]:
        return Search()
    if not target.positions.size == target.layout.size <= _MOST_COORDINATES:
        return Search()
    # A count's range, and an op of the user's, are known to serve only where the draws have been.
    if any(block.truncated for block in context.blocks) or target.slow_ops():
        return Search()
    if any(part.expression is None for part in context.statistic.parts):
        return Search()
    return context.remembered("probes", lambda: _search(context, target))


def _search(context: Context, target: LogDensity) -> Search:
    training = context.training
    edge = float(np.quantile(training.logp, min(_TAIL, _TAIL_DRAWS / context.draws.size)))
    covariance = np.atleast_2d(np.cov(training.points.T))
    try:
        factor = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return Search()
    # An estimator takes no seed, and must give one answer for one trace. Two traces share no error.
    rng = np.random.default_rng(training.logp[-4:].copy().view(np.uint64))
    ridges, heights = _ridges(target, training.points.mean(axis=0), covariance, edge)
    outermost = training.points[training.logp <= edge]
    centres = [rng.choice(training.points, _CENTRES), rng.choice(outermost, _CENTRES), ridges]
    even = np.full(_CENTRES, 1 / _CENTRES)
    # The residuals grow as the density falls, so the points thin out more slowly than it does.
    is_covered = (heights >= edge) & ~_outside(ridges, training.points).any(axis=1)
    outward = scipy.special.softmax(np.where(is_covered, edge - _DEEPEST, heights) / 4)
    shares = np.concatenate([share * own for share, own in zip(_SHARES, [even, even, outward])])
    is_nearly_normal = _nonlinearity(training, factor) < _NEARLY_NORMAL
    count = _POINTS[0] if is_nearly_normal else int(np.clip(len(training), *_POINTS))
    points, log_proposal = _proposed(np.vstack(centres), shares, factor, count, rng)
    logp, score = _density(target, points)
    weights = scipy.special.softmax(logp - log_proposal)
    # Of a mode that the draws lack, such as a mirror image, only the tail would be counted.
    strays = _outside(np.vstack([points[logp >= edge], ridges[heights >= edge]]), training.points)
    if (strayed := np.count_nonzero(strays.any(axis=1))) > 0:
        missed = weights @ _outside(points, training.points).any(axis=1)
        return Search(None, float(missed) * (strayed >= _FEWEST_STRAYS), strays.any(axis=0))
    kept = (logp < edge) & (weights > _NEGLIGIBLE)
    size = 1 / float(weights @ weights)
    if np.count_nonzero(kept) < _FEWEST or not size >= _LEAST_SIZE:
        return Search()
    points = points[kept]
    arrays = {rv.name: target.function(rv).arrays(points)[0] for rv in target.rvs}
    sample = Sample(
        index=np.arange(-len(points), 0),
        values=_values(context, target, points),
        weights=weights[kept],
        control_weights=weights[kept],
        points=points,
        position=points,
        logp=logp[kept],
        columns={SCORE: score[kept]},
        variables=arrays,
    )
    ends = np.arange(context.folds.count + 1) * len(sample) // context.folds.count
    folds = [sample.rows(slice(*part)) for part in pairwise(ends)]
    return Search(Probes(edge, folds, size, is_nearly_normal))


def _nonlinearity(training: Sample, factor: np.ndarray) -> float:
    """Return the share of the whitened score's variance that is not linear in the point."""
    score = training.score @ factor
    lines = np.column_stack([np.ones(len(training)), scipy.stats.zscore(training.points)])
    residuals = score - lines @ np.linalg.lstsq(lines, score)[0]
    return residuals.var(axis=0).sum() / score.var(axis=0).sum()


def _outside(points: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Tell in which coordinates some points are well outside the draws' range."""
    margin = _NEAR * draws.std(axis=0)
    return (points < draws.min(axis=0) - margin) | (points > draws.max(axis=0) + margin)


def _density(target: LogDensity, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log density and its score. A point at which either overflows is impossible."""
    logp, score = target.density(points)
    assert score is not None
    is_finite = np.isfinite(logp) & np.isfinite(score).all(axis=1)
    return np.where(is_finite, logp, -np.inf), np.where(is_finite[:, None], score, 0.0)


def _ridges(
    target: LogDensity, centre: np.ndarray, covariance: np.ndarray, edge: float
) -> tuple[np.ndarray, np.ndarray]:
    """Walk out along each axis, both ways, as the other coordinates climb to their best.

    Return the points on the way, the centre among them, and their log densities.
    """
    size = centre.size
    sd = np.sqrt(np.diag(covariance))
    trend = covariance / sd[:, None]
    # Given one coordinate, this is the others' covariance, and so turns their score into a step.
    others = np.tile(covariance - trend[:, :, None] * trend[:, None], (2, 1, 1))
    strides = _STRIDE * np.vstack([np.diag(sd), -np.diag(sd)])
    points = np.tile(centre, (2 * size, 1))
    lowest = edge - _DEEPEST
    found = [(centre[None], np.array([lowest]))]
    for _ in range(_STRIDES):
        points = points + strides
        logp, score = _density(target, points)
        for length in (1.0, 1.0, 0.25, 0.05):
            tried = points + length * np.einsum("nij,nj->ni", others, score)
            new_logp, new_score = _density(target, tried)
            is_better = new_logp > logp
            points[is_better] = tried[is_better]
            logp[is_better] = new_logp[is_better]
            score[is_better] = new_score[is_better]
        nudge = _NUDGE * strides
        with np.errstate(invalid="ignore"):
            noise = _density(target, points + nudge)[0] - logp - (score * nudge).sum(axis=1)
        goes_on = (logp > edge - _VALLEY) & (np.abs(noise) < _MOST_NOISE)
        is_centre = goes_on & (logp > lowest)
        found.append((points[is_centre], logp[is_centre]))
        points, strides, others = points[goes_on], strides[goes_on], others[goes_on]
        if not goes_on.any():
            break
    places, heights = zip(*found)
    return np.concatenate(places), np.concatenate(heights)


def _proposed(
    centres: np.ndarray,
    shares: np.ndarray,
    factor: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw from a mixture of Student laws. Return the points, and their log density."""
    size = centres.shape[1]
    white = scipy.linalg.solve_triangular(factor, centres.T, lower=True).T
    widths = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
    points = rng.choice(white, count, p=shares) + widths * rng.standard_normal((count, size))
    squares = scipy.spatial.distance.cdist(points, white, "sqeuclidean")
    kernels = (1 + squares / _FREEDOM) ** (-(_FREEDOM + size) / 2)
    return points @ factor.T, np.log(kernels @ shares)


def _values(context: Context, target: LogDensity, points: np.ndarray) -> np.ndarray:
    """Return the statistic. A Rao-Blackwellised one's own draws cancel, so any will do."""
    if context.conditionals:
        return np.broadcast_to(context.training.values[0], (len(points), context.statistic.size))
    return np.hstack([target.function(part.expression)(points) for part in context.statistic.parts])
