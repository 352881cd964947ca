"""The one rule for changed data: whatever is built from a graph follows the data that it reads."""

from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.sparse
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.graph.lock import COMPILING

T = TypeVar("T")


def data_of(outputs: Iterable[Variable]) -> list[SharedVariable]:
    """Return the shared arrays, such as ``pm.Data``, that a graph reads."""
    shared = (var for var in ancestors(outputs) if isinstance(var, SharedVariable))
    return [var for var in shared if hasattr(var.type, "dtype")]


def _contents(var: SharedVariable) -> np.ndarray:
    """Return an array that changes whenever a variable's value does, and is compared by bytes."""
    value = var.container.storage[0]
    if scipy.sparse.issparse(value):
        parts = (value.data, value.indices, value.indptr)
        return np.concatenate([np.ascontiguousarray(part).view(np.uint8) for part in parts])
    return np.ascontiguousarray(value)


class Snapshot:
    """A copy of the data that some graphs read.

    Values are compared in full. An array's identity says nothing: it can be changed in place.
    """

    def __init__(self, graphs: Iterable[Variable]) -> None:
        self._seen = [
            (var, np.shape(var.container.storage[0]), bytearray(_contents(var).tobytes()))
            for var in data_of(graphs)
        ]

    def changed(self) -> list[SharedVariable]:
        """Return the variables whose values are no longer those seen."""
        return [
            var
            for var, shape, raw in self._seen
            if raw != _contents(var).data or shape != var.container.storage[0].shape
        ]

    def resized(self) -> bool:
        """Tell whether any value has a new shape."""
        return any(var.container.storage[0].shape != shape for var, shape, _ in self._seen)

    def renewed(self) -> "Snapshot":
        """Return a snapshot of the same data, as it is now."""
        return Snapshot(var for var, _, _ in self._seen)


class Current(Generic[T]):
    """Keeps something that was built from some graphs in step with their data.

    If it has ``frozen``, the data whose values it was built on, and ``refresh()``, a change in any
    other values only refreshes it. Every other change builds it again, and so does a copy in
    another process, since machine code does not survive pickling.

    Attributes
    ----------
    has_changed : bool
        Whether the data has ever been found changed.
    """

    def __init__(self, graphs: Iterable[Variable], *built: T) -> None:
        self._snapshot = Snapshot(graphs)
        self.has_changed = False
        self._built: list[Any] = list(built)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_built": []}

    def get(self, build: Callable[[], T]) -> T:
        """Return the thing, for the data as it is now."""
        with COMPILING:
            if changed := self._snapshot.changed():
                kept = self._built
                self._built = []
                self.has_changed = True
                if kept and self._refreshed(kept[0], changed):
                    self._built = kept
                self._snapshot = self._snapshot.renewed()
            if not self._built:
                self._built = [build()]
            return self._built[0]

    def _refreshed(self, built: Any, changed: list[SharedVariable]) -> bool:
        if not hasattr(built, "refresh") or self._snapshot.resized():
            return False
        if not built.frozen.isdisjoint(changed):
            return False
        built.refresh()
        return True
