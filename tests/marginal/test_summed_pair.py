"""The estimators with the sites summed out, against enumeration and quadrature."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_stein as ps
from pymc_stein.marginal.block import Given
from pymc_stein.marginal.discrete.conditional import SumConditional
from pymc_stein.marginal.plan import plan_of
from pymc_stein.numerics.tails import unreached
from pymc_stein.traces.draws import Draws
from tests.exact import assert_covers, assert_plain, coin_draws, full_logp
from tests.models import poisson_binomial_law

# Three states on a tree with one loop and a lone site, so that every kind of clique is there.
FIRST, SECOND = np.array([0, 0, 1, 1, 3]), np.array([1, 2, 2, 3, 4])
STATES = np.array(list(itertools.product(range(3), repeat=6)))
STATISTICS = {
    "sites": lambda z, b: z,
    "pairs": lambda z, b: pt.eq(z[:-1], z[1:]),
    "moving": lambda z, b: pt.stack([b, b**2, 1 - b])[z],
    "count": lambda z, b: z.sum() + 3,
    "share": lambda z, b: pt.neq(z[1:], z[:-1]).mean(),
    "classes": lambda z, b: pt.eq(z[:, None], np.arange(3)).sum(axis=0),
    "weighted": lambda z, b: (np.sqrt(np.arange(6.0)) * z).sum() * b + b,
}


@pytest.fixture(scope="module")
def tree():
    with pm.Model() as model:
        b, z = pm.Normal("b"), pm.Categorical("z", [0.2, 0.3, 0.5], shape=6)
        pm.Potential(
            "edges", pt.switch(z[FIRST] - z[SECOND] > 1, -np.inf, b * z[FIRST] * z[SECOND])
        )
    logp = full_logp(model)
    return model, softmax([logp({"b": 0.3, "z": state}) for state in STATES])


@pytest.mark.parametrize("name", STATISTICS)
def test_conditional_moments_and_laws_are_exact(tree, name):
    model, law = tree
    z = pt.lvector()
    function = STATISTICS[name](z, pt.constant(0.3)).ravel()
    values = np.array([function.eval({z: state}, mode="FAST_COMPILE") for state in STATES], float)
    [block] = plan_of(model).blocks
    draws = Draws({"b": np.full((1, 1), 0.3)})
    own = block.conditional(STATISTICS[name](model["z"], model["b"]), draws)
    given = Given({"b": np.array([0.3])}, 1)
    [found] = own.moments(given, np.ones(own.size))
    np.testing.assert_allclose(found, [law @ (values - 1), law @ (values - 1) ** 2], atol=1e-12)
    assert (not own.levels.size) == (name in ("moving", "weighted"))
    if own.levels.size:
        for t in np.unique(values) + 1e-9:
            below = (own.law(given)[0] * (own.levels <= t)).sum(axis=1)
            np.testing.assert_allclose(below, law @ (values <= t), atol=1e-12)


Y = np.append(np.random.default_rng(0).normal(np.repeat([-2.0, 0.0, 2.0], 10)), 4.5)
GRID = np.linspace(0.5, 2.0, 3001)
LIKE = stats.norm.pdf(Y[:, None], [-2.0, 0.0, 2.0], GRID[:, None, None])
CHANCE = LIKE / LIKE.sum(axis=2, keepdims=True)
LAW = softmax(np.log(LIKE.sum(axis=2)).sum(axis=1) + stats.lognorm.logpdf(GRID, 0.04))


@pytest.fixture(scope="module")
def mixture():
    """The model, and exact draws with and without its labels."""
    with pm.Model() as model:
        z = pm.Categorical("z", np.ones(3) / 3, shape=Y.size)
        pm.Normal("y", 2.0 * (z - 1), pm.LogNormal("s", 0, 0.04), observed=Y)
        pm.Deterministic("upper", pt.eq(z, 2).sum())
    u = np.random.default_rng(1).random((4, 1000))
    scales = {"s": np.interp(u, np.cumsum(LAW) - LAW / 2, GRID)}
    return model, scales, ps.recover(scales, model=model, random_seed=1)


def upper_law():
    pmf = np.zeros((GRID.size, Y.size + 1))
    pmf[:, 0] = 1.0
    for p in CHANCE[:, :, 2].T[:, :, None]:
        pmf = pmf * (1 - p) + np.roll(pmf, 1, axis=1) * p
    return LAW @ pmf


def test_every_row_gains(mixture):
    model, _, trace = mixture
    table, classes, counts = (
        ps.summary(trace, model=model),
        np.tensordot(LAW, CHANCE, 1),
        upper_law(),
    )
    assert list(table.index[[0, -2, -1]]) == ["z[0]", "s", "upper"]
    first, second = (
        np.array([*classes @ np.arange(3) ** k, LAW @ GRID**k, counts @ np.arange(32) ** k])
        for k in (1, 2)
    )
    assert_covers(table, first, "mean", "mcse_mean", slack=1e-8)
    assert_covers(table, np.sqrt(second - first**2), "sd", "mcse_sd", slack=1e-6)
    assert table["gain_mean"].min() > 1000
    for column, p in {"eti_lb": 0.055, "eti_ub": 0.945}.items():
        exact = [*(classes.cumsum(axis=1) >= p).argmax(axis=1), (counts.cumsum() >= p).argmax()]
        assert table[column].drop("s").tolist() == exact
    np.testing.assert_array_equal(
        ps.control_variates(trace, "z", model=model)["naive"].round(12),
        trace.posterior["z"].mean(("chain", "draw")).round(12),
    )


def test_a_class_that_no_draw_shows_has_a_relative_error(mixture):
    model, scales, trace = mixture
    exact = LAW @ CHANCE[:, -1, 0]
    for draws in (trace, scales):
        found = ps.stein_error(draws, model["z"], at=0, model=model).isel(z_dim_0=-1)
        assert found["naive"] == 0 and exact < 1e-6 and found["mcse"] < 0.05 * exact
        assert_covers(found, exact, slack=0.0)


def test_a_count_gets_its_whole_law(mixture):
    model, scales, trace = mixture
    exact = upper_law()
    for draws in (trace, scales):
        law = ps.transition_matrix(draws, "upper", model=model)
        assert_covers(law, exact[law["level"]], slack=1e-11)
        errors = [np.abs(law[name] - exact[law["level"]]).sum() for name in ("estimate", "naive")]
        assert errors[0] < errors[1] / 100 and (law["visits"] == 0).any()
        assert float(law["estimate"].sum()) == pytest.approx(1.0, abs=1e-9)
    found = ps.stein_error(trace, "upper", h=np.sqrt, model=model)
    assert_covers(found, exact @ np.sqrt(np.arange(32)))
    assert found["gain"] > 1000 and np.isfinite(found["terms"]).all()
    median = ps.quantile(scales, "upper", 0.5, model=model)
    assert median["estimate"] == (exact.cumsum() >= 0.5).argmax()


def test_a_wrong_conditional_law_fails_the_last_check(mixture, monkeypatch):
    model, _, trace = mixture
    moments = SumConditional.moments
    monkeypatch.setattr(SumConditional, "moments", lambda *given: 1.3 * moments(*given))
    with pytest.warns(ps.SteinWarning, match="many standard errors"):
        found = ps.control_variates(trace, "z", model=model)
    assert (found["gain"] == 1).any()


def test_the_guards_apply_to_the_summed_density(mixture):
    model, scales, _ = mixture
    with pytest.warns(ps.SteinWarning, match="do not average to zero"):
        assert_plain(ps.control_variates({"s": 1.02 * scales["s"]}, "upper", model=model))


def test_flips_can_be_asked_for_and_serve_what_is_not_local(mixture):
    model, _, trace = mixture
    flipped = ps.control_variates(trace, "upper", model=model, moves="flip")
    assert 1 < flipped["gain"] < ps.control_variates(trace, "upper", model=model)["gain"]
    squared = ps.control_variates(trace, model["upper"] ** 2, model=model)
    assert_covers(squared, upper_law() @ np.arange(32) ** 2)
    assert squared["gain"] > 1


def test_a_law_much_wider_than_its_conditional_one_is_corrected(rng):
    """A beta-binomial count. With polynomial controls alone, 4% of the plain error stays."""
    with pm.Model():
        total = pm.Bernoulli("z", pm.Beta("p", 40, 60), shape=200).sum()
        law = ps.transition_matrix({"p": rng.beta(40, 60, (4, 1000))}, total)
    exact = stats.betabinom.pmf(law["level"], 200, 40, 60)
    assert_covers(law, exact)
    errors = [np.abs(law[name] - exact).sum() for name in ("estimate", "naive")]
    assert errors[0] < errors[1] / 50


def test_sites_that_cannot_be_summed_keep_their_flips(rng):
    k, shape = np.arange(21), (4, 500)
    law = softmax(stats.binom.logpmf(k, 20, 0.5) - 0.1 * (k - 6) ** 2)
    with pm.Model():
        pm.Normal("b", 0.5 * pm.Bernoulli("z", 0.3))
        pm.Potential("total", -0.1 * pt.sqr(pm.Bernoulli("x", 0.5, shape=20).sum() - 6))
        x = rng.random((*shape, 20)).argsort(axis=2) < rng.choice(k, (*shape, 1), p=law)
        z = rng.random(shape) < 0.3
        table = ps.summary({"b": rng.normal(0.5 * z), "z": z, "x": x})
    assert_covers(table, [0.15, 0.3, *[law @ k / 20] * 20], "mean", "mcse_mean")
    assert table["gain_mean"][:2].min() > 1000 and table["gain_mean"][2:].min() > 5


def test_with_no_continuous_variable_the_law_is_exact(coins, rng):
    law = ps.transition_matrix(coin_draws(rng), coins["x"].sum(), model=coins)
    np.testing.assert_allclose(law["estimate"], poisson_binomial_law(10), rtol=1e-6)


def test_a_site_that_the_data_fix_has_no_spread_and_no_doubt_of_it(rng):
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Beta("p", 1, 1), shape=2)
        pm.Bernoulli("y", z * 0.5, observed=[1, 0])
    # The posterior of p is proportional to p (2 - p).
    p = 1 - np.sqrt(rng.beta(0.5, 2, (4, 500)))
    sites = np.stack([np.ones_like(p), rng.random(p.shape) < p / (2 - p)], axis=-1).astype(int)
    row = ps.summary({"p": p, "z": sites}, model=model, progressbar=False).loc["z[0]"]
    assert (row["mean"], row["sd"]) == (1, 0)
    assert row["mcse_sd"] < 1e-9


def test_the_allowance_for_a_tail_covers_a_lognormal_mean(rng):
    z = rng.normal(size=(4000, 300))
    for s in (3.0, 8.0):
        series, exact = np.exp(s * z - 60), np.exp(s * s / 2 - 60)
        missed, error = np.abs(series.mean(axis=0) - exact), series.std(axis=0) / np.sqrt(4000)
        allowed = np.maximum(error, unreached(series, 4000, np.ones(300)))
        assert (missed > 1.96 * error).mean() > 0.1 and (missed > 1.96 * allowed).mean() < 0.07
    assert unreached(z, 4000, np.full(300, np.inf)).max() < 1e-3
