"""NumPy forms of ops on a batch of arrays, which PyTensor would run one array at a time."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_stein.graph.ops import is_foreign, op_name
from pymc_stein.graph.subscripts import SUBSCRIPT_OPS, WRITE_OPS, subscript


def run_batch(node: Apply, inputs: list[Any]) -> list[np.ndarray] | None:
    """Return the results of a ``Blockwise`` op, or None if it has no form here.

    The simplex, ordered and Cholesky transforms, and their gradients, are made of these.
    """
    op = node.op.core_op
    name = op_name(node.outputs[0])
    dtype = node.outputs[0].type.dtype
    if is_foreign(node):
        return None
    if name == "Dot":
        return [np.matmul(*inputs)]
    if node.op.batch_ndim(node) != 1:
        return None
    count = max(map(len, inputs))
    if name == "AllocEmpty" and _shared(inputs):
        return [np.zeros((count, *(int(length[0]) for length in inputs)), dtype)]
    whole = np.broadcast_to(inputs[0], (count, *inputs[0].shape[1:]))
    if name == "Split" and _shared(inputs[1:]):
        # PyTensor 2 gives the axis as an input.
        axis = int(op.axis if len(inputs) == 2 else inputs[1][0]) % (whole.ndim - 1)
        return np.split(whole, np.cumsum(inputs[-1][0])[:-1], axis=axis + 1)
    if isinstance(op, WRITE_OPS) and _shared(inputs[2:]):
        written = _written(node, np.array(whole, dtype), inputs)
        return written or _by_own_indices(node, whole, inputs)
    if isinstance(op, SUBSCRIPT_OPS):
        return _by_own_indices(node, whole, inputs)
    return None


def _shared(inputs: list[np.ndarray]) -> bool:
    """Tell whether some inputs are the same for the whole batch."""
    return all((values == values[0]).all() for values in inputs)


def _core(node: Apply) -> Apply:
    inputs = [var.type.clone(shape=var.type.shape[1:])() for var in node.inputs]
    return Apply(node.op.core_op, inputs, [])


def _by_own_indices(node: Apply, whole: np.ndarray, inputs: list[Any]) -> list[np.ndarray] | None:
    """Read or increase each array at whole numbers of its own, as ``mu[z]`` and its gradient do."""
    op = node.op.core_op
    core = _core(node)
    given = dict(zip(core.inputs, inputs))
    key = subscript(core)
    if not all(isinstance(index, Variable) and given[index].dtype.kind in "iu" for index in key):
        return None
    indices = [np.arange(len(whole)), *(given[index] for index in key)]
    depth = max(index.ndim for index in indices)
    places = tuple(_aligned(index, depth) for index in indices)
    if not isinstance(op, WRITE_OPS):
        return [whole[places]]
    if op.set_instead_of_inc or getattr(op, "ignore_duplicates", False):
        return None
    result = np.array(whole, node.outputs[0].type.dtype)
    np.add.at(result, places, _aligned(inputs[1], depth + whole.ndim - len(places)))
    return [result]


def _aligned(values: np.ndarray, ndim: int) -> np.ndarray:
    """Add axes after the batch's, so that the rest broadcast as they would with no batch."""
    return np.expand_dims(values, tuple(range(1, 1 + ndim - values.ndim)))


def _written(node: Apply, result: np.ndarray, inputs: list[Any]) -> list[np.ndarray] | None:
    """Set or increase the same part of each array."""
    op = node.op.core_op
    core = _core(node)
    given = {var: value[0] for var, value in zip(core.inputs, inputs)}
    key = [_resolved(index, given) for index in subscript(core)]
    arrays, slices = any(map(np.ndim, key)), any(isinstance(index, slice | None) for index in key)
    # Among slices NumPy may move the batch axis; and it adds once for an index that repeats.
    if arrays and (slices or not op.set_instead_of_inc):
        return None
    change = _aligned(inputs[1], result[:1][:, *key].ndim)
    result[:, *key] = change if op.set_instead_of_inc else result[:, *key] + change
    return [result]


def _resolved(index: Any, given: dict[Variable, Any]) -> Any:
    if isinstance(index, slice):
        return slice(*(_resolved(part, given) for part in (index.start, index.stop, index.step)))
    return given[index] if isinstance(index, Variable) else index
