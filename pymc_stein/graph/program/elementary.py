"""Kernels for the elementary functions.

The C library's ``exp`` and ``log`` take one number at a time. These have no branch, so that the
compiler vectorises them. They are right to two units in the last place, for every double.
"""

import math
from typing import Any

import numpy as np

from pymc_stein.graph.program.operations import Code
from pymc_stein.graph.program.pointers import bits_of, from_bits
from pymc_stein.native.calls import fused, lean

_ROUNDER = 1.5 * 2.0**52
"""Adding this rounds a double to a whole number, and leaves that in its last bits."""
_LOG_TWO_HIGH = 0.693147180369123816490
"""So short that its multiples are exact (Cody and Waite's reduction)."""
_LOG_TWO_LOW = 1.90821492927058770002e-10
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(2, 14))
_ATANH_SERIES = tuple(2 / k for k in range(3, 27, 2))
_BITS_OF_ONE = 1023 << 52
_BITS_OF_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))
_BITS_OF_ROUNDER = int(np.float64(_ROUNDER).view(np.int64))


@fused
def _polynomial(x: float, c: tuple[float, ...]) -> float:
    """Sum twelve terms by Estrin's scheme, whose steps need not wait for each other."""
    square = x * x
    fourth = square * square
    low = (c[0] + c[1] * x) + (c[2] + c[3] * x) * square
    middle = (c[4] + c[5] * x) + (c[6] + c[7] * x) * square
    high = (c[8] + c[9] * x) + (c[10] + c[11] * x) * square
    return low + (middle + high * fourth) * fourth


@fused
def exponentials(count: int, out: Any, values: Any) -> None:
    """Write the exponential of each value."""
    for i in range(count):
        x = values[i]
        x = -750.0 if x < -750.0 else x
        x = 710.0 if x > 710.0 else x
        whole = (x * (1 / math.log(2.0)) + _ROUNDER) - _ROUNDER
        rest = (x - whole * _LOG_TWO_HIGH) - whole * _LOG_TWO_LOW
        total = 1.0 + (rest + rest * rest * _polynomial(rest, _EXP_SERIES))
        # The power of two comes in halves, since near the ends of the range it is not a double.
        half = 0.5 * whole + _ROUNDER
        other = (whole - (half - _ROUNDER)) + _ROUNDER
        total *= from_bits((bits_of(half) << 52) + _BITS_OF_ONE)
        out[i] = total * from_bits((bits_of(other) << 52) + _BITS_OF_ONE)


@fused
def logarithms(count: int, out: Any, values: Any) -> None:
    """Write the logarithm of each value."""
    for i in range(count):
        x = values[i]
        tiny = x < 1e-300
        bits = bits_of(x * 2.0**100 if tiny else x) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
        # Now x = 2 ** power * (1 + f), where 1 + f is within a factor of root two of one.
        power = from_bits(((bits >> 52) & 0x7FF) + _BITS_OF_ROUNDER) - _ROUNDER
        power -= 1123.0 if tiny else 1023.0
        f = from_bits((bits & ((1 << 52) - 1)) + _BITS_OF_ROOT_HALF) - 1.0
        s = f / (2.0 + f)
        total = s * s * _polynomial(s * s, _ATANH_SERIES)
        result = power * _LOG_TWO_HIGH + (f - (s * (f - total) - power * _LOG_TWO_LOW))
        result = result if x < np.inf else x
        result = -np.inf if x == 0.0 else result
        out[i] = np.nan if x < 0.0 else result


@lean
def one_at_a_time(code: int, x: float, y: float) -> float:
    """Apply an operation that is not vectorised."""
    if code == Code.POWER:
        return x**y
    if code == Code.FLOOR:
        return np.floor(x)
    if code == Code.TRUNC:
        return np.trunc(x)
    if code == Code.RINT:
        return np.rint(x)
    if code == Code.SIGN:
        return np.sign(x)
    if code == Code.FLOOR_DIVIDE:
        return np.floor_divide(x, y)
    if code == Code.MOD:
        return np.mod(x, y)
    if code == Code.BITWISE_AND:
        return float(int(x) & int(y))
    if code == Code.SINGLE:
        return float(np.float32(x))
    if code == Code.EXPM1:
        return math.expm1(x)
    if code == Code.LOG1MEXP:
        return math.log1p(-math.exp(x)) if x < -math.log(2.0) else math.log(-math.expm1(x))
    if code == Code.SIN:
        return math.sin(x)
    if code == Code.COS:
        return math.cos(x)
    if code == Code.TAN:
        return math.tan(x)
    if code == Code.ARCSIN:
        return math.asin(x)
    if code == Code.ARCCOS:
        return math.acos(x)
    if code == Code.ARCTAN:
        return math.atan(x)
    if code == Code.ARCTAN2:
        return math.atan2(x, y)
    if code == Code.SINH:
        return math.sinh(x)
    if code == Code.COSH:
        return math.cosh(x)
    if code == Code.TANH:
        return math.tanh(x)
    if code == Code.ARCSINH:
        return math.asinh(x)
    if code == Code.ARCCOSH:
        return math.acosh(x)
    return math.atanh(x)
