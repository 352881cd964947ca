"""Each ordinary mistake gets one warning and the plain estimate, where no guard would mislead."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import signal, stats

import pymc_stein as ps
from pymc_stein.estimation.checks import provenance, tails
from pymc_stein.estimation.context import Context
from tests import models
from tests.exact import assert_covers, assert_plain, autoregression, sample

SHAPE = (4, 1000)


@pytest.fixture
def check(monkeypatch):
    def check(trace, model, message, truth=None, statistic="x"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = ps.control_variates(trace, statistic, model=model)
        [warning] = [item for item in caught if item.category is ps.SteinWarning]
        assert message in str(warning.message) and message in result.attrs["warning"]
        assert warning.filename == __file__
        assert_plain(result)
        if truth is None:
            return result
        monkeypatch.setattr(Context, "noting", lambda context, _: context)  # No finding counts.
        monkeypatch.setattr(provenance, "check_data", lambda *_: [])
        with pytest.raises(AssertionError):
            assert_covers(ps.control_variates(trace, statistic, model=model), truth)
        return result

    return check


def test_another_prior_by_less_than_the_plain_error(normal, check, rng):
    x = rng.normal(0.005, 1.0, SHAPE)
    trace = {"posterior": {"x": x}, "sample_stats": {"lp": stats.norm.logpdf(x, 0.005)}}
    assert_covers(check(trace, normal, "log density differs", 0.005), 0.005)


def test_another_prior_with_nothing_stored(normal, check, rng):
    check({"x": rng.normal(0.2, 1.0, SHAPE)}, normal, "do not average to zero", 0.2)


def test_another_prior_for_discrete_variables(coins, check, rng):
    check({"x": rng.binomial(1, 0.3, (*SHAPE, 10))}, coins, "do not average to zero", 0.3)


@pytest.mark.parametrize("flips_last", [False, True])
def test_a_compound_steps_log_density_is_read_whatever_the_order(flips_last, check):
    model = models.small_mixed()
    steps = [ps.SingleSiteFlip(model=model), pm.NUTS(model["b"], model=model, target_accept=0.95)]
    trace = sample(model, step=steps[:: -1 if flips_last else 1])
    assert ps.control_variates(trace, "b", model=model)["gain"] > 2
    if not flips_last:  # Otherwise PyMC leaves it blank.
        with pm.Model() as other:
            z, b = pm.Bernoulli("z", 0.3), pm.Normal("b", 0.01)
            pm.Normal("y", z * b, 0.6, observed=1.2)
        check(trace, other, "log density differs", statistic="b")


@pytest.mark.parametrize("new", [[1.01, 2.0, 3.0], [0.0] * 5])
def test_data_set_for_prediction(new, check, rng):
    with pm.Model() as model:
        t = pm.Data("t", [1.0, 2.0, 3.0])
        pm.Normal("y", pm.Flat("x") * t, 1.0, observed=pm.Data("seen", [1.0, 2.0, 3.0]))
    trace = {
        "posterior": {"x": rng.normal(1.0, 14**-0.5, SHAPE)},
        "constant_data": {"t": [1.0, 2.0, 3.0]},
    }
    assert ps.control_variates(trace, "x", model=model)["estimate"] == pytest.approx(1.0, abs=1e-9)
    pm.set_data({"t": new}, model=model)
    check(trace, model, "its data t differs", 1.0 if len(new) == 3 else None)


def wall(x):
    return pt.switch(x > -3.2, 0.0, -np.inf)


@pytest.mark.parametrize("kind", ["potential", "no transform", "root"])
def test_an_edge_whose_bias_is_below_the_plain_error(kind, check, rng):
    with pm.Model() as model:
        if kind == "no transform":
            pm.TruncatedNormal("x", lower=-3.2, default_transform=None)
        else:
            x = pm.Normal("x")
            pm.Potential("wall", wall(x) if kind == "potential" else 1e-12 * pt.sqrt(x + 3.2))
    law = stats.truncnorm(-3.2, np.inf)
    assert_covers(
        check({"x": law.rvs(SHAPE, random_state=rng)}, model, "edge or a jump", law.mean()),
        law.mean(),
    )


def test_an_edge_across_many_dimensions(check, rng):
    with pm.Model() as model:
        pm.Potential("wall", wall(pm.Normal("x", shape=36).sum() / 6))
    x = rng.normal(size=(5000, 36))
    check(
        {"x": x[x.sum(axis=1) > -19.2][:4000].reshape(4, 1000, 36)},
        model,
        "in wall",
        stats.truncnorm(-3.2, 9).mean() / 6,
    )


@pytest.mark.parametrize("kind", ["switch", "floor"])
def test_a_continuous_change_point(kind, check, rng):
    with pm.Model() as model:
        x = pm.Normal("x")
        after = (
            pt.switch(x > 0.5, 1.0, 0.0) if kind == "switch" else pt.clip(pt.floor(x + 0.5), 0, 1)
        )
        pm.Normal("y", 0.02 * after, 1.0, observed=1.01)
    x = rng.normal(size=6000)
    x = x[(x > 0.5) | (rng.random(6000) < np.exp(-0.02))][:4000].reshape(SHAPE)
    total = stats.norm.sf(0.5) + np.exp(-0.02) * stats.norm.cdf(0.5)
    check({"x": x}, model, "edge or a jump", -np.expm1(-0.02) * stats.norm.pdf(0.5) / total)


def test_far_edges_and_kinks_are_no_fault(rng):
    with pm.Model() as model:
        x = pm.TruncatedNormal("x", 30.0, 1.0, lower=0.0, default_transform=None)
        y = pm.Flat("y")
        pm.Potential("laplace", pt.switch(y > 0, -y, y))
    draws = {"x": rng.normal(30.0, 1.0, SHAPE), "y": rng.laplace(size=SHAPE)}
    result = ps.control_variates(draws, pt.stack([x, y]), model=model)
    assert_covers(result, [30.0, 0.0])
    assert (result["gain"] > 3).all()


def test_branches_that_meet_within_single_precision_are_no_jump(rng):
    with pm.Model() as model:
        pm.Censored("y", pm.Normal.dist(pm.Normal("x")), None, 1.0, observed=np.ones(1))
    x = rng.normal(size=20_000)
    x = x[rng.normal(x) > 1][:4000].reshape(SHAPE)
    assert ps.control_variates({"x": x}, "x", model=model)["gain"] > 100


def test_chains_in_different_modes(check, rng):
    with pm.Model() as model:
        pm.NormalMixture("x", w=[0.3, 0.7], mu=[-10.0, 10.0], sigma=1.0)
    x = rng.normal(np.tile([-10.0, -10, -10, 10], 20)[:, None], 1.0, (80, 50))
    assert check({"x": x}, model, "different modes", 4.0)["mcse"] > 0.5


def test_divergences(normal, check, rng):
    x = stats.truncnorm(-2.2, np.inf).rvs(SHAPE, random_state=rng)
    trace = {"posterior": {"x": x}, "sample_stats": {"diverging": x < -1.8}}
    result = check(trace, normal, "divergences", statistic=normal["x"] < -2.2)
    assert_covers(result, stats.norm.cdf(-2.2))


def test_an_energy_that_moves_too_slowly(normal, check, rng):
    x = stats.truncnorm(-2.2, np.inf).rvs(SHAPE, random_state=rng)
    energy = signal.lfilter([1.0], [1.0, -0.96], rng.normal(size=SHAPE))  # E-BFMI is 2 (1 - 0.96).
    trace = {"posterior": {"x": x}, "sample_stats": {"energy": energy}}
    check(trace, normal, "E-BFMI 0.0", stats.norm.cdf(-2.2), normal["x"] < -2.2)


def test_an_energy_is_not_slow_for_repeats_or_for_discrete_variables(normal, coins, rng):
    repeated = rng.normal(size=(4, 50)).repeat(20, axis=1)
    for model, x, energy in [
        (normal, rng.normal(size=SHAPE), repeated),
        (coins, rng.binomial(1, 0.5, (*SHAPE, 10)), rng.normal(size=SHAPE).cumsum(axis=1)),
    ]:
        trace = {"posterior": {"x": x}, "sample_stats": {"energy": energy}}
        assert not ps.average(trace, "x", model=model).attrs.get("warning")


def test_a_rare_divergence_is_told(normal, rng):
    x = rng.normal(size=SHAPE)
    with pytest.warns(ps.SteinWarning, match="1 divergence"):
        ps.control_variates(
            {"posterior": {"x": x}, "sample_stats": {"diverging": x == x.min()}}, "x", model=normal
        )


@pytest.mark.slow
def test_advi(check):
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("x", 1.0, 1.0), observed=0)
        trace = pm.fit(2000, random_seed=1, progressbar=False).sample(4000, random_seed=1)
    check(trace, model, "approximation", stats.expon(scale=0.5).sf(2.0), model["x"] > 2.0)


def test_mean_field_draws_with_nothing_stored(check, rng, no_probes):
    with pm.Model() as model:
        x = pm.MvNormal("x", np.zeros(2), [[1.0, 0.5], [0.5, 1.0]])
    draws = {"x": rng.normal(0, np.sqrt(0.75), (*SHAPE, 2))}
    check(draws, model, "approximate", 1 / 3, (x > 0).all())


def test_tails_too_heavy_for_a_mean(check, rng, monkeypatch):
    with pm.Model() as model:
        pm.HalfCauchy("x", 1.0)
    draws = {"x": np.abs(rng.standard_cauchy(SHAPE))}
    check(draws, model, "too heavy")
    assert_covers(ps.quantile(draws, "x", 0.5, model=model), 1.0)
    monkeypatch.setattr(Context, "noting", lambda context, _: context)
    assert np.isfinite(
        ps.control_variates(draws, "x", model=model)["mcse"]
    )  # The mean is infinite.


def test_the_gradient_shows_a_tail_that_the_draws_have_not_reached(rng, monkeypatch, no_probes):
    with pm.Model() as model:
        pm.StudentT("x", pm.Data("nu", 3.0))
    draws = {"x": stats.t(3).ppf(rng.uniform(0.002, 0.998, SHAPE))}
    with pytest.warns(ps.SteinWarning, match="too heavy for its standard deviation"):
        ps.summary(draws, model=model)
    with monkeypatch.context() as patch:
        patch.setattr(tails, "_HEAVY_POWER", 0.0)
        # A t's variance is in the span of the quartic controls, and would come out exact.
        patch.setattr("pymc_stein.estimation.design._MOST_HIGHER", 0)
        row = ps.summary(draws, model=model).iloc[0]
        assert abs(row["sd"] - np.sqrt(3)) > 3 * row["mcse_sd"]
    pm.set_data({"nu": 8.0}, model=model)
    row = ps.summary({"x": rng.standard_t(8, SHAPE)}, model=model).iloc[0]
    assert abs(row["sd"] - np.sqrt(8 / 6)) < 4 * row["mcse_sd"]


def test_tails_too_heavy_for_a_control(check, rng):
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("hole", 0.2 * pt.log(abs(x)))
    check(
        {"x": np.sqrt(rng.chisquare(1.2, SHAPE)) * rng.choice([-1, 1], SHAPE)},
        model,
        "for a control",
    )


def test_too_few_draws(gamma, check, rng):
    check({"x": rng.gamma(3.0, size=(2, 6))}, gamma, "too few draws")
    sticky = stats.gamma(3.0).ppf(stats.norm.cdf(autoregression(rng, 0.995, (1, 600))))
    with pytest.warns(ps.SteinWarning, match="too few effective|disagree"):
        assert_plain(ps.control_variates({"x": sticky}, "x", model=gamma))


def test_a_constant_variable(normal, check):
    check({"x": np.full(SHAPE, 0.7)}, normal, "constant", 0.0)


def test_nan_draws_and_gradients(normal, check, rng):
    x = rng.normal(size=SHAPE)
    with pytest.warns(ps.SteinWarning, match="gradient is NaN"):
        assert_plain(ps.control_variates({"x": x}, "x", score=np.where(x > 3, np.nan, -x)))
    x[1, 5] = np.nan
    assert np.isnan(check({"x": x}, normal, "NaN")["estimate"])
    with pytest.warns(ps.SteinWarning, match="NaN"):
        assert ps.summary({"x": x}, model=normal).isna().values[0, :8].all()
    with pytest.warns(ps.SteinWarning, match="NaN"):
        assert np.isnan(ps.stein_error({"x": x}, "x", at=0.0, model=normal)["estimate"])


def test_impossible_discrete_draws_never_reach_compiled_code(coins, check):
    check({"x": np.full((2, 100, 10), 10**9)}, coins, "impossible")
    with pytest.raises(ValueError, match="whole numbers"):
        ps.summary({"x": np.full((2, 100, 10), 0.5)}, model=coins)


def test_a_control_with_the_wrong_mean(rng):
    z = rng.normal(size=SHAPE)
    with pytest.warns(ps.SteinWarning, match="means that were given"):
        assert_plain(ps.control_variates(None, np.abs(z), controls=z**2))


def test_every_estimator_falls_back(normal, rng):
    wrong = {"x": rng.normal(0.3, 1.0, SHAPE)}
    for call, options in [
        (ps.quantile, {"prob": 0.1}),
        (ps.stein_error, {"at": 0.0}),
        (ps.stein_error, {"h": np.tanh, "reference": "pearson"}),
        (ps.pearson_density, {}),
        (ps.transition_matrix, {}),
    ]:
        with pytest.warns(ps.SteinWarning, match="do not average to zero"):
            assert_plain(call(wrong, "x", model=normal, **options))
