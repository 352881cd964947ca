"""What the other variables say about a statistic of some sites: its moments, and its whole law.

The function behind a handle gives a density's tables and then the statistic's. ``slot`` is where
each of the statistic's entries is among the slots of an elimination, or -1 if no site affects it.
"""

import numpy as np
from numba import int64

from pymc_stein.marginal.discrete.elimination import (
    Schedule,
    believe,
    eliminate,
    first_linked,
    unpack,
    workspace,
)
from pymc_stein.native.calls import call, hot, inner, kernel, lean, vectorised

_NEGLIGIBLE = 1e-25
"""Terms below this are cut from the ends of a law, which keeps it about twenty sd long."""


@kernel
def beliefs_at(
    packed: np.ndarray,
    handle: np.ndarray,
    rows: np.ndarray,
    slot: np.ndarray,
    beliefs: np.ndarray,
    values: np.ndarray,
) -> None:
    """Fill in, for each row, the probability of each of the statistic's entries, and its value."""
    s = unpack(packed)
    slots, laws = workspace(s)
    for n in range(rows.shape[0]):
        tables = np.ascontiguousarray(call(handle, rows[n]))
        known = 1.0 if eliminate(s, tables, slots, laws) > -np.inf else np.nan
        believe(s, slots, laws)
        for e in range(slot.size):
            beliefs[n, e] = known * (slots[slot[e]] if slot[e] >= 0 else 1.0)
        for e in range(values.shape[1]):
            values[n, e] = tables[s.target.size + e]


@lean
def _spread_out(
    values: np.ndarray, slot: np.ndarray, element: np.ndarray, which: int, out: np.ndarray
) -> float:
    """Add one element's entries up by slot, and return the sum of those that have none."""
    rest = 0.0
    for k in range(out.size):
        out[k] = 0.0
    for e in range(slot.size):
        if element[e] == which and slot[e] >= 0:
            out[slot[e]] += values[e]
        elif element[e] == which:
            rest += values[e]
    return rest


@hot
def _clique(s: Schedule, r: int) -> tuple[int, int, int, int, int]:
    """Return a site's size, its law's start, its separator's size, and the range of its inputs."""
    i = r - first_linked(s)
    size = int64(s.row_start[r + 1]) - int64(s.row_start[r])
    if i < 0:
        return size, int64(s.row_start[r]), 1, 0, 0
    width = int64(s.message_start[i + 1]) - int64(s.message_start[i])
    return size, int64(s.law_start[i]), width, int64(s.input_start[i]), int64(s.input_start[i + 1])


@hot
def _sends_to(s: Schedule, r: int) -> int:
    """Return the first slot of a site's message, or -1 if no later site waits for one."""
    i = r - first_linked(s)
    waits = i >= 0 and s.separator_start[i + 1] > s.separator_start[i]
    return int64(s.message_start[i]) if waits else -1


@hot
def _input(s: Schedule, m: int, entry: int) -> int:
    return int64(s.input_slot[m]) + int64(s.maps[int64(s.input_map[m]) + entry])


@lean
def _moments_of_sum(
    s: Schedule, slots: np.ndarray, laws: np.ndarray, means: np.ndarray, spreads: np.ndarray
) -> tuple[float, float]:
    """Pass each partial sum's mean and variance, given its separator, along with the messages."""
    total_mean = total_variance = 0.0
    for r in range(s.site.size):
        size, start, width, first, last = _clique(s, r)
        to = _sends_to(s, r)
        law = laws if r >= first_linked(s) else slots
        for j in range(width):
            weight = mean = variance = 0.0
            for k in range(size):
                chance = law[start + j * size + k]
                if chance > 0.0:
                    value = means[int64(s.row_start[r]) + k]
                    for m in range(first, last):
                        value += means[_input(s, m, j * size + k)]
                        variance += chance * spreads[_input(s, m, j * size + k)]
                    # West's update: a variance of 1e-20 survives beside a mean of one.
                    gap = value - mean
                    share = chance / (weight + chance)
                    variance += gap * gap * weight * share
                    # Start from the heavier side, or a huge value of no weight swallows the other.
                    if share < 0.5:
                        mean += gap * share
                    else:
                        mean = value - gap * (weight / (weight + chance))
                    weight += chance
            if to >= 0:
                means[to + j] = mean
                spreads[to + j] = variance
            else:
                total_mean = total_mean + mean
                total_variance = total_variance + variance
    return total_mean, total_variance


