"""Which elements of an expression are the same at every point, such as an imputed array's data."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.gate import Form, Gate, copied_inputs


def fixed_elements(expression: Variable, evaluator: Evaluator) -> np.ndarray:
    """Return, in an expression's shape, where the graph proves that no variable enters."""
    gate = Gate(evaluator)
    moving = dict[Variable, np.ndarray]()

    def mask(var: Variable) -> np.ndarray:
        if var in moving:
            return moving[var]
        return np.full(evaluator.shape(var), not evaluator.is_fixed(var))

    for node in toposort([expression]):
        out = node.outputs[0]
        if len(node.outputs) > 1 or type(out.type) is not pt.TensorType or evaluator.is_fixed(out):
            continue
        if gate.form(out) is Form.ELEMENTWISE:
            moving[out] = np.any(np.broadcast_arrays(*map(mask, node.inputs)), axis=0)
        elif gate.form(out) is Form.REARRANGEMENT:
            # The op moves the masks just as it moves the values.
            copied = [node.inputs[k] for k in copied_inputs(node)]
            values = {var: evaluator.value(var) for var in node.inputs}
            values |= {var: mask(var).astype(var.dtype) for var in copied}
            moving[out] = Evaluator(values).value(out) != 0
    return ~mask(expression)
