"""Imports point down the layers, and importing the package costs nothing."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_stein as ps

PACKAGE = Path(ps.__file__).parent
LAYERS = """
    messages pymc_internals
    native
    numerics traces
    graph
    factors
    model
    marginal.terms marginal.block marginal.placeholder
    marginal.marginal_model marginal.recovery marginal.folds
    marginal.log_density marginal.likelihood marginal.classification marginal.pinned
    marginal.routes
    marginal.discrete marginal.gaussian
    marginal.plan
    marginal.completion
    steps relabelling estimation.findings estimation.sample estimation.reasons
    estimation.estimates estimation.family estimation.sources estimation.ridges
    estimation.query estimation.reader
    estimation.context estimation.routes
    estimation.pairs estimation.labels estimation.probes
    estimation.checks
    estimation.controls
    estimation.error_bars
    estimation.accumulation estimation.design estimation.conclusion
    estimation.quantities estimation.preparation
    estimators histogram sampling extras
    plots results __main__
"""
"""A module may import from its own entry, and from those on the lines above."""
RANK = {name: k for k, line in enumerate(LAYERS.splitlines()) for name in line.split()}
ARRAYS_ONLY = {"pymc", "pytensor", "xarray", "arviz"}
FORBIDDEN = {"native": ARRAYS_ONLY, "numerics": ARRAYS_ONLY, "traces": {"pytensor"}}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in sorted(PACKAGE.rglob("*.py"))
    if path.name != "__init__.py"
}


def imports(tree):
    """Yield what a module imports when it runs."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            yield from imports(node)


IMPORTS = {name: list(imports(ast.parse(path.read_bytes()))) for name, path in MODULES.items()}


def entry(name):
    [found] = [key for key in RANK if f"{name}.".startswith(f"{key}.")]
    return found


def own_imports(module):
    names = [name for name in IMPORTS[module] if name.startswith("pymc_stein.")]
    return {entry(name.removeprefix("pymc_stein.")) for name in names}


@pytest.mark.parametrize("layer", RANK)
def test_imports_point_down(layer):
    for module in [name for name in MODULES if entry(name) == layer]:
        assert all(RANK[name] < RANK[layer] for name in own_imports(module) - {layer}), module
        forbidden = FORBIDDEN.get(layer, set()) | ({"matplotlib"} if layer != "plots" else set())
        assert not forbidden & {name.split(".")[0] for name in IMPORTS[module]}, module


def test_only_the_plan_and_the_collapsed_step_know_a_kind_of_block():
    for module in MODULES:
        if not module.startswith(("marginal.", "steps.collapsed.")):
            assert not own_imports(module) & {"marginal.discrete", "marginal.gaussian"}, module


def test_importing_loads_nothing():
    code = "import sys, pymc_stein; sys.exit(any(k in sys.modules for k in ('numba', 'pymc')))"
    assert subprocess.run([sys.executable, "-c", code], cwd=PACKAGE.parent).returncode == 0


def test_every_public_name_has_an_example():
    assert all("Examples\n" in getattr(ps, name).__doc__ for name in ps.__all__)
