"""Name PyTensor's ops, and open the composite ones."""

from collections.abc import Iterable, Sequence

from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_stein.graph.rewriting import substitute

ROW_OPS = {"Softmax", "LogSoftmax", "LogSumExp"}
"""These are read whole, although PyTensor 3 makes them composite."""


def op_name(var: Variable) -> str:
    """Return the class name of the op that makes a variable, or of its scalar or core op."""
    if var.owner is None:
        return ""
    op = var.owner.op
    return type(op.scalar_op if isinstance(op, Elemwise) else getattr(op, "core_op", op)).__name__


def is_foreign(node: Apply) -> bool:
    """Tell whether an op is a user's own, whose name then says nothing about what it does."""
    op = getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))
    return not type(op).__module__.startswith(("pytensor.", "pymc."))


def runs_users_code(node: Apply) -> bool:
    """Tell whether an op is foreign, or wraps a Python function."""
    return is_foreign(node) or op_name(node.outputs[0]) == "FromFunctionOp"


def inner_graph(node: Apply, given: Sequence[Variable] = ()) -> list[Variable]:
    """Return the results of a composite op as plain expressions of its inputs, or of others."""
    inputs = dict(zip(node.op.inner_inputs, given or node.inputs))
    if hasattr(node.op.fgraph, "bind"):  # PyTensor 3
        return node.op.fgraph.bind(inputs)
    return substitute(node.op.inner_outputs, inputs)


def inline(outputs: list[Variable], sources: Iterable[Variable]) -> list[Variable]:
    """Open the composite ops, such as ``einsum`` and ``pad``, that depend on the sources."""
    sources = set(sources)
    while True:
        reached = set(sources)
        opened = {}
        for node in toposort(outputs):
            if reached.isdisjoint(node.inputs):
                continue
            reached.update(node.outputs)
            if isinstance(node.op, OpFromGraph) and op_name(node.outputs[0]) not in ROW_OPS:
                opened = dict(zip(node.outputs, inner_graph(node)))
                break
        if not opened:
            return outputs
        outputs = substitute(outputs, opened)
