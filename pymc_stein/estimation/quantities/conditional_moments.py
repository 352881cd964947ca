"""The mean and the variance of statistics of the summed sites."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_stein.estimation.context import Problem
from pymc_stein.estimation.estimates import Candidate, Estimates
from pymc_stein.estimation.quantities.conditional_means import at_training, corrected_series
from pymc_stein.estimation.sample import Sample
from pymc_stein.marginal.discrete.conditional import Conditional
from pymc_stein.numerics.diagnostics import RARE

_FEW_DRAWS = 16


@dataclass
class _Powers:
    """``W - centre``, and the square of that less ``shift``, side by side."""

    conditionals: Sequence[Conditional]
    centre: np.ndarray
    shift: np.ndarray

    def drawn(self, sample: Sample) -> np.ndarray:
        offset = sample.values - self.centre
        return np.hstack([offset, offset * (offset - 2 * self.shift)])

    def expected(self, sample: Sample) -> np.ndarray:
        ends = np.cumsum([conditional.size for conditional in self.conditionals])
        pairs = zip(self.conditionals, np.split(self.centre, ends[:-1]))
        both = np.concatenate([own.moments(sample, centre) for own, centre in pairs], axis=2)
        both[~np.isfinite(both)] = 0.0  # Such rows are refused, and must not spoil the plain ones.
        return self.shifted(both.reshape(len(sample), -1))

    def shifted(self, both: np.ndarray) -> np.ndarray:
        both[:, self.centre.size :] -= 2 * self.shift * both[:, : self.centre.size]
        return both


def _missed_by_draws(problem: Problem) -> np.ndarray:
    """Return the error of the plain mean, and variance, from values too rare for the draws to show.

    Without it, a statistic that grows in a tail would keep a plain estimate that only seems sharp.
    """
    if not all(isinstance(own, Conditional) for own in problem.conditionals):
        return np.zeros(2 * problem.statistic.size)
    count = problem.effective_size
    some = problem.training.rows(slice(0, None, len(problem.training) // _FEW_DRAWS + 1))
    parts = [own.rare_moments(some, RARE / count).mean(axis=0) for own in problem.conditionals]
    first, second, _, fourth = np.hstack(parts)
    # Their standard error, or if that is less, all that is lost when none is drawn.
    error = np.fmin(np.sqrt(np.append(second, fourth) / count), np.append(first, second))
    return np.where(np.isfinite(error), error, 0.0)


def conditional_moments(problem: Problem, order: int | str = "auto") -> dict[str, Candidate]:
    """Return the ``mean`` and the ``variance`` of each element."""
    values = problem.training.values
    size = problem.statistic.size
    targets = None
    some = np.sort(values[:: max(len(values) // 200, 1)], axis=0)
    powers = _Powers(problem.conditionals, some[len(some) // 2], np.zeros(size))
    if problem.usable().any():
        targets = at_training(problem, powers.expected)
        powers.shift = np.nan_to_num(targets[:, :size].mean(axis=0))
        targets = np.nan_to_num(powers.shifted(targets), copy=False)
    else:
        powers.shift = np.nan_to_num(values.mean(axis=0) - powers.centre)
    low, high = (np.concatenate(ends) for ends in zip(*(c.bounds for c in problem.conditionals)))
    reach = np.maximum(high - powers.centre, powers.centre - low)
    # A sum moves by one of its terms at a time, and hardly ever across its whole range.
    step = np.minimum(reach, np.concatenate([own.largest_step for own in problem.conditionals]))
    step = np.where(np.isinf(step) & problem.branches & (problem.steps > 0), problem.steps, step)
    with np.errstate(over="ignore"):
        span = np.concatenate([step, step**2])
    found = corrected_series(problem, powers.drawn, powers.expected, targets, span, order)
    if targets is not None:
        plain_error = np.maximum(found.estimates.naive_mcse, _missed_by_draws(problem))
        found.estimates = replace(found.estimates, naive_mcse=plain_error)
    # A jump in a continuous variable may lie where no draw has been, and is not summed over.
    jump = problem.branches * np.maximum(problem.steps, values.std(axis=0))
    least = np.nan_to_num(np.concatenate([jump, jump**2])) * problem.unseen_error
    both = replace(found.estimates, mcse=np.maximum(found.estimates.mcse, least))
    first = both[:size].settled(problem.usable("mean"))
    second = both[size:]

    def variance(square: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return np.maximum(square + mean * (2 * powers.shift - mean), 0.0)

    count = problem.draws.size
    spread = Estimates(
        variance(second.estimate, first.estimate),
        np.hypot(second.mcse, 2 * first.mcse**2),
        variance(second.naive, first.naive) * count / max(count - 1, 1),
        np.hypot(second.naive_mcse, 2 * first.naive_mcse**2),
    ).settled(problem.usable("variance") & (first.estimate != first.naive))
    centre = powers.centre
    # Beside a centre of one, a double cannot hold a chance of 1e-20.
    least = np.where(first.mcse == first.naive_mcse, 0.0, 2e-16 * np.abs(centre))
    mean = Estimates(
        centre + first.estimate,
        np.maximum(first.mcse, least),
        centre + first.naive,
        first.naive_mcse,
    )
    unfitted = found.unfitted and (centre + found.unfitted[0][:size], found.unfitted[1][:size])
    return {
        "mean": Candidate(mean, found.step[:size], low, high, unfitted),
        "variance": Candidate(spread, found.step[size:], 0.0),
    }
