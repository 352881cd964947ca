"""Bring a graph to the form that the rest of this layer reads."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.features import Feature
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.graph.utils import InconsistencyError
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape

from pymc_stein.graph.lock import COMPILING

_PARTIAL = (pytensor.scalar.Pow, pytensor.scalar.IntDiv, pytensor.scalar.Mod)


class _NoEndlessShapes(Feature):
    """Stop a loop in PyTensor 2, which rewrites ``0 / x`` as zeros in the shape of ``0 / x``."""

    def __init__(self) -> None:
        self.turns: Counter[Variable] = Counter()
        self.looping = False

    def on_change_input(
        self, fgraph: Any, node: Any, i: int, var: Variable, new_var: Variable, reason: Any = None
    ) -> None:
        if isinstance(node.op, Shape) and reason and var.owner:
            self.turns[var] += 1
            # The old form stays in the graph for its shape, and so is rewritten again and again.
            self.looping |= self.turns[var] > 10 and var in ancestors([new_var])

    def validate(self, fgraph: FunctionGraph) -> None:
        looping = self.looping
        self.looping = False
        if looping:
            raise InconsistencyError("A rewrite would never end.")


def _require_exact(outputs: Sequence[Variable]) -> None:
    for var in ancestors(outputs):
        if isinstance(var.type, RandomType):
            raise ValueError(
                "The expression is random (it holds a Minibatch, a Simulator, or a variable that "
                "is not part of the model), so it has no exact value at a draw."
            )


def defined_everywhere(outputs: Sequence[Variable], check_bounds: bool = True) -> list[Variable]:
    """Make a log density minus infinity, and no error, where its parameters are invalid.

    This is all of :func:`stabilise` that a program needs, since that finds its own stable forms.
    """

    def rule(node: Apply, inputs: list[Variable]) -> Variable | None:
        if not isinstance(node.op, CheckParameterValue):
            return _whole_arithmetic(node, inputs)
        if not check_bounds:
            return inputs[0]
        if not node.op.can_be_replaced_by_ninf:
            return None
        valid = reduce(pt.and_, inputs[1:])
        return pt.switch(valid, inputs[0], -np.inf).astype(node.outputs[0].dtype)

    _require_exact(outputs)
    return rewritten(outputs, rule)


def stabilise(outputs: Sequence[Variable], check_bounds: bool = True) -> list[Variable]:
    """Apply the rewrites that decide a log density's value: stable forms, and checks to -inf."""
    _require_exact(outputs)
    checks = (
        "local_check_parameter_to_ninf_switch" if check_bounds else "local_remove_check_parameter"
    )
    roots = [var for var in ancestors(outputs) if var.owner is None]
    copies = clone_replace(list(outputs), {root: root for root in roots})
    with COMPILING, pytensor.config.change_flags(cxx=""):  # Folding constants needs no compiler.
        graph = FunctionGraph(outputs=rewritten(copies, _whole_arithmetic), clone=False)
        graph.attach_feature(_NoEndlessShapes())
        rewrite_graph(graph, include=("canonicalize", "stabilize", checks))
    return rewritten(graph.outputs, _stable_complement)


def _is(var: Variable, scalar_op: type) -> bool:
    return var.owner is not None and isinstance(getattr(var.owner.op, "scalar_op", None), scalar_op)


def _stable_complement(node: Apply, inputs: list[Variable]) -> Variable | None:
    """Write ``log1p(-1 * sigmoid(x))`` as ``-softplus(x)``, which PyTensor 2 does only later.

    Past a logit of 37 the sigmoid is one, so the value would be lost and the gradient NaN.
    """
    result = node.outputs[0]
    if not (_is(result, pytensor.scalar.Log1p) and _is(inputs[0], pytensor.scalar.Mul)):
        return None
    sign, chance, *others = inputs[0].owner.inputs
    if others or not _is(chance, pytensor.scalar.Sigmoid) or np.any(getattr(sign, "data", 0) != -1):
        return None
    return -pt.softplus(chance.owner.inputs[0]) if chance.type == result.type else None


def rewritten(
    outputs: Iterable[Variable], rule: Callable[[Apply, list[Variable]], Variable | None]
) -> list[Variable]:
    """Copy a graph from its inputs up. The rule gets each node and its inputs as they now are."""
    outputs = list(outputs)
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [new.get(var, var) for var in node.inputs]
        if (result := rule(node, inputs)) is not None:
            new[node.outputs[0]] = result
        elif any(var in new for var in node.inputs):
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs, strict=False).outputs))
    return [new.get(var, var) for var in outputs]


def _whole_arithmetic(node: Apply, inputs: list[Variable]) -> Variable | None:
    """Give integer powers and divisions a value everywhere, as compiled code has.

    A table holds impossible states too, where ``2 ** (n - k)`` or ``n // k`` would raise.
    """
    op = node.op
    result = node.outputs[0]
    if isinstance(op, Elemwise) and isinstance(op.scalar_op, _PARTIAL) and "int" in result.dtype:
        return _everywhere(op, *inputs).astype(result.dtype)
    return None


