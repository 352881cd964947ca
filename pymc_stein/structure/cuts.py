"""Cut a wide term at the sums and products through which the sites reach it."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_stein.graph.rewriting import descendants, frontier, substitute
from pymc_stein.graph.subscripts import WRITE_OPS
from pymc_stein.structure.elements import is_product, op_name
from pymc_stein.structure.tables import Table
from pymc_stein.structure.terms import Expander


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


class Cutter:
    """Finds the cuts of one graph. Terms that pass through the same sum share its cut."""

    def __init__(self, expander: Expander) -> None:
        self.expander, self.elements = expander, expander.elements
        self.evaluator = expander.evaluator
        self._cuts: dict[Variable, Cut | None] = {}

    def cut(self, term: Variable) -> tuple[Variable, list[Cut]]:
        """Return a term as an expression of cuts, as far as it can be, and those cuts."""
        found = frontier([term], lambda var: not self.elements.depends(var) or bool(self._at(var)))
        cuts = {var: cut for var in found if (cut := self._cuts.get(var))}
        [outer] = substitute([term], {var: cut.stand_in for var, cut in cuts.items()})
        return outer, list(cuts.values())

    def _at(self, var: Variable) -> Cut | None:
        if var not in self._cuts:
            self._cuts[var] = self._attempt(var)
        return self._cuts[var]

    def _attempt(self, var: Variable) -> Cut | None:
        node, name = var.owner, op_name(var)
        if node is None or not all(map(self.evaluator.has_fixed_shape, [var, *node.inputs])):
            return None
        size, shape = self.evaluator.size(var), self.evaluator.shape(var)
        vector = pt.tensor("cut", dtype="float64", shape=(size,))
        value, summed = vector.reshape(shape), var
        if name in {"All", "Any"}:  # Count the failures, or the successes.
            truth = pt.neq(node.inputs[0], 0)
            summed = (~truth if name == "All" else truth).sum(axis=node.op.axis)
            value = pt.eq(value, 0) if name == "All" else value > 0
        elif is_product(var):
            dense = self._dense_product(var, vector)
            if dense is not None:
                return dense
        elif name != "Sum" and (not isinstance(node.op, WRITE_OPS) or node.op.set_instead_of_inc):
            return None
        expansion = self.expander.expand(summed, constants=True, density=False)
        if expansion.wide:
            return None
        return Cut(vector, value.astype(var.dtype), size, expansion.local)

    def _dense_product(self, var: Variable, vector: Variable) -> Cut | None:
        left, right = var.owner.inputs
        transposed = self.elements.depends(right)
        matrix, operand = (left, right) if transposed else (right, left)
        if (
            self.elements.depends(matrix)
            or type(matrix.type) is not pt.TensorType
            or (matrix.ndim, operand.ndim) != (2, 2)
            or self.elements.pattern(matrix) is not None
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


def quadratic_form(term: Variable, cut: Cut) -> tuple[Variable, Variable] | None:
    """If a term is a sum of parabolas, one in each element of a cut, return their coefficients.

    These are the first and second derivatives at zero.
    """
    reached = descendants([term], [cut.vector])
    degree = {cut.vector: 1}
    summed: set[Variable] = set()
    for node in toposort([term]):
        [moving, output] = [item for item in node.inputs if item in reached], node.outputs[0]
        if not moving:
            continue
        name, degrees = op_name(output), [degree.get(item, 0) for item in node.inputs]
        if name == "Sum" or summed.intersection(moving):
            if name not in {"Sum", "Add"} or (name == "Add" and not summed.issuperset(moving)):
                return None
            summed.add(output)
            degree[output] = max(degrees)
        elif name in {"Reshape", "SpecifyShape"} or (
            isinstance(node.op, DimShuffle) and sum(n != 1 for n in output.type.shape) <= 1
        ):
            degree[output] = degrees[0]
        elif not isinstance(node.op, Elemwise) or output.dtype != "float64":
            return None
        elif any(item.type.shape != output.type.shape for item in moving):
            return None  # Broadcasting could pair up different elements.
        elif name in {"Add", "Sub", "Neg", "Cast", "Second"}:
            degree[output] = max(degrees)
        elif name == "Mul" or (name == "TrueDiv" and degrees[1] == 0):
            degree[output] = sum(degrees)
        elif name == "Sqr" or (name == "Pow" and np.all(getattr(node.inputs[1], "data", 0) == 2)):
            degree[output] = 2 * degrees[0]
        else:
            return None
    if degree.get(term) != 2 or max(degree.values()) > 2:
        return None
    slope = pt.grad(term, cut.vector)
    bend = pt.grad(slope.sum(), cut.vector)
    slope, bend = substitute([slope, bend], {cut.vector: pt.constant(np.zeros(cut.size))})
    return slope, bend
