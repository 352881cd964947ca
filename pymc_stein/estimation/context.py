"""A statistic on a trace, with the controls that may be used on it and what the checks found."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from pymc import Model

from pymc_stein.estimation.family import Controls
from pymc_stein.estimation.findings import EVERY_FAMILY, Finding, Verdict, decide
from pymc_stein.estimation.query import Query, Request
from pymc_stein.estimation.reader import CONTROL_WEIGHTS, WEIGHTS, Reader, Reduction
from pymc_stein.estimation.sample import Sample
from pymc_stein.marginal.block import Block, Conditional
from pymc_stein.messages import listing
from pymc_stein.model.log_density import LogDensity
from pymc_stein.model.statistic import Statistic
from pymc_stein.numerics.diagnostics import Overlap, normalised
from pymc_stein.numerics.regression import Rows
from pymc_stein.numerics.standard_errors import autocorrelation_time
from pymc_stein.traces.chunks import CHUNK_CELLS, chunks
from pymc_stein.traces.containers import SAMPLE_DIMS
from pymc_stein.traces.draws import Draws

T = TypeVar("T")

_TRAINING_CELLS = 24_000_000
_TRAINING_DRAWS = (400, 200_000)
"""The training set has as many draws as hold so many numbers, within these limits."""


@dataclass
class Folds:
    """Consecutive, equal runs of the draws, taken chain after chain."""

    count: int
    draws: int

    def runs(self, index: np.ndarray) -> list[tuple[int, slice]]:
        """Return the folds that some sorted draws fall in, each with its rows."""
        ends = np.searchsorted(index * self.count // self.draws, np.arange(self.count + 1))
        return [(k, slice(a, b)) for k, (a, b) in enumerate(itertools.pairwise(ends)) if b > a]


@dataclass(frozen=True, eq=False)
class Context:
    """Nothing changes a context: each stage of an estimate returns a new one.

    Choices are made on the *training set*, which is the whole trace if that is small, and is
    otherwise evenly thinned. Sums are then taken over all draws, in chunks.
    """

    query: Query
    request: Request
    reader: Reader
    training: Sample
    stride: int
    """The spacing of the training draws."""
    blocks: tuple[Block, ...] = ()
    """Those that are marginalised in the density."""
    conditionals: tuple[Conditional, ...] = ()
    """One for each array of the statistic, if it is Rao-Blackwellised."""
    findings: tuple[Finding, ...] = ()
    modes: tuple["Context", ...] = ()
    """If the chains sit in different modes, one context for the chains of each."""
    is_mode: bool = False
    exact: bool = False
    """Whether the weights make the controls vanish, as an enumeration's do."""
    model_log_weight: np.ndarray | None = None
    """For a reweighted trace with the model that made it: the log weights from before."""
    _memo: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def read(query: Query, request: Request, reader: Reader, **fields: Any) -> "Context":
        """Read the training set."""
        if query.draws.log_weight is not None:
            weights = xr.Variable(SAMPLE_DIMS, normalised(query.draws.log_weight))
            query = replace(query, arrays=query.arrays | {WEIGHTS: weights})
        count = int(np.clip(_TRAINING_CELLS // reader.width, *_TRAINING_DRAWS))
        stride = -(-query.draws.size // count)
        runs = reader.map(
            list, query.arrays, reader.width, stride, "Reading draws", query.progressbar
        )
        training = Sample.join([piece for run in runs for piece in run])
        return Context(query, request, reader, training, stride, **fields)

    def noting(self, findings: Iterable[Finding]) -> "Context":
        """Return the context with more findings."""
        return replace(self, findings=(*self.findings, *findings))

    def with_control_weights(self, log_weight: np.ndarray) -> "Context":
        """Return the context of draws that follow the model under other weights than their own."""
        weights = normalised(log_weight)
        arrays = self.query.arrays | {CONTROL_WEIGHTS: xr.Variable(SAMPLE_DIMS, weights)}
        return replace(
            self,
            query=replace(self.query, arrays=arrays),
            training=replace(self.training, control_weights=weights.ravel()[self.training.index]),
            model_log_weight=log_weight,
        )

    def of_chains(self, chains: Sequence[int]) -> "Context":
        """Return the context of one mode, with nothing found yet."""
        draws = self.draws.of_chains(chains)
        arrays = {name: array[list(chains)] for name, array in self.query.arrays.items()}
        arrays.pop(CONTROL_WEIGHTS, None)
        query = replace(self.query, draws=draws, arrays=arrays)
        reader = replace(self.reader, shape=draws.shape, families=self.request.families)
        return Context.read(
            query, self.request, reader, conditionals=self.conditionals, is_mode=True
        )

    def remembered(self, name: str, build: Callable[[], T]) -> T:
        """Work something out from the training draws once, for this and all later contexts."""
        if name not in self._memo:
            self._memo[name] = build()
        return self._memo[name]

    @property
    def draws(self) -> Draws:
        """The trace."""
        return self.query.draws

    @property
    def model(self) -> Model | None:
        """The model as written."""
        return self.query.model

    @property
    def statistic(self) -> Statistic:
        """The arrays to estimate, laid end to end."""
        return self.query.statistic

    @property
    def overlap(self) -> Overlap | None:
        """For a weighted trace, how well its draws stand for their target."""
        return self.query.overlap

    @property
    def target(self) -> LogDensity | None:
        """The model's log density, if that is where the controls come from."""
        return self.reader.source.target

    @property
    def families(self) -> tuple[Controls, ...]:
        """The families of controls in use."""
        return self.reader.families

    def family(self, kind: type[T]) -> T | None:
        """Return the family of one kind, if it is in use."""
        return next((own for own in self.families if isinstance(own, kind)), None)

    def verdict(self, quantity: str | None = None) -> Verdict:
        """Return what follows from the findings so far, for one quantity or for any."""
        return decide(self.findings, self.statistic.size, quantity)

    @property
    def has_controls(self) -> bool:
        """Whether no finding has dropped every family."""
        return all(finding.drops != EVERY_FAMILY for finding in self.findings)

    def usable(self, quantity: str | None = None) -> np.ndarray:
        """Tell which rows are worth correcting on these draws."""
        return self.verdict(quantity).allowed & (self.has_controls and not self.exact)

    def coordinate_names(self, coordinates: np.ndarray) -> str:
        """Name the variables that hold any of the chosen continuous coordinates."""
        if (target := self.target) is None:
            return f"coordinate {listing(np.flatnonzero(coordinates))}"
        places = target.positions[coordinates]
        slices = target.layout.slices.items()
        hit = [var for var, part in slices if ((part.start <= places) & (places < part.stop)).any()]
        return listing(target.model.values_to_rvs[var].name for var in hit)

    @cached_property
    def _constant(self) -> np.ndarray:
        return (self.training.values == self.training.values[0]).all(axis=0)

    @property
    def fixed(self) -> np.ndarray:
        """Which elements cannot change, such as the observed cells of an imputed variable."""
        return self._constant & self.query.extent.fixed if self._constant.any() else self._constant

    @cached_property
    def steps(self) -> np.ndarray:
        """How far each element could move, were it to: one for a whole number, zero if unknown."""
        parts = self.statistic.parts
        unread = np.repeat([p.expression is None for p in parts], [p.size for p in parts])
        # Files keep an event's indicator as a float.
        event = self._constant & unread & np.isin(self.training.values[0], (0.0, 1.0))
        steps = (self.statistic.whole | event).astype(float)
        if (waiting := self._constant & self.query.branches).any():
            width = self.query.extent.high - self.query.extent.low
            steps = np.where(waiting & np.isfinite(width), width, steps)
        return steps

    @property
    def repeats(self) -> float:
        """About how many draws make one independent draw."""
        return self.rows.window / 2 * self.stride if self.rows.window > 4 else 1.0

    @property
    def effective_size(self) -> float:
        """A cautious count of the independent draws."""
        return (self.draws.size if self.overlap is None else self.overlap.size) / self.repeats

    @property
    def folds(self) -> Folds:
        """More folds leave more draws to each fit, and cost more."""
        count = self.remembered("folds", lambda: 10 if self.reader.width <= 1500 else 5)
        return Folds(count, self.draws.size)

    @property
    def rows(self) -> Rows:
        """The training set's weights, its folds and the reach of its autocorrelation."""
        return self.remembered("rows", self._rows)

    def _rows(self) -> Rows:
        training = self.training
        # Conditional means follow the continuous variables, and not the statistic's own draws.
        follows_position = bool(self.conditionals and training.position.size)
        values = training.position if follows_position else training.values
        values = values[:, :: max(values.shape[1] // 100, 1)]
        varying = np.isfinite(values).all(axis=0) & (values != values[0]).any(axis=0)
        tau = 1.0
        if varying.any():
            tau = float(np.median(autocorrelation_time(self.by_chain(values[:, varying]))))
        window = int(min(max(2 * tau, 4), max(len(values) / 60, 1)))
        return Rows(training.weights, [part for _, part in self.folds.runs(training.index)], window)

    def by_chain(self, rows: np.ndarray) -> np.ndarray:
        """Arrange some columns of the training set as (chain, draw, column)."""
        chains = self.draws.shape[0]
        if self.draws.is_nested:  # Their order is a trend, and no autocorrelation.
            rows = rows[np.random.default_rng(0).permutation(len(rows))]
        return rows.reshape(chains, len(rows) // chains, int(np.prod(rows.shape[1:])))

    def training_pieces(self, width: int) -> Iterator[tuple[int, Sample]]:
        """Yield the training set in pieces, each within a fold, for work of ``width`` per draw."""
        step = max(CHUNK_CELLS // width // self.rows.window, 1) * self.rows.window
        for fold, part in enumerate(self.rows.folds):
            for start in range(part.start, part.stop, step):
                yield fold, self.training.rows(slice(start, min(start + step, part.stop)))

    def map(self, reduce: Reduction, width: int) -> Iterator[Any]:
        """Reduce all the draws, for work of ``width`` numbers on each."""
        if self.stride > 1:
            arrays, show = self.query.arrays, self.query.progressbar
            width += self.reader.width
            yield from self.reader.map(reduce, arrays, width, 1, "Summing over draws", show)
            return
        for chunk in chunks(self.draws.shape, width):
            first = chunk.chain * self.draws.shape[1]
            yield reduce(iter([self.training.rows(slice(first + chunk.start, first + chunk.stop))]))

    def all_values(self) -> np.ndarray:
        """Return the statistic at every draw, as (chain, draw, element)."""
        values = np.concatenate(list(self.map(_values, self.statistic.size)))
        return values.reshape(*self.draws.shape, -1)


def _values(pieces: Iterator[Sample]) -> np.ndarray:
    return np.concatenate([piece.values for piece in pieces])
