"""The gradients that nutpie can store, as a model's own score."""

import numpy as np

from pymc_stein.model.log_density import LogDensity
from pymc_stein.model.statistic import Arrays
from pymc_stein.traces.chunks import Chunk, read
from pymc_stein.traces.draws import Draws

_COMPARED = 24
_STORED = ("unconstrained_draw", "gradient", "logp")


def has_stored_gradients(draws: Draws) -> bool:
    """Tell whether the sampler kept its position and its gradient at each draw."""
    if not set(_STORED[:2]) <= set(draws.stats):
        return False
    return draws.stats["gradient"].dtype.kind == "f" and draws.stats["gradient"].ndim == 3


class StoredGradients:
    """Gives the density at draws that are just as the sampler left them.

    Attributes
    ----------
    order : ndarray or None
        Where the sampler has each coordinate. None unless the model agrees at some draws.
    """

    def __init__(self, target: LogDensity, draws: Draws, arrays: Arrays) -> None:
        self.order: np.ndarray | None = None
        names = [*_STORED[:2], "logp" if "logp" in draws.stats else "lp"]
        if not has_stored_gradients(draws) or names[2] not in draws.stats or target.marginalised:
            return
        own = {f"the stored {k}": draws.stats[name].variable for k, name in zip(_STORED, names)}
        length = draws.shape[1]
        chunk = Chunk(0, 0, length, -(-length // _COMPARED))
        found = read(arrays | own, chunk)
        points = target.points(found, len(range(*chunk[1:])))
        position = found["the stored unconstrained_draw"]
        if position.shape != points.shape or target.positions.size != points.shape[1]:
            return
        self.order = np.argsort(position.sum(axis=0))[np.argsort(np.argsort(points.sum(axis=0)))]
        stored = self.at(points, found)
        (logp, score) = target.density(points)
        if stored is None or score is None or not all(map(_close, stored, (logp, score))):
            self.order = None
        else:
            arrays.update(own)

    def at(self, points: np.ndarray, arrays: dict) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the log density and the score, unless the draws are not the stored ones."""
        if self.order is None:
            return None
        position, score, logp = (arrays[f"the stored {name}"] for name in _STORED)
        same = np.allclose(position[:, self.order], points, 1e-9, 1e-9)
        return (logp, score[:, self.order]) if same else None


def _close(stored: np.ndarray, computed: np.ndarray) -> bool:
    return bool((np.abs(stored - computed) <= 1e-8 * np.abs(computed).max(axis=0)).all())
