"""Draw a move: whole amounts to add to a few sites.

A move starts at one site. It then follows a tie that this disturbs to a partner, whose amount puts
the tie back, and may go on from there. So it makes one die up and another down, a multinomial's
total with a cell, a recruit that survives some years, or a cycle in a table with fixed margins.

Nothing here reads the sites' values, and a move is as likely as its opposite. So the proposal is
symmetric, whatever the ties are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pymc_stein.factors.supports import Support
from pymc_stein.native.calls import hot, lean
from pymc_stein.native.stream import uniform
from pymc_stein.steps.tied.circuit import Circuit
from pymc_stein.steps.tied.ties import find_ties
from pymc_stein.steps.tied.updates import CircuitState

MOST_SITES = 24
_MOST_SCANNED = 64
"""So many of a tie's sites are searched for the one that closes a cycle."""
_CLOSING = 0.8
"""How often a cycle is closed if it can be. Where some cells cannot move, it takes longer ones."""
_FAR = 0.1
"""The share of moves that go beyond the tuned reach, which crosses gaps between modes."""
_LEAST_REACH = 2.0
_MOST_REACH = 1e9
_TARGET_RATE = 0.1
"""The reach is tuned so that this share of the moves in its upper half is accepted."""


class Moves(NamedTuple):
    """The sites with their ties, and the move last drawn."""

    node: np.ndarray
    bounds: np.ndarray
    """Each site's least and greatest value."""
    site_starts: np.ndarray
    site_ties: np.ndarray
    """Rows (tie, coefficient), by site."""
    tie_starts: np.ndarray
    tie_sites: np.ndarray
    """Rows (site, coefficient), by tie."""
    shift: np.ndarray
    """How far the move under construction changes each tie."""
    sites: np.ndarray
    nodes: np.ndarray
    amounts: np.ndarray


def moves_of(circuit: Circuit, supports: Sequence[Support]) -> Moves:
    """Lay out a circuit's ties, and the supports of its variables."""
    ties = find_ties(circuit)
    ends = [
        np.column_stack([np.broadcast_to(end, shape).ravel() for end in (own.lower, own.upper)])
        for own, shape in zip(supports, circuit.shapes)
    ]
    by_site = csr_array(ties.T)
    return Moves(
        node=circuit.sites,
        bounds=np.concatenate(ends).astype(np.float64),
        site_starts=by_site.indptr.astype(np.int64),
        site_ties=np.column_stack([by_site.indices, by_site.data]),
        tie_starts=ties.indptr.astype(np.int64),
        tie_sites=np.column_stack([ties.indices, ties.data]),
        shift=np.zeros(ties.shape[0], dtype=np.int64),
        sites=np.zeros(MOST_SITES, dtype=np.int64),
        nodes=np.zeros(MOST_SITES, dtype=np.int64),
        amounts=np.zeros(MOST_SITES, dtype=np.int64),
    )


def initial_reaches(moves: Moves) -> np.ndarray:
    """Return, for each site, how far its moves go alone and with partners before any tuning."""
    return np.full((moves.node.size, 2), _LEAST_REACH)


@hot
def has_ties(m: Moves, site: int) -> bool:
    """Tell whether a site is in any tie."""
    return m.site_starts[site + 1] > m.site_starts[site]


@hot
def _among(starts: np.ndarray, row: int, stream: np.ndarray) -> int:
    return starts[row] + int(uniform(stream) * (starts[row + 1] - starts[row]))


@hot
def _disturb(m: Moves, site: int, amount: int) -> int:
    """Shift a site's ties, and return how many more of them are disturbed than were."""
    more = 0
    for place in range(m.site_starts[site], m.site_starts[site + 1]):
        tie = m.site_ties[place, 0]
        more -= m.shift[tie] != 0
        m.shift[tie] += amount * m.site_ties[place, 1]
        more += m.shift[tie] != 0
    return more


@hot
def _disturbed_tie(m: Moves, site: int, stream: np.ndarray) -> int:
    """Return at random one of a site's ties that is disturbed, or -1."""
    chosen = -1
    seen = 0
    for place in range(m.site_starts[site], m.site_starts[site + 1]):
        if m.shift[m.site_ties[place, 0]] != 0:
            seen += 1
            if seen == 1 or uniform(stream) * seen < 1.0:
                chosen = m.site_ties[place, 0]
    return chosen


