"""Which variables need tied moves."""

import numpy as np
from pytensor.graph.basic import Variable

from pymc_stein.factors.sites import MOST_TABULATED
from pymc_stein.factors.supports import has_fixed_sum, support
from pymc_stein.graph.layout import Layout
from pymc_stein.marginal.terms import ModelTerms
from pymc_stein.steps.tied.circuit import Circuit
from pymc_stein.steps.tied.ties import find_ties

# Tables flip labels some fifty times faster than a circuit does. So labels are tied only by a total
# or by two margins, and not by a lattice's neighbours or the rows of a regression.
_MOST_LABELS = 20_000
_MOST_TIES_OF_A_LABEL = 2
_MOST_READINGS_OF_A_LABEL = 300


def circuit_of(terms: ModelTerms, rvs: list[Variable]) -> Circuit:
    """Return the density of some variables, on the natural scale, by its owners' names."""
    named = {owner.name: term for owner, term in terms.written(rvs).items()}
    variables = [terms.inputs[rv] for rv in rvs]
    return Circuit(named, variables, Layout(terms.point), terms.model.check_bounds)


def tied_variables(terms: ModelTerms, rvs: list[Variable]) -> list[Variable]:
    """Return those of some discrete variables that have a site in a tie."""
    found = []
    for group in terms.groups(rvs):
        sizes = [terms.priors.size(rv) for rv in group]
        only_labels = all(_is_label(terms, rv, group) for rv in group)
        if sum(sizes) < 2 or (only_labels and sum(sizes) > _MOST_LABELS):
            continue
        try:
            circuit = circuit_of(terms, group)
        except ValueError:  # The density is random, which the other steps say.
            continue
        ties = np.bincount(find_ties(circuit).indices, minlength=sum(sizes))
        is_heavy = circuit.state.readers.size > _MOST_READINGS_OF_A_LABEL * sum(sizes)
        if only_labels and (circuit.whole or is_heavy or ties.max() > _MOST_TIES_OF_A_LABEL):
            continue
        found += [rv for rv, own in zip(group, np.split(ties, np.cumsum(sizes))) if own.any()]
    return found


def _is_label(terms: ModelTerms, rv: Variable, group: list[Variable]) -> bool:
    """Tell whether a variable has a few values, which no other of its group bounds."""
    bounds = support(rv, terms.priors)
    if has_fixed_sum(rv):
        return False
    is_short = bool(np.all(bounds.upper - bounds.lower < MOST_TABULATED))
    return not bounds.ordered or (is_short and terms.parents(rv).isdisjoint(group))
