"""The jump pair: propose one of a few fixed steps, forwards or backwards, under Barker's rule."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.special

from pymc_stein.estimation.sample import Moves, Sample

MOST_AXES = 40
Rows = Callable[[np.ndarray], np.ndarray]


def principal_steps(position: np.ndarray) -> np.ndarray:
    """Return steps of one standard deviation along the main axes of the draws' correlation."""
    spread = np.where(position.std(axis=0) > 0, position.std(axis=0), 1.0)
    some = position[:: max(len(position) // 2000, 1)]
    _, singular, axes = np.linalg.svd((some - some.mean(axis=0)) / spread, full_matrices=False)
    return (axes * singular[:, None])[:MOST_AXES] * spread / np.sqrt(len(some))


def steps_across(position: np.ndarray, values: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return steps that change a statistic by some distances, along the regression on it.

    Where the statistic is far from linear, the principal axes are added.
    """
    z = (values - values.mean()) / values.std()
    centred = position - position.mean(axis=0)
    slope = z @ centred / len(z)
    steps = np.outer(distances / values.std(), slope)
    if position.shape[1] < len(z) / 10:
        explained = slope @ np.linalg.lstsq(centred.T @ centred / len(z), slope, rcond=None)[0]
        if explained < 0.5:
            return np.concatenate([steps, principal_steps(position)[:8] / 2])
    return steps


class JumpPair:
    """Symmetric proposals in some coordinates of a point, all equally likely."""

    def __init__(self, logp: Rows, positions: np.ndarray, steps: np.ndarray) -> None:
        self.logp = logp
        self.positions = positions
        self.steps = steps

    def _proposals(self, sample: Sample) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for step in np.concatenate([self.steps, -self.steps]):
            proposed = sample.points.copy()
            proposed[:, self.positions] += step
            with np.errstate(invalid="ignore"):
                chance = np.nan_to_num(scipy.special.expit(self.logp(proposed) - sample.logp))
            yield proposed, chance / (2 * len(self.steps))

    def drifts(self, sample: Sample) -> np.ndarray:
        """Return the expected number of steps taken along each direction."""
        forward, backward = np.split(np.array([rate for _, rate in self._proposals(sample)]), 2)
        return (forward - backward).T

    def moves(self, sample: Sample, statistic: Rows) -> Moves:
        """Return each proposal's chance, and its effect on all elements of a statistic."""
        parts = []
        start = statistic(sample.points)
        for proposed, rate in self._proposals(sample):
            draw = np.flatnonzero(rate > 0)
            change = statistic(proposed[draw]) - start[draw]
            parts.append(Moves(draw, 0 * draw, rate[draw], change, start.shape))
        return Moves.join(parts, False)
