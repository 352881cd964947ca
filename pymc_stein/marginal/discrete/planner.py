"""Which of a model's discrete variables can be summed out, and for which of them that pays."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_stein.factors.sites import MOST_VALUES, Sites, is_discrete
from pymc_stein.factors.supports import Support, has_fixed_sum, has_fixed_total, support
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.ops import op_name
from pymc_stein.graph.rewriting import rewritten, substitute
from pymc_stein.graph.variables import observations
from pymc_stein.marginal.block import Declined
from pymc_stein.marginal.discrete.block import SumBlock
from pymc_stein.marginal.discrete.counts import NEGLIGIBLE, prior_beyond
from pymc_stein.marginal.discrete.summation import NotSummable, Summation
from pymc_stein.marginal.placeholder import transform_inputs
from pymc_stein.marginal.terms import ModelTerms
from pymc_stein.messages import listing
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


class SumPlanner:
    """Plans the sums over one model's discrete variables, each only once.

    ``widenings`` is how often the ranges of the unbounded counts are doubled.
    """

    def __init__(self, terms: ModelTerms, widenings: int) -> None:
        self.terms = terms
        self.widenings = widenings
        self.model = terms.model
        self.priors = terms.priors
        self.inputs = terms.inputs
        self.point = dict(terms.point)
        self._blocks: dict[tuple, SumBlock | NotSummable] = {}
        self._labels: dict[Variable, Variable] = {}
        for rv in filter(self._is_one_hot, terms.discrete):
            first = self.point[self.inputs[rv]].argmax(axis=-1)
            self._labels[rv] = pt.tensor(rv.name, dtype="int64", shape=first.shape)
            self.point[self._labels[rv]] = np.asarray(first)

    def _is_one_hot(self, rv: Variable) -> bool:
        return has_fixed_total(rv, self.priors) and bool(
            np.all(support(rv, self.priors).upper == 1)
        )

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

    def block(self, rvs: Sequence[Variable], doublings: int = 0) -> SumBlock:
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

    def named(self, rvs: Iterable[Variable]) -> list[SumBlock]:
        """Plan the sums over variables that the user has named. Refuse any that cannot be."""
        found = []
        for group in self.terms.groups(rvs):
            try:
                found.append(self.block(group))
            except NotSummable as reason:
                names = listing(repr(rv.name) for rv in group)
                raise ValueError(f"{names} cannot be summed out: {reason}.") from None
        return found

    def _doubled(self, rvs: Sequence[Variable], doublings: int) -> SumBlock:
        block = self.block(rvs)
        lengths = {rv: length * 2**doublings for rv, length in block.lengths.items()}
        return self._block(block.terms, {rv: self._range(rv) for rv in rvs}, lengths)

    def _plan(self, rvs: Sequence[Variable]) -> SumBlock:
        model = self.model
        ranges = {rv: self._range(rv) for rv in rvs}
        try:
            terms = self.terms.affected_by(rvs)
        except ValueError:
            raise NotSummable("the density is random, as with a Minibatch or a Simulator") from None
        for owner in set(terms).intersection(model.free_RVs):
            places = transform_inputs(owner, model.rvs_to_transforms.get(owner))
            bounds = [owner.owner.inputs[k] for k in places]
            if any(not self.terms.parents(var).union([var]).isdisjoint(rvs) for var in bounds):
                raise NotSummable(f"the bounds of {owner.name} depend on it")
        terms = dict(zip(terms, self.in_labels(list(terms.values()), rvs)))
        counts = [rv for rv in rvs if _is_unbounded(rv, self.priors)]
        if not counts:
            return self._block(terms, ranges, {})
        lengths = {rv: self._prior_length(rv, ranges) for rv in counts}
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
    def _is_enough(block: SumBlock) -> bool:
        start = block.layout.example
        if block.summation.work > _MOST_SEARCHED:
            raise NotSummable("no range that can be afforded holds all the mass of its counts")
        return block.is_possible(start) and block.beyond(start[None])[0] <= NEGLIGIBLE

    def _block(
        self,
        terms: Mapping[Variable, Variable],
        ranges: dict[Variable, Support],
        lengths: dict[Variable, float],
    ) -> SumBlock:
        """Plan a sum in which each unbounded count takes so many values."""
        tails = {rv: self._beyond(rv, length, ranges) for rv, length in lengths.items()}
        cut = {
            rv: Support(ranges[rv].lower, ranges[rv].lower + int(k)) for rv, k in lengths.items()
        }
        own = {self._labels.get(rv, self.inputs[rv]): b for rv, b in (ranges | cut).items()}
        sites = Sites(self.model, list(own), self.point, 2, ranges=own)
        sites.frozen = self.priors.frozen
        summation = Summation({k.name: term.sum() for k, term in terms.items()}, sites, self.point)
        return SumBlock(self, list(ranges), terms, summation, tails, lengths)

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

    def decide(self, rvs: list[Variable]) -> SumBlock | Declined:
        """Return the sum over one connected set, if there is one and it pays."""
        try:
            block = self.block(rvs)
        except NotSummable as reason:
            return Declined(rvs, str(reason))
        work, least = block.summation.work, block.summation.least_work
        if work > _FREE_WORK + (_WORTH_OF_COUNTS if block.tails else _WORTH) * least:
            return Declined(rvs, f"a sum would cost {work / least:,.0f} times one state")
        return block

    def as_many_as_can_be(self) -> list[SumBlock]:
        """Return sums over all the variables that can be summed, or say why none can."""
        chosen = []
        reasons = []
        for group in self.terms.groups(self.terms.discrete):
            try:
                self.block(group)
                chosen += group
            except NotSummable as reason:
                reasons.append(f"\n{', '.join(rv.name for rv in group)}: {reason}.")
                chosen += self._some_of(group) if len(group) > 1 else []
        if not chosen:
            why = "".join(reasons) or " It has no discrete variable."
            raise ValueError(f"None of the model's variables can be summed out.{why}")
        return self.named(chosen)

    def _some_of(self, group: list[Variable]) -> list[Variable]:
        """Take variables one by one, from the largest, while they can be summed given the rest."""
        chosen: list[Variable] = []
        for rv in sorted(group, key=lambda rv: -self.point[self.inputs[rv]].size):
            with suppress(NotSummable):
                for part in self.terms.groups([*chosen, rv]):
                    self.block(part)
                chosen.append(rv)
        return chosen


def sum_planner(terms: ModelTerms, widenings: int) -> SumPlanner:
    """Return a model's planner, made only once for the model and its data as they are."""
    key = ("sum planner", terms, widenings)
    return remembered_for(terms.model, key, lambda: SumPlanner(terms, widenings))


def find_sums(terms: ModelTerms, widenings: int) -> list[SumBlock | Declined]:
    """Decide for each connected set of discrete variables whether to sum it."""
    return [sum_planner(terms, widenings).decide(rvs) for rvs in terms.groups(terms.discrete)]


def has_counts(terms: ModelTerms) -> bool:
    """Tell whether some discrete variable has no known greatest value."""
    return any(_is_unbounded(rv, terms.priors) for rv in terms.discrete)


def _is_unbounded(rv: Variable, priors: Evaluator) -> bool:
    return bool(np.isinf(support(rv, priors).upper).any())
