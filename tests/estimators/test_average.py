"""average, its error bars, and rejection_sample."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_stein as ps
from tests.exact import assert_covers, autoregression


@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.5, 0.9, 0.95])
def test_coverage_on_autoregressions(rho, rng):
    draws = {"x": autoregression(rng, rho, (4, 2000, 400))}
    covered = {}
    for method in ["autocorrelation", "batch", "chains", "independent"]:
        result = ps.average(draws, mcse=method)
        covered[method] = float((abs(result["estimate"]) < 1.96 * result["mcse"]).mean())
    assert (covered.pop("independent") < 0.8) == (rho >= 0.5)
    assert all(0.9 <= share <= 0.99 for share in covered.values()), covered
    result = ps.average({"x": draws["x"][..., :20]})
    theirs = az.mcse(xr.Dataset({"x": (("chain", "draw", "k"), draws["x"][..., :20])}))["x"]
    np.testing.assert_allclose(result["mcse"], theirs, rtol=0.02)
    assert result["tau"].mean() == pytest.approx((1 + rho) / (1 - rho), rel=0.15)


def test_an_unseen_event_gets_a_bound(rng):
    with pytest.warns(ps.SteinWarning, match="sample_flat"):
        result = ps.average(None, rng.normal(size=(4, 1000)) > 9)
    assert result["estimate"] == 0 and result["upper_bound"] == pytest.approx(3 / 4000, rel=0.01)
    assert 1.96 * result["mcse"] == pytest.approx(float(result["upper_bound"]), rel=1e-3)


def test_the_antithetic_tail_of_a_cauchy_mean(rng):
    with pm.Model() as model:
        x = pm.Cauchy("x", 0.0, 1.0, shape=5)
    draws, p = {"x": np.tan(np.pi * (rng.random((1, 40_000, 5)) - 0.5))}, stats.cauchy.sf(1.0)
    for symmetry in [lambda d: -d, {"x": np.negative}]:
        result = ps.average(
            draws, x.mean() > 1, model=model, antithetic=symmetry, mcse="independent"
        )
        assert_covers(result, p)
        assert result["mcse"] ** 2 == pytest.approx(p * (1 - 2 * p) / 80_000, rel=0.01)
    with pytest.raises(ValueError, match="not a symmetry of the model"):
        ps.average(draws, x.mean() > 1, model=model, antithetic=lambda d: 0.1 - d)
    with pytest.raises(ValueError, match="not a symmetry of these draws"):
        ps.average(draws, x.mean() > 1, model=model, antithetic=abs)


def test_draws_made_by_hand_need_no_model(rng):
    u, v = (xr.DataArray(rng.random(20_000), dims="draw") for _ in range(2))
    assert_covers(ps.average(-np.log(u)), 1.0)
    assert_covers(ps.average(None, (np.sqrt(-2 * np.log(u)) * np.cos(2 * np.pi * v)) ** 2), 1.0)
    with pytest.raises(ValueError, match="two chains"):
        ps.average(u, mcse="chains")
    with pytest.raises(ValueError, match="mcse must"):
        ps.average(u, mcse="exact")


@pytest.fixture(scope="module")
def beta():
    with pm.Model() as model:
        p = pm.Beta("p", 1.0, 1.0)
        pm.Deterministic("odds", p / (1 - p))
        pm.Binomial("y", 4, p, observed=1)
    return model


@pytest.mark.parametrize(
    ("proposal", "bound"), [(pm.Uniform.dist(), 27 / 64), (stats.norm(0.3, 0.3), 0.33)]
)
def test_rejection_sampling(beta, proposal, bound):
    trace = ps.rejection_sample(
        proposal, np.log(bound), draws=5000, chains=2, model=beta, random_seed=1
    )
    p = trace.posterior["p"].values
    assert stats.kstest(p.ravel(), stats.beta(2, 4).cdf).pvalue > 0.001
    assert trace.sample_stats.attrs["acceptance_rate"] == pytest.approx(0.2 / bound, rel=0.03)
    np.testing.assert_allclose(trace.posterior["odds"], p / (1 - p))
    again = ps.rejection_sample(
        proposal, np.log(bound), draws=5000, chains=2, model=beta, random_seed=1
    )
    np.testing.assert_array_equal(again.posterior["p"], p)


def test_rejection_sampling_of_several_variables():
    with pm.Model(coords={"side": ["l", "r"]}) as model:
        pm.Bernoulli("z", [0.2, 0.7], dims="side")
        pm.HalfNormal("s")
    proposal = {"z": pm.Bernoulli.dist(0.5), "s": pm.Exponential.dist(1.0)}
    trace = ps.rejection_sample(proposal, 1.2, draws=4000, model=model, random_seed=1)
    assert_covers(ps.average(trace, "z").sel(side=["l", "r"]), [0.2, 0.7])
    assert_covers(ps.average(trace, "s"), np.sqrt(2 / np.pi))


@pytest.mark.parametrize(
    ("proposal", "log_bound", "message"),
    [
        (stats.uniform(), -2.0, "bound is broken"),
        (stats.uniform(2, 1), 0.0, "None of"),
        (stats.poisson(1), 0.0, "must be continuous"),
        ({"q": stats.uniform()}, 0.0, "for each of"),
    ],
)
def test_rejection_sampling_stops_with_the_cause(beta, proposal, log_bound, message):
    with pytest.raises(ValueError, match=message):
        ps.rejection_sample(proposal, log_bound, model=beta, random_seed=1, max_proposals=100_000)
