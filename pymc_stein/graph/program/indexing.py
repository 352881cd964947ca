"""Read and write parts of arrays of cells, also at indices that change from point to point."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_stein.graph.program import routines
from pymc_stein.graph.program.cells import Cells, constant, distinct, joined
from pymc_stein.graph.program.operations import Code, Routine

if TYPE_CHECKING:
    from pymc_stein.graph.program.tape import Tape

TAKE = "take"


class Moving(NamedTuple):
    """An integer index that is not known in advance."""

    cells: Cells


def take(tape: "Tape", table: Cells, positions: Cells) -> Cells:
    """Return a vector's entries at some positions, which are cells too."""
    wanted = positions.ravel()
    if (shared := distinct([wanted])) is not None:
        first, kind = shared
        return take(tape, table, wanted[first])[kind].reshape(positions.shape)

    def pull_back(results: Cells, weights: Cells) -> Cells:
        return joined([_scatter(tape, table.size, wanted, weights[0, 1:]), np.zeros_like(wanted)])

    routine = Routine(TAKE, routines.take().address, np.array([table.size, wanted.size]))
    found = tape.call(routine, joined([table, wanted])[None], wanted.size, pull_back)
    return found[0, 1:].reshape(positions.shape)


def _scatter(tape: "Tape", size: int, positions: Cells, values: Cells, add: bool = True) -> Cells:
    def pull_back(results: Cells, weights: Cells) -> Cells:
        return joined([take(tape, weights[0, 1:], positions), np.zeros_like(positions)])

    routine = Routine("scatter", routines.scatter().address, np.array([size, values.size, add]))
    inputs = joined([values, positions])[None]
    return tape.call(routine, inputs, size, pull_back if add else None)[0, 1:]


def _is_moving(key: tuple[Any, ...]) -> bool:
    return any(isinstance(index, Moving) for index in key)


def _positions(tape: "Tape", shape: tuple[int, ...], key: tuple[Any, ...]) -> Cells:
    """Return the flat position of each element that a key picks, or NaN if it is out of range."""
    f = tape.apply
    at_zero = tuple(np.zeros_like(k.cells) if isinstance(k, Moving) else k for k in key)
    base = np.asarray(np.arange(np.prod(shape, dtype=int)).reshape(shape)[at_zero])
    offset = constant(0.0)
    axis = 0
    advanced = []
    picked_ndim = 0
    for place, index in enumerate(key):
        if index is None or isinstance(index, slice):
            axis += index is not None
            continue
        advanced.append(place)
        own = np.asarray(at_zero[place])
        picked_ndim = max(picked_ndim, 1 if own.dtype == bool else own.ndim)
        if isinstance(index, Moving):
            length = float(shape[axis])
            k = index.cells
            k = f(Code.WHERE, f(Code.LESS, k, 0.0), f(Code.ADD, k, length), k)
            inside = f(Code.MULTIPLY, f(Code.LESS_EQUAL, 0.0, k), f(Code.LESS, k, length))
            tape.bad_indices.append(f(Code.EQUAL, inside, 0.0))
            k = f(Code.WHERE, inside, k, np.nan)
            offset = f(Code.ADD, offset, f(Code.MULTIPLY, k, float(np.prod(shape[axis + 1 :]))))
        axis += own.ndim if own.dtype == bool else 1
    # NumPy leaves the picked axes in place if the indices are adjacent, and else puts them first.
    before = advanced[0] if advanced[-1] - advanced[0] < len(advanced) else 0
    offset = offset.reshape(offset.shape + (1,) * (base.ndim - before - picked_ndim))
    return f(Code.ADD, constant(base), offset)


def read(tape: "Tape", array: Cells, key: tuple[Any, ...]) -> Cells:
    """Return ``array[key]``."""
    if _is_moving(key):
        return take(tape, array.ravel(), _positions(tape, array.shape, key))
    return array[key]


def assign(tape: "Tape", array: Cells, key: tuple[Any, ...], values: Cells) -> Cells:
    """Return a copy of an array after ``array[key] = values``."""
    if not _is_moving(key):
        result = array.copy()
        result[key] = values
        return result
    positions = _positions(tape, array.shape, key)
    values = np.broadcast_to(values, positions.shape).ravel()
    writers = constant(np.arange(1, values.size + 1))
    last = _scatter(tape, array.size, positions.ravel(), writers, add=False).reshape(array.shape)
    written = take(tape, joined([constant(0.0), values]), last)
    return tape.apply(Code.WHERE, last, written, array)


def increment(tape: "Tape", array: Cells, key: tuple[Any, ...], values: Cells) -> Cells:
    """Return a copy of an array after ``np.add.at(array, key, values)``."""
    if _is_moving(key):
        positions = _positions(tape, array.shape, key)
        values = np.broadcast_to(values, positions.shape).ravel()
        added = _scatter(tape, array.size, positions.ravel(), values)
    else:
        targets = np.asarray(np.arange(array.size).reshape(array.shape)[key])
        values = np.broadcast_to(values, targets.shape).ravel()
        added = tape.add_up(array.size, targets.ravel(), values)
    return tape.apply(Code.ADD, array, added.reshape(array.shape))
