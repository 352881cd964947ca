"""Which of a model's discrete variables can be summed out, and for which of them that pays."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.factors.sites import MOST_VALUES, Sites, is_discrete, prior_evaluator
from pymc_stein.factors.supports import Support, has_fixed_sum, has_fixed_total, support
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.ops import op_name
from pymc_stein.graph.rewriting import rewritten, stabilise, substitute
from pymc_stein.graph.variables import observations, owners, require_tensors
from pymc_stein.marginal.discrete.block import Block
from pymc_stein.marginal.discrete.counts import NEGLIGIBLE, prior_beyond
from pymc_stein.marginal.discrete.summation import NotSummable, Summation
from pymc_stein.marginal.placeholder import transform_inputs
from pymc_stein.messages import listing
from pymc_stein.model.copies import shallow_copy
from pymc_stein.model.initial_values import typical_start
from pymc_stein.model.memory import remembered_for

_FREE_WORK, _WORTH = 100_000, 40
"""A sum pays if it touches no more numbers than the first, which take as long as PyMC's own work
on a leapfrog step, plus the second times what the density in one state touches: about what flips
lose by mixing more slowly and by ruling out a compiled NUTS."""

_WORTH_OF_COUNTS = 1000
"""The same for unbounded counts, whose flips lose far more: they lie along ridges."""

_SHORTEST_RANGE, _GROWTH, _MARGIN = 12, 1.5, 1.5
"""A count's range grows until it is enough at the start. The margin is for the draws."""

