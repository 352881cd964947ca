"""Kernels on disk are never stale, never fatal, and compute what fresh ones do."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_stein as ps

HEAD = "from pymc_stein.native.calls import exported, inner, kernel, lean, vectorised\n"
MODULES = {
    "__init__": "",
    "constants": "STEP = 1.0\n",
    "unrelated": "",
    "callee": HEAD
    + """
from .constants import STEP

@inner
def shift(x):
    return x + STEP

@vectorised
def quadratic(x, y):
    total = 0.0
    for k in range(x.size):
        total += (x[k] + 0.5 * y[k] * (x[k] + y[k])) * (x[k] - y[k])
    return total
""",
    "caller": HEAD
    + """
from numba import float64
from toy.callee import quadratic, shift

@kernel
def twice(x):
    return 2 * shift(x)

def _thrice(x):
    return 3 * shift(x)

thrice = exported(_thrice, float64(float64))

@kernel
def sums(x, y, out):
    for k in range(out.size):
        out[k] = quadratic(x[:k], y[:k])
""",
}
PROGRAM = """
import json
import numpy as np
from toy.caller import sums, thrice, twice

x, y, out = np.random.default_rng(0).normal(size=(3, 200))
sums(x, y, out)
values = [twice(1.0), twice(2), thrice().ctypes(1.0)]
loaded = sum(twice.stats.cache_hits.values()) + thrice().cache_hits
print(json.dumps({"values": values, "loaded": loaded, "sums": out.tolist()}))
"""


def start(folder, cache="cache"):
    environment = os.environ | {
        "PYTHONPATH": str(Path(ps.__file__).parents[1]),
        "PYTHONDONTWRITEBYTECODE": "1",
        "NUMBA_CACHE_DIR": cache,
        "XDG_CACHE_HOME": str(folder / "home"),
    }
    command = [sys.executable, "-c", PROGRAM]
    return subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE)


def finish(process):
    output, _ = process.communicate()
    assert process.returncode == 0
    return json.loads(output)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """Two processes fill one empty cache at the same time."""
    folder = tmp_path_factory.mktemp("first")
    (folder / "toy").mkdir()
    for name, source in MODULES.items():
        (folder / "toy" / f"{name}.py").write_text(source)
    one, other = map(finish, [start(folder), start(folder)])
    assert one["values"] == other["values"] == [4, 6, 6]
    return folder, one


@pytest.fixture
def checkout(first_run, tmp_path):
    return shutil.copytree(first_run[0], tmp_path / "copy", copy_function=shutil.copy)


def test_another_checkout_loads_the_kernels_and_gets_the_same_bits(first_run, checkout):
    (checkout / "toy" / "unrelated.py").write_text("CHANGED = True\n")
    assert finish(start(checkout)) == first_run[1] | {"loaded": 3}


def test_a_changed_caller_is_built_on_callees_from_the_cache(first_run, checkout):
    with (checkout / "toy" / "caller.py").open("a") as source:
        source.write("CHANGED = True\n")
    assert finish(start(checkout)) == first_run[1] | {"loaded": 0}


def test_a_change_two_imports_away_is_noticed(checkout):
    finish(start(checkout, cache=""))
    files = sorted(checkout.glob("toy/__pycache__/*"))
    (checkout / "toy" / "constants.py").write_text("STEP = 2.0\n")
    assert finish(start(checkout, cache=""))["values"] == [6, 8, 9]
    assert files and sorted(checkout.glob("toy/__pycache__/*")) == files


def test_damaged_files_are_replaced(first_run, checkout):
    damages = [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:2000] + bytes([content[2000] ^ 1]) + content[2001:],
    ]
    for k, path in enumerate(sorted(checkout.rglob("*.kernel"))):
        path.write_bytes(damages[k % 3](path.read_bytes()))
    assert finish(start(checkout)) == first_run[1] | {"loaded": 0}
    assert finish(start(checkout)) == first_run[1] | {"loaded": 3}


def test_kernels_run_where_nothing_can_be_written(checkout):
    for name in ("blocked", "home"):
        (checkout / name).write_text("A file, where a folder is needed.")
    assert finish(start(checkout, cache="blocked"))["values"] == [4, 6, 6]


MIXTURE = """
import numpy as np, pymc as pm, pymc_stein as ps

with pm.Model():
    z = pm.Bernoulli("z", pm.Beta("p", 2, 2), shape=83)
    pm.Normal("y", z * pm.Normal("m"), observed=np.random.default_rng(0).normal(size=83))
    trace = ps.sample(50, tune=50, chains=1, random_seed=1, progressbar=False)
print(trace.posterior["m"].values.tolist())
"""


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_from_a_fresh_model_and_a_cached_one(tmp_path):
    environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    command = [sys.executable, "-c", MIXTURE]
    root = Path(ps.__file__).parents[1]
    fresh = subprocess.check_output(command, cwd=root, env=environment)
    assert subprocess.check_output(command, cwd=root, env=environment) == fresh
