"""The mean and the variance of each element, corrected by shared controls and by its own."""

from typing import Any

import numpy as np

from pymc_stein.estimation.accumulation import accumulate, widen_rare
from pymc_stein.estimation.checks.controls import some
from pymc_stein.estimation.checks.tails import check_tails
from pymc_stein.estimation.context import Problem
from pymc_stein.estimation.controls.design import Design
from pymc_stein.estimation.controls.langevin import LangevinPair
from pymc_stein.estimation.estimates import Candidate, Estimates
from pymc_stein.estimation.findings import Finding
from pymc_stein.estimation.sample import Sample
from pymc_stein.numerics import regression
from pymc_stein.numerics.diagnostics import RARE, departures, tail_power
from pymc_stein.numerics.stacking import Stack, combine
from pymc_stein.numerics.standard_errors import standard_error

_COST = 16
_THROUGH_OTHERS = 0.25
"""The share of a step by which an unseen state of other sites may move a conditional mean."""


def langevin_pair(problem: Problem) -> LangevinPair | None:
    """Fit the Langevin pair's directions, if the score can be used."""
    source = problem.reader.source
    if problem.training.score is None or source is None:
        return None
    pair = LangevinPair(
        problem.training, problem.rows, problem.statistic, source.target, problem.hyper
    )
    problem.note(Finding(why, rows=rows, refuses=False) for why, rows in pair.left_out.items())
    return pair


