"""The likelihood of each group of observations given the others, with some sites summed out.

It is ``Z / Z_-g``: the sum over all states, over the same sum without the group's factors.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.basic import Variable
from scipy.sparse.csgraph import connected_components

from pymc_stein.factors.analysis import expander_for
from pymc_stein.factors.tables import MOST_ENTRIES, Table
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from pymc_stein.graph.rewriting import flatten, stabilise
from pymc_stein.marginal.block import CannotLeaveOut, Folds, Given
from pymc_stein.marginal.discrete.coding import Coding
from pymc_stein.marginal.discrete.elimination import Schedule, pack
from pymc_stein.marginal.discrete.enumeration import Enumeration, sites_read
from pymc_stein.marginal.discrete.leave_out_kernel import Pieces, log_ratios
from pymc_stein.marginal.discrete.ordering import Ordering, find_ordering
from pymc_stein.marginal.discrete.schedule import lay_out
from pymc_stein.marginal.discrete.summation import NotSummable, Summation
from pymc_stein.marginal.terms import ModelTerms
from pymc_stein.traces.chunks import CHUNK_CELLS

Grouped = tuple[Table, np.ndarray]
"""A table with a row for each factor, and the group that each of those is left out with."""


class LeaveOut:
    """From some draws to ``log p(y_g | y_-g, rest)``, as (draw, group).

    Parameters
    ----------
    model_terms : ModelTerms
    terms, coding, summation, layout
        Those of the block.
    in_labels : callable
        Writes graphs of the model's inputs in the block's sites.
    folds : Folds
    """

    def __init__(
        self,
        model_terms: ModelTerms,
        terms: Mapping[Variable, Variable],
        coding: Coding,
        summation: Summation,
        layout: Layout,
        in_labels: Callable[[list[Variable]], list[Variable]],
        folds: Folds,
    ) -> None:
        self._count = folds.count
        kept = {owner.name: term.sum() for owner, term in terms.items()}
        grouped: list[Grouped] = []
        for rv, labels in folds.labels.items():
            # PyMC checks all of a variable's parameters at once, which would tie its elements
            # together. A state with invalid parameters is impossible whatever is left out.
            elements, checks = in_labels(stabilise(model_terms.apart_from_checks(rv)))
            kept[rv.name] = checks
            grouped += _tables_by_element(coding.statistic(elements), labels.ravel(), summation)
        try:
            kept = dict(zip(kept, coding.terms(list(kept.values()))))
            rest = Summation(kept, summation.sites, summation.point)
        except NotSummable as reason:
            raise CannotLeaveOut(str(reason)) from None
        factors, constants = _apart_from_constants(grouped)
        tables = [*(table for table, _ in factors), *rest.tables]
        schedule = lay_out(tables, _with_cliques_for_all(summation.sites.size, tables))
        self._packed = pack(schedule)
        self._pieces = _pieces(schedule, factors)
        self._first_constant = schedule.target.size
        group = _joined([groups for _, groups in constants])
        self._adding = scipy.sparse.csr_array(
            (np.ones(group.size), (group, np.arange(group.size))), shape=(folds.count, group.size)
        )
        values = [table.values for table in tables] + [values for values, _ in constants]
        self._program = Program(layout, [*rest.closed([flatten(values)]), rest.constant()])

    def __call__(self, given: Given) -> np.ndarray:
        """Return the log likelihoods at some draws."""
        rows = given.rows(self._program.layout)
        result = np.empty((given.count, self._count))
        step = CHUNK_CELLS // (self._program.width + 1) + 1
        for start in range(0, given.count, step):
            tables = np.ascontiguousarray(self._program(rows[start : start + step]))
            part = result[start : start + step]
            part[:] = (self._adding @ tables[:, self._first_constant : -1].T).T
            log_ratios(self._packed, self._pieces, tables, part)
            part[~np.isfinite(tables[:, -1])] = np.nan  # The sum is zero, whatever is left out.
        return result


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0, dtype=np.int64), *arrays])


def _tables_by_element(term: Variable, labels: np.ndarray, summation: Summation) -> list[Grouped]:
    """Tabulate an elementwise log density so that no row mixes two of its elements."""
    sites = summation.sites
    expander, [term] = expander_for({"": term}, sites, summation.point, None)
    expansion = expander.expand(term, constants=True, density=False)
    found = [(table, labels[rows]) for table, rows in expansion.local]
    if not expansion.wide:
        return found
    whole = pt.add(*(expander.whole(part, labels.size) for part, _ in expansion.wide), 0.0)
    own = sites_read(whole, sites, expander.elements)
    if sites.size[own].prod(dtype=float) * labels.size > MOST_ENTRIES:
        raise CannotLeaveOut(f"one observation cannot be set apart ({expansion.wide[0][1]})")
    enumeration = Enumeration(whole, own, sites, expander.elements, [])
    [values] = enumeration.in_each_state([pt.atleast_1d(whole)])
    shape = (labels.size, own.size)
    strides = np.broadcast_to(enumeration.table.strides, shape)
    values = pt.specify_shape(values.T, (labels.size, sites.size[own].prod()))
    return [*found, (Table(values, np.broadcast_to(own, shape), strides), labels)]


def _apart_from_constants(
    grouped: list[Grouped],
) -> tuple[list[Grouped], list[tuple[Variable, np.ndarray]]]:
    """Return the rows that read a site, each as a factor of its own, and the others' values."""
    factors = []
    constants = []
    for table, groups in grouped:
        width = table.values.type.shape[1]
        values = pt.broadcast_to(table.values, (groups.size, width))
        reads_site = (table.sites >= 0).any(axis=1)
        if (rows := np.flatnonzero(~reads_site)).size:
            constants.append((values[rows, 0], groups[rows]))
        if (rows := np.flatnonzero(reads_site)).size:
            # A table over single sites would be added into their rows. A padded one stays apart.
            sites = np.pad(table.sites[rows], [(0, 0), (0, 1)], constant_values=-1)
            strides = np.pad(table.strides[rows], [(0, 0), (0, 1)])
            own = pt.specify_shape(values[rows], (rows.size, width))
            factors.append((Table(own, sites, strides), groups[rows]))
    return factors, constants


