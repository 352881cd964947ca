"""Replace functions of the summed sites by their conditional means, and correct those in turn."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_stein.estimation.accumulation import accumulate, widen_rare
from pymc_stein.estimation.context import Problem
from pymc_stein.estimation.controls.design import Design
from pymc_stein.estimation.estimates import Candidate, Estimates
from pymc_stein.estimation.sample import Sample
from pymc_stein.marginal.gaussian.conditional import TwoNormals
from pymc_stein.numerics import regression
from pymc_stein.numerics.tails import unreached

Series = Callable[[Sample], np.ndarray]
"""From some draws to (draw, series)."""

_ROUNDING = 1e-7
"""PyTensor keeps some of a model's constants as float32, which limits even an exact sum."""


def at_training(problem: Problem, expected: Series) -> np.ndarray:
    """Return a conditional series at all of the training draws."""
    width = sum(conditional.width for conditional in problem.conditionals)
    return np.concatenate([expected(sample) for _, sample in problem.training_pieces(width)])


@dataclass
class _Corrected:
    """The draws' own series, and as its control all that separates it from the corrected one."""

    drawn: Series
    expected: Series
    design: Design
    fit: regression.LinearFit
    known: np.ndarray | None
    """The conditional series at every draw, if the training set holds them all."""

    def __call__(self, sample: Sample, fold: int) -> tuple[np.ndarray, np.ndarray]:
        drawn = self.drawn(sample)
        expected = self.expected(sample) if self.known is None else self.known[sample.index]
        return drawn, drawn - (expected - self.fit.predict(self.design(sample), fold))


def corrected_series(
    problem: Problem,
    drawn: Series,
    expected: Series,
    targets: np.ndarray | None,
    span: np.ndarray,
    order: int | str = "auto",
    guide: np.ndarray | None = None,
) -> Candidate:
    """Average some series of the sites: plainly, and by their corrected conditional means.

    ``targets`` is ``expected`` at the training set, or None if no pair may be used. ``span`` is how
    far each series can move. A series should be exactly zero at its usual value, so that the chance
    of a rare one is not lost to rounding. ``guide`` is as in :class:`Design`.
    """
    shape = span.shape
    counts = np.count_nonzero(np.diff(drawn(problem.training), axis=0), axis=0)
    step = np.where(np.isfinite(span), span, 0.0)
    if targets is None:
        plain = accumulate(problem, lambda sample, _: (drawn(sample), None), shape)
        return Candidate(_widened(problem, plain, counts, step), step)
    # With no continuous variable left, and no flipped one, the series are constants.
    constant = bool((targets == targets[0]).all())
    design = Design(problem, 0 if constant else order, span.size, guide)
    fit = design.fit(problem, targets, design.screened(problem.training, targets))
    known = targets if problem.stride == 1 else None
    found = accumulate(problem, _Corrected(drawn, expected, design, fit, known), shape)
    plain = _widened(problem, found, counts, step)
    mean = targets.mean(axis=0)
    spread = targets.std(axis=0)
    tail = unreached(targets, problem.effective_size, _reach(problem, targets, span))
    floor = (
        tail
        + _ROUNDING * np.abs(mean)
        + (not constant) * problem.blind * np.fmax(spread, step * 1e-3)
    )
    floor += 1e-20 * plain.naive_mcse  # A value that is certain still has a finite gain.
    mcse = np.maximum(found.mcse * np.sqrt(fit.inflation), floor)
    estimate = mean if constant else found.estimate
    # The plain error of an event that no draw shows is at least that event's chance.
    naive_mcse = np.maximum(plain.naive_mcse, (counts == 0) * np.abs(estimate - plain.naive))
    unfitted = (mean, spread * np.sqrt(problem.rows.window / len(targets)) + tail)
    return Candidate(Estimates(estimate, mcse, plain.naive, naive_mcse), step, unfitted=unfitted)


def _reach(problem: Problem, targets: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Return how far beyond the draws a conditional series may go.

    A coefficient's moves between a few clusters, one for each likely set of indicators, and their
    gaps would pass for a tail that explodes. Only a series that rare draws make goes much further.
    """
    if not any(isinstance(own, TwoNormals) for own in problem.conditionals):
        return span
    width = np.ptp(targets, axis=0)
    return np.minimum(span, width * np.clip(width / (10 * targets.std(axis=0) + 1e-300), 1.0, 5.0))


def _widened(
    problem: Problem, found: Estimates, changes: np.ndarray, step: np.ndarray
) -> Estimates:
    """Return the plain estimates, with the errors of rare events. One visit is two changes."""
    plain = Estimates(found.naive, found.naive_mcse, found.naive, found.naive_mcse)
    return widen_rare(problem, plain, np.ceil(changes / 2) * problem.repeats, step, fixed=step == 0)
