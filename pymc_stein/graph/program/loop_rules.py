"""The rule for a short ``scan``, which is written out step by step."""

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort

from pymc_stein.graph.program.cells import Cells
from pymc_stein.graph.program.operations import NotCovered
from pymc_stein.graph.program.translation import Translation, translates

MOST_NODES = 20_000
"""To record so many ops, with their derivatives, takes about as long as compiling a loop does."""

_MOST_SLOTS = 3_000_000
"""Past this, the steps written out would take hundreds of megabytes to build."""


@translates("Scan")
def _scan(graph: Translation, node: Apply) -> list[Cells]:
    op = node.op
    info = op.info
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    count = int(graph.value(node.inputs[0], node))
    nodes = count * len(list(toposort(op.inner_outputs)))
    traced = len(node.outputs) == len(taps) + info.n_nit_sot
    if info.as_while or info.n_mit_mot or not traced or count < 1 or nodes > MOST_NODES:
        raise NotCovered("Scan")
    operands = graph.operands(node)[1:]
    sequences = operands[: info.n_seqs]
    buffers = operands[info.n_seqs : info.n_seqs + len(taps)]
    others = operands[info.n_seqs + len(taps) + info.n_nit_sot :]
    histories = [list(buffer[: -min(own)]) for buffer, own in zip(buffers, taps)]
    histories += [[] for _ in range(info.n_nit_sot)]
    start = graph.tape.size
    for step in range(count):
        given = [sequence[step] for sequence in sequences]
        given += [history[tap] for history, own in zip(histories, taps) for tap in own]
        results = graph.inner(op.inner_inputs, given + others, op.inner_outputs)
        for history, result in zip(histories, results):
            history.append(result)
        if graph.tape.size - start > _MOST_SLOTS * (step + 10) / count:
            raise NotCovered("Scan")
    # Rewriting may have shortened an output to its last steps.
    lengths = [len(buffer) for buffer in buffers]
    lengths += [int(graph.value(var, node)) for var in op.outer_nitsot(node.inputs)]
    if any(length > len(history) for length, history in zip(lengths, histories)):
        raise NotCovered("Scan")
    return [np.stack(history[-length:]) for length, history in zip(lengths, histories)]
