"""The slope of each element of an array, each along a direction of its own, in a few passes.

The graph tells which parts of the array are affine in the variables, and which of those parts'
elements each result reads. Elements that no result shares are moved in one pass. So
``mu + sd * z`` takes three passes whatever its size, and any function of ``X @ beta`` takes one.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.graph.dependence import TooDense, affine_parts, colours, dependence
from pymc_stein.graph.elements import Elements
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.linear import picking
from pymc_stein.graph.ops import inline
from pymc_stein.graph.program import Program
from pymc_stein.graph.rewriting import substitute
from pymc_stein.model.log_density import LogDensity

_CELLS = 2_000_000

Direction = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From some coordinates, and an element for each, to that element's direction along it."""


class _Passes:
    """An array as a function of some of its parts, whose slopes in the coordinates are known."""

    def __init__(
        self, expression: Variable, parts: dict, evaluator: Evaluator, layout: Layout
    ) -> None:
        blanks = {var: pt.tensor(dtype="float64", shape=evaluator.shape(var)) for var in parts}
        [self._outer] = substitute([expression], {v: b.astype(v.dtype) for v, b in blanks.items()})
        sources = Layout({blank: evaluator.value(var) for var, blank in blanks.items()})
        read = set(ancestors([self._outer]))
        others = {var: value for var, value in layout.point.items() if var in read}
        self._inner = Layout(sources.point | others)
        self._layout = layout
        self._parts = [*parts, *others]
        self.blanks = list(blanks.values())
        self._is_affine = list(parts) == [expression]
        self.matrix = scipy.sparse.csr_array(scipy.sparse.vstack(list(parts.values())))
        elements = Elements(Evaluator(self._inner.point), sources.point)
        entries = (pattern := dependence(self._outer, elements, sources)).tocoo()
        self.colour = colours(pattern, sources)
        self.count = int(self.colour.max(initial=-1)) + 1
        self.entries = (self.colour[entries.col], entries.row, entries.col)

    def functions(self) -> tuple[Program, Program | None]:
        """Return the parts and whatever else is read, at points; and the array, at those."""
        outer = None if self._is_affine else Program(self._inner, [self._outer])
        return Program(self._layout, self._parts), outer


class Slopes:
    """The slopes of one array.

    Attributes
    ----------
    passes : int
        How many directional derivatives one draw takes.
    reads : csr_array
        As (element, coordinate): where a slope may be other than zero.
    """

    def __init__(self, target: LogDensity, expression: Variable) -> None:
        point = target.layout.point
        self._function = target.function(expression)
        [graph] = inline([target.on_points(expression)[0]], target.continuous)
        self.size = size = self._function.width
        inputs = Layout({var: point[var] for var in target.continuous})
        elements = Elements(Evaluator(point), inputs.point)
        read = set(ancestors([graph]))
        plain = {v: picking(inputs.positions([v]), inputs.size) for v in inputs.point if v in read}
        self._read = list(plain)
        self.inputs = inputs.positions(plain)
        found = []
        for parts in (affine_parts(graph, elements, inputs), plain):
            with suppress(TooDense):
                found += [_Passes(graph, parts, elements.evaluator, target.layout)] if parts else []
        self._plan = min(found, key=lambda own: own.count, default=None)
        if self._plan is None or self._plan.count > size:  # Then one pass for each element.
            self._plan = None
            self.passes = size
            self.reads = scipy.sparse.csr_array(np.isin(np.arange(inputs.size), self.inputs)[None])
            return
        self.passes, (_, element, source) = self._plan.count, self._plan.entries
        shape = (size, self._plan.colour.size)
        pattern = scipy.sparse.csr_array((np.ones(element.size), (element, source)), shape)
        self.reads = scipy.sparse.csr_array(pattern @ abs(self._plan.matrix))
        self._parts, self._outer = self._plan.functions()

    def within(self, coordinates: np.ndarray) -> np.ndarray:
        """Tell which elements depend on no coordinates but some."""
        outside = ~np.isin(np.arange(self.reads.shape[1]), coordinates)
        return np.broadcast_to(self.reads @ outside.astype(float) == 0, self.size)

    def aim(self, direction: Direction) -> np.ndarray:
        """Return the elements' directions in the form that :meth:`along` takes."""
        if self._plan is None:
            return direction(self.inputs[None], np.arange(self.size)[:, None])
        result = np.zeros((self.passes, self.size))
        (colour, element, source) = self._plan.entries
        for some in _runs(np.diff(self._plan.matrix.indptr)[source]):
            rows = self._plan.matrix[source[some]].tocoo()
            terms = rows.data * direction(rows.col, element[some][rows.row])
            result[colour[some], element[some]] = np.bincount(rows.row, terms, rows.shape[0])
        return result

    def along(self, points: np.ndarray, aim: np.ndarray) -> np.ndarray:
        """Return the slopes at some points."""
        result = np.zeros((len(points), self.size))
        if self._plan is None:
            for k, direction in enumerate(aim):
                result[:, k] = self._function.slopes(points, direction, self._read)[:, k]
            return result
        if self._outer is None:
            return result + aim.sum(axis=0)
        parts = self._parts(points)
        for k in np.flatnonzero(aim.any(axis=1)).tolist():
            result += self._outer.slopes(parts, self._plan.colour == k, self._plan.blanks) * aim[k]
        return result


def _runs(counts: np.ndarray) -> Iterator[slice]:
    """Cut some entries into runs of bounded cost."""
    step = max(_CELLS // max(int(counts.max(initial=0)), 1), 1)
    return (slice(k, k + step) for k in range(0, counts.size, step))
