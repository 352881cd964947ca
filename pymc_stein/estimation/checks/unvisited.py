"""Whether the values that a site never takes matter.

If they do, every estimate is conditional on the others, and no control can tell: the controls
have mean zero within a mode.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_stein.estimation.checks.followers import ContinuousFollowers, Followers, SiteFollowers
from pymc_stein.estimation.controls.unseen import Unseen
from pymc_stein.estimation.findings import Finding, unfit
from pymc_stein.estimation.reading import Reading
from pymc_stein.marginal.discrete.block import Block
from pymc_stein.marginal.log_density import MarginalDensity
from pymc_stein.messages import listing
from pymc_stein.model.log_density import LogDensity, join

_OVERDUE = 20.0
"""Chance does not explain a value's absence if this many effective draws should have shown it."""
_MISSED = 5.0
"""A mode matters if it would hold this many effective draws."""
_HIDDEN = 20.0
"""A value is another mode if it is this many times likelier than a flip makes it seem."""
_SELDOM = 3.0
"""A summed site's value counts as unvisited if fewer draws than this would show it."""
_CELLS = 2_000_000
_MOST_RANKED = 500
_MOST_SEARCHED = 12


class Unvisited(NamedTuple):
    """Some values of some sites, each with its chance as far as the draws' own region can tell."""

    site: np.ndarray
    value: np.ndarray
    chance: np.ndarray
    usual: np.ndarray
    """The chance of the site's likeliest value, which turns odds against a draw into a chance."""


def check_unvisited(reading: Reading, unseen: Unseen) -> Iterator[Finding]:
    """Find unvisited values that flips should have reached, or that hide a mode."""
    target = reading.target
    points = reading.training.points
    if target is not None and points is not None and unseen.site.size:
        spread = points[:, target.positions].std(axis=0)
        values = Unvisited(unseen.site, unseen.value, unseen.chance, unseen.usual)
        followers = [ContinuousFollowers(target, spread), SiteFollowers(target)]
        yield from _check(reading, target, _starts(points), values, followers)


