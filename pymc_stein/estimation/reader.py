"""Turn blocks of a trace into samples. A reader is small, and can be sent to a Dask worker."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_stein.estimation.controls.flip import FlipPair
from pymc_stein.estimation.controls.jump import JumpPair
from pymc_stein.estimation.sample import Sample
from pymc_stein.estimation.sources import GivenSource, ModelSource
from pymc_stein.marginal.discrete.conditional import Conditional
from pymc_stein.marginal.gaussian.conditional import TwoNormals
from pymc_stein.model.statistic import Statistic
from pymc_stein.traces.chunks import Chunk


@dataclass
class Reader:
    """The statistic, and whichever pairs are in use."""

    length: int
    """The draws in each chain."""
    statistic: Statistic
    controls: Statistic | None = None
    control_means: np.ndarray | None = None
    source: ModelSource | GivenSource | None = None
    flip: FlipPair | None = None
    jump: JumpPair | None = None
    conditionals: Sequence[Conditional | TwoNormals] = ()
    """One for each array of the statistic, if the summed or the collapsed pair serves it."""

    def __call__(self, chunk: Chunk, arrays: Mapping[str, np.ndarray]) -> Sample:
        """Evaluate one block."""
        index = chunk.chain * self.length + np.arange(chunk.start, chunk.stop, chunk.stride)
        weights = arrays.get("the weights", np.ones(index.size))
        values = self.statistic.values(arrays, index.size)
        sample = Sample(index, values, weights, arrays.get("the model's weights", weights))
        if self.controls is not None:
            sample.given = self.controls.values(arrays, index.size) - self.control_means
        if self.source is not None:
            self.source.fill(sample, arrays)
        return self.add_moves(sample)

    def add_moves(self, sample: Sample) -> Sample:
        """Evaluate the flip pair and the jump pair."""
        if self.flip is not None and sample.points is not None:
            if not np.isfinite(sample.logp).all():  # type: ignore[arg-type]
                raise ValueError("Some draws are NaN, or have probability zero under this model.")
            sample.drifts, sample.moves = self.flip(sample.points)
        if self.jump is not None:
            sample.jumps = self.jump.drifts(sample)
        return sample

    @property
    def width(self) -> int:
        """About how many numbers a sample holds for each draw."""
        width = 4 + self.statistic.size + (self.controls.size if self.controls else 0)
        width += 2 * self.statistic.size * bool(self.conditionals)
        if self.source is not None:
            width += self.source.width + 2 * self.source.positions.size
            target = self.source.target
            if target is not None and target.discrete:
                moves = int((target.sites.size - 1 + 10 * target.sites.tied).sum())
                free = target.model.free_RVs  # A move changes one element of such a variable.
                changed = sum(1 if p.expression in free else p.size for p in self.statistic.parts)
                width += moves + 4 * min(moves * changed, max(moves, 10_000))
        return width
