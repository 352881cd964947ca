"""Sum over change points day by day: over whether each has come yet, in place of when it does.

A site with K values becomes K - 1 indicators that it is at least some value. A day's term reads
one indicator of each change point, so the days form a chain, and its cost grows with their number
and not with a power of it.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from scipy.sparse import csr_array

from pymc_stein.factors.supports import Support
from pymc_stein.factors.tables import Table
from pymc_stein.graph.data import data_of
from pymc_stein.graph.dependence import TooDense, dependence
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.ops import op_name
from pymc_stein.graph.rewriting import rewritten, substitute
from pymc_stein.marginal.discrete.coding import Bounds, Recoding
from pymc_stein.marginal.discrete.summation import NotSummable, Summation

_COMPARISONS = {"LT", "LE", "GT", "GE"}
_MOST_INDICATORS = 20_000
_MOST_TRIALS = 30_000_000
"""A comparison is evaluated at each value of its site. This bounds the elements of all those."""


class Thresholds(Recoding):
    """Raises ``NotSummable`` if no term compares a site with a series of fixed numbers.

    ``tabulate`` plans the sum of one term over the model's own sites.
    """

    name = "the days that each has passed"

    def __init__(
        self,
        ranges: Mapping[Variable, Support],
        point: Mapping[Variable, np.ndarray],
        terms: Sequence[Variable],
        tabulate: Callable[[Variable], Summation],
    ) -> None:
        super().__init__(ranges, point)
        self._tabulate = tabulate
        self._others = set(point).difference(ranges)
        steps = self.bounds.upper - self.bounds.lower
        if not 0 < steps.sum() <= _MOST_INDICATORS:
            raise NotSummable("its sites have too many values")
        self._steps = steps.astype(np.int64)
        tests = [test for term in terms for test in self._comparisons(self._opened(term))]
        if not any(np.bincount(site).max() > 2 for _, site in tests):
            raise NotSummable("no term compares a site with a series")
        self.shift = self.bounds.lower
        self._starts = np.cumsum(self._steps) - self._steps
        site = np.repeat(np.arange(self.own.size), self._steps)
        level = self.shift[site] + np.arange(site.size) - self._starts[site] + 1
        # Day by day is the best order of elimination, and one that is tried.
        self._number = np.argsort(np.lexsort((site, level)))
        matrix = csr_array((np.ones(site.size), (site, self._number)), (self.own.size, site.size))
        zeros = np.zeros(site.size)
        self._change(matrix, Bounds(zeros, zeros + 1), zeros)
        earlier = np.flatnonzero(site[1:] == site[:-1])
        self._in_order = self._implies(self._number[earlier + 1], self._number[earlier])

    def terms(self, graphs: list[Variable]) -> list[Variable]:
        """Write the terms in the indicators. The first also keeps each site's in order."""
        found = []
        for graph in graphs:
            new = self._with_indicators(self._opened(graph))
            is_left = self.elements.depends(new)
            found.append(self._from_tables(graph) if is_left else self._substituted(new))
        return [found[0] + self._in_order, *found[1:]]

    def statistic(self, graph: Variable) -> Variable:
        """Write an expression in the indicators. A site itself is their sum."""
        return self._substituted(self._with_indicators(self._opened(graph)))

    def _at_least(self, site: np.ndarray, digit: np.ndarray) -> np.ndarray:
        """Return the indicators that some digits are reached. The last two are never and always."""
        count = self._number.size
        inside = self._number[np.clip(self._starts[site] + digit - 1, 0, count - 1)]
        return np.where(digit <= 0, count + 1, np.where(digit > self._steps[site], count, inside))

    def _indicators(self, numbers: np.ndarray) -> Variable:
        return pt.concatenate([self.vector, np.arange(2)])[numbers]

    def _implies(self, first: np.ndarray, second: np.ndarray) -> Variable:
        if not first.size:
            return pt.constant(0.0)
        return pt.switch(self._indicators(first) > self._indicators(second), -np.inf, 0.0).sum()

    def _opened(self, graph: Variable) -> Variable:
        return rewritten([super()._opened(graph)], self._through_order)[0]

    def _through_order(self, node: Apply, inputs: list[Variable]) -> Variable | None:
        """Compare some sites one by one, where a graph compares their least, or another in order.

        The k-th least of some numbers is below a day if at least k of them are.
        """
        name = op_name(node.outputs[0])
        moving = [k for k, item in enumerate(inputs) if self.elements.depends(item)]
        if name not in _COMPARISONS or len(moving) != 1 or not self.evaluator.size(inputs[0]):
            return None
        [side] = moving
        shape = self.evaluator.shape(node.outputs[0])
        ranked = self._ranked(inputs[side], self.elements.numbered(inputs[side]))
        if ranked is None:
            return None
        rows, rank = ranked
        operands = [item[..., None] for item in inputs]
        operands[side] = rows
        passed = node.op(*operands).sum(axis=-1)
        is_below = (name in {"LT", "LE"}) == (side == 0)
        result = passed > rank if is_below else passed >= self.evaluator.shape(rows)[-1] - rank
        return pt.specify_shape(result, shape) if shape else result

    def _ranked(self, var: Variable, index: np.ndarray) -> tuple[Variable, np.ndarray] | None:
        """If each element is an order statistic, return what of, on a new axis, and its rank."""
        elements = self.elements
        while (origins := elements.origins(var, index)) and len(origins) == 1:
            [(var, index, _)] = origins
        name = op_name(var).removeprefix("Scalar")
        if (negated := _negated(var)) is not None:  # PyTensor writes a least value as -max(-x).
            if elements.evaluator.shape(negated) != elements.evaluator.shape(var):
                return None
            if (found := self._ranked(negated, index)) is None:
                return None
            rows, rank = found
            return -rows, self.evaluator.shape(rows)[-1] - 1 - rank
        if name in {"Minimum", "Maximum"} and len(var.owner.inputs) == 2:
            pair = [item.ravel()[own] for item, own in elements.operands(var, index)]
            return pt.stack(pair, axis=-1), np.array(int(name == "Maximum"))
        if name not in {"SortOp", "Min", "Max"} or var.owner.inputs[0].ndim != 1:
            return None
        vector = var.owner.inputs[0]
        ranks = {"SortOp": index, "Min": 0, "Max": self.evaluator.size(vector) - 1}
        return pt.shape_padleft(vector, index.ndim), np.array(ranks[name])

    def _comparisons(self, graph: Variable) -> list[tuple[Variable, np.ndarray]]:
        """Return the comparisons whose elements each read one site and data, with those sites."""
        found = []
        for var in ancestors([graph]):
            if op_name(var) not in _COMPARISONS or not self.elements.depends(var):
                continue
            trials = self.evaluator.size(var) * self._steps.max()
            if not self._others.isdisjoint(ancestors([var])) or not 0 < trials <= _MOST_TRIALS:
                continue
            try:
                pattern = dependence(var, self.elements, self.own)
            except TooDense:
                continue
            if (np.diff(pattern.indptr) == 1).all():
                found.append((var, pattern.indices))
        return found

    def _with_indicators(self, graph: Variable) -> Variable:
        """Replace each comparison whose answer changes only once as its site rises."""
        tests = self._comparisons(graph)
        answers: list[list[np.ndarray]] = [[] for _ in tests]
        for digit in range(self._steps.max() + 1 if tests else 0):
            state = self.own.split(
                self.shift + np.minimum(digit, self._steps)[None], self.own.point
            )
            evaluator = Evaluator({var: value[0, ...] for var, value in state.items()})
            for own, (test, _) in zip(answers, tests):
                own.append(np.ravel(evaluator.value(test)))
        new = {}
        for own, (test, site) in zip(answers, tests):
            changed = np.array(own) != own[0]
            if (changed[1:] >= changed[:-1]).all():
                self.evaluator.frozen.update(data_of([test]))
                indicators = self._indicators(self._at_least(site, (~changed).sum(axis=0)))
                new[test] = pt.neq(indicators, own[0]).reshape(self.evaluator.shape(test))
        return substitute([graph], new)[0]

    def _from_tables(self, graph: Variable) -> Variable:
        """Write a term such as a prior, which has tables of one site, or keeps two in order."""
        summation = self._tabulate(graph)
        if summation.enumerated:
            raise NotSummable("a term reads more of a change point than which days are past it")
        parts = [summation.constant()]
        for _, table in summation.owned:
            [values] = summation.closed([table.values])
            if table.sites.shape[1] == 1:
                parts.append(self._of_one_site(table.sites, values))
            elif table.sites.shape[1] == 2 and summation.evaluator.is_fixed(values):
                parts.append(self._of_two_sites(table, summation.evaluator.fixed_value(values)))
            else:
                raise NotSummable("a term does more than keep the change points in order")
        self.evaluator.frozen.update(summation.frozen)
        return pt.add(*parts, 0.0)

    def _of_one_site(self, sites: np.ndarray, values: Variable) -> Variable:
        """Add a value's entry where it is reached and the next is not."""
        digit = np.arange(values.type.shape[1])
        reached = self._indicators(self._at_least(sites, digit))
        passed = self._indicators(self._at_least(sites, digit + 1))
        return pt.switch(reached > passed, values, 0.0).sum()

    def _of_two_sites(self, table: Table, values: np.ndarray) -> Variable:
        """Write a table that only says how far one site must be, given how far another is."""
        values = np.broadcast_to(values, (len(table.sites), values.shape[1]))
        first = []
        second = []
        for pair, strides, row in zip(table.sites, table.strides, values):
            digits = [np.arange(self._steps[site] + 1) for site in pair]
            entries = row[np.add.outer(digits[0] * strides[0], digits[1] * strides[1])]
            for one, other, own in [(0, 1, entries), (1, 0, entries.T)]:
                least = (~np.isfinite(own)).sum(axis=1)
                is_step = np.where(digits[other] >= least[:, None], own == 0, ~np.isfinite(own))
                if is_step.all() and (np.diff(least) >= 0).all():
                    rises = np.flatnonzero(np.diff(least, prepend=0))
                    first.append(self._at_least(pair[one], rises))
                    second.append(self._at_least(pair[other], least[rises]))
                    break
            else:
                raise NotSummable("a term does more than keep the change points in order")
        return self._implies(np.concatenate(first), np.concatenate(second))


def _negated(var: Variable) -> Variable | None:
    """Return x, if a variable is -x."""
    name = op_name(var)
    if name == "Neg":
        return var.owner.inputs[0]
    if name != "Mul" or len(var.owner.inputs) != 2:
        return None
    sign, operand = var.owner.inputs
    return operand if np.all(getattr(sign, "data", 0) == -1) else None
