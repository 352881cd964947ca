"""The few coordinates on which many others lean, and their scores with the others' noise removed.

The score of a hierarchy's scale is mostly noise from the group effects. Any control in the other
coordinates, times any function of the hyperparameters, may be taken from it. What is left, S, still
makes ``∇f + f S`` a control for every function ``f`` of the hyperparameters, and is nearly their
marginal score.
"""

import numpy as np
from scipy.special import expit

from pymc_stein.estimation.context import Context, Folds
from pymc_stein.estimation.sample import Sample
from pymc_stein.numerics import regression
from pymc_stein.numerics.polynomials import monomials

MOST_HYPERPARAMETERS = 6
_FEWEST_OTHERS = 4
_PROBED = 256
_MOST_CONTROLS = 1800
_SURE = 6.0
"""A hyperparameter's squared correlations exceed their sum under chance by this many sds."""

_LEAST_SHARE = 0.01
"""Beside the strongest hyperparameter, a weaker one than this is not worth its controls."""

_MOST_BEND, _KNEE = 1.3, 1.5
"""Others lean on a scale, and not on its log, so in the left tail a multiplier has to level off.
It is a logistic curve of the log, whose middle lies this many sds up, and so it is bounded too."""

_PAIRED = 0.25
"""The correlation of two scores from which their coordinates get each other's controls."""


def _unit(columns: np.ndarray) -> np.ndarray:
    centred = (columns - columns.mean(axis=0)).astype(np.float32)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-30)


def _strongest(own: np.ndarray, others: np.ndarray, probed: np.ndarray, draws: float) -> list[int]:
    """Choose, one by one, the coordinates that are correlated with many of the probed others."""
    own = _unit(own)
    others = _unit(others)
    chosen = list[int]()
    least = 0.0
    cross = own.T @ others
    while len(chosen) < MOST_HYPERPARAMETERS:
        squares = cross**2
        squares[probed, np.arange(probed.size)] = 0.0
        # Without its few largest terms, since a hyperparameter is known by the many.
        lean = np.sort(squares, axis=1)[:, : -max(probed.size // 32, 2)].sum(axis=1)
        best = int(lean.argmax())
        usual = float(np.median(lean))
        least = max(least, _SURE * np.sqrt(2 * probed.size) / draws, _LEAST_SHARE * lean[best])
        if lean[best] - usual <= max(least, usual):
            break
        # What merely follows a hyperparameter is no hyperparameter.
        chosen.append(best)
        axis = own[:, best] / np.linalg.norm(own[:, best])
        along = axis @ own
        own = own - np.outer(axis, along)
        cross = cross - np.outer(along, axis @ others)
    return chosen


def find_hyperparameters(context: Context) -> "Hyperparameters | None":
    """Return the hyperparameters of a model that has a scale on which many coordinates lean."""
    position, score = context.training.position, context.training.score
    if context.overlap is not None:
        return None
    size = score.shape[1]
    draws = len(score) / max(context.repeats / context.stride, 1.0)
    if size < 2 * _FEWEST_OTHERS or 2 * size > min(len(score) / 2.2, _MOST_CONTROLS):
        return None
    probed = np.arange(size)[:: -(-size // _PROBED)]
    scales = _strongest(position, np.abs(score[:, probed]), probed, draws)[
        : min(MOST_HYPERPARAMETERS, size // 4)
    ]
    if not scales:
        return None
    centres = _strongest(score, score[:, probed], probed, draws)
    places = np.array(list(dict.fromkeys([*scales, *centres])))[
        : min(MOST_HYPERPARAMETERS, size // 4)
    ]
    return Hyperparameters(context, places, len(scales))


class Hyperparameters:
    """Cleans the hyperparameters' scores, for each fold with a fit to the other folds.

    Attributes
    ----------
    places, others : ndarray
        The hyperparameters, with the scales first, and the other coordinates.
    """

    def __init__(self, context: Context, places: np.ndarray, scales: int) -> None:
        training = context.training
        self.places = places
        self._folds = Folds(context.folds.count, context.folds.draws)
        self.others = np.setdiff1d(np.arange(training.score.shape[1]), places)
        self._centre = training.position.mean(axis=0)
        self._spread = training.position.std(axis=0)
        self._bend = np.minimum(self._spread[places], _MOST_BEND) * (
            np.arange(places.size) < scales
        )
        self._partners = _partners(training.score[:, self.others])
        size = self.others.size
        room = min(len(training) / 2.2, _MOST_CONTROLS)
        # Each set is (its multiplier's place among the hyperparameters or -1, whether it has the
        # squares).
        sets = [(-1, False), (-1, True), *((k, False) for k in range(places.size))]
        sets += [(k, True) for k in range(scales)]
        ends = np.cumsum([size + squares * self._partners.shape[1] for _, squares in sets])
        self._sets = sets[: max(int(np.searchsorted(ends, room, "right")), 1)]
        b = self._standardised(training)[1]
        # The marginal score is fitted too, so that it does not disturb the controls' fit.
        smooth = np.hstack(
            [
                monomials(self.multipliers(training)[0], degree)
                for degree in (1, 2, 3)[: 2 + (places.size < 4)]
            ]
        )
        levels = smooth.shape[1] + ends[: len(self._sets)]
        design = np.hstack([smooth, self._controls(training)])
        self._fit = regression.fit(
            design,
            b[:, places],
            context.rows,
            levels.tolist()[1::2] + levels.tolist()[-1:] * (len(levels) % 2),
        )
        self._fit.dense = self._fit.dense[:, smooth.shape[1] :]
        self._known = training.index, self._cleaned(training, design[:, smooth.shape[1] :])

    def _standardised(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        return (sample.position - self._centre) / self._spread, sample.score * self._spread

    def multipliers(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Return the form in which others lean on the hyperparameters, and its slope per sd."""
        a = self._standardised(sample)[0][:, self.places]
        bend = np.maximum(self._bend, 1e-3)
        curve = expit(bend * (a - _KNEE))
        return 4 * (curve - expit(-bend * _KNEE)) / bend, 4 * curve * (1 - curve)

    def _controls(self, sample: Sample) -> np.ndarray:
        hyper = self.multipliers(sample)[0]
        a, b = (part[:, self.others] for part in self._standardised(sample))
        squares = np.hstack([a * b + 1, a[:, self._partners[1]] * b[:, self._partners[0]]])
        parts = [
            (squares if own else b) * (hyper[:, [k]] if k >= 0 else 1.0) for k, own in self._sets
        ]
        return np.hstack(parts)

    def _cleaned(self, sample: Sample, controls: np.ndarray) -> np.ndarray:
        result = sample.score[:, self.places]
        for fold, part in self._folds.runs(sample.index):
            result[part] -= self._fit.predict(controls[part], fold) / self._spread[self.places]
        return result

    def score(self, sample: Sample) -> np.ndarray:
        """Return S at some draws."""
        index, known = self._known
        rows = np.minimum(np.searchsorted(index, sample.index), index.size - 1)
        if (index[rows] == sample.index).all():
            return known[rows]
        return self._cleaned(sample, self._controls(sample))


def _partners(score: np.ndarray) -> np.ndarray:
    """Return, as (2, pair), each coordinate with its closest, as a slope with an intercept."""
    strength = np.abs(_unit(score).T @ _unit(score))
    np.fill_diagonal(strength, 0.0)
    own = np.flatnonzero(strength.max(axis=1) > _PAIRED)
    return np.array([own, strength.argmax(axis=1)[own]])
