"""Imports point down the layers, and importing the package costs nothing."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_stein as ps

PACKAGE = Path(ps.__file__).parent
BELOW = {"kernels": set(), "numerics": {"kernels"}, "traces": set(), "distributions": {"numerics"}}
BELOW["graph"] = {"kernels"}
BELOW["structure"] = BELOW["graph"] | {"graph"}
BELOW["models"] = BELOW["structure"] | {"structure", "numerics", "traces"}
BELOW["pairs"] = BELOW["steps"] = BELOW["models"] | {"models"}
BELOW["checks"] = BELOW["pairs"] | {"pairs"}
BELOW["corrections"] = BELOW["checks"] | {"checks"}
BELOW["results"] = {"corrections"}
BELOW["estimators"] = BELOW["corrections"] | {"corrections", "results"}
BELOW["markov"] = BELOW["steps"] | {"steps"}
BELOW["samplers"] = BELOW["estimators"] | {"estimators", "steps"}
BELOW["plots"] = {"estimators", "results", "corrections", "numerics", "traces"}
FORBIDDEN = {"numerics": {"pymc", "pytensor", "xarray", "arviz"}, "traces": {"pytensor"}}
FORBIDDEN["kernels"] = FORBIDDEN["numerics"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    "layer", sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))
)
def test_imports_point_down(layer):
    found = [name.split(".") for path in (PACKAGE / layer).glob("*.py") for name in imports(path)]
    assert {name[1] for name in found if name[0] == "pymc_stein"} <= BELOW[layer] | {
        layer,
        "messages",
        "pymc_internals",
    }
    forbidden = FORBIDDEN.get(layer, set()) | ({"matplotlib"} if layer != "plots" else set())
    assert not forbidden & {name[0] for name in found}


def test_importing_loads_nothing():
    code = "import sys, pymc_stein; sys.exit(any(k in sys.modules for k in ('numba', 'pymc')))"
    assert subprocess.run([sys.executable, "-c", code], cwd=PACKAGE.parent).returncode == 0


def test_every_public_name_has_an_example():
    assert all("Examples\n" in getattr(ps, name).__doc__ for name in ps.__all__)
