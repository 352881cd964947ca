"""Some discrete variables that are summed out together, and drawn again together."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_stein.graph.batched import BatchedFunction
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.feed import Feed
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.rewriting import substitute
from pymc_stein.marginal.discrete.conditional_kernel import beliefs_at
from pymc_stein.marginal.discrete.counts import continued
from pymc_stein.marginal.discrete.elimination import draw_states, pack
from pymc_stein.marginal.discrete.elimination_op import eliminate
from pymc_stein.marginal.discrete.summation import Summation
from pymc_stein.messages import listing
from pymc_stein.native.stream import stream_of

_BREACH = {True: -1e6, False: -1e9}
"""What it costs to break an observation, and a prior, in the search for the one to blame."""


class Block:
    """A summation, with the parts of the model that it stands for.

    Attributes
    ----------
    rvs : list of TensorVariable
        The variables that are summed.
    terms : dict
        The log density of each variable or potential that they affect, element by element.
    layout : Layout
        The other variables that those read, on their natural scale and under their own names.
    tails, lengths : dict
        For each unbounded count, the prior mass beyond its range, and the length of that range.
    """

    def __init__(
        self,
        rvs: list[Variable],
        terms: Mapping[Variable, Variable],
        summation: Summation,
        free: set[Variable],
        tails: Mapping[Variable, Variable],
        lengths: Mapping[Variable, float],
    ) -> None:
        self.tails = tails
        self.lengths = lengths
        self.rvs = rvs
        self.terms = terms
        self.summation = summation
        self._free = free
        self.layout = Layout({var: summation.point[var] for var in summation.inputs})

    @cached_property
    def _tables(self) -> Feed:
        return Feed(self.layout, [self.summation.entries()])

    def draw(
        self, rows: np.ndarray, rng: np.random.Generator, points: int
    ) -> dict[str, np.ndarray]:
        """Draw the variables from their joint law given each row."""
        sites = self.summation.sites
        (digits, failed) = self._digits(self._tables, rows, rng, points)
        if failed >= 0:
            raise ValueError(f"At one of the draws, {self.blame(rows[failed])}.")
        if sites.origin.any():
            digits += sites.origin.astype(np.int64)
        found = {}
        for rv, (var, part) in zip(self.rvs, sites.layout.slices.items()):
            values = digits[:, part].reshape(len(rows), *sites.layout.point[var].shape)
            if var.ndim < rv.ndim:  # The label of a one-hot row.
                values = np.eye(sites.size[part.start], dtype=np.int8)[values]
            found[rv.name] = values
        return found

    def _digits(
        self, tables: Feed, rows: np.ndarray, rng: Any, points: int
    ) -> tuple[np.ndarray, int]:
        """Return a state for each row, and the first row that has none, or -1."""
        digits = np.empty((len(rows), self.summation.sites.count), dtype=np.int64)
        packed = pack(self.summation.schedule)
        stream = stream_of(rng)
        for some, handle, own in tables.pieces(rows, points):
            if (failed := draw_states(packed, handle, own, stream, digits[some])) >= 0:
                return digits, some.start + failed
        return digits, -1

    def _beliefs(self, rows: np.ndarray, points: int, slot: np.ndarray) -> np.ndarray:
        """Return the probabilities of some slots, given each row."""
        beliefs = np.empty((len(rows), slot.size))
        packed = pack(self.summation.schedule)
        for some, handle, own in self._tables.pieces(rows, points):
            beliefs_at(packed, handle, own, slot, beliefs[some], np.empty((len(own), 0)))
        return beliefs

    def chances(self, rows: np.ndarray, points: int) -> np.ndarray:
        """Return the mean probability of each value of each site, site after site."""
        size = self.summation.sites.size
        site = np.repeat(np.arange(size.size), size)
        digit = np.arange(site.size) - (np.cumsum(size) - size)[site]
        return self._beliefs(rows, points, self.summation.slots(site, digit)).mean(axis=0)

    @cached_property
    def _prior_tails(self) -> BatchedFunction:
        return BatchedFunction(self.layout, list(self.tails.values()))

    def beyond(self, rows: np.ndarray, points: int) -> np.ndarray:
        """Return, for each row, the mass past the counts' ranges: the prior's or the posterior's.

        The posterior's is continued from the last two values, and so cannot see a further mode.
        """
        beliefs = self._beliefs(rows, points, self._last_slots(self.tails))
        last, before = np.split(beliefs, 2, axis=1)
        with np.errstate(all="ignore"):
            posterior = continued(last, before, np.where).sum(axis=1)
        return np.fmax(posterior, self._prior_tails(rows).sum(axis=1))

    def mass_beyond(self, rv: Variable) -> Variable:
        """Return the same for one count, as an expression of the other variables."""
        slots = self._last_slots([rv])
        beliefs = self.summation.beliefs(slots)
        last, before = beliefs[: slots.size // 2], beliefs[slots.size // 2 :]
        return pt.maximum(continued(last, before, pt.where).sum(), self.tails[rv])

    def _last_slots(self, counts: Collection[Variable]) -> np.ndarray:
        """Return the slots of some counts' last values, and then those of the values before."""
        sites = self.summation.sites
        own = [var for rv, var in zip(self.rvs, sites.layout.slices) if rv in counts]
        site = sites.layout.positions(own)
        last = self.summation.slots(site, sites.size[site] - 1)
        return np.append(last, last - 1)

    def describe(self) -> str:
        """Say what kind of sum this is."""
        sites = self.summation.sites
        tops = (sites.origin + sites.size - 1).max(initial=0)
        return self.summation.describe() + f", with counts up to {tops:,.0f}" * bool(self.tails)

    def _evaluator(self, row: np.ndarray) -> Evaluator:
        values = self.layout.split(row[None], self.layout.point)
        return Evaluator({var: value[0, ...] for var, value in values.items()})

    def is_possible(self, row: np.ndarray) -> bool:
        """Tell whether any state has a positive probability, given a row."""
        summation = self.summation
        evaluator = self._evaluator(row)
        total = eliminate(summation.entries(), summation.schedule)[0] + summation.constant()
        return bool(np.isfinite(evaluator.value(total)))

    def blame(self, row: np.ndarray) -> str:
        """Name the elements whose density is zero, in a state where as few as possible are."""
        summation = self.summation
        observed = {v.name for v in self.terms if v not in self._free}
        evaluator = self._evaluator(row)
        eased = {}
        for name, table in summation.owned:
            values = evaluator.value(summation.closed([table.values])[0])
            floored = np.where(np.isfinite(values), values, _BREACH[name in observed])
            eased[table.values] = pt.constant(floored)
        entries = substitute([summation.open_entries], eased)
        tables = Feed(self.layout, summation.closed(entries))
        sites = summation.sites
        digits = self._digits(tables, row[None], np.random.default_rng(0), 1)[0]
        values = sites.layout.split(digits + sites.origin, sites.layout.point)
        values |= self.layout.split(row[None], self.layout.point)
        evaluator = Evaluator({var: value[0, ...] for var, value in values.items()})
        names = []
        for owner, term in self.terms.items():
            places = np.argwhere(~np.isfinite(evaluator.value(term)))
            names += [f"{owner.name}{place.tolist() or ''}" for place in places[:100]]
        variables = listing(rv.name for rv in self.rvs)
        return (
            f"{listing(names) or 'the model'} has probability zero for every state of {variables}"
        )
