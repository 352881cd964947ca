"""Apply a function to chunks of draws: here, or on the user's Dask scheduler."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_stein.messages import progress

CHUNK_CELLS = 2_000_000
"""A chunk has about this many numbers in flight."""
_TASKS_AT_ONCE = 64
_KEPT_BYTES = 33_000_000


class Chunk(NamedTuple):
    """Some draws of one chain."""

    chain: int
    start: int
    stop: int
    stride: int = 1


def chunks(shape: tuple[int, int], width: int, stride: int = 1) -> list[Chunk]:
    """Cover a trace with chunks whose lengths are multiples of ``stride``."""
    chains, length = shape
    step = max(CHUNK_CELLS // max(width, 1), 1) * stride
    starts = range(0, length, step)
    return [Chunk(c, k, min(k + step, length), stride) for c in range(chains) for k in starts]


def _cut(arrays: Mapping[str, xr.Variable], chunk: Chunk) -> dict[str, Any]:
    rows = slice(chunk.start, chunk.stop, chunk.stride)
    return {name: array[chunk.chain, rows].data for name, array in arrays.items()}


def _apply(function: Callable, chunk: Chunk, arrays: dict[str, Any]) -> Any:
    return function(Chunk(*chunk), {name: np.asarray(part) for name, part in arrays.items()})


def read(arrays: Mapping[str, xr.Variable], chunk: Chunk) -> dict[str, np.ndarray]:
    """Load one chunk."""
    return {name: np.asarray(part) for name, part in _cut(arrays, chunk).items()}


def map_chunks(
    function: Callable[[Chunk, dict[str, np.ndarray]], Any],
    arrays: Mapping[str, xr.Variable],
    parts: list[Chunk],
    description: str,
    progressbar: bool,
) -> Iterator[Any]:
    """Yield the function's result for each chunk, in order."""
    # Once glibc has freed so much at once, it keeps a chunk's scratch memory for the next chunk.
    np.empty(_KEPT_BYTES, dtype=np.uint8)
    if any(array.chunks is not None for array in arrays.values()):
        results = _with_dask(function, arrays, parts)
    else:
        results = (function(chunk, read(arrays, chunk)) for chunk in parts)
    return progress(results, len(parts), description, progressbar)


def _with_dask(
    function: Callable, arrays: Mapping[str, xr.Variable], parts: list[Chunk]
) -> Iterator[Any]:
    import dask

    shared = dask.delayed(function, name=f"pymc-stein-{uuid.uuid4().hex}", traverse=False)
    for k in range(0, len(parts), _TASKS_AT_ONCE):
        some = parts[k : k + _TASKS_AT_ONCE]
        tasks = [dask.delayed(_apply)(shared, tuple(chunk), _cut(arrays, chunk)) for chunk in some]
        yield from dask.compute(*tasks)
