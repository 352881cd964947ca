"""Order a program's steps, and let its blocks share a small workspace.

One tile is taken as far as it can go, through the value and the derivative alike, before the next
is begun. A block's room is then used again while it is still in the processor's cache.
"""

import heapq
from collections import defaultdict

import numpy as np

from pymc_stein.graph.program.assembly import Assembly
from pymc_stein.graph.program.cells import joined, numbers
from pymc_stein.graph.program.interpreter import HEADER, STEP_SIZE


def encode(assembly: Assembly, faults: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the constants and the integers that the interpreter runs.

    ``faults`` is how many of the last outputs are no results, but counts of faults.
    """
    starts = np.array(assembly.starts)
    writes = [assembly.block_of(step.out) for step in assembly.steps]
    reads = []
    for step in assembly.steps:
        blocks = {assembly.block_of(operand) for operand in step.operands if operand >= 0}
        if step.places is not None:
            blocks.update(np.unique(_blocks_of(starts, step.places)).tolist())
        reads.append(sorted(blocks))
    order = _order(assembly, reads, writes)
    homes, size = _share_room(assembly, order, reads, writes)
    shifts = homes - starts

    def moved(addresses: np.ndarray) -> np.ndarray:
        return np.where(addresses > 0, addresses + shifts[_blocks_of(starts, addresses)], addresses)

    rows = []
    indices = []
    used = 0
    for step in (assembly.steps[k] for k in order):
        extra = step.extra
        if step.places is not None:
            extra = used
            for part in (step.lengths, moved(step.places)):
                if part is not None:
                    indices.append(part)
                    used += part.size
        # An operand that is not used still has to point at numbers.
        operands = [*step.operands, step.out, step.out, step.out][:3]
        rows.append([step.code, step.length, step.out, *operands, extra])
    table = np.array(rows, dtype=np.int64).reshape(-1, STEP_SIZE)
    table[:, 2:6] = moved(table[:, 2:6])
    output = assembly.block_of(assembly.output)
    header = {
        "steps": len(table),
        "workspace": size,
        "input_size": assembly.input_size,
        "output_start": homes[output],
        "output_size": assembly.sizes[output],
        "runs": len(assembly.runs),
        "faults": faults,
    }
    packed = np.append(joined(indices), [0] * (used % 2)).astype(np.uint32).view(np.int64)
    program = joined([np.array([header[field] for field in HEADER]), table, packed, assembly.runs])
    return numbers(joined(assembly.constants)), program


def _blocks_of(starts: np.ndarray, addresses: np.ndarray) -> np.ndarray:
    return np.searchsorted(starts, addresses, side="right") - 1


def _order(assembly: Assembly, reads: list[list[int]], writes: list[int]) -> list[int]:
    """Of the steps whose blocks have been written, always take one of the earliest tile."""
    writers = np.bincount(writes, minlength=len(assembly.starts)).tolist()
    readers = defaultdict(list)
    missing = [0] * len(reads)
    for k, blocks in enumerate(reads):
        for block in blocks:
            if writers[block]:
                readers[block].append(k)
                missing[k] += 1
    ready = sorted((step.tile, k) for k, step in enumerate(assembly.steps) if not missing[k])
    order = []
    while ready:
        _, k = heapq.heappop(ready)
        order.append(k)
        writers[writes[k]] -= 1
        if not writers[writes[k]]:
            for reader in readers[writes[k]]:
                missing[reader] -= 1
                if not missing[reader]:
                    heapq.heappush(ready, (assembly.steps[reader].tile, reader))
    return order


def _room(size: int) -> int:
    """Round up to whole vectors, and a long block to one of few sizes that others can use."""
    unit = max(4, 1 << max(size.bit_length() - 3, 0))
    return -(-size // unit) * unit


def _share_room(
    assembly: Assembly, order: list[int], reads: list[list[int]], writes: list[int]
) -> tuple[np.ndarray, int]:
    """Return each block's place in the workspace, and the size of that."""
    rooms = [_room(size) for size in assembly.sizes]
    last_reader = {block: k for k in order for block in reads[k]}
    homes = {0: 0}
    end = rooms[0]
    free: dict[int, list[int]] = defaultdict(list)
    for k in order:
        if (block := writes[k]) not in homes:
            if free[rooms[block]]:
                homes[block] = free[rooms[block]].pop()
            else:
                homes[block] = end
                end += rooms[block]
        for block in reads[k]:
            if last_reader[block] == k:
                free[rooms[block]].append(homes[block])
    return np.array([homes.get(block, 0) for block in range(len(rooms))]), end
