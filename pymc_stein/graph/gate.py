"""The one place that decides whether an op may be looked through, and as what.

Every op is opaque until it is proved here that it means the same at every point: its operands'
shapes never change, its indices are what they seem, and its type keeps the values that it is given.
"""

from enum import Enum, auto

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.ops import ROW_OPS, is_foreign, op_name
from pymc_stein.graph.shapes import sizing_inputs
from pymc_stein.graph.subscripts import READ_OPS, WRITE_OPS

SAME_ORDER = {
    "Reshape",
    "SpecifyShape",
    "JoinDims",
    "SplitDims",
    "ViewOp",
    "DeepCopyOp",
    "Identity",
    "ScalarFromTensor",
    "TensorFromScalar",
    "Assert",
    "CheckAndRaise",
    "CheckParameterValue",
}
"""These keep their first input's elements in their order."""
_REARRANGE_FIRST = {"DimShuffle", "Alloc", "Split", "ExtractDiag", "Repeat"}
_ARITHMETIC = {"Add", "Sub", "Mul", "Neg", "TrueDiv", "Sum"}
_CONNECTIVES = {"Invert", "AND", "OR"}
_KEEP_FINITE = {"Add", "Sub", "Mul", "Neg", "Sum", "Cast", "Switch", "Sqr", "Abs", "Maximum"}
_KEEP_FINITE |= {"Minimum", "Exp", "Sigmoid", "Softplus", "Tanh", "Sin", "Cos", "Softmax", "Dot"}


class Form(Enum):
    """How the elements of a result come from those of its operands."""

    OPAQUE = auto()
    REARRANGEMENT = auto()
    """Each is a copy of one, from a fixed place."""
    LOOKUP = auto()
    """Each is a copy of one, from a place that whole numbers give."""
    ELEMENTWISE = auto()
    ROWS = auto()
    """Each comes from one row along some axes."""
    PRODUCT = auto()
    INCREMENT = auto()


class Gate:
    """What has been proved of the ops of one graph."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self._verdicts: dict[Variable, tuple[Form, str]] = {}

    def form(self, var: Variable) -> Form:
        """Return the form in which a variable's op may be read."""
        return self._verdict(var)[0]

    def obstacle(self, var: Variable) -> str:
        """Say why a variable's elements cannot be followed."""
        usual = f"the sites pass through {op_name(var)}, which has no elementwise form"
        return self._verdict(var)[1] or usual

    def algebra(self, var: Variable) -> str:
        """Name the operation on real numbers that an op is, or return "" if it is none.

        A boolean sum is an "or", a sum of bytes wraps round, and a float added to an integer is
        cut off. The names are PyTensor's, with "Dot" for any product and "Increment".
        """
        form = self.form(var)
        name = op_name(var)
        if form is Form.ELEMENTWISE and name == "Cast":
            return name if np.can_cast(var.owner.inputs[0].dtype, var.dtype) else ""
        if form in (Form.PRODUCT, Form.INCREMENT):
            name = "Dot" if form is Form.PRODUCT else "Increment"
        elif form not in (Form.ELEMENTWISE, Form.ROWS) or name not in _ARITHMETIC:
            return ""
        operands = var.owner.inputs[:2] if form is Form.INCREMENT else var.owner.inputs
        # A sum of unsigned numbers is unsigned, and cannot fall below zero.
        wide = var.dtype == "int64" or (var.dtype, name) == ("uint64", "Sum")
        whole = wide and all(np.can_cast(item.type.dtype, var.dtype) for item in operands)
        return name if whole or var.dtype.startswith("float") else ""

    def logic(self, var: Variable) -> str:
        """Name the operation on truth values that an op is. On integers, "and" is bitwise."""
        form = self.form(var)
        name = op_name(var)
        if form is Form.ROWS and name in {"All", "Any"}:
            return name
        if form is Form.ELEMENTWISE and name == "Switch":
            return name
        connective = form is Form.ELEMENTWISE and name in _CONNECTIVES and var.dtype == "bool"
        return name if connective else ""

    def is_finite(self, var: Variable, varies: set[Variable]) -> bool:
        """Tell whether no change in some variables makes an element infinite or NaN.

        Only then is zero times that element zero. ``varies`` holds all that those reach.
        """
        for node in toposort([var]):
            output = node.outputs[0]
            if output not in varies or not output.type.dtype.startswith("float"):
                continue
            copies = self.form(output) in (Form.REARRANGEMENT, Form.LOOKUP)
            if not copies and op_name(output) not in _KEEP_FINITE:
                return False
            fixed = filter(self.evaluator.is_fixed, filter(_is_dense_real, node.inputs))
            if not all(np.isfinite(self.evaluator.fixed_value(item)).all() for item in fixed):
                return False
        return True

    def _verdict(self, var: Variable) -> tuple[Form, str]:
        if var not in self._verdicts:
            self._verdicts[var] = self._examine(var)
        return self._verdicts[var]

    def _examine(self, var: Variable) -> tuple[Form, str]:
        node = var.owner
        name = op_name(var)
        if node is None:
            return Form.OPAQUE, ""
        steady = all(map(self.evaluator.has_fixed_shape, [var, *node.inputs]))
        if not steady or not all(map(self.evaluator.is_fixed, sizing_inputs(node))):
            return Form.OPAQUE, f"the shapes at a {name} are not known to stay the same"
        if is_foreign(node):  # A scalar op is elementwise whoever wrote it.
            return (Form.ELEMENTWISE if isinstance(node.op, Elemwise) else Form.OPAQUE), ""
        if name in {"Dot", "StructuredDot"}:
            return Form.PRODUCT, ""
        if hasattr(node.op, "core_op"):
            return Form.OPAQUE, ""
        if places := copied_inputs(node):
            return self._copying(var, places)
        if isinstance(node.op, WRITE_OPS):
            return (Form.OPAQUE if getattr(node.op, "ignore_duplicates", 0) else Form.INCREMENT), ""
        if isinstance(node.op, Elemwise):
            return Form.ELEMENTWISE, ""
        return (Form.ROWS if isinstance(node.op, CAReduce) or name in ROW_OPS else Form.OPAQUE), ""

    def _copying(self, var: Variable, places: list[int]) -> tuple[Form, str]:
        node = var.owner
        name = op_name(var)
        if not all(np.can_cast(node.inputs[k].type.dtype, var.type.dtype) for k in places):
            return Form.OPAQUE, f"a {name} changes values by storing them as {var.type.dtype}"
        others = [item for k, item in enumerate(node.inputs) if k not in places]
        if name in SAME_ORDER or name == "Second" or all(map(self.evaluator.is_fixed, others)):
            return Form.REARRANGEMENT, ""
        return (Form.LOOKUP if isinstance(node.op, READ_OPS) else Form.OPAQUE), ""


def copied_inputs(node: Apply) -> list[int]:
    """Return the places of the inputs whose elements an op only copies. Most ops have none."""
    name = op_name(node.outputs[0])
    if name in SAME_ORDER or name in _REARRANGE_FIRST or isinstance(node.op, READ_OPS):
        return [0]
    if name == "Second":
        return [1]
    if name in {"Join", "MakeVector"}:
        return [k for k, item in enumerate(node.inputs) if item.ndim > 0 or name == "MakeVector"]
    return [0, 1] if isinstance(node.op, WRITE_OPS) and node.op.set_instead_of_inc else []


def _is_dense_real(var: Variable) -> bool:
    return getattr(var.type, "dtype", "").startswith("float") and not hasattr(var.type, "format")
