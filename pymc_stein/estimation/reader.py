"""Turn chunks of a trace into samples. A reader is small, and can be sent to a Dask worker."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_stein.estimation.family import Controls
from pymc_stein.estimation.sample import Sample
from pymc_stein.estimation.sources import NoSource, Source
from pymc_stein.model.statistic import Arrays, Statistic
from pymc_stein.traces.chunks import CHUNK_CELLS, Chunk, chunks, map_chunks

WEIGHTS, CONTROL_WEIGHTS = "the weights", "the model's weights"
"""The keys of the two arrays of weights, where a trace has them."""

Reduction = Callable[[Iterator[Sample]], Any]
"""A picklable function of a run of samples from one chain."""


@dataclass(frozen=True)
class Reader:
    """The statistic, the source of the density, and the families of controls in use."""

    shape: tuple[int, int]
    """The trace's chains and draws."""
    statistic: Statistic
    source: Source = field(default_factory=NoSource)
    families: tuple[Controls, ...] = ()
    kept: tuple[str, ...] = ()
    """The variables whose own draws the samples keep, for the blocks to be given."""
    extra_width: int = 0
    """The numbers for each draw that the caller's controls and the conditional laws take."""

    def __call__(self, chunk: Chunk, arrays: Mapping[str, np.ndarray]) -> Sample:
        """Evaluate one chunk."""
        length = self.shape[1]
        index = chunk.chain * length + np.arange(chunk.start, chunk.stop, chunk.stride)
        weights = arrays.get(WEIGHTS, np.ones(index.size))
        sample = replace(
            Sample.plain(index, self.statistic.values(arrays, index.size), weights),
            control_weights=arrays.get(CONTROL_WEIGHTS, weights),
            variables={name: arrays[name] for name in self.kept},
        )
        sample = self.source.read(sample, arrays)
        for family in self.families:
            sample = family.read(sample, arrays)
        return sample

    @property
    def width(self) -> int:
        """About how many numbers a sample holds for each draw."""
        width = 4 + self.statistic.size + self.extra_width
        width += self.source.width + 2 * self.source.positions.size
        target = self.source.target
        if target is not None and target.discrete:
            moves = int((target.sites.size - 1 + 10 * target.sites.tied).sum())
            free = target.model.free_RVs  # A move changes one element of such a variable.
            changed = sum(1 if p.expression in free else p.size for p in self.statistic.parts)
            width += moves + 4 * min(moves * changed, max(moves, 10_000))
        return width

    def map(
        self, reduce: Reduction, arrays: Arrays, width: int, stride: int, label: str, show: bool
    ) -> Iterator[Any]:
        """Reduce every ``stride``-th draw, for work of ``width`` numbers on each."""
        stored = sum(array.size for array in arrays.values()) // int(np.prod(self.shape))
        # A task reads two chunks' worth of the trace, and works on it in smaller pieces.
        parts = chunks(self.shape, max(stored * stride // 2, width // 16, 1), stride)
        job = _Job(self, max(CHUNK_CELLS // width, 1), reduce)
        return map_chunks(job, arrays, parts, label, show)


@dataclass
class _Job:
    """Read a chunk in pieces of bounded size, and reduce them."""

    reader: Reader
    rows: int
    reduce: Reduction

    def __call__(self, chunk: Chunk, arrays: dict[str, np.ndarray]) -> Any:
        return self.reduce(self._pieces(chunk, arrays))

    def _pieces(self, chunk: Chunk, arrays: dict[str, np.ndarray]) -> Iterator[Sample]:
        length = self.rows * chunk.stride
        for k, start in enumerate(range(chunk.start, chunk.stop, length)):
            piece = chunk._replace(start=start, stop=min(start + length, chunk.stop))
            some = slice(k * self.rows, (k + 1) * self.rows)
            yield self.reader(piece, {name: array[some] for name, array in arrays.items()})
