"""Whether the controls exist, and have mean zero."""

from collections.abc import Iterator

import numpy as np

from pymc_stein.estimation.findings import Finding, unfit
from pymc_stein.estimation.reading import Reading
from pymc_stein.messages import listing
from pymc_stein.model.discontinuities import find_breaks
from pymc_stein.numerics import diagnostics

_TESTED = 1000
"""At most this many columns of each kind are tested."""


def some(columns: np.ndarray) -> np.ndarray:
    """Return as many evenly spaced columns as are tested."""
    return columns[..., :: -(-columns.shape[-1] // _TESTED) or 1]


def check_finite(reading: Reading) -> Iterator[Finding]:
    """Find the first thing that is NaN or infinite, since the later ones follow from it."""
    pilot = reading.pilot
    for values, what in [
        (pilot.points, "Some draws are NaN, infinite, or on the very edge of their support."),
        (pilot.logp, "Some draws are impossible under this model, so it did not make the trace."),
        (pilot.score, "The gradient is NaN or infinite at some draws."),
        (pilot.given, "The controls are NaN or infinite at some draws."),
    ]:
        if values is not None and not np.isfinite(values).all():
            yield unfit("NaN, infinite or impossible values at some draws", what)
            return


def check_enumeration(reading: Reading) -> Iterator[Finding]:
    """Find weights under which every drift vanishes exactly, as an enumeration's do."""
    pilot = reading.pilot
    if pilot.drifts is None or reading.overlap is None or reading.stride > 1:
        return
    if pilot.position is None or not pilot.position.size:
        total, size = (pilot.weights @ part for part in (pilot.drifts, np.abs(pilot.drifts)))
        if (np.abs(total) <= 1e-11 * size).all() and size.any():
            yield Finding("the weights are exact, so there is nothing to correct", refuses=False)


def check_smoothness(reading: Reading, quietly: bool) -> Iterator[Finding]:
    """Find why integration by parts would not hold for the score."""
    pilot, target = reading.pilot, reading.target
    if pilot.points is None or pilot.score is None:
        return
    if target is not None and (names := find_breaks(target, pilot.points)):
        reason = "the density has an edge or a jump"
        told = (
            f"The density has an edge or a jump within reach of the draws, in {listing(names)}, so "
            "its gradient cannot be used. A bound should be a transform."
        )
    elif (heavy := diagnostics.heavy_tailed(pilot.score * pilot.control_weights[:, None])).any():
        reason = "the gradient's tails are too heavy"
        told = (
            f"The gradient in {reading.coordinate_names(heavy)} has tails too heavy for a control "
            "to have a variance."
        )
    else:
        return
    rest = reading.reader.flip is not None or pilot.given is not None
    told += " Only the other controls are used." if rest else " These are the plain estimates."
    yield Finding(reason, "" if quietly else told, refuses=False, drops="score")


def control_columns(reading: Reading, drifts: np.ndarray, smooth: bool) -> np.ndarray:
    """Return the controls to test: these columns of the drifts, and the score's if ``smooth``."""
    pilot = reading.pilot
    columns = [np.empty((len(pilot), 0)), pilot.jumps]
    if pilot.drifts is not None:
        columns.append(pilot.drifts[:, some(drifts)])
    if smooth and pilot.score is not None and pilot.position is not None:
        score, position = some(pilot.score), some(pilot.position)
        position = position - np.average(position, axis=0, weights=pilot.control_weights)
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
    pilot = reading.pilot
    if not vanish(reading, columns, pilot.control_weights):
        yield unfit(
            "the controls do not average to zero",
            "The controls do not average to zero, so the draws do not follow this model: it is "
            "not the one that made them, they are approximate or unconverged, or it has an edge.",
        )
    elif pilot.given is not None and not vanish(reading, pilot.given, pilot.control_weights):
        yield unfit(
            "the given controls do not have their means",
            "The controls that were given do not have the means that were given.",
        )
