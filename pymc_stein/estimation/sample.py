"""What the pairs say about some draws."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from pymc_stein.marginal.block import Given

SCORE, DRIFTS = "score", "drifts"
"""The names of the two families whose columns the pairs read too."""


def snap(values: np.ndarray) -> np.ndarray:
    """Round away the last bits, so that a value is the same by whichever sum it was reached."""
    values = np.asarray(values, dtype=float)
    with np.errstate(all="ignore"):
        scaled = values * (2.0**17 + 1)  # Veltkamp's splitting, which keeps 36 of the 53 bits.
        rounded = scaled - (scaled - values)
    return np.where(np.abs(values) >= 2.0**35, values, rounded)


@dataclass
class Moves:
    """The moves that change a statistic, in order of draw: each one's chance and its effect."""

    draw: np.ndarray
    element: np.ndarray
    rate: np.ndarray
    change: np.ndarray
    """One number for each move, or a row if the statistic's elements are followed jointly."""
    shape: tuple[int, int]
    """The numbers of draws and of elements."""

    def rows(self, part: slice) -> "Moves":
        """Return the moves from a run of draws."""
        some = slice(*np.searchsorted(self.draw, [part.start, part.stop]))
        columns = (self.element[some], self.rate[some], self.change[some])
        return Moves(
            self.draw[some] - part.start, *columns, (part.stop - part.start, self.shape[1])
        )

    @staticmethod
    def join(parts: Sequence["Moves"], along_draws: bool) -> "Moves":
        """Join the moves of consecutive blocks, or else different moves from the same draws."""
        ends = np.cumsum([0, *(part.shape[0] * along_draws for part in parts)])
        draw = np.concatenate([part.draw + start for part, start in zip(parts, ends)])
        order: Any = slice(None) if along_draws else np.argsort(draw, kind="stable")
        element, rate, change = (
            np.concatenate([getattr(part, name) for part in parts])[order]
            for name in ("element", "rate", "change")
        )
        shape = (int(ends[-1]) or parts[0].shape[0], parts[0].shape[1])
        return Moves(draw[order], element, rate, change, shape)

    @cached_property
    def _adder(self) -> scipy.sparse.csc_array:
        places = self.draw * self.shape[1] + self.element
        shape = (self.shape[0] * self.shape[1], self.rate.size)
        return scipy.sparse.csc_array((self.rate, places, np.arange(self.rate.size + 1)), shape)

    def expect(self, values: np.ndarray) -> np.ndarray:
        """Average (move, k) over each draw's moves, holding as zero, to (draw, k, element)."""
        return (self._adder @ values).reshape(*self.shape, values.shape[1]).transpose(0, 2, 1)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return D1 and D2: the expected change, and its expected square."""
        both = self.expect(np.column_stack([self.change, self.change**2]))
        return both[:, 0], both[:, 1]

    def start(self, values: np.ndarray) -> np.ndarray:
        """Return, from (draw, ..., element), each move's entry."""
        return values[self.draw, ..., self.element]


@dataclass(frozen=True)
class Sample:
    """Some draws, as rows. What the source cannot give is an array with no columns."""

    index: np.ndarray
    """Each draw's place in the trace, chain after chain."""
    values: np.ndarray
    """The statistic."""
    weights: np.ndarray
    control_weights: np.ndarray
    """The weights under which the draws follow the model, and so the controls have mean zero."""
    points: np.ndarray
    """All the variables of the density."""
    position: np.ndarray
    """The continuous ones, on the unconstrained scale."""
    logp: np.ndarray
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    """What each family of controls keeps, by its name."""
    variables: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The trace's own draws of the variables that the blocks are given."""
    moves: Moves | None = None
    """The flips' effects on the statistic, if they have any."""

    @staticmethod
    def plain(index: np.ndarray, values: np.ndarray, weights: np.ndarray) -> "Sample":
        """Return draws of which only the statistic is known."""
        nothing = np.empty((len(index), 0))
        return Sample(index, values, weights, weights, nothing, nothing, nothing)

    def __len__(self) -> int:
        return len(self.index)

    @property
    def is_of_probes(self) -> bool:
        """Whether these are points in a tail, and no draws. Their indices are negative."""
        return bool(self.index[0] < 0)

    def having(self, name: str, columns: np.ndarray) -> "Sample":
        """Return the same draws with one family's columns."""
        return replace(self, columns={**self.columns, name: columns})

    @property
    def score(self) -> np.ndarray:
        """The gradient of the log density along the position."""
        return self.columns.get(SCORE, np.empty((len(self), 0)))

    @property
    def drifts(self) -> np.ndarray:
        """The expected changes of the sites' indicators, in one move of the flip pair."""
        return self.columns.get(DRIFTS, np.empty((len(self), 0)))

    @property
    def given(self) -> Given:
        """The draws as a block or a conditional law takes them."""
        return Given(self.variables, len(self), self.drifts)

    def rows(self, part: slice) -> "Sample":
        """Return some of the draws. Only a consecutive run keeps its moves."""
        moves = self.moves.rows(part) if self.moves and part.step is None else None
        return _combined([self], lambda arrays: arrays[0][part], moves)

    @staticmethod
    def join(parts: Sequence["Sample"]) -> "Sample":
        """Join consecutive runs."""
        moves = [part.moves for part in parts if part.moves is not None]
        return _combined(parts, np.concatenate, Moves.join(moves, True) if moves else None)


def _combined(
    parts: Sequence[Sample], combine: Callable[[list[np.ndarray]], np.ndarray], moves: Moves | None
) -> Sample:
    """Return the sample of which each array is made from that array of every part."""
    fields: dict[str, Any] = {}
    for name, first in vars(parts[0]).items():
        items = [getattr(part, name) for part in parts]
        if isinstance(first, np.ndarray):
            fields[name] = combine(items)
        elif isinstance(first, dict):
            fields[name] = {key: combine([item[key] for item in items]) for key in first}
    return replace(parts[0], **fields, moves=moves)
