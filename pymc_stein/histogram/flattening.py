"""Learn ``eta = 1 / p(W)`` from the transitions of all draws so far."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.estimation.pairs.flip import FlipPair
from pymc_stein.estimation.sample import Sample
from pymc_stein.estimation.sources import ModelSource
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from pymc_stein.histogram.levels import LevelPair, Levels, bin_centres, bin_edges, locate
from pymc_stein.histogram.ratios import Visits, group_logsumexp, reconcile
from pymc_stein.model.initial_values import initial_points
from pymc_stein.model.statistic import Arrays, Statistic
from pymc_stein.traces.draws import Draws

MOST_KNOTS = 4096
_DEEPEST = 92.0
"""With no end to the range, levels are followed down to this many nats below the likeliest."""
_SPAN = 7.0
_BINS = 28


class Flattener:
    """Takes points of the tilted chain, and gives the next log eta.

    ``rows`` are some untilted points; the other arguments are those of :func:`sample_flat`.

    Attributes
    ----------
    complete : bool
        Whether no level inside the limits is known to be unvisited.
    """

    def __init__(
        self,
        model: Model,
        statistic: Variable,
        rows: np.ndarray,
        limits: Sequence[float] | None,
        bins: Any,
        moves: Any,
        finite: bool,
    ) -> None:
        layout = Layout(dict(zip(model.value_vars, initial_points(model)(0).values())))
        natural = Program(layout, model.replace_rvs_by_values(model.free_RVs))
        parts = np.split(natural(rows[:1])[0], np.cumsum([int(np.prod(s)) for s in natural.shapes]))
        example = {
            rv.name: x.reshape(1, 1, *s) for rv, x, s in zip(model.free_RVs, parts, natural.shapes)
        }
        draws = Draws(example)
        arrays = Arrays()
        described = Statistic([statistic], draws, model, arrays)
        source = ModelSource(model, draws, arrays)
        self._target = source.target
        self._expression = described.parts[0].expression
        self._flip = (
            FlipPair(self._target, described, moves, True) if self._target.discrete else None
        )
        sample = self._sample(rows, 0)
        w = sample.values[:, 0]
        inputs = self._target.on_points(self._expression)[1]
        self._limits = (-np.inf, np.inf) if limits is None else tuple(limits)
        self._depth = np.inf if finite or np.isfinite(self._limits).all() else _DEEPEST
        self._edges = None
        if bins is not None or not (
            described.whole[0] or set(inputs) <= set(self._target.discrete)
        ):
            low, high = np.where(
                np.isfinite(self._limits),
                self._limits,
                w.mean() + _SPAN * w.std() * np.array([-1, 1]),
            )
            edges = bin_edges(
                _BINS if bins is None else bins, min(low, w.min()), max(high, w.max())
            )
            self._edges = edges = edges[np.isfinite(edges)]
            if edges.size < 3:
                raise ValueError("bins must make two finite bins or more.")
            # Bins of the same width continue to the bulk, if those given stop short of it.
            below = np.arange(edges[0], w.min(), edges[0] - edges[1])[:0:-1]
            self._edges = np.concatenate(
                [below, edges, np.arange(edges[-1], w.max(), edges[-1] - edges[-2])[1:]]
            )
            self._limits = (self._edges[0], self._edges[-1])
            self._depth = np.inf
        self._pair = LevelPair(
            Levels([self._edges], np.maximum(np.abs(sample.values), 1.0)), described, source, sample
        )
        if not self._pair.moves_at_all:
            raise ValueError("The statistic does not depend on any variable that can be moved.")
        self._line = (np.zeros(1), np.zeros(1))
        self.complete = False
        self._draws: list[tuple[np.ndarray, np.ndarray]] = []
        self._moves: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self.add(rows)

    def _sample(self, rows: np.ndarray, first: int) -> Sample:
        target = self._target
        values = target.function(self._expression)(rows)
        sample = Sample.plain(first + np.arange(len(rows)), values, np.ones(len(rows)))
        sample = replace(sample, points=rows, position=rows[:, target.positions])
        if target.continuous:
            sample = replace(sample, logp=target.density(rows)[0])
        return sample if self._flip is None else replace(sample, moves=self._flip(rows)[1])

    def add(self, rows: np.ndarray) -> None:
        """Count in points that were drawn under the last polyline. Later ones weigh more."""
        sample = self._sample(rows, sum(len(keys) for keys, _ in self._draws))
        log_eta = np.interp(sample.values[:, 0], *self._line)
        keys = self._pair.levels.keys(sample.values)
        # Only the weights within a level matter, and those must be alike from round to round.
        places = self._places(keys)
        within = np.interp(places, *self._line) - log_eta
        self._draws.append((keys, within + np.log1p(len(self._draws))))
        self._moves.append(self._pair.transitions(sample))

    def _places(self, keys: np.ndarray) -> np.ndarray:
        if self._edges is None:
            return keys
        ends = np.concatenate([self._edges[:1], bin_centres(self._edges), self._edges[-1:]])
        return ends[keys.astype(int) + 1]

    def _law(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the levels seen or within one move, their logs, and which were seen."""
        seen, log_weight = map(np.concatenate, zip(*self._draws))
        draw, destination, rate = map(np.concatenate, zip(*self._moves))
        keys, level = np.unique(seen, return_inverse=True)
        visits = Visits(level, log_weight, 0 * level)
        place = locate(keys, destination)
        found = reconcile(visits, draw, place, rate)
        # Levels that are not yet joined both ways to the rest count as the frontier.
        joined = found.part == np.bincount(found.part[level]).argmax()
        out = joined[level[draw]] & ((place < 0) | ~joined[place]) & (rate > 0)
        beyond, which = np.unique(destination[out], return_inverse=True)
        start = level[draw[out]]
        slowest = 0.1 if self._flip is None else self._flip.share.max() / 2
        with np.errstate(divide="ignore"):
            flow = found.law.log[start] + np.log(visits.share[draw[out]] * rate[out])
        guess = group_logsumexp(
            flow - np.log(np.maximum(found.leaving[start], slowest)), which, beyond.size
        )
        keys, logs = np.append(keys[joined], beyond), np.append(found.law.log[joined], guess)
        order = np.argsort(keys)
        order = order[np.isfinite(logs[order])]
        return keys[order], logs[order], order < joined.sum()

    def polyline(self, final: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return log eta's knots and heights. Until the end it reaches past the frontier."""
        keys, logs, seen = self._law()
        knots = self._places(keys)
        if self._edges is not None:
            inner = (keys >= 0) & (keys < self._edges.size - 1)
            if not inner.any():
                return self._line
            logs = logs[inner] - np.log(np.diff(self._edges))[keys[inner].astype(int)]
            knots = knots[inner]
            seen = seen[inner]
        bulk = knots[logs.argmax()]
        low = min(self._limits[0], bulk)
        high = max(self._limits[1], bulk)
        kept = (low <= knots) & (knots <= high) & (logs.max() - logs <= self._depth)
        self.complete = bool(seen[kept][[0, -1]].all())
        knots = knots[kept]
        heights = logs.max() - logs[kept]
        if knots.size > MOST_KNOTS - 2:
            raise ValueError(
                f"The statistic has more than {MOST_KNOTS - 2} levels. Pass bins= or limits=."
            )
        if knots.size > 1 and (self._edges is not None or not final):
            for end, inside, limit in ((0, 1, low), (-1, -2, high)):
                step = knots[end] - knots[inside]
                reach = min(2.0, (limit - knots[end]) / step)
                if reach > 0 and heights[end] < self._depth - 10:
                    rise = reach * np.clip(heights[end] - heights[inside], 0.0, None)
                    place = 0 if end == 0 else knots.size
                    knots = np.insert(knots, place, knots[end] + reach * step)
                    heights = np.insert(heights, place, heights[end] + rise)
        self._line = (knots, heights)
        return self._line
