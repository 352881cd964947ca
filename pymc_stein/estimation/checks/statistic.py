"""What is amiss in the statistic's own draws."""

from collections.abc import Iterator

import numpy as np

from pymc_stein.estimation.checks.sampler import FEWEST_DRAWS
from pymc_stein.estimation.findings import Finding
from pymc_stein.estimation.reading import Reading
from pymc_stein.numerics import diagnostics
from pymc_stein.numerics.diagnostics import RARE
from pymc_stein.numerics.standard_errors import autocorrelation_time

MOST_R_HAT = 1.1
_FEWEST_EFFECTIVE = 40


def _refusal(reading: Reading, rows: np.ndarray, reason: str, what: str) -> Iterator[Finding]:
    if rows.any():
        told = what.format(reading.statistic.names(rows))
        yield Finding(reason, f"{told} Those are plain estimates.", rows)


def check_statistic(reading: Reading, mixing: bool = True) -> Iterator[Finding]:
    """Find the rows whose draws are not finite, never change, or have not mixed."""
    values = reading.training.values
    statistic = reading.statistic
    flip = reading.reader.flip
    finite = np.isfinite(values).all(axis=0)
    yield from _refusal(
        reading, ~finite, "NaN or infinite draws", "Some values of {} are NaN or infinite."
    )
    count = diagnostics.departures(values)
    followed = bool(reading.conditionals) or (flip is not None and flip.followed.any())
    yield Finding("the model fixes its value", rows=reading.fixed)
    still = finite & (count == 0) & ~reading.fixed
    if not count.any() and not statistic.whole.any() and not followed:
        yield from _refusal(reading, still, "constant draws", "The draws of {} are constant.")
    elif still.any():
        told = (
            "The draws of {} are constant, though the model lets it change by an unknown amount, "
            "so its error bar means nothing."
        )
        unknown = still & reading.branches & (reading.steps == 0)
        yield from _refusal(reading, unknown, "constant draws", told)
    if not reading.conditionals:  # Those do not need the draws to differ.
        yield Finding("constant draws", rows=count == 0, refuses=False)
        yield Finding("too few draws differ from the rest", rows=count < RARE, refuses=False)
    tested = finite & (count >= max(RARE, len(values) / 50))
    if mixing and tested.any() and reading.draws.size >= FEWEST_DRAWS:
        yield from _check_mixing(reading, tested)


def _check_mixing(reading: Reading, tested: np.ndarray) -> Iterator[Finding]:
    series = reading.by_chain(reading.training.values[:, tested])
    apart, slow = np.zeros((2, tested.size), dtype=bool)
    apart[tested] = diagnostics.plain_r_hat(series) > MOST_R_HAT
    slow[tested] = len(reading.training) / autocorrelation_time(series) < _FEWEST_EFFECTIVE
    told = "The chains disagree about {}, so even its plain error bar is doubtful."
    yield from _refusal(reading, apart, "the chains disagree about it", told)
    told = "There are too few effective draws of {}."
    yield from _refusal(reading, slow & ~apart, "too few effective draws", told)
