"""Run an estimator in each mode, put it to the last check, and keep what the verdict allows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_stein.estimation import error_bars
from pymc_stein.estimation.checks.plausibility import check_correction
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.estimates import Candidate, Estimates
from pymc_stein.estimation.findings import Finding

Correction = Callable[[Context], dict[str, Candidate]]
"""From a context to its corrected quantities, by name. The rows are along each one's last axis."""

_SAME = 4.0
"""Modes agree on a row if their estimates are within this many errors of their average."""


def conclude(context: Context, correct: Correction) -> tuple[Context, dict[str, Estimates]]:
    """Return all that was found, and the estimates. Every corrected one leaves through here."""
    found = correct(context)
    context = context.noting(item for candidate in found.values() for item in candidate.findings)
    if context.modes:
        context, found = _across_modes(context, correct, found)
    for quantity, candidate in found.items():
        standing = candidate.estimates.where(_allowed(context, quantity, candidate))
        last = check_correction(context, replace(candidate, estimates=standing), quantity)
        context = context.noting(last)
    return context, {
        quantity: candidate.within_range().where(_allowed(context, quantity, candidate))
        for quantity, candidate in found.items()
    }


def _allowed(context: Context, quantity: str, candidate: Candidate) -> np.ndarray:
    return context.verdict(quantity).allowed[: candidate.estimates.naive.shape[-1]]


def _across_modes(
    context: Context, correct: Correction, plain: dict[str, Candidate]
) -> tuple[Context, dict[str, Candidate]]:
    """Average the modes' own estimates, which is right whatever their weights if they agree."""
    modes, each = zip(*(conclude(mode, correct) for mode in context.modes))
    context = context.noting(item for mode in modes for item in mode.findings)
    shares = np.array([mode.draws.size for mode in context.modes]) / context.draws.size
    result = {}
    apart = np.zeros(context.statistic.size, dtype=bool)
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
        pooled = replace(whole.estimates, estimate=mean, mcse=error_bars.across_modes(error, gap))
        kept = error_bars.settled(pooled, (estimate != naive).any(axis=-1))
        result[quantity] = replace(whole, estimates=kept)
    return context.noting([Finding("it differs between the chains' modes", rows=apart)]), result
