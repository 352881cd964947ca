"""Which of a model's discrete variables can be summed out, and for which of them that pays."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_stein.factors.sites import MOST_VALUES, Sites, is_discrete
from pymc_stein.factors.supports import (
    Support,
    has_fixed_sum,
    has_fixed_total,
    row_total,
    support,
    trials,
)
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.ops import op_name
from pymc_stein.graph.rewriting import rewritten, substitute
from pymc_stein.graph.variables import observations
from pymc_stein.marginal.block import Declined
from pymc_stein.marginal.discrete.block import SumBlock
from pymc_stein.marginal.discrete.coding import Coding
from pymc_stein.marginal.discrete.counts import NEGLIGIBLE, prior_beyond
from pymc_stein.marginal.discrete.running_sums import RunningSums
from pymc_stein.marginal.discrete.summation import NotSummable, Summation, TooDear
from pymc_stein.marginal.discrete.thresholds import Thresholds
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

_FREE_WORK_OF_CHAINS = 400_000
"""Takes the place of the first for running sums of counts, which hardly move one at a time."""

_SHORTEST_RANGE, _GROWTH, _MARGIN = 12, 1.5, 1.5
"""A count's range grows until it is enough at the start. The margin is for the draws."""

_MARGIN_OF_CHAINS = 1.25
"""Where counts share a table, the cost goes with the square of the range, or its cube."""

_MOST_SEARCHED = 5_000_000

