"""A model's log density as a function of some of its variables' sites."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.factors.moves import FLIPS, MoveKinds
from pymc_stein.factors.site_function import SiteFunction
from pymc_stein.factors.sites import Sites
from pymc_stein.graph.data import Current
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.rewriting import defined_everywhere, stabilise
from pymc_stein.graph.variables import owners
from pymc_stein.messages import listing, warn
from pymc_stein.model.initial_values import initial_points
from pymc_stein.model.memory import remembered_for


def written_terms(model: Model, without: Collection[str] = ()) -> dict[str, Variable]:
    """Return the model's log density, on the unconstrained scale, as one scalar per variable."""

    def build() -> dict[str, Variable]:
        kept = [owner for owner in owners(model) if owner.name not in without]
        terms = model.logp(vars=kept, sum=False)
        return {owner.name: term.sum() for owner, term in zip(kept, terms)}

    return remembered_for(model, ("terms", frozenset(without)), build)


def log_density_terms(model: Model, without: Collection[str] = ()) -> dict[str, Variable]:
    """Return the same terms with a value at every point, and refuse any that is random."""
    terms = written_terms(model, without)
    return dict(zip(terms, defined_everywhere(list(terms.values()), model.check_bounds)))


def terms_of_sites(
    model: Model, terms: Mapping[str, Variable], variables: Sequence[Variable]
) -> dict[str, Variable]:
    """Return the terms that read some variables, in the form whose structure can be analysed."""
    moving = set(variables)
    kept = {name: term for name, term in terms.items() if not moving.isdisjoint(ancestors([term]))}
    kept = kept or dict(terms)
    return dict(zip(kept, stabilise(list(kept.values()), model.check_bounds)))


def warn_of_slow_ops(ops: Iterable[str]) -> None:
    """Say once that part of a model runs in Python."""
    if ops := sorted(set(ops)):
        warn(
            f"Numba cannot compile {listing(ops)}, so that part of the model is evaluated in "
            "Python. The results are the same, only slower. For speed, write it with PyTensor's "
            "own operations."
        )


class SiteDensity:
    """The log density for moves of some variables, in step with the model's data.

    Parameters
    ----------
    model : Model
    variables : sequence of TensorVariable
        The value variables that move.
    point : dict
        A value for each value variable, and for any further input of ``terms``.
    terms : dict, optional
        The density's named terms, if they are not the model's own.
    window, kinds
        As for :class:`Sites`.
    exhaustive
        As for :class:`SiteFunction`.
    """

    def __init__(
        self,
        model: Model,
        variables: Sequence[Variable],
        point: Mapping[Variable, np.ndarray],
        *,
        window: int,
        kinds: MoveKinds = FLIPS,
        exhaustive: bool = True,
        terms: Mapping[str, Variable] | None = None,
    ) -> None:
        self.model = model
        self.variables = list(variables)
        self.layout = Layout(point)
        self._options = (window, kinds, exhaustive)
        terms = log_density_terms(model) if terms is None else terms
        self._terms = terms_of_sites(model, terms, variables)
        bounds = [model.values_to_rvs[var] for var in variables]
        self._current: Current[SiteFunction] = Current([*self._terms.values(), *bounds])

    def function(self) -> SiteFunction:
        """Return the function for the data as it is now."""
        return self._current.get(self._build)

    def _build(self) -> SiteFunction:
        if self._current.has_changed:  # The variables' shapes and supports may follow the data.
            point = initial_points(self.model)(0)
            self.layout = Layout({v: point.get(v.name, x) for v, x in self.layout.point.items()})
        window, kinds, exhaustive = self._options
        sites = Sites(self.model, self.variables, self.layout.point, window, kinds)
        return SiteFunction(self._terms, sites, self.layout, density=True, exhaustive=exhaustive)
