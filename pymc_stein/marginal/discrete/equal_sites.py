"""Find the parts of a sum that are equal at every point, so that each is summed only once.

Capture histories, occupancy without covariates and raters' patterns have a few dozen kinds, however
many animals or items there are. A *component* is some sites that share no factor with the others.
Two are equal if their rows hold the same entries, and the same steps eliminate them.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pymc_stein.marginal.discrete.elimination import Schedule


def multiplicities(schedule: Schedule, entries: np.ndarray) -> np.ndarray:
    """Return for how many equal components each site's stands, or zero if another stands for it.

    ``entries`` are integers, which are equal only where the tables' entries are at every point.
    """
    ones = np.ones(schedule.site.size, dtype=np.int64)
    if ones.size < 2:
        return ones
    component = _components(schedule)
    kind = _component_kinds(schedule, entries, component)
    counts = np.bincount(kind, minlength=kind.size)[component]
    # To pick out the entries of most of the sites would cost more than it saves.
    return counts if 2 * np.count_nonzero(counts) <= counts.size else ones


def with_equal_factors_shared(s: Schedule, entries: np.ndarray) -> tuple[Schedule, np.ndarray]:
    """Keep one of each kind of factor, as when a Python loop has made one for each year.

    Returns the schedule and its entries' places.
    """
    source = _sources(s)
    kind = _row_kinds(s, entries)
    is_factor = source < kind.size
    input_slot = s.input_slot.copy()
    input_slot[is_factor] = s.row_start[kind[source[is_factor]]]
    # A site's own row is never the one that is kept, as its slots come to hold other numbers.
    is_own = input_slot < s.row_start[s.site.size]
    input_slot[is_own] = s.input_slot[is_own]
    return restricted(s._replace(input_slot=input_slot), np.ones(s.site.size, dtype=bool))


def _linked(s: Schedule) -> np.ndarray:
    """Return the places of the sites that share a factor."""
    return np.arange(s.site.size - (s.law_start.size - 1), s.site.size)


def _sources(s: Schedule) -> np.ndarray:
    """Return the row that each input reads. The messages are numbered on from the rows."""
    starts = np.append(s.row_start[:-1], s.message_start[:-1])
    return np.searchsorted(starts, s.input_slot, side="right") - 1


def _components(s: Schedule) -> np.ndarray:
    senders = np.repeat(_linked(s), np.diff(s.separator_start))
    edges = (np.ones(senders.size), (senders, s.separator))
    graph = scipy.sparse.csr_array(edges, shape=(s.site.size, s.site.size))
    return connected_components(graph, directed=False)[1]


def _kinds(owner: np.ndarray, facts: np.ndarray) -> np.ndarray:
    """For each owner of some rows of facts, return the first owner that has the same rows."""
    facts = facts[np.argsort(owner, kind="stable")]
    lengths = np.bincount(owner)
    starts = np.cumsum(lengths) - lengths
    kind = np.empty(lengths.size, dtype=np.int64)
    for length in np.unique(lengths):
        own = np.flatnonzero(lengths == length)
        rows = facts[starts[own, None] + np.arange(length)].reshape(own.size, -1)
        as_bytes = rows.view(f"V{rows[0].nbytes}").ravel()
        _, first, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
        kind[own] = own[first][inverse]
    return kind


def _row_kinds(s: Schedule, entries: np.ndarray) -> np.ndarray:
    """Tell rows apart by their width, and by what is added to each of their slots."""
    used = s.target < s.row_start[-1]
    row = np.searchsorted(s.row_start, s.target[used], side="right") - 1
    widths = np.diff(s.row_start)
    facts = [
        np.column_stack([widths, widths]),
        np.column_stack([s.target[used] - s.row_start[row], entries[used]]),
    ]
    return _kinds(np.append(np.arange(widths.size), row), np.concatenate(facts))


def _component_kinds(s: Schedule, entries: np.ndarray, component: np.ndarray) -> np.ndarray:
    """Tell components apart by their sites' rows, and by what each clique reads and how."""
    order = np.argsort(component, kind="stable")
    rank = np.argsort(order) - np.searchsorted(component[order], component)
    row_kind = _row_kinds(s, entries)
    linked = _linked(s)
    clique = np.repeat(linked, np.diff(s.input_start))
    # A message is known by its sender's rank, which is made negative to differ from any row.
    read = np.append(row_kind, -1 - rank[linked])[_sources(s)]
    no_map = np.full(rank.size, -1)
    facts = [
        np.column_stack([rank, no_map, row_kind[: rank.size]]),
        np.column_stack([rank[clique], s.input_map, read]),
    ]
    return _kinds(np.append(component, component[clique]), np.concatenate(facts))


def _starts(lengths: np.ndarray, first: int = 0) -> np.ndarray:
    return first + np.append(0, np.cumsum(lengths))


def restricted(s: Schedule, sites: np.ndarray) -> tuple[Schedule, np.ndarray]:
    """Return the schedule of the components that a mask of sites holds, and its entries' places."""
    cliques = sites[_linked(s)]
    inputs = np.repeat(cliques, np.diff(s.input_start))
    readers = np.bincount(_sources(s)[inputs], minlength=s.row_count.size)[: s.row_count.size]
    readers[: sites.size] = sites
    rows = readers > 0
    row_widths = np.diff(s.row_start)
    message_widths = np.diff(s.message_start)
    slots = np.concatenate(
        [np.repeat(rows, row_widths), np.repeat(cliques, message_widths), [False]]
    )
    new_slot = np.cumsum(slots) - 1
    new_site = np.cumsum(sites) - 1
    entries = np.flatnonzero(slots[s.target])
    row_start = _starts(row_widths[rows])
    separator_widths = np.diff(s.separator_start)
    schedule = Schedule(
        target=new_slot[s.target[entries]],
        row_start=row_start,
        row_count=readers[rows],
        message_start=_starts(message_widths[cliques], row_start[-1]),
        law_start=_starts(np.diff(s.law_start)[cliques]),
        input_start=_starts(np.diff(s.input_start)[cliques]),
        input_slot=new_slot[s.input_slot[inputs]],
        input_map=s.input_map[inputs],
        maps=s.maps,
        separator_start=_starts(separator_widths[cliques]),
        separator=new_site[s.separator[np.repeat(cliques, separator_widths)]],
        site=np.arange(np.count_nonzero(sites)),
    )
    return schedule, entries
