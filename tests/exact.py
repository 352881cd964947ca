"""Exact answers by enumeration, and the checks that compare draws and estimates with them."""

import itertools
import logging

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode
from scipy.signal import lfilter

import pymc_stein as ps

PYTHON = {"mode": "FAST_COMPILE"}
logging.getLogger("pymc").setLevel(logging.ERROR)


def full_logp(model):
    """PyMC's own log density, in Python mode so that it shares no compiled code with ours."""
    function = model.compile_logp(mode=Mode("py", "fast_compile").including("stabilize"))

    def logp(point):
        with np.errstate(all="ignore"):
            value = float(function(point))
        return value if np.isfinite(value) else -np.inf

    return logp


def enumerate_model(model, values):
    """Return every state of a discrete model, as rows, and its probability.

    ``values`` maps each variable's name to the values that one of its elements can take.
    """
    start, logp = model.initial_point(), full_logp(model)
    ranges = [values[name] for name in start for _ in range(start[name].size)]
    states = np.array(list(itertools.product(*ranges)))
    logs = np.array([logp(as_point(row, start)) for row in states])
    law = np.exp(logs - logs.max())
    return states, law / law.sum()


def as_point(row, start):
    ends = np.cumsum([value.size for value in start.values()])
    parts = np.split(np.asarray(row), ends[:-1])
    return {k: part.reshape(v.shape).astype(v.dtype) for (k, v), part in zip(start.items(), parts)}


def run_step(step, draws, seed=0, tune=0, start=None):
    """Drive a step by hand. Return its draws as rows, and its statistics."""
    step.rng = np.random.default_rng(seed)
    point, rows, stats = start or step.model.initial_point(), [], []
    step.tune = True
    for k in range(tune + draws):
        if k == tune:
            step.stop_tuning()
        point, [stat] = step.step(point)
        if k >= tune:
            rows.append(np.concatenate([np.ravel(value) for value in point.values()]))
            stats.append(stat)
    return np.array(rows), {name: np.array([s[name] for s in stats]) for name in stats[0]}


def batch_error(values, weights=None, batches=40):
    """A mean along the first axis and its error from batch means, apart from the package's own."""
    values = np.asarray(values, dtype=float)
    weights = np.ones(len(values)) if weights is None else weights / np.mean(weights)
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    mean = (values * weights).mean(axis=0)
    parts = [part.mean(axis=0) for part in np.array_split((values - mean) * weights, batches)]
    return mean, np.std(parts, axis=0, ddof=1) / np.sqrt(batches)


def assert_mean(values, exact, weights=None):
    mean, error = batch_error(values, weights)
    assert np.all(np.abs(mean - exact) <= 4.5 * error + 1e-12), (mean, exact, error)


def assert_law(rows, states, law, weights=None):
    """Check that draws visit each state as often as they should, and impossible ones never."""
    visits = (rows[:, None, :] == states[None]).all(axis=2)
    assert visits.any(axis=1).all(), "a draw is outside the enumerated states"
    assert not visits[:, law == 0].any(), "a state of probability zero was entered"
    share, error = batch_error(visits, weights)
    error = np.maximum(error, np.sqrt(law * (1 - law) / len(rows)) + 1 / len(rows))
    assert np.all(np.abs(share - law) <= 4.5 * error), np.abs((share - law) / error).max()


def assert_covers(result, exact, field="estimate", error="mcse", slack=1e-9):
    distance = np.abs(np.asarray(result[field]) - exact)
    assert np.all(distance <= 4.5 * np.asarray(result[error]) + slack), (distance, result[error])


def sample(model, draws=1000, *, tune=500, chains=2, seed=1, **kwargs):
    """``pm.sample`` for a step or a sampler, or else PyMC's NUTS with nothing to compile."""
    options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    options |= {"tune": tune, "chains": chains, "random_seed": seed, "model": model}
    if "step" in kwargs or "nuts_sampler" in kwargs:
        return pm.sample(draws, **options | kwargs)
    return ps.sample(draws, nuts_sampler="pymc", **options | kwargs)


def assert_plain(result):
    np.testing.assert_array_equal(result["estimate"], result["naive"])
    assert (result["gain"] == 1).all()


def coin_draws(rng, d=10, shape=(4, 1000)):
    """Independent draws of the Poisson-binomial model."""
    return {"x": (rng.random((*shape, d)) < 1 / (np.arange(d) + 2.0)).astype(int)}


def enumerated_coins(d=10):
    """Every state of the Poisson-binomial model, with its probability as its weight."""
    states, p = np.array(list(itertools.product([0, 1], repeat=d))), 1 / (np.arange(d) + 2.0)
    log_weight = np.log(np.where(states, p, 1 - p)).sum(axis=1)
    return {"posterior": {"x": states[None]}, "sample_stats": {"log_weight": log_weight[None]}}


def autoregression(rng, rho, shape):
    """Stationary AR(1) chains with a standard normal law, along the second axis."""
    noise = rng.normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1.0], [1.0, -rho], noise, axis=1)
