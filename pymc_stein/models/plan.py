"""Which of a model's discrete variables can be summed out, and for which of them that pays."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.graph.rewriting import stabilise
from pymc_stein.graph.variables import observations, owners, require_tensors
from pymc_stein.messages import listing
from pymc_stein.models.block import Block
from pymc_stein.models.copies import shallow_copy
from pymc_stein.models.memory import remembered_for
from pymc_stein.models.placeholder import transform_inputs
from pymc_stein.structure.sites import MOST_VALUES, Sites, is_discrete, prior_evaluator
from pymc_stein.structure.summation import NotSummable, Summation
from pymc_stein.structure.supports import has_fixed_sum, support

_FREE_WORK, _WORTH = 100_000, 40
"""A sum pays if it touches no more numbers than the first, which take as long as PyMC's own work
on a leapfrog step, plus the second times what the density in one state touches: about what flips
lose by mixing more slowly and by ruling out a compiled NUTS."""


@dataclass
class Verdict:
    """What ``sample`` does with a connected set of discrete variables."""

    rvs: list[Variable]
    block: Block | None
    """None if they are not summed."""
    reason: str


class Planner:
    """Reads a model once, on its natural scale, and plans sums over its discrete variables.

    Attributes
    ----------
    start : dict
        A value for each value variable.
    inputs : dict
        For each free variable, the variable that stands for it in the blocks' graphs.
    """

    def __init__(self, model: Model) -> None:
        require_tensors(model.free_RVs)
        self.model, start = model, model.initial_point(random_seed=0)
        self.start = {var: np.asarray(start[var.name]) for var in model.value_vars}
        self.priors = prior_evaluator(model, self.start)
        self.discrete = [rv for rv in model.free_RVs if is_discrete(rv)]
        natural = shallow_copy(model)
        for rv in model.free_RVs:
            if model.rvs_to_transforms.get(rv) is not None:
                natural.rvs_to_values[rv], natural.rvs_to_transforms[rv] = rv.type(rv.name), None
        self.inputs = {rv: natural.rvs_to_values[rv] for rv in model.free_RVs}
        self.point = {var: np.asarray(self.priors.value(rv)) for rv, var in self.inputs.items()}
        self._terms = dict(zip(owners(model), natural.logp(owners(model), sum=False)))
        self._reads = {owner: self._discrete_read(owner) for owner in self._terms}
        self._blocks: dict[tuple, Block | NotSummable] = {}

    def parents(self, var: Variable) -> set[Variable]:
        """Return the model's random variables that an expression, or a distribution, reads."""
        rvs = {*self.model.free_RVs, *observations(self.model)}
        return rvs.intersection(ancestors(var.owner.inputs if var in rvs else [var], rvs))

    def _discrete_read(self, owner: Variable) -> set[Variable]:
        found, parents = set(ancestors([self._terms[owner]])), self.parents(owner) | {owner}
        return {rv for rv in self.discrete if rv in parents or self.inputs[rv] in found}

    def groups(self, rvs: Iterable[Variable]) -> list[list[Variable]]:
        """Split some discrete variables into the sets that no term connects."""
        group = {rv: {rv} for rv in rvs}
        for read in self._reads.values():
            joined = set().union(*(group[rv] for rv in read if rv in group))
            group |= dict.fromkeys(joined, joined)
        ordered = (tuple(v for v in self.discrete if v in group[rv]) for rv in group)
        return [list(members) for members in dict.fromkeys(ordered)]

    def block(self, rvs: Sequence[Variable]) -> Block:
        """Plan the sum over a connected set of variables, or raise :class:`NotSummable`."""
        key = tuple(rvs)
        if key not in self._blocks:
            try:
                self._blocks[key] = self._plan(list(rvs))
            except NotSummable as refusal:
                self._blocks[key] = refusal
        found = self._blocks[key]
        if isinstance(found, NotSummable):
            raise NotSummable(*found.args)
        return found

    def blocks(self, rvs: Iterable[Variable]) -> list[Block]:
        """Plan the sums over variables that the user has named. Refuse any that cannot be."""
        found = []
        for group in self.groups(rvs):
            try:
                found.append(self.block(group))
            except NotSummable as reason:
                names = listing(repr(rv.name) for rv in group)
                raise ValueError(f"{names} cannot be summed out: {reason}.") from None
        return found

    def _plan(self, rvs: list[Variable]) -> Block:
        model = self.model
        terms = {k: term for k, term in self._terms.items() if not self._reads[k].isdisjoint(rvs)}
        for rv in rvs:
            self._check_variable(rv)
        for owner in set(terms).intersection(model.free_RVs):
            places = transform_inputs(owner, model.rvs_to_transforms.get(owner))
            bounds = [owner.owner.inputs[k] for k in places]
            if any(not self.parents(var).union([var]).isdisjoint(rvs) for var in bounds):
                raise NotSummable(f"the bounds of {owner.name} depend on it")
        sites = Sites(model, [self.inputs[rv] for rv in rvs], self.start, 2, in_full=True)
        try:
            stable = stabilise([pt.as_tensor(term) for term in terms.values()], model.check_bounds)
        except ValueError:
            raise NotSummable("the density is random, as with a Minibatch or a Simulator") from None
        scalars = {owner.name: term.sum() for owner, term in zip(terms, stable)}
        summation = Summation(scalars, sites, self.point)
        return Block(rvs, dict(zip(terms, stable)), summation, set(model.free_RVs))

    def _check_variable(self, rv: Variable) -> None:
        if not is_discrete(rv):
            raise NotSummable(f"{rv.name} is continuous")
        if self.model.rvs_to_transforms.get(rv) is not None:
            raise NotSummable(f"{rv.name} has a transform")
        if has_fixed_sum(rv):
            raise NotSummable(f"the elements of {rv.name} have a fixed sum")
        bounds = support(rv, self.priors)
        values = np.max(bounds.upper - bounds.lower, initial=0) + 1
        if values == np.inf:
            raise NotSummable(f"{rv.name} is not known to have a fixed, finite range")
        if values > MOST_VALUES:
            raise NotSummable(f"{rv.name} has more than {MOST_VALUES:,} values")

    def verdicts(self) -> list[Verdict]:
        """Decide for each connected set of discrete variables whether to sum it."""
        return [self._verdict(group) for group in self.groups(self.discrete)]

    def _verdict(self, rvs: list[Variable]) -> Verdict:
        try:
            block = self.block(rvs)
        except NotSummable as reason:
            return Verdict(rvs, None, str(reason))
        work, least = block.summation.work, block.summation.least_work
        if work > _FREE_WORK + _WORTH * least:
            return Verdict(rvs, None, f"a sum would cost {work / least:,.0f} times one state")
        return Verdict(rvs, block, block.summation.describe())


def planner_of(model: Model) -> Planner:
    """Return a model's planner, made only once for the model and its data as they are."""
    return remembered_for(model, "planner", lambda: Planner(model))
