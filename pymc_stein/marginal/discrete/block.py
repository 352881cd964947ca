"""Some discrete variables that are summed out together, and drawn again together."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy.sparse import csr_array

from pymc_stein.factors.supports import has_fixed_sum
from pymc_stein.graph.data import Current
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from pymc_stein.graph.rewriting import stabilise, substitute, with_real_powers
from pymc_stein.marginal.block import Block, Folds, Given, Probabilities, RareValues
from pymc_stein.marginal.discrete.classes import by_value, site_probabilities
from pymc_stein.marginal.discrete.coding import Coding, combination
from pymc_stein.marginal.discrete.conditional import SumConditional
from pymc_stein.marginal.discrete.counts import NEGLIGIBLE, continued
from pymc_stein.marginal.discrete.elimination import pack
from pymc_stein.marginal.discrete.leave_out import LeaveOut
from pymc_stein.marginal.discrete.most_probable import best_states
from pymc_stein.marginal.discrete.settling import settled
from pymc_stein.marginal.discrete.states import blame, draw_digits, is_possible, rows_around
from pymc_stein.marginal.discrete.summation import NotSummable, Summation
from pymc_stein.messages import listing
from pymc_stein.model.discontinuities import margins
from pymc_stein.model.log_density import join, with_observations
from pymc_stein.model.site_density import log_density_terms
from pymc_stein.model.statistic import Arrays, read_variables
from pymc_stein.native.calls import as_rows
from pymc_stein.traces.chunks import chunks, read
from pymc_stein.traces.draws import Draws

if TYPE_CHECKING:
    from pymc_stein.marginal.discrete.planner import SumPlanner

_FIRST_LOOK = 100
"""So few draws show most ranges that are too short."""
_CELLS = 2_000_000
"""The search for rare values takes as many draws as have this many beliefs, up to 500."""
_FEWEST_DRAWS = 20


class SumBlock(Block):
    """A summation, with the parts of the model that it stands for.

    Attributes
    ----------
    layout : Layout
        The other variables that its terms read, on their natural scale and under their own names.
    coding : Coding
        How the sites of the summation stand for those of the variables.
    tails, lengths : dict
        For each unbounded count, the prior mass beyond its range, and the length of that range.
        That mass may depend on the counts before it.
    """

    def __init__(
        self,
        planner: "SumPlanner",
        variables: list[Variable],
        terms: Mapping[Variable, Variable],
        coding: Coding,
        summation: Summation,
        tails: Mapping[Variable, Variable],
        lengths: Mapping[Variable, float],
    ) -> None:
        self._planner = planner
        self._model = planner.terms.model
        self._conditionals: dict[Variable, Current[SumConditional]] = {}
        self._laws: dict[Variable, SumConditional] = {}
        self.variables = variables
        self.terms = terms
        self.coding = coding
        self.summation = summation
        self.tails = tails
        self.lengths = lengths
        self.layout = Layout({var: summation.point[var] for var in summation.inputs})
        self.reads = [var.name for var in self.layout.point]
        self.truncated = list(tails)
        # A sum over all subsets of some indicators leaves each coefficient a spike and a slab.
        sites = summation.sites
        together = summation.ordering.scopes.shape[1] == sites.count
        self.leaves_funnel = together and not coding.name and bool((sites.size == 2).all())

    def describe(self) -> tuple[str, str]:
        """Say what kind of sum this is."""
        sites = self.summation.sites
        told = self.summation.describe()
        if self.coding.name:
            told += f", as {self.coding.name}"
        if self.tails:
            told += f", with counts up to {(sites.origin + sites.size - 1).max(initial=0):,.0f}"
        return "summed", told

    def log_marginal(self) -> Variable:
        """Return the log of the sum."""
        return self.summation.log_total(with_gradient=True)

    def log_marginal_for_programs(self) -> Variable:
        """Return the log of the sum, without the graph of its gradient."""
        return self.summation.log_total(with_gradient=False)

    def frozen_data(self) -> Collection[Variable]:
        """Return the data whose values were built in."""
        return self.summation.frozen

    def hides_jump(self) -> bool:
        """Look into the enumerated terms, as the search for jumps cannot see into their loops."""
        if not (names := self.summation.enumerated):
            return False
        terms = log_density_terms(self._model)
        start = self._planner.terms.start
        smooth = self._model.continuous_value_vars
        return any(margins(terms[name], smooth, Evaluator(start))[0] for name in names)

    def joined(self, other: Block) -> Block | None:
        """Return one sum over both blocks."""
        if isinstance(other, SumBlock):
            with suppress(NotSummable):
                return self._planner.block([*self.variables, *other.variables])
        return None

    def conditional(self, statistic: Variable, draws: Draws) -> SumConditional | None:
        """Return the law of a statistic that is a sum of local terms."""
        with suppress(NotSummable):
            return settled(partial(self._doubled, statistic), bool(self.tails), draws, self._model)
        return None

    def _doubled(self, statistic: Variable, doublings: int) -> SumConditional:
        """Return a conditional over longer ranges, built once for the statistic's data as it is."""
        block = self._planner.block(self.variables, doublings)
        terms = self._planner.terms

        def build() -> SumConditional:
            [graph] = substitute(with_observations(self._model, [statistic]), terms.inputs)
            graph = with_real_powers(graph) if self.tails else graph
            [graph] = self._planner.in_labels(stabilise([graph]), self.variables)
            return SumConditional(terms, block.summation, block.coding.statistic(graph))

        if statistic not in block._conditionals:
            block._conditionals[statistic] = Current([statistic])
        return block._conditionals[statistic].get(build)

    @cached_property
    def _tables(self) -> Program:
        return Program(self.layout, [self.summation.entries()])

    def draw(self, given: Given, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw the variables by sampling backward through the elimination."""
        rows = given.rows(self.layout)
        return self._states(rows, *draw_digits(self.summation, self._tables, rows, rng))

    def most_probable(self, given: Given) -> dict[str, np.ndarray]:
        """Return the most probable joint state, by eliminating with maxima."""
        rows = as_rows(given.rows(self.layout))
        digits = np.empty((given.count, self.summation.sites.count), dtype=np.int64)
        tables = self._tables.function()
        failed = best_states(pack(self.summation.schedule), tables.handle, rows, digits)
        return self._states(rows, digits, failed)

    def probabilities(self, given: Given) -> dict[str, Probabilities]:
        """Return the sites' beliefs."""
        rows = given.rows(self.layout)
        if self.coding.name:
            laws = []
            for var in self.coding.own.point:
                if (law := self._law_as_statistic(var, given)) is None:
                    raise ValueError(
                        f"The probabilities of {var.name!r} would cost too much. Count its draws."
                    )
                laws.append(law)
        else:
            laws = site_probabilities(self.summation, partial(self._beliefs, rows))
        impossible = np.isnan(laws[0].chances).reshape(given.count, -1).any(axis=1)
        if impossible.any():
            raise ValueError(f"At one of the draws, {self._blame(rows[impossible.argmax()])}.")
        return {rv.name: law for rv, law in zip(self.variables, laws)}

    def _law_as_statistic(self, var: Variable, given: Given) -> Probabilities | None:
        """Return the law of one variable's elements, where the sum runs over other sites."""
        if var not in self._laws:
            graph = self.coding.statistic(var)
            with suppress(NotSummable):
                self._laws[var] = SumConditional(self._planner.terms, self.summation, graph)
        if var not in self._laws or not self._laws[var].levels.size:
            return None
        lower, upper = (bound[self.coding.own.slices[var]] for bound in self.coding.own_bounds)
        law = self._laws[var]
        shape = self.coding.own.point[var].shape
        return by_value(law.levels, law.law(given), lower.min(), upper.max(), shape)

    def leave_out(self, folds: Folds) -> LeaveOut:
        """Return the sum over the same sum without each group's factors, in logs."""
        in_labels = partial(self._planner.in_labels, rvs=self.variables)
        terms = self._planner.terms
        return LeaveOut(
            terms, self.terms, self.coding, self.summation, self.layout, in_labels, folds
        )

    def _states(self, rows: np.ndarray, digits: np.ndarray, failed: int) -> dict[str, np.ndarray]:
        """Turn digits into the variables' values, unless one of the rows has failed."""
        sites = self.summation.sites
        if failed >= 0:
            raise ValueError(f"At one of the draws, {self._blame(rows[failed])}.")
        if sites.origin.any():
            digits += sites.origin.astype(np.int64)
        digits = self.coding.decode(digits)
        found = {}
        for rv, (var, part) in zip(self.variables, self.coding.own.slices.items()):
            values = digits[:, part].reshape(len(rows), *self.coding.own.point[var].shape)
            if var.ndim < rv.ndim:  # The label of a one-hot row.
                values = np.eye(
                    self._planner.point[self._planner.inputs[rv]].shape[-1], dtype=np.int8
                )[values]
            found[rv.name] = values
        return found

    def narrowest_dtype(self, rv: Variable) -> Any:
        """Return the smallest signed type that holds every value."""
        sites = self.summation.sites
        reach = abs(self.coding.matrix) @ (np.abs(sites.origin) + sites.size)
        return np.min_scalar_type(-int((reach + np.abs(self.coding.shift)).max(initial=0)))

    def is_possible(self, row: np.ndarray) -> bool:
        """Tell whether any state has a positive probability, given a row."""
        return is_possible(self.summation, self.layout, row)

    def require_possible(self, initvals: Sequence[dict | None]) -> None:
        """Refuse a block that has no possible state at any of some starts, or around them."""
        if self.is_possible(self.layout.example):
            return
        if not all(var.dtype.startswith("float") for var in self.layout.point):
            return  # Other discrete variables could make it possible, and are not searched.
        rows = (row for own in initvals for row in rows_around(self._model, self.layout, own))
        if not any(map(self.is_possible, rows)):
            raise ValueError(
                f"{self._blame(self.layout.example)}, at the starting point and at all that were "
                "tried around it. Check the data, or give initial values at which it is possible."
            )

    def _blame(self, row: np.ndarray) -> str:
        culprits = blame(self.summation, self.coding, self.layout, self.terms, self._model, row)
        names = listing(rv.name for rv in self.variables)
        return f"{listing(culprits) or 'the model'} has probability zero for every state of {names}"

    def _beliefs(self, rows: np.ndarray, slot: np.ndarray) -> np.ndarray:
        """Return the probabilities of some slots, given each row."""
        beliefs = np.empty((len(rows), slot.size))
        kernels = self.summation.kernels
        tables = self._tables.function()
        no_values = np.empty((len(rows), 0))
        kernels.beliefs_at(kernels.packed, tables.handle, as_rows(rows), slot, beliefs, no_values)
        return beliefs

    def rare_values(self, given: Given, chance: float) -> list[RareValues]:
        """Return the sites' values whose mean probability over some draws is under a chance."""
        if self.coding.name:
            return self._rare_as_statistics(given, chance)
        sites = self.summation.sites
        firsts = np.cumsum(sites.size) - sites.size
        site = np.repeat(np.arange(sites.count), sites.size)
        digit = np.arange(site.size) - firsts[site]
        rows = given.rows(self.layout)
        rows = rows[:: -(-len(rows) // np.clip(_CELLS // site.size, _FEWEST_DRAWS, 500))]
        chances = self._beliefs(rows, self.summation.slots(site, digit)).mean(axis=0)
        usual = np.maximum.reduceat(chances, firsts)[site]
        found = []
        for rv, (var, part) in zip(self.variables, sites.layout.slices.items()):
            own = (part.start <= site) & (site < part.stop) & (chances < chance)
            element = site[own] - part.start
            value = sites.origin[site[own]] + digit[own]
            if var.ndim < rv.ndim:  # A label is a cell that is one.
                element = element * sites.size[site[own]] + digit[own]
                value = np.ones(element.size)
            found.append(RareValues(rv, element, value, chances[own], usual[own]))
        return found

    def _rare_as_statistics(self, given: Given, chance: float) -> list[RareValues]:
        """Return the same where the sum runs over other sites, for the laws that can be had."""
        stride = -(-given.count // _FEWEST_DRAWS)
        variables = {name: values[::stride] for name, values in given.variables.items()}
        some = Given(variables, len(range(0, given.count, stride)))
        found = []
        for rv, var in zip(self.variables, self.coding.own.point):
            if has_fixed_sum(rv):  # No cell can take a rare value by itself.
                continue
            if (law := self._law_as_statistic(var, some)) is not None:
                chances = law.chances.mean(axis=0).reshape(-1, law.values.size)
                element, place = np.nonzero(chances < chance)
                own = (chances[element, place], chances.max(axis=1)[element])
                found.append(RareValues(rv, element, law.values[place].astype(float), *own))
        return found

    @cached_property
    def _parents(self) -> Layout:
        """The counts on which the others' prior tails depend."""
        read = set(ancestors(self.tails.values()))
        return Layout({var: x for var, x in self.coding.own.point.items() if var in read})

    @cached_property
    def _prior_tails(self) -> Program:
        return Program(Layout(self.layout.point | self._parents.point), list(self.tails.values()))

    @cached_property
    def _means(self) -> tuple[np.ndarray, csr_array, np.ndarray]:
        """Some slots, and the matrix and the shift from their beliefs to the parents' means."""
        sites = self.summation.sites
        own = self.coding.own.positions(self._parents.point)
        read = np.unique(self.coding.matrix[own].indices)
        site = np.repeat(read, sites.size[read])
        digit = np.arange(site.size) - np.searchsorted(site, site)
        values = (sites.origin[site] + digit, (site, np.arange(site.size)))
        matrix = self.coding.matrix[own] @ csr_array(values, shape=(sites.count, site.size))
        return self.summation.slots(site, digit), matrix, self.coding.shift[own]

    def beyond(self, rows: np.ndarray) -> np.ndarray:
        """Return, for each row, the mass past the counts' ranges: the prior's or the posterior's.

        The posterior's is continued from the last two values, and so cannot see a further mode.
        The prior's is taken with the counts before each at the next value above their means.
        """
        ends = self._last_slots(self.tails)
        slots, matrix, shift = self._means
        beliefs = self._beliefs(rows, np.append(ends, slots))
        last, before = np.split(beliefs[:, : ends.size], 2, axis=1)
        with np.errstate(all="ignore"):
            posterior = continued(last, before, np.where).sum(axis=1)
        parents = np.floor(np.nan_to_num((matrix @ beliefs[:, ends.size :].T).T + shift)) + 1
        return np.fmax(posterior, self._prior_tails(np.hstack([rows, parents])).sum(axis=1))

    def mass_beyond(self, rv: Variable) -> Variable:
        """Return the same for one count, as an expression of the other variables."""
        slots = self._last_slots([rv])
        beliefs = self.summation.beliefs(slots)
        last, before = beliefs[: slots.size // 2], beliefs[slots.size // 2 :]
        prior = self.tails[rv]
        if self._parents.size:
            [prior] = substitute([prior], self._typical_parents)
        return pt.maximum(continued(last, before, pt.where).sum(), prior)

    @cached_property
    def _typical_parents(self) -> dict[Variable, Variable]:
        slots, matrix, shift = self._means
        means = combination(matrix, self.summation.beliefs(slots)) + shift
        return self._parents.sections(pt.floor(means) + 1)

    def _last_slots(self, counts: Collection[Variable]) -> np.ndarray:
        """Return the slots of some counts' last values, and then those of the values before."""
        sites = self.summation.sites
        own = [var for rv, var in zip(self.variables, self.coding.own.slices) if rv in counts]
        site = self.coding.own.positions(own)
        last = self.summation.slots(site, sites.size[site] - 1)
        return np.append(last, last - 1)

    def covers(self, draws: Draws) -> bool:
        """Tell whether the mass past the ranges is negligible at every draw."""
        if not self.tails or any(name not in draws.posterior for name in self.reads):
            return True
        arrays: Arrays = {}
        rvs = [self._model[name] for name in self.reads]
        example = read_variables(rvs, draws, self._model, arrays)
        if any(example[var.name].shape != x.shape for var, x in self.layout.point.items()):
            return True  # Whatever reads the draws next says what is wrong with them.
        width = self.layout.size + 2 * self.summation.sites.count + self._means[0].size
        for stride in [max(draws.size // _FIRST_LOOK, 1), 1] if arrays else [draws.size]:
            for chunk in chunks(draws.shape, width, stride):
                rows = join(self.layout, read(arrays, chunk), len(range(*chunk[1:])))
                if (self.beyond(rows[np.isfinite(rows).all(axis=1)]) > NEGLIGIBLE).any():
                    return False
        return True

    def covering(self, draws: Draws) -> Block:
        """Double the ranges until they cover some draws."""
        doublings = 0
        try:
            while not (block := self._planner.block(self.variables, doublings)).covers(draws):
                doublings += 1
        except NotSummable as reason:
            raise ValueError(
                f"At some draws, {listing(rv.name for rv in self.tails)} has mass beyond any "
                f"range that can be summed: {reason}. Check the draws, or truncate the count."
            ) from None
        return block
