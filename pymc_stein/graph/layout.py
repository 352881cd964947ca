"""Where each variable sits in a flat vector."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_stein.graph.rewriting import section
from pymc_stein.graph.variables import require_tensors


class Layout:
    """Some variables, laid end to end as doubles, with an example of their values."""

    def __init__(self, point: Mapping[Variable, Any]) -> None:
        require_tensors(point)
        self.point = {var: np.array(value, dtype=var.dtype) for var, value in point.items()}
        self.slices: dict[Variable, slice] = {}
        self.size = 0
        for var, value in self.point.items():
            self.slices[var] = slice(self.size, self.size + value.size)
            self.size += value.size

    @property
    def example(self) -> np.ndarray:
        """The example point as a vector."""
        return np.concatenate([np.empty(0), *(value.ravel() for value in self.point.values())])

    def positions(self, variables: Iterable[Variable]) -> np.ndarray:
        """Return the places of all elements of some variables."""
        ranges = (np.arange(self.slices[var].start, self.slices[var].stop) for var in variables)
        return np.concatenate([np.empty(0, dtype=np.int64), *ranges])

    def sections(self, vector: Variable, start: int = 0) -> dict[Variable, Variable]:
        """Return each variable as an expression of a symbolic vector."""
        return {
            var: section(vector, start + self.slices[var].start, value.shape, var.dtype)
            for var, value in self.point.items()
        }

    def split(self, rows: np.ndarray, variables: Iterable[Variable]) -> dict[Variable, np.ndarray]:
        """Return some variables' values in some rows, with the rows as the first axis."""
        shapes = {var: (len(rows), *self.point[var].shape) for var in variables}
        with np.errstate(invalid="ignore"):
            return {
                v: rows[:, self.slices[v]].reshape(s).astype(v.dtype) for v, s in shapes.items()
            }