@hot
def _is_moved(m: Moves, length: int, site: int) -> bool:
    found = False
    for k in range(length):
        found |= m.sites[k] == site
    return found


@hot
def _partner(m: Moves, tie: int, length: int, disturbed: int, stream: np.ndarray) -> int:
    """Return the row in ``tie_sites`` of a site that has not moved yet, or -1."""
    start = m.tie_starts[tie]
    size = m.tie_starts[tie + 1] - start
    chosen = -1
    for _ in range(8):  # Enough, even where half of the tie's sites have moved.
        place = _among(m.tie_starts, tie, stream)
        if not _is_moved(m, length, m.tie_sites[place, 0]):
            chosen = place
            break
    if chosen < 0 or length < 2 or uniform(stream) > _CLOSING:
        return chosen
    for k in range(min(size, _MOST_SCANNED)):
        place = start + (chosen - start + k) % size
        site = m.tie_sites[place, 0]
        amount = -m.shift[tie] // m.tie_sites[place, 1]
        left = disturbed + _disturb(m, site, amount)
        _disturb(m, site, -amount)
        if left == 0 and not _is_moved(m, length, site):
            return place
    return chosen


@lean
def draw_direction(m: Moves, site: int, tied: bool, stream: np.ndarray) -> int:
    """Write the sites and the amounts of a move's smallest step, and return their number."""
    m.sites[0] = site
    m.amounts[0] = 1
    if not tied:
        return 1
    if uniform(stream) < 0.5:  # To keep 3a + 5b, a must move by five.
        tie = m.site_ties[_among(m.site_starts, site, stream), 0]
        m.amounts[0] = abs(m.tie_sites[_among(m.tie_starts, tie, stream), 1])
    disturbed = _disturb(m, site, m.amounts[0])
    # Half of the moves are pairs, and one in n has more than n sites.
    wanted = min(1.0 + 1.0 / (1.0 - uniform(stream)), MOST_SITES)
    length = 1
    while length + 1 <= wanted:
        tie = _disturbed_tie(m, m.sites[length - 1], stream)
        place = _partner(m, tie, length, disturbed, stream) if tie >= 0 else -1
        if place < 0:
            break
        # A fraction is rounded at random. What that leaves of the shift falls to the next partner.
        amount = int(np.floor(uniform(stream) - m.shift[tie] / m.tie_sites[place, 1]))
        if amount == 0:
            break
        m.sites[length] = m.tie_sites[place, 0]
        m.amounts[length] = amount
        disturbed += _disturb(m, m.sites[length], amount)
        length += 1
    for k in range(length):
        _disturb(m, m.sites[k], -m.amounts[k])
    return length


@hot
def draw_multiple(reach: float, stream: np.ndarray) -> int:
    """Draw how many steps to take, of either sign. Up to the reach, each octave is as likely."""
    u = uniform(stream)
    size = reach / (1.0 - uniform(stream)) if u < _FAR else (reach + 1.0) ** uniform(stream)
    steps = int(min(size, _MOST_REACH))
    return steps if uniform(stream) < 0.5 else -steps


@hot
def scale_move(m: Moves, c: CircuitState, length: int, multiple: int) -> bool:
    """Multiply the amounts, and tell whether the move keeps its sites within their bounds."""
    inside = True
    for k in range(length):
        site = m.sites[k]
        m.nodes[k] = m.node[site]
        m.amounts[k] *= multiple
        inside &= m.bounds[site, 0] <= c.value[m.node[site]] + m.amounts[k] <= m.bounds[site, 1]
    return inside


@hot
def tuned_reach(reach: float, multiple: int, accepted: bool, gain: float) -> float:
    """Return the reach after one step of Robbins and Monro's."""
    if gain == 0.0 or not reach / 2 < abs(multiple) <= reach:
        return reach
    reach *= np.exp(gain * (accepted - _TARGET_RATE))
    return min(max(reach, _LEAST_REACH), _MOST_REACH)
