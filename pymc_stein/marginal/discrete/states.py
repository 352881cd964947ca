"""Draw the states of a summation, and where it has none, find the observation to blame."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.factors.sites import prior_evaluator
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from pymc_stein.graph.rewriting import substitute
from pymc_stein.marginal.discrete.coding import Coding
from pymc_stein.marginal.discrete.elimination_op import eliminate
from pymc_stein.marginal.discrete.summation import Summation
from pymc_stein.model.initial_values import initial_points
from pymc_stein.native.calls import as_rows
from pymc_stein.native.stream import stream_of

_BREACH_OF_DATA, _BREACH_OF_PRIOR = -1e6, -1e9
"""What it costs to break an observation, and a prior, in the search for the one to blame."""
_SPREADS = np.repeat([0.0, 1.0, 3.0, 10.0], [1, 3, 4, 4])
"""How far from its start to look for a point at which a model is possible."""


def draw_digits(
    summation: Summation, tables: Program, rows: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """Return a state for each row, and the first row that has none, or -1."""
    digits = np.empty((len(rows), summation.sites.count), dtype=np.int64)
    kernels = summation.kernels
    stream = stream_of(rng)
    function = tables.function()
    return digits, kernels.draw_states(
        kernels.packed, function.handle, as_rows(rows), stream, digits
    )


def _values(layout: Layout, row: np.ndarray) -> dict[Variable, np.ndarray]:
    return {var: value[0, ...] for var, value in layout.split(row[None], layout.point).items()}


def is_possible(summation: Summation, layout: Layout, row: np.ndarray) -> bool:
    """Tell whether any state has a positive probability, given a row of the other variables."""
    total = eliminate(summation.entries(), summation.schedule)[0] + summation.constant()
    return bool(np.isfinite(Evaluator(_values(layout, row)).value(total)))


def blame(
    summation: Summation,
    coding: Coding,
    layout: Layout,
    terms: Mapping[Variable, Variable],
    model: Model,
    row: np.ndarray,
) -> list[str]:
    """Name the elements whose density is zero, in a state where as few as possible are."""
    priors = {rv.name for rv in model.free_RVs}
    evaluator = Evaluator(_values(layout, row))
    eased = {}
    for name, table in summation.owned:
        values = evaluator.value(summation.closed([table.values])[0])
        breach = _BREACH_OF_PRIOR if name in priors else _BREACH_OF_DATA
        eased[table.values] = pt.constant(np.where(np.isfinite(values), values, breach))
    tables = Program(layout, summation.closed(substitute([summation.open_entries], eased)))
    [digits], _ = draw_digits(summation, tables, row[None], np.random.default_rng(0))
    state = _values(coding.own, coding.decode((digits + summation.sites.origin)[None])[0])
    evaluator = Evaluator(state | _values(layout, row))
    names = []
    for owner, term in terms.items():
        places = np.argwhere(~np.isfinite(evaluator.value(term)))
        names += [f"{owner.name}{place.tolist() or ''}" for place in places[:100]]
    return names


def rows_around(model: Model, layout: Layout, initvals: dict | None) -> list[np.ndarray]:
    """Return rows of some variables, on their natural scale, at a start and ever further off."""
    rng = np.random.default_rng(0)
    start = initial_points(model, initvals)(0)
    rows = []
    for spread in _SPREADS:
        point = {var: np.array(start[var.name]) for var in model.value_vars}
        for var in model.continuous_value_vars:
            point[var] += spread * rng.normal(size=point[var].shape)
        natural = prior_evaluator(model, point)
        values = (np.ravel(natural.value(model[var.name])) for var in layout.point)
        rows.append(np.concatenate([np.empty(0), *values]))
    return rows
