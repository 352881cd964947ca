"""The sites that a sum runs over, which need not be the model's own.

A change of variables can turn a sum that is too wide into a chain. Each of the model's sites is
then a fixed combination of the new ones, with whole coefficients.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from scipy.sparse import csr_array, eye_array

from pymc_stein.factors.supports import Support
from pymc_stein.graph.data import data_of
from pymc_stein.graph.dependence import affine_parts
from pymc_stein.graph.elements import Elements, compress
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.ops import inline, op_name
from pymc_stein.graph.rewriting import rewritten, substitute

_LONGEST_CUMSUM = 200
"""A cumulative sum is read as a matrix, whose size is the square of its length."""


class Bounds(NamedTuple):
    """The least and the greatest value of each site."""

    lower: np.ndarray
    upper: np.ndarray


class Coding:
    """The model's sites as they are. A subclass changes the variables.

    Attributes
    ----------
    own, sites : Layout
        The model's sites, and those of the sum.
    matrix, shift
        The model's sites are ``matrix @ sites + shift``.
    own_bounds, bounds : Bounds
        Of the same two. If a site has no upper bound, the two layouts number the sites alike.
    """

    name = ""
    """What the sites of the sum are, if they are not the model's."""

    def __init__(
        self, ranges: Mapping[Variable, Support], point: Mapping[Variable, np.ndarray]
    ) -> None:
        self.point = dict(point)
        self.own = Layout({var: point[var] for var in ranges})
        self.sites = self.own
        self.matrix = eye_array(self.own.size, format="csr")
        self.shift = np.zeros(self.own.size)
        self.bounds = Bounds(np.empty(self.own.size), np.empty(self.own.size))
        for var, part in self.own.slices.items():
            shape = self.own.point[var].shape
            self.bounds.lower[part] = np.broadcast_to(ranges[var].lower, shape).ravel()
            self.bounds.upper[part] = np.broadcast_to(ranges[var].upper, shape).ravel()
        self.own_bounds = self.bounds
        self.evaluator = Evaluator(point)

    def terms(self, graphs: list[Variable]) -> list[Variable]:
        """Write the terms of the log density in the sum's sites."""
        return graphs

    def statistic(self, graph: Variable) -> Variable:
        """Write a statistic in the sum's sites."""
        return graph

    def decode(self, values: np.ndarray) -> np.ndarray:
        """Return the model's sites, from rows of the sum's."""
        return values

    def ranges(self, upper: np.ndarray) -> dict[Variable, Support]:
        """Return the values of the sum's sites, with some upper bounds."""
        found = {}
        for var, part in self.sites.slices.items():
            shape = self.sites.point[var].shape
            found[var] = Support(self.bounds.lower[part].reshape(shape), upper[part].reshape(shape))
        return found

    def greatest(self, upper: np.ndarray) -> np.ndarray:
        """Return how far the model's sites can reach, if the sum's have some upper bounds."""
        rising = self.matrix.maximum(0)
        falling = self.matrix.minimum(0)
        return rising @ upper + falling @ self.bounds.lower + self.shift


