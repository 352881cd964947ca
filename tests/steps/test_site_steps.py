"""SingleSiteFlip and NoHoldMetropolis against exact laws."""

import functools
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_stein as ps
from tests import models
from tests.exact import (
    assert_law,
    assert_mean,
    enumerate_model,
    run_step,
    sample,
)


def weighted_step(**kwargs):
    with pytest.warns(ps.SteinWarning, match="ArviZ ignores weights"):
        return ps.NoHoldMetropolis(weighted=True, **kwargs)


FORMS = {
    "flip": ps.SingleSiteFlip,
    "no_hold": functools.partial(ps.NoHoldMetropolis, budget=7),
    "weighted": weighted_step,
}
forms = pytest.mark.parametrize("form", FORMS)
rules = pytest.mark.parametrize("rule", ["metropolis", "heat_bath"])


def weights_of(statistics):
    return np.exp(statistics["log_weight"]) if "log_weight" in statistics else None


@functools.cache
def several_kinds():
    with pm.Model() as model:
        x = pm.Bernoulli("x", [[0.3], [0.6]])
        c = pm.Categorical("c", [0.5, 0.0, 0.3, 0.2], initval=0)
        u = pm.DiscreteUniform("u", -1, 1)
        k = pm.Binomial("k", 2, 0.3 + 0.4 * x[0, 0])
        pm.Normal("y", x.sum() * u + c - k, 1.5, observed=0.7)
    values = {"x": range(2), "c": range(4), "u": range(-1, 2), "k": range(3)}
    return model, *enumerate_model(model, values)


@forms
@rules
@pytest.mark.parametrize("moves", ["flip", ("flip", "swap")])
def test_draws_match_enumeration(form, rule, moves):
    model, states, law = several_kinds()
    rows, statistics = run_step(FORMS[form](model=model, rule=rule, moves=moves), 20_000)
    assert_law(rows, states, law, weights_of(statistics))


def test_the_law_check_fails_on_unweighted_jumps():
    model, states, law = several_kinds()
    rows, _ = run_step(weighted_step(model=model), 20_000)
    with pytest.raises(AssertionError):
        assert_law(rows, states, law)


@forms
@rules
def test_swaps_sample_permutations(form, rule):
    with pm.Model() as model:
        x = pm.DiscreteUniform("x", 0, 3, shape=4, initval=np.arange(4))
        pm.Potential("distinct", pt.switch(pt.eq(x[:, None], x).sum() > 4, -np.inf, 0.0))
        pm.Potential("footrule", -0.4 * abs(x - np.arange(4)).sum())
    rows, statistics = run_step(FORMS[form](model=model, rule=rule, moves="swap"), 10_000)
    assert_law(rows, *enumerate_model(model, {"x": range(4)}), weights_of(statistics))


@forms
def test_swaps_keep_a_fixed_total_among_many_sites(form):
    odds = np.where(np.arange(240) < 120, 1.0, 3.0)
    with pm.Model() as model:
        x = pm.Bernoulli("x", odds / (1 + odds), initval=(np.arange(240) % 24 == 0).astype(int))
        pm.Potential("total", pt.switch(pt.eq(x.sum(), 10), 0.0, -np.inf))
    options = {"budget": 200} if form == "no_hold" else {}
    rows, statistics = run_step(FORMS[form](model=model, moves="swap", **options), 3000, tune=100)
    assert (rows.sum(axis=1) == 10).all()
    exact = stats.nchypergeom_fisher(240, 120, 10, 3.0).mean()
    assert_mean(rows[:, 120:].sum(axis=1), exact, weights_of(statistics))


@pytest.mark.parametrize("form", ["flip", "no_hold"])
@rules
def test_a_fair_coin_does_not_alternate(form, rule):
    with pm.Model() as model:
        pm.Bernoulli("x", 0.5)
    rows, _ = run_step(FORMS[form](model=model, rule=rule), 4000)
    assert 0.4 < np.abs(np.diff(rows[:, 0])).mean() < 0.85
    assert_mean(rows[::2, 0], 0.5)


