"""The whole wait: CPU seconds from a built model to a printed summary of its parameters.

Each figure is from a fresh process, in which PyTensor's cache is empty and our kernels are cached.
"""

import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import arviz as az
import numpy as np

from tests import textbook
from tests.benchmarks import bugs
from tests.benchmarks.report import ROOT, cpu_seconds, table

TEXTBOOK = [build.__name__ for build in textbook.SUMMED]
WARM_UP = ["textbook.hidden_markov 50", "textbook.change_point 50", "models.eight_schools"]
"""These compile the kernels."""
SMALL = [
    "textbook.zero_inflation 200",
    "textbook.capture_recapture 200",
    "textbook.change_point 111",
    "models.eight_schools",
    "models.logistic",
    "models.linear_diabetes",
    "models.varying_intercepts",
]
LARGE = [
    "textbook.mixture 2000",
    "textbook.mixture 20000",
    "textbook.occupancy 1000",
    "textbook.occupancy 10000",
    "models.logistic 50000",
]


def in_fresh_process(module, *arguments, python=sys.executable):
    """Run one of these modules with PyTensor's cache empty, and return the figures it prints."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {
            "PYTENSOR_FLAGS": f"base_compiledir={cache}",
            "OPENBLAS_NUM_THREADS": "1",
        }
        command = [python, "-m", f"tests.benchmarks.{module}", *map(str, arguments)]
        done = subprocess.run(
            command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False
        )
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


@functools.cache
def wait(side, model):
    return in_fresh_process("one_wait", side, *model.split())


def _run(models, *sides):
    """Return each model's figures by side. Two processes run at a time, one for each core."""
    for model in WARM_UP:
        wait("warm-up", model)
    with ThreadPoolExecutor(2) as pool:
        runs = [[pool.submit(wait, side, model) for side in sides] for model in models]
        return [(_title(model), *(run.result() for run in own)) for model, own in zip(models, runs)]


def _title(model):
    name, *size = model.split()
    return ", ".join([name.split(".")[1].replace("_", " "), *(f"{int(n):,}" for n in size)])


def textbook_models():
    found = _run([f"textbook.{name}" for name in TEXTBOOK], "ours")
    names = list(bugs.MODELS) if shutil.which("jags") else []
    with ProcessPoolExecutor(2) as pool:
        by_jags = dict(zip(names, pool.map(bugs.seconds, names)))
    rows = []
    for name, (title, ours) in zip(TEXTBOOK, found):
        rows.append(
            (title, ours["sampling"], ours["summary"], ours["wait"], by_jags.get(name, "–"))
        )
    return table(["model", "`sample`", "`summary`", "wait", "JAGS"], rows)


def tied_counts(length=5000):
    """The worst parameter's effective draws, without the estimators' gain, per second of waiting.

    JAGS makes a longer run than ours, so that its warm-up counts for little.
    """
    for model in ("poisson_multinomial 3", "dail_madsen 3 2"):  # These compile further kernels.
        wait("warm-up", f"bugs_models.{model}")
    found = _run([f"bugs_models.{name}" for name in bugs.TIED], "ours")
    rows = []
    for build, (title, ours) in zip(bugs.TIED.values(), found):
        draws, spent = bugs.run_chains(build, length)
        errors = [float(np.squeeze(az.mcse(column))) for column in draws]
        gaps = abs(draws.mean(axis=(1, 2)) - ours["means"]) / np.hypot(errors, ours["errors"])
        rates = ours["ess"] / ours["wait"], bugs.least_ess(draws) / spent
        agree = f"{'yes' if gaps.max() < 4 else 'NO'}, within {gaps.max():.1f} errors"
        rows.append((title, ours["wait"], spent, *rates, rates[0] / rates[1], agree))
    header = ["model", "wait", "JAGS's", "effective draws per second", "JAGS's", "ratio"]
    return table([*header, "the means agree"], rows)


def small_models():
    found = _run(SMALL, "ours", "expert")
    rows = [(title, ours["wait"], expert["wait"]) for title, ours, expert in found]
    return table(["model", "wait", "the expert's"], rows)


def large_data():
    rows = []
    for title, ours, expert in _run(LARGE, "ours", "expert"):
        rates = [own["ess"] / own["sampling"] for own in (ours, expert)]
        rows.append((title, ours["wait"], expert["wait"], *rates, ours["MB"]))
    header = ["model", "wait", "the expert's", "effective draws per second", "the expert's"]
    return table([*header, "peak MB"], rows)


def first_use():
    """The demonstration twice, with both our cache and PyTensor's empty at first."""
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {
            "NUMBA_CACHE_DIR": f"{cache}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={cache}/pytensor",
            "OPENBLAS_NUM_THREADS": "1",
        }
        for turn in ("first", "second"):
            start = cpu_seconds()
            subprocess.check_output([sys.executable, "-m", "pymc_stein"], cwd=ROOT, env=environment)
            rows.append((turn, cpu_seconds() - start))
    return table(["run", "CPU seconds"], rows)
