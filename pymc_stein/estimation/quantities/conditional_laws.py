"""Probabilities and quantiles of a Rao-Blackwellised statistic, from its conditional law."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_stein.estimation import error_bars
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.estimates import Candidate
from pymc_stein.estimation.findings import Finding
from pymc_stein.estimation.quantities.conditional_means import at_training, corrected_series
from pymc_stein.estimation.quantities.continuous_laws import (
    continuous_probabilities,
    has_continuous_law,
)
from pymc_stein.estimation.quantities.quantiles import quantiles
from pymc_stein.estimation.sample import Sample, snap
from pymc_stein.marginal.block import Conditional, Need
from pymc_stein.numerics.standard_errors import Z95

_CLOSE, _BRACKET = 6.0, 2.5
"""In errors: how near its chance a probability is worth correcting, and how near leaves a quantile
in doubt."""
_FAR_BETTER = 1.5
"""A ratio of errors. To take the lesser of two that are close would favour the one understated."""
_RAREST = 1e-12
"""A level that no draw shows is reported if it is likelier than this."""


@dataclass
class _Functions:
    """Functions of single elements, each less its value at the element's usual level."""

    conditional: Conditional
    column: np.ndarray
    """Each function's element of the statistic."""
    element: np.ndarray
    """The same, within its array."""
    function: Callable[[np.ndarray], np.ndarray]
    """From values, with the functions along the last axis, to the functions."""
    usual: np.ndarray

    @property
    def table(self) -> np.ndarray:
        levels = self.conditional.levels
        return np.nan_to_num(self.function(levels[self.element].T) - self.usual).T

    def drawn(self, sample: Sample) -> np.ndarray:
        return self.function(sample.values[:, self.column]) - self.usual

    def expected(self, sample: Sample) -> np.ndarray:
        law = self.conditional.law(sample.given)
        if law.shape[1] == 1:
            return law[:, 0] @ self.table.T
        return np.einsum("nfl,fl->nf", law[:, self.element], self.table)

    def centre(self, sample: Sample) -> np.ndarray:
        """Return the first element's conditional mean."""
        moments = self.conditional.moments(sample.given, np.zeros(self.conditional.size))
        return moments[:, 0, self.element[0]]

    def corrected(
        self, context: Context, targets: np.ndarray | None, guide: np.ndarray | None = None
    ) -> Candidate:
        span = np.abs(self.table).max(axis=1)
        return corrected_series(context, self.drawn, self.expected, targets, span, guide=guide)


