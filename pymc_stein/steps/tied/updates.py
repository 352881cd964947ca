"""A log density as a circuit of single numbers, kept up to date as the sites move."""

from typing import NamedTuple

import numpy as np

from pymc_stein.graph.program.interpreter import apply_elementwise
from pymc_stein.graph.program.operations import Code
from pymc_stein.graph.program.pointers import at, start_of
from pymc_stein.native.calls import call_into, hot, inner, lean

# Columns of ``CircuitState.node``. The last row closes the range of readers.
CODE, FIRST, SECOND, THIRD, LEVEL, READERS, COPIES, NEXT = range(8)
POINT_START = 1
"""The node of a point's first element."""
END = -1
IDLE = -2
"""In ``NEXT``: the node is the last in its queue, or is in none."""


class CircuitState(NamedTuple):
    """The arrays of one log density. A node is one number, and reads nodes of lower levels.

    A node's code is a program's, with its operands in ``FIRST`` to ``THIRD``. But ``DOT`` adds
    up the ``listed`` nodes from ``SECOND`` to ``THIRD``, ``GATHER`` picks one of those by the node
    ``FIRST``, and ``CALL`` evaluates the program ``handles[SECOND]`` at the point. The density is
    the sum of the nodes, each taken ``COPIES`` times.
    """

    node: np.ndarray
    value: np.ndarray
    """Each node's value, and then one spare place."""
    order: np.ndarray
    """The nodes that are computed, each after those that it reads."""
    readers: np.ndarray
    listed: np.ndarray
    weights: np.ndarray
    calls: np.ndarray
    """For each code, the one by which the interpreter runs it, and any C function's address."""
    handles: np.ndarray
    """The first program fills the nodes that follow the point: all that no site affects."""
    point_size: int
    faults: int
    """The node that counts the indices out of range and the failed assertions."""
    queue: np.ndarray
    """For each level, the first node that waits to be computed."""
    changed: np.ndarray
    before: np.ndarray
    """The nodes that the last trial changed, and their values before it."""


@inner
def _call(c: CircuitState, program: int, node: int) -> None:
    point = c.value[POINT_START : POINT_START + c.point_size]
    call_into(c.handles[program], point, c.value, node)


@hot
def _compute(c: CircuitState, k: int) -> None:
    code = c.node[k, CODE]
    first = c.node[k, FIRST]
    second = c.node[k, SECOND]
    third = c.node[k, THIRD]
    if code > Code.CALL:
        values = start_of(c.value)
        operands = (at(values, first), at(values, second), at(values, third))
        spare = at(values, c.value.size - 1)
        kind, address = c.calls[code, 0], c.calls[code, 1]
        apply_elementwise(kind, 1, at(values, k), operands, address, spare)
    elif code == Code.DOT:
        total = 0.0
        for place in range(second, third):
            total += c.weights[place] * c.value[c.listed[place]]
        c.value[k] = total
    elif code == Code.GATHER:
        position = c.value[first]
        inside = 0 <= position < third - second
        c.value[k] = c.value[c.listed[second + int(position)]] if inside else np.nan
    else:
        _call(c, second, k)


@lean
def load(c: CircuitState, point: np.ndarray) -> None:
    """Compute every node at a point. An error may have left a trial half done."""
    for k in range(c.point_size):
        c.value[POINT_START + k] = point[k]
    _call(c, 0, POINT_START + c.point_size)
    for k in c.order:
        _compute(c, k)
        c.node[k, NEXT] = IDLE
    for level in range(c.queue.size):
        c.queue[level] = END


@hot
def store(c: CircuitState, point: np.ndarray) -> None:
    """Write the current point."""
    for k in range(c.point_size):
        point[k] = c.value[POINT_START + k]


@hot
def _wake_readers(c: CircuitState, k: int) -> int:
    """Queue the nodes that read one, and return how many were not waiting yet."""
    woken = 0
    for place in range(c.node[k, READERS], c.node[k + 1, READERS]):
        reader = c.readers[place]
        if c.node[reader, NEXT] == IDLE:
            level = c.node[reader, LEVEL]
            c.node[reader, NEXT] = c.queue[level]
            c.queue[level] = reader
            woken += 1
    return woken


@lean
def try_move(c: CircuitState, nodes: np.ndarray, amounts: np.ndarray, thorough: bool) -> int:
    """Add amounts to the nodes of some sites, and return how many nodes ``changed`` then lists.

    Work stops at a node that keeps its value, and altogether at a term of minus infinity. If
    ``thorough``, every node that reads the sites is computed and listed.
    """
    waiting = 0
    for count in range(nodes.size):
        k = nodes[count]
        c.changed[count] = k
        c.before[count] = c.value[k]
        c.value[k] += amounts[count]
        waiting += _wake_readers(c, k)
    count = nodes.size
    hopeless = False
    level = 0
    while waiting > 0:
        while c.queue[level] == END:
            level += 1
        k = c.queue[level]
        c.queue[level] = c.node[k, NEXT]
        c.node[k, NEXT] = IDLE
        waiting -= 1
        if hopeless:
            continue
        old = c.value[k]
        _compute(c, k)
        if thorough or c.value[k] != old:
            c.changed[count] = k
            c.before[count] = old
            count += 1
            waiting += _wake_readers(c, k)
            hopeless = not thorough and c.node[k, COPIES] > 0 and c.value[k] == -np.inf
    return count


@hot
def density_change(c: CircuitState, count: int) -> float:
    """Return the last trial's change in the log density, or -inf if that is no longer finite."""
    change = 0.0
    for place in range(count):
        k = c.changed[place]
        if c.node[k, COPIES] > 0:
            if c.value[k] == -np.inf:
                return -np.inf
            change += c.node[k, COPIES] * (c.value[k] - c.before[place])
    if c.value[c.faults] > 0.0:
        raise IndexError(
            "An index that depends on the model's variables is out of bounds, or an assertion "
            "about them does not hold, at values that no distribution rules out."
        )
    return change if np.isfinite(change) else -np.inf


@hot
def undo(c: CircuitState, count: int) -> None:
    """Take the last trial back."""
    for place in range(count):
        c.value[c.changed[place]] = c.before[place]
