"""transition_matrix, tilt and sample_flat."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_stein as ps
from pymc_stein.histogram.ratios import Visits, reconcile
from tests import models
from tests.exact import (
    assert_covers,
    assert_law,
    assert_plain,
    coin_draws,
    enumerate_model,
    enumerated_coins,
    run_step,
)

LAW = models.poisson_binomial_law(10)
QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}
# The 4×4 torus's number of states at each |W|, by a row transfer matrix.
STATES = {32: 2, 24: 32, 20: 64, 16: 424, 12: 1728, 8: 6688, 4: 13568, 0: 20524}


@pytest.fixture(scope="module")
def total(coins):
    return coins["x"].sum()


def test_exact_weights_give_the_exact_law_and_matrix(coins, total):
    result = ps.transition_matrix(enumerated_coins(), total, model=coins)
    np.testing.assert_allclose(result["estimate"], LAW, rtol=1e-10)
    matrix = np.zeros((11, 11))
    matrix[result["source"], result["destination"]] = result["transition"]
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    np.testing.assert_allclose(LAW @ matrix, LAW, rtol=1e-10)


def test_ratios_beat_the_histogram_and_their_weights_carry_over(coins, total, rng):
    draws = coin_draws(rng)
    result = ps.transition_matrix(draws, total, model=coins, moves="flip")
    exact = LAW[result["level"].values]
    assert_covers(result, exact)
    assert abs(result["estimate"] - exact).sum() < abs(result["naive"] - exact).sum() / 2
    assert result["level"].max() < 10 and (result["estimate"] > 0).all()
    carried = ps.average(ps.reweight(draws, log_weight=result["log_weight"]), total**2, model=coins)
    assert carried["estimate"] == pytest.approx(float(result["estimate"] @ result["level"] ** 2))


def test_a_joint_law_and_a_statistic_of_fractions(coins, rng):
    x, draws = coins["x"], coin_draws(rng)
    result = ps.transition_matrix(draws, (x[0], x[1:3].sum() * 0.1), model=coins)
    np.testing.assert_array_equal(result["level_1"], [0, 0.1, 0.2] * 2)
    assert_covers(result, np.outer([0.5, 0.5], [6 / 12, 5 / 12, 1 / 12]).ravel())


@pytest.mark.parametrize("bins", [None, 12, np.array([-1.0, 0.0, 0.5, 1.0, 2.0, 7.0, 9.0])])
def test_bins(normal, bins, rng):
    result = ps.transition_matrix({"x": rng.normal(size=(4, 1000))}, "x", model=normal, bins=bins)
    exact = stats.norm.cdf(result["upper"]) - stats.norm.cdf(result["lower"])
    assert_covers(result, exact)
    assert result["gain"].median() > 5
    unseen = result.where(result["visits"] == 0, drop=True)
    assert (unseen["mcse"] > 0).all() and unseen["log_estimate"].isnull().all()


def test_a_tiny_scale_is_not_taken_for_zero(rng):
    draws = {"x": 1e-15 * rng.normal(size=(2, 500))}
    result = ps.transition_matrix(draws, "x", logp=lambda x: -0.5 * (1e15 * x[0]) ** 2)
    assert_covers(result, np.diff(stats.norm.cdf([-np.inf, *1e15 * result["upper"].values])))


def test_with_no_model_a_cycle_is_not_taken_for_reversible():
    chain = ps.MarkovChain([[0.5, 0.49, 0.01], [0.01, 0.1, 0.89], [0.3, 0.01, 0.69]])
    with pytest.warns(ps.SteinWarning, match="Little gain"):
        result = ps.transition_matrix(chain.simulate(5000, chains=2, random_seed=1), "state")
    assert_covers(result, chain.stationary())
    assert_plain(result)
    np.testing.assert_allclose(
        result["transition"], chain.matrix[result["source"], result["destination"]], atol=0.03
    )


def test_parts_that_no_move_joins_keep_their_plain_totals(rng):
    with pm.Model() as model:
        x = pm.Bernoulli("x", 0.5, shape=4, initval=[0, 0, 0, 0])
        pm.Potential("gap", pt.switch(pt.eq(x.sum(), 2), -np.inf, 0.0))
    states = rng.integers(2, size=(4000, 4))
    with pytest.warns(ps.SteinWarning, match=r"falls apart.*Try moves=\('flip', 'swap'\)\.$"):
        result = ps.transition_matrix(
            {"x": states[states.sum(1) != 2][None]}, x.sum(), model=model, moves="flip"
        )
    assert result["estimate"][:2].sum() == pytest.approx(float(result["naive"][:2].sum()))
    assert result["estimate"][1] / result["estimate"][0] == pytest.approx(4)
    assert_covers(result, [0.1, 0.4, 0.4, 0.1])


def test_ten_thousand_levels_far_below_the_smallest_double():
    level = np.repeat(np.arange(10_000), 3)
    draw, destination = np.tile(np.arange(level.size), 2), np.append(level + 1, level - 1)
    inside = (destination >= 0) & (destination < 10_000)
    rate = np.repeat([0.1, 0.4], level.size)
    visits = Visits(level, np.zeros(level.size), np.arange(level.size) % 8)
    found = reconcile(visits, draw[inside], destination[inside], rate[inside])
    np.testing.assert_allclose(
        found.law.log, np.log(0.75) + np.arange(10_000) * np.log(0.25), rtol=1e-7
    )


@pytest.mark.parametrize("log_eta", [lambda w: 0.7 * w, 0.7 * np.arange(4), {3: 2.1, 0: 0.0}])
def test_tilt(log_eta):
    model = models.poisson_binomial(3)
    tilted = ps.tilt(model["x"].sum(), log_eta, model=model)
    states, law = enumerate_model(model, {"x": range(2)})
    law *= np.exp(0.7 * states.sum(axis=1))
    np.testing.assert_allclose(enumerate_model(tilted, {"x": range(2)})[1], law / law.sum())
    assert not model.potentials and list(model.named_vars) == ["x"]
    assert_law(run_step(ps.SingleSiteFlip(model=tilted), 3000)[0], states, law / law.sum())


def test_a_flat_run_reaches_1e_minus_20():
    model = models.poisson_binomial(20)
    total = model["x"].sum()
    flat = ps.sample_flat(total, draws=2000, tune=500, model=model, **QUIET)
    result = ps.transition_matrix(flat, total, model=model)
    assert_covers(result, models.poisson_binomial_law(20), slack=0)
    assert result["estimate"][-1] == pytest.approx(1.957e-20, rel=0.2, abs=0)
    assert_covers(ps.average(flat, total >= 20, model=model), 1.957e-20, slack=0)


def test_one_flat_run_gives_the_density_of_states_and_other_couplings():
    model = models.ising(4)
    flat = ps.sample_flat("W", draws=2000, tune=500, model=model, **QUIET)
    result = ps.transition_matrix(flat, "W", model=model)
    w = result["level"].values
    logs, exact = result["log_estimate"].values - 0.42 * w, np.log([STATES[abs(k)] for k in w])
    assert w.size == 15 and np.abs(logs - logsumexp(logs) + 16 * np.log(2) - exact).max() < 0.15
    hot = ps.reweight(flat, data={"coupling": 0.2}, model=model)
    law = np.exp(exact + 0.2 * w - logsumexp(exact + 0.2 * w))
    assert_covers(ps.transition_matrix(hot, "W", model=model), law, slack=0)
    assert_covers(ps.control_variates(hot, "W", model=model), law @ w)
    assert model["coupling"].get_value() == 0.42


@pytest.mark.slow
def test_a_continuous_tail_at_six_sd(normal):
    flat = ps.sample_flat("x", model=normal, limits=(0, 6.5), **QUIET)
    result = ps.transition_matrix(
        flat, "x", model=normal, bins=[-np.inf, *np.arange(0, 6.1, 0.5), np.inf]
    )
    assert result["estimate"][-1] == pytest.approx(stats.norm.sf(6), rel=0.2, abs=0)


def test_a_count_within_limits():
    with pm.Model() as model:
        pm.Poisson("k", 2.0)
    flat = ps.sample_flat("k", model=model, limits=(0, 25), draws=500, tune=500, **QUIET)
    result = ps.transition_matrix(flat, "k", model=model)
    assert result["level"].max() >= 25
    np.testing.assert_allclose(
        result["log_estimate"], stats.poisson(2.0).logpmf(result["level"]), atol=1e-6
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, d: ps.transition_matrix(d, "x", model=m), "one scalar or two"),
        (lambda m, d: ps.transition_matrix(d, m["x"][0], model=m, bins=[1, 0]), "increase"),
        (lambda m, d: ps.tilt("x", [0.0], model=m), "scalar"),
        (lambda m, d: ps.tilt(m["x"][0], [np.nan], model=m), "finite"),
        (lambda m, d: ps.sample_flat(m["x"][0], tune=5, model=m), "200 or more"),
        (lambda m, d: ps.sample_flat(m["x"][0], limits=(2, 1), model=m), "limits"),
    ],
)
def test_refusals(coins, call, message, rng):
    with pytest.raises(ValueError, match=message):
        call(coins, coin_draws(rng))
