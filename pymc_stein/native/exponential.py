"""The exponential of a vector, in a form that the compiler can vectorise.

Numba calls the C library's ``exp`` for one number at a time, which is most of the cost of a sum
over sites. This one is right to two units in the last place.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_stein.native.calls import fused

_ROUNDER = 1.5 * 2.0**52
"""Adding this rounds a double to a whole number, and leaves that in its last bits."""
_LOG_TWO = (0.693147180369123816490, 1.90821492927058770002e-10)
"""In two parts, the first so short that its multiples are exact (Cody and Waite's reduction)."""
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_LOWEST = -700.0


@intrinsic
def _times_power_of_two(typing_context: Any, value: Any, rounded: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, power = (builder.bitcast(item, ir.IntType(64)) for item in arguments)
        exponent = builder.shl(power, ir.Constant(ir.IntType(64), 52))
        return builder.bitcast(builder.add(value, exponent), ir.DoubleType())

    return types.float64(types.float64, types.float64), generate


@fused
def exponentiate(values: np.ndarray) -> None:
    """Replace numbers that are not positive by their exponentials, and those below -700 by zero."""
    for k in range(values.size):
        x = values[k]
        rounded = x * (1 / np.log(2.0)) + _ROUNDER
        whole = rounded - _ROUNDER
        rest = (x - whole * _LOG_TWO[0]) - whole * _LOG_TWO[1]
        total = 0.0
        for coefficient in _TAYLOR:
            total = total * rest + coefficient
        values[k] = _times_power_of_two(total, rounded) if x > _LOWEST else 0.0