@pytest.mark.parametrize("step", [ps.SingleSiteFlip, ps.NoHoldMetropolis])
@pytest.mark.parametrize(
    ("side", "exact"),  # Derivatives of Kaufman's partition function at coupling 0.42.
    [(4, 23.61857213848808), (8, 87.02949673017808), (30, 1116.7201668156122)],
)
def test_ising_energy(step, side, exact):
    rows, _ = run_step(step(model=models.ising(side)), 12_000, tune=1500)
    spins, (first, second) = 2 * rows.astype(np.int8) - 1, models.torus_edges(side)
    assert_mean((spins[:, first] * spins[:, second]).sum(axis=1), exact)


@rules
def test_wide_and_nested_supports(rule):
    with pm.Model() as model:
        pm.Binomial("wide", 5000, 0.3)
        n = pm.DiscreteUniform("n", 0, 5)
        pm.Binomial("k", n, 0.5)
        pm.Truncated("t", pm.Poisson.dist(3.0), upper=4)
        pm.ZeroInflatedBinomial("zi", 0.7, 3, 0.5)
        pm.BetaBinomial("bb", n=4, alpha=1, beta=3)
        pm.HyperGeometric("h", 10, 4, 3)
    step = ps.SingleSiteFlip(model=model, rule=rule)
    assert len(step.vars) == 7
    rows, _ = run_step(step, 8000, tune=500)
    truncated = stats.poisson(3.0).expect(ub=4, conditional=True)
    assert_mean(rows, [1500, 2.5, 1.25, truncated, 1.05, 1.0, 1.2])
    assert_mean((rows[:, 0] - 1500) ** 2, 1050)


@pytest.mark.parametrize("form", ["no_hold", "weighted"])
@rules
def test_counts_and_continuous_variables(form, rule):
    with pm.Model() as model:
        pm.Poisson("k", [0.5, 6.0])
        pm.Gamma("g", 3.0, 1.0)
    step = FORMS[form](model=model, vars=["k", "g"], rule=rule)
    rows, statistics = run_step(step, 30_000, tune=1000)
    rows[:, 2] = np.exp(rows[:, 2])
    assert_mean(rows, [0.5, 6.0, 3.0], weights_of(statistics))
    assert_mean((rows - [0.5, 6.0, 3.0]) ** 2, [0.5, 6.0, 3.0], weights_of(statistics))


def test_imputed_values():
    observed = np.ma.masked_equal([1, -1, 0, -1], -1)
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
        x = pm.Bernoulli("x", [0.2, 0.4, 0.6, 0.8], observed=observed)
        pm.Normal("y", x, 1.0, observed=[0.3, 1.2, 0.1, -0.4])
    step = ps.SingleSiteFlip(x, model=model)
    assert "whole" not in step.explain()
    assert_law(run_step(step, 5000)[0], *enumerate_model(model, {"x_unobserved": range(2)}))


@pytest.mark.parametrize("step", [ps.SingleSiteFlip, ps.NoHoldMetropolis])
@pytest.mark.slow
def test_beside_nuts_matches_an_exact_mixed_posterior(step):
    with pm.Model() as model:
        z, b = pm.Bernoulli("z", 0.3), pm.Normal("b", 0.0, 1.0)
        pm.Normal("y", z * b, 0.6, observed=1.2)
    posterior = sample(model, 3000, step=step(model=model)).posterior
    odds = 0.3 * stats.norm.pdf(1.2, 0, np.sqrt(1.36)) / (0.7 * stats.norm.pdf(1.2, 0, 0.6))
    assert_mean(posterior["z"].values.ravel(), odds / (1 + odds))
    assert_mean(posterior["b"].values.ravel(), odds / (1 + odds) * 1.2 / 1.36)


@forms
def test_new_data_is_seen(form):
    with pm.Model() as model:
        pm.Binomial("k", pm.Data("n", 2), pm.Data("p", 0.2), initval=1)
    step = FORMS[form](model=model)
    run_step(step, 10)
    for n, p in [(2, 0.7), (6, 0.7)]:
        pm.set_data({"n": n, "p": p}, model=model)
        rows, statistics = run_step(step, 4000)
        assert_mean(rows[:, 0], n * p, weights_of(statistics))


