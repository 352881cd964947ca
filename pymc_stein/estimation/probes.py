"""Weighted points in the tails of a marginal density, which stand in for the few draws there.

A scale that may be near zero leaves a long tail, which a run enters once or not at all. Controls
that were fitted on the bulk are wrong there, and that is then all of the error, though no residual
shows it. With few coordinates the tail can be had by importance sampling instead. The proposal is
adapted by population Monte Carlo (Cappé, Guillin, Marin and Robert 2004).
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.spatial
import scipy.special

from pymc_stein.estimation.context import Context
from pymc_stein.estimation.sample import SCORE, Sample
from pymc_stein.model.log_density import LogDensity

_MOST_COORDINATES = 7
"""Past this, too few of the points fall where the tail has its mass."""
_TAIL = 0.02
"""The tail is where the density is below that at all but this share of the draws."""
_ROUNDS = (500, 500, 500, 2000)
"""The points in each round. One goes a few sds further than the last, and only the last is kept."""
_IN_BULK, _IN_TAIL = 40, 120
"""The proposal's centres. Those in the bulk give the density its constant."""
_FREEDOM = 5
_NEGLIGIBLE = 1e-10
"""A point of less weight can matter only if a moment is infinite, and may overflow."""


@dataclass(frozen=True)
class Probes:
    """The points in the tail. Their weights are shares of the whole posterior."""

    edge: float
    """The log density below which the tail lies."""
    sample: Sample
    """Its indices are negative, so that none passes for a draw."""
    size: float
    """The effective number of all points, which sets the error of the weights' common factor."""


def probes_of(context: Context) -> Probes | None:
    """Return the probes, if a block has left a few scales and the score gives all the controls."""
    target = context.target
    if target is None or not any(block.leaves_scales for block in context.blocks):
        return None
    if [family.name for family in context.families] != [SCORE]:
        return None
    if not target.positions.size == target.layout.size <= _MOST_COORDINATES:
        return None
    if any(part.expression is None for part in context.statistic.parts):
        return None
    return context.remembered("probes", lambda: _probes(context, target))


def _probes(context: Context, target: LogDensity) -> Probes | None:
    training = context.training
    edge = float(np.quantile(training.logp, _TAIL))
    try:
        factor = np.linalg.cholesky(np.atleast_2d(np.cov(training.points.T)))
    except np.linalg.LinAlgError:
        return None
    # An estimator takes no seed, and must give one answer for one trace. Two traces share no error.
    rng = np.random.default_rng(training.logp[-4:].copy().view(np.uint64))
    bulk = rng.choice(training.points, _IN_BULK)
    centres = rng.choice(training.points[training.logp <= edge], _IN_TAIL)
    for count in _ROUNDS:
        points, log_proposal = _proposed(np.vstack([bulk, centres]), factor, count, rng)
        logp, score = target.density(points)
        assert score is not None
        logp[~np.isfinite(logp + score.sum(axis=1))] = -np.inf
        is_tail = np.isfinite(logp) & (logp < edge)
        if not is_tail.any():
            return None
        # The residuals grow as the density falls, so the proposal aims at its square root.
        aim = scipy.special.softmax((logp / 2 - log_proposal)[is_tail] / 2)
        centres = rng.choice(points[is_tail], _IN_TAIL, p=aim)
    weights = scipy.special.softmax(logp - log_proposal)
    kept = is_tail & (weights > _NEGLIGIBLE)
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
    return Probes(edge, sample, 1 / float(weights @ weights))


def _proposed(
    centres: np.ndarray, factor: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw from an even mixture of Student laws. Return the points and their log density."""
    size = centres.shape[1]
    white = scipy.linalg.solve_triangular(factor, centres.T, lower=True).T
    steps = rng.standard_normal((count, size)) / np.sqrt(
        rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM
    )
    points = rng.choice(white, count) + steps
    squares = scipy.spatial.distance.cdist(points, white, "sqeuclidean")
    kernels = (1 + squares / _FREEDOM) ** (-(_FREEDOM + size) / 2)
    return points @ factor.T, np.log(kernels.sum(axis=1))


def _values(context: Context, target: LogDensity, points: np.ndarray) -> np.ndarray:
    """Return the statistic. A Rao-Blackwellised one's own draws cancel, so any will do."""
    if context.conditionals:
        return np.broadcast_to(context.training.values[0], (len(points), context.statistic.size))
    return np.hstack([target.function(part.expression)(points) for part in context.statistic.parts])
