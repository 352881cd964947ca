"""All that sets the width of an error bar, each term with its reason.

An error starts as the standard error of a mean of correlated draws (``numerics.standard_errors``).
That sees only what the draws show. Every term here allows for something that they may not.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_stein.estimation.context import Context
from pymc_stein.estimation.controls.flips import flip_pair, unseen_states
from pymc_stein.estimation.estimates import Estimates
from pymc_stein.estimation.family import Rank
from pymc_stein.estimation.probes import probes_of
from pymc_stein.model.stored_gradients import has_stored_gradients
from pymc_stein.numerics.diagnostics import RARE
from pymc_stein.numerics.standard_errors import (
    Z95,
    BatchSums,
    Noise,
    standard_error,
    unseen_bound,
    with_shrinkage,
)
from pymc_stein.numerics.tails import unreached

# What the whole trace may lack

_PER_DIVERGENCE = 4.0
"""In draws: the mass that may lie behind one divergence. Most approaches turn back before one."""
_STORED_DIGITS = 1e-5
"""In sds. Stored gradients can have as few as six digits, and nothing here can check them."""


def missing(context: Context) -> float:
    """Return the share of the posterior that the sampler may have been unable to enter.

    Draws that a longer run might have relabelled otherwise count too, as they may belong elsewhere.
    """
    diverging = context.draws.stat("diverging")
    behind = 0.0 if diverging is None else _PER_DIVERGENCE * float(diverging.mean())
    return min(behind + context.draws.doubtful_order, 1.0)


def of_unseen_event(context: Context) -> float:
    """Return the error of the chance of an event that no draw shows: its 95% bound, scaled."""
    return float(np.hypot(unseen_bound(context.effective_size) / Z95, missing(context)))


def floor(context: Context) -> float:
    """Return the error that no residual can show, in sds: about the chance of an unseen state."""
    unseen = unseen_states(context)
    floors = [context.verdict().floor, unseen.joint_chance, *unseen.chance]
    has_density = context.model is not None or context.request.has_density
    if not has_density and has_stored_gradients(context.draws):
        floors.append(_STORED_DIGITS)
    return float(np.max(floors))


def _floor_by_row(context: Context) -> np.ndarray:
    """Return the same for each element, whose own jump or kink may lie where no draw has been."""
    return np.maximum(floor(context), context.query.branches * of_unseen_event(context))


def _rounding(context: Context) -> float:
    """Return the least relative error of an estimate, which the model's own arithmetic sets."""
    free = [] if context.model is None else context.model.free_RVs
    # In single precision rounding shifts all gradients alike, so no residual shows it.
    return float(np.finfo("float32").eps) if any(v.dtype == "float32" for v in free) else 1e-13


# Any mean over the draws

_FLOAT32_CONSTANTS = 5e-8
"""In sds. PyTensor keeps some of a model's constants as float32, which limits even an exact fit."""
_UNLUCKY = 2.0
"""A run may by chance lack this many visits to a series' extreme: one run in seven does."""
_BRISK = 2.0
"""A chain whose autocorrelation time is under this makes no long excursions."""
_OUTRUN = 2.0
"""Doubtful weights show about a quarter of their variance, so the standard error is doubled."""
_UNEVEN = 1.5
"""A few probes carry most of a tail's residual, and a variance that rests on few is mostly low."""

UNDERSTATED = {
    Rank.CUBIC_GRADIENTS: 2.25,
    Rank.QUARTIC_GRADIENTS: 4.0,
    Rank.QUADRATIC_CURLS: 2.25,
    Rank.CUBIC_CURLS: 4.0,
}
"""Factors on a variance. What a polynomial of high degree leaves unfitted lies mostly beyond the
draws. Without these, as few as 77% of the intervals covered on skewed laws of one variable."""


