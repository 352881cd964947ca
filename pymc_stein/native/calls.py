"""Call a model's compiled function, by address, from kernels that are compiled only once.

A kernel that closed over a model's function would have to be compiled for every model and could
not be cached. So every such function has one signature, ``(x, floats, ints) -> (out,)``, and
kernels get a *handle*: five integers that hold its address and the places of its two data buffers.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import carray, types
from numba.extending import intrinsic

from pymc_stein.native.cache import KernelCache
from pymc_stein.native.numba_internals import address_of, cached_cfunc, cached_njit, emit_call

ARGUMENT_TYPES = (types.float64[::1], types.float64[::1], types.int64[::1])
HANDLE_SIZE = 5
_RESULT_TYPE = types.UniTuple(types.float64[:], 1)
_DEFAULTS = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Unless these are set, a function inherits them from whichever caller is compiled first.
    "forceinline": False,
    "fastmath": False,
}


def _compiler(**options: Any) -> Callable[[Any], Any]:
    """Return a decorator that compiles, with a cache on disk if any folder can be written to."""

    def decorate(function: Any) -> Any:
        return cached_njit(function, KernelCache(function), _DEFAULTS | options)

    return decorate


kernel = _compiler(_nrt=True)
"""Compile a function that Python calls."""

inner = _compiler(no_cpython_wrapper=True, _nrt=True)
"""Compile a function that only kernels call."""

lean = _compiler(no_cpython_wrapper=True, _nrt=False)
"""Compile an inner function that does not allocate, and so need not count references."""

hot = _compiler(no_cpython_wrapper=True, _nrt=False, forceinline=True)
"""Compile a lean function into the loops that call it."""

vectorised = _compiler(no_cpython_wrapper=True, _nrt=False, fastmath={"reassoc", "contract"})
"""Compile a lean loop over vectors, whose sums may be reordered."""

fused = _compiler(no_cpython_wrapper=True, _nrt=False, fastmath={"contract"})
"""Compile a lean loop that may fuse a product with a sum, and reorders nothing."""


def exported(function: Any, signature: Any) -> Callable[[], Any]:
    """Return a call that compiles a function of pointers, once, and gives it a linker's name.

    The result's ``ctypes`` serves Python. Its ``external`` serves compiled code that is cached
    on disk, which can hold a name and not an address.
    """
    on_disk = KernelCache(function)

    @cache
    def compiled() -> Any:
        result = cached_cfunc(function, signature, on_disk, {"error_model": "numpy"})
        name = f"pymc_stein{function.__name__}"
        add_symbol(name, result.address)
        result.external = types.ExternalFunction(name, signature)
        return result

    return compiled


def make_handle(dispatcher: Any, floats: np.ndarray, ints: np.ndarray) -> np.ndarray:
    """Compile a Numba function and return its handle. The caller keeps all three alive."""
    address = address_of(dispatcher, ARGUMENT_TYPES)
    fields = [address, floats.ctypes.data, floats.size, ints.ctypes.data, ints.size]
    return np.array(fields, dtype=np.int64)


def as_rows(rows: np.ndarray) -> np.ndarray:
    """Return rows as the one type of array that kernels are compiled for."""
    return np.require(rows, np.float64, ["C", "W"])


@intrinsic
def _as_pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


@intrinsic
def _call_address(typing_context: Any, address: Any, x: Any, floats: Any, ints: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        callee = _RESULT_TYPE(*ARGUMENT_TYPES)
        return emit_call(context, builder, arguments[0], callee, arguments[1:])

    return _RESULT_TYPE(types.int64, *ARGUMENT_TYPES), generate


@inner
def call(handle: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Evaluate the function behind a handle. Its exceptions pass through."""
    floats = carray(_as_pointer(handle[1]), handle[2], np.float64)
    ints = carray(_as_pointer(handle[3]), handle[4], np.int64)
    return _call_address(handle[0], x, floats, ints)[0]


@inner
def call_into(handle: np.ndarray, x: np.ndarray, out: np.ndarray, start: int) -> None:
    """Evaluate the function behind a handle, and write its result at ``out[start:]``."""
    result = call(handle, x)
    if start + result.size > out.size:
        raise ValueError("An expression's shape changes with the values of the variables.")
    for k in range(result.size):
        out[start + k] = result[k]


@kernel
def map_rows(handle: np.ndarray, rows: np.ndarray, width: int) -> np.ndarray:
    """Evaluate the function behind a handle at each row."""
    out = np.full((rows.shape[0], width), np.nan)
    for n in range(rows.shape[0]):
        call_into(handle, rows[n], out[n], 0)
    return out
