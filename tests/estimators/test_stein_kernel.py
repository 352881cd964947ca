"""ksd and thin."""

import numpy as np
import pytest
from stein_thinning.kernel import make_imq
from stein_thinning.thinning import thin as their_thin

import pymc_stein as ps
from tests.exact import autoregression

COVARIANCE = np.array([[1.0, 0.8], [0.8, 1.0]])


def scored(x):
    return {"trace": {"x": x}, "score": -x @ np.linalg.inv(COVARIANCE)}


@pytest.mark.parametrize(
    ("ours", "theirs"), [("identity", "id"), ("median", "med"), ("covariance", "smpcov")]
)
def test_agrees_with_the_stein_thinning_package(ours, theirs, rng):
    given = scored(rng.multivariate_normal([0, 0], COVARIANCE, (1, 300)))
    x, g = given["trace"]["x"][0], given["score"][0]
    i, j = np.indices((300, 300)).reshape(2, -1)
    exact = np.sqrt(make_imq(x, theirs)(x[i], x[j], g[i], g[j]).mean())
    assert float(ps.ksd(**given, preconditioner=ours)["estimate"]) == pytest.approx(exact, abs=1e-8)
    kept = ps.thin(**given, draws=40, preconditioner=ours).posterior["x"].values[0]
    np.testing.assert_array_equal(
        kept, x[their_thin(x, g, 40, standardize=False, preconditioner=theirs)]
    )


def test_the_test_allows_for_autocorrelation_and_finds_mean_field_draws(rng):
    runs = autoregression(rng, 0.8, (120, 600, 2)) @ np.linalg.cholesky(COVARIANCE).T
    p_values = np.array([ps.ksd(**scored(x))["p_value"] for x in runs.reshape(40, 3, 600, 2)])
    assert (p_values < 0.05).mean() <= 0.1
    assert ps.ksd(**scored(rng.normal(0, 0.6, (1, 1000, 2))))["p_value"] < 0.01


def test_from_a_model(schools):
    model, trace = schools
    assert ps.ksd(trace, model=model)["p_value"] > 0.01
    kept = ps.thin(trace, 60, model=model)
    assert type(kept) is type(trace) and dict(kept.posterior["mu"].sizes) == {
        "chain": 1,
        "draw": 60,
    }
    place = np.argmax(trace.posterior["mu"].values.ravel() == kept.posterior["mu"].values[0, 7])
    assert kept.sample_stats["lp"][0, 7] == trace.sample_stats["lp"].values.ravel()[place]
    with pytest.raises(ValueError, match="only 2000"):
        ps.thin(trace, 5000, model=model)


def test_weights_count(normal, rng):
    x = rng.normal(0.5, 1.3, (2, 600))
    weighted = ps.reweight({"x": x}, log_weight=(x - 0.5) ** 2 / 3.38 - x**2 / 2)
    assert (
        ps.ksd({"x": x}, model=normal)["p_value"] < 0.01 < ps.ksd(weighted, model=normal)["p_value"]
    )


def test_discrete_models_are_refused(coins):
    with pytest.raises(ValueError, match="continuous"):
        ps.ksd({"x": np.zeros((1, 50, 10), int)}, model=coins)