def _means(context: Context, part: int, element: np.ndarray, function: Callable) -> Candidate:
    """Return the mean of each function. ``element`` counts within one array of the statistic."""
    column = context.statistic.parts[part].columns.start + element
    some = np.sort(
        function(context.training.values[:: -(-len(context.training) // 200), column]), axis=0
    )
    own = _Functions(context.conditionals[part], column, element, function, some[len(some) // 2])
    targets = at_training(context, own.expected) if context.usable().any() else None
    found = own.corrected(context, targets)
    if targets is not None and np.ptp(element) == 0:  # One law, which mostly moves with its mean.
        found = _with_bumps(context, own, targets, found)
    estimates = error_bars.with_baseline(found.estimates, own.usual)
    unfitted = found.unfitted and (found.unfitted[0] + own.usual, found.unfitted[1])
    ends = own.usual + own.table.min(axis=1), own.usual + own.table.max(axis=1)
    estimates = error_bars.settled(estimates, context.usable()[column])
    return Candidate(estimates, found.step, *ends, unfitted, found.findings)


def _with_bumps(
    context: Context, own: _Functions, targets: np.ndarray, found: Candidate
) -> Candidate:
    """Correct again with bumps along the conditional mean, and keep that where it is far better."""
    unseen = error_bars.beyond_bumps(context, targets)
    first = found.estimates
    if not (first.mcse > _FAR_BETTER * unseen)[unseen > 0].any():
        return found
    finer = own.corrected(context, targets, at_training(context, own.centre)).estimates
    mcse = np.hypot(finer.mcse, unseen)
    better = _FAR_BETTER * mcse < first.mcse
    estimate = np.where(better, finer.estimate, first.estimate)
    both = replace(first, estimate=estimate, mcse=np.where(better, mcse, first.mcse))
    return replace(found, estimates=both)


def _reshaped(found: Candidate, shape: tuple[int, ...]) -> Candidate:
    estimates = found.estimates.reshaped(*shape)
    step, low, high = (np.reshape(part, shape) for part in (found.step, found.low, found.high))
    unfitted = found.unfitted and (
        found.unfitted[0].reshape(shape),
        found.unfitted[1].reshape(shape),
    )
    return Candidate(estimates, step, low, high, unfitted, found.findings)


@dataclass
class _Below:
    at: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (snap(values) <= snap(self.at)).astype(float)


def conditional_probabilities(context: Context, at: np.ndarray) -> Candidate:
    """Return ``P(W <= at)``, as (threshold, element)."""
    size = context.statistic.size
    if has_continuous_law(context):
        return continuous_probabilities(context, np.repeat(at[:, None], size, axis=1))
    found = _means(context, 0, np.tile(np.arange(size), at.size), _Below(np.repeat(at, size)))
    return _reshaped(found, (at.size, size))


def conditional_expectation(context: Context, h: Callable[[np.ndarray], np.ndarray]) -> Candidate:
    """Return ``E h(W)``, as (1, element)."""
    size = context.statistic.size
    return _reshaped(_means(context, 0, np.arange(size), h), (1, size))


@dataclass
class _InLevel:
    key_of: Callable[[np.ndarray], np.ndarray]
    keys: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (self.key_of(values[:, :1])[:, None] == self.keys).astype(float)


def likely_levels(context: Context, key_of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the keys of a scalar's levels that are not too rare to report."""
    [conditional] = context.conditionals
    if not context.usable().all() or not conditional.levels.size:
        return np.zeros(0)
    some = context.training.rows(slice(0, None, -(-len(context.training) // 200)))
    chance = conditional.law(some.given)
    return np.unique(key_of(conditional.levels[0, chance[:, 0].mean(axis=0) > _RAREST, None]))


def conditional_law(context: Context, key_of: Callable, keys: np.ndarray) -> Candidate:
    """Return the probabilities of a scalar's levels, as (level, 1)."""
    found = _means(context, 0, np.zeros(keys.size, dtype=int), _InLevel(key_of, keys))
    # The controls add up to zero across the levels only where all levels chose the same ones.
    estimate = np.maximum(found.estimates.estimate, 0.0)
    variance = found.estimates.mcse**2
    estimate += (1 - estimate.sum()) * variance / max(variance.sum(), 1e-300)
    changed = (found.estimates.estimate != found.estimates.naive).any()
    estimates = replace(found.estimates, estimate=estimate) if changed else found.estimates
    return _reshaped(replace(found, estimates=estimates), (keys.size, 1))


def conditional_quantiles(context: Context, chances: np.ndarray) -> dict[str, Candidate]:
    """Return the ``quantile`` of each chance. Arrays with no law keep the plain one."""
    if has_continuous_law(context):
        return quantiles(context, None, chances)
    lawless = [Need.LEVELS not in own.provides for own in context.conditionals]
    rows = np.repeat(lawless, [own.size for own in context.conditionals])
    findings = (
        Finding("only its mean and sd can be summed exactly", rows=rows, quantity="quantile"),
        Finding("the plain quantile is in no doubt", refuses=False, quantity="quantile"),
    )
    context = context.noting(findings)
    drawn = quantiles(context, None, chances, correct=False)["quantile"]
    plain = drawn.estimates
    estimate, mcse = plain.naive.copy(), plain.naive_mcse.copy()
    for k, part in enumerate(context.statistic.parts):
        if context.usable("quantile")[part.columns].any():
            estimate[:, part.columns], mcse[:, part.columns] = _inverted(context, k, chances)
    found = error_bars.of_level_quantiles(estimate, mcse, plain)
    usable = context.usable("quantile")
    found.naive_mcse = np.where(usable, found.naive_mcse, plain.naive_mcse)
    return {"quantile": Candidate(found.where(usable), findings=findings + drawn.findings)}


def _inverted(context: Context, part: int, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert one array's distribution functions, corrected where they come close to a chance."""
    conditional = context.conditionals[part]
    p = chances[:, None, None]
    order = np.argsort(conditional.levels, axis=1)
    levels = np.take_along_axis(conditional.levels, order, axis=1)
    sums = np.zeros((2, *levels.shape))
    stride = -(-len(context.training) // 500)  # A rough look, to find what is worth a close one.
    for _, sample in context.training_pieces(conditional.width // stride + 1):
        law = conditional.law(sample.rows(slice(0, None, stride)).given)
        below = np.cumsum(np.take_along_axis(law, order[None], axis=2), axis=2)
        sums += [below.sum(axis=0), (below**2).sum(axis=0)]
    count = sums[0, 0, -1]
    cdf = sums[0] / count
    spread = np.sqrt(np.maximum(sums[1] / count - cdf**2, 0.0))
    error = spread * np.sqrt(max(context.rows.window / stride, 1.0) / count) + 1e-9
    element, level = np.nonzero((np.abs(cdf - p) < _CLOSE * error).any(axis=0))
    if element.size:
        close = _means(context, part, element, _Below(levels[element, level])).estimates
        cdf[element, level] = close.estimate
        error[element, level] = close.mcse + 1e-9

    def first_above(shift: float) -> np.ndarray:
        reached = cdf + shift * error >= p - 1e-12
        reached[..., -1] = True
        return levels[np.arange(len(levels)), reached.argmax(axis=2)]

    low, middle, high = (first_above(shift) for shift in (_BRACKET, 0.0, -_BRACKET))
    return middle, np.maximum(high - middle, middle - low) / Z95
