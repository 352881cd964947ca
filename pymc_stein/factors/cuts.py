"""Cut a wide term at the sums and products through which the sites reach it."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_stein.factors.tables import Table
from pymc_stein.factors.terms import Expander
from pymc_stein.graph.rewriting import frontier, substitute

_LARGEST_EXACT = 2.0**45
"""A double has 53 bits, and a product of two sixteenths needs eight below the point."""


@dataclass
class Cut:
    """A vector that is a sum of tabulated factors, and the variable that it stands for."""

    vector: Variable
    """A free variable for the vector."""
    stand_in: Variable
    """The original variable as an expression of ``vector``."""
    size: int
    tables: list[tuple[Table, np.ndarray]]
    """With ``columns``, the second entry numbers the elements of the operand that is multiplied."""
    columns: Variable | None = None
    """A dense matrix, whose row ``k`` is what the operand's element ``k`` is multiplied by."""
    transposed: bool = False
    """Whether the operand is the product's right side, so that its first axis is summed over."""
    exact: bool = False
    """Whether its summands can be added and subtracted in any order without rounding."""
    serial: int = 0
    """A number that no other cut of the graph has."""


class Cutter:
    """Finds the cuts of one graph. Terms that pass through the same sum share its cut."""

    def __init__(self, expander: Expander) -> None:
        self.expander = expander
        self.elements = expander.elements
        self.evaluator = expander.evaluator
        self._cuts: dict[Variable, Cut | None] = {}

    def cut(self, term: Variable, only_exact: bool = False) -> tuple[Variable, list[Cut]]:
        """Return a term as an expression of cuts, as far as it can be, and those cuts."""

        def chosen(var: Variable) -> Cut | None:
            cut = self._at(var) if self.elements.depends(var) else None
            return cut if cut and (cut.exact or not only_exact) else None

        found = frontier([term], lambda var: not self.elements.depends(var) or bool(chosen(var)))
        cuts = {var: cut for var in found if (cut := chosen(var))}
        [outer] = substitute([term], {var: cut.stand_in for var, cut in cuts.items()})
        return outer, list(cuts.values())

    def _at(self, var: Variable) -> Cut | None:
        if var not in self._cuts:
            cut = self._attempt(var)
            if cut is not None:
                cut.exact = self._is_exact(cut, var)
                cut.serial = len(self._cuts)
            self._cuts[var] = cut if cut and (cut.exact or "float" in var.dtype) else None
        return self._cuts[var]

    def _attempt(self, var: Variable) -> Cut | None:
        node = var.owner
        gate = self.elements.gate
        name = gate.algebra(var) or gate.logic(var)
        if name not in {"Sum", "Dot", "Increment", "All", "Any"}:
            return None
        size = self.evaluator.size(var)
        shape = self.evaluator.shape(var)
        vector = pt.tensor("cut", dtype="float64", shape=(size,))
        value = vector.reshape(shape)
        summed = var
        if name in {"All", "Any"}:  # Count the failures, or the successes.
            truth = pt.neq(node.inputs[0], 0)
            summed = (~truth if name == "All" else truth).sum(axis=node.op.axis)
            value = pt.eq(value, 0) if name == "All" else value > 0
        elif name == "Dot" and (dense := self._dense_product(var, vector)) is not None:
            return dense
        expansion = self.expander.expand(summed, constants=True, density=False)
        if expansion.wide:
            return None
        return Cut(vector, value.astype(var.dtype), size, expansion.local)

    def _is_exact(self, cut: Cut, var: Variable) -> bool:
        """Whole numbers, and halves and the like, add up exactly while they fit in a double."""
        parts = [table.values for table, _ in cut.tables]
        parts += [] if cut.columns is None else [cut.columns]
        if not all(map(self.evaluator.is_fixed, parts)):
            return "float" not in var.dtype
        values = [self.evaluator.value(part).astype(float) for part in parts]
        values = [np.abs(value[np.isfinite(value)]) for value in values]
        if any((value * 16 % 1).any() for value in values):
            return False
        largest = [value.max(initial=0.0) for value in values]
        for part in parts:
            self.evaluator.fixed_value(part)
        total = sum(most * len(rows) for most, (_, rows) in zip(largest, cut.tables))
        return total * (1 if cut.columns is None else largest[-1]) < _LARGEST_EXACT

    def _dense_product(self, var: Variable, vector: Variable) -> Cut | None:
        left, right = var.owner.inputs
        transposed = self.elements.depends(right)
        matrix, operand = (left, right) if transposed else (right, left)
        if (
            self.elements.depends(matrix)
            or type(matrix.type) is not pt.TensorType
            or (matrix.ndim, operand.ndim) != (2, 2)
            or self.elements.pattern(matrix, operand) is not None
        ):
            return None
        expansion = self.expander.expand(operand, constants=True, density=False)
        if expansion.wide:
            return None
        shape = self.evaluator.shape(var)
        value = vector.reshape(shape[::-1]).T if transposed else vector.reshape(shape)
        columns = matrix.T if transposed else matrix
        size = self.evaluator.size(var)
        return Cut(vector, value.astype(var.dtype), size, expansion.local, columns, transposed)
