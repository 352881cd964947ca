"""What the pairs say about some draws."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse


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


@dataclass
class Sample:
    """Some draws, as rows. What a pair cannot give is None."""

    index: np.ndarray
    """Each draw's place in the trace, chain after chain."""
    values: np.ndarray
    """The statistic."""
    weights: np.ndarray
    control_weights: np.ndarray
    """The weights under which the draws follow the model, and so the controls have mean zero."""
    given: np.ndarray | None = None
    """The user's controls, less their known means."""
    points: np.ndarray | None = None
    logp: np.ndarray | None = None
    position: np.ndarray | None = None
    """The continuous variables, on the unconstrained scale."""
    score: np.ndarray | None = None
    drifts: np.ndarray | None = None
    """The expected changes of the sites' indicators, in one move of the flip pair."""
    jumps: np.ndarray | None = None
    """The expected changes of the position, in one move of the jump pair."""
    moves: Moves | None = None

    def __len__(self) -> int:
        return len(self.index)

    def rows(self, part: slice) -> "Sample":
        """Return some of the draws. Only a consecutive run keeps its moves."""
        arrays = {k: v[part] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(
            self,
            **arrays,
            moves=self.moves.rows(part) if self.moves and part.step is None else None,
        )

    @staticmethod
    def join(parts: Sequence["Sample"]) -> "Sample":
        """Join consecutive blocks."""
        joined: dict[str, Any] = {}
        for name in (field.name for field in fields(Sample)):
            items = [getattr(part, name) for part in parts]
            if items[0] is not None:
                joined[name] = Moves.join(items, True) if name == "moves" else np.concatenate(items)
        return Sample(**joined)
