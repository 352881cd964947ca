"""A demonstration: ``python -m pymc_stein``."""

import argparse
import logging
import time
import warnings
from importlib.util import find_spec

import numpy as np
import pymc as pm

import pymc_stein as ps
from pymc_stein.estimators import digits


def selection() -> tuple[pm.Model, list[str]]:
    """Return spike-and-slab selection on the diabetes data, and the variables to report."""
    from sklearn.datasets import load_diabetes

    print("Which of ten measurements predict the progress of diabetes?")
    data = load_diabetes()
    x, y = (part - part.mean(axis=0) for part in (data.data, data.target))
    with pm.Model(coords={"predictor": data.feature_names}) as model:
        included = pm.Bernoulli("included", 0.5, dims="predictor")
        slab = pm.Normal("slab", 0.0, 0.2, dims="predictor")
        effect = pm.Deterministic("effect", included * slab, dims="predictor")
        pm.Normal("y", (x / x.std(axis=0)) @ effect, pm.HalfNormal("sigma"), observed=y / y.std())
    return model, ["included", "effect", "sigma"]


def occupancy() -> tuple[pm.Model, list[str]]:
    """Return an occupancy model on simulated data, which needs no other package."""
    print("How many of 200 simulated sites are occupied? With scikit-learn, this shows real data.")
    rng = np.random.default_rng(0)
    seen = rng.binomial(4, 0.3 * (rng.random(200) < 0.6))
    with pm.Model() as model:
        occupied = pm.Bernoulli("occupied", pm.Beta("rate", 1, 1), shape=200)
        pm.Binomial("seen", 4, occupied * pm.Beta("chance", 1, 1), observed=seen)
        pm.Deterministic("sites", occupied.sum())
    return model, ["rate", "chance", "sites"]


def main() -> None:
    """Sample a model as it is written, and print its summary."""
    argparse.ArgumentParser("python -m pymc_stein", description=main.__doc__).parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", ".*BLAS installation")  # Nothing here is large enough.
    model, names = selection() if find_spec("sklearn") else occupancy()
    print(f"\nps.explain()\n{ps.explain(model)}")
    print("\nps.sample(), then ps.summary(). The first run compiles our kernels.", flush=True)
    start = time.perf_counter()
    quiet = {"model": model, "progressbar": False}
    trace = ps.sample(chains=4, cores=1, random_seed=1, compute_convergence_checks=False, **quiet)
    table = ps.summary(trace, names, **quiet)  # type: ignore[arg-type]
    print(table[["mean", "mcse_mean", "eti_lb", "eti_ub", "gain_mean"]])
    median = digits.gain(table["gain_mean"].median(), is_exact=False)
    print(
        f"\nThe median gain is {median}: a plain mean would need that "
        f"many times more draws to be as accurate. It all took {time.perf_counter() - start:.0f} s."
    )


if __name__ == "__main__":
    main()
