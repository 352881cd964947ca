"""Variable elimination: the sum over all states of some sites, its beliefs, and exact draws.

Sites are numbered in the order in which they go. Eliminating one multiplies its own row by the
factors and the messages that wait for it, and sums it out. That leaves a message on its
*separator*, and its law given the separator. Going back through those laws gives the beliefs, or a
draw. Products are of probabilities, with one exponential for each entry, unless one could
underflow: then the whole pass is made again in logarithms.
"""

from typing import NamedTuple

import numpy as np
from numba import carray, int64, types

from pymc_stein.native.calls import call, exported, hot, inner, kernel, lean
from pymc_stein.native.exponential import exponentiate
from pymc_stein.native.stream import uniform

_TINY = 1e-150
"""The product of two numbers above this cannot underflow, so no loss goes unseen."""
_LOG_TINY = np.log(_TINY)


class Schedule(NamedTuple):
    """The steps of one sum. *Slots* hold the sites' rows, the factors' rows and the messages."""

    target: np.ndarray
    """The slot to which each entry of the tables is added."""
    row_start: np.ndarray
    row_count: np.ndarray
    """How many factors share each row. The sites' rows come first."""
    message_start: np.ndarray
    """By linked site, as is all that follows. The sites before those share no factor."""
    law_start: np.ndarray
    input_start: np.ndarray
    input_slot: np.ndarray
    input_map: np.ndarray
    """Where in ``maps`` an input's place is listed for each entry of the clique."""
    maps: np.ndarray
    separator_start: np.ndarray
    separator: np.ndarray
    site: np.ndarray
    """Each site's number in the model."""


HEADER = len(Schedule._fields) + 1


def pack(schedule: Schedule) -> np.ndarray:
    """Return a schedule as one array, unsigned to spare Numba its test for negative indices."""
    ends = np.cumsum([HEADER, *map(len, schedule)])
    return np.concatenate([ends, *schedule]).astype(np.uint32)


@inner  # A function that returns arrays must count their references.
def unpack(p: np.ndarray) -> Schedule:
    """Undo :func:`pack`."""
    return Schedule(
        p[p[0] : p[1]], p[p[1] : p[2]], p[p[2] : p[3]], p[p[3] : p[4]], p[p[4] : p[5]],
        p[p[5] : p[6]], p[p[6] : p[7]], p[p[7] : p[8]], p[p[8] : p[9]], p[p[9] : p[10]],
        p[p[10] : p[11]], p[p[11] : p[12]],
    )  # fmt: skip


@hot
def first_linked(s: Schedule) -> int:
    """Return how many sites share no factor with another."""
    return s.site.size - (s.law_start.size - 1)


@lean
def load_rows(s: Schedule, tables: np.ndarray, slots: np.ndarray) -> float:
    """Add the tables up in their rows, and take each row's largest entry out of it."""
    for k in range(slots.size):
        slots[k] = 0.0
    for k in range(s.target.size):
        slots[s.target[k]] += tables[k] if tables[k] < np.inf else -np.inf
    total = 0.0
    for r in range(s.row_count.size):
        top = -np.inf
        for k in range(s.row_start[r], s.row_start[r + 1]):
            top = max(top, slots[k])
        for k in range(s.row_start[r], s.row_start[r + 1]):
            slots[k] -= top
        total += top * s.row_count[r]
    return total


@lean
def sum_alone(s: Schedule, slots: np.ndarray) -> float:
    """Turn the rows of the sites that share no factor into their laws."""
    exponentiate(slots[: s.row_start[first_linked(s)]])
    logs = 0.0
    product = 1.0
    for r in range(first_linked(s)):
        total = 0.0
        for k in range(s.row_start[r], s.row_start[r + 1]):
            total += slots[k]
        inverse = 1.0 / total
        for k in range(s.row_start[r], s.row_start[r + 1]):
            slots[k] *= inverse
        product *= total
        if product > 1e200:  # One logarithm serves hundreds of sites.
            logs = logs + np.log(product)
            product = 1.0
    return logs + np.log(product)


