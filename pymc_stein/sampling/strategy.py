"""How ``sample`` treats each variable of a model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.factors.supports import has_fixed_sum, support
from pymc_stein.marginal.block import Block
from pymc_stein.marginal.plan import Plan
from pymc_stein.marginal.terms import ModelTerms
from pymc_stein.model.log_density import gradient
from pymc_stein.sampling.by_pymc import on_programs
from pymc_stein.sampling.programs import Start
from pymc_stein.steps.collapsed.step import CollapsedFlip
from pymc_stein.steps.flip.step import SingleSiteFlip
from pymc_stein.steps.joint.indicators import IndicatorPair, pair_indicators
from pymc_stein.steps.joint.step import FollowingNUTS, JointFlip
from pymc_stein.steps.no_hold.step import NoHoldMetropolis
from pymc_stein.steps.tied.choice import circuit_variables
from pymc_stein.steps.tied.step import TiedFlip


@dataclass
class Strategy:
    """The plan's blocks that the sampler leaves out, and the steps for what is left.

    Attributes
    ----------
    reasons : dict
        For each variable that is not left to NUTS, what is done with it and why.
    stuck : list of TensorVariable
        The variables with a fixed sum that no step of ours can move.
    """

    blocks: list[Block] = field(default_factory=list)
    reasons: dict[Variable, tuple[str, str]] = field(default_factory=dict)
    stuck: list[Variable] = field(default_factory=list)
    builders: list[Callable[..., Any]] = field(default_factory=list)
    paired: list[IndicatorPair] = field(default_factory=list)

    @property
    def marginalised(self) -> list[Variable]:
        """The variables of the blocks."""
        return [rv for block in self.blocks for rv in block.variables]

    def steps(self, model: Model, start: Start, options: dict[str, Any], given: list) -> list[Any]:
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
            common["model"] = on_programs(model, start, options)
            steps += [flips, FollowingNUTS(rest, **common, **nuts).follow(flips)]
        return steps

    def add(self, kind: type, rvs: list[Variable], **options: Any) -> None:
        """Give some variables, if there are any, one step."""
        if rvs:
            self.builders.append(partial(kind, [rv.name for rv in rvs], **options))


def choose_strategy(
    plan: Plan,
    may_sum: bool = True,
    taken: tuple = (),
    only_nuts: bool = False,
    by_programs: bool = True,
) -> Strategy:
    """Follow a plan as far as the caller's keywords allow, and give each variable left its step.

    The variables ``taken`` have a step already. With ``only_nuts``, the plan's blocks come first
    if they leave nothing discrete. Unless the density is run ``by_programs``, PyTensor compiles it.
    """
    strategy = Strategy()
    blocks = [own for own in plan.blocks if own.pays_in_sampling] if may_sum else []
    blocks = [own for own in blocks if own.is_graph or by_programs]
    no_steps = only_nuts and may_sum and set(plan.terms.discrete) <= set(plan.variables)
    if not no_steps:
        _collapse(strategy, plan, taken)
    if not (no_steps or taken or strategy.reasons):
        _pair_indicators(strategy, plan, blocks)
    for block in blocks:
        if strategy.reasons.keys().isdisjoint(block.variables):
            strategy.blocks.append(block)
            strategy.reasons |= dict.fromkeys(block.variables, block.describe())
    if left := [rv for rv in plan.terms.discrete if rv not in strategy.reasons and rv not in taken]:
        _flip(strategy, plan.terms, left, plan.reasons if may_sum else {})
    return strategy


def _collapse(strategy: Strategy, plan: Plan, taken: tuple) -> None:
    """Give Gaussian coefficients one step with their indicators, and with a few scales."""
    for collapsed in plan.collapsed:
        members = collapsed.indicators + collapsed.variables
        if not set(taken).isdisjoint(members):
            continue
        scales = collapsed.scales(taken)
        strategy.add(CollapsedFlip, members + scales)
        integrated = "by CollapsedFlip, with the Gaussian coefficients integrated out"
        strategy.reasons |= dict.fromkeys(collapsed.indicators, ("flipped", integrated))
        strategy.reasons |= dict.fromkeys(scales, ("sliced", integrated))
        for rv in collapsed.variables:
            strategy.reasons[rv] = ("integrated", "by CollapsedFlip, and then drawn exactly")


def _pair_indicators(strategy: Strategy, plan: Plan, blocks: Sequence[Block]) -> None:
    """Move indicators with their coefficients, unless a block serves them better."""
    model = plan.model
    served = {rv for block in blocks if not block.leaves_funnel for rv in block.variables}
    free = [model.rvs_to_values[rv] for rv in plan.terms.discrete if rv not in served]
    if free and (found := pair_indicators(model, plan.terms.start, free)):
        strategy.paired = found if gradient(model.logp(), model.continuous_value_vars) else []
    for own in strategy.paired:
        name = model.values_to_rvs[own.coefficient].name
        strategy.reasons[model.values_to_rvs[own.indicator]] = (
            "flipped",
            f"together with {name}, which is proposed from near its conditional law",
        )


def _flip(
    strategy: Strategy, terms: ModelTerms, rvs: list[Variable], reasons: Mapping[Variable, str]
) -> None:
    is_tied = circuit_variables(terms, rvs)
    finite = []
    counts = []
    for rv in rvs:
        why = f", and not summed: {reasons[rv]}" if rv in reasons else ""
        if rv in is_tied:
            how = "alone, and with the sites tied to it" if is_tied[rv] else "one site at a time"
            strategy.reasons[rv] = ("flipped", f"{how}{why}")
        elif has_fixed_sum(rv):
            strategy.stuck.append(rv)
            strategy.reasons[rv] = ("left to PyMC", f"no step of ours keeps its sum{why}")
        elif support(rv, terms.priors).finite:
            finite.append(rv)
            strategy.reasons[rv] = ("flipped", f"by SingleSiteFlip{why}")
        else:
            counts.append(rv)
            strategy.reasons[rv] = ("flipped", f"by NoHoldMetropolis{why}")
    strategy.add(SingleSiteFlip, finite)
    strategy.add(TiedFlip, list(is_tied))
    strategy.add(NoHoldMetropolis, counts)
