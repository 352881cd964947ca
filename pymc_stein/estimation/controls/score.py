"""The controls of the Langevin pair: ``div f + f · score``, for smooth fields ``f``.

Those of the gradients of polynomials are the zero-variance controls of Mira, Solgi and Imparato
(2013). Below, ``a`` is the standardised position and ``b`` is its score.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pymc_stein.estimation.checks.controls import some
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.family import Controls, ControlSet, Rank
from pymc_stein.estimation.findings import Finding
from pymc_stein.estimation.pairs.hyperparameters import Hyperparameters, find_hyperparameters
from pymc_stein.estimation.pairs.langevin import LangevinPair
from pymc_stein.estimation.probes import probes_of
from pymc_stein.estimation.sample import SCORE, Sample
from pymc_stein.messages import listing
from pymc_stein.model.discontinuities import find_discontinuities
from pymc_stein.numerics.bumps import KNOTS, Bumps
from pymc_stein.numerics.diagnostics import heavy_tailed
from pymc_stein.numerics.polynomials import Bend, field_controls, field_count, polynomial_controls

_MOST_OF_HYPERPARAMETERS = 100
"""The hyperparameters get fields of the highest degree that makes no more controls than this."""
_MOST_FOR_BUMPS = 400
"""With more coordinates than this, bumps would find no room."""
_HIGHEST_DEGREE, _DEGREE_NEAR_NORMAL = 6, 3
"""Near a normal law the third degree gains a million or so, and more would only cost time."""
_CURLS = {1: Rank.LINEAR_CURLS, 2: Rank.QUADRATIC_CURLS, 3: Rank.CUBIC_CURLS}


class ScoreControls(Controls):
    """The score itself, and then polynomials of growing degree."""

    name = SCORE

    def __init__(self, training: Sample) -> None:
        self._centre = np.average(training.position, axis=0, weights=training.weights)
        self._spread = training.position.std(axis=0)

    def standardised(self, sample: Sample) -> np.ndarray:
        """Return ``a``."""
        return (sample.position - self._centre) / self._spread

    def columns(self, sample: Sample) -> np.ndarray:
        """Return ``b``."""
        return sample.score * self._spread

    def anchors(self, sample: Sample) -> np.ndarray:
        """Return the position, of which each coordinate is best corrected by its own score."""
        return sample.position

    def checks(self, context: Context) -> Iterator[Finding]:
        """Find why integration by parts would not hold."""
        training = context.training
        target = context.target
        if target is not None and (names := find_discontinuities(target, training.points)):
            reason = "the density has an edge or a jump"
            told = (
                f"The density has an edge or a jump within reach of the draws, in {listing(names)}"
                ", so its gradient gives no valid control variate."
            )
            remedy = "Write a bound as a transform, and a jump as a smooth change."
        elif (heavy := heavy_tailed(training.score * training.control_weights[:, None])).any():
            reason = "the gradient's tails are too heavy"
            told = (
                f"The gradient in {context.coordinate_names(heavy)} has tails too heavy for a "
                "control variate to have a variance."
            )
            remedy = "To gain more, reparametrise, or use priors with lighter tails."
        else:
            return
        if context.request.for_levels:  # Such an estimator loses nothing by it.
            told = ""
        else:
            told += f" The estimates do without it, and gain less or nothing. {remedy}"
        yield Finding(reason, told, refuses=False, drops=self.name)

    def tested(self, context: Context) -> np.ndarray:
        """Return the controls of degree one and two, which show a wrong centre or spread."""
        training = context.training
        score, position = some(training.score), some(training.position)
        position = position - np.average(position, axis=0, weights=training.control_weights)
        first, second = np.triu_indices(min(score.shape[1], 16), 1)
        return np.hstack([score, position * score + 1, position[:, first] * score[:, second]])

    def richer(self, context: Context, guide: np.ndarray | None) -> Iterator[ControlSet]:
        """Offer polynomials, the hyperparameters' own controls, and bumps along the guide."""
        d = self._spread.size

        def of(rank: Rank, size: int, function: Callable, **options: object) -> ControlSet:
            return ControlSet(rank, size, partial(self._apply, partial(function, **options)))

        yield of(Rank.SQUARES, d, _squares)
        yield of(Rank.PRODUCTS, d * (d - 1) // 2, _products)
        yield of(Rank.CUBES, d, _cubes)
        if guide is not None and d < _MOST_FOR_BUMPS:
            bumps = Bumps.along(self.standardised(context.training), guide)
            if bumps is not None:
                yield of(Rank.BUMPS, KNOTS.size, bumps.controls)
        if probes := probes_of(context):  # With the tails in the fit, high degrees are safe.
            highest = _DEGREE_NEAR_NORMAL if probes.is_nearly_normal else _HIGHEST_DEGREE
            yield from self._bent_fields(context.training, highest)
            return
        yield of(Rank.CUBIC_GRADIENTS, math.comb(d + 2, 3) - d, polynomial_controls, degree=3)
        yield of(Rank.QUARTIC_GRADIENTS, math.comb(d + 3, 4), polynomial_controls, degree=4)
        for degree, rank in _CURLS.items():  # These follow a curved ridge, as no gradient does.
            size = field_count(d, degree, curls=True)
            yield of(rank, size, field_controls, degree=degree, curls=True)
        if (hyper := _hyperparameters(context)) is not None:
            count = hyper.places.size
            sizes = np.cumsum([field_count(count, degree) for degree in (1, 2, 3)])
            degree = int(np.searchsorted(sizes, _MOST_OF_HYPERPARAMETERS, "right"))
            size = count + int(sizes[degree - 1])
            yield ControlSet(Rank.HYPERPARAMETERS, size, partial(self._of_hyper, hyper, degree))
            for k in range(count):  # These do most of the products' work.
                yield ControlSet(Rank.LEANING, hyper.others.size, partial(self._leaning, hyper, k))

    def _bent_fields(self, training: Sample, highest: int) -> Iterator[ControlSet]:
        """Offer all polynomial fields in coordinates that level off in their long tails."""
        d = self._spread.size
        bend = Bend(self.standardised(training), self._spread)
        for degree in range(1, highest + 1):
            columns = partial(self._apply, partial(bend.controls, degree=degree))
            yield ControlSet(Rank.BENT_FIELDS, field_count(d, degree), columns)

    def _apply(self, function: Callable, sample: Sample) -> np.ndarray:
        return function(self.standardised(sample), self.columns(sample))

    def _of_hyper(self, hyper: Hyperparameters, degree: int, sample: Sample) -> np.ndarray:
        own, slope = hyper.multipliers(sample)
        score = hyper.score(sample) * self._spread[hyper.places]
        fields = (field_controls(own, score, k + 1, slope=slope) for k in range(degree))
        return np.hstack([score, *fields])

    def _leaning(self, hyper: Hyperparameters, k: int, sample: Sample) -> np.ndarray:
        return hyper.multipliers(sample)[0][:, [k]] * self.columns(sample)[:, hyper.others]


def _squares(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a * b + 1


def _cubes(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a * (a * b + 2)


def _products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    i, j = np.triu_indices(a.shape[1], 1)
    return a[:, i] * b[:, j] + a[:, j] * b[:, i]


def _hyperparameters(context: Context) -> Hyperparameters | None:
    return context.remembered("hyperparameters", lambda: find_hyperparameters(context))


def find_score(context: Context) -> list[Controls]:
    """Return the score's controls, if the source gives a score."""
    return [ScoreControls(context.training)] if context.training.score.size else []


def langevin_pair(context: Context) -> LangevinPair | None:
    """Fit a direction for each element of the statistic, if the score can be used."""
    if context.family(ScoreControls) is None:
        return None
    hyper = _hyperparameters(context)
    return LangevinPair(context.training, context.rows, context.statistic, context.target, hyper)
