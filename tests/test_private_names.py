"""Other packages' private names are used in one module for each, and they still exist."""

import ast
import dataclasses
import inspect
import pkgutil
from pathlib import Path

import numpy as np
import pytest

import pymc_stein as ps

PACKAGE = Path(ps.__file__).parent
HOMES = {
    "pymc": "pymc_internals.py",
    "pytensor": "pytensor_internals.py",
    "numba": "numba_internals.py",
    "nutpie": "for_nutpie.py",
    "numpyro": "foreign.py",
}
UNDOCUMENTED_MODULES = ("numba.core", "numba.misc", "pytensor.link.numba", "nutpie.compile_pymc")
NOT_PRIVATE = {
    *("_replace", "_fields", "_asdict", "_make"),  # of a named tuple
    *("_getframe", "_repr_html_"),
    *("numba.core.errors", "nutpie.compile_pymc_model"),
}

IMPORTED = [
    "pymc.distributions.distribution:_support_point.register",
    "pymc.distributions.transforms:_default_transform",
    "pymc.logprob.abstract:_logprob.register",
    "pymc.sampling.parallel:_cpu_count",
    "pymc.step_methods.compound:BlockedStep._state_class",
    "pymc.step_methods.compound:BlockedStep._progressbar_config",
    "pymc.step_methods.compound:BlockedStep._make_progressbar_update_functions",
    "pymc.step_methods.compound:BlockedStep._competence",
    "pytensor.link.numba.dispatch.basic:register_funcify_default_op_cache_key",
    "numba.core.ccallback:CFunc.compile",
    "numba.core.codegen:JITCodeLibrary._finalize_final_module",
    "numba.core.codegen:JITCodeLibrary._finalize_dynamic_globals",
    "numba.core.codegen:JITCodeLibrary._optimize_final_module",
    "numba.core.codegen:JITCPUCodegen._library_class",
    "numba.core.codegen:JITCPUCodegen.magic_tuple",
    "numba.core.compiler:Compiler.compile_extra",
    "numba.core.compiler:CompileResult._rebuild",
    "numba.core.compiler:CompileResult._reduce",
    "numba.core.compiler_lock:global_compiler_lock",
    "numba.core.dispatcher:Dispatcher.get_call_template",
    "numba.core.registry:cpu_target.target_context.call_conv.return_status_propagate",
    "numba.core.serialize:dumps",
    "numba.misc.appdirs:AppDirs.user_cache_dir",
]


def pymc_model():
    import pymc

    return pymc.Model()


def pymc_mass_matrix():
    from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

    return QuadPotentialDiagAdapt(1, np.zeros(1))


def pymc_multitrace():
    from pymc.backends.base import MultiTrace

    return MultiTrace([])


def pytensor_machine():
    import pytensor

    x = pytensor.tensor.dscalar()
    return pytensor.function([x], -x, mode="NUMBA").vm


def numba_dispatcher():
    import numba

    return numba.njit(lambda: 0)


ON_INSTANCES = {
    pymc_model: ["_coords", "_dim_lengths"],
    pymc_mass_matrix: ["_var", "_stds", "_inv_stds"],
    pymc_multitrace: ["_straces"],
    pytensor_machine: ["jit_fn"],
    numba_dispatcher: ["_cache"],
}


@pytest.mark.parametrize("name", IMPORTED)
def test_a_private_name_is_still_there(name):
    assert pkgutil.resolve_name(name) is not None


@pytest.mark.parametrize("make", ON_INSTANCES)
def test_private_attributes_are_still_there(make):
    instance = make()
    gone = [name for name in ON_INSTANCES[make] if not hasattr(instance, name)]
    assert not gone, f"{type(instance).__name__} no longer has {gone}."


def test_nutpies_record_has_the_fields_that_we_fill():
    record = pkgutil.resolve_name("nutpie.compile_pymc:CompiledPyMCModel")
    needed = {"compiled_logp_func", "compiled_expand_func", "initial_point_func", "user_data"}
    needed |= {"logp_func", "n_expanded", "shape_info", "dims", "_n_dim", "_shapes", "_coords"}
    assert needed <= {field.name for field in dataclasses.fields(record)}


def test_pymcs_nuts_reads_the_attributes_that_we_give():
    integrator = pkgutil.resolve_name("pymc.step_methods.hmc.integration:CpuLeapfrogIntegrator")
    step = pkgutil.resolve_name("pymc.step_methods.arraystep:GradientSharedStep")
    source = inspect.getsource(integrator) + inspect.getsource(step)
    for name in ("_pytensor_function", "_raveled_inputs", "_extra_vars_shared"):
        assert f"logp_dlogp_func.{name}" in source


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NOT_PRIVATE


def is_on_self(node):
    return ast.unparse(node.value) in ("self", "cls", "super()")


def test_private_names_stay_in_their_modules():
    trees = {path: ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py")}
    nodes = [(path.name, node) for path, tree in trees.items() for node in ast.walk(tree)]
    ours = set()
    for _, node in nodes:
        if isinstance(node, ast.FunctionDef):
            ours.add(node.name)
        elif isinstance(node, ast.Attribute) and is_on_self(node):
            ours.add(node.attr)
        elif isinstance(node, ast.Name):
            ours.add(node.id)
    strays = []
    for file, node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module not in NOT_PRIVATE:
            hidden = node.module.startswith(UNDOCUMENTED_MODULES)
            names = [alias.name for alias in node.names if hidden or is_private(alias.name)]
            if file != HOMES.get(node.module.split(".")[0], file):
                strays += [f"{file}: {node.module}.{name}" for name in names]
        elif isinstance(node, ast.Attribute):
            is_foreign = is_private(node.attr) and node.attr not in ours
            if is_foreign and file not in HOMES.values():
                strays.append(f"{file}: {ast.unparse(node)}")
    assert not strays
