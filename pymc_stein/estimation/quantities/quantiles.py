"""Quantiles, by inverting the corrected distribution function."""

from typing import NamedTuple

import numpy as np
import scipy.special

from pymc_stein.estimation import error_bars
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.estimates import Candidate, Estimates
from pymc_stein.estimation.findings import Finding, remark
from pymc_stein.estimation.pairs.langevin import LangevinPair
from pymc_stein.estimation.quantities.continuous_laws import (
    continuous_probabilities,
    has_continuous_law,
)
from pymc_stein.estimation.quantities.probabilities import probabilities
from pymc_stein.estimation.quantities.standardised import Frame
from pymc_stein.numerics.order_statistics import SortedColumns, in_order
from pymc_stein.numerics.standard_errors import Z95
from pymc_stein.numerics.warp import Warp

_ON_A_STEP = "a quantile on a value that many draws share is not corrected"
_BRACKET = 2.5
"""The thresholds lie this many plain standard errors to each side."""
_NODES = np.array([-1, -1 / 3, 1 / 3, 1])
"""The thresholds within a bracket. Three could not tell whether their parabola is wrong."""
_PASSES = 4
_FINE = 1 / 75
"""An error from interpolating that is under this share of the first bracket still allows a gain of
900, and is not worth another pass over the draws."""


def quantiles(
    context: Context, langevin: LangevinPair | None, chances: np.ndarray, correct: bool = True
) -> dict[str, Candidate]:
    """Return the ``quantile`` of each chance, as (probability, element)."""
    training = context.training
    p = chances[:, None]
    columns = SortedColumns(training.values, None if context.overlap is None else training.weights)
    naive = columns.quantiles(p)
    tail = np.minimum(p, 1 - p)
    count = len(training)
    error = error_bars.of_plain_chance(context, naive, tail)
    ends = [np.clip(p + sign * _BRACKET * error, p / 8, 1 - (1 - p) / 8) for sign in (-1, 1)]
    low, high = (columns.quantiles(end) for end in ends)
    whole = context.statistic.whole
    ties = np.maximum.reduce([columns.mass_at(end) for end in (low, naive, high)])
    far = [columns.quantiles(np.clip(p + k * error_bars.FAR * error, 0, 1)) for k in (-1, 1)]
    with np.errstate(all="ignore"):
        smooth = ~whole & (high > low) & (ties < np.maximum(1.5 * error, 3 / count))
        share = error / (ends[1] - ends[0])
        naive_mcse = error_bars.of_plain_quantiles(low, naive, high, share, smooth)
        least = error_bars.of_far_steps(far[0], naive, far[1])
        naive_mcse = np.where(naive_mcse == 0, least, naive_mcse)
    result = Estimates(naive, naive_mcse, naive, naive_mcse)
    if context.overlap:
        at_end = (naive <= columns.lowest) | (naive >= columns.highest)
    else:
        at_end = tail * count < 3
    findings = [] if langevin is None else list(langevin.findings)
    if (rows := at_end.any(axis=0) & ~whole & (columns.highest > columns.lowest)).any():
        told = (
            f"Some quantiles of {context.statistic.names(rows)} lie at the end of the draws, so "
            "their error bars are doubtful. Take more draws, or reach the tail with sample_flat."
        )
        findings.append(remark(told))
    steps = ~smooth.all(axis=0)
    findings.append(Finding(_ON_A_STEP, rows=steps, refuses=False, quantity="quantile"))
    if smooth.any() and ((correct and context.usable().any()) or context.stride > 1):
        frame = Frame(context, langevin, warped=True)
        result = _inverted(context, frame, p, np.stack([low, high]), smooth, result)
    return {"quantile": Candidate(result, findings=tuple(findings))}


def rising(found: Estimates, chances: np.ndarray) -> Estimates:
    """Give a larger chance no smaller quantile. Each keeps its own error bar."""
    order = np.argsort(chances)
    estimate = found.estimate.copy()
    estimate[order] = in_order(estimate[order], found.mcse[order])
    return Estimates(estimate, found.mcse, found.naive, found.naive_mcse)


class _Root(NamedTuple):
    """Where a distribution function reaches a chance, on the warped scale. NaN if it does not."""

    place: np.ndarray
    noise: np.ndarray
    """The error that comes from the probabilities' own."""
    misfit: np.ndarray
    """The error that comes from interpolating between them."""

    def unless(self, chosen: np.ndarray, other: "_Root") -> "_Root":
        return _Root(*np.where(chosen, other, self))

    def unwarped(self, warp: Warp) -> tuple[np.ndarray, np.ndarray]:
        value = warp.inverse(self.place)
        return value, np.hypot(self.noise, self.misfit) * warp.stretch(value)


