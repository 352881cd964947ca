"""reweight and resample."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_stein as ps
from tests.exact import assert_covers, assert_plain, sample


def coin(a, b):
    with pm.Model() as model:
        p = pm.Beta("p", a, b)
        pm.Deterministic("scaled", p * pm.Data("scale", 1.0))
        pm.Binomial("y", 20, p, observed=pm.Data("heads", 6))
    return model


@pytest.fixture(scope="module")
def fitted():
    model = coin(1.0, 1.0)
    trace = sample(model, 2000)
    pm.compute_log_likelihood(trace, model=model, progressbar=False)
    return model, trace


def test_another_prior_with_either_model(fitted):
    (model, trace), target, exact = fitted, coin(5.0, 3.0), stats.beta(11, 17)
    weighted = ps.reweight(trace, target=target, model=model)
    assert type(weighted) is type(trace) and "log_weight" not in trace.sample_stats
    assert (
        1000 < weighted.sample_stats.attrs["weight_ess"] < 4000 and weighted.attrs["pareto_k"] < 0.5
    )
    assert_covers(ps.average(weighted, "p"), exact.mean())
    for given in (model, target):
        row = ps.summary(weighted, "p", model=given)
        for field, error, value in [
            ("mean", "mcse_mean", exact.mean()),
            ("sd", "mcse_sd", exact.std()),
            ("eti_ub", "mcse_ub", exact.ppf(0.945)),
        ]:
            assert_covers(row, value, field, error)
        assert_covers(ps.stein_error(weighted, "p", at=0.35, model=given), exact.cdf(0.35))
        law = ps.transition_matrix(weighted, "p", bins=np.linspace(0.2, 0.6, 9), model=given)
        assert_covers(law, np.diff(exact.cdf(np.linspace(0.2, 0.6, 9))))
        assert_covers(
            ps.pearson_density(weighted, "p", at=[0.3, 0.4], model=given), exact.pdf([0.3, 0.4])
        )
    assert row["gain_mean"].item() > 100


def test_other_data_and_composition(fitted):
    model, trace = fitted
    once = ps.reweight(trace, data={"heads": 8, "scale": 2.0}, model=model)
    twice = ps.reweight(
        ps.reweight(trace, data={"heads": 7}, model=model), data={"heads": 8}, model=model
    )
    np.testing.assert_allclose(
        once.sample_stats["log_weight"], twice.sample_stats["log_weight"], atol=1e-9
    )
    assert_covers(ps.average(once, "scaled"), 2 * 9 / 22)
    assert (
        once.observed_data["y"] == 8 and trace.observed_data["y"] == 6 == model["heads"].get_value()
    )
    back = ps.reweight(once, log_weight=-once.sample_stats["log_weight"])
    np.testing.assert_allclose(back.sample_stats["log_weight"], 0, atol=1e-12)


def test_a_small_change_is_not_undone_by_the_controls(normal, rng):
    x = rng.normal(size=(4, 1000))
    by_data = ps.reweight({"x": x}, data={"centre": 0.005}, model=normal)
    assert_covers(ps.control_variates(by_data, "x", model=normal), 0.005)
    assert_plain(
        ps.control_variates(ps.reweight({"x": x}, log_weight=0.005 * x), "x", model=normal)
    )


def test_importance_sampling_gives_a_normal_tail(normal, rng):
    x = rng.normal(0, 3, (4, 5000))
    weighted = ps.reweight({"x": x}, log_weight=stats.norm.logpdf(x) - stats.norm.logpdf(x, 0, 3))
    result = ps.average(weighted, x > 4)
    assert_covers(result, stats.norm.sf(4), slack=0)
    assert result["mcse"] < 0.1 * stats.norm.sf(4)
    assert ps.control_variates(weighted, "x", model=normal)["estimate"] == pytest.approx(
        0, abs=1e-8
    )


def test_vanishing_overlap_warns_and_never_shrinks_the_error(normal, rng):
    draws, errors = {"x": rng.normal(size=(4, 1000))}, []
    for centre in (4.0, 8.0, 100.0):
        with pytest.warns(ps.SteinWarning, match="overlap"):
            far = ps.reweight(draws, data={"centre": centre}, model=normal)
        with pytest.warns(ps.SteinWarning, match="overlap"):
            errors.append(float(ps.control_variates(far, "x", model=normal)["mcse"]))
    assert min(errors) > 1


def test_a_target_with_a_wider_support_warns(rng):
    made = []
    for top in (1.0, 2.0):
        with pm.Model() as model:
            pm.Uniform("x", 0.0, top)
        made.append(model)
    with pytest.warns(ps.SteinWarning, match="where the model does not"):
        ps.reweight({"x": rng.random((2, 500))}, model=made[0], target=made[1])
    narrower = ps.reweight({"x": 2 * rng.random((2, 500))}, model=made[1], target=made[0])
    assert_covers(ps.average(narrower, "x"), 0.5)


def test_resampling_suits_arviz_and_pymc(fitted):
    (model, trace), target = fitted, coin(5.0, 3.0)
    plain = ps.resample(ps.reweight(trace, target=target, model=model), draws=1500, random_seed=1)
    p = plain.posterior["p"]
    assert p.shape == (2, 1500) and "log_weight" not in plain.sample_stats
    row = az.summary(plain, var_names="p", round_to="none").iloc[0]
    assert abs(row["mean"] - 11 / 28) < 4 * row["mcse_mean"]
    np.testing.assert_allclose(plain.log_likelihood["y"].squeeze(), stats.binom.logpmf(6, 20, p))
    predicted = pm.sample_posterior_predictive(
        plain, model=target, random_seed=1, progressbar=False
    )
    assert predicted.posterior_predictive["y"].mean() == pytest.approx(20 * 11 / 28, abs=0.35)
    assert_covers(ps.control_variates(plain, "p", model=target), 11 / 28)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Pass log_weight"),
        ({"log_weight": np.full((2, 2000), np.nan)}, "NaN"),
        ({"log_weight": np.full((2, 2000), -np.inf)}, "weight zero"),
        ({"log_weight": np.zeros((2, 5))}, "each draw"),
        ({"data": {"nope": 1}}, "no pm.Data named 'nope'"),
        ({"data": {"heads": [6, 7]}}, "0 dims in the model"),
        ({"target": pm.Model()}, "free variables"),
        ({"data": {"heads": 7}, "model": coin(3.0, 1.0)}, "not the one"),
    ],
)
def test_refusals(fitted, options, message):
    with pytest.raises(ValueError, match=message):
        ps.reweight(fitted[1], **{"model": fitted[0]} | options)