def check_summed(reading: Reading, target: MarginalDensity) -> Iterator[Finding]:
    """Find values of the summed sites that hide a mode of the summed density.

    Such a value is all but impossible at the draws, and likely once the other variables follow it.
    """
    points = reading.training.points
    count = reading.draws.size
    assert points is not None
    width = sum(int(block.summation.sites.size.sum()) for block in target.blocks)
    some = target.natural(points[:: -(-len(points) // np.clip(_CELLS // width, 20, 500))])
    starts = target.natural(_starts(points))
    rng = np.random.default_rng(0)
    found = []
    for block in target.blocks:
        starts |= block.draw(join(block.layout, starts, 3), rng, count)
        sites = block.summation.sites
        rows = join(block.layout, some, len(next(iter(some.values()))))
        site = np.repeat(np.arange(sites.count), sites.size)
        value = (
            sites.origin[site] + np.arange(site.size) - (np.cumsum(sites.size) - sites.size)[site]
        )
        chance = block.chances(rows, count)
        usual = np.maximum.reduceat(chance, np.cumsum(sites.size) - sites.size)[site]
        found.append([part[chance * count < _SELDOM] for part in (site, value, chance, usual)])
    if not any(own[0].size for own in found):
        return
    joint, rows = target.joint(starts)
    for block, own in zip(target.blocks, found):
        own[:2] = _in_joint(block, joint, *own[:2])
    spread = points[:, target.positions].std(axis=0)
    values = Unvisited(*map(np.concatenate, zip(*found)))
    # A sum already lets the other sites follow.
    yield from _check(reading, joint, rows, values, [ContinuousFollowers(joint, spread)])


def _in_joint(
    block: Block, joint: LogDensity, site: np.ndarray, value: np.ndarray
) -> list[np.ndarray]:
    """Return a block's sites and values as the whole model's. A label is a cell that is one."""
    sites = block.summation.sites
    place = site.copy()
    result = value.copy()
    for rv, (var, part) in zip(block.rvs, sites.layout.slices.items()):
        own = (part.start <= site) & (site < part.stop)
        place[own] -= part.start
        if var.ndim < rv.ndim:
            place[own] = place[own] * sites.size[site[own]] + value[own]
            result[own] = 1.0
        place[own] += joint.sites.layout.slices[joint.model.rvs_to_values[rv]].start
    return [place, result]


def _starts(points: np.ndarray) -> np.ndarray:
    return points[np.array([3, 1, 5]) * len(points) // 6]


def _check(
    reading: Reading,
    target: LogDensity,
    starts: np.ndarray,
    unseen: Unvisited,
    followers: Sequence[Followers],
) -> Iterator[Finding]:
    size = reading.effective_size
    # The values are those that the training set lacks, and it may be a small part of the draws.
    missed = unseen.chance * min(size, len(reading.training)) > _OVERDUE
    for kind in followers:
        if not missed.any():
            masses, distances = _hidden_masses(target, starts, unseen, kind)
            missed = masses * size > _MISSED
            doubt = float((masses * distances)[~missed].max(initial=0.0))
            yield Finding(refuses=False, doubt=doubt)
    if missed.any():
        owners = np.unique(_owners(target)[unseen.site[missed]])
        names = listing(target.model.values_to_rvs[target.discrete[k]].name for k in owners)
        yield unfit(
            "a discrete variable is stuck",
            f"The draws of {names} never take some values that may hold much of the posterior, so "
            "every result is conditional on the others. Those values need other variables to "
            "change with them: sample with ParallelTempering, or with swaps or transfers.",
        )


def _owners(target: LogDensity) -> np.ndarray:
    """Return, for each site, its variable's place among the discrete ones."""
    sizes = [target.layout.point[var].size for var in target.discrete]
    return np.repeat(np.arange(len(sizes)), sizes)


def _flipped(
    target: LogDensity, start: np.ndarray, unseen: Unvisited, which: np.ndarray
) -> np.ndarray:
    rows = np.tile(start, (len(which), 1))
    places = target.layout.positions(target.discrete)[unseen.site[which]]
    for var in target.discrete:
        part = target.layout.slices[var]
        shape = target.layout.point[var].shape
        if target.sites.tied[target.sites.layout.slices[var]].any():
            # A one-hot row has one cell on.
            own = np.flatnonzero((part.start <= places) & (places < part.stop))
            first = places[own] - (places[own] - part.start) % shape[-1]
            rows[own[:, None], first[:, None] + np.arange(shape[-1])] = 0.0
    rows[np.arange(len(which)), places] = unseen.value[which]
    return rows


def _promising(
    target: LogDensity, start: np.ndarray, unseen: Unvisited, followers: Followers
) -> np.ndarray:
    """Choose a few values of each variable to search from."""
    owner = _owners(target)[unseen.site]
    chosen = []
    for k in np.unique(owner):
        own = np.flatnonzero(owner == k)
        own = own[:: -(-own.size // min(_MOST_RANKED, 20_000_000 // start.size))]
        chosen.append(own[followers.promising(start, _flipped(target, start, unseen, own))])
    # Small variables first: a switch or a model index is likelier to hide a mode than a label.
    return np.concatenate(sorted(chosen, key=len))[:_MOST_SEARCHED]


def _hidden_masses(
    target: LogDensity, starts: np.ndarray, unseen: Unvisited, followers: Followers
) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's chance where flips miss most of it, and its mode's distance in sd."""
    masses, distances = np.zeros((2, unseen.site.size))
    if not followers.exist:
        return masses, distances
    which = _promising(target, starts[0], unseen, followers)
    masses[which] = 1.0
    for start in starts:  # The other sites may be unusual at one draw, so each must bear it out.
        if not which.size:
            break
        rows = _flipped(target, start, unseen, which)
        usual = unseen.usual[which]
        direct = np.exp(np.minimum(target.density(rows)[0] - target.density(start[None])[0], 0.0))
        odds, distances[which] = followers.odds(start, rows)
        hidden = odds * usual > _HIDDEN * np.fmax(direct * usual, unseen.chance[which])
        masses[which] = np.minimum(masses[which], odds * usual * hidden)
        which = which[masses[which] > 0]
    return masses, distances
