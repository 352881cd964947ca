"""What is amiss in the statistic's own draws."""

from collections.abc import Iterator

import numpy as np

from pymc_stein.checks.findings import Finding
from pymc_stein.checks.sampler import FEWEST_DRAWS
from pymc_stein.numerics import diagnostics
from pymc_stein.numerics.diagnostics import RARE
from pymc_stein.numerics.error_bars import autocorrelation_time
from pymc_stein.pairs.reading import Reading

MOST_R_HAT = 1.1
_FEWEST_EFFECTIVE = 40
_NEAR_BOUND = 10.0
"""A bound ends a tail if it is within this many times the distance of the furthest draw."""


def _refusal(reading: Reading, rows: np.ndarray, reason: str, what: str) -> Iterator[Finding]:
    if rows.any():
        told = what.format(reading.statistic.names(rows))
        yield Finding(reason, f"{told} Those are plain estimates.", rows)


def check_statistic(reading: Reading, mixing: bool = True) -> Iterator[Finding]:
    """Find the rows whose draws are not finite, never change, or have not mixed."""
    values, statistic, flip = reading.pilot.values, reading.statistic, reading.reader.flip
    finite = np.isfinite(values).all(axis=0)
    yield from _refusal(
        reading, ~finite, "NaN or infinite draws", "Some values of {} are NaN or infinite."
    )
    count = diagnostics.departures(values)
    followed = bool(reading.conditionals) or (flip is not None and flip.followed.any())
    yield Finding("the model fixes its value", rows=reading.fixed)
    if not count.any() and not statistic.whole.any() and not followed:
        stuck = finite & ~reading.fixed
        yield from _refusal(reading, stuck, "constant draws", "The draws of {} are constant.")
    if not reading.conditionals:  # Those do not need the draws to differ.
        yield Finding("constant draws", rows=count == 0, refuses=False)
        yield Finding("too few draws differ from the rest", rows=count < RARE, refuses=False)
    tested = finite & (count >= max(RARE, len(values) / 50))
    if mixing and tested.any() and reading.draws.size >= FEWEST_DRAWS:
        yield from _check_mixing(reading, tested)


def _check_mixing(reading: Reading, tested: np.ndarray) -> Iterator[Finding]:
    series = reading.by_chain(reading.pilot.values[:, tested])
    apart, slow = np.zeros((2, tested.size), dtype=bool)
    apart[tested] = diagnostics.plain_r_hat(series) > MOST_R_HAT
    slow[tested] = len(reading.pilot) / autocorrelation_time(series) < _FEWEST_EFFECTIVE
    told = "The chains disagree about {}, so even its plain error bar is doubtful."
    yield from _refusal(reading, apart, "the chains disagree about it", told)
    told = "There are too few effective draws of {}."
    yield from _refusal(reading, slow & ~apart, "too few effective draws", told)


def heavy_rows(reading: Reading, values: np.ndarray, shoulders: bool = False) -> np.ndarray:
    """Tell for which rows a series seems to have no variance."""
    with np.errstate(invalid="ignore"):
        heavy = np.isfinite(values).all(axis=0) & diagnostics.heavy_tailed(values, shoulders)
        if reading.overlap is not None:  # The weights may tame the tails.
            centred = values - np.median(values, axis=0)
            heavy &= diagnostics.heavy_tailed(centred * reading.pilot.weights[:, None])
    return heavy


def without_bounded(reading: Reading, heavy: np.ndarray) -> np.ndarray:
    """Clear the rows whose tail only looks heavy: it ends at a bound, or is a second cluster."""
    if not heavy.any():
        return heavy
    values, result = reading.pilot.values[:, heavy], heavy.copy()
    low, high, mixed = (part[heavy] for part in reading.extent[:3])
    middle = np.median(values, axis=0)
    distance = np.abs(values - middle)
    near = np.maximum(high - middle, middle - low) <= _NEAR_BOUND * distance.max(axis=0)
    # A chain's one excursion into a heavy tail is a cluster too, so this needs a discrete cause.
    result[heavy] = ~(near | (mixed & diagnostics.ends_abruptly(distance)))
    return result


def check_tails(
    reading: Reading, heavy: np.ndarray, what: str, quantity: str | None
) -> Iterator[Finding]:
    """Say that some rows' tails are too heavy for one quantity."""
    if heavy.any():
        message = (
            f"The tails of {reading.statistic.names(heavy)} are too heavy for its {what} to have "
            "a variance. That is a plain estimate, whose error bar is doubtful; quantiles are safe."
        )
        yield Finding("its tails are too heavy", message, heavy, quantity=quantity)
