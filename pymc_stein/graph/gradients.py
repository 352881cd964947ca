"""Gradients in which an element of no weight counts for nothing, and an op that carries them."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, NullTypeGradError
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_stein.graph.gate import copied_inputs
from pymc_stein.graph.lock import COMPILING
from pymc_stein.graph.ops import ROW_OPS, op_name
from pymc_stein.graph.rewriting import descendants, rewritten, substitute

_LINEAR = {"Add", "Sub", "Neg", "Switch", "Cast", "Sum"}
_BY_ROW = ROW_OPS | {"Prod", "Max", "Min"}


def pull_back(
    weights: Mapping[Variable, Variable], variables: Sequence[Variable]
) -> list[Variable] | None:
    """Return the gradient of some arrays, each times fixed weights; or None if an op has none.

    An impossible entry of a table has weight zero and an infinite derivative, as has the branch
    that a ``switch`` leaves out. PyTensor would add their product, NaN, to all the others. Here it
    is set to zero after each op, and before any sum.
    """
    reached = descendants(weights, variables)
    found = dict(weights)
    for node in list(toposort(weights, blockers=variables))[::-1]:
        wanted = [var for var in dict.fromkeys(node.inputs) if var in reached and _is_real(var)]
        if not wanted or not any(var in found for var in node.outputs):
            continue
        try:
            parts = _step_back(node, wanted, found)
        except (NotImplementedError, NullTypeGradError):
            return None
        for var, part in parts.items():
            found[var] = found[var] + part if var in found else part
    return [found[var].astype(var.dtype) if var in found else var.zeros_like() for var in variables]


def _is_real(var: Variable) -> bool:
    return getattr(var.type, "dtype", "").startswith("float")


def _step_back(
    node: Apply, wanted: list[Variable], found: Mapping[Variable, Variable]
) -> dict[Variable, Variable]:
    result = node.outputs[0]
    name = op_name(node.outputs[0])
    elementwise = isinstance(node.op, Elemwise) and name != "Second"
    # With operands as large as the result, PyTensor does not sum what was broadcast.
    blanks = {
        var: (var.type.clone(shape=result.type.shape) if elementwise else var.type)()
        for var in wanted
    }
    copy = node.clone_with_new_inputs([blanks.get(var, var) for var in node.inputs], strict=False)
    known = {new: new.type() for old, new in zip(node.outputs, copy.outputs) if old in found}
    with COMPILING, warnings.catch_warnings(action="ignore"):
        options = {"disconnected_inputs": "ignore", "return_disconnected": "none"}
        parts = pt.grad(None, list(blanks.values()), known_grads=known, **options)
    real = {blank: var for var, blank in blanks.items()} | dict(zip(copy.outputs, node.outputs))
    real |= {known[new]: found[old] for old, new in zip(node.outputs, copy.outputs) if new in known}
    guarded = (elementwise or name in _BY_ROW) and name not in _LINEAR and not copied_inputs(node)
    gradients = {}
    for var, part in zip(wanted, parts):
        if part is None:
            continue
        [part] = substitute([part], real)
        part = pt.switch(pt.isnan(part), 0.0, part) if guarded else part
        if elementwise:
            part = pt.second(found[result], part)
            axes = [k for k, n in enumerate(var.type.shape) if n == 1 != result.type.shape[k]]
            part = part.sum(axis=axes, keepdims=True) if axes else part
        tensor = isinstance(var.type, pt.TensorType) and part.type.shape != var.type.shape
        gradients[var] = pt.specify_shape(part, var.type.shape) if tensor else part
    return gradients


class WithGradient(Op):
    """From ``(value, *variables, *gradients)``, the scalar ``value``, which has those gradients."""

    __props__ = ("for_jax",)

    def __init__(self, for_jax: bool = False) -> None:
        self.for_jax = for_jax

    def make_node(self, *inputs: Variable) -> Apply:
        """Apply the op."""
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        """Return the value."""
        outputs[0][0] = inputs[0].copy()

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Keep PyTensor from differentiating the value's own graph."""
        count = len(node.inputs) // 2
        return [[False], *[[True]] * count, *[[False]] * count]

    def pullback(self, inputs: list[Variable], outputs: Any, weights: list[Variable]) -> list[Any]:
        """Return the gradients that were given."""
        count = len(inputs) // 2
        given = [(weights[0] * part).astype(part.dtype) for part in inputs[1 + count :]]
        return [DisconnectedType()(), *given, *(DisconnectedType()() for _ in given)]

    L_op = pullback  # PyTensor 2's name


def without_gradients(output: Variable) -> Variable:
    """Return a graph's value, without the graphs of the gradients that it carries."""
    return rewritten(
        [output], lambda node, new: new[0] if isinstance(node.op, WithGradient) else None
    )[0]


@node_rewriter([WithGradient])
def _drop_gradients(fgraph: Any, node: Apply) -> list[Variable] | None:
    """By now any gradient has been taken, and the value alone need not wait for it."""
    return None if node.op.for_jax else node.inputs[:1]


@node_rewriter([WithGradient])
def _keep_for_jax(fgraph: Any, node: Apply) -> list[Variable] | None:
    """JAX differentiates the compiled function itself, and so needs to be told the gradients."""
    _teach_jax()
    return None if node.op.for_jax else [WithGradient(for_jax=True)(*node.inputs)]


@cache
def _teach_jax() -> None:
    from jax.lax import stop_gradient
    from pytensor.link.jax.dispatch import jax_funcify

    def with_gradient(value: Any, *rest: Any) -> Any:
        pairs = zip(rest[: len(rest) // 2], rest[len(rest) // 2 :])
        zeros = [((x - stop_gradient(x)) * stop_gradient(slope)).sum() for x, slope in pairs]
        return sum(zeros, stop_gradient(value))

    jax_funcify.register(WithGradient)(lambda op, **kwargs: with_gradient)


register_specialize(_drop_gradients, name="pymc_stein_drop_gradients")
optdb.register("pymc_stein_gradients_for_jax", in2out(_keep_for_jax), "jax", position=0.9)
