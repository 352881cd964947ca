"""The rules for PyTensor's ops on arrays: elementwise, reducing, rearranging and checking."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.linalg
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_stein.graph.gradients import WithGradient
from pymc_stein.graph.ops import is_foreign, op_name
from pymc_stein.graph.program import indexing, reductions
from pymc_stein.graph.program.cells import ZERO, Cells, constant, is_slot
from pymc_stein.graph.program.elementwise import apply_scalar_op, cast, wrapped
from pymc_stein.graph.program.operations import Code, NotCovered
from pymc_stein.graph.program.tape import Tape
from pymc_stein.graph.program.translation import Translation, translates
from pymc_stein.graph.subscripts import READ_OPS, WRITE_OPS, subscript


def _scalar_op(tape: Tape, op: Any, operands: list[Cells], node: Apply) -> list[Cells]:
    name = type(op).__name__.removeprefix("Scalar")
    dtype = node.outputs[0].dtype
    if is_foreign(node):
        raise NotCovered(name)
    if name == "Composite":
        return _composite(tape, op, operands)
    if name == "Cast":
        return [cast(tape, operands[0], node.inputs[0].dtype, dtype)]
    return [apply_scalar_op(tape, name, operands, dtype)]


def _composite(tape: Tape, op: Any, operands: list[Cells]) -> list[Cells]:
    found = dict(zip(op.inputs, operands))

    def cells(var: Variable) -> Cells:
        return found[var] if var in found else constant(var.data)

    for node in toposort(op.outputs):
        results = _scalar_op(tape, node.op, [cells(var) for var in node.inputs], node)
        found.update(zip(node.outputs, results))
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    return [np.broadcast_to(cells(var), shape) for var in op.outputs]


@translates("Elemwise")
def _elemwise(graph: Translation, node: Apply) -> list[Cells]:
    return _scalar_op(graph.tape, node.op.scalar_op, graph.operands(node), node)


@translates("ScalarOp")
def _on_scalars(graph: Translation, node: Apply) -> list[Cells]:
    return _scalar_op(graph.tape, node.op, graph.operands(node), node)


@translates("IfElse")
def _if_else(graph: Translation, node: Apply) -> list[Cells]:
    condition, *branches = graph.operands(node)
    pairs = list(zip(branches, branches[len(node.outputs) :]))
    if not is_slot(condition):
        return [second if condition == ZERO else first for first, second in pairs]
    if any(first.shape != second.shape for first, second in pairs):
        raise NotCovered("IfElse with branches of different shapes")
    return [graph.tape.apply(Code.WHERE, condition, first, second) for first, second in pairs]


@translates("CheckAndRaise")
def _check(graph: Translation, node: Apply) -> Cells:
    """Make a distribution's failed check minus infinity, and any other NaN."""
    value, *conditions = graph.operands(node)
    of_parameters = op_name(node.outputs[0]) == "CheckParameterValue"
    if of_parameters and not graph.check_bounds:
        return value
    failure = -np.inf if of_parameters and node.op.can_be_replaced_by_ninf else np.nan
    for condition in conditions:
        if np.isnan(failure) and condition == ZERO:
            raise node.op.exc_type(node.op.msg)
    passed = reduce(lambda rest, own: graph.tape.apply(Code.WHERE, own, rest, 0.0), conditions)
    if np.isnan(failure):
        graph.tape.failed_assertions.append(graph.tape.apply(Code.EQUAL, passed, 0.0))
    return graph.tape.apply(Code.WHERE, passed, value, failure)


def _axes(axis: Any, ndim: int) -> list[int]:
    if axis is None or ndim == 0:  # PyTensor lets a scalar be summed along an axis.
        return list(range(ndim))
    return [int(k) % ndim for k in np.ravel(axis)]


def _to_last(x: Cells, axis: Any) -> Cells:
    """Make some axes one, and put it last."""
    axes = _axes(axis, x.ndim)
    kept = [k for k in range(x.ndim) if k not in axes]
    length = int(np.prod([x.shape[k] for k in axes]))
    return x.transpose(kept + axes).reshape(*(x.shape[k] for k in kept), length)


def _along(function: Callable[[Cells], Cells], x: Cells, axis: Any) -> Cells:
    """Apply a function of the last axis, which keeps its length, to some other axes."""
    places = _to_last(np.arange(x.size).reshape(x.shape), axis)
    result = np.empty(x.size, dtype=np.int64)
    result[places] = function(x.ravel()[places])
    return result.reshape(x.shape)


@translates("CAReduce")
def _reduce(graph: Translation, node: Apply) -> Cells:
    tape = graph.tape
    name = type(node.op.scalar_op).__name__.removeprefix("Scalar")
    dtype = node.outputs[0].dtype
    x = _to_last(graph.cells(node.inputs[0]), node.op.axis)
    x = cast(tape, x, node.inputs[0].dtype, dtype)
    if name == "Add":
        return wrapped(tape, reductions.total(tape, x), dtype)
    if name == "Mul":
        return wrapped(tape, reductions.fold(tape, Code.MULTIPLY, x), dtype)
    if name in ("Maximum", "Minimum"):
        return reductions.fold(tape, Code[name.upper()], x)
    if name == "AND" and dtype == "bool":
        return reductions.all_true(tape, x)
    if name == "OR" and dtype == "bool":
        return tape.apply(Code.LESS, 0.0, reductions.total(tape, x))
    raise NotCovered(op_name(node.outputs[0]))


@translates("Argmax")
def _argmax(graph: Translation, node: Apply) -> Cells:
    return reductions.argmax(graph.tape, _to_last(graph.cells(node.inputs[0]), node.op.axis))


@translates("LogSumExp")
def _log_sum_exp(graph: Translation, node: Apply) -> Cells:
    return reductions.log_sum_exp(graph.tape, _to_last(graph.cells(node.inputs[0]), node.op.axis))


