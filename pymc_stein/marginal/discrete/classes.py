"""Each site's probabilities, from the slots of an elimination to its variable's shape."""

from collections.abc import Callable

import numpy as np

from pymc_stein.marginal.block import Probabilities
from pymc_stein.marginal.discrete.summation import Summation


def site_probabilities(
    summation: Summation, beliefs_of: Callable[[np.ndarray], np.ndarray]
) -> list[Probabilities]:
    """Return the law of each variable's sites, over all the values that any of them can take.

    ``beliefs_of`` gives the probabilities of some slots, as (draw, slot).
    """
    sites = summation.sites
    site = np.repeat(np.arange(sites.count), sites.size)
    digit = np.arange(site.size) - (np.cumsum(sites.size) - sites.size)[site]
    value = sites.origin.astype(np.int64)[site] + digit
    beliefs = beliefs_of(summation.slots(site, digit))
    found = []
    for var, part in sites.layout.slices.items():
        own = (part.start <= site) & (site < part.stop)
        values, place = np.unique(value[own], return_inverse=True)
        chances = np.zeros((len(beliefs), part.stop - part.start, values.size))
        chances[:, site[own] - part.start, place] = beliefs[:, own]
        shape = (len(beliefs), *sites.layout.point[var].shape, values.size)
        found.append(Probabilities(values, chances.reshape(shape)))
    return found


def by_value(
    levels: np.ndarray, chances: np.ndarray, lower: float, upper: float, shape: tuple[int, ...]
) -> Probabilities:
    """Return a variable's law from each element's own levels, which may repeat or be impossible."""
    element, place = np.nonzero((lower <= levels) & (levels <= upper))
    values, column = np.unique(levels[element, place].astype(np.int64), return_inverse=True)
    found = np.zeros((len(chances), len(levels), values.size))
    np.add.at(found.transpose(1, 2, 0), (element, column), chances[:, element, place].T)
    return Probabilities(values, found.reshape(len(chances), *shape, values.size))
