"""A model's log density in two parts, of which one is multiplied by an inverse temperature."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.factors.moves import MoveKinds
from pymc_stein.factors.sites import is_discrete
from pymc_stein.graph.compiled import CompiledGraph
from pymc_stein.graph.data import Current
from pymc_stein.graph.layout import Layout
from pymc_stein.model.log_density import gradient
from pymc_stein.model.site_density import SiteDensity, log_density_terms

_WINDOW = 8


class Tempered:
    """The functions that replicas move by. Their points end with beta.

    Attributes
    ----------
    places : ndarray
        The elements that move by their gradient.
    sites : tuple of SiteDensity
        If any others are left: their density at a positive beta, and at zero.
    """

    def __init__(
        self,
        model: Model,
        point: Mapping[Variable, np.ndarray],
        whole: bool,
        kinds: MoveKinds,
        native: bool,
    ) -> None:
        beta = pt.dscalar("beta")
        terms = log_density_terms(model)
        self.layout = Layout({**point, beta: np.ones(())})
        self._native = native
        prior = {} if whole else {rv.name: terms[rv.name] for rv in model.free_RVs}
        rest = {name: term for name, term in terms.items() if name not in prior}
        zero = pt.constant(0.0, dtype="float64")
        self._outputs = [pt.add(zero, zero, *part.values()) for part in (prior, rest)]
        smooth = [var for var in model.value_vars if not is_discrete(var)]
        slopes = [gradient(part, smooth) for part in self._outputs] if smooth else [None]
        if any(slope is None for slope in slopes):
            smooth = []
        else:
            self._outputs += [part for slope in slopes for part in slope or []]
        self.places = self.layout.positions(smooth)
        self.sites: tuple[SiteDensity, ...] = ()
        if others := [var for var in model.value_vars if var not in smooth]:
            heated = prior | {name: beta * term for name, term in rest.items()}
            self.sites = tuple(
                SiteDensity(
                    model,
                    others,
                    self.layout.point,
                    window=_WINDOW,
                    kinds=kinds,
                    native=native,
                    terms=part,
                )
                for part in [heated, prior][: 2 - whole]
            )
        self._energy: Current[CompiledGraph] = Current(self._outputs)

    def energy(self) -> CompiledGraph:
        """Return both parts and then both gradients, for the data as it is now."""
        return self._energy.get(lambda: self.layout.compile(self._outputs, self._native))
