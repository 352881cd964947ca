"""Turn elements that each depend on a few sites into tables of their values.

The graph is rewritten so that it computes chosen elements only, along a first axis, for every
setting of the sites that each depends on, along a second. Reductions use further axes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.basic import Variable

from pymc_stein.factors.lifting import Lifter, gather
from pymc_stein.factors.sites import Sites
from pymc_stein.graph.elements import Elements, compress
from pymc_stein.graph.gate import Form
from pymc_stein.graph.ops import op_name

MOST_ENTRIES = 30_000_000
MOST_SITES = 12
_MOST_SETTINGS = 4096
_MOST_SUMMED_SETTINGS = 1_000_000
"""In a sum, three counts may share a table."""
_CHEAP_SETTINGS = 32
_ROW_FUNCTIONS = {"Softmax": pt.special.softmax, "LogSoftmax": pt.special.log_softmax}

Factor = tuple[Variable, np.ndarray]
"""A variable, and some of its elements."""


class NotLocal(Exception):
    """Some elements cannot be tabulated. The message says why."""


@dataclass
class Table:
    """Elements' values for all settings of their sites."""

    values: Variable
    """One row for each element, or a single row that they share."""
    sites: np.ndarray
    """Each element's sites, padded with -1."""
    strides: np.ndarray
    """How far along a row one digit of each of those sites leads."""
    run: int = 1
    """How many elements each row adds up."""


