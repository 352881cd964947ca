"""How ``sample`` treats each variable of a model."""

from dataclasses import dataclass, field

from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.models.block import Block
from pymc_stein.models.plan import Planner
from pymc_stein.steps.base import Step
from pymc_stein.steps.no_hold_metropolis import NoHoldMetropolis
from pymc_stein.steps.single_site_flip import SingleSiteFlip
from pymc_stein.structure.supports import has_fixed_sum, support


@dataclass
class Strategy:
    """The blocks to sum, and the variables that each kind of step moves.

    Attributes
    ----------
    reasons : dict
        For each discrete variable, what is done with it and why.
    """

    blocks: list[Block] = field(default_factory=list)
    moved: dict[type[Step], list[Variable]] = field(default_factory=dict)
    reasons: dict[Variable, tuple[str, str]] = field(default_factory=dict)

    def steps(self, model: Model, **options: object) -> list[Step]:
        """Return the steps, for the model that is left after summing."""
        names = {kind: [rv.name for rv in rvs] for kind, rvs in self.moved.items()}
        return [kind(own, model=model, **options) for kind, own in names.items()]  # type: ignore[call-arg, arg-type]


def choose_strategy(planner: Planner, may_sum: bool = True, taken: tuple = ()) -> Strategy:
    """Sum what pays, and give each other discrete variable that is not ``taken`` its step."""
    strategy = Strategy()
    verdicts = planner.verdicts() if may_sum else []
    for verdict in verdicts:
        if verdict.block is not None:
            strategy.blocks.append(verdict.block)
            strategy.reasons |= dict.fromkeys(verdict.rvs, ("summed", verdict.reason))
    why_not = {rv: f"not summed: {verdict.reason}" for verdict in verdicts for rv in verdict.rvs}
    for rv in planner.discrete:
        if rv in strategy.reasons or rv in taken:
            continue
        if has_fixed_sum(rv):
            strategy.reasons[rv] = ("left to PyMC", why_not.get(rv, ""))
            continue
        kind = SingleSiteFlip if support(rv, planner.priors).finite else NoHoldMetropolis
        strategy.moved.setdefault(kind, []).append(rv)
        strategy.reasons[rv] = ("flipped", f"by {kind.__name__}, and {why_not.get(rv, '')}")
    return strategy
