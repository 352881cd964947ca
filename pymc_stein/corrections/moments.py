"""The mean and the variance of each element, corrected by shared controls and by its own."""

import numpy as np

from pymc_stein.corrections.shared_controls import Design
from pymc_stein.corrections.problem import Problem
from pymc_stein.checks.statistic import check_tails
from pymc_stein.corrections.tallies import RARE, Estimates, tally, widen_rare
from pymc_stein.numerics import regression
from pymc_stein.numerics.diagnostics import departures, tail_power
from pymc_stein.numerics.stacking import Stack, combine
from pymc_stein.pairs.langevin import LangevinPair
from pymc_stein.pairs.sample import Sample

_COST = 16
_HEAVY_POWER = 4.2
"""An estimate of a variance has a variance if the density falls faster than the fifth power. The
margin allows for tails that go on steepening beyond the draws."""


def langevin_pair(problem: Problem) -> LangevinPair | None:
    """Fit the Langevin pair's directions, if the score can be used."""
    source = problem.reader.source
    if problem.pilot.score is None or source is None:
        return None
    return LangevinPair(problem.pilot, problem.rows, problem.statistic, source.target)


def location_and_scale(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's weighted mean and sd, or a zero and a one where there is none."""
    with np.errstate(all="ignore"):
        centre = values[0] + weights @ (values - values[0]) / weights.sum()
        scale = np.sqrt(weights @ (values - centre) ** 2 / weights.sum())
    known = np.isfinite(scale)
    return np.where(known, centre, 0.0), np.where(known & (scale > 0), scale, 1.0)


class _Moments:
    """The series ``z`` and ``z²`` of the standardised elements, and their fitted controls."""

    def __init__(self, problem: Problem, langevin: LangevinPair | None, order: int | str) -> None:
        pilot = problem.pilot
        self.centre, self.scale = location_and_scale(pilot.values, pilot.weights)
        self.langevin, self.coefficients = langevin, None
        if not problem.usable.any():
            return
        rare = departures(pilot.values) < RARE
        free, size = problem.usable & ~rare, problem.statistic.size
        self.design = Design(problem, order, 2 * size)
        self.shared = self._fit_shared(problem, free)
        stack = Stack(len(problem.rows.folds), problem.rows.window)
        for fold, sample in problem.pilot_pieces(2 * _COST * size + self.design.size):
            powers, controls = self._terms(sample, fold)
            weighted = [control * sample.control_weights[:, None, None] for control in controls]
            stack.add(fold, powers * sample.weights[:, None, None], weighted, sample.weights)
        shared = np.zeros((len(controls), 2, size))
        shared[0] = 1.0
        fixed, plain = [(shared, free)], np.ones(size, dtype=bool)
        if pilot.moves is not None and problem.reader.flip is not None:
            # A site's conditional mean needs no fit, so it serves a site that has hardly moved.
            share, conditional = problem.reader.flip.own_share, np.zeros_like(shared)
            conditional[-2, 0] = conditional[-1, 1] = -1 / np.where(share > 0, share, np.inf)
            fixed.append((conditional, share > 0))
            plain = ~(rare & (share > 0))
        self.coefficients = stack.choose(fixed, free, plain)

    def _powers(self, sample: Sample) -> np.ndarray:
        z = (sample.values - self.centre) / self.scale
        return np.stack([z, z * z], axis=1)

    def _fit_shared(self, problem: Problem, free: np.ndarray) -> regression.LinearFit:
        pilot = problem.pilot
        powers = self._powers(pilot)
        powers[:, :, ~free] = 0.0
        screened = self.design.screened(pilot, powers[:, 0])
        powers *= pilot.weights[:, None, None]
        controls = self.design(pilot)
        controls *= pilot.control_weights[:, None]
        both = None if screened is None else np.concatenate([screened, screened])
        targets = powers.reshape(len(pilot), -1)
        return regression.fit(controls, targets, problem.rows, self.design.levels, both)

    def _terms(self, sample: Sample, fold: int) -> tuple[np.ndarray, list[np.ndarray]]:
        powers = self._powers(sample)
        z, shared = (
            powers[:, :1],
            self.shared.predict(self.design(sample), fold).reshape(powers.shape),
        )
        controls = [shared, shared[:, ::-1]]
        if self.langevin is not None:
            drift, slope = (part[:, None] for part in self.langevin(sample, fold))
            controls += [drift, z * drift + slope / self.scale]
        if sample.moves is not None:
            first, second = (part[:, None] for part in sample.moves.moments())
            first = first / self.scale
            controls += [first, 2 * z * first + second / self.scale**2]  # D1 of z, and of z²
        return powers, controls

    def __call__(self, sample: Sample, fold: int) -> tuple[np.ndarray, np.ndarray | None]:
        if self.coefficients is None:
            return self._powers(sample), None
        powers, controls = self._terms(sample, fold)
        return powers, combine(controls, self.coefficients[fold])


def steps_of(problem: Problem) -> np.ndarray:
    """Return how far each element could move, were it to: one for a whole number."""
    steps = problem.statistic.whole.astype(float)
    if (moves := problem.pilot.moves) is not None and moves.change.ndim == 1:
        np.fmax.at(steps, moves.element, np.abs(moves.change) * (moves.rate > 1e-12))
    return steps


def _tail_powers(problem: Problem, langevin: LangevinPair | None) -> np.ndarray:
    """Return the power at which each element's density falls, or inf if none is seen."""
    pilot = problem.pilot
    if langevin is None or problem.overlap is not None:
        return np.full(problem.statistic.size, np.inf)
    runs = [langevin(pilot.rows(part), k) for k, part in enumerate(problem.rows.folds)]
    return tail_power(pilot.values, *(np.concatenate(part) for part in zip(*runs)))


def moments(
    problem: Problem, langevin: LangevinPair | None, order: int | str, spread_too: bool = False
) -> tuple[Estimates, Estimates]:
    """Return the estimates of the means, and those of the variances."""
    values, size = problem.pilot.values, problem.statistic.size
    series = _Moments(problem, langevin, order)
    centre, scale = series.centre, series.scale
    heavy = check_tails(problem, values, "mean")
    usable = np.stack([problem.usable & ~heavy] * 2)
    if spread_too:
        squares = (values - centre) ** 2 * ~heavy
        known = ~heavy & (_tail_powers(problem, langevin) < _HEAVY_POWER)
        usable[1] &= ~check_tails(problem, squares, "standard deviation", known)
    found = tally(problem, series, (2, size), _COST, cautious=np.array([[False], [True]]))
    if series.coefficients is not None:
        found.mcse = found.mcse * np.sqrt(series.shared.inflation.reshape(2, size))
        floor = np.maximum(problem.blind, 1e-13 * np.abs(centre) / scale)
        found.mcse = np.maximum(found.mcse, np.minimum(floor, found.naive_mcse))
        unused = ~series.coefficients.any(axis=(0, 1))
        found.mcse[unused] = found.naive_mcse[unused]
    steps = steps_of(problem) / scale
    found = widen_rare(problem, found, departures(values), np.stack([steps, steps**2]))
    first = found[0].settled(usable[0])
    second = found[1].settled(usable[1] & (found[1].estimate >= first.estimate**2))
    mean = Estimates(
        centre + scale * first.estimate,
        scale * first.mcse,
        centre + scale * first.naive,
        scale * first.naive_mcse,
    )
    count = problem.draws.size
    bessel = count / max(count - 1, 1) if problem.overlap is None else 1.0
    naive = np.maximum(second.naive - first.naive**2, 0.0) * bessel
    plain = second.estimate == second.naive
    mcse = np.where(plain, second.mcse, np.hypot(second.mcse, 2 * first.estimate * first.mcse))
    estimate = np.where(plain, naive, second.estimate - first.estimate**2)
    variance = Estimates(*(scale**2 * part for part in (estimate, mcse, naive, second.naive_mcse)))
    return mean, variance
