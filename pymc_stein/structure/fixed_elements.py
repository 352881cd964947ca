"""Which elements of an expression are the same at every point, such as an imputed array's data."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.subscripts import READ_OPS, WRITE_OPS

_COPIES = {"ViewOp", "DimShuffle", "Reshape", "SpecifyShape", "Alloc", "DeepCopyOp"}


def fixed_elements(expression: Variable, evaluator: Evaluator) -> np.ndarray:
    """Return, in an expression's shape, where the graph proves that no variable enters."""
    moving: dict[Variable, np.ndarray] = {}

    def mask(var: Variable) -> np.ndarray:
        if var in moving:
            return moving[var]
        return np.full(evaluator.shape(var), not evaluator.is_fixed(var))

    for node in toposort([expression]):
        out, data = node.outputs[0], _data_inputs(node)
        if not data or evaluator.is_fixed(out) or not evaluator.has_fixed_shape(out):
            continue
        others = [var for k, var in enumerate(node.inputs) if k not in data]
        if isinstance(node.op, Elemwise):
            moving[out] = np.any(np.broadcast_arrays(*map(mask, node.inputs)), axis=0)
        elif all(map(evaluator.is_fixed, others)):
            # The op moves the masks just as it moves the values.
            inputs = [
                pt.constant(mask(var).astype(float)) if k in data else var
                for k, var in enumerate(node.inputs)
            ]
            moving[out] = evaluator.value(node.op.make_node(*inputs).outputs[0]) != 0
    return ~mask(expression)


def _data_inputs(node: Apply) -> list[int]:
    """Return the inputs whose elements an op only combines in place or moves about."""
    name, every = type(node.op).__name__, range(len(node.inputs))
    if type(node.outputs[0].type) is not pt.TensorType:
        return []
    if isinstance(node.op, Elemwise):
        return list(every)
    if name == "Join":  # Older versions take the axis as an input.
        return [k for k in every if node.inputs[k].ndim]
    if isinstance(node.op, WRITE_OPS):
        return [0, 1]
    return [0] if name in _COPIES or isinstance(node.op, READ_OPS) else []