def location_and_scale(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's weighted mean and sd, or a zero and a one where there is none."""
    with np.errstate(all="ignore"):
        centre = values[0] + weights @ (values - values[0]) / weights.sum()
        scale = np.sqrt(weights @ (values - centre) ** 2 / weights.sum())
    known = np.isfinite(scale)
    return np.where(known, centre, 0.0), np.where(known & (scale > 0), scale, 1.0)


def _jumpy(problem: Problem, langevin: LangevinPair | None) -> np.ndarray:
    """Tell which elements' controls rest on the sites."""
    if (flip := problem.reader.flip) is None:
        return np.zeros(problem.statistic.size, dtype=bool)
    return flip.followed | (True if langevin is None else ~langevin.followed)


class _Moments:
    """The series ``z`` and ``z²`` of the standardised elements, and their fitted controls."""

    def __init__(self, problem: Problem, langevin: LangevinPair | None, order: int | str) -> None:
        training = problem.training
        self.departures = departures(training.values)
        self.centre, self.scale = location_and_scale(training.values, training.weights)
        self.langevin = langevin
        self.coefficients = None
        if not problem.usable().any():
            return
        rare = self.departures < RARE
        free = problem.usable() & ~rare
        size = problem.statistic.size
        self.design = Design(problem, order, 2 * size)
        self.shared = self._fit_shared(problem, free)
        stack = Stack(len(problem.rows.folds), problem.rows.window, _jumpy(problem, langevin))
        for fold, sample in problem.training_pieces(2 * _COST * size + self.design.size):
            powers, controls = self._terms(sample, fold)
            weighted = [control * sample.control_weights[:, None, None] for control in controls]
            stack.add(fold, powers * sample.weights[:, None, None], weighted, sample.weights)
        shared = np.zeros((len(controls), 2, size))
        shared[0] = 1.0
        fixed = [(shared, free)]
        plain = np.ones(size, dtype=bool)
        if training.moves is not None and problem.reader.flip is not None:
            # A site's conditional mean needs no fit, so it serves a site that has hardly moved.
            share = problem.reader.flip.own_share
            conditional = np.zeros_like(shared)
            conditional[-2, 0] = conditional[-1, 1] = -1 / np.where(share > 0, share, np.inf)
            fixed.append((conditional, share > 0))
            plain = ~(rare & (share > 0))
        self.coefficients = stack.choose(fixed, free, plain)

    def _powers(self, sample: Sample) -> np.ndarray:
        z = (sample.values - self.centre) / self.scale
        return np.stack([z, z * z], axis=1)

    def _fit_shared(self, problem: Problem, free: np.ndarray) -> regression.LinearFit:
        training = problem.training
        powers = self._powers(training)
        powers[:, :, ~free] = 0.0
        screened = self.design.screened(training, powers[:, 0])
        powers *= training.weights[:, None, None]
        both = None if screened is None else np.concatenate([screened, screened])
        return self.design.fit(problem, powers.reshape(len(training), -1), both)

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

    def unseen_errors(self, problem: Problem, steps: np.ndarray) -> tuple[Any, Any]:
        """Return how far the states that no draw shows could move the plain and corrected series.

        A series' own D1 carries their effect, in so far as it is taken as a conditional mean.
        """
        unseen = problem.unseen
        flip = problem.reader.flip
        if unseen is None or flip is None or self.coefficients is None:
            return 0.0, 0.0

        def powers(values: np.ndarray, element: np.ndarray) -> np.ndarray:
            z = (values - self.centre[element]) / self.scale[element]
            return np.stack([z, z * z])

        effect = unseen.effect(powers)
        left = np.ones(steps.shape)
        if problem.training.moves is not None:
            own = self.coefficients[:, -2:].mean(axis=0) * flip.share.max()
            crossed = np.stack([own[1, 0] * steps[0], own[0, 1] / np.maximum(steps[0], 1.0)])
            left = np.minimum(np.abs(1 + np.stack([own[0, 0], own[1, 1]])) + np.abs(crossed), 1.0)
        return effect, effect * left + unseen.joint_chance * steps * np.maximum(
            left, _THROUGH_OTHERS
        )

    def __call__(self, sample: Sample, fold: int) -> tuple[np.ndarray, np.ndarray | None]:
        if self.coefficients is None:
            return self._powers(sample), None
        powers, controls = self._terms(sample, fold)
        return powers, combine(controls, self.coefficients[fold])


def steps_of(problem: Problem) -> np.ndarray:
    """Return how far each element could move, were it to: one for a whole number."""
    steps = problem.steps.copy()
    if (moves := problem.training.moves) is not None and moves.change.ndim == 1:
        np.fmax.at(steps, moves.element, np.abs(moves.change) * (moves.rate > 1e-12))
    return steps


def _range_of(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of the values at the draws and at their neighbours."""
    values = problem.training.values
    if problem.stride > 1:  # The training set may miss the few draws that are elsewhere.
        return problem.extent.low, problem.extent.high
    low = values.min(axis=0)
    high = values.max(axis=0)
    if (moves := problem.training.moves) is not None:
        ends = moves.start(values) + moves.change
        np.fmin.at(low, moves.element, ends)
        np.fmax.at(high, moves.element, ends)
    elif problem.modes:  # Their moves are not here, and each has been held to its own range.
        return np.full_like(low, -np.inf), np.full_like(high, np.inf)
    return low, high


def _tail_powers(problem: Problem, langevin: LangevinPair | None) -> np.ndarray:
    """Return the power at which each element's density falls, or inf if none is seen."""
    training = problem.training
    if langevin is None or problem.overlap is not None:
        return np.full(problem.statistic.size, np.inf)
    runs = [langevin(training.rows(part), k) for k, part in enumerate(problem.rows.folds)]
    return tail_power(training.values, *(np.concatenate(part) for part in zip(*runs)))


def _conditional_means(problem: Problem, step: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return some sites' mean conditional expectations, and their errors. The rest are NaN."""
    training = problem.training
    flip = problem.reader.flip
    if flip is None or training.moves is None or problem.overlap is not None:
        return None
    sites = some(np.flatnonzero(flip.own_share))
    series = (
        training.values[:, sites] + training.moves.moments()[0][:, sites] / flip.own_share[sites]
    )
    mean, error = np.full((2, problem.statistic.size), np.nan)
    mean[sites] = series.mean(axis=0)
    error[sites] = standard_error(problem.by_chain(series), cautious=True)
    return mean, error + problem.blind * step


def moments(
    problem: Problem, langevin: LangevinPair | None, order: int | str, spread_too: bool = False
) -> dict[str, Candidate]:
    """Return the ``mean`` and the ``variance`` of each element."""
    size = problem.statistic.size
    series = _Moments(problem, langevin, order)
    centre, scale = series.centre, series.scale
    step = steps_of(problem)
    counts = series.departures
    steps = np.stack([step / scale, (step / scale) ** 2])
    found = accumulate(problem, series, (2, size), _COST, cautious=np.array([[False], [True]]))
    if series.coefficients is not None:
        found.mcse = found.mcse * np.sqrt(series.shared.inflation.reshape(2, size))
        # What moves a mean by one step moves a square by the square of that step.
        blind = problem.blind_rows * np.stack([np.ones(size), np.maximum(steps[0], 1.0)])
        floor = np.maximum(blind, problem.rounding * np.abs(centre) / scale)
        plain_floor, unseen_floor = series.unseen_errors(problem, steps)
        floor = np.maximum(floor, unseen_floor)
        # Even the plain error can miss an unseen value, where the square is the same at the rest.
        found.naive_mcse = np.maximum(found.naive_mcse, plain_floor * (counts >= RARE))
        found.mcse = np.maximum(found.mcse, np.minimum(floor, found.naive_mcse))
        unused = ~series.coefficients.any(axis=(0, 1))
        found.mcse[unused] = found.naive_mcse[unused]
    found = widen_rare(problem, found, counts, steps)
    if not problem.exact:
        tails = check_tails(
            problem, spread_too, _tail_powers(problem, langevin if spread_too else None)
        )
        problem.note(tails.findings)
        found = found.widened(tails.errors / np.stack([scale, scale**2]))
    first = found[0].settled(problem.usable("mean"))
    positive = found[1].estimate >= first.estimate**2
    second = found[1].settled(problem.usable("variance") & positive)
    mean = Estimates(
        centre + scale * first.estimate,
        scale * first.mcse,
        centre + scale * first.naive,
        scale * first.naive_mcse,
    )
    variance = Estimates(*(scale**2 * part for part in _variance(problem, first, second)))
    return {
        "mean": Candidate(mean, step, *_range_of(problem), _conditional_means(problem, step)),
        "variance": Candidate(variance, step**2, 0.0),
    }


def _variance(problem: Problem, first: Estimates, second: Estimates) -> list[np.ndarray]:
    """Return the fields of the variance, from those of the first two moments."""
    count = problem.draws.size
    bessel = count / max(count - 1, 1) if problem.overlap is None else 1.0
    naive = np.maximum(second.naive - first.naive**2, 0.0) * bessel
    # The square of the mean's error counts where the second moment has none, as for a fair coin.
    naive_mcse = np.hypot(second.naive_mcse, 2 * first.naive_mcse**2)
    plain = second.estimate == second.naive
    mcse = np.where(plain, naive_mcse, np.hypot(second.mcse, 2 * first.estimate * first.mcse))
    return [np.where(plain, naive, second.estimate - first.estimate**2), mcse, naive, naive_mcse]
