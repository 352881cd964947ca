"""Sweeps of updates to one site or to two."""

import numpy as np
import scipy.special
from numba import uint64

from pymc_stein.factors.rates import pair_rate, pick, site_rates
from pymc_stein.factors.state import (
    SIZE,
    FactorState,
    flip,
    flip_change,
    load,
    move_pair,
    pair_shift,
    store,
)
from pymc_stein.native.calls import hot, kernel, lean
from pymc_stein.native.stream import uniform
from pymc_stein.steps.windows import place_windows, tune_windows

BINARY_PROPOSAL = 0.8
"""How often Metropolis proposes a binary site's flip. If always, a fair coin would alternate."""


TRANSFERS_PER_CELL = 8
REACHES = (0.5, 2.0, 2.0, 1e9)
"""A transfer reaches up to one of these times the root of the two cells' total, which is about
their sd under a multinomial. The first suits sharp data, and the last an overdispersed prior."""

_BINS = 256
_LOGITS = scipy.special.logit(np.linspace(0.0, 1.0, _BINS + 1))


@hot
def _below_sigmoid(u: float, change: float) -> bool:
    """Tell whether ``u < 1 / (1 + exp(-change))``, nearly always from a table of bounds."""
    place = uint64(u * _BINS)
    if change <= _LOGITS[place]:
        return False
    return change >= _LOGITS[place + uint64(1)] or u * (1.0 + np.exp(-change)) < 1.0


@lean
def _flip_sweep(s: FactorState, heat_bath: bool, stream: np.ndarray, rates: np.ndarray) -> int:
    moved = 0
    for i in range(s.digit.size):
        size = s.site[i, SIZE]
        u = uniform(stream)
        if heat_bath and size == 2:  # The commonest case needs no table of rates.
            digit = 1 - s.digit[i]
            if not _below_sigmoid(u, flip_change(s, i, digit)):
                continue
        elif heat_bath:
            if u >= site_rates(s, i, True, False, 0.0, rates):
                continue
            digit = pick(rates, size, u)
        else:
            # The whole part of the scaled uniform is the proposal, and the rest is uniform again.
            u *= 1 / BINARY_PROPOSAL if size == 2 else size - 1
            other = int(u)
            if other >= size - 1:
                continue
            digit = other + (other >= s.digit[i])
            change = flip_change(s, i, digit)
            if change < 0.0 and u - other >= np.exp(change):
                continue
        flip(s, i, digit)
        moved += 1
    return moved


@hot
def _amount(total: int, stream: np.ndarray) -> int:
    """Draw what to transfer. No transfer changes the total, so the proposal is symmetric."""
    reach = min(total, int(REACHES[int(uniform(stream) * len(REACHES))] * np.sqrt(total)))
    return 1 + int(uniform(stream) * reach)


@lean
def _pair_sweep(
    s: FactorState, heat_bath: bool, stream: np.ndarray, groups: np.ndarray
) -> tuple[int, int]:
    moved = tried = 0
    for group in range(groups.shape[0]):
        start, transfers = groups[group, 0], groups[group, 2]
        count = groups[group, 1] - start
        for _ in range(count * (TRANSFERS_PER_CELL if transfers else 1)):
            i, j = start + int(uniform(stream) * count), start + int(uniform(stream) * count)
            amount = _amount(s.digit[i] + s.digit[j], stream) if transfers else 0
            shift = pair_shift(s, i, j, amount)
            tried = tried + 1
            if uniform(stream) < pair_rate(s, i, j, shift, heat_bath, 0.0):
                move_pair(s, i, j, shift)
                moved += 1
    return moved, tried


@kernel
def sweep(
    s: FactorState,
    point: np.ndarray,
    stream: np.ndarray,
    sweeps: int,
    heat_bath: bool,
    flips: bool,
    groups: np.ndarray | None,
    windows: np.ndarray | None,
    gain: float,
) -> float:
    """Update a point in place, and return the share of updates that changed it.

    A sweep updates each site in order if ``flips`` is set. Then, in each range of sites in
    ``groups``, it proposes swaps or transfers between random pairs. With None for those, or for
    the windows, their code is not even compiled.
    """
    n = s.digit.size
    if windows is not None:
        place_windows(s, point, windows, stream)
    load(s, point)
    rates = np.empty(s.site[:, SIZE].max())
    moved = tried = 0
    for _ in range(sweeps):
        if flips:
            moved += _flip_sweep(s, heat_bath, stream, rates)
            tried += n
        if groups is not None:
            of_pairs = _pair_sweep(s, heat_bath, stream, groups)
            moved = moved + of_pairs[0]
            tried = tried + of_pairs[1]
    if windows is not None and gain > 0.0:
        tune_windows(s, point, windows, gain)
    store(s, point)
    return moved / max(tried, 1)
