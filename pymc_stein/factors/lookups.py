"""Do on a small array what a graph does on the many rows that sites look up in it.

A categorical likelihood of ``p[z]`` checks every entry of every row that it is given. Checked on
``p`` itself, that is one truth value for each class.
"""

from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.elemwise import CAReduce

from pymc_stein.graph.elements import Elements
from pymc_stein.graph.gate import Form
from pymc_stein.graph.rewriting import rewritten
from pymc_stein.graph.subscripts import subscript


class _Lookup(NamedTuple):
    """``array[indices]``, where the indices cover the leading axes and the sites affect no more."""

    array: Variable
    indices: tuple[Variable, ...]


def sink_lookups(output: Variable, elements: Elements) -> Variable:
    """Write ``f(array[z])`` as ``f(array)[z]``, for functions of one element or of one row."""
    lookups: dict[Variable, _Lookup] = {}

    def sink(node: Apply, inputs: list[Variable]) -> Variable | None:
        var = node.outputs[0]
        if len(node.outputs) > 1 or not elements.depends(var):
            return None
        if found := _as_lookup(var, elements):
            now = dict(zip(node.inputs, inputs))
            lookups[var] = _Lookup(found.array, tuple(now[item] for item in found.indices))
            return None
        if (found := _through(node, lookups, elements)) is None:
            return None
        result = found.array[found.indices]
        if result.ndim == var.ndim:
            lookups[var] = found
            return result
        axes = node.op.axis or range(node.inputs[0].ndim)  # It reduces looked-up axes too.
        return node.op.clone(axis=tuple(axis for axis in axes if axis < result.ndim))(result)

    return rewritten([output], sink)[0]


def _as_lookup(var: Variable, elements: Elements) -> _Lookup | None:
    if elements.gate.form(var) is not Form.LOOKUP:
        return None
    array = var.owner.inputs[0]
    indices = list(subscript(var.owner))
    size = elements.evaluator.size
    while isinstance(indices[-1], slice) and indices[-1] == slice(None):
        indices.pop()
    plain = all(isinstance(item, Variable) and "int" in item.type.dtype for item in indices)
    if not plain or len(indices) == array.ndim or elements.depends(array):
        return None
    return _Lookup(array, tuple(indices)) if size(array) < size(var) else None


def _through(node: Apply, lookups: dict[Variable, _Lookup], elements: Elements) -> _Lookup | None:
    """Return the lookup that an op's result is, if it can be applied to the array."""
    found = [lookups[item] for item in node.inputs if item in lookups]
    if not found:
        return None
    form = elements.gate.form(node.outputs[0])
    evaluator = elements.evaluator
    (array, indices) = found[0]
    if form is Form.ROWS and isinstance(node.op, CAReduce):
        ndim = node.inputs[0].ndim
        trailing = set(range(ndim - array.ndim + len(indices), ndim))
        axes = set(range(ndim) if node.op.axis is None else node.op.axis)
        if not trailing or not trailing <= axes:
            return None
        reduced = node.op.clone(axis=tuple(range(len(indices), array.ndim)))(array)
        return _Lookup(reduced, indices)
    if form is not Form.ELEMENTWISE:
        return None
    operands = []
    for item in node.inputs:
        if item in lookups:
            other = lookups[item]
            if other.indices != indices or evaluator.shape(other.array) != evaluator.shape(array):
                return None
            operands.append(other.array)
        elif not elements.depends(item) and evaluator.size(item) == 1:
            operands.append(pt.reshape(item, (1,) * array.ndim))
        else:
            return None
    return _Lookup(node.op(*operands), indices)
