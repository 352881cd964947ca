"""The point that a step last returned, so that the next draw can resume from it."""

import numpy as np

from pymc_stein.graph.layout import Layout
from pymc_stein.steps.base import Point
from pymc_stein.steps.no_hold.kernel import copy_places


class LastPoint:
    """A private copy of a point, in its variables' own types.

    Converting a large point to one vector and back takes longer than a cold chain's jumps do.
    Comparing and copying bytes does not.
    """

    def __init__(self, layout: Layout) -> None:
        self._parts = {}
        for var, part in layout.slices.items():
            raw = bytearray(np.dtype(var.dtype).itemsize * (part.stop - part.start))
            self._parts[var.name] = (raw, np.frombuffer(raw, var.dtype), part)

    def equals(self, point: Point) -> bool:
        """Tell whether a point has the values that are kept."""
        return all(
            raw == np.ascontiguousarray(point[name], values.dtype).data
            for name, (raw, values, _) in self._parts.items()
        )

    def follow(self, vector: np.ndarray, places: np.ndarray | None) -> None:
        """Take over a vector's values at some places, or at all."""
        for _, values, part in self._parts.values():
            if places is None:
                values[:] = vector[part]
            else:
                copy_places(values, vector, part.start, places)

    def __getitem__(self, name: str) -> np.ndarray:
        """Return a flat copy of one variable."""
        return self._parts[name][1].copy()
