"""The mean and the variance of a Rao-Blackwellised statistic."""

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
        both = np.concatenate([own.moments(sample.given, centre) for own, centre in pairs], axis=2)
        both[~np.isfinite(both)] = 0.0  # Such rows are refused, and must not spoil the plain ones.
        return self.shifted(both.reshape(len(sample), -1))

    def shifted(self, both: np.ndarray) -> np.ndarray:
        both[:, self.centre.size :] -= 2 * self.shift * both[:, : self.centre.size]
        return both


def conditional_moments(context: Context, order: int | str = "auto") -> dict[str, Candidate]:
    """Return the ``mean`` and the ``variance`` of each element."""
    values = context.training.values
    size = context.statistic.size
    targets = None
    some = np.sort(values[:: max(len(values) // 200, 1)], axis=0)
    powers = _Powers(context.conditionals, some[len(some) // 2], np.zeros(size))
    if context.usable().any():
        targets = at_training(context, powers.expected)
        powers.shift = np.nan_to_num(targets[:, :size].mean(axis=0))
        targets = np.nan_to_num(powers.shifted(targets), copy=False)
    else:
        powers.shift = np.nan_to_num(values.mean(axis=0) - powers.centre)
    low, high, largest_step = np.hstack([own.reach() for own in context.conditionals])
    reach = np.maximum(high - powers.centre, powers.centre - low)
    # A sum moves by one of its terms at a time, and hardly ever across its whole range.
    step = np.minimum(reach, largest_step)
    step = np.where(
        np.isinf(step) & context.query.branches & (context.steps > 0), context.steps, step
    )
    with np.errstate(over="ignore"):
        span = np.concatenate([step, step**2])
    found = corrected_series(context, powers.drawn, powers.expected, targets, span, order)
    both = error_bars.for_conditional_moments(context, found.estimates, targets is not None)
    first = error_bars.settled(both[:size], context.usable("mean"))
    second = both[size:]

    def variance(square: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return np.maximum(square + mean * (2 * powers.shift - mean), 0.0)

    count = context.draws.size
    spread = Estimates(
        variance(second.estimate, first.estimate),
        np.hypot(second.mcse, 2 * first.mcse**2),
        variance(second.naive, first.naive) * count / max(count - 1, 1),
        np.hypot(second.naive_mcse, 2 * first.naive_mcse**2),
    )
    # A value that the data fix has its plain mean, and only the error shows the correction.
    is_corrected = (first.estimate != first.naive) | (first.mcse != first.naive_mcse)
    spread = error_bars.settled(spread, context.usable("variance") & is_corrected)
    centre = powers.centre
    mean = error_bars.with_baseline(first, centre)
    unfitted = found.unfitted and (centre + found.unfitted[0][:size], found.unfitted[1][:size])
    return {
        "mean": Candidate(mean, found.step[:size], low, high, unfitted, found.findings),
        "variance": Candidate(spread, found.step[size:], 0.0),
    }
