"""The operations that a program applies to each element, and what they mean in NumPy."""

from collections.abc import Callable
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np
import scipy.special


class NotCovered(NotImplementedError):
    """A graph holds an op that no program can run. The message is that op's name."""


class Routine(NamedTuple):
    """A C function ``double f(void *data, double *inputs, double *outputs)``, and its data.

    It may be called from several threads at once, so it must write to nothing but its outputs.
    ``kept`` holds whatever else has to outlive the program.
    """

    name: str
    address: int
    data: np.ndarray
    kept: Any = None


class Code(IntEnum):
    """The instruction set. Unless ``_MEANINGS`` says otherwise, NumPy or SciPy has each name."""

    # These move and add up numbers.
    COPY = auto()
    FILL = auto()
    GATHER = auto()
    DOT = auto()
    SPARSE_DOT = auto()
    CALL = auto()
    # These are vectorised.
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    SCALE = auto()
    DIVIDE = auto()
    NEGATIVE = auto()
    SQUARE = auto()
    SQRT = auto()
    ABS = auto()
    MAXIMUM = auto()
    MINIMUM = auto()
    LESS = auto()
    LESS_EQUAL = auto()
    EQUAL = auto()
    WHERE = auto()
    OFFSET = auto()
    EXP = auto()
    DECAY = auto()
    LOG = auto()
    LOG1P = auto()
    SIGMOID = auto()
    SOFTPLUS = auto()
    # These take one number at a time.
    POWER = auto()
    FLOOR = auto()
    TRUNC = auto()
    RINT = auto()
    SIGN = auto()
    FLOOR_DIVIDE = auto()
    MOD = auto()
    BITWISE_AND = auto()
    SINGLE = auto()
    EXPM1 = auto()
    LOG1MEXP = auto()
    SIN = auto()
    COS = auto()
    TAN = auto()
    ARCSIN = auto()
    ARCCOS = auto()
    ARCTAN = auto()
    ARCTAN2 = auto()
    SINH = auto()
    COSH = auto()
    TANH = auto()
    ARCSINH = auto()
    ARCCOSH = auto()
    ARCTANH = auto()
    # These call a C function of one, two or three doubles.
    UNARY = auto()
    BINARY = auto()
    TERNARY = auto()
    # And these are such functions, in ``scipy.special``.
    GAMMA = auto()
    GAMMALN = auto()
    PSI = auto()
    ERF = auto()
    ERFC = auto()
    ERFCX = auto()
    ERFINV = auto()
    ERFCINV = auto()
    LOG_NDTR = auto()
    NDTRI_EXP = auto()
    OWENS_T = auto()
    GAMMAINC = auto()
    GAMMAINCC = auto()
    GAMMAINCINV = auto()
    GAMMAINCCINV = auto()
    BETAINC = auto()
    BETAINCINV = auto()
    JV = auto()
    IVE = auto()
    KVE = auto()
    # These are in ``special``. A slope is never wanted of known numbers.
    TRIGAMMA = auto()
    GAMMAINC_SLOPE = auto()
    BETAINC_SLOPE_A = auto()
    BETAINC_SLOPE_B = auto()


_MEANINGS: dict[Code, Callable[..., Any]] = {
    # A weight of zero silences even an infinite factor, as in the branch that a switch leaves out.
    Code.SCALE: lambda weight, x: np.where(weight == 0, 0.0, weight * x),
    # What is taken off before exponentials and put back after. It has no derivative.
    Code.OFFSET: lambda x: np.where(np.isfinite(x), x, 0.0),
    # The one exponential that the sigmoids and softpluses of x and of -x share.
    Code.DECAY: lambda x: np.exp(-np.abs(x)),
    Code.SIGMOID: lambda x, decay: np.where(x > 0, 1.0, decay) / (1 + decay),
    Code.SOFTPLUS: lambda x, decay: np.maximum(x, 0) + np.log1p(decay),
    Code.BITWISE_AND: lambda x, y: x.astype(np.int64) & y.astype(np.int64),
    Code.SINGLE: lambda x: x.astype(np.float32),
    Code.LOG1MEXP: lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    Code.TRIGAMMA: lambda x: scipy.special.polygamma(1, x),
}


def evaluate(code: Code, *operands: np.ndarray) -> np.ndarray:
    """Apply an operation to known numbers."""
    library = scipy.special if code > Code.TERNARY else np
    function = _MEANINGS.get(code) or getattr(library, code.name.lower())
    with np.errstate(all="ignore"):
        return function(*operands)
