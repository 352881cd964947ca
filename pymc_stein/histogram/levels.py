"""The levels of one statistic or two, and the moves between them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pymc_stein.estimation.pairs.jump import JumpPair, principal_steps, steps_across
from pymc_stein.estimation.sample import Moves, Sample, snap
from pymc_stein.estimation.sources import Source
from pymc_stein.model.statistic import Statistic

Transitions = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Each move's draw, the key of the level that it leads to, and its chance."""


def bin_edges(bins: Any, low: float, high: float) -> np.ndarray:
    """Return the edges given, or so many equal bins between two ends."""
    if np.ndim(bins) == 0:
        if isinstance(bins, bool) or not isinstance(bins, int | np.integer) or bins < 2:
            raise ValueError(
                f"bins must be an integer from 2 up, or the bins' edges, not {bins!r}."
            )
        if not high > low:
            raise ValueError("The statistic is constant or nearly so, and cannot be binned.")
        return np.linspace(low, high, bins + 1)
    edges = np.array(bins, dtype=float)
    if edges.ndim != 1 or edges.size < 2 or not (edges[1:] > edges[:-1]).all():
        raise ValueError("The edges in bins must be two or more numbers that increase.")
    return edges


class Levels:
    """Gives each value a key: itself or the number of its bin, and a complex number for two."""

    def __init__(self, edges: Sequence[np.ndarray | None], example: np.ndarray) -> None:
        self.edges = list(edges)
        self._zeros = 1e-13 * np.abs(example).max(axis=0)

    def keys(self, values: np.ndarray) -> np.ndarray:
        """Return the keys of (row, element). Below all bins is -1, and the last edge is inside."""
        parts = []
        for column, edges, zero in zip(values.T, self.edges, self._zeros):
            # A sum that should be zero can miss it by more than rounding to some digits hides.
            column = (
                snap(np.where(np.abs(column) < zero, 0.0, column))
                if edges is None
                else snap(column)
            )
            if edges is not None:
                edges = snap(edges)
                column = np.searchsorted(edges, column, side="right") - 1.0 - (column == edges[-1])
            parts.append(column)
        return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]

    def columns(self, keys: np.ndarray) -> list[np.ndarray]:
        """Take keys apart."""
        return [keys.real, keys.imag][: len(self.edges)]


def bin_centres(edges: np.ndarray) -> np.ndarray:
    """Return the bins' middles. An open bin counts as wide as its neighbour."""
    finite = edges[np.isfinite(edges)]
    finite = finite if finite.size else np.zeros(1)
    widths = np.diff(finite) if finite.size > 1 else np.ones(1)
    closed = np.clip(edges, finite[0] - widths[0], finite[-1] + widths[-1])
    return (closed[1:] + closed[:-1]) / 2


class LevelPair:
    """The flip pair and the jump pair together, as moves between levels.

    Attributes
    ----------
    moves_at_all : bool
        Whether either pair can change the statistic.
    """

    def __init__(
        self,
        levels: Levels,
        statistic: Statistic,
        source: Source,
        training: Sample,
    ) -> None:
        self.levels = levels
        self._statistic = statistic
        self._source = source
        self._jump: JumpPair | None = None
        self._twins = np.zeros(0, dtype=int)
        if source.has_logp and self._varies(training):
            steps = [self._steps(training, k) for k in range(statistic.size)]
            self._jump = JumpPair(source.logp, source.positions, np.concatenate(steps))
        self.moves_at_all = self._jump is not None or training.moves is not None

    def _varies(self, training: Sample) -> bool:
        """Tell whether the statistic is a known function of the continuous variables."""
        target = self._source.target
        parts = self._statistic.parts
        if target is None:
            equal = np.array(
                [(training.position == w[:, None]).all(axis=0) for w in training.values.T]
            )
            self._twins = equal.argmax(axis=1)
            return bool(equal.any(axis=1).all())
        if any(part.expression is None for part in parts):
            return False
        inputs = {var for part in parts for var in target.on_points(part.expression)[1]}
        return not inputs.isdisjoint(target.continuous)

    def _steps(self, training: Sample, k: int) -> np.ndarray:
        values = training.values[:, k]
        edges = self.levels.edges[k]
        widths = np.diff(np.unique(values) if edges is None else edges[np.isfinite(edges)])
        if not widths.size or values.std() == 0:
            return principal_steps(training.position)[:8]
        chosen = np.unique(np.float32(np.quantile(widths, [0.1, 0.5, 0.9], method="nearest")))
        return steps_across(training.position, values, np.append(chosen, 2 * chosen[-1]))

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the statistic at any points."""
        if self._source.target is None:
            return points[:, self._twins]
        function: Callable = self._source.target.function
        return np.column_stack(
            [function(part.expression)(points) for part in self._statistic.parts]
        )

    def transitions(self, sample: Sample, moves: Moves | None = None) -> Transitions:
        """Return the moves that leave their level: the pairs', or else those given."""
        if moves is None:
            found = [] if sample.moves is None else [sample.moves]
            found += [] if self._jump is None else [self._jump.moves(sample, self.values)]
            moves = Moves.join(found, False)
            moves.rate /= len(found)
        start = sample.values[moves.draw]
        keys = self.levels.keys(start + moves.change)
        left = (keys != self.levels.keys(start)) & np.isfinite(moves.change).all(axis=1)
        return sample.index[moves.draw[left]], keys[left], moves.rate[left]

    def __call__(self, pieces: Iterator[Sample]) -> list[Transitions]:
        """Return the transitions from a run of draws."""
        return [self.transitions(piece) for piece in pieces]


def locate(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return where some keys are among sorted ones, or -1."""
    place = np.minimum(np.searchsorted(keys, wanted), keys.size - 1)
    return np.where(keys[place] == wanted, place, -1)
