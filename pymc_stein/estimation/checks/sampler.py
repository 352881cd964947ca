"""What the trace's shape, its weights and its sampler's record have against any estimate."""

from collections.abc import Iterator

import numpy as np

from pymc_stein.estimation.checks.provenance import is_approximation
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.findings import EVERY_FAMILY, Finding, remark, unfit
from pymc_stein.messages import listing
from pymc_stein.traces.draws import Draws

FEWEST_DRAWS = 100
MOST_DIVERGENT = 0.01
"""Past this share, what the errors allow for the missing mass leaves no gain worth the risk."""
FEWEST_TRIPS_EACH = 2
"""A chain with fewer round trips still has the weights of the modes that it began with."""
_SHORTEST_CHAIN = 8
_MOST_CHAINS_PER_DRAW = 4
"""Samplers that run more chains than this for each draw are rarer than swapped axes."""
_LEAST_BFMI = 0.2
_FUNNEL = 0.5
"""The sd of a log scale at which a funnel's neck needs far shorter steps than its mouth."""


def _shape(draws: Draws) -> str:
    chains, length = draws.shape
    return f"{chains:,} chain{'s' * (chains > 1)} of {length:,} draw{'s' * (length > 1)}"


def check_trace(context: Context) -> Iterator[Finding]:
    """Run all the checks of this module."""
    yield from check_axes(context.draws)
    yield from check_size(context.draws)
    yield from check_overlap(context)
    yield from check_record(context)
    yield from check_relabelling(context.draws)


def check_axes(draws: Draws) -> Iterator[Finding]:
    """Find axes that are unlikely to be chain and draw."""
    if draws.shape[0] > _MOST_CHAINS_PER_DRAW * draws.shape[1]:
        yield Finding(
            "the axes may not be chain and draw",
            f"The trace has {_shape(draws)}. Arrays must be (chain, draw, ...): if these are not, "
            "the error bars are wrong. Swap the first two axes of emcee's, and give NumPyro's a "
            "chain axis.",
            drops=EVERY_FAMILY,
        )


def check_size(draws: Draws) -> Iterator[Finding]:
    """Find too few draws, in all or in each chain."""
    if draws.size < FEWEST_DRAWS or draws.shape[1] < _SHORTEST_CHAIN:
        told = f"There are too few draws for an error bar to be reliable: {_shape(draws)}."
        yield unfit("too few draws", told, "Run longer chains.")


def check_overlap(context: Context) -> Iterator[Finding]:
    """Find weights that a few draws carry."""
    if (found := context.overlap) is not None and found.doubtful:
        yield unfit(
            "the weights overlap too poorly",
            f"The weights overlap too poorly to trust: they leave {found.size:.0f} effective "
            f"draws, with Pareto k {found.pareto_k:.2f}. The error bars are widened, and may "
            "still be too narrow.",
            "Sample the target itself.",
        )


def check_relabelling(draws: Draws) -> Iterator[Finding]:
    """Find draws that press on the edge of the one order of the classes that they were put in."""
    if dims := listing(map(repr, sorted(draws.overlapping))):
        yield unfit(
            "the relabelled classes overlap",
            f"The relabelled classes along {dims} overlap, so the draws are cut off where two "
            "would change places. That sets them further apart than the data do. The error "
            "bars are widened for the doubt about where to cut.",
            "Report what does not depend on the order, from the trace as it was sampled.",
        )


def check_record(context: Context) -> Iterator[Finding]:
    """Find what the sampler's own record has against its draws."""
    draws = context.draws
    if is_approximation(draws):
        yield unfit(
            "the draws are approximate",
            "The draws come from an approximation such as ADVI, and not from the model, so the "
            "error bars leave out its bias.",
            "Sample the model to remove that.",
        )
    diverging, trips = draws.stat("diverging"), draws.stat("round_trips")
    if diverging is not None and diverging.any():
        told = f"The sampler had {int(diverging.sum())} divergence{'s' * bool(diverging.sum() > 1)}"
        if diverging.mean() > MOST_DIVERGENT:
            yield unfit(
                "divergences",
                f"{told}, so it has missed a part of the posterior, and the draws are biased.",
                "Sample again with a higher target_accept, or reparametrise.",
            )
        else:
            yield remark(
                f"{told}, so it may have missed a part of the posterior. The error bars are "
                "widened to allow for a small one. Sample again with a higher target_accept."
            )
    bfmi, spread = _energy(context)
    if bfmi < _LEAST_BFMI and spread > _FUNNEL:
        yield unfit(
            "the sampler's energy moves too slowly",
            f"The sampler's energy moves too slowly (E-BFMI {bfmi:.2f}), so it may have missed a "
            "part of the posterior, such as a funnel's neck.",
            "Try a non-centred model.",
        )
    if trips is not None and (trips.mean() < 0.01 or trips.sum(axis=1).min() < FEWEST_TRIPS_EACH):
        yield unfit(
            "too few round trips",
            "Tempering made too few round trips in some chain, so the modes may have the wrong "
            "weights.",
            "Raise n_temperatures, scans or tune.",
        )


def _energy(context: Context) -> tuple[float, float]:
    """Return the E-BFMI, as Stan and ArviZ define it, and the sd of the log scale behind it.

    A new momentum changes the energy with a variance of about ``d``, the number of coordinates.
    A scale whose log has the sd ``s`` gives the energy a variance of ``d + (d s)²``. So E-BFMI is
    low in any long walk with an unknown scale, however well it is sampled, and a funnel needs a
    large ``s`` too.

    Discrete variables move the energy by other means, and a flat run widens it by design. There
    the E-BFMI does not measure the sampler, and is given as infinite.
    """
    draws, model = context.draws, context.model
    energy = draws.stat("energy")
    if energy is None or draws.size < FEWEST_DRAWS or draws.is_flat:
        return np.inf, 0.0
    if model is None:
        discrete = any(array.dtype.kind in "biu" for array in draws.posterior.data_vars.values())
        discrete &= draws.posterior.attrs.get("inference_library") != "stan"  # It samples none.
    else:
        discrete = any(var.name not in draws.summed for var in model.discrete_value_vars)
    if discrete or not np.isfinite(energy).all():
        return np.inf, 0.0
    steps = np.diff(energy, axis=1)
    steps = steps[steps != 0]  # Resampling repeats draws.
    if not steps.size:
        return np.inf, 0.0
    size, variance = float(np.mean(steps**2)), float(energy.var(axis=1).mean())
    return size / variance, np.sqrt(max(variance - size, 0.0)) / size
