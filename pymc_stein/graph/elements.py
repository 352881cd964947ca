"""Follow chosen elements of an array back to the elements that they are made of.

Elements are named by their flat index. Every function here takes an array of such indices, of
any shape, and answers with arrays that broadcast against it.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.gate import SAME_ORDER, Form, Gate, copied_inputs
from pymc_stein.graph.ops import op_name
from pymc_stein.graph.subscripts import subscript


def compress(array: np.ndarray) -> np.ndarray:
    """Shrink to length one every axis along which an array does not change."""
    for axis in range(array.ndim):
        if array.shape[axis] > 1:
            first = array.take([0], axis)
            if (array.take([-1], axis) == first).all() and (array == first).all():
                array = first
    return array


class Elements:
    """The element-by-element view of a graph over some site variables."""

    def __init__(self, evaluator: Evaluator, sites: Iterable[Variable]) -> None:
        self.evaluator = evaluator
        self.gate = Gate(evaluator)
        self._depends: dict[Variable, bool] = dict.fromkeys(sites, True)
        self._maps: dict[Variable, Any] = {}

    def depends(self, var: Variable) -> bool:
        """Tell whether a variable's value can change when a site does."""
        if var not in self._depends and var.owner is not None:
            for node in toposort([var], blockers=self._depends):
                moves = any(self._depends.get(item, False) for item in node.inputs)
                for output in node.outputs:
                    self._depends[output] = moves and not self.evaluator.is_fixed(output)
        return self._depends.get(var, False)

    def numbered(self, var: Variable) -> np.ndarray:
        """Return the flat indices of a variable's elements, in its shape."""
        return np.arange(self.evaluator.size(var)).reshape(self.evaluator.shape(var))

    def broadcast(self, operand: Variable, result: Variable, index: np.ndarray) -> np.ndarray:
        """Return the elements of an operand that are broadcast to elements of a result."""
        shape = self.evaluator.shape(result)
        if self.evaluator.shape(operand) == shape:
            return index
        if self.evaluator.size(operand) == 1:
            return np.zeros_like(index)
        return np.broadcast_to(self.numbered(operand), shape)[np.unravel_index(index, shape)]

    def operands(self, var: Variable, index: np.ndarray) -> list[tuple[Variable, np.ndarray]]:
        """Return the elements of each operand that make some elements of an elementwise result."""
        return [(item, self.broadcast(item, var, index)) for item in var.owner.inputs]

    def along(self, var: Variable, axes: Any) -> np.ndarray:
        """Return a variable's flat indices, with one row for each reduction along some axes."""
        numbers = self.numbered(var)
        axes = tuple(range(numbers.ndim)) if axes is None else tuple(np.atleast_1d(axes))
        length = int(np.prod([numbers.shape[axis] for axis in axes]))
        moved = np.moveaxis(numbers, axes, range(-len(axes), 0))
        return moved.reshape(numbers.size // length if length else 1, length)

    def origins(
        self, var: Variable, index: np.ndarray
    ) -> list[tuple[Variable, np.ndarray, np.ndarray]] | None:
        """If a variable only rearranges others, return (source, its elements, where it is used).

        Returns None for any other variable. A source's elements are arbitrary where it is unused.
        """
        if var not in self._maps:
            self._maps[var] = self._rearrangement(var)
        if self._maps[var] is None:
            return None
        sources, numbers = self._maps[var]
        index = index if numbers is None else numbers[index]
        found = []
        start = 0
        for source in sources:
            size = self.evaluator.size(source)
            used = (index >= start) & (index < start + size)
            if used.any():
                own = index - start
                found.append((source, np.where(used, own, own[used].flat[0]), used))
            start += size
        return found

    def _rearrangement(self, var: Variable) -> tuple[list[Variable], np.ndarray | None] | None:
        if self.gate.form(var) is not Form.REARRANGEMENT:
            return None
        node = var.owner
        name = op_name(var)
        places = copied_inputs(node)
        if name in SAME_ORDER or name == "MakeVector":
            return [node.inputs[k] for k in places], None
        if name == "Second":
            source = node.inputs[1]
            return [source], self.broadcast(source, var, np.arange(self.evaluator.size(var)))
        sources, numbers = self._trace(node, places, node.outputs.index(var))
        return self._merged(sources, numbers)

    def _trace(self, node: Apply, places: list[int], which: int) -> tuple[list[Variable], Any]:
        """Run an op on arrays of element numbers, to see where it puts each element."""
        inputs = []
        point = {}
        start = 0
        for k, item in enumerate(node.inputs):
            stand_in = pt.TensorType("int64", item.type.shape)() if k in places else item
            if k in places:
                point[stand_in] = self.numbered(item) + start
                start += self.evaluator.size(item)
            else:
                point[item] = self.evaluator.fixed_value(item)
            inputs.append(stand_in)
        result = node.op.make_node(*inputs).outputs[which]
        return [node.inputs[k] for k in places], np.ravel(Evaluator(point).value(result))

    def _merged(
        self, sources: list[Variable], numbers: np.ndarray
    ) -> tuple[list[Variable], np.ndarray]:
        """Look through sources that rearrange others, so that ``roll`` has a single source."""
        starts: dict[Variable, int] = {}
        merged = np.zeros_like(numbers)
        start = 0
        end = 0
        for source in sources:
            size = self.evaluator.size(source)
            here = np.flatnonzero((numbers >= start) & (numbers < start + size))
            own = numbers[here] - start
            deeper = self.origins(source, own) if self.depends(source) else None
            for base, elements, used in deeper or [(source, own, np.ones(own.shape, bool))]:
                if base not in starts:
                    starts[base] = end
                    end = end + self.evaluator.size(base)
                merged[here[used]] = starts[base] + elements[used]
            start += size
        return list(starts), merged

    def lookup(
        self, var: Variable, index: np.ndarray
    ) -> tuple[np.ndarray, list[tuple[Variable, np.ndarray, int, int]]]:
        """Read a lookup, ``array[..., z, ...]``, as ``start + sum(z * stride)``.

        Returns ``start``, and for each moving index (variable, its elements, stride, length).
        """
        node = var.owner
        fixed = self.evaluator.fixed_value
        shape = self.evaluator.shape(node.inputs[0])
        key: list[Any] = []
        moving = []
        axis = 0
        for item in subscript(node):
            if isinstance(item, slice):
                parts = (item.start, item.stop, item.step)
                key.append(slice(*(fixed(p) if isinstance(p, Variable) else p for p in parts)))
            elif not isinstance(item, Variable):
                key.append(item)
            elif self.evaluator.is_fixed(item):
                key.append(np.asarray(fixed(item)))
            else:
                moving.append((len(key), axis, item))
                key.append(np.zeros(self.evaluator.shape(item), dtype=np.int64))
            is_mask = isinstance(key[-1], np.ndarray) and key[-1].dtype == bool
            axis += key[-1].ndim if is_mask else key[-1] is not None
        start = np.ravel(self.numbered(node.inputs[0])[tuple(key)])[index]
        found = []
        for place, axis, item in moving:
            size = self.evaluator.size(item)
            ruler = np.arange(size).reshape(-1, *[1] * (len(shape) - axis - 1))
            ruled = np.broadcast_to(ruler, (*shape[:axis], size, *shape[axis + 1 :]))
            elements = np.ravel(ruled[(*key[:place], self.numbered(item), *key[place + 1 :])])
            found.append((item, elements[index], int(np.prod(shape[axis + 1 :])), shape[axis]))
        return start, found

    def pattern(self, matrix: Variable, partner: Variable) -> scipy.sparse.csr_array | None:
        """Return the entries of a matrix that matter in a product, or None if all may."""
        if matrix.ndim != 2:
            return None
        found = self._nonzero(matrix)
        if found is None or type(matrix.type) is not pt.TensorType:
            return found
        varies = set(filter(self.depends, ancestors([matrix, partner])))
        finite = all(self.gate.is_finite(item, varies) for item in (matrix, partner))
        return found if finite else None

    def _nonzero(self, matrix: Variable) -> scipy.sparse.csr_array | None:
        if self.evaluator.is_fixed(matrix):
            value = self.evaluator.value(matrix)
            if not scipy.sparse.issparse(value) and 4 * np.count_nonzero(value) > value.size:
                return None
            return scipy.sparse.csr_array(self.evaluator.fixed_value(matrix) != 0)
        node = matrix.owner
        form = self.gate.form(matrix)
        name = op_name(matrix)
        if form is Form.REARRANGEMENT and name == "DimShuffle" and node.op.new_order == (1, 0):
            inner = self._nonzero(node.inputs[0]) if node.inputs[0].ndim == 2 else None
            return None if inner is None else scipy.sparse.csr_array(inner.T)
        if form is Form.ELEMENTWISE and name in {"Mul", "Neg", "Cast", "TrueDiv"}:
            for operand in node.inputs[:1] if name == "TrueDiv" else node.inputs:
                if self.evaluator.shape(operand) == self.evaluator.shape(matrix):
                    inner = self._nonzero(operand)
                    if inner is not None:
                        return inner
        return None

    def contraction(
        self, var: Variable, index: np.ndarray, most: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Return the products that make up elements of a matrix product, along a new last axis.

        The three arrays are the left operand's elements, the right one's, and which products are
        real and not padding. Returns None if there would be more than ``most``.
        """
        left, right = var.owner.inputs
        shape_left, shape_right = self.evaluator.shape(left), self.evaluator.shape(right)
        length = shape_left[-1]
        rows = shape_left[-2] if left.ndim > 1 else 1
        columns = shape_right[-1] if right.ndim > 1 else 1
        batch, row, column = np.unravel_index(
            index, (self.evaluator.size(var) // (rows * columns), rows, columns)
        )
        sparse = self.pattern(left, right)
        line = row
        if sparse is None and (other := self.pattern(right, left)) is not None:
            sparse = scipy.sparse.csr_array(other.T)
            line = column
        counts = np.array(length) if sparse is None else np.diff(sparse.indptr)[line]
        width = max(int(counts.max()), 1)
        if index.size * width > most:
            return None
        inner = np.arange(width)
        real = np.ones(width, dtype=bool)
        if sparse is not None:
            real = inner < counts[..., None]
            places = sparse.indptr[line][..., None] + np.where(real, inner, 0)
            inner = np.append(sparse.indices, 0)[places].astype(np.int64)
        outer = np.broadcast_shapes(shape_left[:-2], shape_right[:-2])

        def matrix_of(shape: tuple[int, ...]) -> np.ndarray:
            numbers = np.arange(int(np.prod(shape[:-2]))).reshape(shape[:-2])
            return np.ravel(np.broadcast_to(numbers, outer))[batch]

        of_left = ((matrix_of(shape_left) * rows + row) * length)[..., None] + inner
        of_right = (matrix_of(shape_right)[..., None] * length + inner) * columns
        of_right = of_right + column[..., None]
        return of_left, of_right, np.broadcast_to(real, of_left.shape)
