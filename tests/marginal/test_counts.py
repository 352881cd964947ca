"""Unbounded counts, fixed totals and one-hot labels."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_stein as ps
from tests import counts
from tests.exact import (
    PYTHON,
    assert_covers,
    assert_law,
    assert_mean,
    enumerate_model,
    full_logp,
    run_step,
)

QUIET = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}


def test_flips_take_a_count_only_when_it_is_named():
    with pm.Model():
        pm.Bernoulli("z", 0.5), pm.Poisson("k", [0.5, 400.0])
        assert [var.name for var in ps.SingleSiteFlip().vars] == ["z"]
        rows, _ = run_step(ps.SingleSiteFlip("k"), 2000, tune=200)
    assert_mean(rows[:, 1:], [0.5, 400.0])


@pytest.mark.slow
def test_an_n_mixture_matches_quadrature():
    model = counts.n_mixture(15)
    assert "counts up to" in ps.explain(model)
    trace = ps.sample(model=model, random_seed=1, target_accept=0.95, **QUIET)
    truth, table = counts.n_mixture_means(15), ps.summary(trace, ["rate", "p", "N"], model=model)
    assert_mean(np.concatenate(trace.posterior["N"].values), truth[2:])
    assert_covers(table, truth, "mean", "mcse_mean", slack=1e-3)


@pytest.fixture(scope="module")
def distant():
    """The data put the rate near 50, far from where it starts."""
    with pm.Model() as model:
        rate = pm.Gamma("rate", 1.0, 1.0)
        pm.Poisson("y", rate, observed=np.ma.masked_equal([60] * 5 + [-1], -1))
    return model


@pytest.mark.slow
def test_sample_widens_a_range_that_is_too_short(distant):
    trace = ps.sample(model=distant, random_seed=1, **QUIET)
    assert_mean(trace.posterior["rate"].values.ravel(), 301 / 6)
    assert_mean(trace.posterior["y_unobserved"].values.ravel(), 301 / 6)
    assert_covers(ps.control_variates(trace, "y_unobserved", model=distant), 301 / 6)


def test_the_two_halves_say_that_it_is(distant, rng):
    summed, draws = ps.marginalize(model=distant), {"rate": rng.gamma(301, 1 / 6, (2, 200))}
    [beyond] = summed.replace_rvs_by_values([summed["y_unobserved_beyond"]])
    function = summed.compile_fn(beyond, mode="NUMBA")
    assert function({"rate_log__": 0.0}) < 1e-12
    with pytest.warns(ps.SteinWarning, match="leaves out part of its mass"):
        assert function({"rate_log__": 4.0}) > 0.9
    with pytest.warns(ps.SteinWarning, match="mass beyond the range"):
        trace = ps.recover(draws, model=distant, random_seed=1)
    assert_mean(trace.posterior["y_unobserved"].values.ravel(), 301 / 6)
    with pytest.warns(ps.SteinWarning, match="mass beyond the range"):
        assert_covers(ps.control_variates(draws, "rate", model=distant), 301 / 6)


@pytest.mark.filterwarnings("always::pymc_stein.SteinWarning")
@pytest.mark.slow
def test_the_summed_model_samples_with_its_alarm(distant):
    nutpie = pytest.importorskip("nutpie")
    compiled = nutpie.compile_pymc_model(ps.marginalize(model=distant))
    trace = nutpie.sample(compiled, draws=50, tune=100, chains=2, seed=1, progress_bar=False)
    assert trace.posterior["y_unobserved_beyond"].mean() > 0.5


def test_a_range_holds_a_far_component_and_far_data():
    with pm.Model() as model:
        pm.Poisson("k", pt.as_tensor([2.0, 300.0])[pm.Bernoulli("z", 0.3)])
        pm.Normal("y", pm.Geometric("g", 0.5), 1.0, observed=90.0)
    n = np.arange(1, 400)
    exact = np.log(stats.geom.pmf(n, 0.5) @ stats.norm.pdf(90.0, n))
    assert full_logp(ps.marginalize(model=model))({}) == pytest.approx(exact, abs=1e-6)


@pytest.fixture(scope="module")
def rows_of_cells():
    with pm.Model() as model:
        x = pm.DirichletMultinomial("x", [3, 2], np.array([0.7, 2.0, 1.0]))
        pm.Normal("y", x[0] + x[1, ::-1], 1.0, observed=[2.0, 0.5, 3.0])
    states, law = enumerate_model(model, {"x": range(4)})
    return model, states[law > 0], law[law > 0]


@pytest.mark.parametrize("rule", ["heat_bath", "metropolis"])
@pytest.mark.parametrize("kind", [ps.SingleSiteFlip, ps.NoHoldMetropolis])
def test_transfers_leave_a_law_invariant(rows_of_cells, kind, rule):
    model, states, law = rows_of_cells
    step = kind(model=model, moves="transfer", rule=rule)
    assert_law(run_step(step, 6000, tune=100)[0], states, law)
    np.testing.assert_allclose(ps.MarkovChain.from_step(step).stationary(), law, atol=1e-10)


def test_transfers_keep_a_constraint_on_unbounded_counts():
    with pm.Model():
        k = pm.Poisson("k", [100.0, 300.0, 600.0], initval=[200, 200, 200])
        pm.Potential("total", pt.switch(pt.eq(k.sum(), 600), 0.0, -np.inf))
        rows, _ = run_step(ps.SingleSiteFlip(k, moves="transfer"), 4000, tune=300)
    assert_mean(rows, [60, 180, 360])


def test_the_flip_pair_transfers(rows_of_cells, rng):
    model, states, law = rows_of_cells
    draws = {"x": states[rng.choice(law.size, (4, 500), p=law)].reshape(4, 500, 2, 3)}
    found = ps.control_variates(draws, "x", model=model)
    assert_covers(found, (law @ states).reshape(2, 3))
    assert found["gain"].min() > 2
    cell = ps.transition_matrix(draws, model["x"][0, 0], model=model, moves="transfer")
    assert_covers(cell, np.bincount(states[:, 0], law))


def test_sample_starts_and_moves_a_thinned_multinomial():
    model, means = counts.thinned()
    assert "with the sites tied to it" in ps.explain(model)
    trace = ps.sample(model=model, random_seed=1, tune=200, **QUIET)
    assert_mean(np.concatenate(trace.posterior["x"].values), means)
    assert_covers(ps.control_variates(trace, "x", model=model), means)


def test_a_value_of_a_cell_that_no_draw_shows_is_in_its_error(rng):
    p = np.array([0.6, 0.39, 0.01])
    with pm.Model() as model:
        pm.Multinomial("x", 3, p)
    for _ in range(10):
        draws = {"x": rng.multinomial(3, p, (2, 500))}
        assert_covers(ps.control_variates(draws, "x", model=model), 3 * p)


def test_a_total_that_moves_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="add up to another variable"):
        x = pm.Multinomial("x", pm.Poisson("n", 5.0), [0.5, 0.5])
        ps.SingleSiteFlip(x, moves="transfer")


@pytest.mark.parametrize(
    "pick", [lambda x, mu: x @ mu, lambda x, mu: mu[x.argmax(axis=1)]], ids=["product", "argmax"]
)
def test_one_hot_rows_are_labels(pick, rng):
    def build(label):
        with pm.Model() as model:
            mu = pm.Normal("mu", [-1.0, 0.0, 2.0], 0.2)
            pm.Normal("y", label(mu), observed=[-1.5, 0.2, 0.9, 3.0])
        return model

    w = [0.2, 0.3, 0.5]
    hot = build(lambda mu: pick(pm.Multinomial("z", 1, w, shape=(4, 3)), mu))
    plain = build(lambda mu: mu[pm.Categorical("z", w, shape=4)])
    point = {"mu": np.array([-0.7, 0.1, 1.8])}
    ours, theirs = (full_logp(ps.marginalize(model=model))(point) for model in (hot, plain))
    assert ours == pytest.approx(theirs, abs=1e-6)
    draws = {"mu": np.tile(point["mu"], (1, 300, 1))}
    ours, theirs = (ps.recover(draws, model=m, random_seed=1).posterior["z"] for m in (hot, plain))
    np.testing.assert_array_equal(ours, np.eye(3)[theirs])


def geometric_table(statistic):
    with pm.Model():
        pm.Deterministic("w", statistic(pm.Geometric("n", 0.5)))
        return ps.summary(ps.sample(random_seed=1, **QUIET), "w").iloc[0]


def test_a_range_holds_a_statistic_that_grows_in_the_tail():
    """For this count, the mean of ``a**n`` is ``a / (2 - a)``."""
    row = geometric_table(lambda n: 1.4**n)
    assert row["mean"] == pytest.approx(7 / 3, rel=1e-7)
    assert row["sd"] == pytest.approx(np.sqrt(49 - 49 / 9), rel=1e-7)


@pytest.mark.parametrize(
    "base, moment", [(1.5, "variance"), (2.0, "mean"), (2, "mean")], ids=["sd", "mean", "whole"]
)
def test_an_infinite_moment_is_warned_of(base, moment):
    with pytest.warns(ps.SteinWarning, match=f"The {moment} of w may not exist"):
        row = geometric_table(lambda n: base**n)
    assert row["mcse_sd"] > 0.01 * row["sd"]
    if moment == "variance":
        assert row["mean"] == pytest.approx(3.0, rel=1e-7)


def test_a_range_holds_a_statistic_at_every_draw(rng):
    """Given the rate, the mean of ``3**n`` is ``exp(2 * rate)``."""
    with pm.Model():
        n = pm.Poisson("n", pm.Gamma("rate", 400, 100))
        rate = rng.gamma(400, 0.01, (2, 500))
        table = ps.summary({"rate": rate, "n": rng.poisson(rate)}, [3.0**n])
    assert_covers(table, 0.98**-400, "mean", "mcse_mean")
    assert_covers(table, np.sqrt(0.92**-400 - 0.98**-800), "sd", "mcse_sd")


@pytest.mark.parametrize("seen", [0, 1])
def test_the_log_of_a_count_has_moments_only_if_it_cannot_be_zero(seen):
    with pm.Model():
        n = pm.Poisson("n", 30.0)
        pm.Binomial("y", n, 0.1, observed=seen)
        pm.Deterministic("w", pt.log(n))
        trace = ps.sample(random_seed=1, **QUIET)
        if seen:
            k = np.arange(200)
            mean = stats.poisson.pmf(k, 27) @ np.log(k + 1)
            assert ps.summary(trace, "w")["mean"].item() == pytest.approx(mean, rel=1e-7)
            return
        with pytest.warns(ps.SteinWarning, match="The mean of w may not exist"):
            row = ps.summary(trace, "w").iloc[0]
    assert row["sd"] == pytest.approx(float(trace.posterior["w"].std(ddof=1)))
    assert row["eti_lb"] == np.log(stats.poisson.ppf(0.055, 27))


def test_recover_widens_a_range_that_sample_would_not_pay_for():
    with pm.Model():
        n = pm.Poisson("n", pm.Exponential("rate", 0.1), shape=100)
        pm.Binomial("y", n, 0.3, observed=np.full(100, 900))
        assert "flipped" in ps.explain()
        with pytest.warns(ps.SteinWarning, match="mass beyond the range"):
            trace = ps.recover({"rate": np.full((1, 2), 3000.0)}, random_seed=1)
    assert_mean(trace.posterior["n"].values.ravel(), 900 + 0.7 * 3000)


def test_recover_refuses_a_count_beyond_any_range():
    with pm.Model(), pytest.raises(ValueError, match="beyond any range"):
        pm.Binomial("y", pm.Poisson("n", pm.Exponential("rate", 0.1)), 0.3, observed=900)
        ps.recover({"rate": np.full((1, 2), 1e9)})


def test_the_summed_model_sees_data_pull_a_count_out_of_its_range():
    with pm.Model():
        y = pm.Data("seen", [3.0, 4.0])
        mean = pm.Poisson("n", 3.0) * pm.HalfNormal("size")
        pm.Normal("y", mean, 0.02, observed=y)
        summed = ps.marginalize()
        pm.set_data({"seen": [3.0, 3.0, 3.0]})
    summed.logp()
    [beyond] = summed.replace_rvs_by_values([summed["n_beyond"]])
    function = summed.compile_fn(beyond, **PYTHON)
    assert function({"size_log__": 0.0}) < 1e-7
    with pytest.warns(ps.SteinWarning, match="leaves out part of its mass"):
        assert function({"size_log__": -4.0}) > 0.9
