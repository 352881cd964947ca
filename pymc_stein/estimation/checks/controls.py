"""Whether the controls exist, and have mean zero."""

from collections.abc import Iterator

import numpy as np

from pymc_stein.estimation.findings import Finding, unfit
from pymc_stein.estimation.reading import Reading
from pymc_stein.messages import listing
from pymc_stein.model.discontinuities import find_discontinuities
from pymc_stein.numerics import diagnostics

_TESTED = 1000
"""At most this many columns of each kind are tested."""


def some(columns: np.ndarray) -> np.ndarray:
    """Return as many evenly spaced columns as are tested."""
    return columns[..., :: -(-columns.shape[-1] // _TESTED) or 1]


def check_finite(reading: Reading) -> Iterator[Finding]:
    """Find the first thing that is NaN or infinite, since the later ones follow from it."""
    training = reading.training
    for values, what in [
        (training.points, "Some draws are NaN, infinite, or on the very edge of their support."),
        (
            training.logp,
            "Some draws are impossible under this model, so it did not make the trace.",
        ),
        (training.score, "The gradient is NaN or infinite at some draws."),
        (training.given, "The controls are NaN or infinite at some draws."),
    ]:
        if values is not None and not np.isfinite(values).all():
            yield unfit("NaN, infinite or impossible values at some draws", what)
            return


def check_enumeration(reading: Reading) -> Iterator[Finding]:
    """Find weights under which every drift vanishes exactly, as an enumeration's do."""
    training = reading.training
    if training.drifts is None or reading.overlap is None or reading.stride > 1:
        return
    if training.position is None or not training.position.size:
        total, size = (
            training.weights @ part for part in (training.drifts, np.abs(training.drifts))
        )
        if (np.abs(total) <= 1e-11 * size).all() and size.any():
            yield Finding("the weights are exact, so there is nothing to correct", refuses=False)


def check_smoothness(reading: Reading, quietly: bool) -> Iterator[Finding]:
    """Find why integration by parts would not hold for the score."""
    training, target = reading.training, reading.target
    if training.points is None or training.score is None:
        return
    if target is not None and (names := find_discontinuities(target, training.points)):
        reason = "the density has an edge or a jump"
        told = (
            f"The density has an edge or a jump within reach of the draws, in {listing(names)}, so "
            "its gradient cannot be used. A bound should be a transform."
        )
    elif (
        heavy := diagnostics.heavy_tailed(training.score * training.control_weights[:, None])
    ).any():
        reason = "the gradient's tails are too heavy"
        told = (
            f"The gradient in {reading.coordinate_names(heavy)} has tails too heavy for a control "
            "to have a variance."
        )
    else:
        return
    rest = reading.reader.flip is not None or training.given is not None
    told += " Only the other controls are used." if rest else " These are the plain estimates."
    yield Finding(reason, "" if quietly else told, refuses=False, drops="score")


def control_columns(reading: Reading, drifts: np.ndarray, smooth: bool) -> np.ndarray:
    """Return the controls to test: these columns of the drifts, and the score's if ``smooth``."""
    training = reading.training
    columns = [np.empty((len(training), 0)), training.jumps]
    if training.drifts is not None:
        columns.append(training.drifts[:, some(drifts)])
    if smooth and training.score is not None and training.position is not None:
        score, position = some(training.score), some(training.position)
        position = position - np.average(position, axis=0, weights=training.control_weights)
        columns += [score, position * score + 1]
        first, second = np.triu_indices(min(score.shape[1], 16), 1)
        columns.append(position[:, first] * score[:, second])
    return np.concatenate([part for part in columns if part is not None], axis=1)


def vanish(reading: Reading, controls: np.ndarray, weights: np.ndarray) -> bool:
    """Tell whether chance explains the weighted mean of every column."""
    if not controls.size:
        return True
    return diagnostics.surprise(reading.by_chain(controls * weights[:, None])).max() <= 1


def check_means(reading: Reading, columns: np.ndarray) -> Iterator[Finding]:
    """Find controls whose means are not zero."""
    training = reading.training
    if not vanish(reading, columns, training.control_weights):
        yield unfit(
            "the controls do not average to zero",
            "The controls do not average to zero, so the draws do not follow this model: it is "
            "not the one that made them, they are approximate or unconverged, or it has an edge.",
        )
    elif training.given is not None and not vanish(
        reading, training.given, training.control_weights
    ):
        yield unfit(
            "the given controls do not have their means",
            "The controls that were given do not have the means that were given.",
        )
