"""Widen the ranges of the summed counts until a statistic's mean and variance stop changing.

A range that holds all but a trace of a count's mass can hold little of a statistic that grows in
the tail.
"""

import copy
import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from pymc import Model

from pymc_stein.graph.layout import Layout
from pymc_stein.marginal.block import Given
from pymc_stein.marginal.discrete.conditional import SumConditional
from pymc_stein.marginal.discrete.summation import NotSummable
from pymc_stein.model.log_density import join
from pymc_stein.model.statistic import Arrays, read_variables
from pymc_stein.traces.chunks import CHUNK_CELLS, chunks, read
from pymc_stein.traces.draws import Draws

_SETTLED = 1e-8
"""A relative change that is well within the least error that an exact sum claims."""

_FAINT = 1e-290
"""A chance not far below this underflows. If such terms matter, a sum only seems to settle."""

_MOST_DOUBLINGS = 6
_SPREAD_DRAWS = 24
"""So many draws stand for the bulk. As many coordinates add the draws at their two extremes."""


def settled(
    doubled: Callable[[int], SumConditional], is_truncated: bool, draws: Draws, model: Model
) -> SumConditional:
    """Return a conditional over ranges that are enough for its statistic at some draws.

    ``doubled`` gives it with the ranges doubled so many times. The result's ``unsettled`` marks the
    moments that are infinite, or for which no range was enough.
    """
    conditional = doubled(0)
    if conditional.is_finite and not is_truncated:
        return conditional
    rows, weights = _telling_draws(conditional, draws, model)
    if not len(rows):
        return conditional  # Whatever reads the draws next says what is wrong with them.
    given = _as_given(conditional.inputs, rows)
    with np.errstate(all="ignore"):
        centre = weights @ conditional.moments(given, np.zeros(conditional.size))[:, 0]
        moments = conditional.moments(given, centre)
        finite = np.isfinite(moments).all(axis=0)
        done = finite
        if is_truncated:
            # The mean's scale is fixed here, since an infinite variance would go on raising it.
            scale = np.abs(centre) + np.sqrt(weights @ moments[:, 1])
            done = np.zeros_like(finite)
            for narrow, wide in itertools.pairwise(_ever_wider(doubled)):
                further = wide.moments(given, centre)
                change = np.abs(further - moments) + wide.rare_moments(given, _FAINT)[:, :2]
                # Rounding in the mean leaves even a constant some variance.
                variance = weights @ moments[:, 1] + (_SETTLED * centre) ** 2
                small = np.tensordot(weights, change, 1) / _SETTLED <= [scale, variance]
                small &= np.isfinite(further).all(axis=0)
                if (small & ~done).any():
                    conditional = narrow
                    done = small
                if (done | ~finite).all():
                    break
                moments = further
    result = copy.copy(conditional)  # The original is remembered, and may serve other draws.
    result.unsettled = ~np.logical_and.accumulate(done)  # A variance needs its mean.
    return result


def _ever_wider(doubled: Callable[[int], SumConditional]) -> Iterator[SumConditional]:
    """Yield a conditional, and again with each doubling that can be summed."""
    yield doubled(0)
    yield doubled(1)  # If even this is refused, the statistic has no conditional.
    with suppress(NotSummable):
        for doublings in range(2, _MOST_DOUBLINGS + 1):
            yield doubled(doublings)


def _as_given(layout: Layout, rows: np.ndarray) -> Given:
    variables = {var.name: rows[:, part] for var, part in layout.slices.items()}
    return Given(variables, len(rows))


def _telling_draws(
    conditional: SumConditional, draws: Draws, model: Model
) -> tuple[np.ndarray, np.ndarray]:
    """Return a few draws of a conditional's inputs, and the share of all that each stands for."""
    layout = conditional.inputs
    none = (np.empty((0, 0)), np.empty(0))
    if any(var.name not in draws.posterior for var in layout.point):
        return none
    arrays: Arrays = {}
    example = read_variables([model[var.name] for var in layout.point], draws, model, arrays)
    if any(example[var.name].shape != value.shape for var, value in layout.point.items()):
        return none
    rows = np.empty((1, 0))
    if layout.size:
        parts = chunks(draws.shape, layout.size, draws.size * layout.size // CHUNK_CELLS + 1)
        rows = np.vstack([join(layout, read(arrays, own), len(range(*own[1:]))) for own in parts])
        rows = rows[np.isfinite(rows).all(axis=1)]
    if not len(rows):
        return none
    weights = np.zeros(len(rows))
    columns = rows[:, :: layout.size // _SPREAD_DRAWS + 1]
    weights[np.append(columns.argmin(axis=0), columns.argmax(axis=0))] = 1.0
    stride = len(rows) // _SPREAD_DRAWS + 1
    weights[::stride] = stride
    rows = rows[weights > 0]
    weights = weights[weights > 0]
    possible = conditional.is_possible(_as_given(layout, rows))
    return rows[possible], weights[possible] / weights[possible].sum()
