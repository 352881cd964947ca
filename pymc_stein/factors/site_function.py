"""Lay a structure out in arrays for the kernels, and keep it in step with the model's data."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.factors import state as factors
from pymc_stein.factors.analysis import Structure, analyse
from pymc_stein.factors.cuts import Cut
from pymc_stein.factors.sites import Sites
from pymc_stein.factors.tables import Table
from pymc_stein.factors.wide import WideTerm
from pymc_stein.factors.workspace import Workspace
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Function, Program
from pymc_stein.graph.rewriting import descendants, frontier, section, substitute
from pymc_stein.native.calls import HANDLE_SIZE


class SiteFunction:
    """A log density or a statistic, in the form in which a move costs what it touches.

    Parameters
    ----------
    summands : dict
        Named arrays of one shape, whose sum is the function.
    sites : Sites
    layout : Layout
        The layout of the points that the kernels will be given.
    density : bool
        Whether this is a log density, in which all values that are not finite mean the same.
    exhaustive : bool
        Whether the caller looks at all of a site's values in a sweep, or at one.

    Attributes
    ----------
    state : FactorState
    paths : list of (name, path, detail)
    frozen : set
        The data whose values the structure was proved from.
    """

    def __init__(
        self,
        summands: Mapping[str, Variable],
        sites: Sites,
        layout: Layout,
        *,
        density: bool,
        exhaustive: bool = True,
    ) -> None:
        structure = analyse(summands, sites, layout.point, density=density, exhaustive=exhaustive)
        self.sites = sites
        self.paths = structure.paths
        self.size = structure.size
        self._evaluator = structure.evaluator
        self._programs: list[tuple[Program, np.ndarray]] = []
        self._point = layout.point
        cuts = structure.cuts
        # Everything that the kernels read and the sites do not affect gets a place in ``work``.
        read = [self._read_by(wide) for wide in structure.wide]
        stored = [table.values for table, _ in structure.tables]
        stored += [table.values for cut in cuts for table, _ in cut.tables]
        stored += [cut.columns for cut in cuts if cut.columns is not None]
        stored += [var for part in read for var in part]
        self._work = Workspace(sites.layout, [c.vector for c in cuts], stored, self._evaluator)

        needed = set(ancestors(self._work.moving)) - set(sites.layout.slices)
        others = Layout({var: value for var, value in layout.point.items() if var in needed})
        given = np.concatenate([sites.origin, np.ones(sites.count), others.example])
        info = np.zeros(factors.INFO_SIZE, dtype=np.int64)
        if self._work.moving:
            self._add_tables(structure, others, given, info)
        info[factors.STALE] = 1
        info[factors.TABLES_START] = self._work.moving_start
        info[factors.IS_DENSITY] = density

        direct = [self._factors(table, rows, None) for table, rows in structure.tables]
        feeders = [self._factors(table, rows, cut) for cut in cuts for table, rows in cut.tables]
        info[factors.FIRST_FEEDER] = first_feeder = sum(len(part[0]) for part in direct)
        link, link_start = _links([part[2] for part in direct], 0, sites.count)
        feed, feed_start = _links([part[2] for part in feeders], first_feeder, sites.count)
        wide, wide_link, wide_start = self._wide_terms(structure.wide, read)
        site = np.zeros((sites.count + 1, factors.WIDES + 1), dtype=np.int64)
        site[:-1, factors.SIZE], site[:-1, factors.WINDOWED] = sites.size, sites.windowed
        site[:-1, factors.TIED], site[:-1, factors.SHARES_STEP] = sites.tied, sites.shares_step
        site[:-1, factors.SOURCE] = layout.positions(sites.layout.slices)
        site[:, factors.LINKS :] = np.column_stack([link_start, feed_start, wide_start])
        self.state = factors.FactorState(
            site=site,
            digit=np.zeros(sites.count, dtype=np.int64),
            given=given,
            given_source=layout.positions(others.slices),
            link=link,
            feed=feed,
            position=np.concatenate([np.empty(0, np.int64), *(p[0] for p in direct + feeders)]),
            target=np.concatenate([np.empty((0, 3), np.int64), *(p[1] for p in direct + feeders)]),
            wide=wide,
            wide_link=wide_link,
            wide_value=np.zeros(2 * len(wide) * self.size),
            work=self._work.array,
            saved=np.zeros(self._work.cuts_end),
            info=info,
        )
        self.frozen = self._evaluator.frozen | sites.frozen
        self._link_programs()
        self.slow_ops = sorted({op for function in self._functions for op in function.slow_ops})
        del self._evaluator  # It holds every intermediate array.

    def refresh(self) -> None:
        """Read the data again. No shape, and nothing in ``frozen``, may have changed."""
        self._link_programs()
        self._work.refresh(Evaluator(self._point))
        self.state.info[factors.STALE] = 1

    def _link_programs(self) -> None:
        """Give the kernels the programs' handles, and keep alive what those point to."""
        self._functions: list[Function] = [program.function() for program, _ in self._programs]
        for function, (_, place) in zip(self._functions, self._programs):
            place[:HANDLE_SIZE] = function.handle

    def neighbours(self) -> scipy.sparse.csr_array:
        """Return which sites share a table, each with itself too."""
        s = self.state
        n = self.sites.count
        ones = np.ones(len(s.link), dtype=np.float32)
        shape = (n, max(len(s.position), 1))
        incidence = scipy.sparse.csr_array((ones, s.link[:, 0], s.site[:, factors.LINKS]), shape)
        return scipy.sparse.csr_array(incidence @ incidence.T + scipy.sparse.eye_array(n))

    def _read_by(self, wide: WideTerm) -> list[Variable]:
        """Return the parts of a wide term that other variables change and the sites do not."""
        if wide.coefficients is not None:  # The kernel keeps the parabolas' centres after them.
            return [pt.concatenate([*wide.coefficients, pt.zeros(wide.cuts[0].size)])]
        evaluator = self._evaluator
        graphs = [wide.expression] + [wide.in_full] * wide.doubted
        reached = descendants(graphs, [*self.sites.layout.slices, *(c.vector for c in wide.cuts)])

        def is_settled(var: Variable) -> bool:
            return evaluator.is_fixed(var) or (
                var not in reached and evaluator.has_fixed_shape(var)
            )

        return [var for var in frontier(graphs, is_settled) if not evaluator.is_fixed(var)]

    def _add_tables(
        self, structure: Structure, others: Layout, given: np.ndarray, place: np.ndarray
    ) -> None:
        """Add the program that fills the workspace's moving part."""
        x = pt.dvector("given")
        count = self.sites.count
        inputs = others.sections(x, 2 * count)
        for k, var in enumerate(structure.grid):
            inputs[var] = section(x, k * count, (count,), "float64")
        self._add_program(Layout({x: given}), self._work.moving, inputs, place)

    def _add_program(
        self,
        layout: Layout,
        outputs: list[Variable],
        inputs: dict[Variable, Variable],
        place: np.ndarray,
    ) -> None:
        """Add a program, whose handle belongs at the start of ``place``."""
        # What is left of the variables that are not inputs is their shapes.
        shapes = {var: pt.constant(value) for var, value in self._point.items()}
        outputs = substitute(outputs, shapes | inputs)
        self._programs.append((Program(layout, outputs, strict=True), place))

    def _factors(
        self, table: Table, rows: np.ndarray, cut: Cut | None
    ) -> tuple[np.ndarray, np.ndarray, Table]:
        """Return the positions and the targets of one table's factors."""
        count, width = self._work.shape(table.values)
        position = self._work.start(table.values) + np.arange(len(rows)) * width * (count > 1)
        target = np.column_stack([rows, np.full(len(rows), -1), np.ones_like(rows)])
        if cut is not None and cut.columns is not None:
            inner, length = self._work.shape(cut.columns)
            if cut.transposed:
                column, block = np.divmod(rows, cut.size // length)
            else:
                block, column = np.divmod(rows, inner)
            target[:, factors.ROW] = block * length
            target[:, factors.LENGTH] = length
            target[:, factors.COLUMN] = self._work.start(cut.columns) + column * length
        if cut is not None:
            target[:, factors.ROW] += self._work.start(cut.vector)
        return position, target, table

    def _wide_terms(
        self, terms: list[WideTerm], read: list[list[Variable]]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the wide terms' rows, the terms of each site, and where each site's start."""
        rows = np.zeros((len(terms), factors.WIDE_SIZE), dtype=np.int64)
        touches = np.zeros((self.sites.count + 1, len(terms)), dtype=bool)
        for k, wide in enumerate(terms):
            rows[k, factors.OUT_START] = k * self.size
            rows[k, factors.OUT_SIZE] = self.size
            touches[self.sites.layout.positions(wide.variables), k] = True
            for cut in wide.cuts:
                for table, _ in cut.tables:
                    touches[table.sites, k] = True  # The padding, -1, lands in the spare row.
            if wide.coefficients is not None:
                rows[k, factors.CUT_START] = self._work.start(wide.cuts[0].vector)
                rows[k, factors.CUT_SIZE] = wide.cuts[0].size
                rows[k, factors.COEFFICIENTS] = self._work.start(read[k][0])
                continue
            x = pt.dvector("work")
            work = self._work
            vectors = [cut.vector for cut in wide.cuts]
            inputs = work.sections(x, [*self.sites.layout.slices, *vectors, *read[k]])
            layout = Layout({x: work.array})
            self._add_program(layout, [wide.expression], inputs, rows[k])
            if wide.doubted:
                self._add_program(layout, [wide.in_full], inputs, rows[k, factors.IN_FULL :])
        starts = np.concatenate([[0], np.cumsum(touches[:-1].sum(axis=1))])
        return rows, np.ascontiguousarray(np.nonzero(touches[:-1])[1]), starts


def _links(tables: list[Table], first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return rows (factor, stride), sorted by site and factor, and where each site's start."""
    parts = [np.empty((0, 3), dtype=np.int64)]
    for table in tables:
        factor, place = np.nonzero(table.sites >= 0)
        columns = [table.sites[factor, place], first + factor, table.strides[factor, place]]
        parts.append(np.column_stack(columns))
        first += len(table.sites)
    links = np.concatenate(parts)
    links = links[np.argsort(links[:, 0], kind="stable")]
    return np.ascontiguousarray(links[:, 1:]), np.searchsorted(links[:, 0], np.arange(count + 1))
