"""How ``sample`` treats each variable of a model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.factors.sites import is_discrete
from pymc_stein.factors.supports import has_fixed_sum, has_fixed_total, support
from pymc_stein.marginal.discrete.block import Block
from pymc_stein.marginal.discrete.planner import Planner, Verdict
from pymc_stein.marginal.gaussian.proof import GaussianBlock
from pymc_stein.marginal.gaussian.state import collapsed_block
from pymc_stein.model.log_density import gradient
from pymc_stein.steps.collapsed.step import CollapsedFlip
from pymc_stein.steps.flip.step import SingleSiteFlip
from pymc_stein.steps.joint.indicators import IndicatorPair, pair_indicators
from pymc_stein.steps.joint.step import FollowingNUTS, JointFlip
from pymc_stein.steps.no_hold.step import NoHoldMetropolis

_MOST_SLICED = 10
"""More coordinates than this are cheaper for NUTS, although it must hold the coefficients."""


@dataclass
class Strategy:
    """The blocks to sum, and the steps for what is left.

    Attributes
    ----------
    reasons : dict
        For each variable that is not left to NUTS, what is done with it and why.
    transferred, stuck : list of TensorVariable
        The variables with a fixed sum that a step of ours moves, and those that none can.
    """

    blocks: list[Block] = field(default_factory=list)
    reasons: dict[Variable, tuple[str, str]] = field(default_factory=dict)
    transferred: list[Variable] = field(default_factory=list)
    stuck: list[Variable] = field(default_factory=list)
    builders: list[Callable[..., Any]] = field(default_factory=list)
    paired: list[IndicatorPair] = field(default_factory=list)

    def steps(self, model: Model, options: dict[str, Any], given: list) -> list[Any]:
        """Return the steps for the model that is left after summing, those ``given`` first.

        The keywords for NUTS are taken out of ``options`` unless PyMC is to make that step.
        """
        common = {"model": model, "compile_kwargs": options.get("compile_kwargs")}
        steps = given + [build(**common) for build in self.builders]
        moved = {var for step in steps for var in step.vars}
        rest = [var for var in model.continuous_value_vars if var not in moved]
        if given or (rest and not self.paired):
            return steps
        nuts = options.pop("nuts", {})
        if self.paired:
            variables = [var for g in self.paired for var in (g.indicator, g.coefficient)]
            flips = JointFlip(variables, pairs=self.paired, **common)
            steps += [flips, FollowingNUTS(rest, **common, **nuts).follow(flips)]
        return steps

    def add(self, kind: type, rvs: list[Variable], **options: Any) -> None:
        """Give some variables, if there are any, one step."""
        if rvs:
            self.builders.append(partial(kind, [rv.name for rv in rvs], **options))


def choose_strategy(
    planner: Planner, may_sum: bool = True, taken: tuple = (), only_nuts: bool = False
) -> Strategy:
    """Integrate or sum what pays, and give each other discrete variable its step.

    The variables ``taken`` have a step already. With ``only_nuts``, a sum comes first wherever it
    leaves nothing discrete.
    """
    strategy = Strategy()
    model = planner.model
    all_summed = only_nuts and may_sum and all(verdict.block for verdict in planner.verdicts())
    block = None if all_summed else collapsed_block(model)
    if block and not set(taken) & set(_members(block, model)):
        _collapse(strategy, block, planner, taken)
    groups = [g for g in planner.groups(planner.discrete) if set(g).isdisjoint(strategy.reasons)]
    verdicts = [planner.verdict(group) for group in groups] if may_sum else []
    if not (taken or strategy.reasons or all_summed):
        _pair_indicators(strategy, planner, verdicts)
    for verdict in verdicts:
        if verdict.block is not None and set(verdict.rvs).isdisjoint(strategy.reasons):
            strategy.blocks.append(verdict.block)
            strategy.reasons |= dict.fromkeys(verdict.rvs, ("summed", verdict.reason))
    why_not = {rv: f", and not summed: {v.reason}" for v in verdicts if not v.block for rv in v.rvs}
    left = [rv for rv in planner.discrete if rv not in strategy.reasons and rv not in taken]
    _flip(strategy, planner, left, why_not)
    return strategy


def _members(block: GaussianBlock, model: Model) -> list[Variable]:
    return [model.values_to_rvs[v] for v in (*block.indicators.point, *block.coefficients.point)]


def _collapse(strategy: Strategy, block: GaussianBlock, planner: Planner, taken: tuple) -> None:
    """Give the block its step, with the few scales and rates that it depends on."""
    model = planner.model
    members = _members(block, planner.model)
    in_offset, near = set(ancestors([block.tables[-2]])), set(ancestors(block.tables))
    near |= {model.rvs_to_values[v] for rv in members for v in planner.parents(rv)}
    scales = []
    room = _MOST_SLICED
    for var in sorted(model.continuous_value_vars, key=lambda var: planner.start[var].size):
        rv = model.values_to_rvs[var]
        # Parameters of the offset can lie along a ridge, which one coordinate at a time is slow on.
        if var in near - in_offset and rv not in [*members, *taken] and not has_fixed_sum(rv):
            room -= planner.start[var].size
            scales += [rv] * (room >= 0)
    strategy.add(CollapsedFlip, members + scales)
    for rv in members:
        strategy.reasons[rv] = (
            ("flipped", "by CollapsedFlip, with the Gaussian coefficients integrated out")
            if is_discrete(rv)
            else ("integrated", "by CollapsedFlip, and then drawn exactly")
        )
    strategy.reasons |= dict.fromkeys(scales, ("sliced", "by CollapsedFlip, with the same"))


def _pair_indicators(strategy: Strategy, planner: Planner, verdicts: list[Verdict]) -> None:
    """Move indicators with their coefficients. A sum over all subsets would leave NUTS a funnel."""
    model = planner.model
    summed = {rv for v in verdicts if v.block and not _is_selection(v.block) for rv in v.rvs}
    free = [model.rvs_to_values[rv] for rv in planner.discrete if rv not in summed]
    if found := pair_indicators(model, planner.start, free):
        strategy.paired = found if gradient(model.logp(), model.continuous_value_vars) else []
    for own in strategy.paired:
        name = model.values_to_rvs[own.coefficient].name
        strategy.reasons[model.values_to_rvs[own.indicator]] = (
            "flipped",
            f"together with {name}, which is proposed from near its conditional law",
        )


def _is_selection(block: Block) -> bool:
    """Tell whether a sum is over all subsets of some indicators."""
    sites = block.summation.sites
    width = block.summation.ordering.scopes.shape[1]
    return width == sites.count and bool((sites.size == 2).all())


def _flip(strategy: Strategy, planner: Planner, rvs: list[Variable], why_not: dict) -> None:
    finite = []
    counts = []
    for rv in rvs:
        why = why_not.get(rv, "")
        if has_fixed_total(rv, planner.priors) and planner.priors.shape(rv)[-1] > 1:
            strategy.transferred.append(rv)
            strategy.reasons[rv] = ("transferred", f"between its cells by SingleSiteFlip{why}")
        elif has_fixed_sum(rv):
            strategy.stuck.append(rv)
            strategy.reasons[rv] = ("left to PyMC", f"no step of ours keeps its sum{why}")
        elif support(rv, planner.priors).finite:
            finite.append(rv)
            strategy.reasons[rv] = ("flipped", f"by SingleSiteFlip{why}")
        else:
            counts.append(rv)
            strategy.reasons[rv] = ("flipped", f"by NoHoldMetropolis{why}")
    strategy.add(SingleSiteFlip, finite)
    strategy.add(SingleSiteFlip, strategy.transferred, moves="transfer")
    strategy.add(NoHoldMetropolis, counts)
