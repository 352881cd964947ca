"""Whether the controls exist, and have mean zero."""

from collections.abc import Iterable, Iterator

import numpy as np

from pymc_stein.estimation.context import Context
from pymc_stein.estimation.family import Controls
from pymc_stein.estimation.findings import Finding, not_finite
from pymc_stein.numerics import diagnostics

_TESTED = 1000
"""At most this many columns of each kind are tested."""


def some(columns: np.ndarray) -> np.ndarray:
    """Return as many evenly spaced columns as are tested."""
    return columns[..., :: -(-columns.shape[-1] // _TESTED) or 1]


def check_finite(context: Context) -> Iterator[Finding]:
    """Find the first thing that is NaN or infinite, since the later ones follow from it."""
    training = context.training
    if not np.isfinite(training.points).all():
        broken = ~np.isfinite(training.position).all(axis=0)
        which = f" of {context.coordinate_names(broken)}" if broken.any() else ""
        yield not_finite(
            f"Some draws{which} are NaN, infinite, or on the very edge of their support."
        )
    elif not np.isfinite(training.logp).all():
        yield not_finite("Some draws are impossible under this model, so they do not follow it.")
    elif (broken := ~np.isfinite(training.score).all(axis=0)).any():
        names = context.coordinate_names(broken)
        yield not_finite(f"The gradient is NaN or infinite at some draws, in {names}.")


def check_enumeration(context: Context) -> Iterator[Finding]:
    """Find weights under which every drift vanishes exactly, as an enumeration's do."""
    training = context.training
    if context.overlap is None or context.stride > 1 or training.position.size:
        return
    total = training.weights @ training.drifts
    size = training.weights @ np.abs(training.drifts)
    if (np.abs(total) <= 1e-11 * size).all() and size.any():
        yield Finding("the weights are exact, so there is nothing to correct", refuses=False)


def tested(context: Context, families: Iterable[Controls]) -> np.ndarray:
    """Return the controls of some families whose means are tested."""
    nothing = np.empty((len(context.training), 0))
    return np.hstack([nothing, *(family.tested(context) for family in families)])


def vanish(context: Context, controls: np.ndarray, weights: np.ndarray) -> bool:
    """Tell whether chance explains the weighted mean of every column."""
    if not controls.size:
        return True
    return diagnostics.surprise(context.by_chain(controls * weights[:, None])).max() <= 1


def check_means(context: Context) -> Iterator[Finding]:
    """Find controls whose means are not zero. The model's own are tested before the caller's."""
    for finding in dict.fromkeys(family.if_biased for family in reversed(context.families)):
        columns = tested(context, (own for own in context.families if own.if_biased is finding))
        if not vanish(context, columns, context.training.control_weights):
            yield finding
            return
