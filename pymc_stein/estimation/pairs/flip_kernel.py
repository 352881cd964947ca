"""Every neighbour of a state: how likely one move makes it, and what it does to a statistic."""

import numpy as np

from pymc_stein.factors.rates import pair_rate, site_rates
from pymc_stein.factors.state import (
    LINKS,
    ROW,
    SIZE,
    WINDOWED,
    FactorState,
    centre_windows,
    has_wides,
    load,
    next_of_pair,
    pair_shift,
    site_value,
    try_wides,
)
from pymc_stein.native.calls import inner, kernel, lean

# Columns of a table of moves. With one more column for each further element if it is joint.
DRAW, ELEMENT, RATE, CHANGE = range(4)
_REMEMBERED = 8


@lean
def _statistic_change(
    s: FactorState, i: int, digit: int, j: int, change: np.ndarray, touched: np.ndarray
) -> int:
    """Add a move's effect to ``change``. List the elements hit, perhaps repeatedly."""
    count = 0
    k = s.site[i, LINKS]
    m = s.site[max(j, 0), LINKS]
    shift = digit - s.digit[i]
    while k < s.site[i + 1, LINKS] or (j >= 0 and m < s.site[j + 1, LINKS]):
        if j >= 0:
            factor, move, k, m = next_of_pair(s, i, j, shift, k, m)
        else:
            factor = s.link[k, 0]
            move = shift * s.link[k, 1]
            k = k + 1
        at = s.position[factor]
        row = s.target[factor, ROW]
        change[row] += s.work[at + move] - s.work[at]
        touched[count] = row
        count += 1
    if has_wides(s, i) or (j >= 0 and has_wides(s, j)):
        try_wides(s, i, digit, j, s.digit[max(j, 0)] - shift)
        half = s.wide_value.size // 2
        for k in range(half):
            change[k % change.size] += s.wide_value[half + k] - s.wide_value[k]
        for count in range(change.size):
            touched[count] = count
        return change.size
    return count


@lean
def _record(
    table: np.ndarray,
    used: int,
    recent: np.ndarray,
    draw: int,
    rate: float,
    change: np.ndarray,
    touched: np.ndarray,
    count: int,
) -> int:
    """Append one move to the table and clear ``change``. Equal entries of a draw are merged."""
    width = table.shape[1] - CHANGE
    for t in range(min(count, 1) if width > 1 else count):
        element = 0 if width > 1 else touched[t]
        moved = False
        for c in range(width):
            moved = moved or change[element + c] != 0.0
        if not moved:
            continue
        entry = -1
        for slot in range(min(recent[element, _REMEMBERED], _REMEMBERED)):
            same = table[recent[element, slot], DRAW] == draw
            for c in range(width):
                same = same and table[recent[element, slot], CHANGE + c] == change[element + c]
            if same:
                entry = recent[element, slot]
                break
        if entry < 0:
            entry = used
            used = used + 1
            recent[element, recent[element, _REMEMBERED] % _REMEMBERED] = entry
            recent[element, _REMEMBERED] += 1
            table[entry, DRAW] = draw
            table[entry, ELEMENT] = element
            table[entry, RATE] = 0.0
            for c in range(width):
                table[entry, CHANGE + c] = change[element + c]
        table[entry, RATE] += rate
        for c in range(width):
            change[element + c] = 0.0
    return used


@lean
def _add_drift(s: FactorState, i: int, digit: int, rate: float, own: np.ndarray) -> None:
    """Add one move to the drifts of a site's indicators, or of its value and its square."""
    if s.site[i, WINDOWED]:
        old, new = site_value(s, i, s.digit[i]), site_value(s, i, digit)
        own[0] += rate * (new - old)
        own[1] += rate * (new - old) * (new + old)
        return
    if digit > 0:
        own[digit - 1] += rate
    if s.digit[i] > 0:
        own[s.digit[i] - 1] -= rate


@inner
def _with_room(table: np.ndarray, needed: int) -> np.ndarray:
    grown = np.empty((2 * needed, table.shape[1]))
    for row in range(table.shape[0]):
        for column in range(table.shape[1]):
            grown[row, column] = table[row, column]
    return grown


@kernel
def enumerate_moves(
    s: FactorState,
    statistic: FactorState,
    size: int,
    joint: bool,
    points: np.ndarray,
    pairs: np.ndarray,
    share: np.ndarray,
    columns: np.ndarray,
    steps: np.ndarray,
    wanted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate the heat-bath pair at each point.

    Returns each site's drifts, in ``columns[i]:columns[i + 1]``, and the table of the moves that
    change the statistic, whose ``size`` is zero if there is none. ``share`` is the chance to pick
    any one site, and any one pair. A windowed site moves by its entry in ``steps``. A flip to a
    digit of site ``i`` is left out of the table unless ``wanted[columns[i] + i + digit]``.
    """
    n = s.digit.size
    drifts = np.zeros((points.shape[0], columns[-1]))
    table = np.empty((0, CHANGE + (size if joint else 1)))
    used = 0
    change = np.zeros(size)
    touched = np.empty(2 * statistic.link.shape[0] + size, dtype=np.int64)
    recent = np.zeros((size, _REMEMBERED + 1), dtype=np.int64)
    largest = 0
    for i in range(n):  # An array's own ``max`` takes half a second to compile.
        largest = max(largest, s.site[i, SIZE])
    rates = np.empty(largest)
    for draw in range(points.shape[0]):
        centre_windows(s, points[draw], steps)
        load(s, points[draw])
        if size:
            centre_windows(statistic, points[draw], steps)
            load(statistic, points[draw])
        for move in range(0 if share[0] > 0.0 else n, n + pairs.shape[0]):
            if move < n:
                i = move
                j = -1
                first = 0
                last = s.site[move, SIZE]
                site_rates(s, i, True, True, 0.0, rates)
            else:
                i, j = pairs[move - n, 0], pairs[move - n, 1]
                shift = pair_shift(s, i, j, pairs[move - n, 2])
                first = s.digit[i] + shift
                last = first + 1
                rates[first] = pair_rate(s, i, j, shift, True, 0.0)
            if used + (last - first) * size > table.shape[0]:
                table = _with_room(table, used + (last - first) * size)
            for digit in range(first, last):
                rate = rates[digit] * share[int(j >= 0)]
                if not rate > 0.0:
                    continue
                _add_drift(s, i, digit, rate, drifts[draw, columns[i] :])
                if j >= 0:
                    other = s.digit[j] + s.digit[i] - digit
                    _add_drift(s, j, other, rate, drifts[draw, columns[j] :])
                if size and (j >= 0 or wanted[columns[i] + i + digit]):
                    count = _statistic_change(statistic, i, digit, j, change, touched)
                    used = _record(table, used, recent, draw, rate, change, touched, count)
    return drifts, table[:used]
