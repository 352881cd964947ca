"""Effective draws per second of flips and of no-hold jumps, where moves are seldom accepted."""

import numpy as np
import pymc as pm

import pymc_stein as ps
from tests import models
from tests.benchmarks.report import table
from tests.exact import sample


def indicators(size, chance):
    with pm.Model() as model:
        x = pm.Bernoulli("x", chance, shape=size)
        pm.Normal("y", x, 1.0, observed=np.random.default_rng(0).normal(size=size))
        pm.Deterministic("W", x.sum())
    return f"{size:,} indicators, {chance:.2%} on", model, None


def no_hold():
    def rows():
        cold = [
            (f"Ising {n}×{n} at {c}", models.ising(n, c), {"x": np.ones((n, n), int)})
            for n, c in [(30, 0.9), (200, 0.9), (200, 1.2)]
        ]
        for name, model, start in [*cold, indicators(50_000, 0.001), indicators(50_000, 0.0001)]:
            options = {"chains": 1, "var_names": ["W"], "initvals": start}
            rates = []
            for step in (ps.SingleSiteFlip, ps.NoHoldMetropolis):
                sample(model, 100, tune=0, step=step(model=model), **options)  # This compiles.
                trace = sample(model, 3000, tune=200, step=step(model=model), **options)
                size = float(ps.average(None, trace.posterior["W"].values.astype(float))["ess"])
                rates.append(size / trace.posterior.attrs["sampling_time"])
            trace = sample(model, 50, tune=20, step=ps.SingleSiteFlip(model=model), **options)
            accepted = float(trace.sample_stats["flip_rate"].mean())
            yield name, f"{accepted:.2%}", *rates, rates[1] / rates[0]

    return table(["model", "accepted", "SingleSiteFlip", "NoHoldMetropolis", "ratio"], rows())