def of_sums(
    context: Context,
    plain: BatchSums,
    corrected: BatchSums | None,
    method: str,
    cautious: Any,
    inflation: np.ndarray | float,
) -> Estimates:
    """Return the means of some series, and of the same less their controls.

    A corrected mean's error is always cautious, and a plain one's where asked or weighted.
    ``inflation`` is the factor by which a fit's residuals understate their variance.
    """
    size = plain.weights.size
    noise = plain.noise(method)
    chosen = np.broadcast_to(cautious | _is_weighted(context), noise.error.shape)
    if chosen.any():
        noise.error[chosen] = replace(plain, sums=plain.sums[..., chosen]).noise(method, True).error
    error = np.hypot(noise.error, _beyond_draws(context, noise, size))
    if corrected is None:
        return Estimates(plain.mean, error, plain.mean, error)
    seen = corrected.noise(method, cautious=True)
    factor = np.sqrt(inflation)
    left = Noise(factor * seen.error, seen.tau, factor * seen.sd, factor * seen.extreme)
    beyond = np.maximum(_beyond_draws(context, left, size), _beyond_excursions(noise, left, size))
    estimate = corrected.mean
    least = _FLOAT32_CONSTANTS * error * np.sqrt(context.draws.size) + 1e-13 * np.abs(estimate)
    mcse = np.maximum(np.hypot(left.error, beyond), np.minimum(least, error))
    return Estimates(estimate, mcse, plain.mean, error)


def _excess(noise: Noise, size: int) -> np.ndarray:
    """Return how much further a series gets than a normal one, for which the variance stands."""
    return np.maximum(noise.extreme - np.sqrt(2 * np.log(size)) * noise.sd, 0.0)


def _beyond_draws(context: Context, noise: Noise, size: int) -> np.ndarray:
    """Allow for the missing mass, and for visits that chance has withheld, at a series' extreme.

    The second is nothing for a normal tail, and most of the error for a rare event, a heavy tail
    or wild weights.
    """
    # A batch's mean is less extreme than its draws are.
    lacking = missing(context) * np.sqrt(context.draws.size / size)
    unlucky = _UNLUCKY * np.maximum(noise.tau, 1) / size
    return lacking * noise.extreme + unlucky * _excess(noise, size)


def _beyond_excursions(plain: Noise, left: Noise, size: int) -> np.ndarray:
    """Allow for a long tail that a slow chain enters only a few times, and never to its end.

    The residuals mix fast, and are small wherever the chain has been. Further out they grow, the
    more so the longer the tail, until the controls take nothing from the series at all.
    """
    excess = _excess(plain, size)
    with np.errstate(all="ignore"):
        residual = np.fmin(excess, left.extreme * excess / plain.sd)
    return _UNLUCKY * np.maximum(plain.tau - _BRISK, 0.0) / size * residual


def with_tail(bulk: Estimates, change: np.ndarray, variance: np.ndarray, size: float) -> Estimates:
    """Add to the bulk's means what probes find in the tail. ``size`` of them are effective."""
    error = _UNEVEN * np.sqrt(variance + change**2 / size)
    return replace(bulk, estimate=bulk.estimate + change, mcse=np.hypot(bulk.mcse, error))


def _is_weighted(context: Context) -> bool:
    return context.overlap is not None and not context.exact


def for_weights(context: Context, found: Estimates, moments: np.ndarray) -> Estimates:
    """Allow for weights that overlap badly. ``moments`` are the series' first two, unweighted."""
    overlap = context.overlap
    if overlap is None or context.exact or not overlap.doubtful:
        return found
    if not overlap.poor:
        return replace(
            found, mcse=_OUTRUN * found.naive_mcse, naive_mcse=_OUTRUN * found.naive_mcse
        )
    # With all weight on a few draws their spread vanishes, and the error does not.
    mean, square = moments
    spread = np.sqrt(np.maximum(square - mean**2, 0.0) / overlap.size)
    error = np.fmax(found.naive_mcse, np.hypot(spread, found.naive - mean))
    return Estimates(found.naive, error, found.naive, error)


def for_rare_events(
    context: Context, found: Estimates, counts: np.ndarray, step: Any, fixed: Any = None
) -> Estimates:
    """Widen the errors of series that hardly ever move, given their moves in the training set.

    A series that has never moved, though it could move by ``step``, gets the error of an unseen
    event. A few moves earn the plain mean no less. Those that cannot move are ``fixed``: by
    default, the elements that the model fixes.
    """
    count = counts * context.stride / context.repeats
    rare = (count > 0) & (count < RARE)
    fixed = context.fixed if fixed is None else fixed
    unseen = (count == 0) & ~fixed & (found.naive_mcse <= 1e-13 * np.abs(found.naive))
    bound = step * of_unseen_event(context)
    # Under weights, a few draws can stand for an event that is far rarer than one draw.
    naive_floor = np.where(unseen | (rare & (context.overlap is None)), bound, 0.0)
    naive_mcse = np.maximum(found.naive_mcse, naive_floor)
    mcse = np.maximum(found.mcse, np.where(unseen, bound, 0.0))
    mcse = np.where(found.mcse == found.naive_mcse, naive_mcse, mcse)
    return Estimates(found.estimate, mcse, found.naive, naive_mcse)


