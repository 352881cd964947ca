"""Lay the tables of a factor graph and an order of its sites out as the kernels' schedule."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_stein.factors.tables import Table
from pymc_stein.marginal.discrete.elimination import Schedule
from pymc_stein.marginal.discrete.ordering import Ordering


class _Inputs(NamedTuple):
    """Factors or messages: each one's first slot, and its sites' places and strides."""

    slot: np.ndarray
    places: np.ndarray
    strides: np.ndarray


def _starts(lengths: np.ndarray, first: int = 0) -> np.ndarray:
    return first + np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def lay_out(tables: Sequence[Table], ordering: Ordering) -> Schedule:
    """Return the schedule for tables whose entries come in one vector, row after row.

    A table over single sites must have a row for each. Others may have one row that all share.
    """
    place = np.argsort(ordering.site)
    alone = ordering.alone
    sizes = ordering.scope_sizes
    site_start = _starts(ordering.size)
    widths = [ordering.size]
    counts = [np.ones_like(ordering.size)]
    targets = [np.empty(0, dtype=np.int64)]
    inputs = []
    end = site_start[-1]
    for table in tables:
        (rows, width) = table.values.type.shape
        count = len(table.sites)
        places = np.where(table.sites >= 0, place[table.sites], -1)
        if table.sites.shape[1] == 1:
            digit = np.arange(width)
            inside = (places >= 0) & (digit < ordering.size[places])
            targets.append(np.where(inside, site_start[places] + digit, -1).ravel())
            continue
        targets.append(end + np.arange(rows * width))
        inputs.append(_Inputs(end + np.arange(count) * width * (rows > 1), places, table.strides))
        widths.append(np.full(rows, width))
        counts.append(np.full(rows, count // rows))
        end += rows * width
    separators = ordering.scopes[:, 1:]
    message_start = _starts(sizes[:, 1:].prod(axis=1), end)
    sent = (separators >= 0).any(axis=1)
    strides = np.cumprod(sizes[:, 1:], axis=1) // sizes[:, 1:]
    inputs.append(_Inputs(message_start[:-1][sent], separators[sent], strides[sent]))
    clique, slot, patterns = _assign(inputs, ordering)
    maps, map_start = _maps(patterns)
    target = np.concatenate(targets)
    return Schedule(
        target=np.where(target < 0, message_start[-1], target),
        row_start=_starts(np.concatenate(widths)),
        row_count=np.concatenate(counts),
        message_start=message_start,
        law_start=_starts(sizes.prod(axis=1)),
        input_start=np.searchsorted(clique, alone + np.arange(len(sizes) + 1)),
        input_slot=slot,
        input_map=map_start,
        maps=maps,
        separator_start=_starts((separators >= 0).sum(axis=1)),
        separator=separators[separators >= 0],
        site=ordering.site,
    )


def _assign(inputs: list[_Inputs], ordering: Ordering) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each input to the clique of its first site to go, and sort them by that.

    Returns the cliques, the slots, and as (input, 2, site) each clique's sizes and the input's
    strides along them.
    """
    cliques = []
    patterns = []
    for _, places, strides in inputs:
        clique = np.where(places < 0, len(ordering.site), places).min(axis=1, initial=2**62)
        scopes = ordering.scopes[clique - ordering.alone]
        same = (scopes[:, :, None] == places[:, None]) & (places[:, None] >= 0)
        along = (same * strides[:, None]).sum(axis=2)
        cliques.append(clique)
        patterns.append(np.stack([ordering.scope_sizes[clique - ordering.alone], along], axis=1))
    order = np.argsort(np.concatenate(cliques), kind="stable")
    slots = np.concatenate([part.slot for part in inputs])
    return np.concatenate(cliques)[order], slots[order], np.concatenate(patterns)[order]


def _maps(patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List an input's place for each entry of its clique. All steps of a chain share one list."""
    kinds, kind = np.unique(patterns, axis=0, return_inverse=True)
    maps = [np.empty(0, dtype=np.int64)]
    for sizes, strides in kinds:
        digits = np.unravel_index(np.arange(sizes.prod()), sizes, order="F")
        maps.append(strides @ np.array(digits))
    return np.concatenate(maps), _starts(kinds[:, 0].prod(axis=1))[kind.ravel()]
