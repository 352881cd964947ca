"""The cliques that eliminating a graph's sites in their order would make."""

import numpy as np

from pymc_stein.native.calls import hot, kernel


@hot
def _insert(scope: np.ndarray, site: int) -> bool:
    """Add a site to a sorted scope that is padded with -1. Return False if there is no room."""
    for k in range(scope.size):
        if scope[k] == site:
            return True
        if scope[k] < 0 or scope[k] > site:
            scope[k], site = site, scope[k]
            if site < 0:
                return True
    return False


@kernel
def find_scopes(starts: np.ndarray, later: np.ndarray, scopes: np.ndarray) -> bool:
    """Fill in each site's clique: itself, and the later sites that it is tied to by then.

    ``later[starts[i]:starts[i + 1]]`` are the later neighbours of site ``i``, and ``scopes``
    starts at -1. Returns False as soon as a clique does not fit in a row.
    """
    for i in range(scopes.shape[0]):
        fits = _insert(scopes[i], i)
        for k in range(starts[i], starts[i + 1]):
            fits = fits and _insert(scopes[i], later[k])
        for k in range(2, scopes.shape[1]):  # The next to go inherits the others.
            if fits and scopes[i, k] >= 0:
                fits = _insert(scopes[scopes[i, 1]], scopes[i, k])
        if not fits:
            return False
    return True
