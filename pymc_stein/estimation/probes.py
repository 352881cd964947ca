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
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.estimation.context import Context
from pymc_stein.estimation.ridges import DEEPEST, finite_density, walk_ridges
from pymc_stein.estimation.sample import SCORE, Sample
from pymc_stein.graph.ops import runs_users_code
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
    # A count's range, and a user's code, are known to serve only where the draws have been.
    if any(block.truncated for block in context.blocks) or target.slow_ops():
        return Search()
    if not all(_holds_anywhere(part.expression, target) for part in context.statistic.parts):
        return Search()
    return context.remembered("probes", lambda: _search(context, target))


def _holds_anywhere(expression: Variable | None, target: LogDensity) -> bool:
    """Tell whether a statistic can be computed away from the draws."""
    if expression is None:
        return False
    rvs = target.model.basic_RVs
    computed = set(ancestors([expression], rvs)).difference(rvs)
    return not any(runs_users_code(var.owner) for var in computed if var.owner)


def _search(context: Context, target: LogDensity) -> Search:
    training = context.training
    if not np.ptp(training.points, axis=0).all():  # Rounding can lend a constant a variance.
        return Search()
    edge = float(np.quantile(training.logp, min(_TAIL, _TAIL_DRAWS / context.draws.size)))
    covariance = np.atleast_2d(np.cov(training.points.T))
    try:
        factor = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return Search()
    # An estimator takes no seed, and must give one answer for one trace. Two traces share no error.
    # The last bits are left out, since they differ between machines.
    rng = np.random.default_rng(training.points[-4:].astype(np.float32).ravel().view(np.uint32))
    ridges, heights = walk_ridges(target, training.points.mean(axis=0), covariance, edge)
    centres, shares = _centres(training, edge, ridges, heights, rng)
    is_nearly_normal = _nonlinearity(training, factor) < _NEARLY_NORMAL
    count = _POINTS[0] if is_nearly_normal else int(np.clip(len(training), *_POINTS))
    points, log_proposal = _proposed(centres, shares, factor, count, rng)
    logp, score = finite_density(target, points)
    weights = scipy.special.softmax(logp - log_proposal)
    # Of a mode that the draws lack, such as a mirror image, only the tail would be counted.
    strays = _outside(np.vstack([points[logp >= edge], ridges[heights >= edge]]), training.points)
    if (strayed := np.count_nonzero(strays.any(axis=1))) > 0:
        missed = weights @ _outside(points, training.points).any(axis=1)
        coordinates = np.asarray(strays.any(axis=0))
        return Search(None, float(missed) * (strayed >= _FEWEST_STRAYS), coordinates)
    kept = (logp < edge) & (weights > _NEGLIGIBLE)
    size = 1 / float(weights @ weights)
    if np.count_nonzero(kept) < _FEWEST or not size >= _LEAST_SIZE:
        return Search()
    folds = _in_folds(context, target, points[kept], weights[kept], logp[kept], score[kept])
    return Search(Probes(edge, folds, size, is_nearly_normal))


def _centres(
    training: Sample, edge: float, ridges: np.ndarray, heights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres of the proposal, and their shares of the points."""
    outermost = training.points[training.logp <= edge]
    centres = [rng.choice(training.points, _CENTRES), rng.choice(outermost, _CENTRES), ridges]
    even = np.full(_CENTRES, 1 / _CENTRES)
    # The residuals grow as the density falls, so the points thin out more slowly than it does.
    is_covered = (heights >= edge) & ~_outside(ridges, training.points).any(axis=1)
    outward = scipy.special.softmax(np.where(is_covered, edge - DEEPEST, heights) / 4)
    shares = [share * own for share, own in zip(_SHARES, [even, even, outward])]
    return np.vstack(centres), np.concatenate(shares)


def _in_folds(
    context: Context,
    target: LogDensity,
    points: np.ndarray,
    weights: np.ndarray,
    logp: np.ndarray,
    score: np.ndarray,
) -> list[Sample]:
    """Return some points in the form of draws, dealt out among the folds."""
    sample = Sample(
        index=np.arange(-len(points), 0),
        values=_values(context, target, points),
        weights=weights,
        control_weights=weights,
        points=points,
        position=points,
        logp=logp,
        columns={SCORE: score},
        variables={rv.name: target.function(rv).arrays(points)[0] for rv in target.rvs},
    )
    ends = np.arange(context.folds.count + 1) * len(sample) // context.folds.count
    return [sample.rows(slice(*part)) for part in pairwise(ends)]


def _nonlinearity(training: Sample, factor: np.ndarray) -> float:
    """Return the share of the whitened score's variance that is not linear in the point."""
    score = training.score @ factor
    offsets = training.points - training.points.mean(axis=0)
    lines = np.column_stack([np.ones(len(training)), offsets / offsets.std(axis=0)])
    residuals = score - lines @ np.linalg.lstsq(lines, score)[0]
    return residuals.var(axis=0).sum() / score.var(axis=0).sum()


def _outside(points: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Tell in which coordinates some points are well outside the draws' range."""
    margin = _NEAR * draws.std(axis=0)
    return (points < draws.min(axis=0) - margin) | (points > draws.max(axis=0) + margin)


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
