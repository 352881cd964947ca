"""The rejection-free chain, with its rates in a tree of partial sums.

A *move* updates one site, or swaps or transfers within one pair. The ordinary chain picks a move
with a fixed probability and then often holds; this chain goes straight to the next change.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from pymc_stein.factors.rates import acceptance, pair_rate, pick, site_rates
from pymc_stein.factors.state import (
    SIZE,
    SOURCE,
    STALE,
    WINDOWED,
    FactorState,
    centre_windows,
    flip,
    flip_change,
    has_wides,
    load,
    move_pair,
    pair_change,
    pair_shift,
    site_value,
    store,
)
from pymc_stein.native.calls import hot, inner, kernel, lean
from pymc_stein.native.stream import exponential, uniform
from pymc_stein.steps.windows import WHOLE, draw_step, place_windows, tune_windows

REFRESH = 0.1
"""The chance, per step of the weighted chain, to draw new offsets for continuous sites."""
_FAN = 8
_TINY = 1e-200


class RateTree(NamedTuple):
    """The moves, and the sums of their rates over blocks of eight, of 64, and so on."""

    pairs: np.ndarray
    """Rows (site, site, amount), as for ``pair_shift``."""
    share: np.ndarray
    """The chance to pick any one site, and any one pair."""
    start: np.ndarray
    affected: np.ndarray
    """``affected[start[i]:start[i + 1]]``: the moves whose rate a change of site ``i`` alters."""
    levels: np.ndarray
    """Where each level of ``sums`` starts, from the leaves up to the total."""
    sums: np.ndarray
    rates: np.ndarray
    """Room for one site's rates."""
    moved: np.ndarray
    """Room to list the places in the point that a draw has written to."""


