"""Draw from a NumPy generator inside kernels, by address.

Numba takes longer to unpack a ``Generator`` than a small model takes to sweep. A *stream* is two
integers, the addresses of its ``next_double`` and of its state, and it advances the same state.
"""

import ctypes
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_stein.native.calls import hot


def stream_of(rng: np.random.Generator) -> np.ndarray:
    """Return a generator's stream. The caller keeps the generator alive."""
    interface: Any = rng.bit_generator.ctypes
    function = ctypes.cast(interface.next_double, ctypes.c_void_p).value
    return np.array([function, interface.state_address], dtype=np.int64)


@intrinsic
def _next_double(typing_context: Any, function: Any, state: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        prototype = ir.FunctionType(ir.DoubleType(), [pointer])
        callee = builder.inttoptr(arguments[0], prototype.as_pointer())
        return builder.call(callee, [builder.inttoptr(arguments[1], pointer)])

    return types.float64(types.int64, types.int64), generate


@hot
def uniform(stream: np.ndarray) -> float:
    """Draw from [0, 1)."""
    return _next_double(stream[0], stream[1])


@hot
def exponential(stream: np.ndarray) -> float:
    """Draw a standard exponential."""
    return -np.log1p(-uniform(stream))


@hot
def normal(stream: np.ndarray) -> float:
    """Draw a standard normal, by Box and Muller's transform."""
    return np.sqrt(2.0 * exponential(stream)) * np.cos(2.0 * np.pi * uniform(stream))
