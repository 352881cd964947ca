"""Decide how each term of an expression follows the sites."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_stein.factors.cuts import Cut, Cutter
from pymc_stein.factors.lookups import sink_lookups
from pymc_stein.factors.sites import Sites
from pymc_stein.factors.tables import Table, Tabulator
from pymc_stein.factors.terms import Expander
from pymc_stein.factors.wide import WideTerm, in_order, wide_term
from pymc_stein.graph.elements import Elements
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.ops import inline


@dataclass
class Structure:
    """A sum of named expressions, split into tables and wide terms.

    Attributes
    ----------
    paths : list of (name, path, detail)
        Which path each part took, in words.
    """

    evaluator: Evaluator
    grid: tuple[Variable, Variable]
    size: int
    tables: list[tuple[Table, np.ndarray]] = field(default_factory=list)
    wide: list[WideTerm] = field(default_factory=list)
    paths: list[tuple[str, str, str]] = field(default_factory=list)

    @property
    def cuts(self) -> list[Cut]:
        """The wide terms' cuts, each once."""
        return list({cut.vector: cut for wide in self.wide for cut in wide.cuts}.values())


def expander_for(
    summands: Mapping[str, Variable],
    sites: Sites,
    point: Mapping[Variable, np.ndarray],
    exhaustive: bool | None,
) -> tuple[Expander, list[Variable]]:
    """Return an expander, and the summands in the form that it reads best."""
    origin, step = (pt.tensor(name, dtype="float64", shape=(sites.count,)) for name in "os")
    evaluator = Evaluator({**point, origin: sites.origin, step: np.ones(sites.count)})
    elements = Elements(evaluator, sites.layout.slices)
    opened = inline(list(summands.values()), sites.layout.slices)
    expander = Expander(Tabulator(elements, sites, (origin, step), exhaustive))
    return expander, [sink_lookups(item, elements) for item in opened]


def analyse(
    summands: Mapping[str, Variable],
    sites: Sites,
    point: Mapping[Variable, np.ndarray],
    *,
    density: bool,
    exhaustive: bool,
) -> Structure:
    """Find the structure of a sum of arrays of one shape, which are scalars for a log density."""
    expander, expressions = expander_for(summands, sites, point, exhaustive)
    evaluator = expander.evaluator
    cutter = Cutter(expander)
    variables = list(sites.layout.slices)
    structure = Structure(evaluator, expander.tabulator.grid, evaluator.size(expressions[0]))
    wides = []
    for name, expression in zip(summands, expressions):
        expansion = expander.expand(expression, constants=False, density=density)
        tables = [item for item in expansion.local if not _is_flat(item[0], evaluator)]
        structure.tables += tables
        if tables:
            count = max(len(rows) * table.run for table, rows in tables)
            arity = max(table.sites.shape[1] for table, _ in tables)
            detail = (
                f"{count} table{'s' * (count > 1)} over at most {arity} site{'s' * (arity > 1)}"
            )
            structure.paths.append((name, "local", detail))
        for term, reason in expansion.wide:
            whole = expander.whole(term, structure.size)
            wide = wide_term(whole, reason, cutter, variables, density)
            wides.append((name, expander.is_constraint(term), wide))
            path = (name, *wide.describe())
            structure.paths += [path] * (path not in structure.paths)
    structure.wide = in_order(wides)
    structure.tables = merged(structure.tables)
    for cut in structure.cuts:
        cut.tables = merged(cut.tables)
    return structure


def _is_flat(table: Table, evaluator: Evaluator) -> bool:
    """Tell whether no setting of the sites can ever change a table's value."""
    if not evaluator.is_fixed(table.values):
        return False
    values = evaluator.value(table.values)
    flat = np.isfinite(values).all() and (values == values[:, :1]).all()
    return bool(flat) and evaluator.fixed_value(table.values) is not None


def merged(tables: list[tuple[Table, np.ndarray]]) -> list[tuple[Table, np.ndarray]]:
    """Add up the tables that have the same sites and the same target."""
    groups: dict[tuple, tuple[Table, np.ndarray]] = {}
    for table, rows in tables:
        key = (table.sites.shape, table.sites.tobytes(), rows.tobytes())
        if key in groups:
            table = Table(groups[key][0].values + table.values, table.sites, table.strides)
        groups[key] = (table, rows)
    return list(groups.values())
