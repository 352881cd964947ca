"""The flip pair: pick a site at random, and draw it again from its conditional law."""

import itertools
from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_stein.estimation.pairs.flip_kernel import CHANGE, DRAW, ELEMENT, RATE, enumerate_moves
from pymc_stein.estimation.sample import Moves
from pymc_stein.factors.moves import MoveKinds, move_shares, read_moves
from pymc_stein.factors.site_function import SiteFunction
from pymc_stein.graph.lock import COMPILING
from pymc_stein.graph.rewriting import flatten, stabilise
from pymc_stein.model.log_density import LogDensity
from pymc_stein.model.statistic import Part, Statistic

_MOST_FOLLOWED = 50_000
"""An array is followed through the moves if its elements times the sites are no more than this."""
_MOST_GAPS = 4
_COLUMNS_AT_ONCE = 1000


def count_steps(target: LogDensity, points: np.ndarray) -> np.ndarray:
    """Return, as (step, site), how far counts should move so that all their levels are joined.

    Errors add up along a path of levels, so the steps grow to about the count's sd. A count that
    skips some values also gets the widths of its commonest gaps.
    """
    values = np.take(points, target.layout.positions(target.discrete), axis=1)
    free = target.sites.windowed & ~target.sites.tied  # Cells of a row need the same step.
    counts = np.flatnonzero(free)
    spread = np.where(free, np.maximum(values.std(axis=0), 1.0), 1.0)
    steps = [np.rint(spread**power) for power in (0.0, 0.5, 1.0)]
    gaps = np.ones((_MOST_GAPS, spread.size))
    for site in counts if counts.size <= _MOST_GAPS else []:
        seen, visits = np.unique(values[:, site], return_counts=True)
        widths = np.diff(seen)[np.argsort(-np.minimum(visits[1:], visits[:-1]), kind="stable")]
        widths = widths[np.sort(np.unique(widths, return_index=True)[1])]
        widths = widths[widths > 1][:_MOST_GAPS]
        gaps[: widths.size, site] = widths
    return np.unique(np.vstack([*steps, gaps]), axis=0)


