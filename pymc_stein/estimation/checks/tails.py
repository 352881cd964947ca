"""Whether a statistic's tails are too heavy for an error bar."""

from typing import NamedTuple

import numpy as np

from pymc_stein.estimation.context import Context
from pymc_stein.estimation.findings import Finding
from pymc_stein.numerics import diagnostics

_HEAVY_SQUARES = 1.0
"""The Pareto shape of the squares. Error bars allow for a tail, and cover up to about this one.
A lower limit would condemn the scale of every small hierarchy, which only starts as a power."""
_HEAVY_POWER = 4.2
"""An estimate of a variance has a variance if the density falls faster than the fifth power. The
margin allows for tails that go on steepening beyond the draws."""


class Tails(NamedTuple):
    """What follows from the tails of each element."""

    findings: list[Finding]
    bounded: np.ndarray
    """As (2, element): whether a long tail ends at a bound, for the mean and the variance."""


def check_tails(context: Context, spread_too: bool, powers: np.ndarray | float = np.inf) -> Tails:
    """Judge the tails for the mean, and perhaps the variance.

    ``powers`` are those at which the elements' densities are known to fall.
    """
    values, weights = context.training.values, context.training.weights
    bounded = np.zeros((2, context.statistic.size), dtype=bool)
    with np.errstate(all="ignore"):
        offsets = values - weights @ values / weights.sum()
    long = _is_long(context, values, shoulders=True)
    heavy, bounded[0] = _judge(context, long)
    findings = [_too_heavy(context, heavy, "mean", quantity) for quantity in ("mean", "variance")]
    if spread_too:
        long |= _is_long(context, offsets**2 * ~long, shape=_HEAVY_SQUARES)
        wide, bounded[1] = _judge(context, long | (powers < _HEAVY_POWER))
        findings.append(_too_heavy(context, wide & ~heavy, "standard deviation", "variance"))
    return Tails([finding for finding in findings if np.any(finding.rows)], bounded)


def check_function(context: Context, values: np.ndarray) -> list[Finding]:
    """Judge the tails of a user's function of the statistic, of whose bounds nothing is known."""
    heavy = _is_long(context, values)
    return [_too_heavy(context, heavy, "h", None)] if heavy.any() else []


def _is_long(
    context: Context,
    series: np.ndarray,
    shoulders: bool = False,
    shape: float = diagnostics.HEAVY_SHAPE,
) -> np.ndarray:
    """Tell for which rows a series seems to have no variance."""
    with np.errstate(invalid="ignore"):
        long = np.isfinite(series).all(axis=0) & diagnostics.heavy_tailed(series, shoulders, shape)
        if context.overlap is not None:  # The weights may tame the tails.
            centred = series - np.median(series, axis=0)
            long &= diagnostics.heavy_tailed(
                centred * context.training.weights[:, None], shape=shape
            )
    return long


def _judge(context: Context, long: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tell which long tails are heavy, and which end at a bound."""
    if not long.any():
        return long.copy(), long
    extent = context.query.extent
    values = context.training.values
    bounded = long & np.isfinite(extent.high - extent.low)
    # A chain's one excursion into a heavy tail is a cluster too, so this needs a discrete cause.
    cluster = long & extent.mixed
    distance = np.abs(values[:, cluster] - np.median(values[:, cluster], axis=0))
    cluster[cluster] = diagnostics.ends_abruptly(distance)
    return long & ~bounded & ~cluster, bounded


def _too_heavy(context: Context, rows: np.ndarray, what: str, quantity: str | None) -> Finding:
    message = (
        f"The tails of {context.statistic.names(rows)} are too heavy for its {what} to have a "
        "standard error. That gets a plain estimate, whose error bar is doubtful. Report quantiles "
        "instead."
    )
    return Finding("its tails are too heavy", message, rows, quantity=quantity)