class _Lowering:
    """One walk of the graph. ``slot`` gives the values of the sites that the walk reaches."""

    def __init__(
        self, elements: Elements, sites: Sites, slot: Callable[[np.ndarray, str], Variable]
    ) -> None:
        self.elements = elements
        self.evaluator = elements.evaluator
        self.sites = sites
        self.slot = slot
        self.in_range: list[Variable] = []
        self._done: dict[tuple, Variable] = {}
        self._lifter = Lifter()

    def product(self, factors: Sequence[Factor], run: int = 1) -> Variable:
        """Return the products of some elements, added up in runs."""
        shape = (-1, 1) if run == 1 else (-1, 1, run)
        parts = [self.at(var, index.reshape(shape), np.array(True)) for var, index in factors]
        result = reduce(
            lambda *two: self._lifter.apply(pt.mul, two), (p.astype("float64") for p in parts)
        )
        if run > 1:
            result = result[..., 0] * run if result.type.shape[-1] == 1 else result.sum(axis=-1)
        for condition in self.in_range:
            result = pt.switch(condition, result, np.nan)
        return result

    def at(self, var: Variable, index: np.ndarray, used: np.ndarray) -> Variable:
        """Return some elements of a variable. Those that are not ``used`` may be anything."""
        index, used = compress(index), compress(np.asarray(used))
        if max(index.size, np.broadcast(index, used).size) > MOST_ENTRIES:
            raise NotLocal("its table would be too large")
        key = (var, index.shape, index.tobytes(), used.shape, used.tobytes())
        if key not in self._done:
            self._done[key] = self._lower(var, index, used)
        return self._done[key]

    def _lower(self, var: Variable, index: np.ndarray, used: np.ndarray) -> Variable:
        if var in self.sites.layout.slices:
            return self.slot(
                np.where(used, self.sites.layout.slices[var].start + index, -1), var.dtype
            )
        if not self.elements.depends(var):
            return self._independent(var, index)
        form = self.elements.gate.form(var)
        if form is Form.REARRANGEMENT:
            return self._rearranged(var, index, used)
        if form is Form.ELEMENTWISE:
            return self._elementwise(var, index, used)
        if form is Form.ROWS:
            return self._along_rows(var, index, used)
        if form is Form.PRODUCT:
            return self._matrix_product(var, index, used)
        if form is Form.LOOKUP:
            return self._looked_up(var.owner.inputs[0], *self.elements.lookup(var, index), used)
        raise NotLocal(self.elements.gate.obstacle(var))

    def _rearranged(self, var: Variable, index: np.ndarray, used: np.ndarray) -> Variable:
        origins = self.elements.origins(var, index) or []
        dtype = var.type.dtype
        parts = [self.at(source, own, used & here).astype(dtype) for source, own, here in origins]
        result = parts[0]
        for part, (_, _, here) in zip(parts[1:], origins[1:]):
            result = pt.switch(compress(here), part, result)
        return result

    def _independent(self, var: Variable, index: np.ndarray) -> Variable:
        if type(var.type) is not pt.TensorType and var.type.ndim == 2:
            if not self.evaluator.is_fixed(var):
                raise NotLocal("a sparse matrix changes with the variables")
            matrix = scipy.sparse.csr_array(self.evaluator.fixed_value(var))
            return pt.constant(
                matrix[np.unravel_index(index.ravel(), matrix.shape)].reshape(index.shape)
            )
        var, size = pt.as_tensor(var), self.evaluator.size(var)
        if size > 8 * index.size + 64 and self.elements.gate.form(var) is Form.ELEMENTWISE:
            return self._elementwise(var, index, np.array(True))  # Compute only what is needed.
        if var.ndim == 0:  # A reshape takes far longer to build, and then to rewrite away.
            return pt.shape_padleft(var, index.ndim)
        if size == 1:
            return var.reshape((1,) * index.ndim)
        if size == index.size and (index.ravel() == np.arange(size)).all():
            return var.reshape(index.shape)
        return self._lifter.gather(var, size, pt.constant(index))

    def _elementwise(self, var: Variable, index: np.ndarray, used: np.ndarray) -> Variable:
        node = var.owner
        inputs = [self.at(item, own, used) for item, own in self.elements.operands(var, index)]
        if len(node.outputs) == 1:
            return self._lifter.apply(node.op, inputs)
        return node.op.make_node(*inputs).outputs[node.outputs.index(var)]

    def _row(self, var: Variable, index: np.ndarray, used: np.ndarray) -> Variable:
        """Return elements along a new last axis, at its full length."""
        row = self.at(var, index, np.asarray(used)[..., None])
        if row.type.shape[-1] == index.shape[-1]:
            return row
        return pt.second(np.zeros((1,) * (index.ndim - 1) + index.shape[-1:], "int8"), row)

    def _along_rows(self, var: Variable, index: np.ndarray, used: np.ndarray) -> Variable:
        op = var.owner.op
        name = op_name(var)
        [operand] = var.owner.inputs
        rows = self.elements.along(operand, op.axis)
        if not 0 < index.size * rows.shape[1] <= MOST_ENTRIES:
            raise NotLocal("each element depends on many sites")
        if name == "LogSumExp":
            return pt.logsumexp(self._row(operand, rows[index], used), axis=-1)
        if name not in _ROW_FUNCTIONS:
            return op.clone(axis=(index.ndim,))(self._row(operand, rows[index], used))
        which, place = np.divmod(np.argsort(rows.ravel())[index], rows.shape[1])
        row = _ROW_FUNCTIONS[name](self._row(operand, rows[which], used), axis=-1)
        return _select(row, pt.constant(compress(place)), rows.shape[1])

    def _matrix_product(self, var: Variable, index: np.ndarray, used: np.ndarray) -> Variable:
        products = self.elements.contraction(var, index, MOST_ENTRIES)
        if products is None:
            raise NotLocal("each element depends on many sites")
        (left, right) = var.owner.inputs
        (of_left, of_right, real) = products
        here = np.asarray(used)[..., None] & real
        terms = self.at(left, of_left, here).astype(var.dtype) * self.at(right, of_right, here)
        mask = np.broadcast_to(compress(real), (*compress(real).shape[:-1], real.shape[-1]))
        return pt.switch(mask, terms, 0).sum(axis=-1).astype(var.dtype)

    def _looked_up(
        self,
        array: Variable,
        start: np.ndarray,
        moving: list[tuple[Variable, np.ndarray, int, int]],
        used: np.ndarray,
    ) -> Variable:
        choices = []
        for var, elements, _, length in moving:
            choice = self.at(var, elements, used).astype("int64")
            inside = ((choice >= -length) & (choice < length)) | ~compress(np.asarray(used))
            self.in_range.append(inside.all(axis=tuple(range(2, inside.ndim))))
            choices.append(choice % length)
        if not self.elements.depends(array):
            offsets = [choice * stride for choice, (_, _, stride, _) in zip(choices, moving)]
            places = pt.add(pt.constant(compress(start)), *offsets)
            return self._lifter.gather(array, self.evaluator.size(array), places)
        # Which sites the result depends on is itself a matter of the sites: take every candidate.
        candidates = np.zeros(1, dtype=np.int64)
        place = 0
        for choice, (_, _, stride, length) in zip(choices, moving):
            if start.size * candidates.size * length > MOST_ENTRIES:
                raise NotLocal("a site chooses among many other sites")
            candidates = np.add.outer(candidates, np.arange(length) * stride).ravel()
            place = place * length + choice
        row = self._row(array, start[..., None] + candidates, used)
        return _select(row, place, candidates.size)


