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
from pathlib import Path

import arviz as az
import numpy as np

from tests import textbook
from tests.benchmarks import bugs
from tests.benchmarks.report import table

ROOT = Path(__file__).parents[2]
RELEASE = "e630d8d"
TEXTBOOK = [build.__name__ for build in textbook.SUMMED]
WARM_UP = ["textbook.hidden_markov 50", "textbook.change_point 50", "models.eight_schools"]
"""These compile the kernels."""
SMALL = [
    "textbook.mixture 150",
    "textbook.zero_inflation 200",
    "textbook.occupancy 100",
    "textbook.capture_recapture 200",
    "textbook.change_point 111",
    "models.eight_schools",
    "models.logistic",
    "models.linear_diabetes",
    "models.varying_intercepts",
    "models.saturating_curve",
]
LARGE = [
    "textbook.mixture 2000",
    "textbook.mixture 20000",
    "textbook.occupancy 1000",
    "textbook.occupancy 10000",
    "models.logistic 50000",
]


@functools.cache
def _release():
    """Return a folder that holds the last release's package, with its kernels compiled."""
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", RELEASE, "pymc_stein"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder.name, check=True)
    _measure("ours", "textbook.mixture 50", folder.name)
    return folder


def _measure(side, model, package=ROOT):
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {
            "PYTENSOR_FLAGS": f"base_compiledir={cache}",
            "PYTHONPATH": os.pathsep.join([str(package), str(ROOT)]),
            "OPENBLAS_NUM_THREADS": "1",
        }
        command = [sys.executable, "-P", "-m", "tests.benchmarks.one_wait", side, *model.split()]
        output = subprocess.check_output(command, env=environment, stderr=subprocess.DEVNULL)
    return json.loads(output.splitlines()[-1])


@functools.cache
def wait(side, model):
    return _measure("ours", model, _release().name) if side == "release" else _measure(side, model)


def _run(models, *sides):
    """Return each model's figures by side. Two processes run at a time, one for each core."""
    for model in WARM_UP:
        wait("warm-up", model)
    if "release" in sides:
        _release()
    with ThreadPoolExecutor(2) as pool:
        runs = [[pool.submit(wait, side, model) for side in sides] for model in models]
        return [(_title(model), *(run.result() for run in own)) for model, own in zip(models, runs)]


def _title(model):
    name, *size = model.split()
    return ", ".join([name.split(".")[1].replace("_", " "), *(f"{int(n):,}" for n in size)])


def _with_medians(rows):
    yield from rows
    columns = list(zip(*rows))[1:]
    yield "median", *(np.median([x for x in own if not isinstance(x, str)]) for own in columns)


def textbook_models():
    found = _run([f"textbook.{name}" for name in TEXTBOOK], "ours", "release")
    names = list(bugs.MODELS) if shutil.which("jags") else []
    with ProcessPoolExecutor(2) as pool:
        by_jags = dict(zip(names, pool.map(bugs.seconds, names)))
    rows = []
    for name, (title, ours, release) in zip(TEXTBOOK, found):
        jags = by_jags.get(name, "–")
        times = ours["sampling"], ours["summary"], ours["wait"], release["wait"]
        rows.append((title, *times, ours["wait"] / release["wait"], jags))
    header = ["model", "`sample`", "`summary`", "wait", "the last release", "ratio"]
    return table([*header, "JAGS, to 1,000 effective draws"], _with_medians(rows))


def tied_counts(length=5000):
    """The worst parameter's effective draws, without the estimators' gain, per second of waiting.

    JAGS makes a longer run than ours, so that its warm-up counts for little.
    """
    for model in ("poisson_multinomial 3", "dail_madsen 3 2"):  # These compile further kernels.
        wait("warm-up", f"bugs_models.{model}")
    found = _run([f"bugs_models.{name}" for name in bugs.TIED], "ours")
    rows = []
    for build, (title, ours) in zip(bugs.TIED.values(), found):
        draws, spent = bugs.two_chains(build, length)
        errors = [float(np.squeeze(az.mcse(column))) for column in draws]
        gaps = abs(draws.mean(axis=(1, 2)) - ours["means"]) / np.hypot(errors, ours["errors"])
        rates = ours["ess"] / ours["wait"], bugs.least_ess(draws) / spent
        agree = f"{'yes' if gaps.max() < 4 else 'NO'}, within {gaps.max():.1f} errors"
        rows.append((title, ours["wait"], spent, *rates, rates[0] / rates[1], agree))
    header = ["model", "wait", "JAGS's", "effective draws per second", "JAGS's", "ratio"]
    return table([*header, "the means agree"], rows)


def small_models():
    rows = [
        (title, ours["wait"], expert["wait"], ours["wait"] / expert["wait"])
        for title, ours, expert in _run(SMALL, "ours", "expert")
    ]
    return table(["model", "wait", "the expert's", "ratio"], _with_medians(rows))


def large_data():
    rows = []
    for title, ours, expert, release in _run(LARGE, "ours", "expert", "release"):
        rates = [own["ess"] / own["sampling"] for own in (ours, expert)]
        rows.append((title, ours["wait"], expert["wait"], *rates, ours["MB"], release["MB"]))
    header = ["model", "wait", "the expert's", "effective draws per second", "the expert's"]
    return table([*header, "peak MB", "the last release's"], rows)


def equal_sites():
    found = _run([f"textbook.cormack_jolly_seber {n}" for n in (200, 6000)], "parameters")
    return table(["model", "wait"], [(title, ours["wait"]) for title, ours in found])
