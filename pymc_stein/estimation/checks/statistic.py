"""What is amiss in the statistic's own draws."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_stein.estimation.checks.sampler import FEWEST_DRAWS
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.findings import Finding
from pymc_stein.estimation.reasons import FIXED
from pymc_stein.numerics import diagnostics
from pymc_stein.numerics.diagnostics import RARE
from pymc_stein.numerics.standard_errors import autocorrelation_time

MOST_R_HAT = 1.1
_FEWEST_EFFECTIVE = 40

_NOT_FINITE = (
    "Some values of {} are NaN or infinite, and so are their means. Look for an overflow, a "
    "division by zero or missing values."
)
_CONSTANT = (
    "The draws of {} are constant, so an error bar of zero is right only if it cannot vary. If it "
    "can, check that the sampler moves."
)
_UNSEEN_CHANGE = (
    "The draws of {} are constant, though the model lets it change by an unknown amount, so its "
    "error bar means nothing. Run longer chains, or reach the change with sample_flat."
)
_APART = (
    "The chains disagree about {}, so the estimates are plain, and even their error bars are "
    "doubtful. Run longer chains, unless they sit in different modes."
)
_SLOW = (
    "There are too few effective draws of {}, so the estimates are plain, with rough error bars. "
    "Run longer chains."
)


def _refusal(context: Context, rows: np.ndarray, reason: str, what: str) -> Iterator[Finding]:
    if rows.any():
        yield Finding(reason, what.format(context.statistic.names(rows)), rows)


def check_statistic(context: Context, mixing: bool = True) -> Iterator[Finding]:
    """Find the rows whose draws are not finite, never change, or have not mixed."""
    values = context.training.values
    statistic = context.statistic
    finite = np.isfinite(values).all(axis=0)
    yield from _refusal(context, ~finite, "NaN or infinite draws", _NOT_FINITE)
    count = diagnostics.departures(values)
    followed = bool(context.conditionals) or any(np.any(own.follows) for own in context.families)
    yield Finding(FIXED, rows=context.fixed)
    still = finite & (count == 0) & ~context.fixed
    if not count.any() and not statistic.whole.any() and not followed:
        yield from _refusal(context, still, "constant draws", _CONSTANT)
    elif still.any():
        unknown = still & context.query.branches & (context.steps == 0)
        yield from _refusal(context, unknown, "constant draws", _UNSEEN_CHANGE)
    if context.conditionals:
        yield from _refusal(context, still & _is_drawn(context), "constant draws", _CONSTANT)
    else:  # A conditional law does not need the draws to differ.
        yield Finding("constant draws", rows=count == 0, refuses=False)
        yield Finding("too few draws differ from the rest", rows=count < RARE, refuses=False)
    tested = finite & (count >= max(RARE, len(values) / 50))
    if mixing and tested.any() and context.draws.size >= FEWEST_DRAWS:
        yield from _check_mixing(context, tested)


def _is_drawn(context: Context) -> np.ndarray:
    """Tell which rows are a continuous free variable's, whose sound draws never repeat."""
    parts = context.statistic.parts
    free = context.query.plan().model.free_RVs
    return np.repeat([p.expression in free and not p.whole for p in parts], [p.size for p in parts])


def check_expressions(context: Context) -> Iterator[Finding]:
    """Explain the rows that get only the shared controls, although nothing is wrong with them."""
    if context.target is not None and not context.request.for_levels:
        parts = context.statistic.parts
        rows = np.repeat([p.expression is None for p in parts], [p.size for p in parts])
        yield Finding("the model has no expression for it", rows=rows, refuses=False)


def _check_mixing(context: Context, tested: np.ndarray) -> Iterator[Finding]:
    series = context.by_chain(context.training.values[:, tested])
    apart, slow = np.zeros((2, tested.size), dtype=bool)
    apart[tested] = diagnostics.plain_r_hat(series) > MOST_R_HAT
    slow[tested] = len(context.training) / autocorrelation_time(series) < _FEWEST_EFFECTIVE
    findings = [
        *_refusal(context, apart, "the chains disagree about it", _APART),
        *_refusal(context, slow & ~apart, "too few effective draws", _SLOW),
    ]
    yield from (replace(finding, of_mixing=True) for finding in findings)