class _Search(_Lowering):
    """The same walk for the sake of ``slot`` alone. It spares the time of building most ops."""

    def product(self, factors: Sequence[Factor], run: int = 1) -> Variable:
        for var, index in factors:
            self.at(var, index.reshape(-1, 1), np.array(True))
        return _blank("float64", 2)

    def _rearranged(self, var: Variable, index: np.ndarray, used: np.ndarray) -> Variable:
        for source, own, here in self.elements.origins(var, index) or []:
            self.at(source, own, used & here)
        return _blank(var.type.dtype, index.ndim)

    def _independent(self, var: Variable, index: np.ndarray) -> Variable:
        if type(var.type) is not pt.TensorType:
            return super()._independent(var, index)
        return _blank(var.type.dtype, index.ndim)

    def _elementwise(self, var: Variable, index: np.ndarray, used: np.ndarray) -> Variable:
        for item, own in self.elements.operands(var, index):
            self.at(item, own, used)
        return _blank(var.type.dtype, index.ndim)


def _blank(dtype: str, ndim: int) -> Variable:
    return pt.TensorType(dtype, (1,) * ndim)()


def _select(row: Variable, place: Variable, length: int) -> Variable:
    """Pick one element along the last axis, whatever infinities the others hold."""
    return pt.switch(pt.eq(place[..., None], np.arange(length)), row, 0).sum(-1).astype(row.dtype)


