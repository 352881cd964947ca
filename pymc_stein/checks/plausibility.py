"""The last check, on a finished correction. It needs no idea of what went wrong.

The corrected estimate and the plain one have the same target, so they differ by noise of about
the plain error (Hausman 1978). A bias smaller than that passes, so this replaces no other check.
"""

from collections.abc import Iterator

import numpy as np

from pymc_stein.checks.findings import Finding
from pymc_stein.numerics.estimates import Candidate
from pymc_stein.pairs.reading import Reading

MOST_ERRORS = 6.0
"""In plain errors. Five would be reached by chance, where the plain error is itself noisy."""
_GROSS = 2.0
"""A row this many times past the limit condemns the controls, which all rows share."""


def check_correction(reading: Reading, found: Candidate, quantity: str) -> Iterator[Finding]:
    """Find rows whose correction is many plain errors large, or leaves the statistic's range."""
    estimates = found.estimates
    # A count of k events has room for a true mean of k + z √k + z² / 2, even where k is zero.
    unlucky = MOST_ERRORS / 2 * found.step / reading.effective_size
    with np.errstate(all="ignore"):
        rounding = 1e-9 * np.abs(estimates.naive)
        moved = np.abs(estimates.estimate - estimates.naive)
        moved = moved / (estimates.naive_mcse + unlucky + rounding) / MOST_ERRORS
        outside = np.maximum(found.low - estimates.estimate, estimates.estimate - found.high)
        outside = np.where(estimates.estimate == estimates.naive, 0.0, outside)
        outside = outside / (estimates.mcse + rounding) / MOST_ERRORS
    for excess, reason, what in [
        (moved, "its correction is too large", "is many times the plain estimate's error"),
        (outside, "its correction leaves its range", "leads outside its range"),
    ]:
        worst = np.nan_to_num(excess).reshape(-1, excess.shape[-1]).max(axis=0)
        rows = np.broadcast_to(worst > 1, reading.statistic.size)
        if rows.any():
            gross = worst.max() > _GROSS
            message = (
                f"The {quantity}'s correction for {reading.statistic.names(rows)} {what}, so "
                "either a control is invalid or the chains have not mixed. "
                f"{'All of these' if gross else 'Those'} are plain estimates."
            )
            yield Finding(reason, message, rows)
            yield Finding("another row shows that a control is invalid", rows=gross)
