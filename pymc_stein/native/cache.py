"""Keep machine code on disk, for as long as the source that it was compiled from is the same.

Numba's own cache looks only at a function's own file, so it serves old code when a callee or a
constant in another file has changed. It also raises on a damaged file, and two processes can give
one file name to two signatures. Here each signature has one file, which begins with a checksum of
the source and of its own content. A stale file and a damaged one fail that alike, and are replaced.
"""

import ast
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from pymc_stein.native import numba_internals

_CHECKSUM_SIZE = hashlib.sha256().digest_size


def _file_of(module: str) -> Path | None:
    """Return the source of a module whose top package has been imported."""
    package, *parts = module.split(".")
    for root in getattr(sys.modules.get(package), "__path__", []):
        place = Path(root, *parts)
        for path in (place / "__init__.py", place.with_suffix(".py")):
            if path.is_file():
                return path
    return None


def _imported_names(node: ast.AST, package: str) -> Iterator[str]:
    """Yield what may be a module, of all that is imported outside functions."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        parent = resolve_name("." * node.level + (node.module or ""), package)
        yield parent
        yield from (f"{parent}.{alias.name}" for alias in node.names)
    elif not isinstance(node, ast.FunctionDef | ast.expr):
        for child in ast.iter_child_nodes(node):
            yield from _imported_names(child, package)


@cache
def _read(module: str) -> tuple[bytes, list[str]] | None:
    """Return the digest of a module's source, and what it imports from its own top package."""
    path = _file_of(module)
    if path is None:
        return None
    source = path.read_bytes()
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    top = module.partition(".")[0]
    names = _imported_names(ast.parse(source), package)
    own = [name for name in names if name.partition(".")[0] == top]
    return hashlib.sha256(source).digest(), own


@cache
def source_digest(module: str) -> str | None:
    """Digest a module and all that it imports from its package, or give None if it has no file."""
    if _read(module) is None:
        return None
    digests = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in digests and (found := _read(name)):
            digests[name], imported = found
            waiting += imported
    return _short_digest(sorted(digests.items()))


def _short_digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:20]


@cache
def _explain_the_wait() -> None:
    # Imported here, so that a new wording of some message does not outdate every kernel.
    from pymc_stein.messages import tell

    tell("Compiling pymc_stein's kernels. Each takes some seconds, once per installation.")


class KernelCache:
    """One function's machine code on disk, with the methods that Numba calls on a cache."""

    def __init__(self, function: Any) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        # Read on import: by the first call, an upgrade may have replaced the files.
        self._source = source_digest(function.__module__)
        self._folders: list[Path] = []
        if self._source is None or function.__closure__:  # The source does not fix the code.
            return
        if numba.config.CACHE_DIR:
            self._folders = [Path(numba.config.CACHE_DIR, "pymc_stein", self._source)]
        else:
            self._folders = [Path(function.__code__.co_filename).parent / "__pycache__"]
        self._folders.append(Path(numba_internals.user_cache_folder(), "pymc_stein", self._source))

    @property
    def cache_path(self) -> str | None:
        """The folder that is tried first."""
        return str(self._folders[0]) if self._folders else None

    def _paths(self, signature: Any, context: Any) -> list[Path]:
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        variant = _short_digest((signature, versions, numba_internals.log_density_of(context)))
        return [folder / f"{self._name}.{variant}.kernel" for folder in self._folders]

    def _checksum(self, path: Path, content: bytes) -> bytes:
        return hashlib.sha256(f"{self._source}{path.name}".encode() + content).digest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled function, or None if no file holds it whole and up to date."""
        for path in self._paths(signature, context):
            try:
                stored = path.read_bytes()
            except OSError:
                continue
            content = stored[_CHECKSUM_SIZE:]
            if stored[:_CHECKSUM_SIZE] != self._checksum(path, content):
                continue
            try:
                stored_signature, code = pickle.loads(content)
            except (ImportError, AttributeError):  # An argument's class has moved.
                continue
            if stored_signature == signature:
                return numba_internals.rebuilt(code, context)
        _explain_the_wait()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Write the compiled function to the first folder that takes it, if any does."""
        if not numba_internals.can_be_saved(compiled):
            return
        content = numba_internals.pickled(signature, compiled)
        for path in self._paths(signature, compiled.target_context):
            with suppress(OSError):
                _write_at_once(path, self._checksum(path, content) + content)
                return

    def flush(self) -> None:
        """Delete this function's files, as a dispatcher's ``recompile`` asks."""
        for folder in self._folders:
            for path in folder.glob(f"{self._name}.*.kernel"):
                with suppress(OSError):
                    path.unlink()


def _write_at_once(path: Path, content: bytes) -> None:
    """Write a file so that another process sees all of it or none."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(content)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
