"""The states that flips can reach and no draw shows, and how much of the posterior they hold.

A fit says nothing of such states, and residuals say nothing of the fit's error there. But the
flip pair knows the chance of each move into them, and by balance that is about their mass.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pymc_stein.estimation.pairs.flip import FlipPair
from pymc_stein.estimation.sample import Moves, Sample
from pymc_stein.numerics.diagnostics import RARE

_MOST_JOINT = 300
"""Joint states are looked at if the sites have no more values than this in all."""
_MOST_DRAWS = 4000
_PROBED = 3
_UNSHOWN = 0.3
"""In draws: the mass allowed for a setting of three or more coupled sites that no draw shows."""
_OF_A_CELL = 8.0
"""Transfers into a cell's unseen value are not followed one by one. That value is often two steps
from the rest, and only a quarter of a joint chance counts against a fit."""

_FEW_VALUES = 3
"""A count's two controls fit any function of this many values exactly."""


class NothingUnseen:
    """What is known of unseen states where nothing is flipped."""

    site = value = chance = usual = np.zeros(0)
    joint_chance = 0.0

    def effect(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> float:
        """Return what the unseen values add to any mean."""
        return 0.0


class Unseen:
    """The values that a site can take and does not take in some draws.

    Attributes
    ----------
    site, value, chance : ndarray
        One entry for each such value. A count has only those next to its few seen values.
    usual : ndarray
        For each of those, the share of the draws in which its site has its commonest value.
    """

    def __init__(self, flip: FlipPair, training: Sample) -> None:
        self._flip = flip
        self._training = training
        self._drifts = training.drifts
        sites = flip.sites
        self._weights = training.control_weights / training.control_weights.sum() / flip.share.max()
        values = np.take(
            training.points, flip.target.layout.positions(flip.target.discrete), axis=1
        )
        # Each site has one slot for each of its values, and a count has three that stay unused.
        self._first = flip.columns[:-1] + np.arange(sites.count)
        self._owner = np.repeat(np.arange(sites.count), sites.size)
        digits = np.where(sites.windowed, 0, values - sites.origin).astype(np.int32)
        self._slots = digits + self._first.astype(np.int32)
        visits = np.bincount(self._slots.ravel(), minlength=self._owner.size)
        self._seen = visits > 0
        self._seen |= sites.windowed[self._owner]
        slot = np.flatnonzero(~self._seen)
        site = self._owner[slot]
        chance = self._arrivals((self._weights @ training.drifts)[None])[0, slot]
        tabulated = (site, sites.origin[site] + slot - self._first[site], chance)
        beyond = self._beyond_counts(values)
        self.site, self.value, self.chance = map(np.concatenate, zip(tabulated, beyond))
        self.usual = np.maximum.reduceat(visits, self._first)[self.site] / len(values)
        # A cell can get a value from each of its partners, and leaves it to each as readily.
        partners = np.bincount(flip.pairs[:, :2].ravel(), minlength=sites.count) / 2
        self.chance = self.chance / np.where(sites.tied, np.maximum(partners, 1.0), 1.0)[self.site]
        of_cells = _OF_A_CELL * self.chance[sites.tied[self.site]].max(initial=0.0)
        self._of_counts = float(self.chance[slot.size :].max(initial=of_cells))

    def _arrivals(self, drifts: np.ndarray) -> np.ndarray:
        """Return, for each slot, the chance of a move into it: its drift, if that is positive."""
        result = np.zeros((len(drifts), self._owner.size))
        result[:, np.setdiff1d(np.arange(self._owner.size), self._first)] = drifts
        result[:, self._first] = -np.add.reduceat(result, self._first, axis=1)
        return np.maximum(result, 0.0) * ~self._flip.sites.windowed[self._owner]

    def _beyond_counts(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the steps out of the range of each count that takes only a few values."""
        sites = self._flip.sites
        site = np.flatnonzero(sites.windowed & (np.ptp(values, axis=0) < _FEW_VALUES))
        values = values[:, site]
        columns = self._flip.columns[site]
        net = self._drifts[:, columns]
        both = self._drifts[:, columns + 1] - 2 * values * net  # Up plus down, from the square's.
        low = values.min(axis=0)
        high = values.max(axis=0)
        down = self._weights @ ((both - net) * (values == low)) / 2
        up = self._weights @ ((both + net) * (values == high)) / 2
        site = np.tile(site, 2)
        value = np.append(low - 1, high + 1)
        inside = (value >= sites.lower[site]) & ~(value - sites.lower[site] > sites.span[site])
        return site[inside], value[inside], np.maximum(np.append(down, up), 0.0)[inside]

    @cached_property
    def joint_chance(self) -> float:
        """The chance of an unseen state at which any element may be a whole step from its fit."""
        if self._owner.size > _MOST_JOINT:
            return self._of_counts
        some, weights = self._thinned()
        arrivals = self._arrivals(self._drifts[some]) * weights[:, None]
        arrivals *= ~self._flip.sites.tied[self._owner]  # Those never change alone.
        held = np.zeros(arrivals.shape)
        np.put_along_axis(held, self._slots[some], 1.0, axis=1)
        coupled = self._coupled()
        of_pairs = (arrivals.T @ held)[(held.T @ held == 0) & coupled].max(initial=0.0)
        of_states = self._of_whole_states(
            arrivals * self._seen, self._slots[some], bool(coupled.any())
        )
        return max(self._of_counts, of_pairs, of_states)

    def _coupled(self) -> np.ndarray:
        """Tell, for two slots, whether the second's site changes the first's chances.

        Where it does not, what was fitted at the seen pairs of values holds at the others too.
        """
        flip = self._flip
        slots = np.flatnonzero(~(self._flip.sites.windowed | self._flip.sites.tied)[self._owner])
        site = self._owner[slots]
        places = flip.target.layout.positions(flip.target.discrete)[site]
        linked = np.zeros((self._first.size,) * 2, dtype=bool)
        for draw in np.linspace(0, len(self._training) - 1, _PROBED).astype(int):
            rows = np.tile(self._training.points[draw], (slots.size, 1))
            rows[np.arange(slots.size), places] = (
                flip.sites.origin[site] + slots - self._first[site]
            )
            possible = np.isfinite(flip.target.density(rows)[0])
            linked[:, site[~possible]] = True  # Some other site forbids that value here.
            same = np.isclose(flip(rows[possible])[0], self._drifts[draw], rtol=1e-6, atol=1e-14)
            probe, column = np.nonzero(~same)
            linked[flip.site_of_column[column], site[possible][probe]] = True
        np.fill_diagonal(linked, False)
        return linked[np.ix_(self._owner, self._owner)]

    def _of_whole_states(self, arrivals: np.ndarray, slots: np.ndarray, coupled: bool) -> float:
        """Return as much of the flow to unvisited states as no residual stands for."""
        codes = np.random.default_rng(0).integers(2**52, size=self._owner.size)
        own = codes[slots]
        states, counts = np.unique(own.sum(axis=1), return_counts=True)
        # If each fold has states of its own, its residuals show most of the error at new ones.
        most = np.inf if np.count_nonzero(counts <= 2) < RARE else coupled * _UNSHOWN / len(slots)
        if not most:
            return 0.0
        neighbours = own.sum(axis=1, keepdims=True) - own[:, self._owner] + codes
        # Such a state is entered from each of its visited neighbours, and left as readily.
        entered = ~np.isin(neighbours, states) & (arrivals > 0)
        new, which = np.unique(neighbours[entered], return_inverse=True)
        routes = np.zeros((new.size, self._first.size), dtype=bool)
        routes[which, self._owner[np.nonzero(entered)[1]]] = True
        flows = np.bincount(which, arrivals[entered], new.size) / routes.sum(axis=1)
        return min(float(flows.sum()), most)

    def _thinned(self) -> tuple[slice, np.ndarray]:
        some = slice(None, None, -(-len(self._training) // _MOST_DRAWS))
        return some, self._weights[some] * self._weights.sum() / self._weights[some].sum()

    @cached_property
    def _moves(self) -> tuple[np.ndarray, np.ndarray, Moves] | None:
        """The moves into unseen values that change the statistic, with their draws' weights."""
        if self._seen.all() or self._training.moves is None:
            return None
        some, weights = self._thinned()
        moves = self._flip(self._training.points[some], ~self._seen)[1]
        assert moves is not None
        return moves.start(self._training.values[some]), weights[moves.draw] * moves.rate, moves

    def effect(
        self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray | float:
        """Bound what the unseen values add to the means of some functions of each element.

        ``function`` maps values, and the element of each, to (function, value).
        """
        if self._moves is None:
            return 0.0
        start, flow, moves = self._moves
        changes = function(start + moves.change, moves.element) - function(start, moves.element)
        flows = np.nan_to_num(np.abs(changes) * flow)
        return np.array([np.bincount(moves.element, row, moves.shape[1]) for row in flows])
