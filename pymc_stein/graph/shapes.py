"""Which of an op's inputs can change the shape of its result by their values."""

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_stein.graph.ops import ROW_OPS, op_name, runs_users_code
from pymc_stein.graph.subscripts import READ_OPS, WRITE_OPS, subscript

_FROM_SHAPES = (
    Elemwise,
    DimShuffle,
    CAReduce,
    CheckAndRaise,
    ScalarFromTensor,
    TensorFromScalar,
    Shape,
    Shape_i,
)
_FROM_SHAPES_BY_NAME = ROW_OPS | {"Dot", "StructuredDot", "Einsum", "MakeVector", "SearchsortedOp"}
_FROM_ANY_VALUE = {"ARange", "Nonzero", "Unique", "Scan", "IfElse", "AllocEmpty", "Eye", "Tri"}


def sizing_inputs(node: Apply) -> list[Variable]:
    """Return the inputs whose values, and not just whose shapes, may decide a result's shape."""
    op = node.op
    name = op_name(node.outputs[0])
    if isinstance(op, (*_FROM_SHAPES, *WRITE_OPS)) or name in _FROM_SHAPES_BY_NAME:
        return []
    if isinstance(op, READ_OPS):
        return _sizing_indices(node)
    if name == "Join":  # PyTensor 2 passes the axis as an input.
        return [item for item in node.inputs if item.ndim == 0]
    if name in _FROM_ANY_VALUE:
        return list(node.inputs)
    # Other ops take their sizes from whole numbers. PyTensor's own never take them from the array
    # that they act on, which comes first.
    first = 0 if runs_users_code(node) else 1
    return [item for item in node.inputs[first:] if not _is_real(item)]


def _sizing_indices(node: Apply) -> list[Variable]:
    found = []
    for index in subscript(node):
        if isinstance(index, slice):
            found += [p for p in (index.start, index.stop, index.step) if isinstance(p, Variable)]
        elif isinstance(index, Variable) and index.type.dtype == "bool":
            found.append(index)
    return found


def _is_real(var: Variable) -> bool:
    return isinstance(var.type, pt.TensorType) and var.dtype.startswith("float")
