"""Time one fit in this process: ``python -m tests.benchmarks.one_wait side module.model [size]``.

The side ``expert`` is nutpie's. Any other is ours: ``scales`` is a short run that keeps the
scalars, and ``written`` leaves the Gaussian effects to NUTS.
"""

import json
import re
import sys
from importlib import import_module
from pathlib import Path

import arviz as az
import pymc as pm

import pymc_stein as ps
from pymc_stein.marginal import plan
from tests.benchmarks import by_hand
from tests.benchmarks.report import cpu_seconds

RUN = {"chains": 4, "cores": 1, "random_seed": 1, "progressbar": False}


def peak_megabytes():
    """Return this process's own peak. ``ru_maxrss`` starts from that of the one that spawned it."""
    return int(re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1]) / 1024


def main(side, name, *size):
    module, build = name.split(".")
    home = (
        by_hand if side == "expert" and module == "textbook" else import_module(f"tests.{module}")
    )
    model = getattr(home, build)(*map(int, size))
    names = [rv.name for rv in model.free_RVs if rv.dtype == "float64"]
    if module == "bugs_models":
        names = home.parameters(model)
    if side == "scales":
        names = [name for name in names if model[name].ndim == 0]
    if side == "written":
        plan.FINDERS.remove(plan.find_effects)
    start = cpu_seconds()
    if side == "expert":
        trace = pm.sample(model=model, nuts_sampler="nutpie", **RUN)
        sampled = cpu_seconds()
        print(az.summary(trace, var_names=names))
    else:
        short = {"var_names": names, "draws": 250, "tune": 250, "chains": 2}
        trace = ps.sample(model=model, **RUN | (short if side == "scales" else {}))
        sampled = cpu_seconds()
        print(ps.summary(trace, names, model=model, progressbar=False))
    end = cpu_seconds()
    figures = {"sampling": sampled - start, "summary": end - sampled, "wait": end - start}
    figures["MB"] = peak_megabytes()
    plain = az.summary(trace, var_names=names, round_to="none")
    figures["ess"] = float(plain["ess_bulk"].min())
    figures["means"] = plain["mean"].tolist()
    figures["errors"] = plain["mcse_mean"].tolist()
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