@kernel
def moments_at(
    packed: np.ndarray,
    handle: np.ndarray,
    rows: np.ndarray,
    slot: np.ndarray,
    element: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill in, as (row, 2, element), the mean and the variance of sums of entries."""
    s = unpack(packed)
    slots, laws = workspace(s)
    means = np.empty(slots.size)
    spreads = np.zeros(slots.size)
    for n in range(rows.shape[0]):
        tables = np.ascontiguousarray(call(handle, rows[n]))
        known = 0.0 if eliminate(s, tables, slots, laws) > -np.inf else np.nan
        for which in range(out.shape[2]):
            rest = _spread_out(tables[s.target.size :], slot, element, which, means)
            mean, variance = _moments_of_sum(s, slots, laws, means, spreads)
            out[n, 0, which] = known + rest + mean
            out[n, 1, which] = variance


@vectorised
def _add_scaled(target: np.ndarray, source: np.ndarray, factor: float) -> None:
    for k in range(source.size):
        target[k] += factor * source[k]


@lean
def _convolve(short: np.ndarray, long: np.ndarray, out: np.ndarray) -> int:
    """Write the law of a sum, and return its length."""
    length = short.size + long.size - 1
    for k in range(length):
        out[k] = 0.0
    for k in range(short.size):
        _add_scaled(out[k:], long, short[k])
    return length


@hot
def _trimmed(law: np.ndarray, low: int, high: int) -> tuple[int, int]:
    while high - low > 1 and law[low] < _NEGLIGIBLE:
        low += 1
    while high - low > 1 and law[high - 1] < _NEGLIGIBLE:
        high -= 1
    return low, high


@inner
def _law_of_sum(
    s: Schedule,
    slots: np.ndarray,
    laws: np.ndarray,
    counts: np.ndarray,
    store: np.ndarray,
    out: np.ndarray,
) -> None:
    """Pass each partial sum's law, given its separator, along with the messages."""
    kept = np.zeros((slots.size, 3), np.int64)  # A message's lowest count, and its range in store.
    mixed = np.zeros(out.size)
    spare = np.empty((4, out.size))
    total = np.ones(1)
    total_low = 0
    used = 0
    turn = 0
    for r in range(s.site.size):
        size, start, width, first, last = _clique(s, r)
        to = _sends_to(s, r)
        law = laws if r >= first_linked(s) else slots
        for j in range(width):
            low = out.size - 1
            high = 0
            for k in range(size):
                chance = law[start + j * size + k]
                if chance > 0.0:
                    shift = int(counts[int64(s.row_start[r]) + k])
                    part = store[:1]
                    side = 0
                    for m in range(first, last):
                        at = _input(s, m, j * size + k)
                        shift += int(counts[at]) + kept[at, 0]
                        more = store[kept[at, 1] : kept[at, 2]]
                        if more.size and part.size == 1:  # A chain has one, and needs no product.
                            chance = chance * part[0]
                            part = more
                        elif more.size:
                            part = spare[side, : _convolve(more, part, spare[side])]
                            side = 1 - side
                    _add_scaled(mixed[shift:], part, chance)
                    low = min(low, shift)
                    high = max(high, shift + part.size)
            begin, end = _trimmed(mixed, low, max(high, low + 1))
            if to >= 0:
                kept[to + j, 0] = begin
                kept[to + j, 1] = used + 1
                for k in range(begin, end):
                    used += 1
                    store[used] = mixed[k]
                kept[to + j, 2] = used + 1
            else:
                turn = 1 - turn
                room = spare[2 + turn]
                a, b = _trimmed(room, 0, _convolve(mixed[begin:end], total, room))
                total = room[a:b]
                total_low = total_low + begin + a
            for k in range(low, high):
                mixed[k] = 0.0
    _add_scaled(out[total_low:], total, 1.0)


@kernel
def laws_at(
    packed: np.ndarray,
    handle: np.ndarray,
    rows: np.ndarray,
    slot: np.ndarray,
    element: np.ndarray,
    counts: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add up, as (row, element, value), the laws of sums of entries that are counts from zero."""
    s = unpack(packed)
    slots, laws = workspace(s)
    messages = int64(s.message_start[-1]) - int64(s.message_start[0])
    store, by_slot = np.empty(1 + messages * out.shape[2]), np.empty(slots.size)
    store[0] = 1.0  # The law of a sum of nothing.
    for n in range(rows.shape[0]):
        tables = np.ascontiguousarray(call(handle, rows[n]))
        possible = eliminate(s, tables, slots, laws) > -np.inf
        for which in range(out.shape[1]):
            _spread_out(counts, slot, element, which, by_slot)
            if possible:
                _law_of_sum(s, slots, laws, by_slot, store, out[n, which])
            else:
                out[n, which, 0] = np.nan
