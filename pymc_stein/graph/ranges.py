"""Bounds on an expression that hold at every point, by interval arithmetic on its graph."""

import numpy as np
import pytensor.tensor as pt
import scipy.special
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import toposort

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.ops import op_name
from pymc_stein.graph.subscripts import SUBSCRIPT_OPS, WRITE_OPS

Range = tuple[float, float]
_ANYTHING = (-np.inf, np.inf)
_INCREASING = {
    "Exp": np.exp,
    "Expm1": np.expm1,
    "Sigmoid": scipy.special.expit,
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Tanh": np.tanh,
    "Erf": scipy.special.erf,
    "Sqrt": lambda x: np.sqrt(np.maximum(x, 0.0)),
    "Log": lambda x: np.log(np.maximum(x, 0.0)),
}
_SAME = {"DimShuffle", "Reshape", "SpecifyShape", "Alloc", "CheckParameterValue", "Assert"}
_SAME |= {"Max", "Min", "ViewOp"}
_FIXED = {"Softmax": (0.0, 1.0), "Erfc": (0.0, 2.0), "Sqr": (0.0, np.inf), "Abs": (0.0, np.inf)}
_FIXED |= {"Sin": (-1.0, 1.0), "Cos": (-1.0, 1.0), "Sign": (-1.0, 1.0)}
_EXTREMES = {"Maximum": max, "ScalarMaximum": max, "Minimum": min, "ScalarMinimum": min}


class Ranges:
    """The lowest and the highest value that any element of a variable can have.

    ``known`` gives the bounds of some inputs.
    """

    def __init__(self, evaluator: Evaluator, known: dict[Variable, Range] | None = None) -> None:
        self._evaluator = evaluator
        self._known: dict[Variable, Range] = dict(known or {})

    def of(self, var: Variable) -> Range:
        """Return a variable's bounds."""
        if var not in self._known:
            with np.errstate(all="ignore"):
                pending = [out for node in toposort([var], self._known) for out in node.outputs]
                for item in pending or [var]:
                    low, high = self._bounds(item)
                    self._known[item] = (low, high) if low <= high else _ANYTHING
        return self._known[var]

    def _bounds(self, var: Variable) -> Range:
        if type(var.type) is not pt.TensorType:
            return _ANYTHING
        if self._evaluator.is_fixed(var):
            value = self._evaluator.value(var)
            return (float(np.min(value)), float(np.max(value))) if np.size(value) else _ANYTHING
        if var.dtype == "bool":
            return 0.0, 1.0
        name = op_name(var)
        if name in _FIXED:
            return _FIXED[name]
        if var.owner is None:
            return _ANYTHING
        op = var.owner.op
        parts = [self.of(item) for item in var.owner.inputs]
        if name in _INCREASING:
            return _INCREASING[name](parts[0][0]), _INCREASING[name](parts[0][1])
        if name in _SAME or (isinstance(op, SUBSCRIPT_OPS) and not isinstance(op, WRITE_OPS)):
            return parts[0]
        if name == "Cast" and var.dtype.startswith("float"):
            return parts[0]
        if name in {"Switch", "Second"}:
            return min(part[0] for part in parts[1:]), max(part[1] for part in parts[1:])
        if name in _EXTREMES:
            return _EXTREMES[name](p[0] for p in parts), _EXTREMES[name](p[1] for p in parts)
        if name == "Clip" and parts[1][1] <= parts[2][0]:
            return parts[1][0], parts[2][1]
        if name in {"Prod", "Pow"} and _is_chance(parts[0]) and parts[-1][0] >= 0:
            return 0.0, 1.0
        if name == "TrueDiv" and parts[0][0] >= 0 and self._is_share(*var.owner.inputs):
            return 0.0, 1.0
        if name in {"Sum", "CumOp"} and parts[0][0] >= 0:
            if name == "CumOp" and op.mode == "mul":
                return 0.0, 1.0 if _is_chance(parts[0]) else np.inf
            terms = int(np.prod(self._evaluator.shape(var.owner.inputs[0])))
            return 0.0, parts[0][1] * max(terms, 1)
        return _arithmetic(name, parts)

    def _is_share(self, part: Variable, whole: Variable) -> bool:
        """Tell whether a quantity is one of the terms, none negative, that make up another."""
        while op_name(whole) == "DimShuffle" and whole.owner.inputs[0].ndim == 0:
            whole = whole.owner.inputs[0]
        if equal_computations([part], [whole]):
            return True
        if op_name(whole) == "Sum" and whole.ndim == 0:
            return self._is_share(part, whole.owner.inputs[0])
        terms = whole.owner.inputs if op_name(whole) == "Add" else []
        positive = all(self.of(term)[0] >= 0 for term in terms)
        return positive and any(self._is_share(part, term) for term in terms)


def _is_chance(bounds: Range) -> bool:
    return bounds[0] >= 0 and bounds[1] <= 1


def _arithmetic(name: str, parts: list[Range]) -> Range:
    if name in {"Neg", "Sub"}:
        parts = [*parts[:-1], (-parts[-1][1], -parts[-1][0])]
        name = "Add"
    if name in {"Reciprocal", "TrueDiv"} and parts[-1][0] >= 0:
        low, high = np.divide(1.0, np.abs(parts[-1][::-1]))
        parts = [*parts[:-1], (low, high)]
        name = "Mul"
    if name == "Add":
        return sum(part[0] for part in parts), sum(part[1] for part in parts)
    if name == "Mul":
        result = parts[0]
        for part in parts[1:]:
            corners = np.nan_to_num(np.outer(result, part), posinf=np.inf, neginf=-np.inf)
            result = (corners.min(), corners.max())
        return result
    if name == "Pow" and (parts[0][0] >= 0 or parts[1] == (2.0, 2.0)):
        return 0.0, np.inf
    return _ANYTHING