class Tabulator:
    """Builds the tables of one graph.

    Parameters
    ----------
    elements : Elements
    sites : Sites
    grid : tuple of two TensorVariable
        The origins and the steps of all sites, which windows change at each draw.
    exhaustive : bool or None
        Whether a sweep looks at all of a site's values or at one. It decides when a table costs
        more than it saves. With None there is no sweep, and any table that fits is built.
    """

    def __init__(
        self,
        elements: Elements,
        sites: Sites,
        grid: tuple[Variable, Variable],
        exhaustive: bool | None,
    ) -> None:
        self.elements = elements
        self.sites = sites
        self.grid = grid
        self.exhaustive = exhaustive

    def sites_of(self, factors: Sequence[Factor], most: int = MOST_SITES) -> np.ndarray:
        """Return the distinct sites of each element of a product, padded with -1."""
        count = len(factors[0][1])
        found = np.full((1, 0), -1)

        def collect(sites: np.ndarray, dtype: str) -> Variable:
            nonlocal found
            new = _distinct(sites.reshape(len(sites), -1), most)
            rows = max(len(found), len(new))
            both = [np.broadcast_to(part, (rows, part.shape[1])) for part in (found, new)]
            found = _distinct(np.hstack(both), most)
            return pt.tensor(dtype=dtype, shape=sites.shape)

        _Search(self.elements, self.sites, collect).product(factors)
        return np.broadcast_to(found, (count, found.shape[1]))

    def table(self, factors: Sequence[Factor], pooled: bool = False) -> Table:
        """Tabulate a product of elements.

        If ``pooled``, the elements are only ever added up, so equal runs of them that have the
        same sites may share a row.
        """
        own = self.sites_of(factors)
        run = _run_length(own) if pooled else 1
        own = own[::run]
        sizes = np.where(own >= 0, self.sites.size[own], 1)
        settings = sizes.astype(float).prod(axis=1).max()
        most = _MOST_SETTINGS if own.shape[1] > 2 else MOST_ENTRIES
        if own.shape[1] == 3 and run == 1 and self.exhaustive is None:
            most = _MOST_SUMMED_SETTINGS
        if settings > most:
            raise NotLocal("each element depends on many sites")
        strides = np.cumprod(sizes, axis=1) // sizes

        def values(sites: np.ndarray, dtype: str) -> Variable:
            return self._site_values(sites, own, strides, int(settings)).astype(dtype)

        lowering = _Lowering(self.elements, self.sites, values)
        table = pt.second(np.zeros((1, int(settings)), "int8"), lowering.product(factors, run))
        entries = (1 if table.type.shape[0] == 1 else len(own)) * settings
        moves = self.sites.size[np.unique(own[own >= 0])] - 1
        evaluations = moves.sum() if self.exhaustive else moves.size
        built_once = self.elements.evaluator.is_fixed(table)
        cost = entries / (100 if built_once else 1)
        if entries * run > MOST_ENTRIES:
            raise NotLocal("its table would be too large")
        if self.exhaustive is not None and cost > len(own) * max(_CHEAP_SETTINGS, evaluations):
            raise NotLocal("its table would cost more than it saves")
        return Table(table, own, strides, run)

    def _site_values(
        self, sites: np.ndarray, own: np.ndarray, strides: np.ndarray, settings: int
    ) -> Variable:
        """Return the sites' values in each setting. ``sites`` has a second axis of length one."""
        extra = (1,) * (sites.ndim - 1)
        stride = np.ones((len(own), *sites.shape[1:]), dtype=np.int64)
        for k in range(own.shape[1]):
            here = sites == own[:, k].reshape(-1, *extra)
            stride = np.where(here, strides[:, k].reshape(-1, *extra), stride)
        sites = np.where(sites < 0, sites.max(), sites)
        stride, size = compress(stride), compress(self.sites.size[sites])
        origin = compress(self.sites.origin[sites])
        windowed = self.sites.windowed[sites].any()
        shape = np.broadcast_shapes(stride.shape, size.shape, (sites if windowed else origin).shape)
        if np.prod(shape, dtype=float) * settings > MOST_ENTRIES:
            raise NotLocal("its table would be too large")
        digit = np.arange(settings).reshape(1, -1, *extra[1:]) // stride % size
        if not windowed:
            return pt.constant(origin + digit)
        places = pt.constant(compress(sites))
        return gather(self.grid[0], places) + gather(self.grid[1], places) * digit


def _run_length(sites: np.ndarray) -> int:
    """Return the largest length of run within which all rows are the same."""
    changes = np.flatnonzero((sites[1:] != sites[:-1]).any(axis=1)) + 1
    return int(np.gcd.reduce(np.append(changes, len(sites))))


def _distinct(sites: np.ndarray, most: int) -> np.ndarray:
    """Keep the first occurrence of each site in each row, moved to the left."""
    order = np.argsort(sites, axis=1, kind="stable")
    ranked = np.take_along_axis(sites, order, axis=1)
    new = ranked >= 0
    new[:, 1:] &= ranked[:, 1:] != ranked[:, :-1]
    width = int(new.sum(axis=1).max())
    if width > most:
        raise NotLocal("each element depends on many sites")
    keep = np.empty_like(new)
    np.put_along_axis(keep, order, new, axis=1)
    first = np.argsort(~keep, axis=1, kind="stable")[:, :width]
    return np.take_along_axis(np.where(keep, sites, -1), first, axis=1)
