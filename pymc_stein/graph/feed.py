"""Give a kernel an expression's values at many rows, without compiling it unless that pays."""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_stein.graph.batched import BatchedFunction
from pymc_stein.graph.compiled import CompiledGraph
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.lock import COMPILING
from pymc_stein.native.calls import kernel, make_handle

_WORTH_COMPILING = 5e7
"""In numbers touched. Tables are read in several passes, so this is less than a density's."""

_FEW_POINTS = 500
"""Up to this many points, even interpreting each is done before a compiler would be."""

_CELLS = 2_000_000
_NO_DATA = (np.zeros(0), np.zeros(0, dtype=np.int64))


@kernel
def _as_it_is(x: np.ndarray, floats: np.ndarray, ints: np.ndarray) -> tuple[np.ndarray]:
    return (x,)


@cache
def _identity() -> np.ndarray:
    return make_handle(_as_it_is, *_NO_DATA)


class Feed:
    """Some arrays of a layout's variables, for kernels that call a handle on each row."""

    def __init__(self, layout: Layout, outputs: Sequence[Variable]) -> None:
        self.layout = layout
        self._outputs = outputs
        self._compiled: dict[bool, CompiledGraph] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_compiled": {}}

    @cached_property
    def _batched(self) -> BatchedFunction:
        return BatchedFunction(self.layout, self._outputs)

    def pieces(
        self, rows: np.ndarray, points: float
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield runs of rows, each with a handle and its rows. In all, ``points`` are expected."""
        # Where all rows are one point, a kernel calls its function only once.
        alike = len(rows) > 1 and (points <= 1 or not self.layout.size)
        if not alike and self._batched.cost * points < _WORTH_COMPILING:
            for start in range(0, len(rows), step := max(_CELLS // max(self._batched.width, 1), 1)):
                some = slice(start, start + step)
                yield some, _identity(), self._batched(rows[some])
            return
        native = True in self._compiled or (points > _FEW_POINTS and self.layout.size > 0)
        with COMPILING:
            if native not in self._compiled:
                self._compiled[native] = self.layout.compile(self._outputs, native)
        yield (
            slice(0, None),
            self._compiled[native].handle,
            np.require(rows, np.float64, ["C", "W"]),
        )
