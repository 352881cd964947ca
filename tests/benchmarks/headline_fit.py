"""One cell of the README's table, in this process.

``python -m tests.benchmarks.headline_fit side model runs draws`` prints the first run's wait, and
each run's means. The later runs only serve to measure the error.
"""

import json
import sys

import arviz as az
import numpy as np
import pymc as pm

import pymc_stein as ps
from tests import mixed_models, models, textbook
from tests.benchmarks import by_hand
from tests.benchmarks.report import cpu_seconds
from tests.random_models import told

SITES = 150
"""PyMC's default takes a time that grows as the square of this."""
CHAINS = 4
ROWS = {
    "mixture": ["w", "mu", "sigma"],
    "occupancy": ["beta", "alpha"],
    "hidden_markov": ["T", "mu", "sigma"],
    "sleep_study": ["beta", "chol", "sigma"],
    "saturating_curve": ["a", "w", "rate", "sigma"],
}


def as_written(name):
    if name == "sleep_study":
        return mixed_models.sleep_study()
    if name == "saturating_curve":
        return models.saturating_curve()
    return getattr(textbook, name)(SITES)


def for_the_expert(name):
    if name == "sleep_study":
        return by_hand.sleep_study()
    if name == "saturating_curve":
        return as_written(name)
    return getattr(by_hand, name)(SITES)


def for_extras(name):
    """``marginalize`` allows no deterministic or potential of the labels, so two are respelled."""
    from pymc_extras.distributions import DiscreteMarkovChain

    if name not in ("occupancy", "hidden_markov"):
        return as_written(name)
    with pm.Model() as model:
        if name == "occupancy":
            forest, wind, y = textbook.occupancy_data(SITES)
            psi, p = textbook.occupancy_priors(forest, wind)
            pm.Bernoulli("y", pm.Bernoulli("z", psi)[:, None] * p, observed=y)
        else:
            transition, mu, sigma = textbook.hidden_markov_priors()
            first = pm.Categorical.dist([0.5, 0.5])
            z = DiscreteMarkovChain("z", P=transition, init_dist=first, shape=SITES)
            pm.Normal("y", mu[z], sigma, observed=textbook.hidden_markov_data(SITES))
    return model


def ours(name, runs, options):
    model = as_written(name)
    waits, means, warned = [], [], 0
    for seed in range(1, runs + 1):
        start = cpu_seconds()
        trace = ps.sample(model=model, chains=CHAINS, random_seed=seed, **options)
        table, warning = told(ps.summary, trace, ROWS[name], model=model, progressbar=False)
        print(table)
        waits.append(cpu_seconds() - start)
        means.append(table["mean"].tolist())
        warned += bool(warning)
    return {"wait": waits[0], "means": means, "warned": warned}


def theirs(side, name, runs, options):
    model = {"default": as_written, "expert": for_the_expert, "extras": for_extras}[side](name)
    if side != "default":
        options = options | {"nuts_sampler": "nutpie"}
    if side == "expert" and name == "saturating_curve":
        options = options | {"target_accept": 0.98}  # The remedy for a curved ridge.
    start = cpu_seconds()
    if side == "extras":
        from pymc_extras.marginal import marginalize

        if "z" not in model.named_vars:
            return {"refusal": "nothing to sum"}
        try:
            model = marginalize(model, ["z"])
        except NotImplementedError:
            return {"refusal": "cannot"}
    first = pm.sample(model=model, chains=CHAINS, random_seed=1, **options)
    print(az.summary(first, var_names=ROWS[name]))
    wait = cpu_seconds() - start
    # Chains are independent, so one call makes all the other runs, and compiles only once.
    others = pm.sample(model=model, chains=CHAINS * (runs - 1), random_seed=2, **options)
    draws = np.concatenate([columns(trace, ROWS[name]) for trace in (first, others)])
    means = draws.reshape(runs, -1, draws.shape[-1]).mean(axis=1)
    return {"wait": wait, "means": means.tolist(), "sds": draws.std(axis=(0, 1)).tolist()}


def columns(trace, names):
    """Return the draws as (chain, draw, row)."""
    arrays = [trace.posterior[name].values for name in names]
    return np.concatenate([own.reshape(*own.shape[:2], -1) for own in arrays], axis=2)


def main(side, name, runs, draws):
    options = {"draws": int(draws), "cores": 1, "progressbar": False}
    if side == "ours":
        print(json.dumps(ours(name, int(runs), options)))
    else:
        print(json.dumps(theirs(side, name, int(runs), options)))


if __name__ == "__main__":
    main(*sys.argv[1:])