class FlipPair:
    """Every neighbour of each draw, exactly. A count with many values moves by one, up or down.

    Parameters
    ----------
    target : Target
    statistic : Statistic
    moves : str, tuple of str, or None
        By default flips, and transfers for the variables that have a fixed total.
    joint : bool
        Follow the elements of the statistic together, so that a change is a row.
    steps : ndarray, optional
        From :func:`count_steps`: counts move by any of these, with equal chances. The drifts are
        those of the first, which is one.

    Attributes
    ----------
    followed : ndarray
        Which elements' changes are known.
    too_large : ndarray
        Which elements depend on the sites, and would cost too much to follow.
    own_share : ndarray
        For an element that is a site, the chance to redraw it, and otherwise zero.
    """

    def __init__(
        self,
        target: LogDensity,
        statistic: Statistic,
        moves: str | Sequence[str] | None,
        joint: bool = False,
        steps: np.ndarray | None = None,
    ) -> None:
        self.target = target
        self.size = statistic.size
        self.joint = joint
        usual = MoveKinds(not target.sites.tied.all(), False, bool(target.sites.tied.any()))
        self.kinds = usual if moves is None else read_moves(moves)
        self.sites = sites = target.site_density(self.kinds).function().sites
        self.pairs = sites.pairs()
        self.share = move_shares(sites.count, len(self.pairs), self.kinds.flips)
        alone = ~sites.windowed & ~sites.tied & ~np.isin(np.arange(sites.count), self.pairs[:, :2])
        widths = np.where(sites.windowed, 2, sites.size - 1)
        self.columns = np.concatenate([[0], np.cumsum(widths)])
        self.site_of_column = np.repeat(np.arange(sites.count), widths)
        self.followed, self.own_share = np.zeros(self.size, dtype=bool), np.zeros(self.size)
        self._steps = np.ones((1, sites.count)) if steps is None else steps
        moved = list(filter(self._moves, statistic.parts))
        self.too_large = self.followed.copy()
        self._parts = list(filter(self._affords, moved))
        for part in moved:
            self.too_large[part.columns] = not self._affords(part)
        for part in self._parts:
            self.followed[part.columns] = True
            own = sites.layout.slices.get(target.on_points(part.expression)[0])
            if own is not None:
                self.own_share[part.columns] = self.share[0] * alone[own]
        if joint and self._parts:
            known = all(part.expression is not None for part in statistic.parts)
            self._parts = statistic.parts if known else []

    @property
    def sure_rate(self) -> float:
        """The least chance of a move to a far likelier state. A count must also pick its step."""
        choices = 2 * len(self._steps) if self.sites.windowed.any() else 1
        return float(self.share.max()) / choices

    def _moves(self, part: Part) -> bool:
        if part.expression is None or not part.size or not self.target.can_compute(part.expression):
            return False
        return not set(self.target.on_points(part.expression)[1]).isdisjoint(self.target.discrete)

    def _affords(self, part: Part) -> bool:
        cheap = part.size <= 2 or part.size * self.sites.count <= _MOST_FOLLOWED
        return cheap or self.target.on_points(part.expression)[0] in self.target.discrete

    def _function(self, expressions: tuple[Variable, ...]) -> SiteFunction:
        def build() -> SiteFunction:
            parts = [self.target.on_points(item)[0] for item in expressions]
            whole = flatten(parts) if parts[1:] else parts[0]
            summands = {"statistic": stabilise([whole])[0]}
            return SiteFunction(summands, self.sites, self.target.layout, density=False)

        return self.target.remembered(("moves", self.kinds, expressions), build)

    def _groups(self) -> list[list[Part]]:
        """Return the arrays that are followed in each pass, which weighs every move again.

        Variables share one. Any other array may be evaluated in full, and would slow the rest.
        """
        if self.joint:
            return [self._parts]
        free = self.target.model.free_RVs
        variables = [part for part in self._parts if part.expression in free]
        others = [[part] for part in self._parts if part.expression not in free]
        return [variables, *others] if variables else others

    def __call__(
        self, points: np.ndarray, wanted: np.ndarray | None = None
    ) -> tuple[np.ndarray, Moves | None]:
        """Return the sites' drifts at each point, and the moves that change the statistic.

        ``wanted`` keeps only the flips to some values, with one entry for each value of each site.
        """
        with COMPILING:  # Threads share the kernels' state, and an op in Python lets them switch.
            return self._enumerate(points, wanted)

    def _enumerate(
        self, points: np.ndarray, wanted: np.ndarray | None
    ) -> tuple[np.ndarray, Moves | None]:
        state = self.target.site_density(self.kinds).function().state
        pairs = self.pairs if wanted is None else self.pairs[:0]
        wanted = np.ones(self.sites.size.sum(), dtype=bool) if wanted is None else wanted
        rows = self.target.for_flips(points)
        rest = (np.require(rows, np.float64, ["C", "W"]), pairs, self.share, self.columns)
        if not self._parts:
            return enumerate_moves(state, state, 0, False, *rest, self._steps[0], wanted)[0], None
        found = []
        for group, steps in itertools.product(self._groups(), self._steps[::-1]):
            function = self._function(tuple(part.expression for part in group))
            drifts, table = enumerate_moves(
                state, function.state, function.size, self.joint, *rest, steps, wanted
            )
            draw, element = table[:, DRAW].astype(int), table[:, ELEMENT].astype(int)
            change = np.array(table[:, CHANGE:] if self.joint else table[:, CHANGE])
            element = np.r_[tuple(part.columns for part in group)][element]
            shape = (len(points), self.size)
            found.append(Moves(draw, element, table[:, RATE] / len(self._steps), change, shape))
        return drifts, Moves.join(found, False) if found[1:] else found[0]

    def changes(self, points: np.ndarray) -> np.ndarray:
        """Count how often the function behind each drift changes from one point to the next."""
        total = self.columns[-1]
        parts = np.array_split(np.arange(total), total // _COLUMNS_AT_ONCE + 1)
        steps = (np.diff(self.anchors(points, columns), axis=0) for columns in parts)
        return np.concatenate([np.count_nonzero(part, axis=0) for part in steps])

    def anchors(self, points: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the functions of the sites whose drifts are these columns."""
        site = self.site_of_column[columns]
        values = np.take(points, self.target.layout.positions(self.target.discrete)[site], axis=1)
        order = columns - self.columns[site] + 1
        windowed = self.sites.windowed[site]
        result = (values == self.sites.origin[site] + order).astype(float)
        result[:, windowed] = values[:, windowed] ** order[windowed]
        return result
