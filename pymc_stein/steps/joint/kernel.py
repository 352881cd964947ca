"""Moves of an indicator together with the coefficients that it governs."""

import numpy as np

from pymc_stein.factors.state import SOURCE, STALE, FactorState, flip, flip_change, load
from pymc_stein.native.calls import kernel, lean


@lean
def _try(s: FactorState, members: np.ndarray, least: float) -> float:
    """Flip some binary sites in turn, and keep that if the change in all is above ``least``."""
    change = 0.0
    done = 0
    for k in range(members.size):
        i = members[k]
        change += flip_change(s, i, 1 - s.digit[i])
        if change == -np.inf or (k == members.size - 1 and not change > least):
            break
        flip(s, i, 1 - s.digit[i])
        done += 1
    for k in range(done - 1 if done < members.size else -1, -1, -1):
        flip(s, members[k], 1 - s.digit[members[k]])
    return change


@kernel
def move_together(
    s: FactorState,
    point: np.ndarray,
    proposal: np.ndarray,
    start: np.ndarray,
    members: np.ndarray,
    least: np.ndarray,
) -> np.ndarray:
    """Offer each group of sites its values in ``proposal``. Return the changes in the density.

    A group is an indicator and then its coefficients, whose windows hold two values. It moves if
    its change is above its entry in ``least``. A move and its reverse pass through the same states.
    """
    n = s.digit.size
    changes = np.zeros(least.size)
    path = np.empty(members.size, dtype=np.int64)
    for group in range(least.size):
        for k in range(start[group] + 1, start[group + 1]):
            i = members[k]
            place = s.site[members[k], SOURCE]
            s.given[i] = point[place]
            s.given[n + i] = (
                proposal[place] - point[place] if proposal[place] != point[place] else 1
            )
    s.info[STALE] = 1
    load(s, point)
    for group in range(least.size):
        own = members[start[group] : start[group + 1]]
        count = 0
        for k in range(own.size):
            i = own[k] if s.digit[own[0]] else own[own.size - 1 - k]
            if proposal[s.site[i, SOURCE]] != point[s.site[i, SOURCE]]:
                path[count] = i
                count = count + 1
        changes[group] = _try(s, path[:count], least[group])
        if changes[group] > least[group]:
            for i in own:
                point[s.site[i, SOURCE]] = proposal[s.site[i, SOURCE]]
    return changes
