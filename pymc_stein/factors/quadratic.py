"""Prove that a term is a sum of parabolas, one in each element of a vector."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_stein.graph.gate import SAME_ORDER, Form, Gate
from pymc_stein.graph.ops import op_name
from pymc_stein.graph.rewriting import descendants, substitute


def quadratic_form(
    term: Variable, vector: Variable, gate: Gate
) -> tuple[Variable, Variable] | None:
    """If a term is such a sum, return its first and its second derivatives at zero."""
    reached = descendants([term], [vector])
    degree = {vector: 1}
    summed: set[Variable] = set()
    for node in toposort([term]):
        moving = [item for item in node.inputs if item in reached]
        output = node.outputs[0]
        if not moving:
            continue
        degrees = [degree.get(item, 0) for item in node.inputs]
        name = gate.algebra(output)
        if name == "Sum" or summed.intersection(moving):
            if name != "Sum" and (name != "Add" or not summed.issuperset(moving)):
                return None
            summed.add(output)
            degree[output] = max(degrees)
        elif (found := _elementwise_degree(output, moving, degrees, gate)) is None:
            return None
        else:
            degree[output] = found
    if degree.get(term) != 2 or max(degree.values()) > 2:
        return None
    slope = pt.grad(term, vector)
    bend = pt.grad(slope.sum(), vector)
    slope, bend = substitute([slope, bend], {vector: pt.constant(np.zeros(vector.type.shape))})
    return slope, bend


def _elementwise_degree(
    var: Variable, moving: list[Variable], degrees: list[int], gate: Gate
) -> int | None:
    """Return a result's degree, if each of its elements still comes from the same one alone."""
    form = gate.form(var)
    name = op_name(var)
    is_line = name == "DimShuffle" and sum(n != 1 for n in var.type.shape) <= 1
    if form is Form.REARRANGEMENT and (name in SAME_ORDER or is_line):
        return degrees[0]
    if (form is not Form.ELEMENTWISE and name != "Second") or var.dtype != "float64":
        return None
    if any(item.type.shape != var.type.shape for item in moving):
        return None  # Broadcasting could pair up different elements.
    if name in {"Add", "Sub", "Neg", "Cast", "Second"}:
        return max(degrees)
    if name == "Mul" or (name == "TrueDiv" and degrees[1] == 0):
        return sum(degrees)
    squares = name == "Pow" and np.all(getattr(var.owner.inputs[1], "data", 0) == 2)
    return 2 * degrees[0] if name == "Sqr" or squares else None