@hot
def _multiply_out(
    s: Schedule, i: int, own: np.ndarray, slots: np.ndarray, laws: np.ndarray, size: int, width: int
) -> tuple[float, bool]:
    """Eliminate one site. Return the message's largest entry, and whether any product was tiny."""
    law = laws[s.law_start[i] :]
    message = slots[s.message_start[i] :]
    lost = False
    top = 0.0
    for j in range(width):
        for k in range(size):
            law[j * size + k] = own[k]
    for m in range(s.input_start[i], s.input_start[i + 1]):
        given = slots[s.input_slot[m] :]
        places = s.maps[s.input_map[m] :]
        for c in range(size * width):
            law[c] *= given[places[c]]
            lost |= (law[c] < _TINY) & (law[c] > 0.0)
    for j in range(width):
        total = 0.0
        for k in range(size):
            total += law[j * size + k]
        message[j] = total
        top = max(top, total)
        inverse = 1.0 / max(total, _TINY)
        for k in range(size):
            law[j * size + k] *= inverse
    return top, lost


@lean
def _sum_linked(s: Schedule, slots: np.ndarray, laws: np.ndarray) -> float:
    """Eliminate the linked sites in probabilities. Return NaN if that could lose a state."""
    first = first_linked(s)
    logs = 0.0
    lost = False
    rows = slots[s.row_start[first] : s.row_start[-1]]
    for k in range(rows.size):
        lost |= (rows[k] < _LOG_TINY) & (rows[k] > -np.inf)
    exponentiate(rows)
    for i in range(s.law_start.size - 1):
        own = slots[s.row_start[first + i] :]
        size = int64(s.row_start[first + i + 1]) - int64(s.row_start[first + i])
        width = int64(s.message_start[i + 1]) - int64(s.message_start[i])
        if size == 2 and width == 2:  # Known lengths let the compiler unroll the commonest chains.
            top, tiny = _multiply_out(s, i, own, slots, laws, 2, 2)
        elif size == 3 and width == 3:
            top, tiny = _multiply_out(s, i, own, slots, laws, 3, 3)
        else:
            top, tiny = _multiply_out(s, i, own, slots, laws, size, width)
        if lost or tiny or not top < np.inf:
            return np.nan
        if top == 0.0:
            return -np.inf
        if width == 1 or not 1e-10 < top < 1e10:  # Most steps can do without scaling.
            logs += np.log(top)
            for k in range(s.message_start[i], s.message_start[i + 1]):
                lost |= (slots[k] < _TINY * top) & (slots[k] > 0.0)
                slots[k] /= top
    return logs


@lean
def _sum_linked_in_logs(s: Schedule, slots: np.ndarray, laws: np.ndarray) -> float:
    first = first_linked(s)
    logs = 0.0
    for i in range(s.law_start.size - 1):
        own = slots[s.row_start[first + i] : s.row_start[first + i + 1]]
        law = laws[s.law_start[i] : s.law_start[i + 1]]
        message = slots[s.message_start[i] : s.message_start[i + 1]]
        highest = -np.inf
        for j in range(message.size):
            row = law[j * own.size : (j + 1) * own.size]
            top = -np.inf
            total = 0.0
            for k in range(own.size):
                row[k] = own[k]
                for m in range(s.input_start[i], s.input_start[i + 1]):
                    place = s.maps[int64(s.input_map[m]) + j * own.size + k]
                    row[k] += slots[s.input_slot[m] + place]
                top = max(top, row[k])
            for k in range(own.size):
                row[k] = np.exp(row[k] - top) if top > -np.inf else 0.0
                total += row[k]
            for k in range(own.size):
                row[k] /= max(total, 1.0)
            message[j] = top + np.log(total)
            highest = max(highest, message[j])
        if highest == -np.inf:
            return highest
        for j in range(message.size):
            message[j] -= highest
        logs += highest
    return logs


@lean
def eliminate(s: Schedule, tables: np.ndarray, slots: np.ndarray, laws: np.ndarray) -> float:
    """Return the log of the sum. Leave the lone sites' laws in their rows, the rest in ``laws``."""
    total = load_rows(s, tables, slots)
    if not total > -np.inf:
        return -np.inf
    linked = _sum_linked(s, slots, laws)
    if np.isnan(linked):
        load_rows(s, tables, slots)
        linked = _sum_linked_in_logs(s, slots, laws)
    return total + linked + sum_alone(s, slots)


