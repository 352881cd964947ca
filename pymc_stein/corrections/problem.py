"""A trace, a statistic and the pairs that may be trusted on them: where every estimator starts."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model

from pymc_stein.messages import warn
from pymc_stein.models.statistic import Arrays, Statistic
from pymc_stein.numerics.diagnostics import Overlap, normalised, overlap
from pymc_stein.numerics.error_bars import autocorrelation_time
from pymc_stein.numerics.regression import Rows
from pymc_stein.pairs.reader import Reader
from pymc_stein.pairs.sample import Sample
from pymc_stein.traces.blocks import BLOCK_CELLS, Block, blocks, map_blocks
from pymc_stein.traces.containers import SAMPLE_DIMS
from pymc_stein.traces.draws import Draws

MOST_ELEMENTS = 100_000
_PILOT_CELLS = 24_000_000
_PILOT_DRAWS = (400, 200_000)


def find_model(model: Model | None) -> Model | None:
    """Return the model given, or the one in context, or None."""
    if model is not None and not isinstance(model, Model):
        raise TypeError(f"model must be a pymc.Model, not {type(model).__name__}.")
    return model or Model.get_context(error_if_none=False)


def require_model(model: Model | None, purpose: str) -> Model:
    """Return the model given, or the one in context."""
    model = find_model(model)
    if model is None:
        raise TypeError(f"{purpose} needs a model: pass model=, or call it inside `with model:`.")
    return model


@dataclass
class Folds:
    """Consecutive, equal runs of the draws, taken chain after chain."""

    count: int
    draws: int

    def runs(self, index: np.ndarray) -> list[tuple[int, slice]]:
        """Return the folds that some sorted draws fall in, each with its rows."""
        ends = np.searchsorted(index * self.count // self.draws, np.arange(self.count + 1))
        return [(k, slice(a, b)) for k, (a, b) in enumerate(itertools.pairwise(ends)) if b > a]


@dataclass
class _Job:
    """Read a block in pieces of bounded size, and reduce each one."""

    reader: Reader
    rows: int
    reduce: Callable[[Iterator[Sample]], Any]

    def __call__(self, block: Block, arrays: dict[str, np.ndarray]) -> Any:
        return self.reduce(self._pieces(block, arrays))

    def _pieces(self, block: Block, arrays: dict[str, np.ndarray]) -> Iterator[Sample]:
        for k, start in enumerate(range(block.start, block.stop, self.rows * block.stride)):
            piece = block._replace(
                start=start, stop=min(start + self.rows * block.stride, block.stop)
            )
            some = slice(k * self.rows, (k + 1) * self.rows)
            yield self.reader(piece, {name: array[some] for name, array in arrays.items()})


def _values(pieces: Iterator[Sample]) -> np.ndarray:
    return np.concatenate([piece.values for piece in pieces])


class Problem:
    """A statistic on a trace.

    Choices are made on the *pilot*, which is the whole trace if that is small, and otherwise
    evenly thinned. Sums are then taken over all draws, in blocks.

    Attributes
    ----------
    notes : list of str
        What was found amiss, to be told in one warning.
    usable : ndarray
        Which elements may get more than the plain estimate.
    drift_columns : ndarray
        The sites' drifts that are fit to be controls.
    blind : float
        The chance of the likeliest value that a site could take and has not.
    model_log_weight : ndarray or None
        For a reweighted trace with the model that made it: the log weights from before.
    exact : bool
        Whether the weights make the controls vanish, as an enumeration's do.
    """

    def __init__(
        self, trace: Any, items: Sequence[Any], model: Model | None, progressbar: bool
    ) -> None:
        self.draws = trace if isinstance(trace, Draws) else Draws(trace)
        self.model, self.progressbar = model, progressbar
        self.arrays: Arrays = {}
        self.statistic = Statistic(items, self.draws, model, self.arrays)
        if not 0 < self.statistic.size <= MOST_ELEMENTS:
            raise ValueError(
                f"The statistic has {self.statistic.size:,} elements, and must have from 1 to "
                f"{MOST_ELEMENTS:,}. Ask for a part of it at a time."
            )
        self.reader = Reader(self.draws.shape[1], self.statistic)
        self.notes: list[str] = []
        self.usable = np.ones(self.statistic.size, dtype=bool)
        self.drift_columns, self.blind, self.exact = np.zeros(0, dtype=int), 0.0, False
        self.overlap: Overlap | None = None
        self.model_log_weight: np.ndarray | None = None
        if self.draws.log_weight is not None:
            weights = normalised(self.draws.log_weight)
            self.arrays["the weights"] = xr.Variable(SAMPLE_DIMS, weights)
            self.overlap = overlap(weights)

    @cached_property
    def stride(self) -> int:
        """The spacing of the pilot's draws."""
        return -(-self.draws.size // int(np.clip(_PILOT_CELLS // self.reader.width, *_PILOT_DRAWS)))

    @cached_property
    def pilot(self) -> Sample:
        """The draws on which choices are made."""
        parts = self._map(list, self.reader.width, self.stride, "Reading draws")
        return Sample.join([piece for part in parts for piece in part])

    def by_chain(self, rows: np.ndarray) -> np.ndarray:
        """Arrange some of the pilot's columns as (chain, draw, column)."""
        return rows.reshape(self.draws.shape[0], len(rows) // self.draws.shape[0], -1)

    @cached_property
    def folds(self) -> Folds:
        """More folds leave more draws to each fit, and cost more."""
        return Folds(10 if self.reader.width <= 1500 else 5, self.draws.size)

    @cached_property
    def rows(self) -> Rows:
        """The pilot's weights, its folds and the reach of its autocorrelation."""
        values = self.pilot.values[:, :: max(self.statistic.size // 100, 1)]
        varying = np.isfinite(values).all(axis=0) & (values != values[0]).any(axis=0)
        tau = (
            np.median(autocorrelation_time(self.by_chain(values[:, varying])))
            if any(varying)
            else 1
        )
        window = int(min(max(2 * tau, 4), max(len(values) / 60, 1)))
        return Rows(
            self.pilot.weights, [part for _, part in self.folds.runs(self.pilot.index)], window
        )

    def pilot_pieces(self, width: int) -> Iterator[tuple[int, Sample]]:
        """Yield the pilot in pieces that each lie in one fold, for work of ``width`` per draw."""
        step = max(BLOCK_CELLS // width // self.rows.window, 1) * self.rows.window
        for fold, part in enumerate(self.rows.folds):
            for start in range(part.start, part.stop, step):
                yield fold, self.pilot.rows(slice(start, min(start + step, part.stop)))

    def map(self, reduce: Callable[[Iterator[Sample]], Any], width: int) -> Iterator[Any]:
        """Apply a picklable function to all draws, which it gets as runs of pieces of one chain."""
        pilot, length = self.pilot, self.draws.shape[1]
        if self.stride > 1:
            yield from self._map(reduce, width + self.reader.width, 1, "Summing over draws")
            return
        for block in blocks(self.draws.shape, width):
            first = block.chain * length
            yield reduce(iter([pilot.rows(slice(first + block.start, first + block.stop))]))

    def _map(self, reduce: Callable, width: int, stride: int, description: str) -> Iterator[Any]:
        stored = sum(array.size for array in self.arrays.values()) // self.draws.size
        # A task reads two blocks' worth of the trace, and works on it in smaller pieces.
        parts = blocks(self.draws.shape, max(stored * stride // 2, width // 16, 1), stride)
        job = _Job(replace(self.reader), max(BLOCK_CELLS // width, 1), reduce)
        return map_blocks(job, self.arrays, parts, description, self.progressbar)

    def all_values(self) -> np.ndarray:
        """Return the statistic at every draw, as (chain, draw, element)."""
        values = np.concatenate(list(self.map(_values, self.statistic.size)))
        return values.reshape(*self.draws.shape, -1)

    def report(self) -> None:
        """Give one warning for all that was found."""
        if self.notes:
            warn(" ".join(dict.fromkeys(self.notes)))


def open_problem(trace: Any, statistic: Any, model: Model | None, progressbar: bool) -> Problem:
    """Return the problem for one statistic. An array of draws can be its own trace."""
    if trace is None and isinstance(statistic, xr.DataArray | np.ndarray):
        return Problem(
            {"x": statistic} if isinstance(statistic, np.ndarray) else statistic,
            [statistic],
            model,
            progressbar,
        )
    return Problem(trace, [statistic], find_model(model), progressbar)
