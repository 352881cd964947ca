"""Choose the kernels for a schedule: the general ones, or those that multiply matrices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_stein.marginal.discrete import conditional_kernel, elimination, transfer_kernel
from pymc_stein.marginal.discrete.elimination import Schedule, pack

_SMALLEST_MATRIX = 100
"""With fewer entries in a step, calling BLAS costs more than it saves."""


class Kernels(NamedTuple):
    """A packed schedule, and the kernels that take it."""

    packed: np.ndarray
    by_transfers: bool
    total_and_beliefs: Callable[[], Any]
    beliefs_at: Callable
    draw_states: Callable


def suits_transfers(clique_sizes: np.ndarray, widest: int) -> bool:
    """Tell whether some cliques are those of chains or trees, of sites with many values."""
    return widest == 2 and bool(np.mean(clique_sizes) >= _SMALLEST_MATRIX)


def is_by_transfers(schedule: Schedule) -> bool:
    """Tell the same of a schedule's."""
    widest = 1 + np.diff(schedule.separator_start).max(initial=0)
    return suits_transfers(np.diff(schedule.law_start), widest)


def general_kernels(schedule: Schedule) -> Kernels:
    """Return the kernels that serve any schedule, and keep even the smallest beliefs."""
    calls = (elimination.total_and_beliefs, conditional_kernel.beliefs_at, elimination.draw_states)
    return Kernels(pack(schedule), False, *calls)


def kernels_for(schedule: Schedule) -> Kernels:
    """Return the quicker kernels."""
    if not is_by_transfers(schedule):
        return general_kernels(schedule)
    batches, order = _batches(schedule)
    header = [2 + batches.size + order.size, len(batches)]
    packed = np.concatenate([pack(schedule), header, batches.ravel(), order]).astype(np.uint32)
    own = transfer_kernel
    return Kernels(packed, True, own.total_and_beliefs, own.beliefs_at, own.draw_states)


def _batches(s: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """Group the steps that have the same factors, and are as many steps from a chain's start."""
    count = s.law_start.size - 1
    first = s.site.size - count
    sizes = np.diff(s.row_start)[first : s.site.size].tolist()
    widths = np.diff(s.message_start).tolist()
    inputs = list(zip(s.input_slot.tolist(), s.input_map.tolist()))
    # A statistic's factors come last. They get no entries, and so change no matrix.
    last_filled = s.target[s.target < s.message_start[0]].max(initial=-1)
    depth = [0] * count
    groups: dict[tuple, list[int]] = {}
    for i in range(count):
        own = inputs[s.input_start[i] : s.input_start[i + 1]]
        factors = tuple(sorted(item for item in own if item[0] <= last_filled))
        groups.setdefault((depth[i], sizes[i], widths[i], factors), []).append(i)
        for following in s.separator[s.separator_start[i] : s.separator_start[i + 1]] - first:
            depth[following] = max(depth[following], depth[i] + 1)
    rows = []
    order: list[int] = []
    places: dict[tuple, int] = {}
    vectors = 0
    matrices = 0
    for (_, size, width, factors), steps in sorted(groups.items()):
        is_new = (size, width, factors) not in places
        place = places.setdefault((size, width, factors), matrices)
        rows.append([len(order), len(order) + len(steps), vectors, place, is_new])
        order += steps
        vectors += len(steps) * size
        if is_new:
            matrices += 1 + size * width  # Its scale comes first.
    rows.append([count, count, vectors, matrices, False])
    return np.array(rows, dtype=np.int64), np.array(order, dtype=np.int64)
