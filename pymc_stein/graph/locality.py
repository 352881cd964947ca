"""Follow each element of an array to the one site and the one coefficient that it is made of."""

from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_stein.graph.elements import Elements
from pymc_stein.graph.gate import Form
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.ops import op_name

_ODD = np.uint64(0x9E3779B97F4A7C15)


class Local(NamedTuple):
    """For each element of an array. A site or a coefficient is its place in a layout, or -1."""

    site: np.ndarray
    coefficient: np.ndarray
    formula: np.ndarray
    """A hash of how it is computed, so that equal numbers mean equal functions."""

    def take(self, index: np.ndarray) -> "Local":
        """Return some of the elements."""
        return Local(*(part[index] for part in self))


def _mixed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    result = (first ^ (first >> np.uint64(31))) * _ODD + second
    return (result ^ (result >> np.uint64(29))) * _ODD


class Locality:
    """Reads the arrays of one graph. If ``affine``, each must be a line in its coefficient."""

    def __init__(
        self, elements: Elements, sites: Layout, coefficients: Layout, affine: bool = True
    ) -> None:
        self.elements = elements
        self.evaluator = elements.evaluator
        self._affine = affine
        self._layouts = (sites, coefficients)
        self._found: dict[Variable, Local | None] = {}
        self._serials: dict[object, int] = {}

    def of(self, var: Variable) -> Local | None:
        """Return what each element is made of, or None if some element is not local."""
        if var not in self._found:
            self._found[var] = self._read(var)
        return self._found[var]

    def _unique(self, key: object, index: np.ndarray) -> np.ndarray:
        serial = self._serials.setdefault(key, len(self._serials) + 1)
        return _mixed(np.full(index.size, serial, dtype=np.uint64), index.astype(np.uint64))

    def _read(self, var: Variable) -> Local | None:
        index = np.arange(self.evaluator.size(var))
        none = np.full(index.size, -1)
        form = self.elements.gate.form(var)
        places = [own.positions([var]) if var in own.slices else none for own in self._layouts]
        if self.evaluator.is_fixed(var) and form is not Form.PRODUCT:
            bits = np.ravel(self.evaluator.fixed_value(var)).astype(float).view(np.uint64)
            return Local(none, none, bits)
        if var.owner is not None and form is Form.REARRANGEMENT:
            return self._rearranged(var, index)
        if var.owner is not None and form is Form.ELEMENTWISE and len(var.owner.outputs) == 1:
            return self._elementwise(var, index)
        if var.owner is None or not self.elements.depends(var):
            return Local(places[0], places[1], self._unique(var, index))
        return self._looked_up(var, index) if form is Form.LOOKUP else None

    def _rearranged(self, var: Variable, index: np.ndarray) -> Local | None:
        result = Local(index.copy(), index.copy(), index.astype(np.uint64))
        for source, own, used in self.elements.origins(var, index) or []:
            if (found := self.of(source)) is None:
                return None
            for whole, part in zip(result, found):
                whole[used] = part[own[used]]
        return result

    def _operands(self, operands: list[tuple[Variable, np.ndarray]]) -> list[Local] | None:
        found = [(self.of(item), own) for item, own in operands]
        known = [local.take(own) for local, own in found if local is not None]
        return known if len(known) == len(found) else None

    def _elementwise(self, var: Variable, index: np.ndarray) -> Local | None:
        if (parts := self._operands(self.elements.operands(var, index))) is None:
            return None
        if self._affine and not self._keeps_lines(var, [p.coefficient >= 0 for p in parts]):
            return None
        if op_name(var) in {"Add", "Mul"}:  # The order of the operands means nothing.
            formulas = np.sort([part.formula for part in parts], axis=0)
            parts = [part._replace(formula=own) for part, own in zip(parts, formulas)]
        return _joined(parts, self._unique(var.owner.op, 0 * index))

    def _keeps_lines(self, var: Variable, moving: list[np.ndarray]) -> bool:
        name = self.elements.gate.algebra(var) or op_name(var)
        if not np.any(moving):
            return True
        if not var.dtype.startswith("float"):
            return False
        if self.elements.gate.logic(var) == "Switch":
            return not moving[0].any()
        if not self.elements.gate.algebra(var):
            return False
        if name == "Mul":
            return bool((np.sum(moving, axis=0) <= 1).all())
        return name != "TrueDiv" or not moving[1].any()

    def _looked_up(self, var: Variable, index: np.ndarray) -> Local | None:
        """Read ``scales[z]``, where no site and no coefficient is in the array."""
        if self.elements.depends(var.owner.inputs[0]):
            return None
        start, moving = self.elements.lookup(var, index)
        parts = self._operands([(item, own) for item, own, _, _ in moving])
        if parts is None or any((part.coefficient >= 0).any() for part in parts):
            return None
        return _joined(parts, self._unique(var, start))


def agreed(places: list[np.ndarray]) -> np.ndarray | None:
    """Return the one place that some arrays name for each element, or None if they name two."""
    result = np.max(places, axis=0)
    return result if all(((own < 0) | (own == result)).all() for own in places) else None


def _joined(parts: list[Local], formula: np.ndarray) -> Local | None:
    site = agreed([part.site for part in parts])
    coefficient = agreed([part.coefficient for part in parts])
    for part in parts:
        formula = _mixed(formula, part.formula)
    return None if site is None or coefficient is None else Local(site, coefficient, formula)