@translates("LogAddExp")
def _log_add_exp(graph: Translation, node: Apply) -> Cells:
    terms = np.broadcast_arrays(*graph.operands(node))
    return reductions.log_sum_exp(graph.tape, np.stack(terms, axis=-1))


@translates("Softmax", "LogSoftmax")
def _softmax(graph: Translation, node: Apply) -> Cells:
    [x] = graph.operands(node)
    logs = _along(partial(reductions.log_softmax, graph.tape), x, node.op.axis)
    return graph.tape.apply(Code.EXP, logs) if op_name(node.outputs[0]) == "Softmax" else logs


@translates("XLogY", "XLog1PY")
def _x_log_y(graph: Translation, node: Apply) -> Cells:
    x, y = graph.operands(node)
    logarithm = Code.LOG if op_name(node.outputs[0]) == "XLogY" else Code.LOG1P
    return graph.tape.apply(Code.SCALE, x, graph.tape.apply(logarithm, y))


@translates("CumOp")
def _cumulative(graph: Translation, node: Apply) -> Cells:
    [x] = graph.operands(node)
    function = reductions.running_sum if node.op.mode == "add" else reductions.running_product
    result = _along(partial(function, graph.tape), x, node.op.axis)
    result = result.ravel() if node.op.axis is None else result
    return wrapped(graph.tape, result, node.outputs[0].dtype)


@translates("SortOp", "ArgSortOp")
def _sort(graph: Translation, node: Apply) -> Cells:
    # PyTensor 2 passes the axis as an input.
    axis = graph.value(node.inputs[1], node) if len(node.inputs) > 1 else node.op.axis
    function = reductions.sort if op_name(node.outputs[0]) == "SortOp" else reductions.argsort
    return _along(partial(function, graph.tape), graph.cells(node.inputs[0]), axis)


@translates("SearchsortedOp")
def _search(graph: Translation, node: Apply) -> Cells:
    edges, x = graph.operands(node)[:2]
    below = Code.LESS if node.op.side == "left" else Code.LESS_EQUAL
    return reductions.total(graph.tape, graph.tape.apply(below, edges, x[..., None]))


@translates(
    *("TypeCastingOp", "ViewOp", "DeepCopyOp", "CpuContiguous", "TransformedValue"),
    *("ScalarFromTensor", "TensorFromScalar", WithGradient),
)
def _unchanged(graph: Translation, node: Apply) -> Cells:
    return graph.cells(node.inputs[0])


@translates("Shape", "Shape_i")
def _shape(graph: Translation, node: Apply) -> Cells:
    [var] = node.inputs
    shape = graph.cells(var).shape if None in var.type.shape else var.type.shape
    return constant(shape[node.op.i] if node.outputs[0].ndim == 0 else shape)


@translates(
    *("DimShuffle", "Reshape", "SpecifyShape", "JoinDims", "SplitDims"),
    *("Alloc", "Split", "ExtractDiag", "Repeat", "BatchedDiag"),
)
def _rearrange(graph: Translation, node: Apply) -> list[Cells]:
    """Let an op that only moves its first input's elements move the cells."""
    settings = [graph.value(var, node) for var in node.inputs[1:]]
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, [graph.cells(node.inputs[0]), *settings], storage)
    return [result for [result] in storage]


@translates("MakeVector")
def _make_vector(graph: Translation, node: Apply) -> Cells:
    return np.stack(graph.operands(node))


@translates("Join")
def _join(graph: Translation, node: Apply) -> Cells:
    parts = graph.operands(node)
    if parts[0].ndim:
        return np.concatenate(parts, axis=node.op.axis)
    return np.concatenate(parts[1:], axis=int(graph.value(node.inputs[0], node)))  # PyTensor 2


@translates("BlockDiagonal")
def _block_diagonal(graph: Translation, node: Apply) -> Cells:
    return scipy.linalg.block_diag(*graph.operands(node))


@translates("FillDiagonal")
def _fill_diagonal(graph: Translation, node: Apply) -> Cells:
    array, value = graph.operands(node)
    result = array.copy()
    np.fill_diagonal(result, value)
    return result


def _subscript(graph: Translation, node: Apply) -> tuple[Any, ...]:
    def resolved(index: Any, may_move: bool = False) -> Any:
        if isinstance(index, slice):
            return slice(resolved(index.start), resolved(index.stop), resolved(index.step))
        if not isinstance(index, Variable):
            return index
        if may_move and not graph.is_known(index) and index.dtype != "bool":
            return indexing.Moving(graph.cells(index))
        return graph.value(index, node)

    return tuple(resolved(index, may_move=True) for index in subscript(node))


@translates(*(op.__name__ for op in READ_OPS))
def _read(graph: Translation, node: Apply) -> Cells:
    return indexing.read(graph.tape, graph.cells(node.inputs[0]), _subscript(graph, node))


@translates(*(op.__name__ for op in WRITE_OPS))
def _write(graph: Translation, node: Apply) -> Cells:
    tape = graph.tape
    dtype = node.outputs[0].dtype
    array = graph.cells(node.inputs[0])
    values = graph.cells(node.inputs[1])
    key = _subscript(graph, node)
    if node.op.set_instead_of_inc:
        return indexing.assign(tape, array, key, cast(tape, values, node.inputs[1].dtype, dtype))
    if getattr(node.op, "ignore_duplicates", False):
        sums = tape.apply(Code.ADD, indexing.read(tape, array, key), values)
        result = indexing.assign(tape, array, key, sums)
    else:
        result = indexing.increment(tape, array, key, values)
    return cast(tape, result, "float64" if "float" in node.inputs[1].dtype else "int64", dtype)
