"""NumPy forms of ops on a batch of arrays, which PyTensor would run one array at a time."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_stein.graph.ops import is_foreign, op_name
from pymc_stein.graph.subscripts import WRITE_OPS, subscript


def run_batch(node: Apply, inputs: list[Any]) -> np.ndarray | None:
    """Return the result of a ``Blockwise`` op, or None if it has no form here.

    The ordered and the Cholesky transforms are made of these.
    """
    op, name, dtype = node.op.core_op, op_name(node.outputs[0]), node.outputs[0].type.dtype
    if name == "Dot" and not is_foreign(node):
        return np.matmul(*inputs)
    if node.op.batch_ndim(node) != 1:
        return None
    count = max(map(len, inputs))
    if name == "AllocEmpty" and all((length == length[0]).all() for length in inputs):
        return np.zeros((count, *(int(length[0]) for length in inputs)), dtype)
    if not isinstance(op, WRITE_OPS) or not op.set_instead_of_inc:
        return None
    if any(len(index) > 1 for index in inputs[2:]):
        return None
    core = Apply(op, [var.type.clone(shape=var.type.shape[1:])() for var in node.inputs], [])
    given = {var: value[0] for var, value in zip(core.inputs, inputs)}
    key = [_resolved(index, given) for index in subscript(core)]
    if len({isinstance(index, slice) for index in key}) > 1:  # NumPy may then move the batch axis.
        return None
    result = np.array(np.broadcast_to(inputs[0], (count, *inputs[0].shape[1:])), dtype)
    missing = result[:1][:, *key].ndim - inputs[1].ndim
    result[:, *key] = np.expand_dims(inputs[1], tuple(range(1, 1 + missing)))
    return result


def _resolved(index: Any, given: dict[Variable, Any]) -> Any:
    if isinstance(index, slice):
        return slice(*(_resolved(part, given) for part in (index.start, index.stop, index.step)))
    return given[index] if isinstance(index, Variable) else index
