"""Whether the values that a site never takes matter.

If they do, every estimate is conditional on the others, and no control can tell: the controls
have mean zero within a mode.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_stein.estimation.checks.followers import ContinuousFollowers, Followers, SiteFollowers
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.findings import Finding, unfit
from pymc_stein.estimation.pairs.unseen import NothingUnseen, Unseen
from pymc_stein.marginal.block import Given
from pymc_stein.messages import listing
from pymc_stein.model.log_density import LogDensity

_OVERDUE = 20.0
"""Chance does not explain a value's absence if this many effective draws should have shown it."""
_MISSED = 5.0
"""A mode matters if it would hold this many effective draws."""
_HIDDEN = 20.0
"""A value is another mode if it is this many times likelier than a flip makes it seem."""
_SELDOM = 3.0
"""A marginalised site's value counts as unvisited if fewer draws than this would show it."""
_FOR_SPREAD = 50
"""So many draws give an sd to a tenth, which is enough to scale a search."""
_MOST_RANKED = 500
_MOST_SEARCHED = 12


class Unvisited(NamedTuple):
    """Some values of some sites, each with its chance as far as the draws' own region can tell."""

    site: np.ndarray
    value: np.ndarray
    chance: np.ndarray
    usual: np.ndarray
    """The chance of the site's likeliest value, which turns odds against a draw into a chance."""


def check_unvisited(context: Context, unseen: Unseen | NothingUnseen) -> Iterator[Finding]:
    """Find unvisited values that flips should have reached, or that hide a mode."""
    target = context.target
    if target is not None and unseen.site.size:
        values = Unvisited(unseen.site, unseen.value, unseen.chance, unseen.usual)
        spread = context.training.position.std(axis=0)
        followers: list[Followers] = [ContinuousFollowers(target, spread), SiteFollowers(target)]
        starts = context.training.points[_starts(len(context.training))]
        yield from _check(context, target, starts, values, followers)


def check_blocks(context: Context) -> Iterator[Finding]:
    """Find values of the marginalised sites that hide a mode of the marginal density.

    Such a value is all but impossible at the draws, and likely once the other variables follow it.
    """
    given = context.training.given
    seldom = _SELDOM / context.draws.size
    rare = [own for block in context.blocks for own in block.rare_values(given, seldom)]
    if context.target is None or not any(own.element.size for own in rare):
        return
    joint, rows = context.target.joint(_completed(context, _starts(given.count)))
    first = {joint.model.values_to_rvs[v]: at.start for v, at in joint.sites.layout.slices.items()}
    found = [Unvisited(first[own.variable] + own.element, *own[2:]) for own in rare]
    values = Unvisited(*map(np.concatenate, zip(*found)))
    position = context.training.position
    if joint.positions.size > position.shape[1]:  # A block of Gaussian effects is back in.
        some = np.linspace(0, given.count - 1, _FOR_SPREAD).astype(int)
        position = context.target.joint(_completed(context, some))[1][:, joint.positions]
    # A block already lets its other sites follow.
    followers = ContinuousFollowers(joint, position.std(axis=0))
    yield from _check(context, joint, rows, values, [followers])


def _completed(context: Context, chosen: np.ndarray) -> dict[str, np.ndarray]:
    """Return some training draws, with the blocks' variables drawn beside them."""
    draws = {name: values[chosen] for name, values in context.training.given.variables.items()}
    rng = np.random.default_rng(0)
    for block in context.blocks:
        draws |= block.draw(Given(draws, chosen.size), rng)
    return draws


def _starts(count: int) -> np.ndarray:
    """Choose three draws that are far apart."""
    return np.array([3, 1, 5]) * count // 6


def _check(
    context: Context,
    target: LogDensity,
    starts: np.ndarray,
    unseen: Unvisited,
    followers: Sequence[Followers],
) -> Iterator[Finding]:
    size = context.effective_size
    # The values are those that the training set lacks, and it may be a small part of the draws.
    missed = unseen.chance * min(size, len(context.training)) > _OVERDUE
    for kind in followers:
        if not missed.any():
            masses, distances = _hidden_masses(target, starts, unseen, kind)
            missed = masses * size > _MISSED
            floor = float((masses * distances)[~missed].max(initial=0.0))
            yield Finding(refuses=False, floor=floor)
    if missed.any():
        owners = np.unique(_owners(target)[unseen.site[missed]])
        names = listing(target.model.values_to_rvs[target.discrete[k]].name for k in owners)
        yield unfit(
            "a discrete variable is stuck",
            f"The draws of {names} never take some values that may hold much of the posterior, so "
            "every result is conditional on the values seen.",
            "The others are reached only if several variables change at once: sample with "
            "ParallelTempering, or with swaps or transfers.",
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
