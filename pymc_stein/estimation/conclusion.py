"""Run an estimator in each mode, put it to the last check, and keep what the verdict allows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_stein.estimation.checks.plausibility import check_correction
from pymc_stein.estimation.context import Problem
from pymc_stein.estimation.estimates import Candidate, Estimates
from pymc_stein.estimation.findings import Finding

Correction = Callable[[Problem], dict[str, Candidate]]
"""From a problem to its corrected quantities, by name. The rows are along each one's last axis."""

_SAME = 4.0
"""Modes agree on a row if their estimates are within this many errors of their average."""


def conclude(problem: Problem, correct: Correction) -> dict[str, Estimates]:
    """Return the estimates to report. Every corrected estimate leaves through here."""
    found = correct(problem)
    if problem.modes:
        found = _across_modes(problem, correct, found)
    for quantity, candidate in found.items():
        allowed = problem.verdict(quantity).allowed[: candidate.estimates.naive.shape[-1]]
        standing = replace(candidate, estimates=candidate.estimates.where(allowed))
        problem.note(check_correction(problem, standing, quantity))
    return {
        quantity: candidate.within_range().where(
            problem.verdict(quantity).allowed[: candidate.estimates.naive.shape[-1]]
        )
        for quantity, candidate in found.items()
    }


def _across_modes(
    problem: Problem, correct: Correction, plain: dict[str, Candidate]
) -> dict[str, Candidate]:
    """Average the modes' own estimates, which is right whatever their weights if they agree."""
    each = [conclude(mode, correct) for mode in problem.modes]
    for mode in problem.modes:
        problem.note(mode.findings)
    shares = np.array([mode.draws.size for mode in problem.modes]) / problem.draws.size
    result = {}
    apart = np.zeros(problem.statistic.size, dtype=bool)
    for quantity, whole in plain.items():
        estimate, mcse, naive = (
            np.stack([getattr(own[quantity], name) for own in each], axis=-1)
            for name in ("estimate", "mcse", "naive")
        )
        mean = estimate @ shares
        error = np.sqrt(mcse**2 @ shares**2)
        gap = np.abs(estimate - mean[..., None])
        with np.errstate(invalid="ignore"):
            far = gap > _SAME * np.hypot(mcse, error[..., None]) + 1e-12 * np.abs(estimate)
        apart |= far.any(axis=-1).reshape(-1, apart.size).any(axis=0)
        # The modes' true weights are unknown, so a gap that passes for noise is still an error.
        pooled = replace(whole.estimates, estimate=mean, mcse=np.hypot(error, gap.max(axis=-1)))
        result[quantity] = replace(
            whole, estimates=pooled.settled((estimate != naive).any(axis=-1))
        )
    problem.note([Finding("it differs between the chains' modes", rows=apart)])
    return result
