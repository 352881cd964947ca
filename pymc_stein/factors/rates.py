"""The probabilities of single moves, shared by the samplers and the flip pair."""

import numpy as np

from pymc_stein.factors.state import (
    SIZE,
    TIED,
    WINDOWED,
    FactorState,
    flip_change,
    pair_change,
)
from pymc_stein.native.calls import hot


@hot
def acceptance(change: float, heat_bath: bool, shift: float) -> float:
    """Return the chance to accept a symmetric proposal, divided by ``exp(shift)``.

    This is Metropolis's rule, or Barker's, which is the heat bath on two states.
    """
    top = np.exp(min(change, 0.0) - shift)
    if not heat_bath:
        return top
    return top / (1.0 + (top if shift == 0.0 and change <= 0.0 else np.exp(-abs(change))))


@hot
def site_rates(
    s: FactorState, i: int, heat_bath: bool, centred: bool, shift: float, rates: np.ndarray
) -> float:
    """Fill in the chance that an update of a site gives each other digit, and return their sum.

    All are divided by ``exp(shift)``. Where windows are ``centred`` on their site, they move
    with it, and only a rule between two states is reversible.
    """
    size = s.site[i, SIZE]
    current = s.digit[i]
    total = 0.0
    if s.site[i, TIED]:
        for digit in range(size):
            rates[digit] = 0.0
        return total
    if size == 2 or not heat_bath or (centred and s.site[i, WINDOWED]):
        for digit in range(size):
            rates[digit] = 0.0
            if digit != current:
                rates[digit] = acceptance(flip_change(s, i, digit), heat_bath, shift) / (size - 1)
                total += rates[digit]
        return total
    top = 0.0
    for digit in range(size):
        rates[digit] = 0.0 if digit == current else min(flip_change(s, i, digit), 1e300)
        top = max(top, rates[digit])
    for digit in range(size):
        rates[digit] = 0.0 if digit == current else np.exp(rates[digit] - top - shift)
        total += rates[digit]
    norm = 1.0 / (np.exp(-top) + (total if shift == 0.0 else total * np.exp(shift)))
    for digit in range(size):
        rates[digit] *= norm
    return total * norm


@hot
def pair_rate(s: FactorState, i: int, j: int, moved: int, heat_bath: bool, shift: float) -> float:
    """Return the chance to accept that ``i`` takes digits from ``j``, over ``exp(shift)``."""
    return acceptance(pair_change(s, i, j, moved), heat_bath, shift) if moved else 0.0


@hot
def pick(rates: np.ndarray, size: int, level: float) -> int:
    """Return the digit at which the running sum passes ``level``, and never one of rate zero."""
    chosen = -1
    for digit in range(size):
        if rates[digit] > 0.0:
            chosen = digit
            level -= rates[digit]
            if level < 0.0:
                break
    return chosen
