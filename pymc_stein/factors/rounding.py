"""Tell when the rounding in a running sum could change a term by more than its last digits.

A sum that is kept up to date by differences drifts. That is harmless in a smooth function. At a
boundary it is not: a sum that should be zero and is -1e-17 fails ``>= 0`` and ``== 0``, and has no
root. Each boundary has a *margin* that is zero on it. Where the drift could reach a margin, the
running sums are in doubt, and the term is evaluated from the sites as PyMC would evaluate it.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_stein.factors.constraints import always_holds
from pymc_stein.factors.cuts import Cut
from pymc_stein.graph.gate import Form, Gate
from pymc_stein.graph.ops import ROW_OPS, inline, is_foreign, op_name
from pymc_stein.graph.ranges import Ranges
from pymc_stein.graph.rewriting import frontier, substitute

_REACH = {"float64": 1e-7, "float32": 1e-4}
"""A margin is near if this share of the summands' size could close it. Further off, the drift
leaves it nine digits, which is what a logarithm of it needs."""
_SMOOTH = ROW_OPS | {
    *("Add", "Sub", "Mul", "Neg", "Sqr", "Abs", "Maximum", "Minimum", "Clip", "Sum", "Prod"),
    *("ScalarMaximum", "ScalarMinimum", "Max", "Min", "CumOp", "SortOp", "Dot", "StructuredDot"),
    *("Exp", "Exp2", "Expm1", "Sigmoid", "Softplus", "Sin", "Cos", "ArcTan", "Sinh", "Cosh"),
    *("Tanh", "ArcSinh", "Erf", "Erfc", "Erfcx", "I0", "I1", "Shape", "Shape_i", "IsNan", "IsInf"),
}
_SOLVES = {"Solve", "SolveTriangular", "CholeskySolve"}
_COMPARISONS = {"GE", "GT", "LE", "LT", "EQ", "NEQ"}
_AT_ZERO = {"Log", "Log2", "Log10", "Log1mexp", "Sqrt", "Reciprocal", "Sign", "Switch"}
_AT_ZERO |= {"All", "Any"}
_POSITIVE = {"Exp", "Exp2", "Sigmoid", "Softplus", "Softmax", "Erfc", "Erfcx", "Cosh", "I0"}
_SCALING = {"Mul", "TrueDiv", "Neg", "Reciprocal", "Sqr", "Sqrt", "Abs", "Pow", "Cast", "Switch"}


class UnknownBoundaries(Exception):
    """A running sum reaches an op that may jump anywhere. The message names it."""


def doubt(term: Variable, cuts: Sequence[Cut], gate: Gate) -> Variable | None:
    """Return whether a term's cuts are in doubt, or None if they never can be."""
    drifting = [cut for cut in cuts if not cut.exact]
    margins = _Drift(term, [cut.vector for cut in drifting], gate).margins
    if not margins:
        return None
    pushed = substitute(margins, {cut.vector: cut.vector + _reach(cut) for cut in drifting})
    near = [(abs(old) <= abs(new - old)).any() for old, new in zip(margins, pushed)]
    return pt.stack(near).any()


def _reach(cut: Cut) -> Variable:
    """Return a distance for each element of a cut that is far beyond its drift."""

    def largest(values: Variable, axis: int | None) -> Variable:
        return pt.switch(abs(values) < np.inf, abs(values), 0.0).max(axis)

    size = pt.add(0.0, *(largest(t.values, 1).mean() * len(rows) for t, rows in cut.tables))
    if cut.columns is not None:
        size *= largest(cut.columns, None)
    # Unequal distances, so that a margin which is a difference of two elements moves too.
    uneven = 1 + np.sqrt(2 + np.arange(cut.size) + cut.serial / 7) * np.pi % 1
    return size * (_REACH.get(cut.stand_in.dtype, 1e-2) * uneven)


class _Drift:
    """Follows the drift of some vectors through a term, and collects the margins that it meets."""

    def __init__(self, term: Variable, vectors: list[Variable], gate: Gate) -> None:
        self._gate = gate
        self._ranges = Ranges(gate.evaluator)
        self._drifting = set(vectors)
        self._cancelled = set(vectors)  # These may have lost every digit, and not just the last.
        self.margins: list[Variable] = []
        for node in toposort(inline([term], vectors)):
            if self._drifting.isdisjoint(node.inputs):
                continue
            self.margins += [item for item in self._margins(node) if item not in self.margins]
            reals = [out for out in node.outputs if out.type.dtype.startswith("float")]
            self._drifting.update(reals)
            self._cancelled.update(out for out in reals if not self._keeps_digits(out))

    def _margins(self, node: Apply) -> list[Variable]:
        var = node.outputs[0]
        name = op_name(node.outputs[0])
        first = node.inputs[0]
        if is_foreign(node):
            raise UnknownBoundaries(name)
        if name in _COMPARISONS:
            return self._compared(var)
        if name in _AT_ZERO or (name == "Cast" and var.dtype == "bool"):
            return self._at_zero(first)
        if name == "TrueDiv":
            return self._at_zero(node.inputs[1])
        if name == "Pow":
            power = np.asarray(getattr(node.inputs[1], "data", -1))
            return [] if ((power >= 1) & (power % 1 == 0)).all() else self._at_zero(first)
        if name == "Log1p":
            return [] if self._is_nonnegative(first) else [first + 1]
        if name in {"GammaLn", "Gamma", "Psi"}:  # Their poles are the whole numbers from 0 down.
            poles = [first - pt.minimum(pt.round(first), 0)]
            return self._at_zero(first) if self._is_nonnegative(first) else poles
        if name in {"Floor", "Ceil", "Trunc"} or (name == "Cast" and "int" in var.dtype):
            return [first - pt.round(first)]
        if name.startswith("RoundHalf"):
            return [first - pt.floor(first) - 0.5]
        linear = name in _SOLVES and first not in self._drifting
        if linear or name in _SMOOTH or name == "Cast" or self._copies(var, Form.INCREMENT):
            return []
        raise UnknownBoundaries(name)

    def _compared(self, test: Variable) -> list[Variable]:
        left, right = test.owner.inputs
        if always_holds(test, self._gate.evaluator):
            return []
        for one, other in ((left, right), (right, left)):
            bound = np.asarray(getattr(other, "data", 1))
            if np.isinf(bound).all():
                return []
            if not bound.any():
                return self._at_zero(one)
        return [left - right]

    def _at_zero(self, var: Variable) -> list[Variable]:
        return [var] if var in self._cancelled else []

    def _keeps_digits(self, var: Variable) -> bool:
        """Tell whether a result's error is small beside the result itself."""
        name = op_name(var)
        inputs = var.owner.inputs
        if name in _POSITIVE:
            return True
        if not self._cancelled.isdisjoint(inputs):
            return False
        if name in {"Add", "Sum"}:
            return all(map(self._is_nonnegative, inputs))
        return name in _SCALING or self._copies(var)

    def _copies(self, var: Variable, *more: Form) -> bool:
        return self._gate.form(var) in (Form.REARRANGEMENT, Form.LOOKUP, *more)

    def _is_nonnegative(self, var: Variable) -> bool:
        if self._ranges.of(var)[0] < 0:
            return False
        for item in frontier([var], self._gate.evaluator.is_fixed):  # The proof rests on these.
            self._gate.evaluator.fixed_value(item)
        return True