def _with_cliques_for_all(size: np.ndarray, tables: list[Table]) -> Ordering:
    """Return an order in which even a site that shares no factor has a clique: itself."""
    scopes = [table.sites[:, (table.sites >= 0).any(axis=0)] for table in tables]
    ordering = find_ordering(size, scopes)
    if ordering is None:
        raise CannotLeaveOut("its observations, taken one by one, tie too many sites together")
    lone = np.full((ordering.alone, ordering.scopes.shape[1]), -1)
    lone[:, 0] = np.arange(ordering.alone)
    return Ordering(ordering.site, ordering.size, np.vstack([lone, ordering.scopes]))


def _pieces(schedule: Schedule, factors: list[Grouped]) -> Pieces:
    """Find the inputs of some factors, whose tables come first, and sort them into pieces."""
    count = schedule.site.size
    groups = _joined([groups for _, groups in factors])
    clique_of = np.repeat(np.arange(count), np.diff(schedule.input_start))
    by_slot = np.argsort(schedule.input_slot, kind="stable")
    senders = np.flatnonzero(np.diff(schedule.separator_start))
    message_input = np.full(count, -1)
    message_input[senders] = by_slot[by_slot.size - senders.size :]  # Messages have the last slots.
    edges = (np.ones(senders.size), (senders, clique_of[message_input[senders]]))
    _, tree_of = connected_components(scipy.sparse.csr_array(edges, shape=(count, count)))
    inputs = by_slot[: groups.size]
    order = np.lexsort((clique_of[inputs], tree_of[clique_of[inputs]], groups))
    inputs = inputs[order]
    cliques = clique_of[inputs]
    _, starts = np.unique(groups[order] * count + tree_of[cliques], return_index=True)
    fields = (np.append(starts, inputs.size), groups[order][starts], inputs, cliques, message_input)
    return Pieces(*(np.ascontiguousarray(field, dtype=np.int64) for field in fields))