def of_bounded_tails(context: Context, bounded: np.ndarray, power: int) -> np.ndarray:
    """Return what long tails that end at a bound may add to a central moment, beyond the draws."""
    errors = np.zeros(bounded.size)
    if bounded.any():
        training = context.training
        values = training.values[:, bounded]
        offsets = values - training.weights @ values / training.weights.sum()
        span = (context.query.extent.high - context.query.extent.low)[bounded] ** power
        series = offsets**power * training.weights[:, None]
        errors[bounded] = unreached(series, context.effective_size, span)
    return errors


def settled(found: Estimates, usable: Any) -> Estimates:
    """Take the plain estimate where the other is unusable, or has the larger error.

    A correction that is not kept, and lies outside the plain interval, shows that interval too
    narrow: a run that seldom reaches a tail also finds its estimate sharper than it is.
    """
    usable = usable & np.isfinite(found.estimate)
    kept = usable & (found.mcse <= found.naive_mcse)
    with np.errstate(invalid="ignore"):
        distance = np.abs(found.estimate - found.naive) / Z95
    belied = usable & ~kept & (distance > found.naive_mcse)
    wider = np.hypot(distance, np.fmin(found.mcse, 2 * found.naive_mcse))
    return replace(found, naive_mcse=np.where(belied, wider, found.naive_mcse)).where(kept)


