"""Compare the kernels' changes in a log density with PyMC's own, after a walk of accepted moves."""

import numba
import numpy as np

from pymc_stein.factors import state as factors
from tests.exact import as_point


@numba.njit(error_model="numpy")
def log_changes(s, point, pairs, walk):
    """Load a point and move it, then return the change for each site and digit, and each swap.

    Each row of ``walk`` has three uniforms, and proposes one move. Every possible move is made.
    """
    n = s.digit.size
    factors.centre_windows(s, point, np.ones(n))
    factors.load(s, point)
    for u, v, w in walk:
        if w < 0.2 and pairs.shape[0]:
            i, j = pairs[int(u * pairs.shape[0])]
            shift = factors.pair_shift(s, i, j, 0)
            if shift and factors.pair_change(s, i, j, shift) > -np.inf:
                factors.move_pair(s, i, j, shift)
            continue
        i = int(u * n)
        digit = (s.digit[i] + 1 + int(v * (s.site[i, factors.SIZE] - 1))) % s.site[i, factors.SIZE]
        if factors.flip_change(s, i, digit) > -np.inf:
            factors.flip(s, i, digit)
    factors.store(s, point)
    flips = np.full((n, s.site[:, factors.SIZE].max()), -np.inf)
    for i in range(n):
        for digit in range(s.site[i, factors.SIZE]):
            flips[i, digit] = 0.0 if digit == s.digit[i] else factors.flip_change(s, i, digit)
    swaps = np.zeros(pairs.shape[0])
    for k in range(pairs.shape[0]):
        moved = factors.pair_shift(s, pairs[k, 0], pairs[k, 1], 0)
        if moved:
            swaps[k] = factors.pair_change(s, pairs[k, 0], pairs[k, 1], moved)
    return flips, swaps


def assert_neighbours(step, logp, point, rng, moves=150, tolerance=1e-9):
    """Walk from a possible point, check every neighbour of where that ends, and return it."""
    function = step.density.function()
    sites, places = function.sites, function.state.site[:-1, factors.SOURCE]
    row = np.concatenate([np.ravel(value) for value in point.values()]).astype(float)
    pairs = sites.pairs()[:, :2]
    pairs = pairs[rng.integers(len(pairs), size=6)]
    flips, swaps = log_changes(function.state, row, pairs, rng.random((moves, 3)))
    here = logp(as_point(row, point))
    assert np.isfinite(here), "the walk entered an impossible state"

    def compare(change, where, values):
        moved = row.copy()
        moved[places[where]] = values
        there = logp(as_point(moved, point))
        room = tolerance * max(1.0, abs(here), abs(there) if np.isfinite(there) else 0.0)
        assert change == there - here or abs(change - (there - here)) < room, (
            row,
            moved,
            change,
            there - here,
        )

    for i, size in enumerate(sites.size):
        for digit in set(range(size)) - {function.state.digit[i]}:
            compare(flips[i, digit], i, function.state.given[i] + digit)
    for pair, change in zip(pairs, swaps):
        compare(change, pair, row[places[pair[::-1]]])
    return as_point(row, point)
