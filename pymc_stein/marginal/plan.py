"""The one decision on what is marginalised, for ``sample``, ``recover`` and every estimator."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.factors.sites import is_discrete
from pymc_stein.marginal.block import Block, Declined
from pymc_stein.marginal.discrete.planner import find_sums, has_counts, sum_planner
from pymc_stein.marginal.gaussian.effects.planner import effects_over, find_effects
from pymc_stein.marginal.gaussian.marginal import CollapsedMarginal, find_collapsed
from pymc_stein.marginal.routes import Marginal, Route, WithoutBlocks
from pymc_stein.marginal.terms import NO_USABLE_START, ModelTerms
from pymc_stein.model.memory import remembered_for
from pymc_stein.model.statistic import Part
from pymc_stein.traces.draws import Draws

Finder = Callable[[ModelTerms, int], Iterable[Block | Declined]]
"""From a model, and how often truncated ranges are doubled, to the blocks of one kind that pay."""

FINDERS: list[Finder] = [find_effects, find_sums]
"""Every kind of block. Where two would share a term, the earlier one has it."""


@dataclass(frozen=True, eq=False)
class Plan:
    """What can be marginalised in one model, and pays. Each part is found when first asked for."""

    terms: ModelTerms
    widenings: int
    """How often the ranges of the truncated variables are doubled."""

    @property
    def model(self) -> Model:
        """The model as written."""
        return self.terms.model

    @cached_property
    def _found(self) -> list[Block | Declined]:
        return [item for find in FINDERS for item in find(self.terms, self.widenings)]

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """The blocks, of which no two share a term."""
        taken: list[Block] = []
        for item in self._found:
            if isinstance(item, Declined):
                continue
            if all(set(item.terms).isdisjoint(block.terms) for block in taken):
                taken.append(item)
        return tuple(taken)

    @cached_property
    def reasons(self) -> Mapping[Variable, str]:
        """Why some variables that a finder looked at are in no block."""
        declined = [item for item in self._found if isinstance(item, Declined)]
        return {rv: item.reason for item in declined for rv in item.variables}

    @property
    def variables(self) -> list[Variable]:
        """The variables of all the blocks."""
        return [rv for block in self.blocks for rv in block.variables]

    @property
    def truncated(self) -> list[Variable]:
        """The variables whose ranges are cut off."""
        if not has_counts(self.terms):  # Known without planning a sum.
            return []
        return [rv for block in self.blocks for rv in block.truncated]

    @cached_property
    def collapsed(self) -> tuple[CollapsedMarginal, ...]:
        """The Gaussian coefficients behind indicators, if it pays to integrate them out.

        Their marginal changes with each flip, so it lives in a step's kernel and is no graph. The
        indicators may be in a block as well.
        """
        return find_collapsed(self.terms, lambda: self.marginal.variables)

    @property
    def whole(self) -> Marginal:
        """The model with nothing marginalised."""
        return WithoutBlocks(self.terms)

    @cached_property
    def marginal(self) -> Marginal:
        """The model less the blocks that the estimators can trust to have a score."""
        with suppress(*NO_USABLE_START):
            return WithoutBlocks(self.terms, tuple(b for b in self.blocks if not b.hides_jump()))
        return self.whole

    def route(self, part: Part, draws: Draws) -> Route:
        """Return how one array of a statistic is best estimated."""
        for marginal in (*self.collapsed, self.marginal):
            if route := marginal.route(part, draws):
                return route
        return Route(self.whole)

    def blocks_over(self, rvs: Sequence[Variable]) -> list[Block]:
        """Return blocks of just these variables, whether they pay or not, or refuse by name."""
        ready = [block for block in self.blocks if set(block.variables) <= set(rvs)]
        rest = [rv for rv in rvs if all(rv not in block.variables for block in ready)]
        sites = [rv for rv in rest if is_discrete(rv)]
        found = [*ready, *sum_planner(self.terms, self.widenings).named(sites)]
        if effects := [rv for rv in rest if not is_discrete(rv)]:
            found.append(effects_over(self.terms, effects))
        return sorted(found, key=lambda block: min(map(rvs.index, block.variables)))

    def summable(self) -> list[Block]:
        """Return sums over as many discrete variables as can be, whether they pay or not."""
        return list(sum_planner(self.terms, self.widenings).as_many_as_can_be())

    def covering(self, draws: Draws) -> "Plan":
        """Return the plan whose ranges hold all the mass at some draws.

        Past some width a sum no longer pays, and its variables are left to the steps.
        """
        plan = self
        while plan.truncated and not all(block.covers(draws) for block in plan.blocks):
            plan = plan_of(self.model, plan.widenings + 1)
        return plan


def plan_of(model: Model, widenings: int = 0) -> Plan:
    """Return a model's plan, made only once for the model and its data as they are."""
    terms = remembered_for(model, "terms", lambda: ModelTerms(model))
    return remembered_for(model, ("plan", widenings), lambda: Plan(terms, widenings))


def plan_for(model: Model, draws: Draws) -> Plan:
    """Return the plan by which the estimators read some draws."""
    with suppress(*NO_USABLE_START):
        return plan_of(model).covering(draws)
    return plan_of(model)
