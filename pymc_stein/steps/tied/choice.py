"""Which variables move on a circuit, and not by tables."""

import numpy as np
from pytensor.graph.basic import Variable

from pymc_stein.factors.sites import MOST_TABULATED
from pymc_stein.factors.supports import has_fixed_sum, support
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.ops import op_name
from pymc_stein.graph.rewriting import descendants
from pymc_stein.marginal.terms import ModelTerms
from pymc_stein.steps.tied.circuit import Circuit
from pymc_stein.steps.tied.ties import find_ties

# Tables flip labels some fifty times faster than a circuit does. So labels are tied only by a total
# or by two margins, and not by a lattice's neighbours or the rows of a regression.
_MOST_LABELS = 20_000
_MOST_TIES_OF_A_LABEL = 2
_MOST_READINGS = 300
"""Up to so many readings of one node by another, for each site, a circuit is cheap."""


def circuit_of(terms: ModelTerms, rvs: list[Variable]) -> Circuit:
    """Return the density of some variables, on the natural scale, by its owners' names."""
    named = {owner.name: term for owner, term in terms.written(rvs).items()}
    variables = [terms.inputs[rv] for rv in rvs]
    return Circuit(named, variables, Layout(terms.point), terms.model.check_bounds)


def circuit_variables(terms: ModelTerms, rvs: list[Variable]) -> dict[Variable, bool]:
    """Return those of some discrete variables that a circuit serves, and whether each is tied.

    Beside the tied ones, those are unbounded counts and the states of a ``scan``, unless a move
    would cost much. Tables cannot look into a scan, and would evaluate it in full for each move.
    """
    found = {}
    for group in terms.groups(rvs):
        sizes = [terms.priors.size(rv) for rv in group]
        only_labels = all(_is_label(terms, rv, group) for rv in group)
        if only_labels and sum(sizes) > _MOST_LABELS:
            continue
        try:
            circuit = circuit_of(terms, group)
        except ValueError:  # The density is random, which the other steps say.
            continue
        ties = np.bincount(find_ties(circuit).indices, minlength=sum(sizes))
        is_cheap = not circuit.whole and circuit.state.readers.size <= _MOST_READINGS * sum(sizes)
        if only_labels and (not is_cheap or ties.max(initial=0) > _MOST_TIES_OF_A_LABEL):
            ties[:] = 0
        for rv, own in zip(group, np.split(ties, np.cumsum(sizes))):
            if own.any():
                found[rv] = True
            elif is_cheap and not has_fixed_sum(rv) and _has_no_table(terms, rv):
                found[rv] = False
    return found


def _has_no_table(terms: ModelTerms, rv: Variable) -> bool:
    readers = descendants(terms.written([rv]).values(), [terms.inputs[rv]])
    return not support(rv, terms.priors).finite or "Scan" in map(op_name, readers)


def _is_label(terms: ModelTerms, rv: Variable, group: list[Variable]) -> bool:
    """Tell whether a variable has a few values, which no other of its group bounds."""
    bounds = support(rv, terms.priors)
    if has_fixed_sum(rv):
        return False
    is_short = bool(np.all(bounds.upper - bounds.lower < MOST_TABULATED))
    return not bounds.ordered or (is_short and terms.parents(rv).isdisjoint(group))
