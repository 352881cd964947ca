"""Decide how each term of an expression follows the sites."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.rewriting import frontier, merge_logarithms, share_branches
from pymc_stein.structure.cuts import Cut, Cutter, quadratic_form
from pymc_stein.structure.elements import Elements, inline
from pymc_stein.structure.sites import Sites
from pymc_stein.structure.tables import Table, Tabulator
from pymc_stein.structure.terms import Expander


@dataclass
class WideTerm:
    """A term that is evaluated as a function of cuts and of whole site variables."""

    expression: Variable
    cuts: list[Cut]
    variables: list[Variable]
    coefficients: tuple[Variable, Variable] | None = None
    """For a quadratic term, its slope and its curvature in each element of its one cut."""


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


def analyse(
    summands: Mapping[str, Variable],
    sites: Sites,
    point: Mapping[Variable, np.ndarray],
    *,
    density: bool,
    exhaustive: bool,
) -> Structure:
    """Find the structure of a sum of arrays of one shape, which are scalars for a log density."""
    origin, step = (pt.tensor(name, dtype="float64", shape=(sites.count,)) for name in "os")
    evaluator = Evaluator({**point, origin: sites.origin, step: np.ones(sites.count)})
    variables = list(sites.layout.slices)
    elements = Elements(evaluator, variables)
    expander = Expander(Tabulator(elements, sites, (origin, step), exhaustive))
    cutter = Cutter(expander)
    expressions = inline(list(summands.values()), variables)
    structure = Structure(evaluator, (origin, step), evaluator.size(expressions[0]))
    groups: dict[tuple, WideTerm] = {}
    for name, expression in zip(summands, expressions):
        expansion = expander.expand(expression, constants=False, density=density)
        tables = [item for item in expansion.local if not _is_flat(item[0], evaluator)]
        structure.tables += tables
        if tables:
            count = max(len(rows) for _, rows in tables)
            arity = max(table.sites.shape[1] for table, _ in tables)
            detail = (
                f"{count} table{'s' * (count > 1)} over at most {arity} site{'s' * (arity > 1)}"
            )
            structure.paths.append((name, "local", detail))
        for term, reason in expansion.wide:
            wide = _wide_term(expander.whole(term, structure.size), cutter, variables, density)
            path = (name, *_describe(wide, reason))
            structure.paths += [path] * (path not in structure.paths)
            key = (*(cut.vector for cut in wide.cuts), *wide.variables, wide.coefficients is None)
            groups[key] = _added(groups[key], wide) if key in groups else wide
    structure.wide = list(groups.values())
    structure.tables = merged(structure.tables, evaluator)
    for cut in {id(cut): cut for wide in structure.wide for cut in wide.cuts}.values():
        cut.tables = merged(cut.tables, evaluator)
    return structure


def _wide_term(
    term: Variable, cutter: Cutter, variables: list[Variable], density: bool
) -> WideTerm:
    outer, cuts = cutter.cut(term)
    roots = frontier([outer], lambda var: var.owner is None or cutter.evaluator.is_fixed(var))
    wide = WideTerm(
        merge_logarithms(share_branches(outer)), cuts, [var for var in variables if var in roots]
    )
    if density and len(cuts) == 1 and not wide.variables:
        wide.coefficients = quadratic_form(outer, cuts[0])
    return wide


def _added(first: WideTerm, second: WideTerm) -> WideTerm:
    total = WideTerm(first.expression + second.expression, first.cuts, first.variables)
    if first.coefficients and second.coefficients:
        (slope, bend), (more_slope, more_bend) = first.coefficients, second.coefficients
        total.coefficients = (slope + more_slope, bend + more_bend)
    return total


def _describe(wide: WideTerm, reason: str) -> tuple[str, str]:
    size = sum(cut.size for cut in wide.cuts)
    sums = f"{size} running sum{'s' * (size > 1)}"
    if wide.coefficients is not None:
        return "quadratic", f"a parabola in each of {sums}"
    if not wide.variables:
        return "linear", f"a function of {sums}"
    names = ", ".join(var.name for var in wide.variables)
    if wide.cuts:
        return "linear", f"a function of {sums} and of all of {names}, because {reason}"
    return "whole", f"evaluated in full for each move of {names}, because {reason}"


def _is_flat(table: Table, evaluator: Evaluator) -> bool:
    """Tell whether no setting of the sites can ever change a table's value."""
    if not evaluator.is_fixed(table.values):
        return False
    values = evaluator.value(table.values)
    flat = np.isfinite(values).all() and (values == values[:, :1]).all()
    return bool(flat) and evaluator.fixed_value(table.values) is not None


def merged(
    tables: list[tuple[Table, np.ndarray]], evaluator: Evaluator
) -> list[tuple[Table, np.ndarray]]:
    """Add up the tables, and the rows of a table, that have the same sites and the same target."""
    groups: dict[tuple, tuple[Table, np.ndarray]] = {}
    for table, rows in tables:
        if len(rows) > 1 and (table.sites == table.sites[0]).all() and (rows == rows[0]).all():
            shared = evaluator.shape(table.values)[0] == 1
            values = table.values * len(rows) if shared else table.values.sum(axis=0, keepdims=True)
            table, rows = Table(values, table.sites[:1], table.strides[:1]), rows[:1]
        key = (table.sites.shape, table.sites.tobytes(), rows.tobytes())
        if key in groups:
            table = Table(groups[key][0].values + table.values, table.sites, table.strides)
        groups[key] = (table, rows)
    return list(groups.values())
