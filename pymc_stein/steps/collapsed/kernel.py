"""Moves of indicators and scales with Gaussian coefficients integrated out, and a draw of those."""

import numpy as np

from pymc_stein.factors.state import (
    FactorState,
    flip,
    flip_change,
    load,
    move_pair,
    pair_change,
    store,
)
from pymc_stein.marginal.gaussian.cholesky import (
    CENTRE,
    COUNT,
    SCALE,
    Gaussian,
    allows,
    entry,
    load_block,
    set_site,
    solve_back,
)
from pymc_stein.native.calls import call_into, hot, kernel, lean
from pymc_stein.native.stream import exponential, normal, uniform

_STEPS_OUT = 12
_SHRINKINGS = 200
_WIDTHS_PER_MOVE = 4.0
"""A slice of a normal is about this many times as wide as the mean move within it."""


@hot
def _accepts(change: float, stream: np.ndarray) -> bool:
    return uniform(stream) * (1.0 + np.exp(-change)) < 1.0


@lean
def _flips(g: Gaussian, s: FactorState, stream: np.ndarray) -> int:
    moved = 0
    for i in range(s.digit.size):
        digit = 1 - s.digit[i]
        change = flip_change(s, i, digit)
        if change == -np.inf or not allows(g, i, digit):
            continue
        if _accepts(change + set_site(g, i, digit), stream):
            flip(s, i, digit)
            moved += 1
        else:
            set_site(g, i, 1 - digit)
    return moved


@lean
def _swap(g: Gaussian, s: FactorState, i: int, j: int, stream: np.ndarray) -> int:
    """Offer two sites to trade digits."""
    if s.digit[i] == s.digit[j]:
        return 0
    i, j = (i, j) if s.digit[i] else (j, i)
    change = pair_change(s, i, j, -1)
    if change == -np.inf or not allows(g, i, 0):
        return 0
    change += set_site(g, i, 0)
    if allows(g, j, 1):
        if _accepts(change + set_site(g, j, 1), stream):
            move_pair(s, i, j, -1)
            return 1
        set_site(g, j, 0)
    set_site(g, i, 1)
    return 0


@lean
def _swaps(
    g: Gaussian, s: FactorState, partners: np.ndarray, groups: np.ndarray, stream: np.ndarray
) -> int:
    moved = 0
    for k in range(partners.shape[0]):
        if s.digit[partners[k, 0]] != s.digit[partners[k, 1]]:
            moved += _swap(g, s, partners[k, 0], partners[k, 1], stream)
    for group in range(groups.shape[0]):
        start = groups[group, 0]
        count = groups[group, 1] - groups[group, 0]
        for _ in range(count):
            i, j = start + int(uniform(stream) * count), start + int(uniform(stream) * count)
            if s.digit[i] != s.digit[j]:
                moved += _swap(g, s, i, j, stream)
    return moved


@lean
def _density(
    g: Gaussian, handle: np.ndarray, point: np.ndarray, place: int, value: float, in_block: int
) -> float:
    point[place] = value
    call_into(handle, point, g.entries, 0)
    if not np.isfinite(g.entries[0]):
        return -np.inf
    return g.entries[0] + (load_block(g, point) if in_block else 0.0)


@lean
def _slice(
    g: Gaussian,
    handle: np.ndarray,
    point: np.ndarray,
    scale: np.ndarray,
    width: float,
    stream: np.ndarray,
) -> None:
    """Move one coordinate by slice sampling, with a limit on stepping out."""
    place = scale[0]
    in_block = scale[1]
    start = point[scale[0]]
    height = _density(g, handle, point, place, start, in_block) - exponential(stream)
    low = start - width * uniform(stream)
    left = int(_STEPS_OUT * uniform(stream))
    high = low + width
    right = _STEPS_OUT - 1 - left
    while left > 0 and _density(g, handle, point, place, low, in_block) > height:
        low = low - width
        left = left - 1
    while right > 0 and _density(g, handle, point, place, high, in_block) > height:
        high = high + width
        right = right - 1
    for _ in range(_SHRINKINGS):
        value = low + (high - low) * uniform(stream)
        if _density(g, handle, point, place, value, in_block) > height:
            return
        low, high = (value, high) if value < start else (low, value)
    point[place] = start


@lean
def _draw_coefficients(
    g: Gaussian, point: np.ndarray, places: np.ndarray, stream: np.ndarray
) -> None:
    for a in range(g.info[COUNT]):
        g.cross[a] = g.solved[a] + normal(stream)
    solve_back(g, 0, g.cross)
    for site in range(g.digit.size):
        digit = g.digit[site]
        for j in range(g.start[site], g.start[site + 1]):
            if places[j] >= 0:
                standard = g.cross[g.place[j]] if g.place[j] >= 0 else normal(stream)
                point[places[j]] = entry(g, CENTRE, digit, j) + entry(g, SCALE, digit, j) * standard


@kernel
def collapsed_sweep(
    g: Gaussian,
    s: FactorState,
    handle: np.ndarray,
    point: np.ndarray,
    stream: np.ndarray,
    sweeps: int,
    flips: bool,
    partners: np.ndarray,
    groups: np.ndarray,
    places: np.ndarray,
    scales: np.ndarray,
    log_widths: np.ndarray,
    gain: float,
) -> float:
    """Update a point in place. Return the changes per site and sweep, or NaN if it is impossible.

    ``handle`` fills ``g.entries``, and ``s`` is the rest of the density. ``places`` has each
    column's coefficient in the point. ``scales`` has rows (place, whether the tables read it).
    """
    for k in range(scales.shape[0]):
        start = point[scales[k, 0]]
        width = np.exp(log_widths[k])
        _slice(g, handle, point, scales[k], width, stream)
        distance = _WIDTHS_PER_MOVE * abs(point[scales[k, 0]] - start) / width
        log_widths[k] += gain * (min(distance, 4.0) - 1.0)
    call_into(handle, point, g.entries, 0)
    if load_block(g, point) == -np.inf:
        return np.nan
    load(s, point)
    moved = 0
    for _ in range(sweeps):
        moved += _flips(g, s, stream) if flips else 0
        moved += _swaps(g, s, partners, groups, stream)
    store(s, point)
    _draw_coefficients(g, point, places, stream)
    return moved / (sweeps * s.digit.size)
