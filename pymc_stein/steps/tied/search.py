"""Move sites until their density is positive.

An impossible term is so because of some comparison, such as a count below its detections. The gap
between the two sides tells how far the term is from possible (Korel's branch distance, 1990), and
the search descends the sum of those gaps.
"""

import numpy as np

from pymc_stein.graph.program.operations import Code
from pymc_stein.native.calls import hot, inner, kernel, lean
from pymc_stein.native.stream import exponential
from pymc_stein.steps.tied.kernel import MOVES_PER_SITE
from pymc_stein.steps.tied.proposal import (
    Moves,
    draw_direction,
    draw_multiple,
    has_ties,
    scale_move,
    tuned_reach,
)
from pymc_stein.steps.tied.updates import (
    CODE,
    COPIES,
    FIRST,
    LEVEL,
    READERS,
    SECOND,
    THIRD,
    CircuitState,
    load,
    store,
    try_move,
    undo,
)


@hot
def _is_test(c: CircuitState, k: int) -> bool:
    """Tell whether a node is a comparison, or logic on one."""
    while c.node[k, CODE] == Code.WHERE or c.node[k, CODE] == Code.MULTIPLY:
        k = c.node[k, FIRST]
    return Code.LESS <= c.node[k, CODE] <= Code.EQUAL


@hot
def _is_to_blame(c: CircuitState, operand: int, k: int) -> bool:
    """Tell whether an operand makes a node infinite, or false, as it is itself."""
    if np.isfinite(c.value[k]):
        return c.value[operand] == 0.0 and c.node[operand, LEVEL] > 0
    return not np.isfinite(c.value[operand])


@lean
def _gap(c: CircuitState, k: int) -> float:
    """Follow a term down to the comparison that rules it out. Any gap is at least one."""
    if np.isfinite(c.value[k]):
        return 0.0
    while True:
        code = c.node[k, CODE]
        first = c.node[k, FIRST]
        second = c.node[k, SECOND]
        cause = -1
        if code == Code.WHERE:
            branch = second if c.value[first] != 0.0 else c.node[k, THIRD]
            cause = branch if c.node[branch, LEVEL] > 0 else first
        elif code == Code.EQUAL and _is_test(c, first):  # A negation
            cause = first
        elif Code.LESS <= code <= Code.EQUAL:
            gap = abs(c.value[first] - c.value[second])
            return 1.0 + gap if np.isfinite(gap) else 1.0
        elif code == Code.DOT:
            for place in range(second, c.node[k, THIRD]):
                cause = c.listed[place] if _is_to_blame(c, c.listed[place], k) else cause
        elif code > Code.CALL and _is_to_blame(c, first, k):
            cause = first
        elif code > Code.CALL and _is_to_blame(c, second, k):
            cause = second
        if cause < 0:
            return 1.0
        k = cause


@inner
def _suspects(c: CircuitState, gaps: np.ndarray) -> np.ndarray:
    """Tell which nodes some impossible term is computed from."""
    found = np.zeros(gaps.size, dtype=np.bool_)
    for k in range(len(c.node) - 2, -1, -1):
        found[k] = gaps[k] > 0.0
        for place in range(c.node[k, READERS], c.node[k + 1, READERS]):
            found[k] |= found[c.readers[place]]
    return found


@kernel
def descend(
    c: CircuitState,
    m: Moves,
    point: np.ndarray,
    stream: np.ndarray,
    weights: np.ndarray,
    temperature: float,
    reaches: np.ndarray,
    everywhere: bool,
) -> np.ndarray:
    """Make one sweep of a point in place, and return each node's gap, which is zero if possible.

    Gaps count by their ``weights``, and their sum may grow by about ``temperature``. Where it
    stays the same, the terms that are finite decide, which keeps the counts of a likely size.
    Moves start ``everywhere``, or else only from the sites of impossible terms.
    """
    load(c, point)
    gaps = np.zeros(weights.size)
    for k in range(gaps.size):
        if c.node[k, COPIES] > 0:
            gaps[k] = _gap(c, k)
    suspects = _suspects(c, gaps)
    for site in range(m.node.size):
        if not (everywhere or suspects[m.node[site]]):
            continue
        for turn in range(MOVES_PER_SITE):
            tied = turn > 0 and has_ties(m, site)
            length = draw_direction(m, site, tied, stream)
            reach = reaches[site, int(tied)]
            multiple = draw_multiple(reach, stream)
            if not scale_move(m, c, length, multiple):
                continue
            count = try_move(c, m.nodes[:length], m.amounts[:length], np.True_)
            growth = 0.0
            change = 0.0
            for place in range(count):
                k = c.changed[place]
                if c.node[k, COPIES] > 0:
                    growth += weights[k] * (_gap(c, k) - gaps[k])
                    difference = c.value[k] - c.before[place]
                    change += c.node[k, COPIES] * difference if np.isfinite(difference) else 0.0
            luck = exponential(stream)
            accepted = -change < luck if growth == 0.0 else growth < temperature * luck
            if accepted:
                for k in c.changed[:count]:
                    gaps[k] = _gap(c, k) if c.node[k, COPIES] > 0 else 0.0
            else:
                undo(c, count)
            reaches[site, int(tied)] = tuned_reach(reach, multiple, accepted, 1.0)
    store(c, point)
    return gaps
