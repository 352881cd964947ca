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
from pymc_stein.graph.rewriting import defined_everywhere, substitute
from pymc_stein.marginal.discrete.summation import NotSummable

NEGLIGIBLE = 1e-7
"""The most mass that a draw may have beyond the ranges. Its mean over the draws is far less."""

_MOST_SETTINGS = 64


def prior_beyond(
    rv: Variable,
    top: Variable,
    inputs: Mapping[Variable, Variable],
    parents: Mapping[Variable, tuple[Support, np.ndarray]],
) -> Variable:
    """Return the prior mass above ``top``, added up over a count's elements.

    ``inputs`` stand for the random variables. ``parents`` has the range and an example of each
    variable that is summed with the count. The greatest mass is taken over those with few values.
    The others are counts, and stay in the expression: at the end of its own range, one would
    always push the next out.
    """
    try:
        [log_cdf] = substitute([pm.logcdf(rv, top, warn_rvs=False)], dict(inputs))
    except (NotImplementedError, TypeError):
        if parents[inputs[rv]][0].finite:  # Another count bounds it, and that one is watched.
            return pt.constant(0.0, dtype="float64")
        raise NotSummable(f"{rv.name} is unbounded, and has no distribution function") from None
    graph = set(ancestors([log_cdf]))
    read = [var for var in parents if var in graph and var is not inputs[rv]]
    ranges = {var: (np.min(parents[var][0].lower), np.max(parents[var][0].upper)) for var in read}
    labels = {}
    settings = 1
    for var in sorted(read, key=lambda var: ranges[var][1] - ranges[var][0]):
        low, high = ranges[var]
        settings *= high - low + 1
        if settings <= _MOST_SETTINGS:
            labels[var] = np.arange(low, high + 1)
    reads_counts = len(labels) < len(read)
    if reads_counts:  # They will be set one by one, maybe to a state that is not possible.
        [log_cdf] = defined_everywhere([log_cdf], check_bounds=False)
        log_cdf = pt.switch(pt.isnan(log_cdf), 0.0, log_cdf)
    masses = []
    for values in itertools.product(*labels.values()):
        setting = {inputs[rv]: top.astype(rv.dtype)}
        setting |= {v: pt.constant(np.full_like(parents[v][1], k)) for v, k in zip(labels, values)}
        masses.append(-pt.expm1(substitute([log_cdf], setting)[0]))
    return reduce(pt.maximum, masses).sum()


def continued(last: Any, before: Any, where: Callable) -> Any:
    """Return the mass that follows two probabilities, if they go on falling at that rate.

    It is one at most, and where they rise. ``where`` is NumPy's or PyTensor's.
    """
    falling = last**2 < before - last
    return where(last > 0, where(falling, last**2 / (before - last), 1.0), 0.0)
