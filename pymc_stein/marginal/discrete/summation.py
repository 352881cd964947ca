"""The sum of a density over all states of some sites, as a graph of the other variables."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.factors.analysis import expander_for, merged
from pymc_stein.factors.sites import Sites
from pymc_stein.factors.tables import MOST_ENTRIES, Table
from pymc_stein.graph.data import data_of
from pymc_stein.graph.gradients import WithGradient, pull_back
from pymc_stein.graph.rewriting import flatten, merge_branch_logarithms, substitute
from pymc_stein.marginal.discrete.elimination import Schedule
from pymc_stein.marginal.discrete.elimination_op import eliminate
from pymc_stein.marginal.discrete.enumeration import Enumeration, sites_read
from pymc_stein.marginal.discrete.kernels import Kernels, kernels_for, suits_transfers
from pymc_stein.marginal.discrete.ordering import WIDEST, Ordering, find_ordering
from pymc_stein.marginal.discrete.schedule import lay_out

_MOST_STATES = 4096
"""The most joint states of several sites in which a term is evaluated in full."""

_COST_OF_A_PRODUCT = 0.1
"""What an entry costs in a product of matrices, beside one in the general elimination."""


class NotSummable(Exception):
    """Some sites cannot be summed out. The message says why."""


class TooDear(NotSummable):
    """A sum is possible, and does not pay."""


class Summation:
    """Plans the sum, without evaluating a table. The graphs are built when they are asked for.

    Parameters
    ----------
    terms : dict
        The named scalars of the log density that the sites affect.
    sites : Sites
        None of them may have a window.
    point : dict
        A value for each input of the terms.
    transitions : bool
        Whether to look for tables that the steps of a chain of counts share.
    most_work : float
        The planning stops with ``TooDear`` as soon as the tables so far rule out less work.

    Attributes
    ----------
    inputs : list of TensorVariable
        The other variables that the terms read.
    owned : list of (name, Table)
        The tables of each term.
    enumerated : list of str
        The terms that are evaluated in full in each state.
    work, least_work : float
        About how many numbers the sum touches, and how many the density in one state does.
    """

    def __init__(
        self,
        terms: Mapping[str, Variable],
        sites: Sites,
        point: Mapping[Variable, np.ndarray],
        transitions: bool = False,
        most_work: float = np.inf,
    ) -> None:
        self._transitions = transitions
        self.sites = sites
        self.point = point
        self._expander, expressions = expander_for(terms, sites, point, None)
        self.evaluator = self._expander.evaluator
        read = set(ancestors(expressions))
        self.inputs = [var for var in point if var in read and var not in sites.layout.slices]
        self._parameters = [var for var in self.inputs if var.dtype.startswith("float")]
        self.owned: list[tuple[str, Table]] = []
        self._constants: list[Variable] = [pt.constant(0.0, dtype="float64")]
        self._enumerations: list[Enumeration] = []
        self.enumerated: list[str] = []
        for name, expression in zip(terms, expressions):
            self._add(name, expression)
            if (least := self._wide_entries()) > most_work:
                raise TooDear(f"a sum would take more than {least:,.0f} numbers for each gradient")
        self.ordering = self._order()
        tables = [table for _, table in self.owned]
        self.least_work = max([sites.count, *(len(t.sites) * t.run for t in tables)])
        entries = [np.prod(table.values.type.shape, dtype=float) * table.run for table in tables]
        enumerated = sum(part.work for part in self._enumerations)
        work = max(entries, default=0.0) + self.ordering.entries + enumerated
        if work > 2 * MOST_ENTRIES:
            raise NotSummable(f"one sum would take about {work:.0e} operations")
        self.work = work - self._saved_by_sharing(tables)

    def _wide_entries(self) -> float:
        """Return the states of the sets of three sites or more that share a table so far.

        Their cliques have about as many at least, and no product of matrices makes those cheaper.
        """
        wide = [table.sites for _, table in self.owned if table.sites.shape[1] > 2]
        most = 0.0
        for width in {sites.shape[1] for sites in wide}:
            rows = np.concatenate([sites for sites in wide if sites.shape[1] == width])
            rows = np.unique(np.sort(rows[(rows >= 0).all(axis=1)], axis=1), axis=0)
            most = max(most, self.sites.size[rows].prod(axis=1, dtype=float).sum())
        return most

    def _saved_by_sharing(self, tables: list[Table]) -> float:
        """Return the work that is saved where the steps of chains share their matrices."""
        sizes = self.ordering.scope_sizes.prod(axis=1, dtype=float)
        if not suits_transfers(sizes, self.ordering.scopes.shape[1]):
            return 0.0
        pairs = [table.values.type.shape for table in tables if table.sites.shape[1] > 1]
        distinct = sum(rows * width for rows, width in pairs)
        return max(sizes.sum() - distinct, 0.0) * (1 - _COST_OF_A_PRODUCT)

    def _add(self, name: str, expression: Variable) -> None:
        expander = self._expander
        expansion = expander.expand(
            expression, constants=True, density=True, transitions=self._transitions
        )
        for table, _ in expansion.local:
            self._add_table(name, table)
        wide = []
        for term, reason in expansion.wide:
            whole = expander.whole(term, 1)
            own = sites_read(whole, self.sites, expander.elements)
            if own.size:
                wide.append((whole, own, reason))
            else:
                self._constants.append(whole)
        if not wide:
            return
        own = np.unique(np.concatenate([own for _, own, _ in wide]))
        if own.size > WIDEST or (own.size > 1 and self.sites.size[own].prod() > _MOST_STATES):
            raise NotSummable(f"{name} ties {own.size:,} sites together ({wide[0][2]})")
        total = pt.add(*(whole for whole, _, _ in wide), 0.0)
        part = Enumeration(total, own, self.sites, expander.elements, self._parameters)
        self._enumerations.append(part)
        self.enumerated.append(name)
        self.owned.append((name, part.table))

    def _add_table(self, name: str, table: Table) -> None:
        """Keep a table's rows by their number of sites: none, one, or more."""
        arity = np.minimum((table.sites >= 0).sum(axis=1), 2)
        shape = self.evaluator.shape(table.values)
        shared = shape[0] == 1
        sizes = np.where(table.sites >= 0, self.sites.size[table.sites], 1)
        for kind in np.unique(arity):
            rows = np.flatnonzero(arity == kind)
            values = table.values if shared or rows.size == arity.size else table.values[rows]
            width = int(sizes[rows].prod(axis=1).max())
            values = values if width == shape[1] else values[:, :width]
            values = pt.specify_shape(values, (1 if shared else rows.size, width))
            if kind == 0:
                self._constants.append(values[:, 0].sum() * (rows.size if shared else 1))
            else:
                part = (rows, slice(int((table.sites[rows] >= 0).sum(axis=1).max())))
                self.owned.append(
                    (name, Table(values, table.sites[part], table.strides[part], table.run))
                )

    def _order(self) -> Ordering:
        ordering = find_ordering(self.sites.size, [table.sites for _, table in self.owned])
        if ordering is None:
            raise NotSummable(f"a sum over it would have to hold more than {WIDEST} sites at once")
        return ordering

    def describe(self) -> str:
        """Say what kind of sum this is."""
        count = self.sites.count
        width = self.ordering.scopes.shape[1]
        if self._enumerations or count == 1:
            return f"{count:,} site{'s' * (count > 1)}, by enumeration"
        if width == 1:
            return f"{count:,} independent sites"
        shape = "chains or trees" if width == 2 else f"a graph of width {width - 1}"
        return f"{count:,} sites in {shape}"

    @property
    def frozen(self) -> set[Variable]:
        """The data whose values the plan rests on."""
        return self.evaluator.frozen | self.sites.frozen

    @cached_property
    def tables(self) -> list[Table]:
        """The tables, with those over the same sites added up."""
        kept = [(table, np.zeros(0)) for _, table in self.owned if not self._is_zero(table)]
        found = []
        for table, _ in merged(kept):
            values = table.values
            if table.sites.shape[1] == 1:
                values = pt.broadcast_to(values, (len(table.sites), values.type.shape[1]))
            found.append(Table(values, table.sites, table.strides))
        return found

    def _is_zero(self, table: Table) -> bool:
        """Recognise the checks of a site's own support, which no setting fails."""
        constant = self.evaluator.is_fixed(table.values) and not data_of([table.values])
        return constant and not self.evaluator.value(table.values).any()

    @cached_property
    def schedule(self) -> Schedule:
        """The steps of the sum."""
        return lay_out(self.tables, self.ordering)

    @cached_property
    def kernels(self) -> Kernels:
        """The schedule as the kernels take it, and those kernels."""
        return kernels_for(self.schedule)

    @cached_property
    def open_entries(self) -> Variable:
        """All tables' entries in one vector, as an expression of those in ``owned``."""
        return flatten([table.values for table in self.tables] or [pt.zeros(0, "float64")])

    @cached_property
    def _entries(self) -> Variable:
        return merge_branch_logarithms(self.open_entries)

    def closed(self, outputs: list[Variable]) -> list[Variable]:
        """Write expressions of the tables in ``inputs`` alone."""
        enumerated = {part.table.values: part.values for part in self._enumerations}
        # What is left of the sites is their shapes.
        shapes = {var: pt.constant(value) for var, value in self.sites.layout.point.items()}
        return substitute(substitute(outputs, enumerated), shapes)

    def entries(self) -> Variable:
        """Return all tables' entries, in one vector."""
        return self.closed([self._entries])[0]

    def constant(self) -> Variable:
        """Return the part of the terms that no site affects."""
        return self.closed([pt.add(*self._constants, 0.0)])[0]

    def slots(self, site: np.ndarray, digit: np.ndarray) -> np.ndarray:
        """Return the slot in the elimination of one digit of each of some sites."""
        schedule = self.schedule
        return schedule.row_start[np.argsort(schedule.site)][site].astype(np.int64) + digit

    def beliefs(self, slots: np.ndarray) -> Variable:
        """Return the probabilities of some slots: the beliefs of zeros that are added to them."""
        own = self.schedule.target
        entries = pt.concatenate([self.entries(), np.zeros(slots.size)])
        schedule = self.schedule._replace(target=np.append(own, slots))
        return eliminate(pt.specify_shape(entries, (own.size + slots.size,)), schedule)[1][
            own.size :
        ]

    def log_total(self, with_gradient: bool) -> Variable:
        """Return the log of the sum. Its gradient is the tables', weighted by their beliefs.

        A program finds that gradient by itself. PyTensor must be given it.
        """
        size = self.schedule.target.size
        constant = pt.add(*self._constants, 0.0)
        total, beliefs = eliminate(pt.specify_shape(self._entries, (size,)), self.schedule)
        total = pt.switch(abs(constant) < np.inf, total + constant, -np.inf)
        blanks = [part.table.values for part in self._enumerations]
        weights = {self._entries: beliefs, constant: pt.ones((), "float64")}
        slopes = pull_back(weights, self._parameters + blanks) if with_gradient else None
        if not slopes:
            return self.closed([total])[0]
        found = dict(zip(self._parameters + blanks, slopes))
        tables = {}
        for blank, part in zip(blanks, self._enumerations):
            if (looped := part.with_gradient(found.pop(blank))) is None:
                return self.closed([total])[0]
            tables[blank], more = looped
            found |= {var: found[var] + slope for var, slope in more.items()}
        total = WithGradient()(total, *found, *found.values()) if found else total
        return self.closed(substitute([total], tables))[0]
