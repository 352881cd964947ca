"""control_variates and summary against exact answers."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_stein as ps
from tests import models
from tests.exact import assert_covers, autoregression, coin_draws, enumerate_model, run_step

COLUMNS = ["mean", "sd", "eti_lb", "eti_ub", "mcse_mean", "mcse_sd", "mcse_lb", "mcse_ub"]
COLUMNS += ["gain_mean", "gain_eti", "r_hat"]


@pytest.mark.parametrize("size", [3, 120])
def test_a_gaussian_comes_out_exact(size, rng):
    root = rng.normal(size=(size, size)) / np.sqrt(size)
    mean, covariance = rng.normal(size=size), root @ root.T + 0.1 * np.eye(size)
    with pm.Model() as model:
        pm.MvNormal("x", mean, covariance)
    result = ps.control_variates(
        {"x": rng.multivariate_normal(mean, covariance, (4, 400))}, "x", model=model
    )
    np.testing.assert_allclose(result["estimate"], mean, atol=1e-8, rtol=0)
    np.testing.assert_allclose(result["variance"], np.diag(covariance), atol=1e-8, rtol=0)
    assert_covers(result, mean, slack=0)


@pytest.mark.parametrize("size", [20_000, 50_000])
def test_a_model_in_single_precision_claims_no_more_digits_than_it_has(size, rng):
    counts = rng.poisson(300, size)
    shape, rate = 2 + counts.sum(), size + 1 / 128  # The conjugate posterior.
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        pm.Poisson("counts", pm.Gamma("mean", 2, 1 / 128), observed=counts)
        result = ps.control_variates({"mean": rng.gamma(shape, 1 / rate, (4, 2000))}, "mean")
    assert_covers(result, shape / rate, slack=0)
    assert result["gain"] > 100


def test_eight_schools(schools):
    model, trace = schools
    for name, exact in models.SCHOOL_MEANS.items():
        result = ps.control_variates(trace, name, model=model)
        assert_covers(result, exact)
        np.testing.assert_allclose(result["naive"], trace.posterior[name].mean(("chain", "draw")))
    assert result["gain"].median() > 5 and list(result["school"].values) == list("ABCDEFGH")
    with pytest.raises(AssertionError):
        assert_covers(result, exact, field="naive")  # A wrong estimate does not pass for covered.
    forms = [
        "theta",
        model["theta"],
        model["mu"] + model["tau"] * model["eta"],
        trace.posterior["theta"],
    ]
    for form in forms:
        other = ps.control_variates(trace, form, model=model)
        assert other["estimate"].dims == ("school",)
        assert_covers(other, exact)


@pytest.mark.slow
def test_every_transform(rng):
    with pm.Model() as model:
        top = pm.Gamma("top", 3.0, 1.0)
        pm.Uniform("below", 0.0, top)
        pm.Dirichlet("w", [2.0, 3.0, 5.0])
        pm.ZeroSumNormal("zero", shape=3)
        pm.Normal("sorted", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
        pm.LKJCholeskyCov("chol", n=2, eta=2.0, sd_dist=pm.Gamma.dist(5.0, 5.0), compute_corr=False)
        pm.VonMises("angle", 0.0, 1.0)
    shape = (4, 1000)
    x, sd, r = (
        rng.normal(size=(*shape, 5)),
        rng.gamma(5.0, 0.2, (2, *shape)),
        2 * rng.beta(2, 2, shape) - 1,
    )
    draws = {"top": rng.gamma(3.0, size=shape), "w": rng.dirichlet([2, 3, 5], shape)}
    draws["below"], draws["angle"] = draws["top"] * rng.random(shape), rng.vonmises(0.0, 1.0, shape)
    draws["zero"], draws["sorted"] = (
        x[..., :3] - x[..., :3].mean(-1, keepdims=True),
        np.sort(x[..., 3:]),
    )
    draws["chol"] = np.stack([sd[0], sd[1] * r, sd[1] * np.sqrt(1 - r**2)], axis=-1)
    exact = [
        3.0,
        0.2,
        0.3,
        0.5,
        1.5,
        0.0,
        0,
        0,
        0,
        *np.array([-1, 1]) / np.sqrt(np.pi),
        1,
        0,
        9 * np.pi / 32,
    ]
    table = ps.summary(draws, model=model)
    assert_covers(table, exact, "mean", "mcse_mean")
    assert (table["gain_mean"].drop("angle") > 3).all()


def test_a_linear_d1_gives_the_exact_mean_and_variance(coins, rng):
    p = 1 / (np.arange(10) + 2.0)
    for order in (0, "auto"):
        result = ps.control_variates(coin_draws(rng), coins["x"].sum(), model=coins, order=order)
        np.testing.assert_allclose(result["estimate"], p.sum(), atol=1e-9)
        np.testing.assert_allclose(result["variance"], p @ (1 - p), atol=0.02)


def test_inclusion_probabilities_under_a_g_prior():
    model = models.g_prior()
    states, law = enumerate_model(model, {"z": range(2)})
    rows, _ = run_step(ps.SingleSiteFlip(model=model), 4000, tune=100)
    result = ps.control_variates({"z": rows.reshape(4, 1000, 10)}, "z", model=model)
    assert_covers(result, law @ states)
    assert (result["mcse"] > 0).all() and result["gain"].median() > 3


def test_both_pairs_in_a_mixed_model(rng):
    with pm.Model() as model:
        z, k = pm.Bernoulli("z", 0.3), pm.Poisson("k", 3.0)
        b = pm.Normal("b", 2.0 * z + 0.3 * k, 1.0)
    draws = {"z": rng.binomial(1, 0.3, (4, 1000)), "k": rng.poisson(3.0, (4, 1000))}
    draws["b"] = rng.normal(2.0 * draws["z"] + 0.3 * draws["k"])
    for statistic, exact in [(z, 0.3), (k, 3.0), (b, 1.5), (z * b, 0.87)]:
        result = ps.control_variates(draws, statistic, model=model)
        assert_covers(result, exact)
        assert result["gain"] > 3
    tail = ps.stein_error(draws, z * b, at=2.0, model=model)
    assert_covers(tail, 1 - 0.3 * stats.poisson(3.0).expect(lambda k: stats.norm.cdf(0.3 * k)))
    assert tail["gain"] > 2


def test_swaps_serve_a_model_that_no_flip_can_move(rng):
    with pm.Model() as model:
        x = pm.DiscreteUniform("x", 0, 4, shape=5, initval=np.arange(5))
        pm.Potential("distinct", pt.switch(pt.eq(x[:, None], x).sum() > 5, -np.inf, 0.0))
    draws = {"x": np.argsort(rng.random((2, 500, 5)), axis=-1)}
    result = ps.control_variates(draws, x @ np.arange(5), model=model, moves="swap")
    np.testing.assert_allclose(result["estimate"], 20.0, atol=1e-8)


def test_a_model_with_no_gradient_uses_jumps(rng):
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def black_box(x):
        return np.array(-0.5 * (x - 2.0) ** 2)

    with pm.Model() as model:
        pm.Potential("box", black_box(pm.Normal("x")))
    with pytest.warns(ps.SteinWarning, match="Numba cannot"):
        result = ps.control_variates(
            {"x": rng.normal(1.0, np.sqrt(0.5), (2, 500))}, "x", model=model
        )
    assert_covers(result, 1.0)
    assert result["gain"] > 10


def test_the_users_own_controls(rng):
    z = xr.DataArray(rng.normal(size=(4, 10_000)), dims=("chain", "draw"))
    for controls in [(z**2, 1.0), [z**2 - 1], z**2 - 1]:
        result = ps.control_variates(None, abs(z), controls=controls)
        assert_covers(result, np.sqrt(2 / np.pi))
        assert result["gain"] == pytest.approx(1 / (1 - 1 / (np.pi - 2)), rel=0.15)
    named = ps.control_variates({"a": abs(z), "square": z**2}, "a", controls={"square": 1.0})
    assert named["estimate"] == pytest.approx(float(result["estimate"]))


def test_useless_controls_show_no_gain(rng):
    draws = {"y": rng.normal(size=(2, 200, 60))}
    result = ps.control_variates(draws, "y", controls=rng.normal(size=(2, 200, 80)), order=1)
    assert result["gain"].mean() < 1.05


def test_error_bars_cover_on_sticky_chains(gamma, rng):
    runs = (
        stats.gamma(3.0)
        .ppf(stats.norm.cdf(autoregression(rng, 0.9, (160, 1000))))
        .reshape(40, 4, -1)
    )
    results = xr.concat(
        [ps.control_variates({"x": x}, gamma["x"] ** 1.5, model=gamma) for x in runs], "run"
    )
    errors = results["estimate"] - stats.gamma(3.0).expect(lambda x: x**1.5)
    assert (abs(errors) < 1.96 * results["mcse"]).mean() >= 0.85
    assert (errors**2).mean() < (results["naive_mcse"] ** 2).mean() / 20


def test_summary_has_arviz_rows_and_leaves_the_trace_alone(schools):
    model, trace = schools
    before = trace.copy()
    with model:
        table = ps.summary(trace)
    theirs = az.summary(trace, round_to="none")
    assert list(table.index) == list(theirs.index)
    assert list(table) == [
        "mean",
        "sd",
        "eti_lb",
        "eti_ub",
        "mcse_mean",
        "mcse_sd",
        "mcse_lb",
        "mcse_ub",
        "gain_mean",
        "gain_eti",
        "r_hat",
    ]
    np.testing.assert_allclose(table["r_hat"], theirs["r_hat"].astype(float), atol=1e-9)
    np.testing.assert_allclose(table["sd"], theirs["sd"].astype(float), rtol=0.15)
    assert max(map(len, repr(table).splitlines())) < 120 and "<table" in table._repr_html_()
    xr.testing.assert_identical(trace.posterior["theta"], before.posterior["theta"])
    assert len(ps.summary(trace, ["~theta", "~eta"], model=model)) == 2


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m, t: ps.control_variates(t, "nope", model=m), ValueError, "no variable 'nope'"),
        (lambda m, t: ps.summary(t, "nope", model=m), ValueError, "no variable 'nope'"),
        (lambda m, t: ps.control_variates(t, "mu"), TypeError, "no model"),
        (lambda m, t: ps.control_variates(t, m["mu"] + 1), TypeError, "needs its model"),
        (lambda m, t: ps.summary({"mu": t.posterior["mu"]}, model=m), ValueError, "lacks.*'tau'"),
        (lambda m, t: ps.control_variates(t, 3, model=m), TypeError, "A statistic must be"),
        (
            lambda m, t: ps.control_variates(t, pm.Normal.dist(), model=m),
            ValueError,
            "not in this model",
        ),
        (lambda m, t: ps.control_variates(t, "mu", model=m, order=7), ValueError, "order must"),
        (lambda m, t: ps.control_variates(t, np.ones((4, 7)), model=m), ValueError, "each draw"),
        (lambda m, t: ps.control_variates([1], "mu", model=m), TypeError, "trace must be"),
        (lambda m, t: ps.summary(t, model=m, ci_prob=89), ValueError, "ci_prob"),
        (lambda m, t: ps.summary(t, model="m"), TypeError, "model must be"),
        (
            lambda m, t: ps.ksd(dict(t.posterior.isel(school=[0, 1])), model=m),
            ValueError,
            "school.*eta",
        ),
    ],
)
def test_errors_name_the_cause(schools, call, error, message):
    with pytest.raises(error, match=message):
        call(*schools)


def test_summary_refuses_part_of_a_variable_that_its_score_needs(schools, effects_stay):
    some = dict(schools[1].posterior.isel(school=[0, 1]).data_vars)
    with pytest.raises(ValueError, match=r"school.*eta"):
        ps.summary(some, model=models.eight_schools())
