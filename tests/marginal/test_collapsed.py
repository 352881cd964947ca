"""Indicators with their coefficients integrated out, or moved with them, against exact answers."""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import expit, softmax

import pymc_stein as ps
from pymc_stein.graph.layout import Layout
from pymc_stein.marginal.gaussian import state as collapsed
from pymc_stein.marginal.plan import plan_of
from pymc_stein.sampling.strategy import choose_strategy
from pymc_stein.steps.collapsed.neighbours import similar_pairs
from pymc_stein.steps.joint.indicators import pair_indicators
from pymc_stein.steps.joint.step import JointFlip
from tests import selection
from tests.exact import (
    assert_covers,
    assert_law,
    assert_mean,
    assert_plain,
    full_logp,
    run_step,
    sample,
)
from tests.selection import MEANS, X, Y, integrated, spelled, states_of

# By tests.selection.posterior_means, for "random rate and scale".
RANDOM_Z, RANDOM_TAU = [0.654337, 0.203921, 0.218819], -0.299946

QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


@functools.cache
def exact(name):
    """The model, a point, and the integral and the moments in each state at that point."""
    model = spelled(name)
    logp, start = full_logp(model), model.initial_point()
    found = [integrated(logp, start | {"z": z}) for z in states_of(start)]
    return model, start, *map(np.array, zip(*found))


@pytest.mark.parametrize("name", MEANS)
def test_density_score_odds_and_laws_are_exact(name):
    model, start, logs, means, variances = exact(name)
    natural = {rv.name: plan_of(model).terms.priors.value(rv) for rv in model.free_RVs}
    target = (
        plan_of(model)
        .collapsed[0]
        .log_density({k: v for k, v in natural.items() if k not in ("beta", "alpha")})
    )
    states, sites = states_of(start), target.layout.positions(target.discrete)
    points = np.tile(target.layout.example, (len(states), 1))
    points[:, sites] = states
    logp, score = target.density(points)
    np.testing.assert_allclose(logp, logs, rtol=1e-7)
    points, states, possible = points[logs > -np.inf], states[logs > -np.inf], logs > -np.inf
    for k, place in enumerate(target.positions):
        up, down = (
            target.density(points + h * (np.arange(points.shape[1]) == place))[0]
            for h in (1e-4, -1e-4)
        )
        np.testing.assert_allclose(score[possible, k], (up - down) / 2e-4, atol=1e-5)
    block, laws = target.block, target.laws(points)
    first = block.coefficients.slices[model.rvs_to_values[model["beta"]]].start
    for j in range(3):
        [column] = np.flatnonzero(block.coefficient == first + j)
        mean, sd = laws[np.arange(len(states)), :, states[:, block.site[column]], column].T
        np.testing.assert_allclose(mean, means[possible, j], atol=1e-6)
        np.testing.assert_allclose(sd**2, variances[possible, j], atol=1e-6)


@pytest.mark.parametrize("name", MEANS)
def test_the_step_leaves_each_spelling_invariant(name):
    model, start, logs, means, variances = exact(name)
    rows, _ = run_step(ps.CollapsedFlip(model=model), 1500)
    layout, law = Layout({var: start[var.name] for var in model.value_vars}), softmax(logs)
    z, beta = (rows[:, layout.slices[model.rvs_to_values[model[k]]]] for k in ("z", "beta"))
    assert_law(z, states_of(start), law)
    assert_mean(beta, law @ means)
    assert_mean(beta**2, law @ (means**2 + variances))


def test_swaps_alone_keep_the_size():
    model, start, logs, *_ = exact("collinear")
    step = ps.CollapsedFlip(model=model, moves="swap")
    rows, _ = run_step(step, 3000, start=start | {"z": np.array([0, 0, 1])})
    states = states_of(start)
    assert_law(rows[:, :3], states, softmax(np.where(states.sum(axis=1) == 1, logs, -np.inf)))


def test_a_wide_design_in_few_lanes_starts_sparse_and_says_when_it_is_full(monkeypatch, rng):
    monkeypatch.setattr(collapsed, "_MOST_INSIDE", 16)
    x = np.tile(X, 50) * 1e4
    with pm.Model():
        z = pm.Bernoulli("z", pm.Data("rate", 0.5), shape=150)
        pm.Normal("y", x @ (z * pm.Normal("beta", 0, 100, shape=150)), 0.01, observed=x[:, 0])
        step = ps.CollapsedFlip()
        pm.set_data({"rate": 1e-3})
    rows, _ = run_step(step, 300, tune=20, start={"z": np.ones(150, int), "beta": np.zeros(150)})
    effects = (rows[:, :150] * rows[:, 150:]).reshape(-1, 50, 3)
    np.testing.assert_allclose(effects.sum(axis=1), np.tile([1, 0, 0], (300, 1)), atol=1e-4)
    assert np.count_nonzero(effects.any(axis=0)) > 40
    with pytest.raises(ValueError, match="More than 16"):
        step.step({"z": np.ones(150, int), "beta": np.zeros(150)})


@pytest.mark.parametrize(
    ("mean", "reason"),
    [
        (lambda z, b: pt.exp(X @ (z * b)), "not linear"),
        (lambda z, b: X @ (z * b**2), "not linear"),
        (lambda z, b: X @ (z * z[::-1] * b), "not linear"),
        (lambda z, b: X @ (z * b) + X[::-1] @ b, "several effects"),
        (lambda z, b: X @ pt.switch(b > 0, z * b, 0), "not linear"),
        (lambda z, b: X @ (z * b) + 0 * pm.Potential("lasso", -abs(b).sum()), "lasso reads"),
        (lambda z, b: X @ b, "no indicator"),
    ],
)
def test_what_is_not_gaussian_is_refused(mean, reason):
    with pm.Model(), pytest.raises(ValueError, match=reason):
        pm.Normal("y", mean(pm.Bernoulli("z", 0.5, shape=3), pm.Normal("b", shape=3)), observed=Y)
        ps.CollapsedFlip()


