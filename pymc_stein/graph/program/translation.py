"""Walk a PyTensor graph, and record it on a tape.

Whatever reads only data is computed by PyTensor, now. Any other op needs a rule.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.gradients import WithGradient
from pymc_stein.graph.ops import inner_graph, is_foreign, op_name
from pymc_stein.graph.program.cells import Cells, constant, is_slot, numbers
from pymc_stein.graph.program.operations import NotCovered
from pymc_stein.graph.program.tape import Tape

Rule = Callable[["Translation", Apply], Cells | Sequence[Cells]]

_RULES: dict[type | str, Rule] = {}
_STACKED: set[type | str] = set()

_LONGEST_LOOP = 1000
"""Each turn of a loop over a batch takes about a millisecond to record."""


def translates(*ops: type | str, stacked: bool = False) -> Callable[[Rule], Rule]:
    """Return a decorator that registers the rule for some ops.

    A rule takes the translation and a node, and returns the cells of the node's results. It may
    record a call of native code, with its pull-back: see ``Tape.call``.

    Parameters
    ----------
    *ops : type or str
        Classes of op. A name stands for PyTensor's or PyMC's op of that name, in any release.
    stacked : bool
        Whether the rule also serves a ``Blockwise`` of the op, whose operands have leading axes.
    """

    def register(rule: Rule) -> Rule:
        _RULES.update(dict.fromkeys(ops, rule))
        _STACKED.update(ops if stacked else ())
        return rule

    return register


def core_op(node: Apply) -> Any:
    """Return a node's op, or the one that its ``Blockwise`` repeats."""
    return node.op.core_op if isinstance(node.op, Blockwise) else node.op


def _key(node: Apply) -> type | str | None:
    """Find an op's rule. A user's subclass of one of PyTensor's ops may mean anything."""
    kind = type(core_op(node))
    if kind in _RULES:
        return kind
    if is_foreign(node):
        return None
    return next((base.__name__ for base in kind.__mro__ if base.__name__ in _RULES), None)


def _inputs_read(node: Apply) -> list[Variable]:
    if isinstance(node.op, WithGradient):
        return node.inputs[:1]
    if isinstance(node.op, Shape | Shape_i) and None not in node.inputs[0].type.shape:
        return []
    return node.inputs


class Translation:
    """The variables of a graph, each as cells or, if it is known, as a value.

    Attributes
    ----------
    check_bounds : bool
        Whether a failed check of a distribution's parameters gives minus infinity, or is ignored.
    """

    def __init__(self, tape: Tape, inputs: Mapping[Variable, Cells], check_bounds: bool) -> None:
        self.tape = tape
        self.check_bounds = check_bounds
        self._cells = dict(inputs)
        self._values: dict[Variable, Any] = {}

    def results(self, outputs: Sequence[Variable]) -> list[Cells]:
        """Translate all that some variables need, and return their cells."""
        pending = list(outputs)[::-1]
        while pending:
            var = pending[-1]
            if self._is_done(var):
                pending.pop()
            elif var.owner is None:
                self._values[var] = Evaluator({}).value(var)
            elif missing := [item for item in _inputs_read(var.owner) if not self._is_done(item)]:
                pending.extend(missing[::-1])
            else:
                self._translate(var.owner)
        return [self.cells(var) for var in outputs]

    def inner(
        self, inputs: Sequence[Variable], given: Sequence[Cells], outputs: Sequence[Variable]
    ) -> list[Cells]:
        """Translate another graph onto the same tape, with cells for its inputs."""
        other = Translation(self.tape, {}, self.check_bounds)
        for var, cells in zip(inputs, given, strict=True):
            other._bind(var, np.asarray(cells))
        return other.results(outputs)

    def branch(self, inputs: Mapping[Variable, Cells]) -> "Translation":
        """Return a translation that goes on from this one with more inputs, and leaves it alone."""
        other = Translation(self.tape, {**self._cells, **inputs}, self.check_bounds)
        other._values = dict(self._values)
        return other

    def is_known(self, var: Variable) -> bool:
        """Tell whether a variable is the same at every point."""
        return var in self._values

    def value(self, var: Variable, node: Apply) -> Any:
        """Return the value of an input that a node needs to know, such as a shape."""
        if var not in self._values:
            raise NotCovered(f"{op_name(node.outputs[0])} with a shape or a setting that changes")
        return self._values[var]

    def cells(self, var: Variable) -> Cells:
        """Return a variable's cells."""
        if var in self._cells:
            return self._cells[var]
        value = self._values[var]
        if scipy.sparse.issparse(value) or np.iscomplexobj(value):
            raise NotCovered(f"arithmetic on {var.type}")
        return constant(value)

    def operands(self, node: Apply) -> list[Cells]:
        """Return the cells of all of a node's inputs."""
        return [self.cells(var) for var in node.inputs]

    def _is_done(self, var: Variable) -> bool:
        return var in self._cells or var in self._values

    def _translate(self, node: Apply) -> None:
        if any(isinstance(var.type, RandomType) for var in node.inputs):
            raise NotCovered(op_name(node.outputs[0]))
        key = _key(node)
        # PyTensor would raise at a failed check, and an inner graph may hold one.
        has_own_way = isinstance(node.op, CheckAndRaise | OpFromGraph)
        if all(map(self.is_known, node.inputs)) and not has_own_way:
            self._compute(node)
        elif key is not None and (key in _STACKED or not isinstance(node.op, Blockwise)):
            self._keep(node, _RULES[key](self, node))
        elif isinstance(node.op, Blockwise):
            self._keep(node, self._loop_over_batch(node))
        elif isinstance(node.op, OpFromGraph):
            self._keep(node, self.results(inner_graph(node)))
        else:
            raise NotCovered(op_name(node.outputs[0]))

    def _compute(self, node: Apply) -> None:
        evaluator = Evaluator({var: self._values[var] for var in node.inputs})
        self._values.update({var: evaluator.value(var) for var in node.outputs})

    def _keep(self, node: Apply, results: Cells | Sequence[Cells]) -> None:
        listed = results if isinstance(results, list | tuple) else [results]
        for var, cells in zip(node.outputs, listed, strict=True):
            if var.dtype.startswith("complex"):
                raise NotCovered(f"{op_name(var)} of complex numbers")
            if not self._is_done(var):  # An input of the program may be one of several results.
                self._bind(var, np.asarray(cells))

    def _bind(self, var: Variable, cells: Cells) -> None:
        # An integer's NaN, from a failed assertion, has no value of that type.
        if is_slot(cells).any() or ("float" not in var.dtype and np.isnan(numbers(cells)).any()):
            self._cells[var] = cells
        else:
            self._values[var] = numbers(cells).astype(var.dtype)

    def _loop_over_batch(self, node: Apply) -> list[Cells]:
        depth = node.op.batch_ndim(node)
        stacks = self.operands(node)
        batch = np.broadcast_shapes(*(stack.shape[:depth] for stack in stacks))
        if not 0 < np.prod(batch) <= _LONGEST_LOOP:
            raise NotCovered(f"{op_name(node.outputs[0])} on a batch of the shape {batch}")
        stacks = [np.broadcast_to(stack, batch + stack.shape[depth:]) for stack in stacks]
        blanks = [var.type.clone(shape=var.type.shape[depth:])() for var in node.inputs]
        core = node.op.core_op.make_node(*blanks)
        found = [
            self.inner(blanks, [stack[index] for stack in stacks], core.outputs)
            for index in np.ndindex(batch)
        ]
        return [np.reshape(parts, batch + parts[0].shape) for parts in zip(*found)]