def tree_levels(moves: int) -> np.ndarray:
    """Return where each level of a tree over this many moves starts."""
    starts = [0]
    while True:
        moves = -(-moves // _FAN)
        starts.append(starts[-1] + moves * _FAN)
        if moves == 1:
            return np.array(starts)


@hot
def _pair(s: FactorState, t: RateTree, pair: int) -> tuple[int, int, int]:
    i, j = t.pairs[pair, 0], t.pairs[pair, 1]
    return i, j, pair_shift(s, i, j, t.pairs[pair, 2])


@lean
def _rate(
    s: FactorState, t: RateTree, move: int, heat_bath: bool, centred: bool, shift: float
) -> float:
    pair = move - s.digit.size
    if pair >= 0:
        i, j, moved = _pair(s, t, pair)
        return t.share[1] * pair_rate(s, i, j, moved, heat_bath, shift)
    if t.share[0] == 0.0:
        return 0.0
    return t.share[0] * site_rates(s, move, heat_bath, centred, shift, t.rates)


@hot
def _sum_block(t: RateTree, level: int, block: int) -> None:
    # Sums are always taken afresh: adding differences would leave rounding errors far larger
    # than the rates of a cold state.
    total = 0.0
    first = uint64(t.levels[level] + block * _FAN)
    for k in range(0, _FAN, 2):
        total += t.sums[first + uint64(k)] + t.sums[first + uint64(k + 1)]
    t.sums[uint64(t.levels[level + 1] + block)] = total


@lean
def _rebuild(s: FactorState, t: RateTree, heat_bath: bool, centred: bool, shift: float) -> None:
    for move in range(s.digit.size + t.pairs.shape[0]):
        t.sums[move] = _rate(s, t, move, heat_bath, centred, shift)
    for level in range(t.levels.size - 1):
        for block in range((t.levels[level + 1] - t.levels[level]) // _FAN):
            _sum_block(t, level, block)


@hot
def _update(s: FactorState, t: RateTree, i: int, heat_bath: bool, centred: bool) -> None:
    first, last = t.start[i], t.start[i + 1]
    for k in range(first, last):
        move = t.affected[k]
        if move < s.digit.size and s.site[move, SIZE] == 2:  # The commonest case needs no call.
            change = flip_change(s, move, 1 - s.digit[move])
            t.sums[move] = t.share[0] * acceptance(change, heat_bath, 0.0)
        else:
            t.sums[move] = _rate(s, t, move, heat_bath, centred, 0.0)
    for level in range(t.levels.size - 1):
        done = -1
        for k in range(first, last):
            block = t.affected[k] >> (3 * (level + 1))
            if block != done:
                _sum_block(t, level, block)
                done = block


@hot
def _descend(t: RateTree, u: float) -> int:
    """Return the move at which the running sum of the rates passes a share ``u`` of the total."""
    move = 0
    remaining = u * t.sums[-1]
    for level in range(t.levels.size - 2, -1, -1):
        first = uint64(t.levels[level] + move * _FAN)
        child = 0
        total = 0.0
        passed = 0.0
        for k in range(_FAN):  # Without a branch, since none could be predicted.
            total += t.sums[first + uint64(k)]
            child += total <= remaining
            passed = total if total <= remaining else passed
        if child == _FAN:  # Rounding has carried it past the last move.
            child = pick(t.sums[first : first + uint64(_FAN)], _FAN, remaining)
        move = move * _FAN + child
        remaining = remaining - passed
    return move


@lean
def _make(
    s: FactorState, t: RateTree, move: int, heat_bath: bool, centred: bool, shift: float, v: float
) -> tuple[int, int]:
    """Make a move change the state. Return the site that moved, and the second one or -1."""
    if move >= s.digit.size:
        i, j, moved = _pair(s, t, move - s.digit.size)
        move_pair(s, i, j, moved)
        return i, j
    total = _rate(s, t, move, heat_bath, centred, shift) / t.share[0]
    digit = pick(t.rates, s.site[move, SIZE], v * total)
    if digit >= 0:
        flip(s, move, digit)
    return move, -1


@lean
def _follow(s: FactorState, t: RateTree, i: int, j: int, heat_bath: bool, centred: bool) -> None:
    """Bring the rates up to date after a jump."""
    if has_wides(s, i) or (j >= 0 and has_wides(s, j)):
        _rebuild(s, t, heat_bath, centred, 0.0)
        return
    for site in (i, j):
        if site >= 0:
            _update(s, t, site, heat_bath, centred)


@kernel
def copy_places(part: np.ndarray, point: np.ndarray, start: int, places: np.ndarray) -> None:
    """Bring a copy of ``point[start:start + part.size]`` up to date at some places."""
    for place in places:
        if start <= place < start + part.size:
            part[place - start] = point[place]


@kernel
def run_budget(
    s: FactorState,
    t: RateTree,
    point: np.ndarray,
    stream: np.ndarray,
    budget: float,
    heat_bath: bool,
    fresh: bool,
    resumed: bool,
    windows: np.ndarray,
    gain: float,
) -> tuple[int, int, float, int]:
    """Move a point by ``budget`` steps of the ordinary chain, at a cost per jump.

    ``resumed`` tells that the point is as the last call left it. Returns the number of jumps, the
    number of sites that ended elsewhere, the final chance of holding, and how many entries of
    ``t.moved`` list the changes (-1 if they do not).
    """
    place_windows(s, point, windows, stream)
    # A pass over all sites would cost more than the jumps do, so a sparse chain avoids any.
    sparse = windows.shape[0] == 0 and s.wide.shape[0] == 0
    resumed = resumed and sparse and fresh and s.info[STALE] == 0
    if not resumed and (load(s, point) or not fresh):
        _rebuild(s, t, heat_bath, False, 0.0)
    before = s.digit.copy() if gain > 0.0 else s.digit[:0]
    jumps = listed = 0
    while t.sums[-1] > 0.0:
        leaving = t.sums[-1]
        held = exponential(stream) / -np.log1p(-leaving) if leaving < 1.0 else 0.0
        budget -= np.floor(held) + 1.0
        if budget < 0.0:
            break
        i = _descend(t, uniform(stream))
        j = -1
        if sparse and i < s.digit.size and s.site[i, SIZE] == 2:
            flip(s, i, 1 - s.digit[i])
            _update(s, t, i, heat_bath, False)
        else:
            i, j = _make(s, t, i, heat_bath, False, 0.0, uniform(stream))
            _follow(s, t, i, j, heat_bath, False)
        jumps += 1
        for site in (i, j):
            if sparse and site >= 0:
                place = s.site[site, SOURCE]
                point[place] = site_value(s, site, s.digit[site])
                t.moved[min(listed, t.moved.size - 1)] = place
                listed += 1
    changed = 0
    if gain > 0.0:
        tune_windows(s, point, windows, gain)
        for i in range(before.size):
            changed += before[i] != s.digit[i]
    if not sparse:
        store(s, point)
    complete = resumed and listed <= t.moved.size
    return jumps, changed, max(1.0 - t.sums[-1], 0.0), listed if complete else -1


@inner
def _rescue(s: FactorState, t: RateTree, heat_bath: bool) -> float:
    """If the rates underflow, divide them all by the largest. Return the log of the divisor."""
    if t.sums[-1] > _TINY:
        return 0.0
    best = -np.inf
    for i in range(s.digit.size if t.share[0] > 0.0 else 0):
        for digit in range(s.site[i, SIZE]):
            if digit != s.digit[i]:
                best = max(best, flip_change(s, i, digit))
    for pair in range(t.pairs.shape[0]):
        i, j, moved = _pair(s, t, pair)
        if moved:
            best = max(best, pair_change(s, i, j, moved))
    if best > -np.inf:
        _rebuild(s, t, heat_bath, True, best)
    return best


@kernel
def jump_once(
    s: FactorState,
    t: RateTree,
    point: np.ndarray,
    stream: np.ndarray,
    heat_bath: bool,
    fresh: bool,
    windows: np.ndarray,
    steps: np.ndarray,
    refresh: float,
) -> tuple[float, bool]:
    """Make one jump of the weighted chain.

    The offsets of continuous sites, ``steps``, are part of the chain's state, and drawing them
    again is one more move, of probability ``refresh``. Returns the log of the chance of leaving
    the new state (-inf if there is no way out), and whether the tree is fit for the next call.
    """
    windowed = windows.shape[0] > 0
    if windowed:
        centre_windows(s, point, steps)
    if load(s, point) or not fresh:
        _rebuild(s, t, heat_bath, True, 0.0)
    shift = 0.0 if refresh > 0.0 else _rescue(s, t, heat_bath)
    if shift == -np.inf:
        return shift, False
    i = 0
    j = -1
    if uniform(stream) * (refresh + (1.0 - refresh) * t.sums[-1]) < refresh:
        for k in range(windows.shape[0]):
            if s.site[k, WINDOWED] and not windows[k, WHOLE]:
                steps[k] = draw_step(windows[k], stream)
    else:
        i, j = _make(s, t, _descend(t, uniform(stream)), heat_bath, True, shift, uniform(stream))
        store(s, point)
    if windowed:
        centre_windows(s, point, steps)
        load(s, point)
    if windowed or shift != 0.0:
        _rebuild(s, t, heat_bath, True, 0.0)
    else:
        _follow(s, t, i, j, heat_bath, True)
    if refresh > 0.0:
        return np.log(refresh + (1.0 - refresh) * t.sums[-1]), True
    shift = _rescue(s, t, heat_bath)
    return np.log(t.sums[-1]) + shift, shift == 0.0
