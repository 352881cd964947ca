"""An order in which to eliminate the sites of a factor graph, with the cliques that it makes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from pymc_stein.marginal.discrete.cliques import find_scopes

WIDEST = 12
"""The most sites in a clique. With two values each, that is 4,096 states."""

_MANY_VALUES = 10
"""Chains of such sites go by products of matrices, which those that run alike can share."""


@dataclass
class Ordering:
    """The sites in the order in which they go, those that share no factor first."""

    site: np.ndarray
    size: np.ndarray
    """The number of values, in that order."""
    scopes: np.ndarray
    """For each linked site, the places in that order of its clique's sites, padded with -1."""

    @cached_property
    def scope_sizes(self) -> np.ndarray:
        """The numbers of values of the sites in ``scopes``, padded with ones."""
        return np.where(self.scopes >= 0, self.size[self.scopes], 1)

    @property
    def alone(self) -> int:
        """The number of sites that share no factor."""
        return len(self.site) - len(self.scopes)

    @property
    def entries(self) -> float:
        """The number of states of all cliques together."""
        return self.size[: self.alone].sum() + self.scope_sizes.prod(axis=1, dtype=float).sum()


def find_ordering(size: np.ndarray, factors: Sequence[np.ndarray]) -> Ordering | None:
    """Return the cheapest of a few orders, or None if each makes a clique that is too wide.

    Each array in ``factors`` has a row of sites for each factor, padded with -1.
    """
    graph = _neighbours(size.size, factors)
    linked = np.diff(graph.indptr) > 0
    alone, others = np.flatnonzero(~linked), np.flatnonzero(linked)
    if not others.size:
        return Ordering(alone, size, np.zeros((0, 1), dtype=np.int64))
    graph = graph[others][:, others]
    if graph.nnz // 2 > (WIDEST - 1) * others.size:  # Each site that goes removes no more edges.
        return None
    found = []
    narrowest = max(sites.shape[1] for sites in factors)
    for order in _orders(graph, size[others]):
        later = scipy.sparse.triu(graph[order][:, order], format="csr")
        scopes = np.full((order.size, WIDEST), -1)
        if find_scopes(later.indptr.astype(np.int64), later.indices.astype(np.int64), scopes):
            scopes = scopes[:, (scopes >= 0).any(axis=0)]
            site = np.append(alone, others[order])
            found.append(Ordering(site, size[site], np.where(scopes < 0, -1, scopes + alone.size)))
            if scopes.shape[1] <= narrowest:
                break
    return min(found, key=lambda ordering: ordering.entries, default=None)


def _neighbours(count: int, factors: Sequence[np.ndarray]) -> scipy.sparse.csr_array:
    pairs = [np.empty((0, 2), dtype=np.int64)]
    for sites in factors:
        first, second = np.nonzero(~np.eye(sites.shape[1], dtype=bool))
        pairs.append(np.column_stack([sites[:, first].ravel(), sites[:, second].ravel()]))
    edges = np.concatenate(pairs)
    edges = edges[(edges >= 0).all(axis=1)]
    return scipy.sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(count, count))


def _towards_first(graph: scipy.sparse.csr_array) -> np.ndarray:
    """Return an order that ends each component at its first site, so like ones go the same way."""
    count, component = connected_components(graph, directed=False)
    firsts = np.unique(component, return_index=True)[1]
    hub = graph.shape[0]
    edges = graph.tocoo()
    ends = (np.append(edges.row, np.full(count, hub)), np.append(edges.col, firsts))
    joined = scipy.sparse.csr_array((np.ones(ends[0].size), ends), shape=(hub + 1, hub + 1))
    order = breadth_first_order(joined, hub, return_predecessors=False)[:0:-1]
    return order[np.argsort(component[order], kind="stable")]


def _orders(graph: scipy.sparse.csr_array, size: np.ndarray) -> Iterator[np.ndarray]:
    if size.max() >= _MANY_VALUES:
        yield _towards_first(graph)
    yield reverse_cuthill_mckee(graph, symmetric_mode=True)  # The best for chains and trees.
    yield np.arange(graph.shape[0])  # A lattice's own rows.
    # Minimum degree, for pedigrees and the like. SciPy has it only inside its factorisations.
    matrix = scipy.sparse.csc_array(graph + scipy.sparse.diags_array(graph.sum(axis=1) + 1))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    yield np.argsort(spilu(matrix, drop_tol=1.0, fill_factor=1, **options).perm_c)