def _inverted(
    context: Context,
    frame: Frame,
    p: np.ndarray,
    ends: np.ndarray,
    smooth: np.ndarray,
    plain: Estimates,
) -> Estimates:
    """Correct the probabilities at four thresholds, and interpolate on the normal scale.

    Where the distribution function bends too sharply for that, close in and do it again.
    """
    low, high = frame.warp(np.nan_to_num(ends))
    middle, half = (low + high) / 2, (high - low) / 2
    found = _probabilities(context, frame, middle, half, smooth)
    corrected = (found.estimate != found.naive).any(axis=0)
    root = _root(found.estimate, found.mcse, p, middle, half, smooth)
    width = half
    for _ in range(_PASSES - 1):
        rough = corrected & (root.misfit > np.maximum(root.noise, _FINE * half))
        if not rough.any():
            break
        centre = np.where(rough, root.place, middle)
        width = np.where(rough, np.clip(3 * root.misfit, width / 8, width / 2), width)
        closer = _probabilities(context, frame, centre, width, rough)
        rough &= (closer.estimate != closer.naive).all(axis=0)
        better = _root(closer.estimate, closer.mcse, p, centre, width, rough)
        root = root.unless(np.isfinite(better.place), better)
    with np.errstate(all="ignore"):
        estimate, mcse = root.unwarped(frame.warp)
        naive, naive_mcse = plain.naive, plain.naive_mcse
        if context.stride > 1:  # The training set's order statistics are not the whole trace's.
            whole = _root(found.naive, found.naive_mcse, p, middle, half, smooth)
            value, error = whole.unwarped(frame.warp)
            naive = np.where(np.isnan(value), naive, value)
            naive_mcse = np.where(np.isnan(value), naive_mcse, error)
        distance = _overshoot(found.estimate, p) * half * frame.warp.stretch(naive)
    # A correction that leads out of the bracket shows the plain error too small.
    missed = smooth & corrected & np.isnan(estimate)
    naive_mcse = np.where(missed, np.fmax(naive_mcse, distance / Z95), naive_mcse)
    return error_bars.settled(Estimates(estimate, mcse, naive, naive_mcse), corrected)


def _probabilities(
    context: Context, frame: Frame, middle: np.ndarray, half: np.ndarray, wanted: np.ndarray
) -> Estimates:
    """Return the distribution function at the nodes of some warped brackets."""
    grid = frame.warp.inverse(np.concatenate([middle + half * node for node in _NODES]))
    wanted = np.tile(wanted, (_NODES.size, 1))
    if has_continuous_law(context):
        found = continuous_probabilities(context, grid, wanted).estimates
    else:
        found, _ = probabilities(context, frame, grid, wanted)
    return found.reshaped(-1, *middle.shape)


def _root(
    chance: np.ndarray,
    error: np.ndarray,
    p: np.ndarray,
    middle: np.ndarray,
    half: np.ndarray,
    wanted: np.ndarray,
) -> _Root:
    """Find where the parabola nearest to the nodes' normal scores reaches that of ``p``."""
    with np.errstate(all="ignore"):
        y, goal = scipy.special.ndtri(chance), scipy.special.ndtri(p)
        level, slope, bend = _parabola(y)
        steepness = np.sqrt(slope**2 + 4 * bend * (goal - level))
        place = 2 * (goal - level) / (slope + steepness)
        flattest = np.diff(y, axis=0).min(axis=0) / (_NODES[1] - _NODES[0])
        sound = wanted & (flattest > 0) & (np.abs(place) < 2)
        # Neighbouring thresholds share their draws, and so their errors do not average out.
        distance = np.abs(np.clip(place, -1, 1) - _NODES[:, None, None])
        nearness = np.maximum(1 - distance / (_NODES[1] - _NODES[0]), 0.0)
        noise = (nearness * error * np.sqrt(2 * np.pi) * np.exp(y**2 / 2)).sum(axis=0) / steepness
        misfit = error_bars.of_interpolation(bend, np.diff(y, 3, axis=0)[0], flattest, place)
        return _Root(*np.where(sound, [middle + half * place, half * noise, half * misfit], np.nan))


def _parabola(y: np.ndarray) -> np.ndarray:
    """Return the level, the slope and the bend of the least-squares parabola over the nodes."""
    return np.tensordot(np.linalg.pinv(np.vander(_NODES, 3, increasing=True)), y, 1)


def _overshoot(chance: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return how many half brackets from the middle a straight line reaches ``p``; at most 4."""
    level, slope, _ = _parabola(scipy.special.ndtri(chance))
    distance = np.minimum(np.abs(scipy.special.ndtri(p) - level) / slope, 4.0)
    return np.where(slope > 0, distance, 0.0)
