"""Gaussian effects through the public calls, against quadrature over the scales."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_stein as ps
from pymc_stein.marginal.plan import plan_of
from tests import mixed_exact
from tests.mixed_exact import half_normal, standard

QUIET = {"chains": 2, "cores": 1, "progressbar": False}
RNG = np.random.default_rng(3)
X = RNG.normal(1.0, 1.0, 40)
Y = RNG.normal(1 + 0.8 * X)
GROUP = np.arange(120) // 3
GROUPED = RNG.normal(RNG.normal(1.0, 0.8, 40)[GROUP], 0.5)
LOG_SCALES = np.reshape(np.meshgrid(np.linspace(-1.2, 0.8, 25), np.linspace(-1.3, 0, 25)), (2, -1))


# Each builds a model, and returns the observations and the posterior in ``mixed_exact``'s form.


def meta_regression():
    errors = np.linspace(0.3, 0.9, 12)
    b = pm.Normal("b", 0.0, 2.0, shape=2)
    tau = pm.HalfNormal("tau", 1.0)
    theta = pm.Deterministic("theta", b[0] + b[1] * X[:12] + tau * pm.Normal("z", shape=12))
    pm.Normal("new", b[0], tau)
    pm.Normal("y", theta, errors, observed=Y[:12])

    def case(_, u):
        tau = np.exp(u)[:, :, None]
        yield half_normal(u[:, 0], 1.0), {"tau 0": tau}
        _, b, z, e = standard(2, 12, 1)
        theta = 2 * b[0] + 2 * b[1] * X[:12, None] + tau * z
        yield (
            {"b": 2 * b, "z": z, "theta": theta, "new": 2 * b[0] + tau * e},
            theta,
            errors[:, None],
        )

    return Y[:12], case, 1


def missing_covariates():
    x = pm.Normal("x", 1.0, 1.0, observed=np.where(np.arange(40) < 6, np.nan, X))
    mean = pm.Normal("a", 0.0, 3.0) + pm.Normal("b", 0.0, 3.0) * x
    pm.Normal("y", mean, pm.HalfNormal("sigma", 1.0), observed=Y)

    def case(_, u):
        b = u[:, 0, None, None]
        sigma = np.exp(u[:, 1, None, None])
        yield half_normal(u[:, 1], 1.0) - u[:, 0] ** 2 / 18, {"b 0": b, "sigma 0": sigma}
        one, a, e = standard(1, 6)
        x = np.vstack([one + e, X[6:, None] * one])
        yield {"a": 3 * a, "x_unobserved": x[:6]}, 3 * a + b * x, sigma

    return Y, case, 2


def second_order_walk():
    slope = pt.cumsum(pm.HalfNormal("tau", 0.3) * pm.Normal("z", shape=20))
    f = pm.Deterministic("f", pm.Normal("a", 0.0, 3.0) + pt.cumsum(slope))
    pm.Normal("y", f, 1.0, observed=Y[:20])

    def case(_, u):
        tau = np.exp(u)[:, :, None]
        yield half_normal(u[:, 0], 0.3), {"tau 0": tau}
        _, a, z = standard(1, 20)
        f = 3 * a + tau * z.cumsum(axis=0).cumsum(axis=0)
        yield {"a": 3 * a, "z": z, "f": f}, f, np.ones((20, 1))

    return Y[:20], case, 1


def beside_labels():
    """One label is all but certain, so the estimators look for a mode behind its other value."""
    labels = pm.Bernoulli("k", pm.Beta("p", 1.0, 1.0), shape=4)
    pm.Normal("w", 3.0 * labels, 1.0, observed=[0.0, 1.5, 3.0, 6.0])
    return meta_regression()


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.filterwarnings("ignore:The sampler had . divergence")
@pytest.mark.parametrize(
    "build", [meta_regression, missing_covariates, second_order_walk, beside_labels]
)
def test_sample_and_summary_give_the_exact_rows(build, monkeypatch):
    with pm.Model() as model:
        y, case, scales = build()
    monkeypatch.setitem(mixed_exact.SCALES, case, scales)
    exact = mixed_exact.exact_summary(case, {"y": y}, 61)
    trace = ps.sample(model=model, random_seed=1, **QUIET)
    assert trace["sample_stats"]["diverging"].mean() < 0.003
    table = ps.summary(trace, model=model)
    names = table.index.to_series().str.split("[").str[0]
    table = table.set_axis(names + " " + names.groupby(names).cumcount().astype(str))
    table = table.loc[exact.index]
    for column, error in {"mean": "mcse_mean", "eti_lb": "mcse_lb", "eti_ub": "mcse_ub"}.items():
        assert ((table[column] - exact[column]).abs() < 4.5 * table[error]).all()
    assert table["gain_mean"].median() > 1000


BENT = {
    "a function": lambda c: pt.exp(c) * X,
    "a square": lambda c: c**2 * X,
    "a product": lambda c: c * pm.Normal("x", shape=40),
    "an autoregression": lambda c: pm.AR("x", c[None], init_dist=pm.Normal.dist(), shape=40),
}


@pytest.mark.parametrize("bend", BENT.values(), ids=BENT)
def test_only_the_variable_that_bends_a_mean_is_declined(bend):
    with pm.Model() as model:
        c = pm.Normal("c")
        pm.Normal("y", pm.Normal("u", shape=14)[GROUP[:40]] + bend(c), observed=Y)
    assert set(plan_of(model).variables) == set(model.free_RVs) - {c}


@pytest.fixture(scope="module")
def intercepts():
    with pm.Model(coords={"group": range(40)}) as model:
        u = pm.Normal("u", pm.Normal("mu", 0.0, 3.0), pm.HalfNormal("tau", 1.0), dims="group")
        pm.Normal("y", u[GROUP], pm.HalfNormal("sigma", 1.0), observed=GROUPED)
    stored = {"log_likelihood": True}
    return model, ps.sample(model=model, random_seed=1, idata_kwargs=stored, **QUIET)


def log_density_of_rows(tau, sigma, kept):
    """The joint normal's, for the rows that are kept, at each pair of scales."""
    spectrum, axes = np.linalg.eigh(np.equal.outer(GROUP[kept], GROUP[kept]).astype(float))
    variances = np.outer(tau**2, spectrum) + sigma[:, None] ** 2
    y = GROUPED[kept] @ axes
    ones = axes.sum(axis=0)
    # The common mean adds a term of rank one to the covariance.
    precision = 1 / 9 + (ones**2 / variances).sum(axis=1)
    squares = (y**2 / variances).sum(axis=1) - (y * ones / variances).sum(axis=1) ** 2 / precision
    return -(squares + np.log(2 * np.pi * variances).sum(axis=1) + np.log(9 * precision)) / 2


