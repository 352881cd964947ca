"""A model's log density in two parts, of which one is multiplied by an inverse temperature."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.factors.moves import MoveKinds
from pymc_stein.factors.sites import is_discrete
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import NoDerivative, Program
from pymc_stein.model.site_density import SiteDensity, log_density_terms

_WINDOW = 8


class Tempered:
    """The functions that replicas move by. Their points end with beta.

    Attributes
    ----------
    energy : Program
        Both parts, and then both gradients.
    places : ndarray
        The elements that move by their gradient.
    sites : tuple of SiteDensity
        If any others are left: their density at a positive beta, and at zero.
    """

    def __init__(
        self, model: Model, point: Mapping[Variable, np.ndarray], whole: bool, kinds: MoveKinds
    ) -> None:
        beta = pt.dscalar("beta")
        terms = log_density_terms(model)
        self.layout = Layout({**point, beta: np.ones(())})
        prior = {} if whole else {rv.name: terms[rv.name] for rv in model.free_RVs}
        rest = {name: term for name, term in terms.items() if name not in prior}
        zero = pt.constant(0.0, dtype="float64")
        outputs = [pt.add(zero, zero, *part.values()) for part in (prior, rest)]
        smooth = [var for var in model.value_vars if not is_discrete(var)]
        self.energy = Program(self.layout, outputs, smooth, differentiated=2, strict=True)
        try:
            self.energy.function()
        except NoDerivative:
            smooth = []
            self.energy = Program(self.layout, outputs, strict=True)
        self.places = self.layout.positions(smooth)
        self.sites: tuple[SiteDensity, ...] = ()
        if others := [var for var in model.value_vars if var not in smooth]:
            heated = prior | {name: beta * term for name, term in rest.items()}
            self.sites = tuple(
                SiteDensity(
                    model, others, self.layout.point, window=_WINDOW, kinds=kinds, terms=part
                )
                for part in [heated, prior][: 2 - whole]
            )
