"""A model's log density as a function of some of its variables' sites."""

from collections.abc import Container, Iterable, Mapping, Sequence

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.factors.moves import FLIPS, MoveKinds
from pymc_stein.factors.site_function import SiteFunction
from pymc_stein.factors.sites import Sites
from pymc_stein.graph.data import Current
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.rewriting import stabilise
from pymc_stein.graph.variables import owners
from pymc_stein.messages import listing, warn
from pymc_stein.model.initial_values import initial_points


def log_density_terms(model: Model, without: Container[str] = ()) -> dict[str, Variable]:
    """Return the model's log density, on the unconstrained scale, as one scalar per variable."""
    kept = [owner for owner in owners(model) if owner.name not in without]
    terms = [term.sum() for term in model.logp(vars=kept, sum=False)]
    return dict(zip((owner.name for owner in kept), stabilise(terms, model.check_bounds)))


def warn_of_slow_ops(ops: Iterable[str]) -> None:
    """Say once that part of a model runs in Python."""
    if ops := sorted(set(ops)):
        warn(
            f"Numba cannot compile {listing(ops)}, so that part of the model is evaluated in "
            "Python. The results are the same, only slower."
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
        moving = set(variables)
        self._terms = {k: v for k, v in terms.items() if not moving.isdisjoint(ancestors([v]))}
        self._terms = self._terms or dict(terms)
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