def _everywhere(op: Elemwise, left: Variable, right: Variable) -> Variable:
    if not isinstance(op.scalar_op, pytensor.scalar.Pow):
        zero = pt.eq(right, 0)
        return pt.switch(zero, 0, op(left, right + zero))
    # A negative power is a fraction, and so zero, unless the base is 1 or -1.
    return pt.switch((right < 0) & pt.neq(abs(left), 1), 0, op(left, abs(right)))


def with_real_powers(output: Variable) -> Variable:
    """Take whole powers in doubles, since ``2 ** n`` wraps round to zero far in a count's tail."""

    def real(node: Apply, inputs: list[Variable]) -> Variable | None:
        is_power = isinstance(getattr(node.op, "scalar_op", None), pytensor.scalar.Pow)
        if not is_power or "int" not in node.outputs[0].dtype:
            return None
        return pt.trunc(inputs[0].astype("float64") ** inputs[1])

    try:
        return rewritten([output], real)[0]
    except (TypeError, IndexError):  # An index, or an operation on bits, needs its whole number.
        return output


def descendants(outputs: Iterable[Variable], sources: Iterable[Variable]) -> set[Variable]:
    """Return the sources, and every variable of a graph that is computed from one."""
    found = set(sources)
    for node in toposort(outputs):
        if not found.isdisjoint(node.inputs):
            found.update(node.outputs)
    return found


def frontier(outputs: Iterable[Variable], stop: Callable[[Variable], bool]) -> list[Variable]:
    """Return the dense tensors nearest to the outputs for which ``stop`` holds."""
    found: list[Variable] = []
    seen: set[Variable] = set()
    pending = list(outputs)[::-1]
    while pending:
        var = pending.pop()
        if var in seen:
            continue
        seen.add(var)
        if type(var.type) is pt.TensorType and stop(var):
            found.append(var)
        elif var.owner is not None:
            pending.extend(var.owner.inputs[::-1])
    return found


def substitute(outputs: Iterable[Variable], replace: dict[Variable, Variable]) -> list[Variable]:
    """Copy a graph with some variables replaced, leaving the replacements' own graphs alone."""
    outputs = list(outputs)
    memo = dict(replace)
    for node in toposort(outputs, blockers=replace):
        inputs = [memo.get(var, var) for var in node.inputs]
        if any(new is not old for new, old in zip(inputs, node.inputs)):
            copy = node.clone_with_new_inputs(inputs, strict=False)
            for old, new in zip(node.outputs, copy.outputs):
                memo.setdefault(old, new)
    return [memo.get(var, var) for var in outputs]


def share_branches(output: Variable) -> Variable:
    """Write ``switch(c, f(a), f(b))`` as ``f(switch(c, a, b))``, since both branches are run."""
    shared = {}
    for node in toposort([output]):
        if not isinstance(getattr(node.op, "scalar_op", None), pytensor.scalar.Switch):
            continue
        (condition, first, second) = node.inputs
        ops = []
        while (
            first.owner
            and second.owner
            and isinstance(first.owner.op, Elemwise)
            and first.owner.op == second.owner.op
            and [len(first.owner.inputs), len(first.owner.outputs)] == [1, 1]
            and first.owner.inputs[0].dtype == second.owner.inputs[0].dtype
        ):
            ops.append(first.owner.op)
            [first] = first.owner.inputs
            [second] = second.owner.inputs
        if ops:
            shared[node.outputs[0]] = reduce(
                lambda value, op: op(value), ops[::-1], pt.switch(condition, first, second)
            )
    return substitute([output], shared)[0]


def merge_branch_logarithms(output: Variable) -> Variable:
    """Write ``switch(y, log(p), log1p(-p))``, a Bernoulli's log density, with one logarithm.

    That costs an absolute 1e-16, which is nothing to a log density.
    """

    def argument(var: Variable) -> Variable | None:
        op = getattr(var.owner and var.owner.op, "scalar_op", None)
        if var.dtype != "float64" or not isinstance(
            op, pytensor.scalar.Log | pytensor.scalar.Log1p
        ):
            return None
        [x] = var.owner.inputs
        return x if isinstance(op, pytensor.scalar.Log) else 1.0 + x

    def merge(node: Apply, inputs: list[Variable]) -> Variable | None:
        if not isinstance(getattr(node.op, "scalar_op", None), pytensor.scalar.Switch):
            return None
        first, second = map(argument, inputs[1:])
        if first is None or second is None or inputs[1].type.shape != node.outputs[0].type.shape:
            return None  # Small branches are cheaper as they are.
        return pt.log(pt.switch(inputs[0], first, second))

    return rewritten([output], merge)[0]


def section(buffer: Variable, start: int, shape: tuple[int, ...], dtype: str) -> Variable:
    """Return the array that is stored flat in a buffer from ``start`` on."""
    size = 1
    for length in shape:
        size *= length
    if not shape:
        return buffer[start].astype(dtype)
    part = pt.specify_shape(buffer[start : start + size], (size,))
    return (part if len(shape) == 1 else part.reshape(shape)).astype(dtype)


def flatten(outputs: Sequence[Variable]) -> Variable:
    """Join arrays into one vector of doubles."""
    parts = [pt.as_tensor(output).astype("float64").ravel() for output in outputs]
    return parts[0] if len(parts) == 1 else pt.concatenate(parts)