@pytest.mark.slow
def test_beside_nuts_and_in_any_process():
    model = spelled("random rate and scale")
    steps = [ps.CollapsedFlip(model=model), pm.NUTS([model["rate"], model["tau"]], model=model)]
    trace = sample(model, 2000, step=steps).posterior
    assert_mean(np.concatenate(trace["z"].values), RANDOM_Z)
    assert_mean(np.log(trace["tau"].values.ravel()), RANDOM_TAU)
    options = QUIET | {"model": model, "chains": 2, "tune": 200, "random_seed": 1}
    here = ps.sample(2000, target_accept=0.9, **options)
    there = ps.sample(2000, **options | {"cores": 2, "mp_ctx": "spawn"})
    np.testing.assert_array_equal(here.posterior["beta"], there.posterior["beta"])
    assert_mean(np.concatenate(here.posterior["z"].values), RANDOM_Z)
    assert_mean(np.log(here.posterior["tau"].values.ravel()), RANDOM_TAU)
    assert not here.sample_stats["diverging"].any()
    plan = [line.split()[1] for line in ps.explain(model).splitlines()]
    assert plan == ["sliced", "flipped", "sliced", "integrated"]


def test_the_estimators_have_the_same_pair():
    model, truth = selection.diabetes(), selection.diabetes_means()
    trace = ps.sample(model=model, chains=4, tune=200, random_seed=1, **QUIET)
    table = ps.summary(trace, ["included", "effect", "sigma"], model=model)
    assert_covers(table, truth, "mean", "mcse_mean")
    assert table["gain_mean"].median() > 100 and table.loc["effect[2]", "gain_eti"] > 10
    zero = ps.stein_error(trace, "effect", at=[-1e-12, 0.0], model=model)
    jump = {"estimate": zero["estimate"].diff("at")[:, 0], "mcse": zero["mcse"].sum("at")}
    assert_covers(jump, 1 - truth[:10])
    size = ps.transition_matrix(trace, model["included"].sum(), model=model)
    assert abs(float(size["estimate"] @ size["level"]) - truth[:10].sum()) < 0.03
    with pytest.warns(ps.SteinWarning, match="do not average to zero"):
        noisy = trace.posterior["sigma"].values * 1.02
        draws = {"included": trace.posterior["included"].values, "sigma": noisy}
        assert_plain(ps.control_variates(draws, "included", model=model))


def test_another_nuts_still_gets_a_sum():
    plan = plan_of(spelled("product"))
    assert choose_strategy(plan, only_nuts=True).blocks and not choose_strategy(plan).blocks


def test_similar_columns_are_paired(rng):
    columns = rng.normal(size=(6, 200))
    columns[4] = -3 * columns[1] + 7
    assert similar_pairs(columns).tolist() == [[1, 4]]


GRID = np.stack(np.meshgrid(*[np.linspace(-9, 9, 181)] * 2), axis=-1).reshape(-1, 2)
SLABS = {
    "laplace": lambda z: z * pm.Laplace("beta", 0, 1, shape=2),
    "narrow and wide": lambda z: pm.Laplace("beta", 0, pt.switch(z, 1.0, 0.5), shape=2),
    "one for both": lambda z: z[[0, 0]] * pm.Laplace("beta", 0, 1, shape=2),
}


def logistic(name):
    """A model, the law of its indicators by quadrature, and the mean of beta."""
    with pm.Model() as model:
        effect = SLABS[name](pm.Bernoulli("z", 0.4, shape=2))
        pm.Bernoulli("y", logit_p=X[:, :2] @ effect, observed=Y > 0.5)
    states, weights = states_of({"z": np.zeros(2)}), []
    for z in states:
        scale = np.where(z, 1.0, 0.5) if name == "narrow and wide" else np.ones(2)
        on = {"laplace": z, "narrow and wide": 1, "one for both": z[0]}[name]
        prior = stats.laplace.pdf(GRID, 0, scale).prod(axis=1)
        like = expit((GRID * on) @ X[:, :2].T * np.where(Y > 0.5, 1, -1)).prod(axis=1)
        weights.append(prior / prior.sum() * like * np.where(z, 0.4, 0.6).prod())
    weights = np.array(weights) / np.sum(weights)
    return model, states, weights.sum(axis=1), weights.sum(axis=0) @ GRID


@pytest.mark.parametrize("name", SLABS)
def test_an_indicator_moves_with_its_coefficients(name):
    model, states, law, mean = logistic(name)
    paired = pair_indicators(model, plan_of(model).terms.start, model.discrete_value_vars)
    assert paired[0].site.tolist() == ([0, 0] if name == "one for both" else [0, 1])
    rows, _ = run_step(JointFlip(model.value_vars, pairs=paired, model=model), 8000, tune=200)
    assert_law(rows[:, :2], states, law)
    assert_mean(rows[:, 2:], mean)


def test_sample_chooses_that_move_and_nuts_follows_it():
    model, states, law, mean = logistic("laplace")
    assert "together with beta" in ps.explain(model)
    trace = ps.sample(2000, model=model, chains=2, tune=300, random_seed=1, **QUIET).posterior
    assert_law(np.concatenate(trace["z"].values), states, law)
    assert_mean(np.concatenate(trace["beta"].values), mean)
