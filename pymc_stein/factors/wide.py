"""The terms that no table holds: how each is evaluated, and in which order."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_stein.factors.cuts import Cut, Cutter
from pymc_stein.factors.quadratic import quadratic_form
from pymc_stein.factors.rounding import UnknownBoundaries, doubt
from pymc_stein.graph.gate import Form
from pymc_stein.graph.rewriting import frontier, share_branches


@dataclass
class WideTerm:
    """A term that is evaluated as a function of cuts and of whole site variables."""

    expression: Variable
    cuts: list[Cut]
    variables: list[Variable]
    in_full: Variable
    """The same, as a function of the sites alone."""
    reason: str
    """Why it needs whole variables, if it does."""
    doubted: bool = False
    """Whether ``expression`` is NaN where rounding matters, so that ``in_full`` must decide."""
    coefficients: tuple[Variable, Variable] | None = None
    """For a quadratic term, its slope and its curvature in each element of its one cut."""
    may_raise: bool = False

    def describe(self) -> tuple[str, str]:
        """Return the name of its path, and some detail."""
        size = sum(cut.size for cut in self.cuts)
        sums = f"{size} running sum{'s' * (size > 1)}"
        if self.coefficients is not None:
            return "quadratic", f"a parabola in each of {sums}"
        if not self.variables:
            near = ", and evaluated in full near a boundary" * self.doubted
            return "linear", f"a function of {sums}{near}"
        names = ", ".join(var.name for var in self.variables)
        if self.cuts:
            return "linear", f"a function of {sums} and of all of {names}, because {self.reason}"
        return "whole", f"evaluated in full for each move of {names}, because {self.reason}"

    def plus(self, other: "WideTerm") -> "WideTerm":
        """Return the sum of two terms on the same path, with the same cuts and variables."""
        both = (self.expression + other.expression, self.in_full + other.in_full)
        total = WideTerm(both[0], self.cuts, self.variables, both[1], self.reason)
        total.doubted = self.doubted or other.doubted
        total.may_raise = self.may_raise
        if self.coefficients and other.coefficients:
            (slope, bend) = self.coefficients
            (more_slope, more_bend) = other.coefficients
            total.coefficients = (slope + more_slope, bend + more_bend)
        return total


def wide_term(
    term: Variable, reason: str, cutter: Cutter, variables: list[Variable], density: bool
) -> WideTerm:
    """Cut a term where that is safe, and choose its path."""
    gate = cutter.elements.gate
    outer, cuts = cutter.cut(term)
    try:
        unsure = doubt(outer, cuts, gate)
    except UnknownBoundaries as op:
        reason = f"rounding in a running sum could mislead {op}"
        unsure = None
        outer, cuts = cutter.cut(term, only_exact=True)
    roots = frontier([outer], lambda var: var.owner is None or cutter.evaluator.is_fixed(var))
    read = [var for var in variables if var in roots]
    wide = WideTerm(share_branches(outer), cuts, read, term, reason)
    wide.may_raise = _may_raise(term, cutter)
    if unsure is not None:
        wide.expression = pt.switch(unsure, np.nan, wide.expression)
        wide.doubted = True
    elif density and len(cuts) == 1 and not read:
        wide.coefficients = quadratic_form(outer, cuts[0].vector, gate)
    return wide


def _may_raise(term: Variable, cutter: Cutter) -> bool:
    """Look for an index, which can be out of range, or an opaque op, which can do anything."""
    risky = (Form.OPAQUE, Form.LOOKUP, Form.INCREMENT)
    results = filter(cutter.elements.depends, (node.outputs[0] for node in toposort([term])))
    return any(cutter.elements.gate.form(var) in risky for var in results)


def in_order(terms: list[tuple[str, bool, WideTerm]]) -> list[WideTerm]:
    """Add up the terms that can be evaluated together, from (owner, is a penalty, term).

    A kernel stops at the first term that finds a state impossible. So those that could raise
    there come last, apart from each other, with the constraints ahead of the rest.
    """
    groups: dict[tuple, WideTerm] = {}
    for owner, is_penalty, wide in terms:
        turn = (1 if is_penalty else 2, owner) if wide.may_raise else (0, "")
        key = (turn, *(cut.vector for cut in wide.cuts), *wide.variables, wide.coefficients is None)
        groups[key] = groups[key].plus(wide) if key in groups else wide
    return [groups[key] for key in sorted(groups, key=lambda key: key[0][0])]
