"""Find the moments of summed sites that are infinite, or that no range of a count can hold."""

from collections.abc import Iterator

import numpy as np

from pymc_stein.estimation.context import Context
from pymc_stein.estimation.findings import Finding

_MESSAGE = (
    "The {} of {} may not exist: summed over the discrete variables, it is infinite or NaN, or it "
    "keeps growing with a count's range. What is shown describes these draws alone, and its error "
    "bar means nothing. Use quantiles, or truncate the variable."
)


def check_settled(context: Context) -> Iterator[Finding]:
    """Refuse each mean and variance whose conditional sum has not settled on a finite value."""
    marks = [np.broadcast_to(own.unsettled, (2, own.size)) for own in context.conditionals]
    no_mean, no_variance = np.hstack([np.zeros((2, 0), dtype=bool), *marks])
    if no_mean.any():
        message = _MESSAGE.format("mean", context.statistic.names(no_mean))
        for quantity in ("mean", "variance"):
            yield Finding("its mean may not exist", message, no_mean, quantity=quantity)
    if (rows := no_variance & ~no_mean).any():
        message = _MESSAGE.format("variance", context.statistic.names(rows))
        yield Finding("its variance may not exist", message, rows, quantity="variance")
