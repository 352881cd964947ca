"""Probabilities and quantiles of statistics of the summed sites, from their conditional laws."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_stein.estimation.context import Problem
from pymc_stein.estimation.estimates import Candidate, Estimates
from pymc_stein.estimation.findings import Finding
from pymc_stein.estimation.quantities.conditional_means import at_training, corrected_series
from pymc_stein.estimation.quantities.normal_laws import is_collapsed, normal_probabilities
from pymc_stein.estimation.quantities.quantiles import quantiles
from pymc_stein.estimation.sample import Sample, snap
from pymc_stein.marginal.discrete.conditional import Conditional
from pymc_stein.numerics.standard_errors import Z95

_CLOSE, _BRACKET = 6.0, 2.5
"""In errors: how near its chance a probability is worth correcting, and how near leaves a quantile
in doubt."""
_SURE = 1e-3
"""The error of a quantile that is not in doubt, as a share of the plain one's."""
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
        assert levels is not None
        return np.nan_to_num(self.function(levels[self.element].T) - self.usual).T

    def drawn(self, sample: Sample) -> np.ndarray:
        return self.function(sample.values[:, self.column]) - self.usual

    def expected(self, sample: Sample) -> np.ndarray:
        law = self.conditional.law(sample)
        if law.shape[1] == 1:
            return law[:, 0] @ self.table.T
        return np.einsum("nfl,fl->nf", law[:, self.element], self.table)

    def centre(self, sample: Sample) -> np.ndarray:
        """Return the first element's conditional mean."""
        moments = self.conditional.moments(sample, np.zeros(self.conditional.size))
        return moments[:, 0, self.element[0]]

    def corrected(
        self, problem: Problem, targets: np.ndarray | None, guide: np.ndarray | None = None
    ) -> Candidate:
        span = np.abs(self.table).max(axis=1)
        return corrected_series(problem, self.drawn, self.expected, targets, span, guide=guide)


