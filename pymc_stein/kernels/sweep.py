"""Sweeps of single-site and swap updates."""

import numpy as np
import scipy.special
from numba import uint64

from pymc_stein.kernels.factors import SIZE, FactorState, flip, flip_change, load, store, swap
from pymc_stein.kernels.native import hot, kernel, lean
from pymc_stein.kernels.rates import pick, site_rates, swap_rate
from pymc_stein.kernels.stream import uniform
from pymc_stein.kernels.windows import place_windows, tune_windows

BINARY_PROPOSAL = 0.8
"""How often Metropolis proposes a binary site's flip. If always, a fair coin would alternate."""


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
        size, u = s.site[i, SIZE], uniform(stream)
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


@lean
def _swap_sweep(s: FactorState, heat_bath: bool, stream: np.ndarray, groups: np.ndarray) -> int:
    moved = 0
    for group in range(groups.shape[0]):
        start, count = groups[group, 0], groups[group, 1] - groups[group, 0]
        for _ in range(count):
            i, j = start + int(uniform(stream) * count), start + int(uniform(stream) * count)
            if uniform(stream) < swap_rate(s, i, j, heat_bath, 0.0):
                swap(s, i, j)
                moved += 1
    return moved


@kernel
def sweep(
    s: FactorState,
    point: np.ndarray,
    stream: np.ndarray,
    sweeps: int,
    heat_bath: bool,
    flips: bool,
    groups: np.ndarray,
    windows: np.ndarray,
    gain: float,
) -> float:
    """Update a point in place, and return the share of updates that changed it.

    A sweep updates each site in order if ``flips`` is set. Then, in each range of sites in
    ``groups``, it proposes as many random transpositions as the range has sites.
    """
    n = s.digit.size
    place_windows(s, point, windows, stream)
    load(s, point)
    rates = np.empty(s.site[:, SIZE].max())
    moved = tried = 0
    for _ in range(sweeps):
        if flips:
            moved += _flip_sweep(s, heat_bath, stream, rates)
            tried += n
        if groups.shape[0]:
            moved += _swap_sweep(s, heat_bath, stream, groups)
            for group in range(groups.shape[0]):
                tried += groups[group, 1] - groups[group, 0]
    if gain > 0.0:
        tune_windows(s, point, windows, gain)
    store(s, point)
    return moved / max(tried, 1)
