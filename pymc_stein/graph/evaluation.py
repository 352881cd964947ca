"""Evaluate a graph with NumPy, and prove which of its values and shapes are fixed."""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as scalar
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from pymc_stein.graph.lock import COMPILING
from pymc_stein.graph.ops import inner_graph
from pymc_stein.graph.shapes import sizing_inputs

# Scalar ops that PyTensor's Python mode would apply one element at a time.
_ARRAY_FORMS: dict[type, Any] = {
    scalar.Cast: lambda x: x,
    scalar.Identity: lambda x: x,
    scalar.Second: lambda x, y: np.broadcast_arrays(x, y)[1],
    scalar.Clip: lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    scalar.Reciprocal: lambda x: 1.0 / x,
    scalar.Softplus: lambda x: np.logaddexp(0.0, x),
    scalar.Add: lambda *terms: reduce(np.add, terms),
    scalar.Mul: lambda *terms: reduce(np.multiply, terms),
}


def _perform(node: Apply, inputs: list[Any]) -> list[Any]:
    op = node.op
    if isinstance(op, Elemwise) and type(op.scalar_op) in _ARRAY_FORMS:
        if isinstance(op.scalar_op, scalar.Add | scalar.Mul):  # Two booleans add up to two.
            inputs = [np.asarray(inputs[0], node.outputs[0].dtype), *inputs[1:]]
        result = _ARRAY_FORMS[type(op.scalar_op)](*inputs)
        return [np.asarray(result).astype(node.outputs[0].dtype, copy=False)]
    if isinstance(op, OpFromGraph):
        evaluator = Evaluator(dict(zip(node.inputs, inputs)))
        return [evaluator.value(output) for output in inner_graph(node)]
    storage = {var: [value] for var, value in zip(node.inputs, inputs)}
    storage |= {var: [None] for var in node.outputs}
    computed = {var: [var in node.inputs] for var in storage}
    with ExitStack() as stack:
        if isinstance(op, HasInnerGraph | Blockwise):  # These compile a function of their own.
            stack.enter_context(COMPILING)
            stack.enter_context(pytensor.config.change_flags(cxx=""))
        op.make_thunk(node, storage, computed, [], impl="py")()
    return [storage[var][0] for var in node.outputs]


class Evaluator:
    """The values of a graph's variables at one point.

    A variable is *fixed* if it is the same at every point: it depends only on constants, on
    data, and on shapes that no point can change. ``frozen`` collects the data whose values
    decide a shape, or that the caller has relied on through :meth:`fixed_value`.
    """

    def __init__(self, point: Mapping[Variable, Any]) -> None:
        self._values: dict[Variable, Any] = dict(point)
        self._fixed: dict[Variable, bool] = dict.fromkeys(point, False)
        self._stable: dict[Variable, bool] = dict.fromkeys(point, True)
        self._read: set[Variable] = set()
        self.frozen: set[SharedVariable] = set()

    def value(self, var: Variable) -> Any:
        """Return a variable's value at the point."""
        if var not in self._values and var.owner is not None:
            with np.errstate(all="ignore"):
                for node in toposort([var], blockers=self._values):
                    results = _perform(node, [self.value(item) for item in node.inputs])
                    self._values.update(zip(node.outputs, results))
        if var in self._values:
            return self._values[var]
        if isinstance(var, Constant):
            return var.data
        if isinstance(var, SharedVariable):
            return var.get_value(borrow=True)
        raise ValueError(f"The expression depends on {var}, which is not a variable of the model.")

    def shape(self, var: Variable) -> tuple[int, ...]:
        """Return a variable's shape at the point."""
        known = getattr(var.type, "shape", ())
        return tuple(known) if None not in known else tuple(self.value(var).shape)

    def size(self, var: Variable) -> int:
        """Return a variable's number of elements at the point."""
        return int(np.prod(self.shape(var), dtype=np.int64))

    def is_fixed(self, var: Variable) -> bool:
        """Tell whether a variable has the same value at every point."""
        self._classify(var)
        given = isinstance(var, Constant | SharedVariable) and not isinstance(var.type, RandomType)
        return self._fixed.get(var, given)

    def has_fixed_shape(self, var: Variable) -> bool:
        """Tell whether a variable has the same shape at every point."""
        self._classify(var)
        return self._stable.get(var, True)

    def fixed_value(self, var: Variable) -> Any:
        """Return a fixed variable's value, and note the data that it came from."""
        self._freeze([var])
        return self.value(var)

    def _freeze(self, pending: list[Variable]) -> None:
        while pending:
            item = pending.pop()
            if item in self._read:
                continue
            self._read.add(item)
            if isinstance(item, SharedVariable):
                self.frozen.add(item)
            elif item.owner is not None and not isinstance(item.owner.op, Shape | Shape_i):
                pending.extend(item.owner.inputs)

    def _classify(self, var: Variable) -> None:
        if var in self._fixed or var.owner is None:
            return
        for node in toposort([var], blockers=self._fixed):
            stable = all(self._stable.get(item, True) for item in node.inputs)
            still = all(map(self.is_fixed, node.inputs))
            fixed = stable if isinstance(node.op, Shape | Shape_i) else still
            if isinstance(node.op, OpFromGraph):
                stable = all(map(self.has_fixed_shape, inner_graph(node)))
            else:
                sizing = sizing_inputs(node)
                stable = stable and all(map(self.is_fixed, sizing))
                self._freeze(list(filter(self.is_fixed, sizing)))
            for output in node.outputs:
                self._fixed[output] = fixed
                self._stable[output] = (
                    fixed or stable or None not in getattr(output.type, "shape", ())
                )