def test_an_op_that_numba_lacks_gives_one_warning():
    @wrap_py(itypes=[pt.lvector], otypes=[pt.dscalar])
    def black_box(x):
        return np.array(0.8 * x[0] - 1.1 * x[1] * x[2])

    with pm.Model() as model:
        pm.Potential("box", black_box(pm.Bernoulli("x", 0.5, shape=3)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        step = ps.SingleSiteFlip(model=model)
        rows, _ = run_step(step, 3000)
    [warning] = [item for item in caught if issubclass(item.category, UserWarning)]
    assert warning.category is ps.SteinWarning and "black_box" in str(warning.message)
    assert_law(rows, *enumerate_model(model, {"x": range(2)}))


@pytest.mark.parametrize("budget", [30, 3000])
def test_no_hold_sees_a_point_that_was_changed_in_place(budget):
    with pm.Model() as model:
        pm.Bernoulli("x", 0.02, shape=(10, 20))
        pm.Categorical("z", [0.97, 0.02, 0.01], shape=100)
        resuming, restarting = (ps.NoHoldMetropolis(budget=budget, rng=1) for _ in range(2))
    point = other = model.initial_point()
    for draw in range(40):
        restarting._fresh = False
        (point, _), (other, _) = resuming.step(point), restarting.step(other)
        np.testing.assert_equal(point, other)
        if draw % 5 == 4:
            point["x"][draw // 5] = other["x"][draw // 5] = 1


def test_no_way_out():
    with pm.Model() as model:
        pm.Bernoulli("x", [1.0, 0.0])
    rows, statistics = run_step(ps.NoHoldMetropolis(model=model), 20, tune=200)
    assert (rows == [1, 0]).all() and (statistics["holding_probability"] == 1).all()
    with pytest.raises(ValueError, match="no way out"):
        run_step(weighted_step(model=model), 1)


@rules
def test_rates_that_underflow(rule):
    with pm.Model() as model:
        x = pm.Bernoulli("x", 0.5, shape=2, initval=[0, 0])
        pm.Potential("wells", -2000.0 * pt.neq(x[0], x[1]) + np.log(3.0) * x[0] * x[1])
    rows, statistics = run_step(weighted_step(model=model, rule=rule), 4000)
    log_weight = statistics["log_weight"]
    assert log_weight.max() == pytest.approx(2000 + np.log(3.0))
    assert_mean(rows[:, 0], 0.75, np.exp(log_weight - log_weight.max()))
    assert not run_step(ps.NoHoldMetropolis(model=model, rule=rule), 20, tune=200)[0].any()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda m: ps.SingleSiteFlip(m.b), ValueError, "'b'.*continuous"),
        (lambda m: ps.SingleSiteFlip(m.many), ValueError, "'many'.*fixed sum"),
        (lambda m: ps.SingleSiteFlip(m.y), ValueError, "y is not a free variable"),
        (lambda m: ps.SingleSiteFlip("nope"), ValueError, "no variable 'nope'"),
        (lambda m: ps.SingleSiteFlip(3), TypeError, "variables of the model"),
        (lambda m: ps.SingleSiteFlip([]), ValueError, "no variable"),
        (lambda m: ps.SingleSiteFlip(rule="gibbs"), ValueError, "rule must be"),
        (lambda m: ps.SingleSiteFlip(sweeps=0), ValueError, "sweeps must be"),
        (lambda m: ps.SingleSiteFlip(moves="jump"), ValueError, "moves must be"),
        (lambda m: ps.SingleSiteFlip(moves="swap"), ValueError, "two"),
        (lambda m: ps.NoHoldMetropolis(weighted=True), ValueError, r"others: \['b', 'many'\]"),
    ],
)
def test_bad_arguments_name_the_cause(make, error, message):
    with pm.Model() as model:
        pm.Bernoulli("x", 0.5)
        pm.Normal("y", pm.Normal("b"), observed=0.0)
        pm.Poisson("k", 2.0)
        pm.Multinomial("many", 3, [0.5, 0.5])
        with pytest.raises(error, match=message):
            make(model)
