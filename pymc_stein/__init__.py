"""Fast discrete samplers and more accurate summaries for PyMC, from exchangeable pairs."""

import ast
from importlib import import_module, resources
from typing import Any

__version__ = "0.1.0"

# The stub beside this file lists the public names, for type checkers and for us. Each is imported
# on first use, so that importing the package costs nothing.
_STUB = ast.parse(resources.files(__name__).joinpath("__init__.pyi").read_text(encoding="utf-8"))
_HOMES = {
    node.names[0].name: f".{node.module}" for node in _STUB.body if isinstance(node, ast.ImportFrom)
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pymc_stein' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(_HOMES[name], __name__), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
