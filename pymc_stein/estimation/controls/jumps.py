"""The controls of the jump pair, for a density that has no gradient."""

from collections.abc import Mapping

import numpy as np

from pymc_stein.estimation.context import Context
from pymc_stein.estimation.family import Controls
from pymc_stein.estimation.pairs.jump import MOST_AXES, JumpPair, principal_steps
from pymc_stein.estimation.sample import Sample


class JumpControls(Controls):
    """The expected change of the position along each principal axis, in one jump."""

    name = "jumps"

    def __init__(self, pair: JumpPair) -> None:
        self._pair = pair

    def read(self, sample: Sample, arrays: Mapping[str, np.ndarray]) -> Sample:
        """Evaluate the density at every proposal."""
        return sample.having(self.name, self._pair.drifts(sample))

    def columns(self, sample: Sample) -> np.ndarray:
        """Return the controls at some draws."""
        return sample.columns[self.name]


def find_jumps(context: Context) -> list[Controls]:
    """Return the jumps' controls, for a few coordinates that have a density and no score."""
    source = context.reader.source
    position = context.training.position
    if not source.has_logp or context.training.score.size or not 0 < position.shape[1] <= MOST_AXES:
        return []
    return [JumpControls(JumpPair(source.logp, source.positions, principal_steps(position)))]
