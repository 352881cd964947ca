"""The last check, on a finished correction. It needs no idea of what went wrong.

The corrected estimate and the plain one have the same target, so they differ by noise of about
the plain error (Hausman 1978). A site's conditional mean has no fitted part either, and a far
smaller error, so sites are held to that too. A smaller bias passes, so this replaces no check.
"""

from collections.abc import Iterator

import numpy as np

from pymc_stein.estimation.context import Context
from pymc_stein.estimation.estimates import Candidate
from pymc_stein.estimation.findings import PLAIN, Finding

MOST_ERRORS = 6.0
"""In plain errors. Five would be reached by chance, where the plain error is itself noisy."""
_GROSS = 2.0
"""A row this many times past the limit condemns the controls, which all rows share."""


def check_correction(context: Context, found: Candidate, quantity: str) -> Iterator[Finding]:
    """Find rows whose correction is many plain errors large, or leaves the statistic's range."""
    estimates = found.estimates
    # A count of k events has room for a true mean of k + z √k + z² / 2, even where k is zero.
    unlucky = MOST_ERRORS / 2 * found.step / context.effective_size
    with np.errstate(all="ignore"):
        rounding = 1e-9 * np.abs(estimates.naive)
        moved = np.abs(estimates.estimate - estimates.naive)
        moved = moved / (estimates.naive_mcse + unlucky + rounding) / MOST_ERRORS
        if found.unfitted is not None:
            other, error = found.unfitted
            apart = np.abs(estimates.estimate - other) / (error + estimates.mcse + rounding)
            moved = np.fmax(moved, apart * (estimates.estimate != estimates.naive) / MOST_ERRORS)
        outside = np.maximum(found.low - estimates.estimate, estimates.estimate - found.high)
        outside = np.where(estimates.estimate == estimates.naive, 0.0, outside)
        outside = outside / (estimates.mcse + rounding) / MOST_ERRORS
    for excess, reason, what in [
        (moved, "its correction is too large", "is many standard errors large"),
        (outside, "its correction leaves its range", "leads outside its range"),
    ]:
        worst = np.nan_to_num(excess).reshape(-1, excess.shape[-1]).max(axis=0)
        rows = np.broadcast_to(worst > 1, context.statistic.size)
        if rows.any():
            gross = worst.max() > _GROSS
            message = (
                f"The correction to the {quantity} for {context.statistic.names(rows)} {what}, so "
                f"either a control variate is invalid or the chains have not mixed. {PLAIN} Check "
                "that this model made the trace, and run longer chains."
            )
            yield Finding(reason, message, rows)
            yield Finding("another row shows that a control is invalid", rows=gross)
