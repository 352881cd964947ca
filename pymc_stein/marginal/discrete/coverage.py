"""Widen the ranges of a model's summed counts until they hold all the mass at some draws."""

from collections.abc import Sequence

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.marginal.discrete.block import Block
from pymc_stein.marginal.discrete.counts import NEGLIGIBLE
from pymc_stein.marginal.discrete.planner import planner_of
from pymc_stein.marginal.discrete.summation import NotSummable
from pymc_stein.messages import listing
from pymc_stein.model.log_density import join
from pymc_stein.model.statistic import Arrays, read_variables
from pymc_stein.traces.chunks import chunks, read
from pymc_stein.traces.draws import Draws

CUT_SHORT = (
    "At some draws, {} has mass beyond the range that marginalize sums over. If its model made the "
    "draws they are biased: use pymc_stein.sample, which widens the range."
)

_FIRST_LOOK = 100
"""So few draws need no compiler, and show most ranges that are too short."""


def count_blocks(model: Model, widenings: int) -> list[Block]:
    """Return the sums that pay and have an unbounded count."""
    planner = planner_of(model, widenings)
    groups = [g for g in planner.groups(planner.discrete) if any(map(planner.is_unbounded, g))]
    return [block for group in groups if (block := planner.verdict(group).block)]


def covers(block: Block, draws: Draws, model: Model) -> bool:
    """Tell whether the mass beyond a block's ranges is negligible at every draw."""
    if not block.tails or any(var.name not in draws.posterior for var in block.layout.point):
        return True
    arrays: Arrays = {}
    example = read_variables([model[var.name] for var in block.layout.point], draws, model, arrays)
    if any(example[var.name].shape != x.shape for var, x in block.layout.point.items()):
        return True  # Whatever reads the draws next says what is wrong with them.
    width = block.layout.size + 2 * block.summation.sites.count
    strides = [(max(draws.size // _FIRST_LOOK, 1), _FIRST_LOOK), (1, draws.size)]
    for stride, points in strides if arrays else [(draws.size, 1)]:
        for part in chunks(draws.shape, width, stride):
            rows = join(block.layout, read(arrays, part), len(range(*part[1:])))
            if (block.beyond(rows[np.isfinite(rows).all(axis=1)], points) > NEGLIGIBLE).any():
                return False
    return True


def widenings_for(draws: Draws, model: Model, least: int = 0) -> int:
    """Return how often the ranges must double. Past some number, the counts are not summed."""
    widenings = least
    while not all(covers(block, draws, model) for block in count_blocks(model, widenings)):
        widenings += 1
    return widenings


def covering_blocks(draws: Draws, model: Model, rvs: Sequence[Variable]) -> list[Block]:
    """Return the sums over some variables, with ranges that are enough whatever they cost."""
    planner = planner_of(model, 0)
    found = []
    for block in planner.blocks(rvs):
        doublings = 0
        try:
            while not covers(planner.block(block.rvs, doublings), draws, model):
                doublings += 1
        except NotSummable as reason:
            raise ValueError(
                f"At some draws, {listing(rv.name for rv in block.tails)} has mass beyond any "
                f"range that can be summed: {reason}. Check the draws, or truncate the count."
            ) from None
        found.append(planner.block(block.rvs, doublings))
    return found


def cut_counts(draws: Draws, model: Model) -> list[str]:
    """Name the summed counts that the sampler of some draws neither moved nor checked."""
    names = [rv.name for block in count_blocks(model, 0) for rv in block.tails]
    held = set() if draws.is_completed else set(draws.posterior)
    return [name for name in names if name not in held | draws.summed]
