"""Probabilities of statistics of the collapsed coefficients, from their conditional laws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_stein.estimation.context import Problem
from pymc_stein.estimation.estimates import Candidate, Estimates
from pymc_stein.estimation.quantities.conditional_means import at_training, corrected_series
from pymc_stein.estimation.sample import Sample
from pymc_stein.marginal.gaussian.conditional import TwoNormals


@dataclass
class _RarerSide:
    """The indicator of each threshold's rarer side, so that a small chance keeps its digits."""

    conditionals: Sequence[TwoNormals]
    at: np.ndarray
    upper: np.ndarray

    def drawn(self, sample: Sample) -> np.ndarray:
        return ((sample.values[:, None] <= self.at) - self.upper).reshape(len(sample), -1)

    def expected(self, sample: Sample) -> np.ndarray:
        ends = np.cumsum([own.size for own in self.conditionals])
        pairs = zip(self.conditionals, np.split(self.at, ends[:-1], axis=1))
        below = np.concatenate([own.below(sample, at) for own, at in pairs], axis=2)
        return (below - self.upper).reshape(len(sample), -1)


def is_collapsed(problem: Problem) -> bool:
    """Tell whether the collapsed pair gives the statistic's conditional law."""
    return any(isinstance(own, TwoNormals) for own in problem.conditionals)


def normal_probabilities(problem: Problem, at: np.ndarray) -> Candidate:
    """Return ``P(W <= at)``, with both as (threshold, element)."""
    upper = 1.0 * (at >= np.median(problem.training.values, axis=0))
    series = _RarerSide([c for c in problem.conditionals if isinstance(c, TwoNormals)], at, upper)
    targets = at_training(problem, series.expected) if problem.usable().any() else None
    found = corrected_series(problem, series.drawn, series.expected, targets, np.ones(at.size))
    estimate, mcse, naive, error = (v.reshape(at.shape) for v in vars(found.estimates).values())
    # Beside one, a double cannot hold a chance of 1e-20.
    mcse = np.maximum(mcse, np.minimum(2e-16 * upper, error))
    estimates = Estimates(estimate + upper, mcse, naive + upper, error)
    return Candidate(estimates.settled(problem.usable()), 1.0, 0.0, 1.0)
