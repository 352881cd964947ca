"""When Gaussian coefficients behind indicators are integrated out, and what that serves."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.factors.sites import is_discrete
from pymc_stein.factors.supports import has_fixed_sum
from pymc_stein.factors.tables import MOST_SITES
from pymc_stein.graph.ops import op_name
from pymc_stein.marginal.block import Block
from pymc_stein.marginal.gaussian.conditional import TwoNormals
from pymc_stein.marginal.gaussian.log_density import CollapsedDensity
from pymc_stein.marginal.gaussian.proof import MOST_ALWAYS_IN, GaussianBlock, gaussian_block
from pymc_stein.marginal.gaussian.refusal import NotGaussian
from pymc_stein.marginal.routes import Route, WithoutBlocks
from pymc_stein.marginal.terms import NO_USABLE_START, ModelTerms
from pymc_stein.model.memory import remembered_for
from pymc_stein.model.statistic import Part, read_variables
from pymc_stein.traces.draws import Draws

_FEW_SITES = 200
"""With more sites than this, a sum over independent ones is cheaper than a factor."""
_MOST_SLICED = 10
"""More coordinates than this are cheaper for NUTS, although it must hold the coefficients."""


@dataclass(frozen=True, eq=False)
class CollapsedMarginal:
    """A model less its Gaussian coefficients, as ``CollapsedFlip`` samples it."""

    terms: ModelTerms
    block: GaussianBlock
    summed: Callable[[], Collection[Variable]]
    """The variables that the plan's blocks hold. Finding those takes time, and may be needless."""
    blocks: tuple[Block, ...] = ()

    @property
    def variables(self) -> list[Variable]:
        """The coefficients."""
        return [self.terms.model.values_to_rvs[var] for var in self.block.coefficients.point]

    @property
    def indicators(self) -> list[Variable]:
        """The discrete variables that switch them."""
        return [self.terms.model.values_to_rvs[var] for var in self.block.indicators.point]

    def scales(self, taken: Collection[Variable]) -> list[Variable]:
        """Return the few scales and rates to move in the same step, but for those ``taken``."""
        model = self.terms.model
        start = self.terms.start
        members = self.indicators + self.variables
        near = set(ancestors(self.block.tables))
        near |= {model.rvs_to_values[v] for rv in members for v in self.terms.parents(rv)}
        # Parameters of the offset can lie along a ridge, which one coordinate at a time is slow on.
        near -= set(ancestors([self.block.tables[-2]]))
        scales = []
        room = _MOST_SLICED
        for var in sorted(model.continuous_value_vars, key=lambda var: start[var].size):
            rv = model.values_to_rvs[var]
            if var in near and rv not in [*members, *taken] and not has_fixed_sum(rv):
                room -= start[var].size
                if room >= 0:
                    scales.append(rv)
        return scales

    def log_density(self, example: Mapping[str, np.ndarray]) -> CollapsedDensity:
        """Return the density of the other variables, built only once."""
        model = self.terms.model
        density = remembered_for(
            model, ("collapsed", self.block), lambda: CollapsedDensity(model, self.block, example)
        )
        density.check_shapes(example)
        return density

    def route(self, part: Part, draws: Draws) -> Route | None:
        """Return the route of an array that concerns this block, if the trace allows one."""
        model = self.terms.model
        kept = [rv for rv in model.free_RVs if rv not in self.variables]
        if part.expression is None or draws.is_completed:
            return None
        if any(rv.name not in draws.posterior for rv in kept):
            return None
        if any(has_fixed_sum(rv) for rv in kept if is_discrete(rv)):
            return None  # The odds serve single flips only.
        read = self.terms.read_by(part.expression)
        if not read.isdisjoint(self.variables):
            with suppress(NotGaussian):
                density = self.log_density(read_variables(kept, draws, model, {}))
                return Route(self, (TwoNormals(density, self.terms.start, part.expression),))
            return Route(WithoutBlocks(self.terms))
        near = set(ancestors(self.block.tables))
        own = {*self.indicators, *(rv for rv in kept if model.rvs_to_values[rv] in near)}
        # An array that has nothing to do with this block gains more from the sums over others.
        if read.isdisjoint(own) and not own.issuperset(self.summed()):
            return None
        return Route(self)


def find_collapsed(
    terms: ModelTerms, summed: Callable[[], Collection[Variable]]
) -> tuple[CollapsedMarginal, ...]:
    """Return the model's Gaussian block behind indicators, if it has one that pays."""
    if not terms.discrete:
        return ()
    try:
        found = CollapsedMarginal(terms, gaussian_block(terms.model, terms.start), summed)
    except (NotGaussian, *NO_USABLE_START):
        return ()
    return (found,) if _pays(found) else ()


def _pays(found: CollapsedMarginal) -> bool:
    block = found.block
    if sum(_expected_on(rv, found.terms) for rv in found.indicators) > MOST_ALWAYS_IN:
        return False
    switched = block.design[: np.searchsorted(block.site, block.indicators.size)]
    if block.indicators.size <= _FEW_SITES or np.count_nonzero(switched[:, 0]) > MOST_SITES:
        return True
    return not set(found.indicators).issubset(found.summed())


def _expected_on(rv: Variable, terms: ModelTerms) -> float:
    """Return how many indicators a fixed prior expects to be on, or zero if it is learnt."""
    if op_name(rv) != "BernoulliRV":
        return 0.0
    [chance] = rv.owner.op.dist_params(rv.owner)
    if not terms.priors.is_fixed(chance):
        return 0.0
    return float(np.mean(terms.priors.value(chance)) * terms.priors.size(rv))
