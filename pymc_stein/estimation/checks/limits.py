"""Rows that nothing is wrong with, but that the pairs cannot follow. These give no warning."""

from collections.abc import Iterator

import numpy as np

from pymc_stein.estimation.findings import Finding
from pymc_stein.estimation.reading import Reading


def check_reach(reading: Reading) -> Iterator[Finding]:
    """Explain the rows that get only the shared controls."""
    statistic = reading.statistic
    flip = reading.reader.flip
    if reading.target is not None:
        stored = [part.expression is None for part in statistic.parts]
        rows = np.repeat(stored, [part.size for part in statistic.parts])
        yield Finding("the model has no expression for it", rows=rows, refuses=False)
    if flip is not None:
        yield Finding("it is too large to follow through flips", rows=flip.too_large, refuses=False)
