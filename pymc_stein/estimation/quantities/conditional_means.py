"""Rao-Blackwellise: replace a series by its conditional mean, and correct that in turn."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pymc_stein.estimation import error_bars
from pymc_stein.estimation.accumulation import accumulate
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.design import Design
from pymc_stein.estimation.estimates import Candidate, Estimates
from pymc_stein.estimation.sample import Sample
from pymc_stein.numerics import regression

Series = Callable[[Sample], np.ndarray]
"""From some draws to (draw, series)."""


def at_training(context: Context, expected: Series) -> np.ndarray:
    """Return a conditional series at all of the training draws."""
    width = sum(conditional.width for conditional in context.conditionals)
    return np.concatenate([expected(sample) for _, sample in context.training_pieces(width)])


@dataclass
class _Expected:
    """A conditional series, which the sums take from the fit where they can."""

    compute: Series
    at_draws: np.ndarray | None
    """The series at every draw, if the training set holds them all."""
    at_probes: dict[int, np.ndarray] = field(default_factory=dict)

    def __call__(self, sample: Sample) -> np.ndarray:
        if not sample.is_of_probes:
            return self.compute(sample) if self.at_draws is None else self.at_draws[sample.index]
        if (first := sample.index[0]) not in self.at_probes:
            self.at_probes[first] = self.compute(sample)
        return self.at_probes[first]


@dataclass
class _Corrected:
    """The draws' own series, and as its control all that separates it from the corrected one."""

    drawn: Series
    expected: Series
    design: Design
    fit: regression.LinearFit

    def __call__(self, sample: Sample, fold: int) -> tuple[np.ndarray, np.ndarray]:
        drawn = self.drawn(sample)
        return drawn, drawn - (self.expected(sample) - self.fit.predict(self.design(sample), fold))


def corrected_series(
    context: Context,
    drawn: Series,
    expected: Series,
    targets: np.ndarray | None,
    span: np.ndarray,
    order: int | str = "auto",
    guide: np.ndarray | None = None,
) -> Candidate:
    """Average some series of the blocks: plainly, and by their corrected conditional means.

    ``targets`` is ``expected`` at the training set, or None if no control may be used. ``span`` is
    how far each series can move. A series should be exactly zero at its usual value, so that the
    chance of a rare one is not lost to rounding. ``guide`` is as in :class:`Design`.
    """
    shape = span.shape
    counts = np.count_nonzero(np.diff(drawn(context.training), axis=0), axis=0)
    step = np.where(np.isfinite(span), span, 0.0)
    if targets is None:
        plain = accumulate(context, lambda sample, _: (drawn(sample), None), shape)
        return Candidate(_widened(context, plain, counts, step), step)
    # With no continuous variable left, and no flipped one, the series are constants.
    constant = bool((targets == targets[0]).all())
    design = Design(context, 0 if constant else order, span.size, guide)
    expected = _Expected(expected, targets if context.stride == 1 else None)
    fit = design.fit(context, targets, design.screened(context.training, targets), expected)
    series = _Corrected(drawn, expected, design, fit)
    found = accumulate(context, series, shape, inflation=fit.inflation)
    plain = _widened(context, found, counts, step)
    mean = targets.mean(axis=0)
    spread = targets.std(axis=0)
    tail = error_bars.beyond_conditional_means(context, targets, span)
    floor = tail + error_bars.least_for_conditional_means(context, targets, step, plain.naive_mcse)
    mcse = np.maximum(found.mcse, floor)
    estimate = mean if constant else found.estimate
    # The plain error of an event that no draw shows is at least that event's chance.
    naive_mcse = np.maximum(plain.naive_mcse, (counts == 0) * np.abs(estimate - plain.naive))
    unfitted = (mean, spread * np.sqrt(context.rows.window / len(targets)) + tail)
    estimates = Estimates(estimate, mcse, plain.naive, naive_mcse)
    return Candidate(estimates, step, unfitted=unfitted, findings=design.findings)


def _widened(
    context: Context, found: Estimates, changes: np.ndarray, step: np.ndarray
) -> Estimates:
    """Return the plain estimates, with the errors of rare events. One visit is two changes."""
    plain = Estimates(found.naive, found.naive_mcse, found.naive, found.naive_mcse)
    visits = np.ceil(changes / 2) * context.repeats
    return error_bars.for_rare_events(context, plain, visits, step, fixed=step == 0)
