"""All that the package uses of Numba beyond its documented interface."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba import types
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs


def _is_copy(function: Any) -> bool:
    return function.linkage == Linkage.linkonce_odr and function.name.startswith("_ZN")


class _SelfContainedLibrary(JITCodeLibrary):
    """A model's machine code, which calls its own copies of its callees.

    Numba copies each callee into its caller, and optimises it again there. The copy is a weak
    symbol, so it gives way to the callee's first version if this process has compiled that, but
    not if the caller came from the cache. Where sums may be reordered the two round differently,
    and one seed would give two chains.
    """

    def _finalize_final_module(self) -> None:
        copies = list(filter(_is_copy, self._final_module.functions))
        for function in copies:
            function.linkage = Linkage.internal
        super()._finalize_final_module()
        # The machine code is made. A later caller may again merge these copies with its others.
        for function in copies:
            function.linkage = Linkage.linkonce_odr


@contextmanager
def repeatable_code() -> Iterator[None]:
    """Make what Numba compiles here round alike, whether it is fresh or from a cache."""
    codegen = cpu_target.target_context.codegen()
    with global_compiler_lock:
        usual = codegen._library_class
        codegen._library_class = _SelfContainedLibrary
        try:
            yield
        finally:
            codegen._library_class = usual


class _KernelLibrary(JITCodeLibrary):
    """Machine code that is optimised once, in the kernel that Python calls.

    Numba would optimise and emit a function again at each level of calls above it. Here a caller
    gets its callees as they were before that, and as private copies, from which LLVM can drop the
    arrays that they do not read. A function that only kernels call gets no machine code of its own.
    """

    has_entry = True

    def _optimize_final_module(self) -> None:
        self._finalize_dynamic_globals()  # Callers get these, even if none is left below.
        self._shared_module = self._final_module.clone()
        for function in self._shared_module.functions:
            if not function.is_declaration and function.linkage == Linkage.external:
                function.linkage = Linkage.linkonce_odr
        for function in self._final_module.functions:
            if _is_copy(function) or not (self.has_entry or function.is_declaration):
                function.linkage = Linkage.internal
                # The loader lists even a private name, and would send other code to this copy,
                # whose arguments LLVM may have changed.
                function.name += ".private"
        super()._optimize_final_module()


class _Pipeline(Compiler):
    def compile_extra(self, function: Any) -> Any:
        flags = self.state.flags
        library = _KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        library.has_entry = not (flags.no_cpython_wrapper and flags.no_cfunc_wrapper)
        library.enable_object_caching()
        self.state.library = library
        return super().compile_extra(function)


def _plain(argument_types: tuple) -> tuple:
    return tuple(map(types.unliteral, argument_types))


def cached_njit(function: Any, cache: Any, options: dict[str, Any]) -> Any:
    """Return ``numba.njit`` of a function, with a cache of our own."""
    dispatcher = numba.njit(pipeline_class=_Pipeline, **options)(function)
    dispatcher._cache = cache
    resolve = dispatcher.get_call_template
    # Numba would compile a callee once more for each constant that it is called with.
    dispatcher.get_call_template = lambda given, named: resolve(_plain(given), named)
    return dispatcher


def cached_cfunc(function: Any, signature: Any, cache: Any, options: dict[str, Any]) -> Any:
    """Return ``numba.cfunc`` of a function, with a cache of our own."""
    parts = (signature.args, signature.return_type)
    callback = CFunc(function, parts, locals={}, options=options, pipeline_class=_Pipeline)
    callback._cache = cache
    callback.compile()
    return callback


def user_cache_folder() -> str:
    """Return where Numba caches a package that cannot be written to."""
    return AppDirs(appname="numba", appauthor=False).user_cache_dir


def log_density_of(context: Any) -> tuple:
    """Return the processor and the settings that machine code is made for."""
    settings = (int(numba.config.OPT), numba.config.BOUNDSCHECK, numba.config.DEBUGINFO_DEFAULT)
    return context.codegen().magic_tuple(), settings


def can_be_saved(compiled: Any) -> bool:
    """Tell whether a compiled function holds no address of this process."""
    return not compiled.library.has_dynamic_globals and all(
        block.can_cache for block in compiled.lifted
    )


def pickled(signature: Any, compiled: Any) -> bytes:
    """Pickle a signature, and the code that :func:`rebuilt` takes."""
    return dumps((signature, compiled._reduce()))


def rebuilt(code: tuple, context: Any) -> Any:
    """Load a compiled function into this process."""
    context.refresh()
    return CompileResult._rebuild(context, *code)


def address_of(dispatcher: Any, argument_types: tuple) -> int:
    """Compile a function, and return where its code starts, in Numba's calling convention."""
    # A function of ``*args`` is keyed by one tuple, which is passed just as its members are.
    with repeatable_code():
        _, _, folded, _ = dispatcher.get_call_template(argument_types, {})
    compiled = dispatcher.overloads[tuple(folded)]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def emit_call(context: Any, builder: Any, address: Any, signature: Any, arguments: Any) -> Any:
    """Emit a call to such an address. Its exceptions pass through."""
    convention = context.call_conv
    prototype = convention.get_function_type(signature.return_type, signature.args)
    function = builder.inttoptr(address, prototype.as_pointer())
    status, result = convention.call_function(
        builder, function, signature.return_type, signature.args, arguments
    )
    with builder.if_then(status.is_error, likely=False):
        convention.return_status_propagate(builder, status)
    return result
