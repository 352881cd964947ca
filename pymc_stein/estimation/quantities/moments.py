"""The mean and the variance of each element, corrected by shared controls and by its own."""

import numpy as np

from pymc_stein.estimation import error_bars
from pymc_stein.estimation.accumulation import KeptTerms, accumulate
from pymc_stein.estimation.checks.controls import some
from pymc_stein.estimation.checks.tails import check_tails
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.controls.flips import flip_pair
from pymc_stein.estimation.design import Design
from pymc_stein.estimation.estimates import Candidate, Estimates
from pymc_stein.estimation.pairs.langevin import LangevinPair
from pymc_stein.estimation.sample import Sample
from pymc_stein.numerics import regression
from pymc_stein.numerics.diagnostics import RARE, departures, tail_power
from pymc_stein.numerics.stacking import Stack, combine
from pymc_stein.numerics.standard_errors import standard_error

_COST = 16


def location_and_scale(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's weighted mean and sd, or a zero and a one where there is none."""
    with np.errstate(all="ignore"):
        centre = values[0] + weights @ (values - values[0]) / weights.sum()
        scale = np.sqrt(weights @ (values - centre) ** 2 / weights.sum())
    known = np.isfinite(scale)
    return np.where(known, centre, 0.0), np.where(known & (scale > 0), scale, 1.0)


def _jumpy(context: Context, langevin: LangevinPair | None) -> np.ndarray:
    """Tell which elements' controls rest on the sites."""
    if (flip := flip_pair(context)) is None:
        return np.zeros(context.statistic.size, dtype=bool)
    return flip.followed | (True if langevin is None else ~langevin.followed)


class _Moments:
    """The series ``z`` and ``z²`` of the standardised elements, and their fitted controls."""

    def __init__(self, context: Context, langevin: LangevinPair | None, order: int | str) -> None:
        training = context.training
        self.departures = departures(training.values)
        self.centre, self.scale = location_and_scale(training.values, training.weights)
        self.langevin = langevin
        self.coefficients = None
        self.findings = () if langevin is None else langevin.findings
        if not context.usable().any():
            return
        rare = self.departures < RARE
        free = context.usable() & ~rare
        size = context.statistic.size
        self.design = Design(context, order, 2 * size)
        self.findings += self.design.findings
        self.shared = self._fit_shared(context, free)
        self._kept = KeptTerms(self._terms, context)
        stack = Stack(len(context.rows.folds), context.rows.window, _jumpy(context, langevin))
        for fold, sample in context.training_pieces(2 * _COST * size + self.design.size):
            powers, controls = self._kept(sample, fold)
            weighted = [control * sample.control_weights[:, None, None] for control in controls]
            stack.add(fold, powers * sample.weights[:, None, None], weighted, sample.weights)
        shared = np.zeros((len(controls), 2, size))
        shared[0] = 1.0
        fixed = [(shared, free)]
        plain = np.ones(size, dtype=bool)
        if training.moves is not None and (flip := flip_pair(context)) is not None:
            # A site's conditional mean needs no fit, so it serves a site that has hardly moved.
            share = flip.own_share
            conditional = np.zeros_like(shared)
            conditional[-2, 0] = conditional[-1, 1] = -1 / np.where(share > 0, share, np.inf)
            fixed.append((conditional, share > 0))
            plain = ~(rare & (share > 0))
        self.coefficients = stack.choose(fixed, free, plain)

    def _powers(self, sample: Sample) -> np.ndarray:
        z = (sample.values - self.centre) / self.scale
        return np.stack([z, z * z], axis=1)

    def _fit_shared(self, context: Context, free: np.ndarray) -> regression.LinearFit:
        training = context.training

        def series(sample: Sample) -> np.ndarray:
            return np.where(free, self._powers(sample), 0.0).reshape(len(sample), -1)

        powers = series(training)
        screened = self.design.screened(training, powers[:, : free.size])
        powers *= training.weights[:, None]
        both = None if screened is None else np.concatenate([screened, screened])
        return self.design.fit(context, powers, both, series)

    def _terms(self, sample: Sample, fold: int) -> tuple[np.ndarray, list[np.ndarray]]:
        powers = self._powers(sample)
        z = powers[:, :1]
        shared = self.shared.predict(self.design(sample), fold).reshape(powers.shape)
        controls = [shared, shared[:, ::-1]]
        if self.langevin is not None:
            drift, slope = (part[:, None] for part in self.langevin(sample, fold))
            controls += [drift, z * drift + slope / self.scale]
        if sample.moves is not None:
            first, second = (part[:, None] for part in sample.moves.moments())
            first = first / self.scale
            controls += [first, 2 * z * first + second / self.scale**2]  # D1 of z, and of z²
        return powers, controls

    def of_values(self, values: np.ndarray, element: np.ndarray) -> np.ndarray:
        """Return both series at some values of some elements."""
        z = (values - self.centre[element]) / self.scale[element]
        return np.stack([z, z * z])

    def __call__(self, sample: Sample, fold: int) -> tuple[np.ndarray, np.ndarray | None]:
        if self.coefficients is None:
            return self._powers(sample), None
        powers, controls = self._kept(sample, fold)
        return powers, combine(controls, self.coefficients[fold])


def steps_of(context: Context) -> np.ndarray:
    """Return how far each element could move, were it to: one for a whole number."""
    steps = context.steps.copy()
    if (moves := context.training.moves) is not None and moves.change.ndim == 1:
        np.fmax.at(steps, moves.element, np.abs(moves.change) * (moves.rate > 1e-12))
    return steps


def _range_of(context: Context) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of the values at the draws and at their neighbours."""
    values = context.training.values
    if context.stride > 1:  # The training set may miss the few draws that are elsewhere.
        return context.query.extent.low, context.query.extent.high
    low = values.min(axis=0)
    high = values.max(axis=0)
    if (moves := context.training.moves) is not None:
        ends = moves.start(values) + moves.change
        np.fmin.at(low, moves.element, ends)
        np.fmax.at(high, moves.element, ends)
    elif context.modes:  # Their moves are not here, and each has been held to its own range.
        return np.full_like(low, -np.inf), np.full_like(high, np.inf)
    return low, high


def _tail_powers(context: Context, langevin: LangevinPair | None) -> np.ndarray:
    """Return the power at which each element's density falls, or inf if none is seen."""
    training = context.training
    if langevin is None or context.overlap is not None:
        return np.full(context.statistic.size, np.inf)
    runs = [langevin(training.rows(part), k) for k, part in enumerate(context.rows.folds)]
    return tail_power(training.values, *(np.concatenate(part) for part in zip(*runs)))


def _conditional_means(context: Context, step: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return some sites' mean conditional expectations, and their errors. The rest are NaN."""
    training = context.training
    flip = flip_pair(context)
    if flip is None or training.moves is None or context.overlap is not None:
        return None
    sites = some(np.flatnonzero(flip.own_share))
    series = (
        training.values[:, sites] + training.moves.moments()[0][:, sites] / flip.own_share[sites]
    )
    mean, error = np.full((2, context.statistic.size), np.nan)
    mean[sites] = series.mean(axis=0)
    error[sites] = standard_error(context.by_chain(series), cautious=True)
    return mean, error + error_bars.floor(context) * step


def moments(
    context: Context, langevin: LangevinPair | None, order: int | str, spread_too: bool = False
) -> dict[str, Candidate]:
    """Return the ``mean`` and the ``variance`` of each element."""
    size = context.statistic.size
    series = _Moments(context, langevin, order)
    centre, scale = series.centre, series.scale
    step = steps_of(context)
    counts = series.departures
    steps = np.stack([step / scale, (step / scale) ** 2])
    inflation = 1.0 if series.coefficients is None else series.shared.inflation
    of_squares = np.array([[False], [True]])
    found = accumulate(context, series, (2, size), _COST, cautious=of_squares, inflation=inflation)
    if series.coefficients is not None:
        found = error_bars.of_fitted_moments(
            context, found, series.of_values, steps, series.coefficients, centre / scale, counts
        )
    found = error_bars.for_rare_events(context, found, counts, steps)
    findings = series.findings
    if not context.exact:
        powers = _tail_powers(context, langevin) if spread_too else np.inf
        tails = check_tails(context, spread_too, powers)
        findings += tuple(tails.findings)
        beyond = [error_bars.of_bounded_tails(context, tails.bounded[k], k + 1) for k in (0, 1)]
        found = found.widened(beyond / np.stack([scale, scale**2]))
    context = context.noting(findings)
    first = error_bars.settled(found[0], context.usable("mean"))
    positive = found[1].estimate >= first.estimate**2
    second = error_bars.settled(found[1], context.usable("variance") & positive)
    mean = Estimates(
        centre + scale * first.estimate,
        scale * first.mcse,
        centre + scale * first.naive,
        scale * first.naive_mcse,
    )
    variance = Estimates(*(scale**2 * part for part in _variance(context, first, second)))
    unfitted = _conditional_means(context, step)
    return {
        "mean": Candidate(mean, step, *_range_of(context), unfitted, findings),
        "variance": Candidate(variance, step**2, 0.0),
    }


def _variance(context: Context, first: Estimates, second: Estimates) -> list[np.ndarray]:
    """Return the fields of the variance, from those of the first two moments."""
    count = context.draws.size
    bessel = count / max(count - 1, 1) if context.overlap is None else 1.0
    naive = np.maximum(second.naive - first.naive**2, 0.0) * bessel
    # The square of the mean's error counts where the second moment has none, as for a fair coin.
    naive_mcse = np.hypot(second.naive_mcse, 2 * first.naive_mcse**2)
    plain = second.estimate == second.naive
    mcse = np.where(plain, naive_mcse, np.hypot(second.mcse, 2 * first.estimate * first.mcse))
    return [np.where(plain, naive, second.estimate - first.estimate**2), mcse, naive, naive_mcse]
