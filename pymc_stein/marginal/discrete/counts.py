"""The range over which an unbounded count is summed, and the mass that lies beyond it."""

import itertools
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.factors.supports import Support
from pymc_stein.graph.rewriting import substitute
from pymc_stein.marginal.discrete.summation import NotSummable

NEGLIGIBLE = 1e-7
"""The most mass that a draw may have beyond the ranges. Its mean over the draws is far less."""

_MOST_SETTINGS = 64


def prior_beyond(
    rv: Variable,
    top: np.ndarray,
    inputs: Mapping[Variable, Variable],
    parents: Mapping[Variable, tuple[Support, np.ndarray]],
) -> Variable:
    """Return the prior mass above ``top``, added up over a count's elements.

    ``inputs`` stand for the random variables. ``parents`` has the range and an example of each
    variable that is summed with the count, and the greatest mass over their values is taken.
    """
    try:
        [log_cdf] = substitute([pm.logcdf(rv, top, warn_rvs=False)], dict(inputs))
    except NotImplementedError:
        raise NotSummable(f"{rv.name} is unbounded, and has no distribution function") from None
    graph = set(ancestors([log_cdf]))
    read = {var: own for var, own in parents.items() if var in graph and var is not inputs[rv]}
    ends = [(np.min(bounds.lower), np.max(bounds.upper) + 1) for bounds, _ in read.values()]
    if not np.prod([high - low for low, high in ends]) <= _MOST_SETTINGS:
        raise NotSummable(f"{rv.name} is unbounded, and depends on another count")
    masses = []
    for values in itertools.product(*(np.arange(*pair) for pair in ends)):
        setting = {inputs[rv]: pt.constant(top.astype(rv.dtype))}
        setting |= {v: pt.constant(np.full_like(read[v][1], k)) for v, k in zip(read, values)}
        masses.append(-pt.expm1(substitute([log_cdf], setting)[0]))
    return reduce(pt.maximum, masses).sum()


def continued(last: Any, before: Any, where: Callable) -> Any:
    """Return the mass that follows two probabilities, if they go on falling at that rate.

    It is one at most, and where they rise. ``where`` is NumPy's or PyTensor's.
    """
    falling = last**2 < before - last
    return where(last > 0, where(falling, last**2 / (before - last), 1.0), 0.0)
