"""Write a mean as an offset plus a matrix of data times *effects*.

An effect is a function of at most one site, and a line in at most one coefficient, such as
``z[j] * beta[j]``. Other variables may enter the effects and the offset, and not the matrix.
"""

from functools import reduce

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.basic import Variable
from scipy.sparse import csr_array

from pymc_stein.graph.linear import factors_of, linear_parts, picking, spread, weights_of
from pymc_stein.graph.locality import Local, Locality
from pymc_stein.graph.rewriting import flatten


class NotLinear(Exception):
    """A part of a mean is no sum of effects. That part is the argument."""


class Predictor:
    """One vector of means, taken apart.

    Attributes
    ----------
    effects : TensorVariable
        A vector, of which ``local`` describes the elements.
    matrix : csr_array
        From the effects to the means.
    offset : TensorVariable
    """

    def __init__(self, mean: Variable, locality: Locality) -> None:
        self._locality = locality
        self._elements = locality.elements
        self._evaluator = locality.evaluator
        self._leaves: list[tuple[Variable, csr_array, Local]] = []
        count = self._evaluator.size(mean)
        self.offset = pt.constant(np.zeros(count))
        self._split(mean, picking(np.arange(count), count), [])
        self._merge()

    def _split(self, var: Variable, matrix: csr_array, scales: list[Variable]) -> None:
        """Add ``matrix @ var``, times some scalars that are not data."""
        scaled = pt.mul(var, *scales) if scales else var
        if not self._elements.depends(scaled):
            self._add_offset(scaled, matrix)
            return
        local = self._locality.of(scaled)
        if local is not None and _one_effect_each(local):
            self._leaves.append((scaled, matrix, local))
        elif self._elements.depends(var) and self._split_op(var, matrix, scales):
            return
        elif local is not None:
            self._leaves.append((scaled, matrix, local))
        else:
            raise NotLinear(scaled)

    def _split_op(self, var: Variable, matrix: csr_array, scales: list[Variable]) -> bool:
        if var.owner is None:
            return False
        if self._elements.gate.algebra(var) == "Mul":
            return self._split_product(var, matrix, scales)
        parts = linear_parts(self._elements, var)
        for operand, step in parts or []:
            self._split(operand, matrix @ step, scales)
        return parts is not None

    def _split_product(self, var: Variable, matrix: csr_array, scales: list[Variable]) -> bool:
        """Move the data into the matrix, and carry the scalars on to the effects."""
        evaluator = self._evaluator
        factors = factors_of(var)
        fixed = list(filter(evaluator.is_fixed, factors))
        scalars = [v for v in factors if v not in fixed and evaluator.size(v) == 1]
        arrays = [v for v in factors if v not in fixed and v not in scalars]
        if not fixed and not (scalars and arrays):
            return False
        inner = reduce(pt.mul, [item.astype("float64") for item in arrays or scalars])
        step = weights_of(evaluator, fixed, var) @ spread(self._elements, inner, var)
        self._split(inner, matrix @ step, scales + [v.reshape(()) for v in scalars if arrays])
        return True

    def _add_offset(self, var: Variable, matrix: csr_array) -> None:
        entries = matrix.tocoo()
        terms = entries.data * flatten([var])[entries.col]
        self.offset = self.offset[entries.row].inc(terms)

    def _merge(self) -> None:
        """Give equal effects one column, and drop those that reach no mean."""
        variables, matrices, found = zip(*self._leaves)
        local = Local(*map(np.concatenate, zip(*found)))
        matrix = csr_array(scipy.sparse.hstack(matrices))
        used = np.flatnonzero(np.bincount(matrix.indices, minlength=matrix.shape[1]))
        _, first, which = np.unique(local.formula[used], return_index=True, return_inverse=True)
        merging = csr_array((np.ones(used.size), (used, which)), (matrix.shape[1], first.size))
        self.matrix = matrix @ merging
        self.local = local.take(used[first])
        self.effects = flatten(variables)[used[first]]


def _one_effect_each(local: Local) -> bool:
    """Tell whether every element has a coefficient or is a constant, and each has one formula."""
    distinct = local.take(np.unique(local.formula, return_index=True)[1])
    own = distinct.coefficient[distinct.coefficient >= 0]
    return own.size > 0 and np.unique(own).size == own.size and distinct.site.size <= own.size + 1
