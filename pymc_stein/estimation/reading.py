"""A statistic on a trace: some draws to make choices on, and sums over all of them."""

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from pymc import Model

from pymc_stein.estimation.reader import Reader
from pymc_stein.estimation.sample import Sample
from pymc_stein.marginal.completion import cover_counts, needs_sites, with_sites
from pymc_stein.messages import TALKATIVE, listing
from pymc_stein.model.extent import Extent, branching, extent_of
from pymc_stein.model.log_density import LogDensity
from pymc_stein.model.statistic import Arrays, Statistic
from pymc_stein.numerics.diagnostics import Overlap, normalised, overlap
from pymc_stein.numerics.regression import Rows
from pymc_stein.numerics.standard_errors import Z95, autocorrelation_time, unseen_bound
from pymc_stein.traces.chunks import CHUNK_CELLS, Chunk, chunks, map_chunks
from pymc_stein.traces.containers import SAMPLE_DIMS
from pymc_stein.traces.draws import Draws

MOST_ELEMENTS = 100_000
_TRAINING_CELLS = 24_000_000
_TRAINING_DRAWS = (400, 200_000)
_PER_DIVERGENCE = 4.0
"""In draws: the mass that may lie behind one divergence. Most approaches turn back before one."""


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

    def __call__(self, chunk: Chunk, arrays: dict[str, np.ndarray]) -> Any:
        return self.reduce(self._pieces(chunk, arrays))

    def _pieces(self, chunk: Chunk, arrays: dict[str, np.ndarray]) -> Iterator[Sample]:
        for k, start in enumerate(range(chunk.start, chunk.stop, self.rows * chunk.stride)):
            piece = chunk._replace(
                start=start, stop=min(start + self.rows * chunk.stride, chunk.stop)
            )
            some = slice(k * self.rows, (k + 1) * self.rows)
            yield self.reader(piece, {name: array[some] for name, array in arrays.items()})


def _values(pieces: Iterator[Sample]) -> np.ndarray:
    return np.concatenate([piece.values for piece in pieces])


