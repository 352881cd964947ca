"""Write a ``scan`` whose steps do not depend on each other as operations on whole arrays.

The log density of a chain that was defined by a ``scan`` is such a loop: each step reads its own
value and the last from the chain, which is given.
"""

from collections.abc import Iterable

import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.shape import Shape, Shape_i

from pymc_stein.graph.ops import inner_graph, op_name
from pymc_stein.graph.rewriting import rewritten, substitute
from pymc_stein.graph.subscripts import READ_OPS, subscript


def without_maps(outputs: Iterable[Variable]) -> list[Variable]:
    """Replace the results of each loop that carries nothing from one step to the next."""
    outputs = list(outputs)
    results = [var for var in ancestors(outputs) if op_name(var) == "Scan"]
    new = {var: found for var in results if (found := _vectorised(var)) is not None}
    return substitute(outputs, new)


def first_step(result: Variable) -> Variable | None:
    """Return the first value that a loop adds to one of its results, as an ordinary expression."""
    node = result.owner
    op = node.op
    info = op.info
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    place = node.outputs.index(result)
    if info.as_while or info.n_mit_mot or place >= len(taps) + info.n_nit_sot:
        return None
    operands = node.inputs[1:]
    buffers = operands[info.n_seqs : info.n_seqs + len(taps)]
    given = [sequence[0] for sequence in operands[: info.n_seqs]]
    given += [buffer[tap - min(own)] for buffer, own in zip(buffers, taps) for tap in own]
    rest = operands[info.n_seqs + len(taps) :]
    untraced = len(node.outputs) - len(taps) - info.n_nit_sot
    given += rest[:untraced] + rest[untraced + info.n_nit_sot :]
    blanks, results = _step(node)
    return substitute([results[place]], dict(zip(blanks, given, strict=True)))[0]


def _step(node: Apply) -> tuple[list[Variable], list[Variable]]:
    """Return the inputs and the results of one step, as a graph of our own."""
    blanks = [var.type() for var in node.op.inner_inputs]
    return blanks, inner_graph(node, blanks)


def _vectorised(result: Variable) -> Variable | None:
    node = result.owner
    op = node.op
    mapped = list(op.outer_nitsot_outs(node.outputs))
    if op.info.as_while or result not in mapped:
        return None
    blanks, results = _step(node)
    step = op.inner_nitsot_outs(results)[mapped.index(result)]
    count = node.inputs[0]
    sequences = dict(zip(op.inner_seqs(blanks), op.outer_seqs(node.inputs)))
    shared = dict(zip(op.inner_non_seqs(blanks), op.outer_non_seqs(node.inputs)))
    read = set(ancestors([step])).intersection(blanks)
    if not read <= {*sequences, *shared} or read.isdisjoint(sequences):
        return None
    checks: dict[Variable, CheckParameterValue] = {}
    first = {blank: sequence[0] for blank, sequence in sequences.items()} | shared

    def prepared(own: Apply, inputs: list[Variable]) -> Variable | None:
        if isinstance(own.op, Shape | Shape_i):  # It is the same at every step.
            return own.op(*substitute(inputs, first))
        if not isinstance(own.op, CheckParameterValue):
            return None
        # A check has no vectorised form, so it is made once, on all steps together.
        checks.update(dict.fromkeys((_as_tensor(test) for test in inputs[1:]), own.op))
        return inputs[0]

    [step] = rewritten([step], prepared)
    outputs = substitute([step, *checks], shared)
    values, *tests = _for_all_steps(outputs, {var: own[:count] for var, own in sequences.items()})
    if values.ndim != result.ndim:
        return None
    for check, test in zip(checks.values(), tests):
        values = check(values, test.all())
    return values


def _for_all_steps(outputs: list[Variable], sequences: dict[Variable, Variable]) -> list[Variable]:
    """Give each variable that reads a sequence a first axis of steps."""
    new = dict(sequences)
    for node in toposort(outputs):
        if new.keys().isdisjoint(node.inputs):
            continue
        if isinstance(node.op, READ_OPS) and (found := _looked_up(node, new)) is not None:
            new[node.outputs[0]] = found
        else:
            inputs = {var: new.get(var, var) for var in node.inputs}
            new.update(zip(node.outputs, vectorize_graph(node.outputs, inputs)))
    return [new.get(var, var) for var in outputs]


def _looked_up(node: Apply, new: dict[Variable, Variable]) -> Variable | None:
    """Write ``p[last]`` for all steps as one lookup. PyTensor would loop over them."""
    indices = list(subscript(node))
    while indices and isinstance(indices[-1], slice) and indices[-1] == slice(None):
        indices.pop()
    are_whole = all(isinstance(item, Variable) and "int" in item.type.dtype for item in indices)
    if not are_whole or new.keys().isdisjoint(indices):
        return None
    depth = max(item.type.ndim for item in indices)
    key = [
        pt.expand_dims(new[item], tuple(range(1, 1 + depth - item.type.ndim)))
        if item in new
        else pt.as_tensor(item)
        for item in indices
    ]
    array = node.inputs[0]
    if array in new:
        array = new[array]
        key.insert(0, pt.arange(array.shape[0]).dimshuffle(0, *["x"] * depth))
    return array[tuple(key)]


def _as_tensor(test: Variable) -> Variable:
    return test.owner.inputs[0] if op_name(test) == "ScalarFromTensor" else pt.as_tensor(test)
