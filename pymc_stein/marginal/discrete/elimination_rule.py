"""Record an elimination in a program: once for each kind of site, and in the quicker way."""

from functools import partial, reduce

import numpy as np

from pymc_stein.graph.program import NotCovered, Routine
from pymc_stein.graph.program.cells import Cells, constant, joined
from pymc_stein.graph.program.operations import Code
from pymc_stein.graph.program.tape import Tape
from pymc_stein.marginal.discrete.elimination import Schedule
from pymc_stein.marginal.discrete.equal_sites import (
    multiplicities,
    restricted,
    with_equal_factors_shared,
)
from pymc_stein.marginal.discrete.kernels import is_by_transfers, kernels_for

_NARROW = 8
"""With up to so many values, the kernel's loop over a site's row is too short to be vectorised."""

_MOST_BY_COLUMNS = 50_000
"""Past so many sites, a sixth less time is not worth twice the memory that building takes."""

_IMPOSSIBLE = constant(-np.inf)


def record_sum(tape: Tape, schedule: Schedule, tables: Cells) -> tuple[Cells, Cells]:
    """Return the log of the sum, and the entries' beliefs. Those cost nothing unless read."""
    counts = multiplicities(schedule, tables)
    alone = np.arange(counts.size) < counts.size - (schedule.law_start.size - 1)
    narrow = alone & (np.diff(schedule.row_start)[: counts.size] <= _NARROW)
    narrow &= np.count_nonzero(counts[narrow]) <= _MOST_BY_COLUMNS
    logs = []
    weights = []
    if (sites := narrow & (counts > 0)).any():
        part, entries = restricted(schedule, sites)
        logs.append(_by_columns(tape, part, tables[entries]))
        weights.append(counts[sites])
    for count in np.unique(counts[~narrow & (counts > 0)]):
        part, entries = restricted(schedule, ~narrow & (counts == count))
        own = tables[entries]
        if is_by_transfers(part):
            part, entries = with_equal_factors_shared(part, own)
            own = own[entries]
        logs.append(_by_kernel(tape, part, own)[:1])
        weights.append(np.array([count]))
    terms = joined(logs)
    [total] = tape.add_up(1, np.zeros(terms.size, dtype=np.int64), terms, joined(weights))
    return total, _by_kernel(tape, schedule, tables)[1:]


def _by_kernel(tape: Tape, schedule: Schedule, tables: Cells) -> Cells:
    """Return the log of the sum, and then its slope in each entry."""

    def pull_back(results: Cells, weights: Cells) -> Cells:
        if weights[:, 1:].any():
            raise NotCovered("the derivative of the beliefs")
        return tape.apply(Code.SCALE, weights[:, :1], results[:, 1:])

    kernels = kernels_for(schedule)
    routine = Routine("Eliminate", kernels.total_and_beliefs().address, kernels.packed)
    return tape.call(routine, tables[None], tables.size, pull_back)[0]


def _by_columns(tape: Tape, schedule: Schedule, tables: Cells) -> Cells:
    """Return the log of each lone site's sum, by operations on one value of all sites at once."""
    slots = tape.add_up(schedule.row_start[-1], schedule.target, tables)
    slots[schedule.target[tables == _IMPOSSIBLE]] = _IMPOSSIBLE
    # The values that the data rules out are left out, and often only one remains.
    possible = slots != _IMPOSSIBLE
    widths = np.add.reduceat(possible.astype(np.int64), schedule.row_start[:-1])
    starts = np.cumsum(widths) - widths
    slots = slots[possible]
    logs = np.full(widths.size, _IMPOSSIBLE)
    for width in np.unique(widths[widths > 0]):
        own = widths == width
        logs[own] = _log_sum_exp(tape, [slots[starts[own] + k] for k in range(width)])
    return logs


def _log_sum_exp(tape: Tape, columns: list[Cells]) -> Cells:
    """As in the kernel, an entry that is NaN or infinite is impossible."""
    f = tape.apply
    columns = [f(Code.WHERE, f(Code.LESS, x, np.inf), x, -np.inf) for x in columns]
    if len(columns) == 1:
        return columns[0]
    top = f(Code.OFFSET, reduce(partial(f, Code.MAXIMUM), columns))
    shares = [f(Code.EXP, f(Code.SUBTRACT, x, top), as_written=True) for x in columns]
    total = reduce(partial(f, Code.ADD, as_written=True), shares)
    return f(Code.ADD, top, f(Code.LOG, total, as_written=True))
