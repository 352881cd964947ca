"""The rules for PyTensor's linear algebra."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_stein.graph.ops import op_name
from pymc_stein.graph.program import linalg, reductions
from pymc_stein.graph.program.cells import ONE, Cells, constant
from pymc_stein.graph.program.elementwise import wrapped
from pymc_stein.graph.program.operations import Code, NotCovered
from pymc_stein.graph.program.translation import Translation, core_op, translates


@translates("Dot", "BatchedDot", "StructuredDot", stacked=True)
def _dot(graph: Translation, node: Apply) -> Cells:
    if any(hasattr(var.type, "format") for var in node.inputs):
        return _sparse_dot(graph, node)
    product = linalg.matmul(graph.tape, *graph.operands(node))
    return wrapped(graph.tape, product, node.outputs[0].dtype)


def _sparse_dot(graph: Translation, node: Apply) -> Cells:
    on_left = hasattr(node.inputs[0].type, "format")
    sparse, dense = node.inputs if on_left else node.inputs[::-1]
    matrix = graph.value(sparse, node)
    matrix = (matrix if on_left else matrix.T).tocoo()
    cells = graph.cells(dense) if on_left else graph.cells(dense).T
    height = matrix.shape[0]
    columns = cells.reshape(matrix.shape[1], -1)
    product = linalg.sparse_times(graph.tape, height, matrix.row, matrix.col, matrix.data, columns)
    product = product.reshape(height, *cells.shape[1:])
    return product if on_left else product.T


def _given_factor(graph: Translation, matrix: Variable) -> Cells | None:
    """Return ``L`` from ``L @ L.T``, if PyMC has marked it as a Cholesky factor."""
    if op_name(matrix) != "Dot":
        return None
    left, right = graph.operands(matrix.owner)
    factor = matrix.owner.inputs[0]
    marked = getattr(factor.tag, "lower_triangular", False) or any(
        key.name == "lower_triangular" and state.name == "TRUE"
        for key, state in getattr(factor.owner and factor.owner.op, "assumptions", ())
    )
    return left if marked and np.array_equal(left, right.mT) else None


@translates("Cholesky", stacked=True)
def _cholesky(graph: Translation, node: Apply) -> Cells:
    [matrix] = graph.operands(node)
    lower = core_op(node).lower
    factor = _given_factor(graph, node.inputs[0])
    if factor is None:
        factor = linalg.cholesky(graph.tape, matrix if lower else matrix.mT)
    return factor if lower else factor.mT


def _symmetric(matrix: Cells, lower: bool) -> Cells:
    matrix = matrix if lower else matrix.mT
    return np.where(np.tri(matrix.shape[-1], dtype=bool), matrix, matrix.mT)


def _solved(graph: Translation, op: Any, a: Cells, b: Cells) -> Cells:
    tape = graph.tape
    name = type(op).__name__
    lower = a if op.lower else a.mT
    if name == "SolveTriangular":
        if op.unit_diagonal:
            lower = np.where(np.eye(a.shape[-1], dtype=bool), ONE, lower)
        return linalg.solve_triangular(tape, lower, b, transposed=not op.lower)
    if name == "CholeskySolve":
        return linalg.solve_cholesky(tape, lower, b)
    if op.assume_a == "gen":
        return linalg.solve(tape, a, b)
    if op.assume_a == "pos":
        return linalg.solve_cholesky(tape, linalg.cholesky(tape, lower), b)
    if op.assume_a in ("sym", "her"):
        return linalg.solve(tape, _symmetric(a, op.lower), b)
    raise NotCovered(f"Solve with assume_a={op.assume_a!r}")


@translates("Solve", "SolveTriangular", "CholeskySolve", stacked=True)
def _solve(graph: Translation, node: Apply) -> Cells:
    op = core_op(node)
    a, b = graph.operands(node)
    return (
        _solved(graph, op, a, b[..., None])[..., 0] if op.b_ndim == 1 else _solved(graph, op, a, b)
    )


@translates("MatrixInverse", stacked=True)
def _inverse(graph: Translation, node: Apply) -> Cells:
    [matrix] = graph.operands(node)
    return linalg.solve(graph.tape, matrix, constant(np.eye(matrix.shape[-1])))


@translates("SLogDet", stacked=True)
def _sign_and_log_determinant(graph: Translation, node: Apply) -> tuple[Cells, Cells]:
    return linalg.sign_and_log_determinant(graph.tape, *graph.operands(node))


@translates("LogDet", stacked=True)
def _log_determinant(graph: Translation, node: Apply) -> Cells:
    return linalg.sign_and_log_determinant(graph.tape, *graph.operands(node))[1]


@translates("Det", stacked=True)
def _determinant(graph: Translation, node: Apply) -> Cells:
    sign, logarithm = linalg.sign_and_log_determinant(graph.tape, *graph.operands(node))
    return graph.tape.apply(Code.MULTIPLY, sign, graph.tape.apply(Code.EXP, logarithm))


@translates("PosDefMatrix", stacked=True)
def _is_positive_definite(graph: Translation, node: Apply) -> Cells:
    [matrix] = graph.operands(node)
    diagonal = np.diagonal(linalg.cholesky(graph.tape, matrix.mT), axis1=-2, axis2=-1)
    return reductions.all_true(graph.tape, graph.tape.apply(Code.LESS, 0.0, diagonal))


@translates("Eigh", "Eigvalsh", stacked=True)
def _eigen(graph: Translation, node: Apply) -> list[Cells]:
    # An eigenvector's sign is LAPACK's choice, as it is in each of PyTensor's backends.
    op = core_op(node)
    if len(node.inputs) > 1:
        raise NotCovered(f"{type(op).__name__} of two matrices")
    [matrix] = graph.operands(node)
    lower = op.UPLO == "L" if hasattr(op, "UPLO") else op.lower
    found = linalg.symmetric_eigen(graph.tape, matrix if lower else matrix.mT)
    return list(found[: len(node.outputs)])
