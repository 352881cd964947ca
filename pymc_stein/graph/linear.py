"""Read an op as a fixed matrix acting on its operands."""

from functools import reduce

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.basic import Apply, Variable
from scipy.sparse import csr_array

from pymc_stein.graph.elements import Elements
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.ops import op_name
from pymc_stein.graph.rewriting import rewritten

Parts = list[tuple[Variable, csr_array]]
"""Operands, each with the matrix from its flat elements to those of the result."""


def picking(index: np.ndarray, size: int, weights: np.ndarray | float = 1.0) -> csr_array:
    """Return the matrix whose rows each add up some weighted elements. ``index`` has a row each."""
    index = index.reshape(len(index), -1)
    weights = np.broadcast_to(np.asarray(weights, dtype=float).reshape(-1), index.size)
    starts = np.arange(len(index) + 1) * index.shape[1]
    matrix = csr_array((weights, index.ravel(), starts), shape=(len(index), size), copy=True)
    matrix.eliminate_zeros()
    return matrix


def spread(elements: Elements, operand: Variable, result: Variable) -> csr_array:
    """Return the matrix that broadcasts an operand to the shape of a result."""
    index = elements.broadcast(operand, result, np.arange(elements.evaluator.size(result)))
    return picking(index, elements.evaluator.size(operand))


def weights_of(evaluator: Evaluator, fixed: list[Variable], result: Variable) -> csr_array:
    """Return the diagonal matrix of the product of some fixed factors of a result."""
    product = reduce(np.multiply, map(evaluator.fixed_value, fixed), np.ones(()))
    size = evaluator.size(result)
    return picking(np.arange(size), size, np.broadcast_to(product, evaluator.shape(result)))


def linear_parts(elements: Elements, var: Variable) -> Parts | None:
    """Return a variable as a sum of its operands, each times a matrix of data; or None."""
    evaluator = elements.evaluator
    node = var.owner
    if (origins := elements.origins(var, np.arange(evaluator.size(var)))) is not None:
        return [(item, picking(own, evaluator.size(item), used)) for item, own, used in origins]
    name = elements.gate.algebra(var)
    if name in {"Add", "Sub", "Neg", "Cast"}:
        signs = {"Sub": [1, -1], "Neg": [-1]}.get(name, [1] * len(node.inputs))
        return [(item, k * spread(elements, item, var)) for item, k in zip(node.inputs, signs)]
    if name == "Sum":
        [operand] = node.inputs
        return [(operand, picking(elements.along(operand, node.op.axis), evaluator.size(operand)))]
    if name not in {"Mul", "TrueDiv", "Dot"}:
        return None
    moving = [k for k, item in enumerate(node.inputs) if not evaluator.is_fixed(item)]
    if len(moving) != 1 or (name == "TrueDiv" and moving != [0]):
        return None
    operand = node.inputs[moving[0]]
    fixed = list(filter(evaluator.is_fixed, node.inputs))
    if name == "Dot":
        return _product(evaluator, fixed[0], operand, on_right=moving == [1])
    fixed = [1.0 / fixed[0].astype("float64")] if name == "TrueDiv" else fixed
    return [(operand, weights_of(evaluator, fixed, var) @ spread(elements, operand, var))]


def _product(
    evaluator: Evaluator, fixed: Variable, operand: Variable, on_right: bool
) -> Parts | None:
    if (fixed.ndim, operand.ndim) != (2, 2) or type(operand.type) is not pt.TensorType:
        return None
    matrix = csr_array(evaluator.fixed_value(fixed), dtype=float)
    same = scipy.sparse.eye_array(evaluator.shape(operand)[int(on_right)])
    matrix = matrix if on_right else csr_array(matrix.T)
    if same.shape[0] > 1:
        matrix = scipy.sparse.kron(*((matrix, same) if on_right else (same, matrix)), "csr")
    return [(operand, matrix)]


def factors_of(var: Variable) -> list[Variable]:
    """Return what a product of real numbers multiplies, through any inner products."""
    if op_name(var) != "Mul" or not var.dtype.startswith("float"):
        return [var]
    return [factor for item in var.owner.inputs for factor in factors_of(item)]


def with_plain_matrices(outputs: list[Variable], evaluator: Evaluator) -> list[Variable]:
    """Write ``(X * z) @ beta`` as ``X @ (z * beta)``, so that the matrix is data alone."""

    def move(node: Apply, inputs: list[Variable]) -> Variable | None:
        if op_name(node.outputs[0]) != "Dot" or [item.ndim for item in inputs] != [2, 2]:
            return None
        factors = factors_of(inputs[0])
        fixed = list(filter(evaluator.is_fixed, factors))
        rows = [item for item in factors if item not in fixed]
        if not fixed or not rows or any(item.type.shape[0] != 1 for item in rows):
            return None
        matrix = reduce(pt.mul, fixed)
        if evaluator.shape(matrix) != evaluator.shape(inputs[0]):
            return None
        return node.op(matrix, pt.mul(inputs[1], *(item.T for item in rows)))

    return rewritten(outputs, move)
