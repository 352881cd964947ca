"""A model's log density as a function of some of its variables' sites."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.graph.compiled import DataWatch
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.rewriting import data_of, stabilise
from pymc_stein.graph.variables import owners
from pymc_stein.messages import listing, warn
from pymc_stein.structure.site_function import SiteFunction
from pymc_stein.structure.sites import Sites


def log_density_terms(model: Model) -> dict[str, Variable]:
    """Return the model's log density, on the unconstrained scale, as one scalar per variable."""
    terms = [term.sum() for term in model.logp(vars=owners(model), sum=False)]
    return dict(zip((owner.name for owner in owners(model)), stabilise(terms, model.check_bounds)))


def warn_of_slow_ops(ops: Iterable[str]) -> None:
    """Say once that part of a model runs in Python."""
    if ops := sorted(set(ops)):
        warn(
            f"Numba cannot compile {listing(ops)}, so that part of the model is evaluated in "
            "Python. The results are the same, only slower."
        )


class SiteDensity:
    """The log density for moves of some variables, rebuilt when the model's data requires it.

    Machine code does not survive pickling, so a copy in another process builds itself again.

    Parameters
    ----------
    model : Model
    variables : sequence of TensorVariable
        The value variables that move.
    point : dict
        A value for each value variable, and for any further input of ``terms``.
    terms : dict, optional
        The density's named terms, if they are not the model's own.
    window, swaps
        As for :class:`Sites`.
    exhaustive, native
        As for :class:`SiteFunction`.
    """

    def __init__(
        self,
        model: Model,
        variables: Sequence[Variable],
        point: Mapping[Variable, np.ndarray],
        *,
        window: int,
        swaps: bool = False,
        exhaustive: bool = True,
        native: bool = True,
        terms: Mapping[str, Variable] | None = None,
    ) -> None:
        self.model, self.variables, self.layout = model, list(variables), Layout(point)
        self._options = (window, swaps, exhaustive, native)
        terms = log_density_terms(model) if terms is None else terms
        moving = set(variables)
        self._terms = {k: v for k, v in terms.items() if not moving.isdisjoint(ancestors([v]))}
        self._terms = self._terms or dict(terms)
        bounds = [model.values_to_rvs[var] for var in variables]
        self._data = [v for v in data_of([*self._terms.values(), *bounds]) if hasattr(v, "dtype")]
        self._function: SiteFunction | None = None
        self._watch = DataWatch([])

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_function": None, "_watch": DataWatch([])}

    def function(self) -> SiteFunction:
        """Return the function for the data as it is now."""
        function, watch = self._function, self._watch
        if function is not None and not watch.changed():
            return function
        if (
            function is None
            or watch.resized()
            or watch.differs(function.frozen)
            or not function.refresh()
        ):
            self._function = None
            if watch.resized():
                point = self.model.initial_point(random_seed=0)
                resized = {var: point.get(var.name, old) for var, old in self.layout.point.items()}
                self.layout = Layout(resized)
            window, swaps, exhaustive, native = self._options
            sites = Sites(self.model, self.variables, self.layout.point, window, swaps)
            function = SiteFunction(
                self._terms, sites, self.layout, density=True, exhaustive=exhaustive, native=native
            )
        self._function, self._watch = function, DataWatch(self._data)
        return function