class Reading:
    """A statistic on a trace.

    Choices are made on the *training set*, which is the whole trace if that is small, and otherwise
    evenly thinned. Sums are then taken over all draws, in blocks.

    Attributes
    ----------
    model_log_weight : ndarray or None
        For a reweighted trace with the model that made it: the log weights from before.
    """

    def __init__(
        self, trace: Any, items: Sequence[Any], model: Model | None, progressbar: bool
    ) -> None:
        TALKATIVE.set(bool(progressbar))
        self.draws = trace if isinstance(trace, Draws) else Draws(trace)
        self.items = list(items)
        self.model = model
        self.progressbar = progressbar
        if model is not None:
            cover_counts(self.draws, model)
        if model is not None and needs_sites(items, self.draws, model):
            self.draws = with_sites(self.draws, model, progressbar)
        self.arrays: Arrays = {}
        self.statistic = Statistic(items, self.draws, model, self.arrays)
        if not 0 < self.statistic.size <= MOST_ELEMENTS:
            raise ValueError(
                f"The statistic has {self.statistic.size:,} elements, and must have from 1 to "
                f"{MOST_ELEMENTS:,}. Ask for a part of it at a time."
            )
        self.reader = Reader(self.draws.shape[1], self.statistic)
        self._weigh()

    def _weigh(self) -> None:
        self.overlap: Overlap | None = None
        self.model_log_weight: np.ndarray | None = None
        if self.draws.log_weight is not None:
            weights = normalised(self.draws.log_weight)
            self.arrays["the weights"] = xr.Variable(SAMPLE_DIMS, weights)
            self.overlap = overlap(weights)

    def weigh_controls(self, log_weight: np.ndarray) -> None:
        """Say that the draws follow the model under other weights than the trace's."""
        weights = normalised(log_weight)
        self.model_log_weight = log_weight
        self.arrays["the model's weights"] = xr.Variable(SAMPLE_DIMS, weights)
        self.training.control_weights = weights.ravel()[self.training.index]

    def of_chains(self, chains: Sequence[int]) -> Self:
        """Return the same statistic and source on some of the chains, with nothing read yet."""
        result = copy.copy(self)
        for name in ("stride", "training", "folds", "rows", "fixed", "steps"):
            vars(result).pop(name, None)
        result.draws = self.draws.of_chains(chains)
        result.reader = replace(self.reader, flip=None, jump=None)
        result.arrays = {name: array[list(chains)] for name, array in self.arrays.items()}
        result.arrays.pop("the model's weights", None)
        result._weigh()
        return result

    def drop_pairs(self) -> None:
        """Read only the statistic from now on."""
        training = self.training
        self.reader.source = self.reader.flip = self.reader.jump = None
        self.training = Sample(training.index, training.values, training.weights, training.weights)

    @property
    def target(self) -> LogDensity | None:
        """The compiled model, if that is where the pairs come from."""
        return self.reader.source.target if self.reader.source else None

    @property
    def conditionals(self) -> Sequence[Any]:
        """Each array of the statistic given the other variables, if a pair gives that."""
        return self.reader.conditionals

    def coordinate_names(self, coordinates: np.ndarray) -> str:
        """Name the variables that hold any of the chosen continuous coordinates."""
        if (target := self.target) is None:
            return f"coordinate {listing(np.flatnonzero(coordinates))}"
        places = target.positions[coordinates]
        slices = target.layout.slices.items()
        hit = [var for var, part in slices if ((part.start <= places) & (places < part.stop)).any()]
        return listing(target.model.values_to_rvs[var].name for var in hit)

    @cached_property
    def extent(self) -> Extent:
        """What the model alone says about each element."""
        return extent_of(self.statistic, self.draws, self.model)

    @cached_property
    def fixed(self) -> np.ndarray:
        """Which elements cannot change, such as the observed cells of an imputed variable."""
        constant = (self.training.values == self.training.values[0]).all(axis=0)
        return constant & self.extent.fixed if constant.any() else constant

    @cached_property
    def branches(self) -> np.ndarray:
        """Which elements have a jump or a kink, which may lie beyond the draws."""
        return branching(self.statistic, self.model)

    @cached_property
    def steps(self) -> np.ndarray:
        """How far each element could move, were it to: one for a whole number, zero if unknown."""
        values = self.training.values
        parts = self.statistic.parts
        constant = (values == values[0]).all(axis=0)
        unread = np.repeat([p.expression is None for p in parts], [p.size for p in parts])
        # Files keep an event's indicator as a float.
        event = constant & unread & np.isin(values[0], (0.0, 1.0))
        steps = (self.statistic.whole | event).astype(float)
        if (constant & self.branches).any():
            width = self.extent.high - self.extent.low
            steps = np.where(constant & self.branches & np.isfinite(width), width, steps)
        return steps

    @property
    def missing(self) -> float:
        """The share of the posterior that the sampler may have been unable to enter."""
        diverging = self.draws.stat("diverging")
        return 0.0 if diverging is None else min(_PER_DIVERGENCE * float(diverging.mean()), 1.0)

    @property
    def unseen_error(self) -> float:
        """The error of the chance of an event that no draw shows."""
        return float(np.hypot(unseen_bound(self.effective_size) / Z95, self.missing))

    @property
    def repeats(self) -> float:
        """About how many draws make one independent draw."""
        return self.rows.window / 2 * self.stride if self.rows.window > 4 else 1.0

    @property
    def effective_size(self) -> float:
        """A cautious count of the independent draws."""
        return (self.draws.size if self.overlap is None else self.overlap.size) / self.repeats

    @cached_property
    def stride(self) -> int:
        """The spacing of the training draws."""
        return -(
            -self.draws.size // int(np.clip(_TRAINING_CELLS // self.reader.width, *_TRAINING_DRAWS))
        )

    @cached_property
    def training(self) -> Sample:
        """The draws on which choices are made."""
        parts = self._map(list, self.reader.width, self.stride, "Reading draws")
        return Sample.join([piece for part in parts for piece in part])

    def by_chain(self, rows: np.ndarray) -> np.ndarray:
        """Arrange some of the training set's columns as (chain, draw, column)."""
        chains = self.draws.shape[0]
        if self.draws.is_nested:  # Their order is a trend, and no autocorrelation.
            rows = rows[np.random.default_rng(0).permutation(len(rows))]
        return rows.reshape(chains, len(rows) // chains, int(np.prod(rows.shape[1:])))

    @cached_property
    def folds(self) -> Folds:
        """More folds leave more draws to each fit, and cost more."""
        return Folds(10 if self.reader.width <= 1500 else 5, self.draws.size)

    @cached_property
    def rows(self) -> Rows:
        """The training set's weights, its folds and the reach of its autocorrelation."""
        values = self.training.values[:, :: max(self.statistic.size // 100, 1)]
        if (
            self.conditionals and self.training.position is not None
        ):  # Conditional means follow these.
            position = self.training.position
            values = position[:, :: max(position.shape[1] // 100, 1)] if position.size else values
        varying = np.isfinite(values).all(axis=0) & (values != values[0]).any(axis=0)
        tau = (
            np.median(autocorrelation_time(self.by_chain(values[:, varying])))
            if any(varying)
            else 1
        )
        window = int(min(max(2 * tau, 4), max(len(values) / 60, 1)))
        return Rows(
            self.training.weights,
            [part for _, part in self.folds.runs(self.training.index)],
            window,
        )

    def training_pieces(self, width: int) -> Iterator[tuple[int, Sample]]:
        """Yield the training set in pieces, each within a fold, for work of ``width`` per draw."""
        step = max(CHUNK_CELLS // width // self.rows.window, 1) * self.rows.window
        for fold, part in enumerate(self.rows.folds):
            for start in range(part.start, part.stop, step):
                yield fold, self.training.rows(slice(start, min(start + step, part.stop)))

    def map(self, reduce: Callable[[Iterator[Sample]], Any], width: int) -> Iterator[Any]:
        """Apply a picklable function to all draws, which it gets as runs of pieces of one chain."""
        training = self.training
        length = self.draws.shape[1]
        if self.stride > 1:
            yield from self._map(reduce, width + self.reader.width, 1, "Summing over draws")
            return
        for chunk in chunks(self.draws.shape, width):
            first = chunk.chain * length
            yield reduce(iter([training.rows(slice(first + chunk.start, first + chunk.stop))]))

    def _map(self, reduce: Callable, width: int, stride: int, description: str) -> Iterator[Any]:
        stored = sum(array.size for array in self.arrays.values()) // self.draws.size
        # A task reads two blocks' worth of the trace, and works on it in smaller pieces.
        parts = chunks(self.draws.shape, max(stored * stride // 2, width // 16, 1), stride)
        job = _Job(replace(self.reader), max(CHUNK_CELLS // width, 1), reduce)
        return map_chunks(job, self.arrays, parts, description, self.progressbar)

    def all_values(self) -> np.ndarray:
        """Return the statistic at every draw, as (chain, draw, element)."""
        values = np.concatenate(list(self.map(_values, self.statistic.size)))
        return values.reshape(*self.draws.shape, -1)