class Recoding(Coding):
    """The sum runs over one vector of new sites."""

    def __init__(
        self, ranges: Mapping[Variable, Support], point: Mapping[Variable, np.ndarray]
    ) -> None:
        super().__init__(ranges, point)
        self.elements = Elements(self.evaluator, self.own.slices)

    def _change(self, matrix: csr_array, bounds: Bounds, example: np.ndarray) -> None:
        self.vector = pt.tensor("sites", dtype="int64", shape=example.shape)
        self.sites = Layout({self.vector: example})
        frozen = self.evaluator.frozen
        self.evaluator = Evaluator(self.point | self.sites.point)
        self.evaluator.frozen = frozen
        self.elements = Elements(self.evaluator, self.own.slices)
        self.point = {var: x for var, x in self.point.items() if var not in self.own.slices}
        self.point |= self.sites.point
        self.matrix = matrix
        self.bounds = bounds

    def terms(self, graphs: list[Variable]) -> list[Variable]:
        """Write the terms of the log density in the new sites."""
        return [self.statistic(graph) for graph in graphs]

    def statistic(self, graph: Variable) -> Variable:
        """Write an expression in the new sites."""
        return self._substituted(self._opened(graph))

    def decode(self, values: np.ndarray) -> np.ndarray:
        """Return the model's sites, from rows of the new ones."""
        return ((self.matrix @ values.T).T + self.shift).astype(values.dtype)

    def _opened(self, graph: Variable) -> Variable:
        """Return an expression in which all that is linear in the sites can be seen to be."""

        def linear(node: Apply, inputs: list[Variable]) -> Variable | None:
            name = op_name(node.outputs[0])
            if name in {"Floor", "Ceil"} and inputs[0].dtype == "int64":
                return inputs[0].astype(node.outputs[0].dtype)
            if name != "CumOp" or node.op.mode != "add" or inputs[0].dtype != "int64":
                return None
            operand = inputs[0].ravel() if node.op.axis is None else inputs[0]
            axis = node.op.axis or 0
            length = self.evaluator.shape(node.outputs[0])[axis]
            if length > _LONGEST_CUMSUM or not self.elements.depends(node.inputs[0]):
                return None
            rows = pt.moveaxis(operand, axis, -1)[..., None, :] * np.tri(length, dtype=np.int64)
            return pt.moveaxis(rows.sum(axis=-1), -1, axis)

        return rewritten(inline([graph], self.own.slices), linear)[0]

    def _slopes(self, graph: Variable) -> dict[Variable, csr_array]:
        """Return an opened expression's largest parts that are affine in the model's sites."""
        return affine_parts(graph, self.elements, self.own)

    def _offset(self, part: Variable) -> Variable:
        """Return an affine part's value where all the new sites are zero."""
        at_zero = self.own.split(self.shift[None], self.own.point)
        [offset] = substitute([part], {var: pt.constant(x[0]) for var, x in at_zero.items()})
        if self.evaluator.is_fixed(offset) and not data_of([offset]):
            return pt.constant(compress(np.asarray(self.evaluator.value(offset))))
        return offset

    def _substituted(self, graph: Variable) -> Variable:
        """Replace each affine part whole, so that what cancels is gone: ``s + (n - s)`` is n."""
        new = {}
        for part, slope in self._slopes(graph).items():
            moving = combination(csr_array(slope @ self.matrix), self.vector)
            shape = self.evaluator.shape(part)
            value = (moving.reshape(shape) + self._offset(part)).astype(part.dtype)
            new[part] = pt.specify_shape(value, shape) if shape else value
        # What is left of the model's sites is their shapes.
        shapes = {var: pt.constant(value) for var, value in self.own.point.items()}
        return substitute(substitute([graph], new), shapes)[0]


def combination(matrix: csr_array, vector: Variable) -> Variable:
    """Return ``matrix @ vector``, written so that rows with equal coefficients share a table."""
    entries = matrix.tocoo()
    kept = np.flatnonzero(entries.data)
    kept = kept[np.lexsort((entries.col[kept], -entries.data[kept], entries.row[kept]))]
    row = entries.row[kept]
    rank = np.arange(row.size) - np.searchsorted(row, row)
    shape = (matrix.shape[0], rank.max(initial=0) + 1)
    index = np.full(shape, matrix.shape[1])
    index[row, rank] = entries.col[kept]
    weights = np.zeros(shape)
    weights[row, rank] = entries.data[kept]
    if not (weights % 1).any():
        weights = weights.astype(np.int64)
    if row.size < index.size:  # Short rows are filled with a zero, which is no site.
        vector = pt.concatenate([vector, np.zeros(1, vector.dtype)])
    if shape[1] == 1:
        return vector[index[:, 0]] * compress(weights[:, 0])
    return (vector[index.ravel()].reshape(shape) * compress(weights)).sum(axis=1)


def stacked(rows: Sequence[Mapping[int, float]], width: int) -> csr_array:
    """Return the sparse matrix whose rows are given as ``{column: entry}``."""
    starts = np.cumsum([0, *map(len, rows)])
    columns = [column for row in rows for column in row]
    entries = [float(entry) for row in rows for entry in row.values()]
    return csr_array((entries, columns, starts), shape=(len(rows), width))
