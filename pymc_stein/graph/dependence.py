"""Which elements of an array each element of another can depend on."""

from collections.abc import Iterable

import numpy as np
from pytensor.graph.basic import Variable
from scipy.sparse import csr_array

from pymc_stein.graph.elements import Elements
from pymc_stein.graph.gate import Form
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.linear import linear_parts, picking, spread
from pymc_stein.graph.rewriting import frontier

_MOST_ENTRIES = 5_000_000


class TooDense(Exception):
    """The elements depend on too many others to list."""


def _selection(layout: Layout, var: Variable) -> csr_array:
    return picking(layout.positions([var]), layout.size)


def affine_parts(
    expression: Variable, elements: Elements, inputs: Layout
) -> dict[Variable, csr_array]:
    """Return an expression's largest parts that are affine in the inputs, with their slopes."""
    known: dict[Variable, csr_array | None] = {v: _selection(inputs, v) for v in inputs.point}

    def slope(var: Variable) -> csr_array | None:
        if var not in known:
            total = csr_array((elements.evaluator.size(var), inputs.size))
            known[var] = None
            if (parts := linear_parts(elements, var)) is None:
                return None
            for operand, step in parts:
                if elements.depends(operand):
                    if (inner := slope(operand)) is None:
                        return None
                    total = total + step @ inner
            known[var] = total
        return known[var]

    found = frontier([expression], lambda var: not elements.depends(var) or slope(var) is not None)
    return {var: matrix for var in found if (matrix := known.get(var)) is not None}


def dependence(expression: Variable, elements: Elements, sources: Layout) -> csr_array:
    """Return, as (element, source's element), where a derivative may be other than zero."""
    known = {var: _selection(sources, var) for var in sources.point}

    def of(var: Variable) -> csr_array:
        if var not in known:
            size = elements.evaluator.size(var)
            total = csr_array((size, sources.size))
            for operand, step in _steps(elements, var) if elements.depends(var) else []:
                inner = of(operand)
                if step is None:  # Any element may read any of the operand's.
                    inner = csr_array(inner.sum(axis=0)[None] > 0, dtype=float)
                    step = csr_array(np.ones((size, 1)))
                if np.diff(inner.indptr)[step.indices].sum() > _MOST_ENTRIES:
                    raise TooDense
                total = total + abs(step) @ inner
            known[var] = csr_array(total > 0, dtype=float)
        return known[var]

    return of(expression)


def _steps(elements: Elements, var: Variable) -> Iterable[tuple[Variable, csr_array | None]]:
    """Return the operands that move, each with the elements that make those of the result."""
    evaluator = elements.evaluator
    node = var.owner
    form = elements.gate.form(var)
    found: Iterable[tuple[Variable, csr_array | None]] = [(item, None) for item in node.inputs]
    index = np.arange(evaluator.size(var))
    if form is Form.ELEMENTWISE:
        found = [(item, spread(elements, item, var)) for item in node.inputs]
    elif (parts := linear_parts(elements, var)) is not None:
        found = parts
    elif form is Form.ROWS:
        size = evaluator.size(node.inputs[0])
        rows = picking(elements.along(node.inputs[0], node.op.axis), size)
        found = [(node.inputs[0], csr_array(rows.T @ rows) if index.size == size else rows)]
    elif form is Form.PRODUCT and (products := elements.contraction(var, index, _MOST_ENTRIES)):
        sides = zip(node.inputs, products)
        found = [(item, picking(own, evaluator.size(item), products[2])) for item, own in sides]
    return [(item, step) for item, step in found if elements.depends(item)]


def colours(pattern: csr_array, sources: Layout) -> np.ndarray:
    """Colour the sources' elements so that no row has two alike. Unread ones get -1."""
    result = np.full(sources.size, -1)
    count = 0
    for part in sources.slices.values():
        own = csr_array(pattern[:, part])
        own.sort_indices()
        rank = np.arange(own.nnz) - np.repeat(own.indptr[:-1], np.diff(own.indptr))
        found = np.full(part.stop - part.start, -1)
        found[own.indices] = rank
        if (found[own.indices] != rank).any():  # An element has other ranks in other rows.
            found[found >= 0] = np.arange(np.count_nonzero(found >= 0))
        result[part] = np.where(found < 0, -1, found + count)
        count += found.max(initial=-1) + 1
    return result
