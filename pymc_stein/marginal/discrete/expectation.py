"""Lay a statistic of some summed sites out beside their density, as tables of the same sum."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_stein.factors.analysis import expander_for
from pymc_stein.factors.tables import MOST_ENTRIES, NotLocal, Table
from pymc_stein.graph.rewriting import flatten
from pymc_stein.marginal.discrete.ordering import find_ordering
from pymc_stein.marginal.discrete.schedule import lay_out
from pymc_stein.marginal.discrete.summation import NotSummable, Summation

_MOST_PASSES = 2_000_000
"""A sum takes one pass for each element. This bounds their entries, at about 10 ms a draw."""
_MOST_LAW_WORK = 10_000_000
"""The most products that the laws of a count may take at one draw."""


class Counts(NamedTuple):
    """A sum whose entries are whole multiples of a unit, above each element's least value."""

    entries: np.ndarray
    levels: np.ndarray
    """The values that each element can take, as (element, value)."""


class Expectation:
    """A statistic whose elements each have one row of a table, or are each a sum of rows.

    Attributes
    ----------
    is_sum : bool
    schedule : Schedule
    slot, element : ndarray
        For each of the statistic's entries: its place in the elimination, or -1 if no site affects
        it; and the element that it belongs to.
    row_widths : ndarray
        How many of them each row has.
    entries : TensorVariable
        Their values.
    fixed : ndarray or None
        The same as numbers, unless the other variables change them.
    """

    def __init__(self, summation: Summation, statistic: Variable) -> None:
        expander, [statistic] = expander_for(
            {"": statistic}, summation.sites, summation.point, None
        )
        self._summation = summation
        self.size = expander.evaluator.size(statistic)
        everything = np.arange(self.size)
        try:
            tables = [(expander.tabulator.table([(statistic, everything)]), everything)]
            self.is_sum = tables[0][0].sites.shape[1] > 2
        except NotLocal:
            tables = []
            self.is_sum = True
        if self.is_sum:
            expansion = expander.expand(statistic, constants=True, density=False)
            self.is_sum = not (tables and expansion.wide)
            if self.is_sum and expansion.wide:
                raise NotSummable("it is not a sum of local terms")
            tables = expansion.local if self.is_sum else tables
        widths = [expander.evaluator.shape(table.values)[1] for table, _ in tables]
        values = [pt.broadcast_to(t.values, (len(r), w)) for (t, r), w in zip(tables, widths)]
        self.entries = summation.closed([flatten(values)])[0]
        self.element = np.concatenate([np.repeat(r, w) for (_, r), w in zip(tables, widths)])
        self.row_widths = np.repeat(widths, [len(rows) for _, rows in tables])
        is_fixed = expander.evaluator.is_fixed(self.entries)
        self.fixed = expander.evaluator.value(self.entries) if is_fixed else None
        if self.is_sum or not self._place_by_level(tables[0][0]):
            self._place([table for table, _ in tables], widths)
        if self.is_sum and self.size * (self._work + self.slot.size) > _MOST_PASSES:
            raise NotSummable("it has too many sums")

    @property
    def is_finite(self) -> bool:
        """Whether the entries are known to be finite, whatever the other variables are."""
        return self.fixed is not None and bool(np.isfinite(self.fixed[self._used]).all())

    def _place(self, tables: list[Table], widths: list[int]) -> None:
        """Add the statistic's rows to the density's as tables of zeros, and find their slots."""
        summation = self._summation
        pieces = []
        places = []
        start = 0
        self.slot = np.full(self.element.size, -1)
        used = np.ones(self.element.size, dtype=bool)
        for table, width in zip(tables, widths):
            entries = start + np.arange(len(table.sites) * width).reshape(-1, width)
            arity = (table.sites >= 0).sum(axis=1)
            start = start + entries.size
            sizes = np.where(table.sites >= 0, summation.sites.size[table.sites], 1)
            used[entries] = np.arange(width) < sizes.prod(axis=1)[:, None]
            for rows, columns in ((arity == 1, slice(1)), (arity > 1, slice(None))):
                if rows.any():
                    blank = pt.tensor(dtype="float64", shape=(int(rows.sum()), width))
                    pieces.append(
                        Table(blank, table.sites[rows, columns], table.strides[rows, columns])
                    )
                    places.append(entries[rows].ravel())
        self.slot[np.concatenate([np.empty(0, np.int64), *places])] = self._lay_out(pieces)
        self.slot[~used] = self.schedule.message_start[-1]  # The spare slot, whose belief is zero.
        self._used = used

    def _lay_out(self, blanks: list[Table]) -> np.ndarray:
        """Make the schedule with some more tables, and return the slots of their entries."""
        summation = self._summation
        both = summation.tables + blanks
        ordering = find_ordering(summation.sites.size, [table.sites for table in both])
        if ordering is None or ordering.entries > min(MOST_ENTRIES, 10 * summation.work + 1e5):
            raise NotSummable("it ties too many sites together")
        schedule = lay_out(both, ordering)
        own = summation.schedule.target.size
        self.schedule = schedule._replace(target=schedule.target[:own])
        self._work = ordering.entries
        return schedule.target[own:]

    def _place_by_level(self, table: Table) -> bool:
        """Give equal entries one slot, if that leaves far fewer, as with two counts' difference."""
        if self.fixed is None or ((table.sites >= 0).sum(axis=1) < 2).any():
            return False
        levels, level = np.unique(self.fixed, return_inverse=True)
        level = level.reshape(self.size, -1)
        if 4 * levels.size > level.shape[1]:
            return False
        blank = pt.tensor(dtype="float64", shape=(self.size, levels.size))
        self.slot = self._lay_out([Table(blank, table.sites, table.strides)])
        s = self.schedule
        # Each row's map leads from its clique to its entries. Let it lead on to their levels.
        [inputs] = np.nonzero((self.slot[0] <= s.input_slot) & (s.input_slot <= self.slot[-1]))
        inputs = inputs[np.argsort(s.input_slot[inputs])]
        lengths = np.diff(s.law_start)[np.searchsorted(s.input_start, inputs, side="right") - 1]
        spans = zip(level, s.input_map[inputs], lengths)
        maps = [own[s.maps[start : start + length]] for own, start, length in spans]
        input_map = s.input_map.copy()
        input_map[inputs] = s.maps.size + np.cumsum(lengths) - lengths
        self.schedule = s._replace(input_map=input_map, maps=np.concatenate([s.maps, *maps]))
        self._used = np.concatenate([np.bincount(own, minlength=levels.size) > 0 for own in maps])
        self.fixed = np.tile(levels, self.size)
        self.entries = pt.constant(self.fixed)
        self.element = np.arange(self.size).repeat(levels.size)
        self.row_widths = np.full(self.size, levels.size)
        return True

    def _extremes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return where each row of the fixed entries starts, its least value and its greatest."""
        assert self.fixed is not None
        starts = np.cumsum(self.row_widths) - self.row_widths
        known = self._used & np.isfinite(self.fixed)
        least = np.minimum.reduceat(np.where(known, self.fixed, np.inf), starts)
        return starts, least, np.maximum.reduceat(np.where(known, self.fixed, -np.inf), starts)

    def reach(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return bounds on each element, and the most by which one of its rows can change."""
        unknown = np.full(self.size, np.inf)
        if self.fixed is None:
            return -unknown, unknown, unknown
        (starts, least, most) = self._extremes()
        step = np.zeros(self.size)
        owner = self.element[starts]
        np.maximum.at(step, owner, most - least)
        return np.bincount(owner, least, self.size), np.bincount(owner, most, self.size), step

    def counts(self) -> Counts | None:
        """Return a sum as a count, if it is one and its law can be afforded."""
        if self.fixed is None or not self.is_finite:
            return None
        starts, least, _ = self._extremes()
        above = np.where(self._used, self.fixed - np.repeat(least, self.row_widths), 0.0)
        unit = 1.0 if not above.any() else above[above > 1e-12 * above.max()].min()
        if not (above % 1).any() and 0 < above.max() < 2**53:
            unit = float(np.gcd.reduce(above.astype(np.int64)))
        whole = np.rint(above / unit)
        reach = np.bincount(self.element[starts], np.maximum.reduceat(whole, starts)).max()
        length = min(reach, 20 * np.sqrt(reach * whole.max())) + 1  # Twenty sd, at most.
        messages = np.ptp(self.schedule.message_start)
        work = self.size * max(self._work * length, messages * reach)
        # Beside a huge entry, the differences have lost the small ones.
        sizes = np.abs(self.fixed[self._used])
        finest = sizes[sizes > 0].min(initial=unit)
        error = np.abs(np.repeat(least, self.row_widths) + whole * unit - self.fixed)[self._used]
        if error.max() > 1e-9 * finest or work > _MOST_LAW_WORK:
            return None
        base = np.bincount(self.element[starts], least, self.size)
        return Counts(whole, base[:, None] + unit * np.arange(reach + 1))