def log_posterior(kept):
    return half_normal(LOG_SCALES, 1.0).sum(axis=0) + log_density_of_rows(*np.exp(LOG_SCALES), kept)


@pytest.mark.parametrize("by", [None, GROUP], ids=["alone", "by group"])
def test_loo_of_random_intercepts_agrees_with_refits(intercepts, by):
    model, trace = intercepts
    labels = np.arange(120) if by is None else by
    folds = [labels >= 0, *(labels != k for k in np.unique(labels))]
    found = ps.log_likelihood(trace, model=model, by=by)
    values = found["log_likelihood"]["y"]
    if by is None:
        np.testing.assert_allclose(trace["log_likelihood"]["y"], values, rtol=0, atol=1e-12)

    tau, sigma = (trace["posterior"][name].values[0, :20] for name in ("tau", "sigma"))
    whole, *rest = (log_density_of_rows(tau, sigma, kept) for kept in folds)
    np.testing.assert_allclose(values[0, :20], (whole - rest).T, rtol=0, atol=1e-9)

    whole, *rest = (logsumexp(log_posterior(kept)) for kept in folds)
    loo = az.loo(found, pointwise=True)
    pointwise = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    # The error of a mean over some 700 effective draws, of values that spread as these do.
    error = values.std(("chain", "draw")).values / np.sqrt(700)
    assert (np.abs(pointwise.values - (whole - rest)) < 5 * error).all()
    assert loo.pareto_k.max() < 0.7


@pytest.mark.parametrize("kept", [1.0, 0.7, 0.0], ids=["shifted", "shrunk", "constant"])
def test_effects_that_do_not_follow_the_model_are_warned_of(intercepts, kept):
    model, trace = intercepts
    draws = {rv.name: trace["posterior"][rv.name].values for rv in model.free_RVs}
    centre = draws["u"].mean(axis=(0, 1))
    draws["u"] = centre + kept * (draws["u"] - centre) + (0.1 if kept == 1.0 else 0.0)
    with pytest.warns(ps.SteinWarning, match=r"\bu\b"):
        table = ps.summary(draws, "u", model=model)
    assert (table["gain_mean"] == 1).all()


def test_the_chance_that_one_effect_exceeds_another(intercepts):
    model, trace = intercepts
    first, second = np.argsort(trace["posterior"]["u"].values.mean(axis=(0, 1)))[[25, 15]]
    found = ps.control_variates(trace, model["u"][first] > model["u"][second], model=model)
    tau, sigma = np.exp(LOG_SCALES)
    weights = softmax(log_posterior(GROUP >= 0))
    # The groups are of one size, so the mean of all cancels from a difference.
    means = GROUPED.reshape(40, 3).mean(axis=1)
    variance = 1 / (3 / sigma**2 + 1 / tau**2)
    gap = 3 / sigma**2 * variance * (means[first] - means[second])
    exact = weights @ stats.norm.cdf(gap / np.sqrt(2 * variance))
    assert abs(found["estimate"] - exact) < 4.5 * found["mcse"]


@pytest.mark.parametrize("size", [3, 60])
def test_a_model_with_no_scale_is_exact_and_keeps_nuts_if_small(size):
    with pm.Model() as model:
        level = pm.Deterministic("level", pm.Normal("steps", shape=size).cumsum())
        pm.Normal("y", level[2], 1.0, observed=2.0)
    trace = ps.sample(model=model, random_seed=1, **QUIET)
    assert ("energy" in trace.sample_stats) == (size == 3)
    table = ps.summary(trace, model=model)
    row = table.loc["level[2]"]
    law = stats.norm(1.5, np.sqrt(0.75))
    exact = [law.mean(), law.std(), *law.interval(0.89)]
    np.testing.assert_allclose(row[["mean", "sd", "eti_lb", "eti_ub"]], exact, atol=1e-6)