_MOST_RECODED = 5000
"""No change of variables is looked for among more sites, as its sum would not pay."""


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
        self._coded: dict[Coding, list[Variable]] = {}
        self._tails: dict[tuple, tuple[Variable, Variable]] = {}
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

    def block(self, rvs: Sequence[Variable], doublings: int = 0, paying: bool = False) -> SumBlock:
        """Plan the sum over a connected set of variables, or raise :class:`NotSummable`.

        The ranges of its counts are doubled so many more times than ``widenings`` says. If it must
        be ``paying``, one that is too dear is refused before any of its tables is evaluated.
        """
        key = (*rvs, doublings)
        if key not in self._blocks:
            try:
                self._blocks[key] = (
                    self._doubled(rvs, doublings) if doublings else self._plan(rvs, paying)
                )
            except TooDear:
                raise
            except NotSummable as refusal:
                self._blocks[key] = refusal
        found = self._blocks[key]
        if isinstance(found, NotSummable):
            raise NotSummable(*found.args)
        if paying:
            _require_paying(found)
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
        return self._block(rvs, block.terms, block.coding, lengths)

    def _plan(self, rvs: Sequence[Variable], paying: bool) -> SumBlock:
        """Return the sum in the cheapest of the codings that are tried."""
        model = self.model
        ranges = {self._site(rv): self._range(rv, rvs) for rv in rvs}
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
        found = []
        refusals = []
        for coding in self._codings(rvs, ranges, list(terms.values())):
            try:
                found.append(self._windowed(rvs, terms, coding, paying))
            except NotSummable as refusal:
                refusals.append(refusal)
                continue
            if found[-1].summation.work <= _FREE_WORK or found[-1].coding.name:
                break
        if not found:
            raise next((own for own in refusals if isinstance(own, TooDear)), refusals[0])
        return min(found, key=lambda block: block.summation.work)

    def _site(self, rv: Variable) -> Variable:
        return self._labels.get(rv, self.inputs[rv])

    def _codings(
        self, rvs: Sequence[Variable], ranges: dict[Variable, Support], terms: list[Variable]
    ) -> Iterator[Coding]:
        """Yield the sites over which the sum might run, the likeliest to serve first."""
        plain = Coding(ranges, self.point)
        # Windows make a table look small at first, and then grow.
        is_chain = sum(_is_unbounded(rv, self.priors) for rv in rvs) > 1
        if not is_chain:
            yield plain
        if 1 < plain.own.size <= _MOST_RECODED:
            with suppress(NotSummable):
                yield RunningSums(ranges, self.point, terms, self._slacks(rvs))
        if is_chain:
            yield plain
        with suppress(NotSummable):
            yield Thresholds(ranges, self.point, terms, partial(self._tabulate, plain))

    def _tabulate(self, coding: Coding, term: Variable) -> Summation:
        return Summation({"": term}, self._sites(coding, coding.bounds.upper), coding.point)

    def _sites(self, coding: Coding, upper: np.ndarray) -> Sites:
        if np.max(upper - coding.bounds.lower, initial=0) >= MOST_VALUES:
            raise NotSummable(f"a total has more than {MOST_VALUES:,} values")
        ranges = coding.ranges(upper)
        return Sites(self.model, list(ranges), coding.point, 2, ranges=ranges)

    def _slacks(self, rvs: Sequence[Variable]) -> list[Variable]:
        """Return the failures of the binomials, which cannot be negative."""
        slacks = [total - rv for rv in rvs if (total := trials(rv)) is not None]
        return self.in_labels(substitute(slacks, self.inputs | observations(self.model)), rvs)

    def _windowed(
        self,
        rvs: Sequence[Variable],
        terms: Mapping[Variable, Variable],
        coding: Coding,
        paying: bool,
    ) -> SumBlock:
        """Return a sum whose windows hold the mass at the start, with a margin."""
        is_open = np.isinf(coding.bounds.upper)
        counts = [rv for rv in rvs if is_open.any() and is_open[self._places(rv, coding)].any()]
        lengths = {rv: self._prior_length(rv, rvs) for rv in counts}
        is_chain = any(not self.terms.parents(rv).isdisjoint(counts) for rv in counts)
        if is_chain or coding.name:  # With one window, the steps can share their tables.
            lengths = dict.fromkeys(lengths, max(lengths.values(), default=0.0))
        while lengths:
            block = self._block(rvs, terms, coding, lengths, paying)
            if paying:
                _require_paying(block)
            if self._is_enough(block):
                break
            lengths = {rv: length * _GROWTH for rv, length in lengths.items()}
        wider = (_MARGIN_OF_CHAINS if is_chain else _MARGIN) * 2**self.widenings
        lengths = {rv: length * wider for rv, length in lengths.items()}
        return self._block(rvs, terms, coding, lengths, paying)

    def _places(self, rv: Variable, coding: Coding) -> slice:
        return coding.own.slices[self._site(rv)]

    def _tail(self, rv: Variable, rvs: Sequence[Variable]) -> tuple[Variable, Variable]:
        """Return a blank for some values of a count, and its prior mass past those."""
        key = (rv, *rvs)
        if key not in self._tails:
            top = pt.tensor(dtype="int64", shape=self.point[self.inputs[rv]].shape)
            parents = {(v := self.inputs[k]): (self._range(k, rvs), self.point[v]) for k in rvs}
            inputs = self.inputs | observations(self.model)
            self._tails[key] = (top, prior_beyond(rv, top, inputs, parents))
        return self._tails[key]

    def _prior_length(self, rv: Variable, rvs: Sequence[Variable]) -> float:
        """Return a length that holds a count's prior, with any counts before it at their start."""
        length = float(_SHORTEST_RANGE)
        bounds = self._range(rv, rvs)
        while not bounds.finite:
            _require_room(rv, length)
            top, mass = self._tail(rv, rvs)
            tops = np.full(top.type.shape, bounds.lower + int(length), top.dtype)
            if Evaluator(self.point | {top: tops}).value(mass) <= NEGLIGIBLE:
                break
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
        rvs: Sequence[Variable],
        terms: Mapping[Variable, Variable],
        coding: Coding,
        lengths: dict[Variable, float],
        paying: bool = False,
    ) -> SumBlock:
        """Plan a sum in which each unbounded count takes so many values."""
        upper = coding.bounds.upper.copy()
        for rv, length in lengths.items():
            _require_room(rv, length)
            places = self._places(rv, coding)
            upper[places] = coding.bounds.lower[places] + int(length)
        sites = self._sites(coding, upper)
        graphs = self._coded_terms(coding, terms)
        sites.frozen = self.priors.frozen | coding.evaluator.frozen
        transitions = np.count_nonzero(sites.size > _SHORTEST_RANGE) > 1
        transitions &= len(rvs) > 1 or bool(coding.name)
        named = {owner.name: graph for owner, graph in zip(terms, graphs)}
        most_work = np.inf
        if paying:
            one_state = max(sites.count, *map(self.priors.size, terms))
            most_work = _paying_work(one_state, coding, bool(lengths))
        summation = Summation(named, sites, coding.point, bool(transitions), most_work)
        greatest = coding.greatest(upper).astype(np.int64)
        tails = {}
        for rv in lengths:
            top, mass = self._tail(rv, rvs)
            tops = greatest[self._places(rv, coding)].reshape(top.type.shape)
            [tails[rv]] = substitute([mass], {top: pt.constant(tops)})
        return SumBlock(self, list(rvs), terms, coding, summation, tails, lengths)

    def _coded_terms(self, coding: Coding, terms: Mapping[Variable, Variable]) -> list[Variable]:
        """Return the terms' totals in a coding's sites. They serve for windows of any length."""
        if coding not in self._coded:
            self._coded[coding] = coding.terms([term.sum() for term in terms.values()])
        return self._coded[coding]

    def _range(self, rv: Variable, rvs: Sequence[Variable]) -> Support:
        """Return the values of a variable's sites in a sum with some others, or refuse it."""
        if not is_discrete(rv):
            raise NotSummable(f"{rv.name} is continuous")
        if self.model.rvs_to_transforms.get(rv) is not None:
            raise NotSummable(f"{rv.name} has a transform")
        if rv in self._labels:
            return Support(0, self.point[self.inputs[rv]].shape[-1] - 1)
        follows = not self.terms.parents(rv).isdisjoint(rvs)
        total = row_total(rv)
        has_summed_total = total is not None and not self.terms.read_by(total).isdisjoint(rvs)
        if has_fixed_sum(rv) and not has_summed_total:
            raise NotSummable(f"the elements of {rv.name} have a fixed sum")
        bounds = support(rv, self.priors)
        values = np.max(bounds.upper - bounds.lower, initial=0) + 1
        is_count = np.isfinite(bounds.lower).all() and (follows or not bounds.finite)
        if values == np.inf and not is_count:
            raise NotSummable(f"{rv.name} is not known to have a fixed, finite range")
        if MOST_VALUES < values < np.inf:
            raise NotSummable(f"{rv.name} has more than {MOST_VALUES:,} values")
        return bounds

    def decide(self, rvs: list[Variable]) -> SumBlock | Declined:
        """Return the sum over one connected set, if there is one and it pays."""
        try:
            return self.block(rvs, paying=True)
        except NotSummable as reason:
            return Declined(rvs, str(reason))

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


def _require_room(rv: Variable, length: float) -> None:
    if length >= MOST_VALUES:
        raise NotSummable(f"no range of {MOST_VALUES:,} values holds all the mass of {rv.name}")


def _paying_work(one_state: float, coding: Coding, has_windows: bool) -> float:
    """Return the most work at which a sum pays, given that of the density in one state."""
    free = _FREE_WORK_OF_CHAINS if coding.name and has_windows else _FREE_WORK
    return free + (_WORTH_OF_COUNTS if has_windows else _WORTH) * one_state


def _require_paying(block: SumBlock) -> None:
    work = block.summation.work
    least = block.summation.least_work
    if work > _paying_work(least, block.coding, bool(block.tails)):
        raise TooDear(f"a sum would cost {work / least:,.0f} times one state")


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