def _means(problem: Problem, part: int, element: np.ndarray, function: Callable) -> Candidate:
    """Return the mean of each function. ``element`` counts within one array of the statistic."""
    column = problem.statistic.parts[part].columns.start + element
    some = np.sort(
        function(problem.training.values[:: -(-len(problem.training) // 200), column]), axis=0
    )
    own = _Functions(problem.conditionals[part], column, element, function, some[len(some) // 2])
    targets = at_training(problem, own.expected) if problem.usable().any() else None
    found = own.corrected(problem, targets)
    if targets is not None and np.ptp(element) == 0:  # One law, which mostly moves with its mean.
        found = _with_bumps(problem, own, targets, found)
    plain = found.estimates
    least = np.minimum(2e-16 * np.abs(own.usual), plain.naive_mcse)
    estimates = Estimates(
        plain.estimate + own.usual,
        np.maximum(plain.mcse, least),
        plain.naive + own.usual,
        plain.naive_mcse,
    )
    unfitted = found.unfitted and (found.unfitted[0] + own.usual, found.unfitted[1])
    ends = own.usual + own.table.min(axis=1), own.usual + own.table.max(axis=1)
    return Candidate(estimates.settled(problem.usable()[column]), found.step, *ends, unfitted)


def _with_bumps(
    problem: Problem, own: _Functions, targets: np.ndarray, found: Candidate
) -> Candidate:
    """Correct again with bumps along the conditional mean, and keep that where it is far better."""
    # Bumps can fit the draws all but exactly, and say nothing of the two tails beyond them.
    unseen = 2 * np.ptp(targets, axis=0) / problem.effective_size
    first = found.estimates
    if not (first.mcse > _FAR_BETTER * unseen)[unseen > 0].any():
        return found
    finer = own.corrected(problem, targets, at_training(problem, own.centre)).estimates
    mcse = np.hypot(finer.mcse, unseen)
    better = _FAR_BETTER * mcse < first.mcse
    estimate = np.where(better, finer.estimate, first.estimate)
    both = replace(first, estimate=estimate, mcse=np.where(better, mcse, first.mcse))
    return replace(found, estimates=both)


def _reshaped(found: Candidate, shape: tuple[int, ...]) -> Candidate:
    estimates = Estimates(*(part.reshape(shape) for part in vars(found.estimates).values()))
    step, low, high = (np.reshape(part, shape) for part in (found.step, found.low, found.high))
    unfitted = found.unfitted and (
        found.unfitted[0].reshape(shape),
        found.unfitted[1].reshape(shape),
    )
    return Candidate(estimates, step, low, high, unfitted)


@dataclass
class _Below:
    at: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (snap(values) <= snap(self.at)).astype(float)


def conditional_probabilities(problem: Problem, at: np.ndarray) -> Candidate:
    """Return ``P(W <= at)``, as (threshold, element)."""
    size = problem.statistic.size
    if is_collapsed(problem):
        return normal_probabilities(problem, np.repeat(at[:, None], size, axis=1))
    found = _means(problem, 0, np.tile(np.arange(size), at.size), _Below(np.repeat(at, size)))
    return _reshaped(found, (at.size, size))


def conditional_expectation(problem: Problem, h: Callable[[np.ndarray], np.ndarray]) -> Candidate:
    """Return ``E h(W)``, as (1, element)."""
    size = problem.statistic.size
    return _reshaped(_means(problem, 0, np.arange(size), h), (1, size))


@dataclass
class _InLevel:
    key_of: Callable[[np.ndarray], np.ndarray]
    keys: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (self.key_of(values[:, :1])[:, None] == self.keys).astype(float)


def likely_levels(problem: Problem, key_of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the keys of a scalar's levels that are not too rare to report."""
    [conditional] = problem.conditionals
    if not problem.usable().all() or conditional.levels is None:
        return np.zeros(0)
    chance = conditional.law(
        problem.training.rows(slice(0, None, -(-len(problem.training) // 200)))
    )
    return np.unique(key_of(conditional.levels[0, chance[:, 0].mean(axis=0) > _RAREST, None]))


def conditional_law(problem: Problem, key_of: Callable, keys: np.ndarray) -> Candidate:
    """Return the probabilities of a scalar's levels, as (level, 1)."""
    found = _means(problem, 0, np.zeros(keys.size, dtype=int), _InLevel(key_of, keys))
    # The controls add up to zero across the levels only where all levels chose the same ones.
    estimate = np.maximum(found.estimates.estimate, 0.0)
    variance = found.estimates.mcse**2
    estimate += (1 - estimate.sum()) * variance / max(variance.sum(), 1e-300)
    changed = (found.estimates.estimate != found.estimates.naive).any()
    estimates = replace(found.estimates, estimate=estimate) if changed else found.estimates
    return _reshaped(replace(found, estimates=estimates), (keys.size, 1))


def conditional_quantiles(problem: Problem, chances: np.ndarray) -> dict[str, Candidate]:
    """Return the ``quantile`` of each chance. Arrays with no law keep the plain one."""
    if is_collapsed(problem):
        return quantiles(problem, None, chances)
    lawless = [own.levels is None for own in problem.conditionals]
    rows = np.repeat(lawless, [own.size for own in problem.conditionals])
    problem.note([
        Finding("its conditional law is out of reach", rows=rows, quantity="quantile"),
        Finding("the plain quantile is in no doubt", refuses=False, quantity="quantile"),
    ])  # fmt: skip
    plain = quantiles(problem, None, chances, correct=False)["quantile"].estimates
    estimate, mcse = plain.naive.copy(), plain.naive_mcse.copy()
    for k, part in enumerate(problem.statistic.parts):
        if problem.usable("quantile")[part.columns].any():
            estimate[:, part.columns], mcse[:, part.columns] = _inverted(problem, k, chances)
    # The plain error bar misses a step that is only just beyond its bracket.
    naive_mcse = np.maximum.reduce([plain.naive_mcse, mcse, np.abs(estimate - plain.naive) / Z95])
    found = Estimates(estimate, np.maximum(mcse, _SURE * naive_mcse), plain.naive, naive_mcse)
    kept = Estimates(plain.naive, plain.naive_mcse, plain.naive, plain.naive_mcse)
    usable = problem.usable("quantile")
    fields = (
        np.where(usable, new, old) for new, old in zip(vars(found).values(), vars(kept).values())
    )
    return {"quantile": Candidate(Estimates(*fields))}


def _inverted(problem: Problem, part: int, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert one array's distribution functions, corrected where they come close to a chance."""
    conditional = problem.conditionals[part]
    p = chances[:, None, None]
    assert conditional.levels is not None
    order = np.argsort(conditional.levels, axis=1)
    levels = np.take_along_axis(conditional.levels, order, axis=1)
    sums = np.zeros((2, *levels.shape))
    stride = -(-len(problem.training) // 500)  # A rough look, to find what is worth a close one.
    for _, sample in problem.training_pieces(conditional.width // stride + 1):
        law = conditional.law(sample.rows(slice(0, None, stride)))
        below = np.cumsum(np.take_along_axis(law, order[None], axis=2), axis=2)
        sums += [below.sum(axis=0), (below**2).sum(axis=0)]
    count = sums[0, 0, -1]
    cdf = sums[0] / count
    spread = np.sqrt(np.maximum(sums[1] / count - cdf**2, 0.0))
    error = spread * np.sqrt(max(problem.rows.window / stride, 1.0) / count) + 1e-9
    element, level = np.nonzero((np.abs(cdf - p) < _CLOSE * error).any(axis=0))
    if element.size:
        close = _means(problem, part, element, _Below(levels[element, level])).estimates
        cdf[element, level] = close.estimate
        error[element, level] = close.mcse + 1e-9

    def first_above(shift: float) -> np.ndarray:
        reached = cdf + shift * error >= p - 1e-12
        reached[..., -1] = True
        return levels[np.arange(len(levels)), reached.argmax(axis=2)]

    low, middle, high = (first_above(shift) for shift in (_BRACKET, 0.0, -_BRACKET))
    return middle, np.maximum(high - middle, middle - low) / Z95