def across_modes(error: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Allow for the modes' unknown weights: a gap that passes for noise is still an error."""
    return np.hypot(error, gaps.max(axis=-1))


# Means and variances with fitted controls

_THROUGH_OTHERS = 0.25
"""The share of a step by which an unseen state of other sites may move a conditional mean."""


def of_fitted_moments(
    context: Context,
    found: Estimates,
    powers: Callable[[np.ndarray, np.ndarray], np.ndarray],
    steps: np.ndarray,
    coefficients: np.ndarray,
    offset: np.ndarray,
    counts: np.ndarray,
) -> Estimates:
    """Allow for unseen states and for rounding in the means of ``z`` and ``z²``.

    ``powers`` gives both from values and their elements, and ``steps`` how far both move at once.
    ``offset`` is the centre that was taken off, in sds.
    """
    unseen = unseen_states(context)
    effect = unseen.effect(powers)
    # A series' own D1 carries that effect, in so far as it is taken as a conditional mean.
    left = np.ones(steps.shape)
    if (flip := flip_pair(context)) is not None and context.training.moves is not None:
        own = coefficients[:, -2:].mean(axis=0) * flip.share.max()
        crossed = np.stack([own[1, 0] * steps[0], own[0, 1] / np.maximum(steps[0], 1.0)])
        left = np.minimum(np.abs(1 + np.stack([own[0, 0], own[1, 1]])) + np.abs(crossed), 1.0)
    of_states = effect * left + unseen.joint_chance * steps * np.maximum(left, _THROUGH_OTHERS)
    # What moves a mean by one step moves a square by the square of that step.
    least = _floor_by_row(context) * np.stack([np.ones(offset.size), np.maximum(steps[0], 1.0)])
    least = np.maximum(np.maximum(least, _rounding(context) * np.abs(offset)), of_states)
    # Even the plain error can miss an unseen value, where the square is the same at the rest.
    naive_mcse = np.maximum(found.naive_mcse, effect * (counts >= RARE))
    mcse = np.maximum(found.mcse, np.minimum(least, naive_mcse))
    mcse = np.where(coefficients.any(axis=(0, 1)), mcse, naive_mcse)
    return Estimates(found.estimate, mcse, found.naive, naive_mcse)


# Probabilities and other functions with fitted controls

OPTIMISM = 1.1
"""Residuals understate the error: the same draws chose the reference and the controls."""
_FEW_VISITS = 25
"""With so few effective draws past a threshold, residuals show half a regression's variance."""


def for_few_visits(found: Estimates, regressed: np.ndarray, visits: np.ndarray) -> Estimates:
    """Widen the errors of probabilities that were regressed on few visits past their threshold."""
    few = regressed & (found.mcse != found.naive_mcse)
    factor = np.sqrt(1 + few * _FEW_VISITS / np.maximum(visits, _FEW_VISITS))
    return replace(found, mcse=found.mcse * factor)


def for_unseen_states(
    context: Context, found: Estimates, function: Callable, step: Any
) -> Estimates:
    """Widen the errors by what unseen states could add to a function that jumps by ``step``."""
    least = _floor_by_row(context) * found.naive_mcse * np.sqrt(context.effective_size)
    if (flip := flip_pair(context)) is not None:
        unseen = unseen_states(context)
        joint = unseen.joint_chance * step * flip.followed
        least = np.maximum(least, unseen.effect(function) + joint)
    return replace(found, mcse=np.maximum(found.mcse, np.minimum(least, found.naive_mcse)))


# Quantiles

_FLATTER_SIDE = 1.6
"""Chance seldom makes one side of a bracket longer than its whole over this. A bend does."""
FAR = 4.0
"""A next value that is within so many errors of a quantile's chance leaves it in some doubt."""
_SURE = 1e-3
"""The error of a quantile on a level that is not in doubt, as a share of the plain one's."""


def of_plain_chance(context: Context, at: np.ndarray, tail: np.ndarray) -> np.ndarray:
    """Return the error of the share of draws below each row of plain quantiles."""
    training = context.training
    weights = training.weights
    overlap = context.overlap

    def of_share(below: np.ndarray) -> np.ndarray:
        influence = (below - weights @ below / weights.sum()) * weights[:, None]
        influence = with_shrinkage(influence, context.draws.shrinkage * context.stride)
        return standard_error(context.by_chain(influence), cautious=overlap is not None)

    error = np.array([of_share(training.values <= row) for row in at])
    # A whole number's quantile is as much in doubt from the step below it as from the one above.
    whole = context.statistic.whole
    before = [of_share(training.values[:, whole] < row[whole]) for row in at]
    error[:, whole] = np.fmax(error[:, whole], before)
    if overlap is None or overlap.doubtful:
        # At the end of the draws none is beyond, so half the error of independent ones is kept.
        count = len(training) if overlap is None else overlap.size
        error = np.fmax(error, 0.5 * np.sqrt(tail / count))
    return np.hypot(error, missing(context))


def of_plain_quantiles(
    low: np.ndarray, naive: np.ndarray, high: np.ndarray, share: np.ndarray, smooth: np.ndarray
) -> np.ndarray:
    """Return the errors from a bracket of quantiles, of whose chance one error is ``share``."""
    side = np.maximum(high - naive, naive - low)
    # On a step, the interval has to reach the next value.
    return np.where(smooth, np.maximum(high - low, _FLATTER_SIDE * side) * share, side / Z95)


def of_far_steps(low: np.ndarray, naive: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the least error of a quantile on a step, from those ``FAR`` errors to each side."""
    return np.maximum(high - naive, naive - low) / FAR


def of_interpolation(
    bend: np.ndarray, twist: np.ndarray, flattest: np.ndarray, place: np.ndarray
) -> np.ndarray:
    """Return the error, in half brackets, of inverting a parabola through four normal scores."""
    # Wherever one kink lies among the nodes, it puts the parabola out by under three times this.
    error = 0.12 * (np.abs(bend) + np.abs(twist)) * (1 + place**2) / flattest
    return error + 0.1 * np.maximum(np.abs(place) - 1, 0.0)  # A kink beyond them does not show.


def of_level_quantiles(estimate: np.ndarray, mcse: np.ndarray, plain: Estimates) -> Estimates:
    """Return quantiles from a conditional law over levels, beside the plain ones."""
    # The plain error bar misses a step that is only just beyond its bracket.
    naive_mcse = np.maximum.reduce([plain.naive_mcse, mcse, np.abs(estimate - plain.naive) / Z95])
    return Estimates(estimate, np.maximum(mcse, _SURE * naive_mcse), plain.naive, naive_mcse)


# Rao-Blackwellised means

_FEW_DRAWS = 16
"""So many draws are enough to find what a conditional law holds that no draw would show."""


def beyond_conditional_means(context: Context, means: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Return the error from the tail of some conditional means, which can move by ``span``.

    The gaps between clusters would pass for a tail that explodes, and so would the turn of a mean
    that first rises with a scale and then falls. There, only a series that rare draws make goes
    much further than it has; and probes find what the tails add.
    """
    if any(own.is_clustered for own in context.conditionals) or probes_of(context) is not None:
        width = np.ptp(means, axis=0)
        span = np.minimum(span, width * np.clip(width / (10 * means.std(axis=0) + 1e-300), 1, 5))
    return unreached(means, context.effective_size, span)


def least_for_conditional_means(
    context: Context, means: np.ndarray, step: np.ndarray, plain_error: np.ndarray
) -> np.ndarray:
    """Return what rounding and unseen states leave of the error of some conditional means."""
    least = 2 * _FLOAT32_CONSTANTS * np.abs(means.mean(axis=0))
    if (means != means[0]).any():
        least += floor(context) * np.fmax(means.std(axis=0), step * 1e-3)
    return least + 1e-20 * plain_error  # A value that is certain still has a finite gain.


def beyond_bumps(context: Context, means: np.ndarray) -> np.ndarray:
    """Allow for the two tails, which local controls do not constrain however well they fit."""
    return 2 * np.ptp(means, axis=0) / context.effective_size


def for_conditional_moments(context: Context, found: Estimates, is_corrected: bool) -> Estimates:
    """Widen the errors of all the means and then all the squares, for what no draw shows."""
    training = context.training
    naive_mcse = found.naive_mcse
    if is_corrected:
        # A statistic that grows in a tail would keep a plain estimate that only seems sharp.
        count = context.effective_size
        given = training.rows(slice(0, None, len(training) // _FEW_DRAWS + 1)).given
        parts = [own.rare_moments(given, RARE / count).mean(axis=0) for own in context.conditionals]
        first, second, _, fourth = np.hstack(parts)
        # Their standard error, or if that is less, all that is lost when none is drawn.
        error = np.fmin(np.sqrt(np.append(second, fourth) / count), np.append(first, second))
        naive_mcse = np.maximum(naive_mcse, np.where(np.isfinite(error), error, 0.0))
    # A jump in a continuous variable may lie where no draw has been, and is not summed over.
    jump = context.query.branches * np.maximum(context.steps, training.values.std(axis=0))
    least = np.nan_to_num(np.concatenate([jump, jump**2])) * of_unseen_event(context)
    return Estimates(found.estimate, np.maximum(found.mcse, least), found.naive, naive_mcse)


def with_baseline(found: Estimates, usual: np.ndarray) -> Estimates:
    """Add back a series' usual value, with its rounding: in a double, 1 + 1e-20 is 1."""
    mcse = np.maximum(found.mcse, np.minimum(2e-16 * np.abs(usual), found.naive_mcse))
    return Estimates(found.estimate + usual, mcse, found.naive + usual, found.naive_mcse)


# Densities


def of_kernel_density(narrow: Estimates, wide: Estimates, one_draw: np.ndarray) -> np.ndarray:
    """Return the error of a kernel estimate, given one of twice the width and a kernel's height."""
    # Doubling the width shows the bias, which is large at a bound.
    error = np.hypot(narrow.naive_mcse, 0.6 * (narrow.naive - wide.naive))
    return np.hypot(error, one_draw)  # Where there is no draw, one more would add this much.


def of_spline_density(noise: np.ndarray, gap: np.ndarray, weakness: np.ndarray) -> np.ndarray:
    """Return the relative error of a density, given its gap to one with fewer knots."""
    # The coarser spline has the larger bias, and the last term is the quadrature's own error.
    return np.hypot(np.hypot(noise, 0.7 * gap + weakness), 1e-6)


# The levels of a histogram, as errors of their logs


def of_frequencies(context: Context, influence: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """Return the errors of a plain histogram, from each batch's influence on each level."""
    error = of_influence(context, influence, _is_weighted(context))
    error *= np.where(visits < RARE, np.sqrt(1 + 2.3 / visits), 1)  # A count this low is skewed.
    if context.overlap is not None and context.overlap.poor and not context.exact:
        return np.maximum(error, 1.0)
    return error


def of_influence(context: Context, influence: np.ndarray, cautious: bool) -> np.ndarray:
    """Return the standard errors that follow from an influence of shape (level, batch)."""
    series = influence.T.reshape(context.draws.shape[0], -1, len(influence))
    return standard_error(series * influence.shape[1], cautious=cautious)


def missing_by_level(context: Context, level: np.ndarray) -> np.ndarray | float:
    """Return the share of each level that the sampler may have missed: most where it diverged."""
    diverging = context.draws.stat("diverging")
    if diverging is None or not diverging.any():
        return missing(context)
    rates = np.bincount(level, diverging.ravel()) / np.bincount(level)
    return missing(context) * np.maximum(rates / diverging.mean(), 1.0)
