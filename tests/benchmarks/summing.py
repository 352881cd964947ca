"""``sample`` against sums by hand, flips and JAGS; and how a sum's cost grows."""

import shutil
import time
import tracemalloc

import arviz as az
import numpy as np
import nutpie
import pymc as pm

import pymc_stein as ps
from tests import textbook
from tests.benchmarks import bugs, by_hand
from tests.benchmarks.report import table, timed

RUN = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
SEEDS = range(3)


def least_ess(posterior, names):
    columns = [np.asarray(posterior[name]) for name in names]
    columns = np.concatenate([c.reshape(*c.shape[:2], -1) for c in columns], axis=2)
    return min(float(az.ess(column, method="bulk")) for column in np.moveaxis(columns, 2, 0))


def parameters(model):
    return [rv.name for rv in model.free_RVs if rv.dtype == "float64"]


def ours(model):
    """Effective draws per second, once the model has been planned."""
    ps.sample(model=model, random_seed=99, **RUN)
    runs = [timed(ps.sample, model=model, random_seed=seed, **RUN) for seed in SEEDS]
    return np.median([least_ess(t.posterior, parameters(model)) / s for t, s in runs])


def expert(model):
    compiled = nutpie.compile_pymc_model(model)
    options = {"chains": 2, "cores": 1, "progress_bar": False, "save_warmup": False}
    runs = [timed(nutpie.sample, compiled, seed=seed + 1, **options) for seed in SEEDS]
    rates = [least_ess(trace.posterior, parameters(model)) / seconds for trace, seconds in runs]
    return np.median(rates)


def flipped_start(model):
    """Flips need a possible start, which a site that is on gives each of these models."""
    binary = [rv for rv in model.free_RVs if type(rv.owner.op).__name__ == "BernoulliRV"]
    return {rv.name: np.ones_like(model.initial_point()[rv.name]) for rv in binary}


def flips(model):
    """The clock starts at the first draw, when all has been compiled."""
    stamps = []
    trace = pm.sample(
        model=model,
        step=ps.SingleSiteFlip(model=model),
        initvals=flipped_start(model),
        random_seed=0,
        callback=lambda trace, draw: stamps.append(time.perf_counter()),
        **RUN,
    )
    return least_ess(trace.posterior, parameters(model)) / (stamps[-1] - stamps[0])


def speed():
    def rows():
        for build in textbook.SUMMED:
            model, name = build(), build.__name__
            hand = jags = "–"
            if name in ("mixture", "occupancy", "hidden_markov"):
                hand = expert(getattr(by_hand, name)())
                jags = np.divide(*bugs.run(name)) if shutil.which("jags") else "–"
            yield name.replace("_", " "), ours(model), flips(model), hand, jags

    return table(["model", "`sample`", "flips with NUTS", "by hand, nutpie", "JAGS"], rows())


def _default(model):
    """The least effective draws per second of PyMC's own choice of steps."""
    stamps = []
    trace = pm.sample(
        tune=300,
        model=model,
        initvals=flipped_start(model),
        random_seed=0,
        callback=lambda trace, draw: stamps.append(time.perf_counter()),
        **RUN | {"chains": 1},
    )
    return least_ess(trace.posterior, parameters(model)) / (stamps[-1] - stamps[0])


def _summarised(model):
    """The worst mean's squared error, in posterior variances, times the seconds that it took."""

    def run(seed):
        trace = ps.sample(model=model, random_seed=seed, **RUN | {"chains": 4})
        return ps.summary(trace, parameters(model), model=model, progressbar=False)

    tables, seconds = zip(*(timed(run, seed) for seed in range(11)))
    spread = np.var([found["mean"] for found in tables[1:]], axis=0, ddof=1)
    return (spread / tables[0]["sd"] ** 2).max() * np.mean(seconds[1:])


def headline():
    def rows():
        for build in (textbook.mixture, textbook.occupancy, textbook.hidden_markov):
            model, name = build(), build.__name__
            rates = _default(model), expert(getattr(by_hand, name)()), ours(model)
            errors = np.sqrt(np.array([1 / rates[0], 1 / rates[1], _summarised(model)]) / 10)
            yield name.replace("_", " "), *rates, *(f"{error:.2g}" for error in errors)

    header = ["model", "effective draws per second: PyMC's default", "summed by hand", "`sample`"]
    return table(
        [*header, "error: PyMC's default", "summed by hand", "`sample` and `summary`"], rows()
    )


def scaling():
    def rows():
        cases = [("labels", textbook.mixture, n) for n in (2000, 20_000, 200_000)]
        cases += [("steps", textbook.hidden_markov, n) for n in (1000, 10_000, 100_000)]
        for unit, build, n in cases:
            summed, planning = timed(ps.marginalize, model=build(n))
            outputs = [summed.logp(), summed.dlogp()]
            function = summed.compile_fn(outputs, inputs=summed.value_vars, mode="NUMBA")
            point = summed.initial_point()
            seconds = np.median([timed(function, point)[1] for _ in range(51)])
            tracemalloc.start()
            function(point)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            yield f"{n:,} {unit}", 1e9 * seconds / n, peak / n, planning

    return table(["sites", "ns per site", "bytes per site", "planning, s"], rows())
