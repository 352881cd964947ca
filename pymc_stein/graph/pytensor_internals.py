"""All that the package uses of PyTensor's Numba backend beyond its documented interface."""

from collections.abc import Callable
from typing import Any

from pytensor.link.numba.dispatch.basic import numba_funcify, register_funcify_default_op_cache_key

from pymc_stein.native.cache import source_digest


def register_for_numba(op_type: type) -> Callable[[Callable], Callable]:
    """Register what makes an op's Numba function.

    PyTensor caches that function by the op's class and ``__props__``. The source is added to the
    key, or an upgrade of this package would be served the old code.
    """

    def register(make: Callable) -> Callable:
        version = int(source_digest(make.__module__) or "0", 16)

        @register_funcify_default_op_cache_key(op_type)
        def versioned(op: Any, **kwargs: Any) -> tuple[Callable, int]:
            return make(op, **kwargs), version

        return make

    return register


def register_uncached_for_numba(op_type: type) -> Callable[[Callable], Callable]:
    """Register what makes an op's Numba function, where that cannot be kept on disk."""
    return numba_funcify.register(op_type)


def numba_function(function: Any) -> Any:
    """Return the Numba dispatcher inside a PyTensor function of the mode ``"NUMBA"``."""
    return function.vm.jit_fn
