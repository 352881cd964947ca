"""Bambi, NumPyro, emcee, nested sampling and draws with no model; and ArviZ's options."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_stein as ps
from pymc_stein.traces.nested import is_nested
from tests import formulas
from tests.exact import assert_covers, assert_plain, autoregression, sample


@pytest.mark.filterwarnings("ignore:The tails of .*_sigma")  # So few groups leave it a long one.
@pytest.mark.parametrize("name", ["categorical", "distributional", "varying slopes"])
@pytest.mark.slow
def test_a_bambi_fit_gains_under_its_own_names(name):
    pytest.importorskip("bambi")
    model = formulas.built(name)
    trace = formulas.fitted(model, 400, 1)
    before = trace.posterior["Intercept"].values.copy()
    table, plain = ps.summary(trace, model=model), ps.summary(trace)
    assert list(table.index) == list(plain.index) and table["gain_mean"].median() > 5
    assert_covers(plain, table["mean"].values, "mean", "mcse_mean")
    assert_covers(plain, table["eti_lb"].values, "eti_lb", "mcse_lb")
    found = ps.control_variates(trace, "Intercept", model=model)
    np.testing.assert_allclose(found["naive"], before.mean(axis=(0, 1)))
    assert (found["gain"] > 5).all() and found["estimate"].dims == trace.posterior[
        "Intercept"
    ].dims[2:]
    assert ps.ksd(trace, model=model)["p_value"] > 0.001
    np.testing.assert_array_equal(trace.posterior["Intercept"], before)


@pytest.mark.slow
def test_numpyro_gains_from_its_own_potential():
    numpyro = pytest.importorskip("numpyro")
    import jax

    def model(count):
        rate = numpyro.sample("rate", numpyro.distributions.Gamma(2.0, 1.0))
        numpyro.sample("x", numpyro.distributions.Normal(1.0, 2.0).expand([2]))
        numpyro.sample("y", numpyro.distributions.Poisson(rate), obs=count)

    options = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=300, num_samples=600, **options)
    mcmc.run(jax.random.PRNGKey(0), 5)
    table = ps.summary(mcmc)
    assert_covers(table, [3.5, 1.0, 1.0], "mean", "mcse_mean")
    assert_covers(table.loc["rate"], stats.gamma.ppf(0.055, 7, scale=0.5), "eti_lb", "mcse_lb")
    assert table["gain_mean"].min() > 100 and table["gain_eti"].min() > 10


def test_an_emcee_sampler(rng):
    emcee = pytest.importorskip("emcee")
    sampler = emcee.EnsembleSampler(
        16, 2, lambda x: -((x - [1, 5]) ** 2).sum(1) / 2, vectorize=True
    )
    start = emcee.State(
        rng.normal([1, 5], size=(16, 2)), random_state=np.random.RandomState(0).get_state()
    )
    sampler.run_mcmc(start, 1500)
    table = ps.summary(sampler)
    assert list(table.index) == ["var_0", "var_1"]
    assert_covers(table, [1, 5], "mean", "mcse_mean")
    assert ps.summary(sampler, grad=lambda x: [1, 5] - x)["gain_mean"].min() > 1000


def test_a_multitrace(gamma):
    trace = sample(gamma, 300, return_inferencedata=False, target_accept=0.95)
    assert_covers(ps.control_variates(trace, "x", model=gamma), 3.0)
    assert ps.summary(trace)["mean"].item() == pytest.approx(trace["x"].mean())


def nested_run(rng, live=200, size=3):
    """Exact nested sampling of a standard normal, under a flat prior on a ball of radius ten."""
    count = 14 * live
    radius = 10 * np.exp(-np.cumsum(rng.exponential(1 / live, count)) / size)
    direction = rng.normal(size=(count, size))
    x = radius[:, None] * direction / np.linalg.norm(direction, axis=1, keepdims=True)
    weight = np.exp(-(radius**2) / 2 - np.arange(count) / live)
    return pd.DataFrame({"x": x[:, 0], "radius": radius, "weights": weight / weight.sum()})


def test_nested_sampling_is_no_chain(rng):
    tables = [ps.summary(nested_run(rng)) for _ in range(40)]
    for field, error, truth in [
        ("mean", "mcse_mean", [0, stats.chi(3).mean()]),
        ("sd", "mcse_sd", [1, stats.chi(3).std()]),
        ("eti_ub", "mcse_ub", [stats.norm.ppf(0.945), stats.chi(3).ppf(0.945)]),
    ]:
        z = np.array([(table[field] - truth) / table[error] for table in tables])
        assert (np.abs(z) < 1.96).mean() > 0.88 and z.std(axis=0).min() > 0.4
    assert_plain(ps.quantile(nested_run(rng), "x", 0.3))
    assert not any(is_nested(autoregression(rng, 0.99, (1, 2000))) for _ in range(100))
    with pytest.warns(ps.SteinWarning, match="read as a variable"):
        ps.summary(pd.DataFrame({"weight": rng.normal(70, 5, 200)}))


def test_summary_takes_the_options_of_arviz(schools):
    model, trace = schools
    table, every = ps.summary(trace, model=model), ps.summary(trace, model=model, kind="all")
    pd.testing.assert_frame_equal(every.drop(columns=["ess_bulk", "ess_tail"]), table)
    assert every.loc["tau", "ess_bulk"] == pytest.approx(float(az.ess(trace)["tau"]), rel=0.03)
    tail = az.ess(trace, method="tail", prob=(0.05, 0.95))["tau"]
    assert every.loc["tau", "ess_tail"] == pytest.approx(float(tail), rel=0.03)
    some = ps.summary(trace, "eta", filter_vars="like", coords={"school": ["C", "A"]}, round_to=1)
    assert list(some.index) == ["eta[C]", "eta[A]", "theta[C]", "theta[A]"]
    assert (some["mean"] == some["mean"].round(1)).all()
    stats_only = ps.summary(
        trace, "~eta$|^tau", filter_vars="regex", kind="stats", coords={"chain": 1}
    )
    assert stats_only.shape == (1, 4)
    assert stats_only.loc["mu", "mean"] == pytest.approx(float(trace.posterior["mu"][1].mean()))
    assert "mean" not in ps.summary(trace, "mu", kind="diagnostics")
    for wrong in [{"kind": "some"}, {"coords": {"school": "Z"}}, {"coords": {"county": 0}}]:
        with pytest.raises(ValueError, match=next(iter(wrong))):
            ps.summary(trace, **wrong)
