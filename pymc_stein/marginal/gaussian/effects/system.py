"""The effects' terms of the log density, as a least-squares problem in the other variables."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy.sparse import csr_array

from pymc_stein.graph.layout import Layout
from pymc_stein.graph.ops import op_name
from pymc_stein.graph.program import Translation
from pymc_stein.graph.program.builder import Recorded
from pymc_stein.graph.program.cells import ONE, Cells, joined
from pymc_stein.graph.program.derivatives import pull_back
from pymc_stein.graph.program.operations import Code
from pymc_stein.graph.program.tape import Tape
from pymc_stein.graph.rewriting import defined_everywhere, substitute
from pymc_stein.graph.variables import observations
from pymc_stein.marginal.gaussian.effects.forms import OFFSET, Forms
from pymc_stein.marginal.gaussian.effects.least_squares import (
    LeastSquares,
    compressed,
    row_of_entries,
)
from pymc_stein.marginal.gaussian.effects.linearisation import NONLINEAR, Linearisation
from pymc_stein.marginal.gaussian.refusal import NotGaussian
from pymc_stein.marginal.terms import ModelTerms
from pymc_stein.messages import listing

ZERO_SUM = "ZeroSumNormalRV"

_LEAST_BUDGET = 3e6
"""In multiplications. A factor that costs no more takes the estimators a few seconds in all."""
_BUDGET_PER_TERM = 60
"""In a larger model it may cost about as much as one draw by NUTS does without it."""
_MOST_TO_COMPRESS = 2e9
"""Compressing is done once, so it may take a second or two."""


class Rows(NamedTuple):
    """A sparse matrix of cells. Its columns are the unknowns, and last the offset."""

    pattern: csr_array
    entries: Cells


class System:
    """Some effects, proved to be Gaussian given the other variables.

    Raises ``NotGaussian`` if they are not, and ``TooDear`` or ``NotCovered`` if that is not known.

    Attributes
    ----------
    layout : Layout
        The other variables that the terms read.
    residuals : Forms
        The terms are ``constants``, less half the sum of the squares of these.
    element : ndarray
        For each residual, the element of the terms that it belongs to.
    slices : dict
        For each owner of a term, its place among those elements.
    rows : Rows
        Fewer residuals with the same sum of squares, which ``solver`` is laid out for.
    """

    def __init__(self, terms: ModelTerms, rvs: Sequence[Variable]) -> None:
        self._terms = terms
        self._rvs = rvs
        owners = terms.readers(rvs)
        self._natural = self._on_natural_scale(owners)
        densities = [self._log_density(owner) for owner in owners]
        read = set(ancestors(densities)).difference(terms.inputs[rv] for rv in rvs)
        self.layout = Layout({var: x for var, x in terms.point.items() if var in read})
        self.tape = Tape()
        self._lines = Linearisation(self.tape, self._at_start)
        self._inputs = self._new_inputs(self.layout)
        self._effects = {rv: self._unknowns(k, rv) for k, rv in enumerate(rvs)}
        given = self._inputs | {terms.inputs[rv]: cells for rv, cells in self._effects.items()}
        self._translation = Translation(self.tape, given, terms.model.check_bounds)
        cells = self._translation.results(densities)
        self.densities = dict(zip(owners, densities))
        self.variables = Layout({rv: terms.point[terms.inputs[rv]] for rv in rvs})
        inputs = (self._natural[var] for owner in owners for var in owner.owner.inputs)
        self.parameters = [var for var in inputs if isinstance(var.type, pt.TensorType)]
        ends = np.cumsum([own.size for own in cells])
        self.slices = {k: slice(end - own.size, end) for k, own, end in zip(owners, cells, ends)}
        self._split(self._lines.of(joined(cells)))
        self.budget = max(_LEAST_BUDGET, _BUDGET_PER_TERM * self.residuals.symbol.size)
        self.rows = self.rows_of(self.residuals, compress=True)
        self.solver = LeastSquares(self.rows.pattern, self.rows.pattern.shape[0], self.budget)

    def _on_natural_scale(self, owners: Sequence[Variable]) -> dict[Variable, Variable]:
        """Return a copy of all that the owners' parameters are made of, in terms of the inputs.

        A statistic shares these copies, and so the running sums that were found in them.
        """
        data = observations(self._terms.model)
        leaves = self._terms.inputs | {rv: pt.cast(x, rv.dtype) for rv, x in data.items()}
        inner = list(ancestors([var for rv in owners for var in rv.owner.inputs], leaves))
        return dict(zip(inner, substitute(inner, leaves))) | leaves

    def _log_density(self, owner: Variable) -> Variable:
        inputs = [self._natural[var] for var in owner.owner.inputs]
        rv = owner.owner.clone_with_new_inputs(inputs, strict=False).outputs[owner.index]
        term = pm.logp(rv, self._natural[owner], warn_rvs=False)
        # A zero-sum normal checks its own value, which is no line, and which its transform ensures.
        is_checked = self._terms.model.check_bounds and op_name(owner) != ZERO_SUM
        return defined_everywhere([term], is_checked)[0]

    def _new_inputs(self, layout: Layout) -> dict[Variable, Cells]:
        return {var: self.tape.inputs(x.size).reshape(x.shape) for var, x in layout.point.items()}

    def _at_start(self, cells: Cells) -> np.ndarray:
        return self.function(cells)(self.layout.example[None])[0]

    def _unknowns(self, number: int, rv: Variable) -> Cells:
        """Return the cells of a variable. A zero-sum transform keeps lengths, and is linear."""
        model = self._terms.model
        value = model.rvs_to_values[rv]
        start = self._terms.start[value]
        cells = self._lines.unknowns(number, start.size).reshape(start.shape)
        if (transform := model.rvs_to_transforms.get(rv)) is None:
            return cells
        natural = transform.backward(value, *rv.owner.inputs)
        return Translation(self.tape, {value: cells}, False).results([natural])[0]

    def _split(self, terms: Forms) -> None:
        """Find the constants and the residuals, or the variables that keep there from being any."""
        lines = self._lines
        squares = terms.terms(terms.symbol != OFFSET)
        if not lines.is_square(squares.symbol).all() or (squares.factor > 0).any():
            raise self._refusal()
        lines.is_fixed = True
        self._unknown = lines.current_unknowns()
        roots = lines.in_current_unknowns(lines.roots(squares.symbol))
        roots = roots.weighted(np.sqrt(-2 * squares.factor))
        roots = roots.scaled(self.tape, self.tape.apply(Code.SQRT, squares.cell))
        kept = np.flatnonzero(roots.lengths)
        self.residuals = roots.take(kept)
        self.element = squares.element[kept]
        self.constants = terms.offsets(self.tape)

    def _refusal(self) -> NotGaussian:
        if misused := [self._rvs[k] for k in sorted(self._lines.misused)]:
            return NotGaussian("it enters a scale, or a mean that is not linear in it", misused)
        for sides in self._lines.products:
            # Either side is Gaussian given the other. The larger one is the more worth it.
            fewer, more = sorted(
                ([self._rvs[k] for k in sorted(own)] for own in sides), key=self._size
            )
            if fewer:
                return NotGaussian(f"it multiplies {listing(rv.name for rv in more)}", fewer)
        return NotGaussian("its terms are no sum of squares", list(self._rvs))

    def _size(self, rvs: Sequence[Variable]) -> int:
        return sum(self._effects[rv].size for rv in rvs)

    def rows_of(self, forms: Forms, compress: bool = False) -> Rows:
        """Return lines as a matrix. With ``compress``, only their sum of squares is kept."""
        size = self._unknown.size
        column = np.where(
            forms.symbol == OFFSET, size, np.searchsorted(self._unknown, forms.symbol)
        )
        # A line is a row of known numbers times some products, each of a cell and an unknown.
        cells, cell = np.unique(forms.cell, return_inverse=True)
        products, product = np.unique(cell * (size + 1) + column, return_inverse=True)
        known = csr_array((forms.factor, (forms.element, product)), (forms.count, products.size))
        if compress:
            known = compressed(known, _MOST_TO_COMPRESS)
        cell, column = np.divmod(products[known.indices], size + 1)
        count = known.shape[0]
        # An empty row gets an offset of zero.
        empty = np.flatnonzero(np.diff(known.indptr) == 0) * (size + 1) + size
        wanted = np.append(row_of_entries(known) * (size + 1) + column, empty)
        places, place = np.unique(wanted, return_inverse=True)
        entries = self.tape.add_up(places.size, place[: known.nnz], cells[cell], known.data)
        pattern = csr_array((np.ones(places.size), np.divmod(places, size + 1)), (count, size + 1))
        return Rows(pattern, entries)

    def function(self, cells: Cells, more: Mapping[Variable, Cells] | None = None) -> Recorded:
        """Return some cells as a function of the layout's variables, and then of any others."""
        return Recorded(self.tape, joined([*self._inputs.values(), *(more or {}).values()]), cells)

    @cached_property
    def integral(self) -> Recorded:
        """The log of the integral over the effects, and then its gradient."""
        f = self.tape.apply
        parts = joined([self.constants, *self._lines.log_jacobian])
        rest = self.tape.add_up(1, np.zeros(parts.size, dtype=np.int64), parts)
        total = f(Code.ADD, rest, self.solver.record(self.tape, self.rows.entries), as_written=True)
        total = f(Code.WHERE, f(Code.EQUAL, rest, -np.inf), -np.inf, total)
        slopes = pull_back(self.tape, total, ONE[None], joined(list(self._inputs.values())))
        return self.function(joined([total, slopes]))

    @cached_property
    def effects(self) -> Rows:
        """The variables' elements, end to end, as lines in the unknowns."""
        forms = self._lines.of(joined(list(self._effects.values())))
        return self.rows_of(self._lines.in_current_unknowns(forms))

    @cached_property
    def for_draws(self) -> Recorded:
        """The entries of ``rows``, and then those of ``effects``."""
        return self.function(joined([self.rows.entries, self.effects.entries]))

    def statistic(self, expression: Variable) -> tuple[Rows, Layout, dict[Variable, Cells]]:
        """Return an expression as lines, and the further variables that it reads.

        Raises ``NotGaussian`` unless it is linear in the effects.
        """
        terms = self._terms
        [natural] = substitute([expression], self._natural)
        read = set(ancestors([natural])).difference(self._inputs, map(terms.inputs.get, self._rvs))
        layout = Layout({var: x for var, x in terms.point.items() if var in read})
        more = self._new_inputs(layout)
        [cells] = self._translation.branch(more).results([natural])
        forms = self._lines.of(cells.ravel())
        if (self._lines.is_square(forms.symbol) | (forms.symbol == NONLINEAR)).any():
            raise NotGaussian("it is not linear in the effects")
        return self.rows_of(self._lines.in_current_unknowns(forms)), layout, more
