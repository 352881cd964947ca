"""Whether a statistic's tails are too heavy for an error bar."""

from typing import NamedTuple

import numpy as np

from pymc_stein.estimation.findings import Finding
from pymc_stein.estimation.reading import Reading
from pymc_stein.numerics import diagnostics
from pymc_stein.numerics.tails import unreached

_HEAVY_SQUARES = 1.0
"""The Pareto shape of the squares. Error bars allow for a tail, and cover up to about this one.
A lower limit would condemn the scale of every small hierarchy, which only starts as a power."""
_HEAVY_POWER = 4.2
"""An estimate of a variance has a variance if the density falls faster than the fifth power. The
margin allows for tails that go on steepening beyond the draws."""


class Tails(NamedTuple):
    """What follows from the tails of each element."""

    findings: list[Finding]
    errors: np.ndarray
    """What a long tail that ends at a bound adds to the errors of the mean and the variance."""


def check_tails(reading: Reading, spread_too: bool, powers: np.ndarray | float = np.inf) -> Tails:
    """Judge the tails for the mean, and perhaps the variance.

    ``powers`` are those at which the elements' densities are known to fall.
    """
    values, weights = reading.training.values, reading.training.weights
    errors = np.zeros((2, reading.statistic.size))
    with np.errstate(all="ignore"):
        offsets = values - weights @ values / weights.sum()
    long = _is_long(reading, values, shoulders=True)
    heavy, errors[0] = _judge(reading, long, offsets, 1)
    findings = [_too_heavy(reading, heavy, "mean", quantity) for quantity in ("mean", "variance")]
    if spread_too:
        long |= _is_long(reading, offsets**2 * ~long, shape=_HEAVY_SQUARES)
        wide, errors[1] = _judge(reading, long | (powers < _HEAVY_POWER), offsets, 2)
        findings.append(_too_heavy(reading, wide & ~heavy, "standard deviation", "variance"))
    return Tails([finding for finding in findings if np.any(finding.rows)], errors)


def check_function(reading: Reading, values: np.ndarray) -> list[Finding]:
    """Judge the tails of a user's function of the statistic, of whose bounds nothing is known."""
    heavy = _is_long(reading, values)
    return [_too_heavy(reading, heavy, "h", None)] if heavy.any() else []


def _is_long(
    reading: Reading,
    series: np.ndarray,
    shoulders: bool = False,
    shape: float = diagnostics.HEAVY_SHAPE,
) -> np.ndarray:
    """Tell for which rows a series seems to have no variance."""
    with np.errstate(invalid="ignore"):
        long = np.isfinite(series).all(axis=0) & diagnostics.heavy_tailed(series, shoulders, shape)
        if reading.overlap is not None:  # The weights may tame the tails.
            centred = series - np.median(series, axis=0)
            long &= diagnostics.heavy_tailed(
                centred * reading.training.weights[:, None], shape=shape
            )
    return long


def _judge(
    reading: Reading, long: np.ndarray, offsets: np.ndarray, power: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return which long tails are heavy, and for a moment of the bounded ones what to allow."""
    errors = np.zeros(long.size)
    if not long.any():
        return long.copy(), errors
    extent = reading.extent
    values = reading.training.values
    bounded = long & np.isfinite(extent.high - extent.low)
    if bounded.any():
        series = offsets[:, bounded] ** power * reading.training.weights[:, None]
        span = (extent.high - extent.low)[bounded] ** power
        errors[bounded] = unreached(series, reading.effective_size, span)
    # A chain's one excursion into a heavy tail is a cluster too, so this needs a discrete cause.
    cluster = long & extent.mixed
    distance = np.abs(values[:, cluster] - np.median(values[:, cluster], axis=0))
    cluster[cluster] = diagnostics.ends_abruptly(distance)
    return long & ~bounded & ~cluster, errors


def _too_heavy(reading: Reading, rows: np.ndarray, what: str, quantity: str | None) -> Finding:
    message = (
        f"The tails of {reading.statistic.names(rows)} are too heavy for its {what} to have a "
        "variance. That is a plain estimate, whose error bar is doubtful; quantiles are safe."
    )
    return Finding("its tails are too heavy", message, rows, quantity=quantity)
