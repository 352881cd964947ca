"""Tabulate a term that cannot be read, by evaluating it in every state of its few sites."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_stein.factors.sites import Sites
from pymc_stein.factors.tables import Table
from pymc_stein.graph.elements import Elements
from pymc_stein.graph.gradients import pull_back
from pymc_stein.graph.rewriting import substitute


def sites_read(term: Variable, sites: Sites, elements: Elements) -> np.ndarray:
    """Return the sites that a term may depend on: whole variables, but for parts picked out."""
    found = [np.empty(0, dtype=np.int64)]
    slices = sites.layout.slices
    for node in toposort([term]):
        for var in set(node.inputs).intersection(slices):
            for result in filter(elements.depends, node.outputs):
                origins = elements.origins(result, elements.numbered(result).ravel())
                picked = [own for source, own, _ in origins or [] if source is var]
                whole = [elements.numbered(var).ravel()] * (origins is None)
                found += [slices[var].start + own for own in picked + whole]
    return np.unique(np.concatenate(found))


class Enumeration:
    """A term's value, and its gradient, in each state of some sites.

    Attributes
    ----------
    table : Table
        Its values are a free variable, for which ``values`` is the expression.
    work : int
        About how many numbers one evaluation of the table touches.
    """

    def __init__(
        self,
        term: Variable,
        own: np.ndarray,
        sites: Sites,
        elements: Elements,
        parameters: Sequence[Variable],
    ) -> None:
        sizes = sites.size[own]
        count = int(sizes.prod())
        strides = np.cumprod(sizes) // sizes
        self.table = Table(pt.tensor(dtype="float64", shape=(1, count)), own[None], strides[None])
        arrays = [v for v in ancestors([term]) if type(v.type) is pt.TensorType]
        largest = max(elements.evaluator.size(v) for v in arrays if elements.depends(v))
        self.work = count * (largest + 100)  # A step of the loop costs about a hundred numbers.
        self._read = [var for var in parameters if var in set(arrays)]
        self._term = term
        self._own = own
        self._sites = sites
        self._states = sites.origin[own] + np.arange(count)[:, None] // strides % sizes

    def in_each_state(self, outputs: list[Variable]) -> list[Variable]:
        """Return some expressions in every state of the sites, along a new first axis."""

        def at(values: Variable) -> list[Variable]:
            state = pt.constant(self._sites.origin)[self._own].set(values)
            return substitute(outputs, self._sites.layout.sections(state))

        found = pytensor.scan(at, sequences=[pt.constant(self._states)], return_updates=False)
        return list(found) if isinstance(found, list | tuple) else [found]

    @cached_property
    def values(self) -> Variable:
        """The table's values."""
        return self.in_each_state([self._term])[0].reshape(self.table.values.type.shape)

    def with_gradient(self, weights: Variable) -> tuple[Variable, dict[Variable, Variable]] | None:
        """Return the values, and from the same loop the gradient of their weighted sum, if any."""
        slopes = pull_back({self._term: pt.ones((), "float64")}, self._read)
        if slopes is None:
            return None
        values, *stacked = self.in_each_state([self._term, *slopes])
        gradient = {}
        for var, own in zip(self._read, stacked):
            column = weights.ravel().dimshuffle(0, *["x"] * var.ndim)
            gradient[var] = pt.switch(column > 0, column * own, 0.0).sum(axis=0).astype(var.dtype)
        return values.reshape(self.table.values.type.shape), gradient
