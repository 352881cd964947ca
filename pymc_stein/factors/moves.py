"""The kinds of move, and the pairs of sites that swaps and transfers act on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

SWAP, TRANSFER = range(2)
"""The last column of a group of sites, after its start and its stop."""

_NAMES = ("flip", "swap", "transfer")
_ALL_SWAPS, _ALL_TRANSFERS = 20_000, 28
"""Up to so many pairs in a group, all are used. Each has several transfers, and only one swap."""


class MoveKinds(NamedTuple):
    """What a ``moves`` argument asks for."""

    flips: bool = True
    swaps: bool = False
    transfers: bool = False


FLIPS = MoveKinds()


def read_moves(moves: str | Sequence[str]) -> MoveKinds:
    """Check a ``moves`` argument."""
    names = (moves,) if isinstance(moves, str) else tuple(moves)
    if not names or not set(names) <= set(_NAMES):
        raise ValueError(
            f"moves must be 'flip', 'swap', 'transfer' or a tuple of them, not {moves!r}."
        )
    return MoveKinds(*(name in names for name in _NAMES))


def _pairs_among(count: int, most: int) -> np.ndarray:
    """Return all pairs, or if those are too many the ones a power of two apart around a ring."""
    if count * (count - 1) // 2 <= most:
        return np.column_stack(np.triu_indices(count, 1))
    first, distance = np.meshgrid(np.arange(count), 2 ** np.arange(int(np.log2(count - 1))))
    return np.column_stack([first.ravel(), (first + distance).ravel() % count])


def pair_moves(groups: np.ndarray, size: np.ndarray) -> np.ndarray:
    """List rows (site, site, amount) for the chains that weigh every move. Zero is a swap."""
    found = [np.empty((0, 3), dtype=np.int64)]
    counts = groups[:, 1] - groups[:, 0]
    for count, kind in np.unique(np.column_stack([counts, groups[:, 2]]), axis=0):
        starts = groups[(counts == count) & (groups[:, 2] == kind), 0]
        pairs = _pairs_among(count, _ALL_SWAPS if kind == SWAP else _ALL_TRANSFERS)
        pairs = (starts[:, None, None] + pairs).reshape(-1, 2)
        amounts = np.zeros(1, dtype=np.int64)
        if kind == TRANSFER:  # Powers of four, up to about a cell's sd.
            amounts = 4 ** np.arange(
                1 + int(np.log(max(size[starts].max() / count, 1)) / np.log(16))
            )
            amounts = np.concatenate([amounts, -amounts])
        found.append(np.column_stack([pairs.repeat(amounts.size, 0), np.tile(amounts, len(pairs))]))
    return np.concatenate(found)


def move_shares(sites: int, pairs: int, flips: bool) -> np.ndarray:
    """Return the chance that a random move is at any one site, and at any one pair."""
    shares = np.array([flips / sites, 1 / pairs if pairs else 0.0])
    return shares / np.count_nonzero(shares)
