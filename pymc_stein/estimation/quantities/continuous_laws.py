"""Probabilities of marginalised continuous variables, from their conditional laws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_stein.estimation import error_bars
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.estimates import Candidate, Estimates
from pymc_stein.estimation.quantities.conditional_means import at_training, corrected_series
from pymc_stein.estimation.sample import Sample
from pymc_stein.marginal.block import Conditional


@dataclass
class _RarerSide:
    """The indicator of each threshold's rarer side, so that a small chance keeps its digits."""

    conditionals: Sequence[Conditional]
    at: np.ndarray
    upper: np.ndarray
    wanted: np.ndarray

    def drawn(self, sample: Sample) -> np.ndarray:
        return ((sample.values[:, None] <= self.at) - self.upper)[:, self.wanted]

    def expected(self, sample: Sample) -> np.ndarray:
        ends = np.cumsum([own.size for own in self.conditionals])
        pairs = zip(self.conditionals, np.split(self.at, ends[:-1], axis=1))
        below = np.concatenate([own.below(sample.given, at) for own, at in pairs], axis=2)
        return (below - self.upper)[:, self.wanted]


def has_continuous_law(context: Context) -> bool:
    """Tell whether the statistic's conditional law is known, and is continuous."""
    return any(own.is_continuous for own in context.conditionals)


def continuous_probabilities(
    context: Context, at: np.ndarray, wanted: np.ndarray | bool = True
) -> Candidate:
    """Return ``P(W <= at)``, with both as (threshold, element). It is NaN where not ``wanted``."""
    upper = 1.0 * (at >= np.median(context.training.values, axis=0))
    wanted = np.broadcast_to(wanted, at.shape)
    series = _RarerSide(context.conditionals, at, upper, wanted)
    targets = at_training(context, series.expected) if context.usable().any() else None
    span = np.ones(np.count_nonzero(wanted))
    found = corrected_series(context, series.drawn, series.expected, targets, span)
    fields = np.full((4, *at.shape), np.nan)
    fields[:, wanted] = list(vars(found.estimates).values())
    estimates = error_bars.with_baseline(Estimates(*fields), upper)
    estimates = error_bars.settled(estimates, context.usable())
    return Candidate(estimates, 1.0, 0.0, 1.0, findings=found.findings)
