"""``sample``: the right law by each route, and a trace like PyMC's own."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_stein as ps
from pymc_stein.sampling import nuts
from tests import models
from tests.exact import assert_law, assert_mean, enumerate_model

QUIET = {"chains": 2, "tune": 300, "progressbar": False, "compute_convergence_checks": False}
Y = np.array([0.3, 2.2, -0.4, 1.4])


def exact_means():
    """By quadrature over the one parameter."""
    mu = np.linspace(-8, 8, 4001)[:, None]
    on, off = 0.4 * stats.norm.pdf(Y, mu), 0.6 * stats.norm.pdf(Y)
    law = stats.norm.pdf(mu[:, 0]) * (on + off).prod(axis=1)
    return {"mu": law @ mu[:, 0] / law.sum(), "z": law @ (on / (on + off)) / law.sum()}


def labelled_model():
    with pm.Model(coords={"unit": list("abcd")}) as model:
        z, mu = pm.Bernoulli("z", 0.4, dims="unit"), pm.Normal("mu")
        pm.Normal("y", mu * z, observed=pm.Data("seen", Y, dims="unit"), dims="unit")
        pm.Deterministic("count", z.sum())
    return model


@pytest.fixture(scope="module")
def model():
    return labelled_model()


def assert_exact(trace):
    for name, exact in exact_means().items():
        assert_mean(np.concatenate(trace.posterior[name].values), exact)


def test_a_trace_of_the_whole_model(model):
    trace = ps.sample(2000, model=model, random_seed=1, **QUIET)
    assert_exact(trace)
    assert list(trace.posterior.data_vars) == ["z", "mu", "count"]
    assert trace.posterior.attrs["inference_library"] == "nutpie"
    assert trace.observed_data["y"].dims == trace.posterior["z"].dims[2:] == ("unit",)
    np.testing.assert_array_equal(trace.posterior["count"], trace.posterior["z"].sum("unit"))
    options = {"model": model, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    short = trace.isel(draw=slice(5), missing_dims="ignore")
    found = pm.compute_log_likelihood(short, extend_inferencedata=False, **options)["y"]
    np.testing.assert_allclose(
        found, stats.norm.logpdf(Y, short.posterior["z"] * short.posterior["mu"])
    )
    assert pm.sample_posterior_predictive(short, **options).posterior_predictive["y"].size == 40


def test_one_seed_gives_one_trace(model):
    options = [{"cores": 1}, {"cores": 2}, {"cores": 2, "mp_ctx": "spawn"}]
    first, *others = (ps.sample(100, model=model, random_seed=5, **QUIET, **o) for o in options)
    for other in others:
        for name in ("mu", "z"):
            np.testing.assert_array_equal(first.posterior[name], other.posterior[name])
    fresh = ps.sample(100, model=model, random_seed=6, **QUIET)
    assert (first.posterior["z"] != fresh.posterior["z"]).any()


@pytest.mark.slow
def test_without_nutpie_in_any_process(model, monkeypatch):
    monkeypatch.setattr(nuts, "has_nutpie", lambda: False)
    options = QUIET | {"model": model, "random_seed": 2, "initvals": {"z": np.ones(4), "mu": 1.0}}
    here = ps.sample(1000, cores=1, var_names=["z", "mu"], **options)
    there = ps.sample(1000, cores=2, mp_ctx="spawn", var_names=["count"], **options)
    assert_exact(here)
    assert here.posterior.attrs["inference_library"] == "pymc"
    assert list(there.posterior.data_vars) == ["count"]
    np.testing.assert_array_equal(there.posterior["count"], here.posterior["z"].sum("unit"))


def test_warm_up_and_likelihoods_are_of_the_whole_model(model):
    options = {"discard_tuned_samples": False, "idata_kwargs": {"log_likelihood": True}}
    trace = ps.sample(20, model=model, random_seed=1, **QUIET, **options)
    assert trace.warmup_posterior["z"].shape == (2, 300, 4)
    assert trace.log_likelihood["y"].shape == (2, 20, 4)


def test_no_continuous_variable_gives_independent_draws():
    model = models.ising(2, 0.3)
    trace = ps.sample(4000, model=model, random_seed=1, **QUIET)
    rows = trace.posterior["x"].values.reshape(-1, 4)
    assert_law(rows, *enumerate_model(model, {"x": range(2)}))
    energy = trace.posterior["W"].values.ravel()
    assert abs(np.corrcoef(energy[1:], energy[:-1])[0, 1]) < 4.5 / np.sqrt(energy.size)
    with pytest.raises(TypeError, match="chians"):
        ps.sample(model=model, chians=3)
    with pytest.raises(ValueError, match="'spin'"):
        ps.sample(model=model, var_names=["spin"])


def test_one_set_is_summed_and_another_flipped():
    with pm.Model() as model:
        pm.Bernoulli("label", [0.2, 0.7])
        x = pm.Bernoulli("x", 0.5, shape=20)
        total = (x**2).sum()  # A plain total would be summed, as a chain of partial sums.
        pm.Potential("total", -0.1 * abs(total - 4) ** 3)
        lines = [line.split()[:2] for line in ps.explain().splitlines()]
        trace = ps.sample(2000, random_seed=1, cores=1, **QUIET)
    assert lines == [["label", "summed"], ["x", "flipped"]]
    k = np.arange(21)
    law = stats.binom.pmf(k, 20, 0.5) * np.exp(-0.1 * abs(k - 4) ** 3)
    assert_mean(trace.posterior["x"].values.reshape(-1, 20).sum(axis=1), law @ k / law.sum())
    assert_mean(trace.posterior["label"].values.reshape(-1, 2), [0.2, 0.7])
    assert model.free_RVs[0].name == "label"


def test_what_we_cannot_serve_goes_to_pymc(normal, monkeypatch):
    monkeypatch.setattr(pm, "sample", lambda *args, **kwargs: (args, kwargs))
    with warnings.catch_warnings(action="error"):
        options = {"model": normal, "tune": 3, "nuts_sampler": "numpyro"}
        assert ps.sample(7, **options) == ((7,), options)
