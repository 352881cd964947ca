"""The distribution function at some thresholds, corrected by Theorem 1.1 for a normal reference."""

import numpy as np

from pymc_stein.estimation import error_bars
from pymc_stein.estimation.accumulation import KeptTerms, Terms, accumulate
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.controls.flips import flip_pair
from pymc_stein.estimation.design import Design
from pymc_stein.estimation.estimates import Estimates
from pymc_stein.estimation.probes import probes_of
from pymc_stein.estimation.quantities.standardised import Frame
from pymc_stein.estimation.sample import Sample, snap
from pymc_stein.numerics.diagnostics import RARE
from pymc_stein.numerics.stacking import Stack, combine
from pymc_stein.numerics.stein_solutions import FARTHEST, normal_solution

_COST = 10
_TAIL_PRIOR = 0.5
_MOST_TURNED = 400
_REGRESSED = 30
"""A regression needs this many draws on each side of its threshold."""
_LONG_TAIL = 0.25
"""Below this precision a tail is twice as wide as the reference, and runs stop short of it."""


class ThresholdTerms:
    """The indicators of ``W <= at``, with ``at`` as (threshold, element), and their controls."""

    def __init__(
        self, frame: Frame, at: np.ndarray, values: np.ndarray, rare: np.ndarray, seldom: np.ndarray
    ) -> None:
        self.frame = frame
        self.at = at
        self.centre = frame.centre[None]
        self.scale = frame.scale[None]
        self.regress = ~rare
        if (seldom := (rare | seldom) & frame.paired).any():
            self.centre, self.scale = (
                np.repeat(part, len(at), axis=0) for part in (self.centre, self.scale)
            )
            self._fit_tails(frame.warp(values), seldom)
        self.t = np.clip((frame.warp(at) - self.centre) / self.scale, -FARTHEST, FARTHEST)

    def _fit_tails(self, w: np.ndarray, seldom: np.ndarray) -> None:
        """Give each rare threshold the normal law whose score the outermost draws have.

        No regression can mend a reference that is wrong out there, since too few draws are. That
        holds too for a long tail that many draws show, but in few visits.
        """
        frame = self.frame
        count = min(max(len(w) // 30, 50), len(w))
        z = (w - frame.centre) / frame.scale
        upper = frame.warp(self.at) > frame.centre
        for side, chosen in ((-1, seldom & ~upper), (1, seldom & upper)):
            outer = np.argpartition(-side * z, count - 1, axis=0)[:count]
            x, d1, half_d2 = (
                np.take_along_axis(part, outer, axis=0) for part in (z, frame.d1, frame.half_d2)
            )
            with np.errstate(all="ignore"):
                misfit = d1 * frame.scale / half_d2.mean(axis=0) + x
                middle = x.mean(axis=0)
                level = misfit.mean(axis=0)
                slope = ((x - middle) * misfit).mean(axis=0) / x.var(axis=0)
                noise = (misfit - slope * x).var(axis=0) / count / _TAIL_PRIOR**2
                level = level / (1 + noise)
                slope = slope / (1 + noise / x.var(axis=0))
                precision = np.clip(1 - slope, 0.02, 50.0)
                centre = frame.centre + frame.scale * (middle + (level - middle) / precision)
            self.regress = self.regress & ~(chosen & (precision < _LONG_TAIL))
            chosen = chosen & ~self.regress & (side * (middle - level) > 0) & np.isfinite(centre)
            self.centre = np.where(chosen, centre, self.centre)
            self.scale = np.where(chosen, frame.scale / np.sqrt(precision), self.scale)

    def indicators(self, values: np.ndarray) -> np.ndarray:
        """Return (draw, threshold, element). A NaN draw gives NaN."""
        result = (snap(values)[:, None] <= snap(self.at)).astype(float)
        if np.isnan(values).any():
            result = np.where(np.isnan(values)[:, None], np.nan, result)
        return result

    def reached(self, values: np.ndarray) -> np.ndarray:
        """Tell which thresholds have enough draws where their controls are large."""
        w = self.frame.warp(values)
        near = np.sqrt(np.maximum(self.t**2 - 6.0, 0.0))  # There f has a twentieth of its peak.
        edges = self.centre + self.scale * near * np.sign(self.t)
        signs = np.sign(self.t)
        counts = [(sign * (w - edge) >= 0).sum(axis=0) for sign, edge in zip(signs, edges)]
        return (np.array(counts) >= RARE) | (near == 0)

    def __call__(self, sample: Sample, fold: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the indicators and their controls."""
        view = self.frame.view(sample, fold)
        h = self.indicators(sample.values)
        z = (view.w[:, None] - self.centre) / self.scale
        f, slope_of_f = normal_solution(z, self.t)
        whole = []
        extra = []
        if view.drift is not None and view.slope is not None:
            drift = view.drift[:, None] * self.scale
            slope = view.slope[:, None]
            whole.append(slope * slope_of_f + drift * f)
            offset = z - self.t
            bump = np.exp(-0.5 * offset * offset)
            local = (drift - slope * offset) * bump
            extra += [drift, z * drift + slope, local, offset * local + slope * bump]
            if self.frame.langevin is not None and self.at.size <= _MOST_TURNED:
                # The best direction at a threshold is not the best one for the bulk.
                turned = self.frame.langevin.axes(sample)
                extra += [s[:, None] / self.scale * slope_of_f + d[:, None] * f for d, s in turned]
        if (moves := view.moves) is not None and view.ends is not None:
            scale = self.scale.T[moves.element]
            element = moves.element
            change = moves.change[:, None]
            start = moves.start(z)
            far = normal_solution(start + change / scale, self.t.T[element])[0]
            whole.append(moves.expect(change * scale * (moves.start(f) + far) / 2))
            crossed = (view.ends[:, None] <= snap(self.at).T[element]) - moves.start(h)
            extra += [
                moves.expect(part)
                for part in (crossed, change, change * (2 * start + change / scale))
            ]
        return h, whole + extra


class _Corrected:
    def __init__(self, terms: Terms, coefficients: np.ndarray) -> None:
        self.terms = terms
        self.coefficients = coefficients

    def __call__(self, sample: Sample, fold: int) -> tuple[np.ndarray, np.ndarray]:
        targets, controls = self.terms(sample, fold)
        return targets, combine(controls, self.coefficients[fold])


class _Smoothed:
    """Takes the shared controls from what is left of an indicator, which has no jump any more."""

    def __init__(self, context: Context, first: _Corrected, wanted: np.ndarray) -> None:
        self._first = first
        self._design = Design(context, "auto", wanted.size)

        def left(sample: Sample, fold: int = 0) -> np.ndarray:
            with np.errstate(all="ignore"):
                residuals = np.subtract(*first(sample, fold))
            return np.where(wanted, residuals, 0.0).reshape(len(sample), -1)

        pieces = context.training_pieces(_COST * wanted.size)
        targets = np.concatenate([left(sample, fold) for fold, sample in pieces])
        self.fit = self._design.fit(context, np.nan_to_num(targets), None, left)

    def __call__(self, sample: Sample, fold: int) -> tuple[np.ndarray, np.ndarray]:
        targets, controls = self._first(sample, fold)
        shared = self.fit.predict(self._design(sample), fold)
        return targets, controls + shared.reshape(controls.shape)


def corrected_means(
    context: Context,
    terms: Terms,
    pairs: int,
    usable: np.ndarray,
    counts: np.ndarray,
    regress: np.ndarray | bool = True,
) -> Estimates:
    """Average some targets with the best of their controls. Unused controls leave ``mcse`` plain.

    The first ``pairs`` controls are each a whole correction.
    ``counts`` are the draws on the rarer side of each target: too few would mislead a regression,
    and would make the plain estimate look better than it is.
    """
    terms = KeptTerms(terms, context)
    flip = flip_pair(context)
    stack = Stack(len(context.rows.folds), context.rows.window, flip is not None and flip.followed)
    for fold, sample in context.training_pieces(_COST * usable.size):
        with np.errstate(all="ignore"):
            targets, controls = terms(sample, fold)
        if context.overlap is not None:
            targets = targets * sample.weights[:, None, None]
            controls = [part * sample.control_weights[:, None, None] for part in controls]
        stack.add(fold, targets, controls, sample.weights)
    fixed = [(row[:, None, None] * usable, usable) for row in np.eye(len(controls))[:pairs]]
    free = usable & regress & (counts >= _REGRESSED)
    coefficients = stack.choose(fixed, free, ~usable | (counts >= RARE))
    series = _Corrected(terms, coefficients)
    if probes_of(context) is None:
        found = accumulate(context, series, usable.shape, _COST)
    else:
        smoothed = _Smoothed(context, series, free & coefficients.any(axis=(0, 1)))
        found = accumulate(context, smoothed, usable.shape, _COST, inflation=smoothed.fit.inflation)
    found.mcse = np.where(
        coefficients.any(axis=(0, 1)), error_bars.OPTIMISM * found.mcse, found.naive_mcse
    )
    return found


def probabilities(
    context: Context, frame: Frame, at: np.ndarray, wanted: np.ndarray | bool = True
) -> tuple[Estimates, np.ndarray]:
    """Return ``P(W <= at)`` as (threshold, element), and where the draws reach the threshold."""
    values = context.training.values
    below = (snap(values)[:, None] <= snap(at)).sum(axis=0)
    counts = np.minimum(below, len(values) - below)
    visits = counts * context.stride / context.repeats
    rare, seldom = ((count < _REGRESSED) & wanted for count in (counts, visits))
    terms = ThresholdTerms(frame, at, values, rare, seldom)
    reached = terms.reached(values)
    usable = context.usable() & frame.paired & reached & wanted
    if usable.any():
        found = corrected_means(context, terms, len(frame.shares), usable, counts, terms.regress)
        found = error_bars.for_few_visits(found, terms.regress, visits)
        found = error_bars.for_unseen_states(
            context, found, lambda w, k: 1.0 * (snap(w) <= snap(at)[:, k]), 1.0
        )
    else:
        found = accumulate(
            context, lambda sample, _: (terms.indicators(sample.values), None), at.shape
        )
    found = error_bars.settled(error_bars.for_rare_events(context, found, counts, 1.0), usable)
    plain = found.estimate == found.naive
    found.naive = np.clip(found.naive, 0.0, 1.0)
    found.estimate = np.where(plain, found.naive, found.estimate)
    return found, reached