@hot
def _pass_back(
    s: Schedule, i: int, own: np.ndarray, slots: np.ndarray, laws: np.ndarray, size: int, width: int
) -> None:
    joint = laws[s.law_start[i] :]
    message = slots[s.message_start[i] :]
    for j in range(width):
        for k in range(size):
            joint[j * size + k] *= message[j]
            own[k] += joint[j * size + k]
    for m in range(s.input_start[i], s.input_start[i + 1]):
        given = slots[s.input_slot[m] :]
        places = s.maps[s.input_map[m] :]
        for c in range(size * width):
            given[places[c]] += joint[c]


@lean
def believe(s: Schedule, slots: np.ndarray, laws: np.ndarray) -> None:
    """After :func:`eliminate`, put in each slot its probability, summed over those that share it.

    ``laws`` become the cliques' joint laws.
    """
    first = first_linked(s)
    for k in range(s.row_start[first], slots.size):
        slots[k] = 0.0
    for i in range(s.law_start.size - 2, -1, -1):
        own = slots[s.row_start[first + i] :]
        size = int64(s.row_start[first + i + 1]) - int64(s.row_start[first + i])
        width = int64(s.message_start[i + 1]) - int64(s.message_start[i])
        if s.separator_start[i] == s.separator_start[i + 1]:
            slots[s.message_start[i]] = 1.0
        if size == 2 and width == 2:
            _pass_back(s, i, own, slots, laws, 2, 2)
        elif size == 3 and width == 3:
            _pass_back(s, i, own, slots, laws, 3, 3)
        else:
            _pass_back(s, i, own, slots, laws, size, width)


@inner
def workspace(s: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """Return room for the slots, with a spare one for entries that mean nothing, and the laws."""
    return np.empty(int64(s.message_start[-1]) + 1), np.empty(int64(s.law_start[-1]))


def _total_and_beliefs(packed: int, tables: int, beliefs: int) -> float:
    s = unpack(carray(packed, carray(packed, HEADER, np.uint32)[-1], np.uint32))
    slots, laws = workspace(s)
    total = eliminate(s, carray(tables, s.target.size, np.float64), slots, laws)
    out = carray(beliefs, s.target.size, np.float64)
    believe(s, slots, laws)
    for k in range(out.size):
        out[k] = slots[s.target[k]] if total > -np.inf else 0.0
    return total


total_and_beliefs = exported(_total_and_beliefs, types.float64(*[types.voidptr] * 3))
"""From the addresses of a packed schedule and of the tables: the log of the sum, and at a third
address its derivative in each entry, which is that entry's probability."""


@hot
def draw_digit(law: np.ndarray, size: int, u: float) -> int:
    """Invert a law's distribution function, without a branch that could not be predicted."""
    total = 0.0
    for k in range(size):
        total += law[k]
    level = u * total
    running = 0.0
    digit = 0
    for k in range(size - 1):
        running += law[k]
        digit += running <= level
    return digit


@lean
def draw_state(
    s: Schedule, slots: np.ndarray, laws: np.ndarray, stream: np.ndarray, digits: np.ndarray
) -> None:
    """After :func:`eliminate`, draw each site given those that went after it."""
    first = first_linked(s)
    for r in range(s.site.size - 1, -1, -1):
        size = int64(s.row_start[r + 1]) - int64(s.row_start[r])
        law = slots[s.row_start[r] :]
        if r >= first:
            place = int64(s.law_start[r - first])
            stride = size
            for k in range(s.separator_start[r - first], s.separator_start[r - first + 1]):
                other = int64(s.separator[k])
                place += stride * digits[s.site[other]]
                stride *= int64(s.row_start[other + 1]) - int64(s.row_start[other])
            law = laws[place:]
        digits[s.site[r]] = draw_digit(law, size, uniform(stream))


@kernel
def draw_states(
    packed: np.ndarray, handle: np.ndarray, rows: np.ndarray, stream: np.ndarray, digits: np.ndarray
) -> int:
    """Draw all sites' digits for each row, whose tables the function behind a handle gives.

    Returns the first row at which no state is possible, or -1.
    """
    s = unpack(packed)
    slots, laws = workspace(s)
    for n in range(rows.shape[0]):
        repeated = n > 0
        for k in range(rows.shape[1]):
            repeated = repeated and rows[n, k] == rows[n - 1, k]
        if not repeated:
            tables = np.ascontiguousarray(call(handle, rows[n]))
            if eliminate(s, tables, slots, laws) == -np.inf:
                return n
        draw_state(s, slots, laws, stream, digits[n])
    return -1
