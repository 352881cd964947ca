"""The most probable joint state: elimination with a maximum in place of each sum.

For a chain this is Viterbi's algorithm.
"""

import numpy as np
from numba import int64

from pymc_stein.marginal.discrete.elimination import Schedule, first_linked, unpack
from pymc_stein.native.calls import call, kernel, lean


@lean
def _maximise(s: Schedule, r: int, slots: np.ndarray, best: np.ndarray) -> float:
    """Eliminate one site, and return its message's largest entry.

    ``best`` gets its best digit for each state of its separator, at the slots of its message. A
    site that shares no factor has no message, and uses the first slot of its row.
    """
    i = r - first_linked(s)
    row = int64(s.row_start[r])
    size = int64(s.row_start[r + 1]) - row
    start = row if i < 0 else int64(s.message_start[i])
    width = 1 if i < 0 else int64(s.message_start[i + 1]) - start
    highest = -np.inf
    for j in range(width):
        top = -np.inf
        best[start + j] = 0
        for k in range(size):
            value = slots[row + k]
            if i >= 0:
                for m in range(s.input_start[i], s.input_start[i + 1]):
                    value += slots[s.input_slot[m] + s.maps[int64(s.input_map[m]) + j * size + k]]
            if value > top:
                top = value
                best[start + j] = k
        slots[start + j] = top
        highest = max(highest, top)
    for j in range(width):  # Or one huge entry would swallow the differences that follow it.
        slots[start + j] -= highest
    return highest


@lean
def _trace_back(s: Schedule, best: np.ndarray, digits: np.ndarray) -> None:
    for r in range(s.site.size - 1, -1, -1):
        i = r - first_linked(s)
        place = int64(s.row_start[r])
        if i >= 0:
            place = int64(s.message_start[i])
            stride = 1
            for k in range(s.separator_start[i], s.separator_start[i + 1]):
                other = int64(s.separator[k])
                place += stride * digits[s.site[other]]
                stride *= int64(s.row_start[other + 1]) - int64(s.row_start[other])
        digits[s.site[r]] = best[place]


@kernel
def best_states(
    packed: np.ndarray, handle: np.ndarray, rows: np.ndarray, digits: np.ndarray
) -> int:
    """Fill in all sites' digits for each row, whose tables the function behind a handle gives.

    Returns the first row at which no state is possible, or -1.
    """
    s = unpack(packed)
    slots = np.empty(int64(s.message_start[-1]) + 1)
    best = np.empty(slots.size, dtype=np.int64)
    for n in range(rows.shape[0]):
        tables = call(handle, rows[n])
        for k in range(slots.size):
            slots[k] = 0.0
        for k in range(s.target.size):
            slots[s.target[k]] += tables[k] if tables[k] < np.inf else -np.inf
        for r in range(s.site.size):
            if _maximise(s, r, slots, best) == -np.inf:
                return n
        _trace_back(s, best, digits[n])
    return -1
