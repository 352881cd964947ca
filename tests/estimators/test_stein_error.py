"""stein_error, quantile and pearson_density."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_stein as ps
from pymc_stein.numerics.stein_solutions import Quadrature, ScipyLaw, Thresholds, normal_solution
from tests import models
from tests.exact import assert_covers, assert_plain, coin_draws, enumerated_coins

LAW = models.poisson_binomial_law(10)
REFERENCES = [
    "normal",
    "exponential",
    "uniform",
    "poisson",
    "pearson",
    stats.gamma(3.0, -0.5),
    stats.t(5, 2),
]


@pytest.fixture(scope="module")
def total(coins):
    return coins["x"].sum()


@pytest.mark.parametrize("reference", REFERENCES)
@pytest.mark.parametrize("asked", [{"at": [0.5, 3.0, 3.5]}, {"h": lambda w: np.cos(w) + (w > 2.5)}])
def test_the_theorems_hold_exactly(coins, total, reference, asked):
    result = ps.stein_error(enumerated_coins(), total, model=coins, reference=reference, **asked)
    w = np.arange(11.0)
    exact = LAW @ (asked["h"](w) if "h" in asked else w[:, None] <= asked["at"])
    np.testing.assert_allclose(
        result["approximation"] + result["terms"].sum("term"), exact, atol=1e-9, rtol=0
    )
    np.testing.assert_allclose(result["estimate"], exact, atol=1e-9, rtol=0)


def test_the_poisson_binomial_figures(coins, total, rng):
    exact = ps.stein_error(enumerated_coins(), total, model=coins, at=3.5)
    found = [float(exact[name]) for name in ("estimate", "error", "lambda", "nonlinearity")]
    np.testing.assert_allclose(found, [0.8873586, -0.0022002, 0.1, 0.0], atol=5e-8)
    for asked in [{"at": 3.5}, {"h": lambda w: w <= 3.5, "reference": "poisson"}]:
        sampled = ps.stein_error(coin_draws(rng), total, model=coins, **asked)
        assert_covers(sampled, 0.8873586)
        assert sampled["gain"] > 20


@pytest.mark.parametrize(
    "reference", ["normal", "exponential", "uniform", "pearson", stats.gamma(2.5)]
)
def test_the_langevin_pair(gamma, reference, rng):
    draws, law = {"x": rng.gamma(3.0, size=(4, 1000))}, stats.gamma(3.0)
    for asked, exact in [
        ({"at": [1.0, 6.0]}, law.cdf([1.0, 6.0])),
        ({"h": np.log}, law.expect(np.log)),
    ]:
        result = ps.stein_error(draws, "x", model=gamma, reference=reference, **asked)
        assert_covers(result, exact)
        assert (result["gain"] > 5).all()
        theorem = result["approximation"] + result["terms"].sum("term")
        # Four sds over 25 seeds. The exponential, 0.4 off for the log, has the noisiest terms.
        tolerance = 0.12 if reference == "exponential" else 0.05
        np.testing.assert_allclose(theorem, exact, atol=tolerance)


@pytest.mark.parametrize(
    "frozen", [stats.norm(1, 2), stats.expon(), stats.uniform(), stats.t(3), stats.beta(2, 3)]
)
def test_closed_forms_and_quadrature_agree(frozen):
    law, at, w = ScipyLaw(frozen), frozen.ppf([0.3]), frozen.ppf(np.linspace(1e-4, 1 - 1e-4, 100))
    closed, numerical = Thresholds(law, at), Quadrature(law, lambda w: 1.0 * (w[:, None] <= at))
    np.testing.assert_allclose(numerical.mean, 0.3, atol=1e-9)
    np.testing.assert_allclose(numerical(w), closed(w), atol=1e-5, rtol=1e-5)


def test_the_normal_solution_does_not_overflow():
    z, t = np.array([-1e9, -50, -5, 0, 5, 50, 1e9])[:, None], np.array([-30.0, -2.0, 0.0, 30.0])
    f, slope = normal_solution(z, t)
    assert np.isfinite([f, slope]).all() and (f >= 0).all() and f.max() < 0.63
    np.testing.assert_allclose(
        f[2:5], Thresholds(ScipyLaw(stats.norm()), t)(z[2:5, 0])[1], rtol=1e-9
    )


def test_a_far_threshold_is_not_extrapolated(normal, rng):
    with pytest.warns(ps.SteinWarning, match="sample_flat"):
        result = ps.stein_error(
            {"x": rng.normal(size=(4, 500))}, "x", at=[-40.0, 7.0], model=normal
        )
    assert_plain(result)
    assert (result["mcse"] > 1e-4).all()


def test_a_rare_tail_is_still_improved(gamma, rng):
    at = stats.gamma(3.0).ppf([0.001, 0.999])
    runs = [
        ps.stein_error({"x": rng.gamma(3.0, size=(4, 1000))}, "x", at=at, model=gamma)
        for _ in range(20)
    ]
    errors = xr.concat(runs, "run")[["estimate", "naive"]] - xr.DataArray([0.001, 0.999], dims="at")
    assert (errors["naive"] ** 2).mean() > 5 * (errors["estimate"] ** 2).mean()


def test_a_long_tail_that_a_sticky_run_stops_short_of(rng):
    with pm.Model() as model:
        pm.Gamma("x", 0.5, 1.0)
    law, z = stats.gamma(0.5), []
    # One NUTS run in about a hundred stays above the 0.5% point. A regression gives z near -3.
    for _ in range(10):
        x = np.repeat(law.ppf(rng.uniform(0.005, 1.0, (4, 250))), 4, axis=1)
        result = ps.stein_error({"x": x}, "x", at=law.ppf(0.02), model=model)
        z.append((result["estimate"] - 0.02) / result["mcse"])
    assert np.sqrt(np.mean(np.square(z))) < 1.8


def test_quantiles(gamma, coins, total, rng):
    x, prob = rng.gamma(3.0, size=(4, 1000)), np.array([0.945, 0.055, 0.5, 0.5001])
    result = ps.quantile({"x": x}, "x", prob, model=gamma)
    assert_covers(result, stats.gamma(3.0).ppf(prob))
    np.testing.assert_allclose(result["naive"], np.quantile(x, prob))
    assert (result["gain"] > 20).all() and (np.diff(result["estimate"].sortby("prob")) >= 0).all()
    own = xr.DataArray(x, dims=("chain", "draw"), name="x")
    xr.testing.assert_equal(ps.quantile(own, own.T, prob, model=gamma), result)
    table = ps.summary({"x": x}, model=gamma)
    np.testing.assert_allclose(
        table[["eti_ub", "eti_lb"]].values[0], result["estimate"][:2], rtol=1e-9
    )
    counts = ps.quantile(coin_draws(rng), total, prob=0.5, model=coins)
    assert counts["estimate"] == 2 and "prob" not in counts.dims


def test_array_statistics_keep_their_labels(schools, tmp_path):
    model, trace = schools
    results = [
        ps.stein_error(trace, "theta", at=[0.0, 5.0], model=model),
        ps.quantile(trace, "theta", prob=[0.1, 0.9], model=model),
        ps.pearson_density(trace, "theta", model=model),
        ps.control_variates(trace, "theta", model=model),
        ps.average(trace, "theta"),
    ]
    for result in [*results, ps.transition_matrix(trace, "mu", model=model)]:
        result.to_netcdf(tmp_path / "result.nc")
        xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)
    assert all(result["estimate"].dims[0] == "school" for result in results)


def test_pearson_density(normal, gamma, rng):
    for model, law in [(normal, stats.norm()), (gamma, stats.gamma(3.0))]:
        result = ps.pearson_density({"x": law.rvs((4, 1000), random_state=rng)}, "x", model=model)
        errors = result[["estimate", "naive"]] - law.pdf(result["value"])
        assert (errors["estimate"] ** 2).sum() < (errors["naive"] ** 2).sum() / 20
        assert (abs(errors["estimate"]) < 1.96 * result["mcse"]).mean() > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": 0.0, "reference": stats.arcsine()}, "unbounded.*Proposition 1.4"),
        ({"at": 0.0, "reference": stats.gamma(0.5)}, "unbounded"),
        ({"at": 0.0, "reference": stats.dgamma(2.0)}, "zero inside"),
        ({"at": 0.0, "reference": stats.poisson(2)}, "reference must"),
        ({"at": 0.0, "reference": "exponential"}, "never to be negative"),
        ({}, "exactly one"),
        ({"at": np.nan}, "finite"),
        ({"h": np.sum}, "one number for each"),
    ],
)
def test_refusals(normal, options, message, rng):
    with pytest.raises(ValueError, match=message):
        ps.stein_error({"x": rng.normal(size=(2, 200))}, "x", model=normal, **options)


def test_an_atom_keeps_its_quantile_plain(rng):
    with pm.Model() as model:
        x = pm.Normal("x")
    result = ps.quantile(
        {"x": rng.normal(size=(4, 500))}, pm.math.maximum(x, 0.0), [0.2, 0.9], model=model
    )
    assert result["estimate"][0] == 0
    assert_covers(result, [0.0, stats.norm.ppf(0.9)])
