"""How likely a flipped state becomes once other variables follow the flip.

A flip that is all but impossible by itself may open a mode: a model index needs its parameters to
follow, and a term of a sharp total needs another term to.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_stein.model.log_density import LogDensity
from pymc_stein.model.peaks import Peak, summit

_CELLS = 4_000_000
"""The most numbers in the points that one step of a search among the sites tries."""
_STEPS = 3
"""Terms with unequal weights can need more than one other to restore their total."""


class Followers(Protocol):
    """Some variables that may follow a flip. A row is ``start`` with one site changed."""

    @property
    def exist(self) -> bool:
        """Whether the model has any."""

    def promising(self, start: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Choose the few rows that are worth a search."""

    def odds(self, start: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's odds against the start once they follow, and how many sd they move."""


def _best(scores: np.ndarray, count: int) -> np.ndarray:
    return np.argsort(-np.nan_to_num(scores, nan=-np.inf), kind="stable")[:count]


@dataclass
class ContinuousFollowers:
    """The continuous variables climb to their peak, whose mass is by Laplace's method."""

    target: LogDensity
    spread: np.ndarray
    """Their standard deviations in the draws."""

    @property
    def exist(self) -> bool:
        """Whether the model has any."""
        return bool(self.target.positions.size)

    def promising(self, start: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Choose the rows that one Newton step would make likeliest."""
        logp, score = self.target.density(rows)
        with np.errstate(all="ignore"):
            rise = 0.0 if score is None else ((score * self.spread) ** 2).sum(axis=1) / 2
            promise = logp + rise
        # The step overshoots where the density is far from normal, so the nearest is tried too.
        best = np.union1d(_best(promise, 2), _best(logp, 1))
        return best[np.isfinite(logp[best])]

    def odds(self, start: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's odds against the start once they follow, and how many sd they move."""
        target, spread = self.target, self.spread
        everything = np.ones(spread.size, dtype=bool)
        home = summit(target, start, spread, everything)
        found = []
        for row in rows:
            free = everything
            base = home
            if not home.proper:  # In a funnel both searches would only slide down its neck.
                scores = target.density(np.stack([start, row]))[1]
                free = everything if scores is None else scores[0] != scores[1]
                base = summit(target, start, spread, free)
            found.append(_compared(summit(target, row, spread, free, base), base))
        odds, distances = np.array(found).T
        return odds, distances


def _compared(peak: Peak, base: Peak) -> tuple[float, float]:
    volume = peak.log_volume - base.log_volume if peak.proper and base.proper else 0.0
    log_odds = np.nan_to_num(peak.height - base.height + volume, nan=-np.inf)
    return np.exp(min(log_odds, 0.0)), np.abs(peak.place - base.place).max(initial=1.0)


@dataclass
class SiteFollowers:
    """Other sites change one at a time, each time by the move that raises the density most."""

    target: LogDensity

    @property
    def exist(self) -> bool:
        """Whether the model has any. Cells of a fixed total already move in pairs."""
        return bool(np.count_nonzero(~self.target.sites.tied) > 1)

    def promising(self, start: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Choose the likeliest rows, and some of the least changed, which may be impossible."""
        change = np.abs(rows - start).sum(axis=1)
        near = np.flatnonzero(change == change.min())
        return np.union1d(_best(self._logp(rows), 2), near[:: -(-near.size // 4)])

    def odds(self, start: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's odds against the start once they follow, and how many sd they move."""
        ends = np.array([self._climb(start, row) for row in rows])
        # What the others would gain by those moves anyway is no credit to the flip.
        unflipped = np.where(rows == start, ends, start)
        base = np.maximum(self._logp(unflipped), self._logp(start[None]))
        return np.exp(np.minimum(self._logp(ends) - base, 0.0)), np.ones(len(rows))

    def _logp(self, rows: np.ndarray) -> np.ndarray:
        result = np.full(len(rows), -np.inf)
        possible = self.target.possible(rows)
        if possible.any():
            result[possible] = self.target.density(rows[possible])[0]
        return np.where(np.isnan(result), -np.inf, result)

    def _climb(self, start: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Return where a flipped state leads, with the flip itself held."""
        target = self.target
        places = target.layout.positions(target.discrete)[~target.sites.tied]
        change = (row - start).sum()
        amounts = np.unique([-change, change, -1.0, 1.0])
        most = max(_CELLS // (amounts.size * start.size), 1)
        # In a large model only some are tried: those next to the flip in the variable's order.
        flip = np.flatnonzero(row != start).min(initial=0)
        places = places[(row == start)[places]]
        places = places[np.argsort(np.abs(places - flip), kind="stable")[:most]]
        [height] = self._logp(row[None])
        for _ in range(_STEPS if places.size else 0):
            tried = np.tile(row, (places.size * amounts.size, 1))
            tried[np.arange(len(tried)), places.repeat(amounts.size)] += np.tile(
                amounts, places.size
            )
            heights = self._logp(tried)
            if not heights.max() > height:
                break
            row = tried[heights.argmax()]
            height = heights.max()
        return row