_MOST_SEARCHED = 5_000_000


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
    widenings : int
        How often the ranges of the unbounded counts are doubled.
    """

    def __init__(self, model: Model, widenings: int = 0) -> None:
        self.widenings = widenings
        require_tensors(model.free_RVs)
        self.model = model
        start = typical_start(model)
        self.start = {var: np.asarray(start[var.name]) for var in model.value_vars}
        self.priors = prior_evaluator(model, self.start)
        self.discrete = [rv for rv in model.free_RVs if is_discrete(rv)]
        natural = shallow_copy(model)
        for rv in model.free_RVs:
            if model.rvs_to_transforms.get(rv) is not None:
                natural.rvs_to_values[rv] = rv.type(rv.name)
                natural.rvs_to_transforms[rv] = None
        self.inputs = {rv: natural.rvs_to_values[rv] for rv in model.free_RVs}
        self.point = {var: np.asarray(self.priors.value(rv)) for rv, var in self.inputs.items()}
        self._terms = dict(zip(owners(model), natural.logp(owners(model), sum=False)))
        self._reads = {owner: self._discrete_read(owner) for owner in self._terms}
        self._blocks: dict[tuple, Block | NotSummable] = {}
        self._labels: dict[Variable, Variable] = {}
        for rv in filter(self._is_one_hot, self.discrete):
            first = self.point[self.inputs[rv]].argmax(axis=-1)
            self._labels[rv] = pt.tensor(rv.name, dtype="int64", shape=first.shape)
            self.point[self._labels[rv]] = np.asarray(first)

    def _is_one_hot(self, rv: Variable) -> bool:
        return has_fixed_total(rv, self.priors) and bool(
            np.all(support(rv, self.priors).upper == 1)
        )

    def is_unbounded(self, rv: Variable) -> bool:
        """Tell whether a discrete variable has no known greatest value."""
        return bool(np.isinf(support(rv, self.priors).upper).any())

    def in_labels(self, graphs: list[Variable], rvs: Sequence[Variable]) -> list[Variable]:
        """Write each one-hot row of some variables, in graphs of the inputs, as its label."""
        rows = {}
        for rv in filter(self._labels.__contains__, rvs):
            cells = np.arange(self.point[self.inputs[rv]].shape[-1])
            rows[self.inputs[rv]] = pt.eq(self._labels[rv][..., None], cells).astype(rv.dtype)
        labels = {self.inputs[rv]: label for rv, label in self._labels.items() if rv in rvs}

        def place_of_one(node: Apply, inputs: list[Variable]) -> Variable | None:
            if op_name(node.outputs[0]) != "Argmax" or inputs[0] not in labels:
                return None
            along_rows = tuple(node.op.axis or range(inputs[0].ndim)) == (inputs[0].ndim - 1,)
            return labels[inputs[0]] if along_rows else None

        return substitute(rewritten(graphs, place_of_one), rows) if rows else graphs

    def terms_of(self, rvs: Sequence[Variable]) -> dict[Variable, Variable]:
        """Return the elementwise log densities that some discrete variables affect, by owner."""
        terms = {k: term for k, term in self._terms.items() if not self._reads[k].isdisjoint(rvs)}
        graphs = list(map(pt.as_tensor, terms.values()))
        try:
            return dict(zip(terms, stabilise(graphs, self.model.check_bounds)))
        except ValueError:
            raise NotSummable("the density is random, as with a Minibatch or a Simulator") from None

    def parents(self, var: Variable) -> set[Variable]:
        """Return the model's random variables that an expression, or a distribution, reads."""
        rvs = {*self.model.free_RVs, *observations(self.model)}
        return rvs.intersection(ancestors(var.owner.inputs if var in rvs else [var], rvs))

    def _discrete_read(self, owner: Variable) -> set[Variable]:
        found = set(ancestors([self._terms[owner]]))
        parents = self.parents(owner) | {owner}
        return {rv for rv in self.discrete if rv in parents or self.inputs[rv] in found}

    def groups(self, rvs: Iterable[Variable]) -> list[list[Variable]]:
        """Split some discrete variables into the sets that no term connects."""
        group = {rv: {rv} for rv in rvs}
        for read in self._reads.values():
            joined = set().union(*(group[rv] for rv in read if rv in group))
            group |= dict.fromkeys(joined, joined)
        ordered = (tuple(v for v in self.discrete if v in group[rv]) for rv in group)
        return [list(members) for members in dict.fromkeys(ordered)]

    def block(self, rvs: Sequence[Variable], doublings: int = 0) -> Block:
        """Plan the sum over a connected set of variables, or raise :class:`NotSummable`.

        The ranges of its counts are doubled so many more times than ``widenings`` says.
        """
        key = (*rvs, doublings)
        if key not in self._blocks:
            try:
                self._blocks[key] = self._doubled(rvs, doublings) if doublings else self._plan(rvs)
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

    def _doubled(self, rvs: Sequence[Variable], doublings: int) -> Block:
        block = self.block(rvs)
        lengths = {rv: length * 2**doublings for rv, length in block.lengths.items()}
        return self._block(block.terms, {rv: self._range(rv) for rv in rvs}, lengths)

    def _plan(self, rvs: Sequence[Variable]) -> Block:
        model = self.model
        ranges = {rv: self._range(rv) for rv in rvs}
        terms = self.terms_of(rvs)
        for owner in set(terms).intersection(model.free_RVs):
            places = transform_inputs(owner, model.rvs_to_transforms.get(owner))
            bounds = [owner.owner.inputs[k] for k in places]
            if any(not self.parents(var).union([var]).isdisjoint(rvs) for var in bounds):
                raise NotSummable(f"the bounds of {owner.name} depend on it")
        terms = dict(zip(terms, self.in_labels(list(terms.values()), rvs)))
        if not any(map(self.is_unbounded, rvs)):
            return self._block(terms, ranges, {})
        lengths = {rv: self._prior_length(rv, ranges) for rv in filter(self.is_unbounded, rvs)}
        while not self._is_enough(self._block(terms, ranges, lengths)):
            lengths = {rv: length * _GROWTH for rv, length in lengths.items()}
        wider = _MARGIN * 2**self.widenings
        return self._block(terms, ranges, {rv: length * wider for rv, length in lengths.items()})

    def _beyond(self, rv: Variable, length: float, ranges: dict[Variable, Support]) -> Variable:
        """Return the prior mass of a count past so many values."""
        if length > MOST_VALUES:
            raise NotSummable(f"no range of {MOST_VALUES:,} values holds all the mass of {rv.name}")
        top = np.full(self.point[self.inputs[rv]].shape, ranges[rv].lower + int(length))
        parents = {(v := self.inputs[k]): (own, self.point[v]) for k, own in ranges.items()}
        return prior_beyond(rv, top, self.inputs | observations(self.model), parents)

    def _prior_length(self, rv: Variable, ranges: dict[Variable, Support]) -> float:
        length = float(_SHORTEST_RANGE)
        while not Evaluator(self.point).value(self._beyond(rv, length, ranges)) <= NEGLIGIBLE:
            length *= _GROWTH
        return length

    @staticmethod
    def _is_enough(block: Block) -> bool:
        start = block.layout.example
        if block.summation.work > _MOST_SEARCHED:
            raise NotSummable("no range that can be afforded holds all the mass of its counts")
        return block.is_possible(start) and block.beyond(start[None], 1)[0] <= NEGLIGIBLE

    def _block(
        self,
        terms: Mapping[Variable, Variable],
        ranges: dict[Variable, Support],
        lengths: dict[Variable, float],
    ) -> Block:
        """Plan a sum in which each unbounded count takes so many values."""
        tails = {rv: self._beyond(rv, length, ranges) for rv, length in lengths.items()}
        cut = {
            rv: Support(ranges[rv].lower, ranges[rv].lower + int(k)) for rv, k in lengths.items()
        }
        own = {self._labels.get(rv, self.inputs[rv]): b for rv, b in (ranges | cut).items()}
        sites = Sites(self.model, list(own), self.point, 2, ranges=own)
        sites.frozen = self.priors.frozen
        summation = Summation({k.name: term.sum() for k, term in terms.items()}, sites, self.point)
        return Block(list(ranges), terms, summation, set(self.model.free_RVs), tails, lengths)

    def _range(self, rv: Variable) -> Support:
        """Return the values of a variable's sites, or refuse it."""
        if not is_discrete(rv):
            raise NotSummable(f"{rv.name} is continuous")
        if self.model.rvs_to_transforms.get(rv) is not None:
            raise NotSummable(f"{rv.name} has a transform")
        if rv in self._labels:
            return Support(0, self.point[self.inputs[rv]].shape[-1] - 1)
        if has_fixed_sum(rv):
            raise NotSummable(f"the elements of {rv.name} have a fixed sum")
        bounds = support(rv, self.priors)
        values = np.max(bounds.upper - bounds.lower, initial=0) + 1
        if values == np.inf and (bounds.finite or not np.isfinite(bounds.lower).all()):
            raise NotSummable(f"{rv.name} is not known to have a fixed, finite range")
        if MOST_VALUES < values < np.inf:
            raise NotSummable(f"{rv.name} has more than {MOST_VALUES:,} values")
        return bounds

    def verdicts(self) -> list[Verdict]:
        """Decide for each connected set of discrete variables whether to sum it."""
        return [self.verdict(group) for group in self.groups(self.discrete)]

    def verdict(self, rvs: list[Variable]) -> Verdict:
        """Decide whether to sum one connected set."""
        try:
            block = self.block(rvs)
        except NotSummable as reason:
            return Verdict(rvs, None, str(reason))
        work, least = block.summation.work, block.summation.least_work
        if work > _FREE_WORK + (_WORTH_OF_COUNTS if block.tails else _WORTH) * least:
            return Verdict(rvs, None, f"a sum would cost {work / least:,.0f} times one state")
        return Verdict(rvs, block, block.describe())


def planner_of(model: Model, widenings: int | None = None) -> Planner:
    """Return a model's planner, made only once for the model and its data as they are.

    By default its counts have the ranges that :func:`use_widenings` last chose.
    """
    times = widenings_of(model) if widenings is None else widenings
    return remembered_for(model, ("planner", times), lambda: Planner(model, times))


def widenings_of(model: Model) -> int:
    """Return how often the estimators double the ranges of a model's counts."""
    return remembered_for(model, "widenings", lambda: [0])[0]


def use_widenings(model: Model, widenings: int) -> None:
    """Choose the ranges with which the estimators sum a model's counts."""
    remembered_for(model, "widenings", lambda: [0])[0] = widenings
