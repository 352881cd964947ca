"""Metropolis sweeps of single sites and of tied ones."""

import numpy as np

from pymc_stein.native.calls import kernel
from pymc_stein.native.stream import uniform
from pymc_stein.steps.tied.proposal import (
    Moves,
    draw_direction,
    draw_multiple,
    has_ties,
    scale_move,
    tuned_reach,
)
from pymc_stein.steps.tied.updates import CircuitState, density_change, load, store, try_move, undo

MOVES_PER_SITE = 3
"""In a sweep each site moves alone, and then starts the other moves, with partners."""


@kernel
def sweep(
    c: CircuitState,
    m: Moves,
    point: np.ndarray,
    stream: np.ndarray,
    sweeps: int,
    reaches: np.ndarray,
    gain: float,
) -> float:
    """Update a point in place, and return the share of the moves that were accepted."""
    load(c, point)
    moved = 0
    for _ in range(sweeps):
        for site in range(m.node.size):
            for turn in range(MOVES_PER_SITE):
                tied = turn > 0 and has_ties(m, site)
                length = draw_direction(m, site, tied, stream)
                reach = reaches[site, int(tied)]
                multiple = draw_multiple(reach, stream)
                accepted = False
                if scale_move(m, c, length, multiple):
                    count = try_move(c, m.nodes[:length], m.amounts[:length], np.False_)
                    accepted = uniform(stream) < np.exp(density_change(c, count))
                    if not accepted:
                        undo(c, count)
                reaches[site, int(tied)] = tuned_reach(reach, multiple, accepted, gain)
                moved += accepted
    store(c, point)
    return moved / max(sweeps * m.node.size * MOVES_PER_SITE, 1)
