"""Split an expression into additive terms, and tabulate those that are local."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_stein.factors.constraints import Constraints
from pymc_stein.factors.tables import MOST_ENTRIES, Factor, NotLocal, Table, Tabulator
from pymc_stein.graph.subscripts import subscript

_MOST_REUSE = 32
"""A sum is written out only if that repeats its elements no more often than this."""
_MOST_KEPT_WHOLE = 4
"""An element of more sites is always taken apart: to ask whether that helps would slow planning."""
_MINUS_ONE = pt.constant(-1.0)


@dataclass
class Term:
    """Products of elements. Product ``k`` is added to element ``rows[k]`` of the result."""

    factors: list[Factor]
    rows: np.ndarray

    def subset(self, chosen: np.ndarray) -> "Term":
        """Return the term with some products kept, or repeated."""
        factors = [(var, index[chosen]) for var, index in self.factors]
        return replace(self, factors=factors, rows=self.rows[chosen])

    def replaced(self, place: int, *factors: Factor) -> "Term":
        """Return the term with one factor replaced by some others."""
        return replace(self, factors=[*self.factors[:place], *factors, *self.factors[place + 1 :]])


@dataclass
class Expansion:
    """An expression as local tables, with the rows they add to, and terms that are not local."""

    local: list[tuple[Table, np.ndarray]] = field(default_factory=list)
    wide: list[tuple[Term, str]] = field(default_factory=list)


class Expander:
    """Expands the expressions of one graph."""

    def __init__(self, tabulator: Tabulator) -> None:
        self.tabulator = tabulator
        self.elements = tabulator.elements
        self.evaluator, self.gate = self.elements.evaluator, self.elements.gate
        self._constraints = Constraints(self.elements)

    def expand(
        self, var: Variable, *, constants: bool, density: bool, transitions: bool = False
    ) -> Expansion:
        """Expand an array.

        Terms that no site affects are kept only if ``constants`` is set. In a log ``density``,
        every value that is not finite means the same, which lets constraints become terms. With
        ``transitions``, a table of two sites that all elements share is not taken apart.
        """
        everything = np.arange(self.evaluator.size(var))
        result = Expansion()
        pending = [Term([(var, everything)], everything)]
        while pending:
            term = pending.pop()
            moving = self._moving(term)
            if not term.rows.size or not (moving or constants):
                continue
            parts = self._unwrap(term, moving)
            if not parts and transitions and (shared := self._transition(term, moving)):
                result.local.append((shared, term.rows))
                continue
            parts = parts or self._distribute(term, moving, density)
            if parts is not None and not self._is_best_whole(term, moving, density):
                pending.extend(parts[::-1])
                continue
            try:
                table = self.tabulator.table(term.factors, pooled=everything.size == 1)
                result.local.append((table, term.rows[:: table.run]))
            except NotLocal as reason:
                if parts is None:
                    result.wide.append((term, str(reason)))
                else:
                    pending.extend(parts[::-1])
        return result

    def _transition(self, term: Term, moving: list[int]) -> Table | None:
        """Return a term as one table of two sites, if it is one.

        A count's law given another is a probability. Its parts, such as factorials, are so far
        apart in size that they could only be multiplied as logarithms.
        """
        if any(self.gate.algebra(term.factors[k][0]) in {"Sum", "Dot"} for k in moving):
            return None  # Its summands are looked at one by one, so that their cost is known.
        with suppress(NotLocal):
            if self.tabulator.sites_of(term.factors, 2).shape[1] == 2:
                table = self.tabulator.table(term.factors)
                return table if table.values.type.shape[0] == 1 else None
        return None

    def _moving(self, term: Term) -> list[int]:
        return [k for k, (item, _) in enumerate(term.factors) if self.elements.depends(item)]

    def _is_best_whole(self, term: Term, moving: list[int], density: bool) -> bool:
        """Tell whether a term adds or subtracts, and taking it apart would give no smaller table.

        Its parts could then only cancel: ``(1 - z) * a`` is exactly zero where ``a - z * a`` leaves
        ``a`` in one table and its opposite in another, to swallow whatever is added to either.
        """
        names = {self.gate.algebra(term.factors[k][0]) for k in moving}
        if names.isdisjoint({"Add", "Sub"}):
            return False
        try:
            width = self.tabulator.sites_of(term.factors, _MOST_KEPT_WHOLE).shape[1]
        except NotLocal:
            return False
        pending = [term]
        leaves = []
        while pending:
            part = pending.pop()
            if part.rows.size > term.rows.size:  # A long sum is cheaper element by element.
                return False
            if not part.rows.size or not (own := self._moving(part)):
                continue
            parts = self._unwrap(part, own) or self._distribute(part, own, density)
            if parts is None:
                leaves.append(part)
            else:
                pending.extend(parts)
        # A plain sum of real terms, as most log densities are, is faster without its constants.
        scaled = sum(var is not _MINUS_ONE for var, _ in term.factors) > 1
        if not scaled and not any(map(self._is_switched, leaves)):
            return False
        return not all(self._is_narrow(leaf.factors, width - 1) for leaf in leaves)

    def _is_switched(self, term: Term) -> bool:
        """Tell whether the sites reach a term only as whole multipliers, as in ``z * a``."""
        return not any(term.factors[k][0].dtype.startswith("float") for k in self._moving(term))

    def is_constraint(self, term: Term) -> bool:
        """Tell whether a term is there to make some states impossible."""
        return any(self._constraints.guards(var) for var, _ in term.factors)

    def whole(self, term: Term, size: int) -> Variable:
        """Return a term as an ordinary expression, with ``size`` elements."""
        parts = []
        for var, index in term.factors:
            flat = pt.as_tensor(var).astype("float64").ravel()
            if (index == index[0]).all():
                parts.append(flat[int(index[0])][None])
            else:
                in_order = np.array_equal(index, np.arange(self.evaluator.size(var)))
                parts.append(flat if in_order else flat[index])
        values = pt.second(np.zeros(term.rows.size, "int8"), reduce(pt.mul, parts))
        if size == 1:
            return values.sum()
        if np.array_equal(term.rows, np.arange(size)):
            return values
        return pt.zeros(size, dtype="float64")[term.rows].inc(values)

    def _unwrap(self, term: Term, moving: list[int]) -> list[Term] | None:
        """Look through one rearrangement, cast or product."""
        for place in moving:
            var, index = term.factors[place]
            origins = self.elements.origins(var, index)
            if origins is not None:
                return [
                    term.replaced(place, (source, own)).subset(used)
                    for source, own, used in origins
                ]
            name = self.gate.algebra(var)
            if name not in {"Cast", "Mul", "Neg", "TrueDiv"}:
                continue
            operands = self.elements.operands(var, index)
            if name in {"Cast", "Mul"}:
                return [term.replaced(place, *operands)]
            if name == "Neg":
                return [term.replaced(place, *operands, (_MINUS_ONE, 0 * index))]
            if name == "TrueDiv" and not self.elements.depends(operands[1][0]):
                divisor, elements = operands[1]
                return [
                    term.replaced(place, operands[0], (1.0 / divisor.astype("float64"), elements))
                ]
        return None

    def _is_narrow(self, factors: list[Factor], most: int = 2) -> bool:
        try:
            self.tabulator.sites_of(factors, most)
        except NotLocal:
            return False
        return True

    def _distribute(self, term: Term, moving: list[int], density: bool) -> list[Term] | None:
        """Multiply out one sum, unless that would turn a small table or a count into many terms."""
        if len(moving) > 1 and self._is_narrow(term.factors):
            return None
        # Only a density can drop the constants that this frees. Elsewhere they would cancel, and
        # leave rounding where (1 - z) * rate is exactly zero.
        if moving and not density and self._is_narrow(term.factors, 1):
            return None
        for place in moving:
            others = [term.factors[k] for k in moving if k != place]
            parts = self._summands(term, place)
            if parts is None and density and not others:
                parts = self._constraint(term, place)
            if parts is not None and (not others or self._is_narrow(others)):
                return parts
        return None

    def _summands(self, term: Term, place: int) -> list[Term] | None:
        var, index = term.factors[place]
        node = var.owner
        name = self.gate.algebra(var)
        if name == "Add":
            return [term.replaced(place, item) for item in self.elements.operands(var, index)]
        if name == "Sub":
            first, second = self.elements.operands(var, index)
            minus = (_MINUS_ONE, 0 * index)
            return [term.replaced(place, first), term.replaced(place, second, minus)]
        if name not in {"Sum", "Dot", "Increment"}:
            return None
        moving = [item for item in node.inputs if self.elements.depends(item)]
        most = min(_MOST_REUSE * max(map(self.evaluator.size, moving)), MOST_ENTRIES)
        if name == "Sum":
            rows = self.elements.along(node.inputs[0], node.op.axis)
            if index.size * rows.shape[1] > most:
                return None
            repeated = term.subset(np.repeat(np.arange(index.size), rows.shape[1]))
            return [repeated.replaced(place, (node.inputs[0], rows[index].ravel()))]
        if name == "Dot" and (products := self.elements.contraction(var, index, most)):
            left, right, real = products
            operands = (node.inputs[0], left[real]), (node.inputs[1], right[real])
            return [term.subset(np.nonzero(real)[0]).replaced(place, *operands)]
        return self._scattered(term, place) if name == "Increment" else None

    def _scattered(self, term: Term, place: int) -> list[Term] | None:
        """Write ``x[index].inc(y)`` as ``x`` plus the elements of ``y`` that land on each."""
        var, index = term.factors[place]
        node = var.owner
        base, added = node.inputs[:2]
        if np.unique(index).size < index.size:
            return None
        if all(map(self.evaluator.is_fixed, node.inputs[2:])):
            for item in node.inputs[2:]:
                self.evaluator.fixed_value(item)
            read = pt.constant(self.elements.numbered(base))[subscript(node)]
            landing = np.asarray(self.evaluator.value(read))
            source = np.broadcast_to(self.elements.numbered(added), landing.shape).ravel()
            product = np.full(self.evaluator.size(var), -1)
            product[index] = np.arange(index.size)
            product = product[landing.ravel()]
            scattered = term.subset(product[product >= 0])
            kept = (added, source[product >= 0])
            return [term.replaced(place, (base, index)), scattered.replaced(place, kept)]
        labels = subscript(node)[0]
        if var.ndim != 1 or getattr(labels, "ndim", 0) != 1 or labels.dtype == "bool":
            return None
        length = self.evaluator.size(var)
        if length * self.evaluator.size(labels) > MOST_ENTRIES:
            return None
        lands = pt.eq(labels[:, None] % length, np.arange(length))
        counts = pt.switch(lands, pt.atleast_1d(added)[:, None], 0).sum(axis=0)
        return [term.replaced(place, (item, index)) for item in (base, counts)]

    def _constraint(self, term: Term, place: int) -> list[Term] | None:
        """Write ``switch(ok, value, -inf)`` as the value plus one penalty for each condition."""
        found = self._constraints.split(*term.factors[place])
        if found is None:
            return None
        value, penalties = found
        terms = [Term([penalty], np.zeros_like(penalty[1])) for penalty in penalties]
        return [term.replaced(place, value), *terms]
