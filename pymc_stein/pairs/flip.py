"""The flip pair: pick a site at random, and draw it again from its conditional law."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_stein.graph.rewriting import flatten, stabilise
from pymc_stein.kernels.neighbours import CHANGE, DRAW, ELEMENT, RATE, enumerate_moves
from pymc_stein.models.statistic import Part, Statistic
from pymc_stein.models.target import Target
from pymc_stein.pairs.sample import Moves
from pymc_stein.structure.site_function import SiteFunction
from pymc_stein.structure.sites import move_shares, read_moves

_MOST_FOLLOWED = 50_000
"""An array is followed through the moves if its elements times the sites are no more than this."""


class FlipPair:
    """Every neighbour of each draw, exactly. A count with many values moves by one, up or down.

    Parameters
    ----------
    target : Target
    statistic : Statistic
    moves : "flip", "swap", or both
    joint : bool
        Follow the elements of the statistic together, so that a change is a row.

    Attributes
    ----------
    followed : ndarray
        Which elements' changes are known.
    own_share : ndarray
        For an element that is a site, the chance to redraw it, and otherwise zero.
    """

    def __init__(
        self, target: Target, statistic: Statistic, moves: str | Sequence[str], joint: bool = False
    ) -> None:
        self.target, self.size, self.joint = target, statistic.size, joint
        flips, self.swaps = read_moves(moves)
        self.sites = sites = target.site_density(self.swaps).function().sites
        self.pairs = sites.swap_pairs()
        self.share = move_shares(sites.count, len(self.pairs), flips)
        widths = np.where(sites.windowed, 2, sites.size - 1)
        self.columns = np.concatenate([[0], np.cumsum(widths)])
        self.site_of_column = np.repeat(np.arange(sites.count), widths)
        self.followed, self.own_share = np.zeros(self.size, dtype=bool), np.zeros(self.size)
        self._parts = [part for part in statistic.parts if self._follows(part)]
        for part in self._parts:
            self.followed[part.columns] = True
            own = sites.layout.slices.get(target.on_points(part.expression)[0])
            if own is not None and not self.swaps:
                self.own_share[part.columns] = self.share[0] * ~sites.windowed[own]
        if joint and self._parts:
            known = all(part.expression is not None for part in statistic.parts)
            self._parts = statistic.parts if known else []

    def _follows(self, part: Part) -> bool:
        if part.expression is None or not part.size:
            return False
        expression, inputs = self.target.on_points(part.expression)
        if set(inputs).isdisjoint(self.target.discrete):
            return False
        cheap = part.size <= 2 or part.size * self.sites.count <= _MOST_FOLLOWED
        return cheap or expression in self.target.discrete

    def _function(self, expressions: tuple[Variable, ...]) -> SiteFunction:
        def build() -> SiteFunction:
            parts = [self.target.on_points(item)[0] for item in expressions]
            whole = flatten(parts) if parts[1:] else parts[0]
            summands = {"statistic": stabilise([whole])[0]}
            return SiteFunction(summands, self.sites, self.target.layout, density=False)

        return self.target.remembered(("moves", self.swaps, expressions), build)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, Moves | None]:
        """Return the sites' drifts at each point, and the moves that change the statistic."""
        state = self.target.site_density(self.swaps).function().state
        rest = (np.require(points, np.float64, ["C", "W"]), self.pairs, self.share, self.columns)
        if not self._parts:
            return enumerate_moves(state, state, 0, False, *rest)[0], None
        found = []
        for group in [self._parts] if self.joint else [[part] for part in self._parts]:
            function = self._function(tuple(part.expression for part in group))
            drifts, table = enumerate_moves(state, function.state, function.size, self.joint, *rest)
            draw, element = table[:, DRAW].astype(int), table[:, ELEMENT].astype(int)
            change = np.array(table[:, CHANGE:] if self.joint else table[:, CHANGE])
            element, shape = element + group[0].columns.start, (len(points), self.size)
            found.append(Moves(draw, element, table[:, RATE].copy(), change, shape))
        return drifts, Moves.join(found, False) if found[1:] else found[0]

    def anchors(self, points: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the functions of the sites whose drifts are these columns."""
        site = self.site_of_column[columns]
        values = np.take(points, self.target.layout.positions(self.target.discrete)[site], axis=1)
        order, windowed = columns - self.columns[site] + 1, self.sites.windowed[site]
        result = (values == self.sites.origin[site] + order).astype(float)
        result[:, windowed] = values[:, windowed] ** order[windowed]
        return result
