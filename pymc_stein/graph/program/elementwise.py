"""PyTensor's scalar ops as operations on cells.

Every number is a double. That holds booleans, and integers up to 2**53, exactly.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from pymc_stein.graph.program.cells import Cells, constant, is_slot, numbers
from pymc_stein.graph.program.operations import Code, NotCovered
from pymc_stein.graph.program.stable_forms import sigmoid, softplus
from pymc_stein.graph.program.tape import Tape

_DIRECT = {
    "Add": Code.ADD,
    "Sub": Code.SUBTRACT,
    "Mul": Code.MULTIPLY,
    "TrueDiv": Code.DIVIDE,
    "IntDiv": Code.FLOOR_DIVIDE,
    "Pow": Code.POWER,
    "Neg": Code.NEGATIVE,
    "Sqr": Code.SQUARE,
    "LT": Code.LESS,
    "LE": Code.LESS_EQUAL,
    "EQ": Code.EQUAL,
    "Switch": Code.WHERE,
    "RoundHalfToEven": Code.RINT,
} | {
    name: Code[name.upper()]
    for name in (
        *("Abs", "Sign", "Floor", "Trunc", "Mod", "Maximum", "Minimum", "Sqrt"),
        *("Exp", "Expm1", "Log", "Log1p", "Log1mexp"),
        *("Sin", "Cos", "Tan", "ArcSin", "ArcCos", "ArcTan", "ArcTan2"),
        *("Sinh", "Cosh", "Tanh", "ArcSinh", "ArcCosh", "ArcTanh"),
        *("Gamma", "GammaLn", "Psi", "TriGamma", "Erf", "Erfc", "Erfcx", "Erfinv", "Erfcinv"),
        *("GammaInc", "GammaIncC", "GammaIncInv", "GammaIncCInv", "BetaInc", "BetaIncInv"),
        *("Owens_t", "Jv", "Ive", "Kve"),
    )
}
_ASSOCIATIVE = {"Add", "Mul", "Maximum", "Minimum"}
_CAN_OVERFLOW = {"Add", "Sub", "Mul", "Pow", "Neg", "Sqr", "Abs", "IntDiv", "Invert"}


def _not(tape: Tape, x: Cells) -> Cells:
    return tape.apply(Code.EQUAL, x, 0.0)


def _clip(tape: Tape, x: Cells, low: Cells, high: Cells) -> Cells:
    f = tape.apply
    below_top = f(Code.WHERE, f(Code.LESS, high, x), high, x)
    return f(Code.WHERE, f(Code.LESS, x, low), low, below_top)


def _ceil(tape: Tape, x: Cells) -> Cells:
    f = tape.apply
    return f(Code.NEGATIVE, f(Code.FLOOR, f(Code.NEGATIVE, x)))


def _round_away(tape: Tape, x: Cells) -> Cells:
    f = tape.apply
    return f(Code.MULTIPLY, f(Code.SIGN, x), f(Code.FLOOR, f(Code.ADD, f(Code.ABS, x), 0.5)))


def _bessel_i(tape: Tape, order: Cells | float, x: Cells) -> Cells:
    f = tape.apply
    return f(Code.MULTIPLY, f(Code.IVE, order, x), f(Code.EXP, f(Code.ABS, x)))


def _polygamma(tape: Tape, order: Cells, x: Cells) -> Cells:
    if not np.isin(numbers(order), (0, 1)).all():
        raise NotCovered("PolyGamma")
    return tape.apply(Code.WHERE, order, tape.apply(Code.TRIGAMMA, x), tape.apply(Code.PSI, x))


_COMPOSED: dict[str, Callable[..., Cells]] = {
    "Identity": lambda t, x: x,
    "Second": lambda t, x, y: np.broadcast_arrays(x, y)[1],
    "GT": lambda t, x, y: t.apply(Code.LESS, y, x),
    "GE": lambda t, x, y: t.apply(Code.LESS_EQUAL, y, x),
    "NEQ": lambda t, x, y: _not(t, t.apply(Code.EQUAL, x, y)),
    "IsNan": lambda t, x: _not(t, t.apply(Code.EQUAL, x, x)),
    "IsInf": lambda t, x: t.apply(Code.EQUAL, t.apply(Code.ABS, x), np.inf),
    "Clip": _clip,
    "Ceil": _ceil,
    "RoundHalfAwayFromZero": _round_away,
    "Reciprocal": lambda t, x: t.apply(Code.DIVIDE, 1.0, x),
    "Log2": lambda t, x: t.apply(Code.DIVIDE, t.apply(Code.LOG, x), np.log(2.0)),
    "Log10": lambda t, x: t.apply(Code.DIVIDE, t.apply(Code.LOG, x), np.log(10.0)),
    "Exp2": lambda t, x: t.apply(Code.POWER, 2.0, x),
    "Sigmoid": sigmoid,
    "Softplus": softplus,
    "NdtriExp": lambda t, x: t.apply(Code.NDTRI_EXP, x),
    "PolyGamma": _polygamma,
    "J0": lambda t, x: t.apply(Code.JV, 0.0, x),
    "J1": lambda t, x: t.apply(Code.JV, 1.0, x),
    "Iv": _bessel_i,
    "I0": lambda t, x: _bessel_i(t, 0.0, x),
    "I1": lambda t, x: _bessel_i(t, 1.0, x),
    "I0e": lambda t, x: t.apply(Code.IVE, 0.0, x),
    "I1e": lambda t, x: t.apply(Code.IVE, 1.0, x),
}


def _logic(tape: Tape, name: str, a: Cells, b: Cells) -> Cells:
    f = tape.apply
    if name == "AND":
        return np.where(a == b, a, f(Code.MULTIPLY, a, b))
    if name == "XOR":
        return _not(tape, f(Code.EQUAL, a, b))
    # A switch on whichever of the two is known needs no instruction.
    known = ~is_slot(b)
    return f(Code.WHERE, np.where(known, b, a), 1.0, np.where(known, a, b))


def _bitwise(tape: Tape, name: str, a: Cells, b: Cells) -> Cells:
    f = tape.apply
    both = f(Code.BITWISE_AND, a, b)
    if name == "AND":
        return both
    either = f(Code.SUBTRACT, f(Code.ADD, a, b), both)
    return either if name == "OR" else f(Code.SUBTRACT, either, both)


def wrapped(tape: Tape, x: Cells, dtype: str) -> Cells:
    """Return whole numbers as a type of integer or boolean holds them."""
    f = tape.apply
    if dtype == "bool":
        return _not(tape, _not(tape, x))
    if not dtype.endswith(("int8", "int16", "int32")):
        return x
    low = float(np.iinfo(dtype).min)
    span = float(np.iinfo(dtype).max) + 1 - low
    return f(Code.ADD, f(Code.MOD, f(Code.SUBTRACT, x, low), span), low)


def cast(tape: Tape, x: Cells, old: str, new: str) -> Cells:
    """Convert numbers from one type to another."""
    if np.can_cast(old, new):
        return x
    if new.startswith("float"):
        return tape.apply(Code.SINGLE, x)
    if old.startswith("float") and new != "bool":
        x = tape.apply(Code.TRUNC, x)
    return wrapped(tape, x, new)


def _whole_quotient(tape: Tape, name: str, result: Cells, divisor: Cells) -> Cells:
    """Give integer powers and divisions the value that compiled code does, where Python raises."""
    f = tape.apply
    if name == "Pow":
        return f(Code.TRUNC, f(Code.OFFSET, result))
    return f(Code.WHERE, divisor, result, 0.0)


def apply_scalar_op(tape: Tape, name: str, operands: Sequence[Cells], dtype: str) -> Cells:
    """Apply the scalar op of some name, whose result has some type."""
    if name in ("AND", "OR", "XOR"):
        return reduce(partial(_logic if dtype == "bool" else _bitwise, tape, name), operands)
    if name == "Invert" and dtype == "bool":
        return _not(tape, *operands)
    if name == "Invert":
        result = tape.apply(Code.SUBTRACT, -1.0, *operands)
    elif name in _ASSOCIATIVE:
        result = reduce(partial(tape.apply, _DIRECT[name]), operands)
    elif name in _DIRECT:
        result = tape.apply(_DIRECT[name], *operands)
    elif name in _COMPOSED:
        result = _COMPOSED[name](tape, *operands)
    else:
        raise NotCovered(name)
    if dtype == "float32" and not is_slot(result).any():
        return constant(numbers(result).astype(dtype))
    if "int" in dtype and name in ("Pow", "IntDiv", "Mod"):
        result = _whole_quotient(tape, name, result, operands[1])
    return wrapped(tape, result, dtype) if name in _CAN_OVERFLOW else result
