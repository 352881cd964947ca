"""Split an expression into additive terms, and tabulate those that are local."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_stein.graph.subscripts import WRITE_OPS, subscript
from pymc_stein.structure.elements import is_exact_cast, is_product, op_name
from pymc_stein.structure.tables import MOST_ENTRIES, Factor, NotLocal, Table, Tabulator

_MOST_REUSE = 32
"""A sum is written out only if that repeats its elements no more often than this."""
_MINUS_ONE = pt.constant(-1.0)


@dataclass
class Term:
    """Products of elements. Product ``k`` is added to element ``rows[k]`` of the result."""

    factors: list[Factor]
    rows: np.ndarray

    def subset(self, chosen: np.ndarray) -> "Term":
        """Return the term with some products kept, or repeated."""
        return Term([(var, index[chosen]) for var, index in self.factors], self.rows[chosen])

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
        self.tabulator, self.elements = tabulator, tabulator.elements
        self.evaluator = self.elements.evaluator

    def expand(self, var: Variable, *, constants: bool, density: bool) -> Expansion:
        """Expand an array.

        Terms that no site affects are kept only if ``constants`` is set. In a log ``density``,
        every value that is not finite means the same, which lets constraints become terms.
        """
        everything = np.arange(self.evaluator.size(var))
        result, pending = Expansion(), [Term([(var, everything)], everything)]
        while pending:
            term = pending.pop()
            moving = [k for k, (item, _) in enumerate(term.factors) if self.elements.depends(item)]
            if not term.rows.size or not (moving or constants):
                continue
            parts = self._unwrap(term, moving) or self._distribute(term, moving, density)
            if parts is not None:
                pending.extend(parts[::-1])
                continue
            try:
                result.local.append((self.tabulator.table(term.factors), term.rows))
            except NotLocal as reason:
                result.wide.append((term, str(reason)))
        return result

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

    def _operands(self, var: Variable, index: np.ndarray) -> list[Factor]:
        return [(item, self.elements.broadcast(item, var, index)) for item in var.owner.inputs]

    def _has_plain_inputs(self, var: Variable) -> bool:
        return var.owner is not None and all(
            map(self.evaluator.has_fixed_shape, [var, *var.owner.inputs])
        )

    def _unwrap(self, term: Term, moving: list[int]) -> list[Term] | None:
        """Look through one rearrangement, cast or product."""
        for place in moving:
            var, index = term.factors[place]
            if not self._has_plain_inputs(var):
                continue
            origins = self.elements.origins(var, index)
            if origins is not None:
                return [
                    term.replaced(place, (source, own)).subset(used)
                    for source, own, used in origins
                ]
            if is_exact_cast(var):
                return [term.replaced(place, *self._operands(var, index))]
            if not _is_arithmetic(var):
                continue
            name, operands = op_name(var), self._operands(var, index)
            if name == "Mul":
                return [term.replaced(place, *operands)]
            if name == "Neg":
                return [term.replaced(place, *operands, (_MINUS_ONE, 0 * index))]
            if name == "TrueDiv" and not self.elements.depends(operands[1][0]):
                divisor, elements = operands[1]
                return [
                    term.replaced(place, operands[0], (1.0 / divisor.astype("float64"), elements))
                ]
        return None

    def _is_narrow(self, factors: list[Factor]) -> bool:
        try:
            self.tabulator.sites_of(factors, most=2)
        except NotLocal:
            return False
        return True

    def _distribute(self, term: Term, moving: list[int], density: bool) -> list[Term] | None:
        """Multiply out one sum, unless that would turn a small table or a count into many terms."""
        if len(moving) > 1 and self._is_narrow(term.factors):
            return None
        for place in moving:
            others = [term.factors[k] for k in moving if k != place]
            if not self._has_plain_inputs(term.factors[place][0]):
                continue
            parts = self._summands(term, place)
            if parts is None and density and not others:
                parts = self._constraint(term, place)
            if parts is not None and (not others or self._is_narrow(others)):
                return parts
        return None

    def _summands(self, term: Term, place: int) -> list[Term] | None:
        var, index = term.factors[place]
        node, name = var.owner, op_name(var)
        if _is_arithmetic(var) and name == "Add":
            return [term.replaced(place, operand) for operand in self._operands(var, index)]
        if _is_arithmetic(var) and name == "Sub":
            first, second = self._operands(var, index)
            minus = (_MINUS_ONE, 0 * index)
            return [term.replaced(place, first), term.replaced(place, second, minus)]
        moving = [item for item in node.inputs if self.elements.depends(item)]
        most = min(_MOST_REUSE * max(map(self.evaluator.size, moving)), MOST_ENTRIES)
        if isinstance(node.op, CAReduce) and name == "Sum":
            rows = self.elements.along(node.inputs[0], node.op.axis)
            if index.size * rows.shape[1] > most:
                return None
            repeated = term.subset(np.repeat(np.arange(index.size), rows.shape[1]))
            return [repeated.replaced(place, (node.inputs[0], rows[index].ravel()))]
        if is_product(var) and (products := self.elements.contraction(var, index, most)):
            left, right, real = products
            operands = (node.inputs[0], left[real]), (node.inputs[1], right[real])
            return [term.subset(np.nonzero(real)[0]).replaced(place, *operands)]
        if isinstance(node.op, WRITE_OPS) and not node.op.set_instead_of_inc:
            return self._scattered(term, place)
        return None

    def _scattered(self, term: Term, place: int) -> list[Term] | None:
        """Write ``x[index].inc(y)`` as ``x`` plus the elements of ``y`` that land on each."""
        var, index = term.factors[place]
        node = var.owner
        base, added = node.inputs[:2]
        if getattr(node.op, "ignore_duplicates", False) or np.unique(index).size < index.size:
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
        var, index = term.factors[place]
        if op_name(var) != "Switch":
            return None
        condition, first, second = self._operands(var, index)
        if self._is_impossible(second[0]):
            value, wanted = first, True
        elif self._is_impossible(first[0]):
            value, wanted = second, False
        else:
            return None
        parts = list(self._conditions(condition[0], np.unique(condition[1]), wanted))
        if not self.elements.depends(value[0]) and [part[0] for part in parts] == [condition[0]]:
            return None
        terms = [term.replaced(place, value)]
        for test, elements, holds in parts:
            penalty = pt.switch(test, 0.0, -np.inf) if holds else pt.switch(test, -np.inf, 0.0)
            terms.append(Term([(penalty, elements)], np.zeros_like(elements)))
        return terms

    def _is_impossible(self, var: Variable) -> bool:
        return (
            self.evaluator.is_fixed(var)
            and bool(np.all(self.evaluator.value(var) == -np.inf))
            and self.evaluator.fixed_value(var) is not None
        )

    def _conditions(
        self, var: Variable, index: np.ndarray, wanted: bool
    ) -> Iterator[tuple[Variable, np.ndarray, bool]]:
        """Yield the elementary tests that must all come out as given for these to be ``wanted``."""
        if not self.elements.depends(var) or (wanted and self._always_holds(var)):
            return
        name, plain = op_name(var), self._has_plain_inputs(var)
        logical = plain and all(item.type.dtype == "bool" for item in var.owner.inputs[:2])
        if plain and (origins := self.elements.origins(var, index)) is not None:
            parts = [(source, own[used]) for source, own, used in origins]
        elif logical and name == "Invert":
            parts, wanted = self._operands(var, index), not wanted
        elif logical and name == ("AND" if wanted else "OR"):
            parts = self._operands(var, index)
        elif plain and name == ("All" if wanted else "Any"):
            [operand] = var.owner.inputs
            parts = [(operand, self.elements.along(operand, var.owner.op.axis)[index])]
        else:
            yield var, index, wanted
            return
        for part, elements in parts:
            yield from self._conditions(part, np.unique(elements), wanted)

    def _always_holds(self, test: Variable) -> bool:
        """Recognise the checks that a sigmoid is a probability, or an exponential not negative."""
        if op_name(test) not in {"GE", "LE"}:
            return False
        high, low = test.owner.inputs[:: 1 if op_name(test) == "GE" else -1]
        if op_name(high) in {"Sigmoid", "Exp", "Softplus"} and self.evaluator.is_fixed(low):
            return bool(np.all(self.evaluator.fixed_value(low) <= 0))
        if op_name(low) == "Sigmoid" and self.evaluator.is_fixed(high):
            return bool(np.all(self.evaluator.fixed_value(high) >= 1))
        return False


def _is_arithmetic(var: Variable) -> bool:
    """Tell whether an elementwise result obeys ordinary algebra, unlike a boolean or a byte."""
    return isinstance(var.owner.op, Elemwise) and (var.dtype == "int64" or "float" in var.dtype)
