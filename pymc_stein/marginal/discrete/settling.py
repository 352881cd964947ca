"""Widen the ranges of the summed counts until a statistic's mean and variance stop changing.

A range that holds all but a trace of a count's mass can hold little of a statistic that grows in
the tail.
"""

import copy
import itertools
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.marginal.discrete.conditional import Conditional, conditional_of
from pymc_stein.marginal.discrete.planner import planner_of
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


def settled_conditional(
    model: Model, rvs: list[Variable], expression: Variable, draws: Draws
) -> Conditional:
    """Return an expression's conditional, over ranges that are enough for it at some draws.

    Its ``unsettled`` marks the moments that are infinite, or for which no range was enough.
    """
    conditional = conditional_of(model, rvs, expression)
    if conditional.is_bounded:
        return conditional
    rows, weights = _telling_draws(conditional, draws, model)
    if not len(rows):
        return conditional  # Whatever reads the draws next says what is wrong with them.
    with np.errstate(all="ignore"):
        centre = weights @ conditional.moments(rows, np.zeros(conditional.size))[:, 0]
        moments = conditional.moments(rows, centre)
        finite = np.isfinite(moments).all(axis=0)
        settled = finite
        if planner_of(model).block(rvs).tails:
            # The mean's scale is fixed here, since an infinite variance would go on raising it.
            scale = np.abs(centre) + np.sqrt(weights @ moments[:, 1])
            settled = np.zeros_like(finite)
            for narrow, wide in itertools.pairwise(_ever_wider(model, rvs, expression)):
                further = wide.moments(rows, centre)
                change = np.abs(further - moments) + wide.rare_moments(rows, _FAINT)[:, :2]
                # Rounding in the mean leaves even a constant some variance.
                variance = weights @ moments[:, 1] + (_SETTLED * centre) ** 2
                small = np.tensordot(weights, change, 1) / _SETTLED <= [scale, variance]
                small &= np.isfinite(further).all(axis=0)
                if (small & ~settled).any():
                    conditional = narrow
                    settled = small
                if (settled | ~finite).all():
                    break
                moments = further
    result = copy.copy(conditional)  # The original is remembered, and may serve other draws.
    result.unsettled = ~np.logical_and.accumulate(settled)  # A variance needs its mean.
    return result


def _ever_wider(model: Model, rvs: list[Variable], expression: Variable) -> Iterator[Conditional]:
    """Yield an expression's conditional, and again with each doubling that can be summed."""
    yield conditional_of(model, rvs, expression)
    yield conditional_of(model, rvs, expression, 1)  # If even this is refused, so is the route.
    with suppress(NotSummable):
        for doublings in range(2, _MOST_DOUBLINGS + 1):
            yield conditional_of(model, rvs, expression, doublings)


def _telling_draws(
    conditional: Conditional, draws: Draws, model: Model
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
    possible = conditional.is_possible(rows)
    return rows[possible], weights[possible] / weights[possible].sum()
