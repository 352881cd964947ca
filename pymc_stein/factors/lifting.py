"""Apply an elementwise op to a table's few distinct values, where it has few."""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.scalar as scalar
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import Elemwise

_SAVING = 4
"""Lifting adds ops, so it must shrink their operands by this much."""


def gather(array: Variable, index: Variable) -> Variable:
    """Return the elements of an array at some flat indices."""
    shape = index.type.shape
    return pt.specify_shape(array.ravel()[index.ravel()].reshape(shape), shape)


def _size(*variables: Variable) -> float:
    shapes = [var.type.shape for var in variables]
    return np.inf if any(None in s for s in shapes) else math.prod(np.broadcast_shapes(*shapes))


class Lifter:
    """Builds the elementwise ops of one table."""

    def __init__(self) -> None:
        self._gathered: dict[Variable, tuple[Variable, int, Variable]] = {}

    def gather(self, array: Variable, size: int, index: Variable) -> Variable:
        """Gather from an array of some size, and remember it."""
        result = gather(array, index)
        if _SAVING * size <= _size(index):
            self._gathered[result] = (array.ravel(), size, index)
        return result

    def apply(self, op: Elemwise, inputs: Sequence[Variable]) -> Variable:
        """Apply an op that has one result."""
        for lift in (self._under_gather, self._under_switch):
            if (result := lift(op, inputs)) is not None:
                return result
        return op(*inputs)

    def _under_gather(self, op: Elemwise, inputs: Sequence[Variable]) -> Variable | None:
        """Write ``log(p[index])`` as ``log(p)[index]``."""
        sources = {self._gathered.get(v, (v, 0, None))[1:] for v in inputs if _size(v) > 1}
        if len(sources) != 1:
            return None
        [(size, index)] = sources
        if index is None:
            return None
        small = [self._gathered[v][0] if _size(v) > 1 else v.reshape((1,)) for v in inputs]
        return self.gather(op(*small), size, index)

    def _under_switch(self, op: Elemwise, inputs: Sequence[Variable]) -> Variable | None:
        """Write ``log(switch(t < day, a, b))`` as ``switch(t < day, log(a), log(b))``."""
        choices = {var: var.owner.inputs for var in inputs if _is_choice(var)}
        conditions = {parts[0] for parts in choices.values()}
        if len(conditions) != 1:
            return None
        sides = [
            [choices[var][k].astype(var.dtype) if var in choices else var for var in inputs]
            for k in (1, 2)
        ]
        if not _SAVING * _size(*sides[0], *sides[1]) <= _size(*inputs) < np.inf:
            return None
        return pt.switch(conditions.pop(), op(*sides[0]), op(*sides[1]))


def _is_choice(var: Variable) -> bool:
    op = getattr(var.owner and var.owner.op, "scalar_op", None)
    return isinstance(op, scalar.Switch) and _SAVING * _size(*var.owner.inputs[1:]) <= _size(var)
