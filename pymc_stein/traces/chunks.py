"""Apply a function to blocks of draws: here, or on the user's Dask scheduler."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_stein.messages import progress

BLOCK_CELLS = 2_000_000
"""A block has about this many numbers in flight."""
_TASKS_AT_ONCE, _KEPT_BYTES = 64, 33_000_000


class Block(NamedTuple):
    """Some draws of one chain."""

    chain: int
    start: int
    stop: int
    stride: int = 1


def blocks(shape: tuple[int, int], width: int, stride: int = 1) -> list[Block]:
    """Cover a trace with blocks whose lengths are multiples of ``stride``."""
    chains, length = shape
    step = max(BLOCK_CELLS // max(width, 1), 1) * stride
    starts = range(0, length, step)
    return [Block(c, k, min(k + step, length), stride) for c in range(chains) for k in starts]


def _cut(arrays: Mapping[str, xr.Variable], block: Block) -> dict[str, Any]:
    rows = slice(block.start, block.stop, block.stride)
    return {name: array[block.chain, rows].data for name, array in arrays.items()}


def _apply(function: Callable, block: Block, arrays: dict[str, Any]) -> Any:
    return function(Block(*block), {name: np.asarray(part) for name, part in arrays.items()})


def read(arrays: Mapping[str, xr.Variable], block: Block) -> dict[str, np.ndarray]:
    """Load one block."""
    return {name: np.asarray(part) for name, part in _cut(arrays, block).items()}


def map_blocks(
    function: Callable[[Block, dict[str, np.ndarray]], Any],
    arrays: Mapping[str, xr.Variable],
    parts: list[Block],
    description: str,
    progressbar: bool,
) -> Iterator[Any]:
    """Yield the function's result for each block, in order."""
    # Once glibc has freed so much at once, it keeps a block's scratch memory for the next block.
    np.empty(_KEPT_BYTES, dtype=np.uint8)
    if any(array.chunks is not None for array in arrays.values()):
        results = _with_dask(function, arrays, parts)
    else:
        results = (function(block, read(arrays, block)) for block in parts)
    return progress(results, len(parts), description, progressbar)


def _with_dask(
    function: Callable, arrays: Mapping[str, xr.Variable], parts: list[Block]
) -> Iterator[Any]:
    import dask

    shared = dask.delayed(function, name=f"pymc-stein-{uuid.uuid4().hex}", traverse=False)
    for k in range(0, len(parts), _TASKS_AT_ONCE):
        some = parts[k : k + _TASKS_AT_ONCE]
        tasks = [dask.delayed(_apply)(shared, tuple(block), _cut(arrays, block)) for block in some]
        yield from dask.compute(*tasks)
