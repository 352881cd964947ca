"""Tails and small modes that no draw has entered, against quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.stats
from pytensor.compile.ops import wrap_py

import pymc_stein as ps
from pymc_stein.estimation.preparation import prepare
from pymc_stein.estimation.probes import probes_of
from pymc_stein.estimation.query import Request, open_query
from tests.exact import assert_covers
from tests.random_models import told

Y = 1.85 * scipy.stats.norm.ppf((np.arange(20) + 0.5) / 20)
TAU = np.linspace(0, 8, 80_001)[1::2]
LAW = np.exp(scipy.stats.norm(0, np.hypot(TAU, 1)[:, None]).logpdf(Y).sum(axis=1) - TAU**2 / 8)
LAW /= LAW.sum()
SHRINKAGE = TAU**2 / (1 + TAU**2)
EXACT = np.array([LAW @ TAU, LAW @ SHRINKAGE * Y[0]])

with pm.Model() as MODEL:
    pm.Normal("y", pm.Normal("u", 0, pm.HalfNormal("tau", 2), shape=20), 1, observed=Y)


def errors(seed):
    """Return the real and the reported errors, from exact draws that lack the lowest 0.1%."""
    rng = np.random.default_rng(seed)
    k = np.searchsorted(LAW.cumsum(), rng.uniform(0.001, 1, (4, 1000)))
    u = rng.normal(SHRINKAGE[k, None] * Y, np.sqrt(SHRINKAGE[k, None]))
    table = ps.summary({"tau": TAU[k], "u": u}, model=MODEL, progressbar=False).iloc[:2]
    return table["mean"].values - EXACT, table["mcse_mean"].values


def test_the_unseen_tail_is_in_the_estimate():
    real, reported = map(np.array, zip(*map(errors, range(4))))
    assert (np.abs(real) < 4 * reported).all()
    assert np.abs(real).max() < 2e-5  # A plain estimate's error is 6e-3.


def test_a_scales_quantiles_gain_from_the_shared_controls():
    k = np.searchsorted(LAW.cumsum(), np.random.default_rng(0).random((4, 1000)))
    table = ps.summary({"tau": TAU[k]}, model=MODEL, progressbar=False).loc["tau"]
    ends = np.interp([0.055, 0.945], LAW.cumsum() - LAW / 2, TAU)
    assert_covers(table, ends[0], "eti_lb", "mcse_lb")
    assert_covers(table, ends[1], "eti_ub", "mcse_ub")
    assert table["gain_eti"] > 100


def test_the_same_trace_gets_the_same_answer():
    np.testing.assert_array_equal(errors(0), errors(0))


def test_without_probes_the_tail_is_missed(no_probes):
    assert np.abs(errors(0)[0]).max() > 1e-4


def test_part_of_an_integrated_variable_gets_the_same_rows(schools):
    model, trace = schools
    some = dict(trace.posterior.isel(school=[5, 1]).data_vars)
    part = ps.summary(some, ["theta"], model=model, progressbar=False)
    whole = ps.summary(trace, ["theta"], model=model, progressbar=False).iloc[[5, 1]]
    assert list(part.index) == list(whole.index)
    assert_covers(part, whole["mean"].values, "mean", "mcse_mean")


def cauchy_location(y, highest):
    """Return a model, exact draws that stop at some height, and the whole posterior's moments."""
    with pm.Model() as model:
        pm.Cauchy("y", pm.Normal("m", 0, 10), 1, observed=y)
    grid = np.linspace(-60, 60, 240_001)
    law = np.exp(-(grid**2) / 200) / (1 + (grid[:, None] - y) ** 2).prod(axis=1)
    law /= law.sum()
    chances = np.random.default_rng(0).uniform(0, law[grid < highest].sum(), (4, 1000))
    mean = law @ grid
    draws = np.interp(chances, law.cumsum() - law / 2, grid)
    return model, {"m": draws}, mean, np.sqrt(law @ (grid - mean) ** 2)


def test_a_tiny_mode_beyond_a_deep_valley_is_in_the_estimate():
    model, draws, mean, sd = cauchy_location([-0.6, 0, 0.3, 0.8, -0.2, 19.5, 20, 20.3], 10)
    table = ps.summary(draws, model=model, progressbar=False)
    assert_covers(table, mean, "mean", "mcse_mean")
    assert_covers(table, sd, "sd", "mcse_sd")
    assert table["gain_mean"].item() > 100


def test_a_large_mode_that_the_draws_lack_is_told():
    model, draws, *_ = cauchy_location([-0.3, 0, 0.3, 11.7, 12, 12.3], 4)
    with pytest.warns(ps.SteinWarning, match=r"Roughly [234]\d\.\d% .* beyond all the draws of m"):
        ps.summary(draws, model=model, progressbar=False)


def test_a_small_mixture_gains_though_its_classes_may_merge():
    """The labels are summed out, and both means are on a grid."""
    y = np.array([-2, -1.4, -0.9, -1.7, -0.3, 1.1, 1.9, 0.8, 1.6, 2.2])
    with pm.Model() as model:
        mu = pm.Normal("mu", [-2, 2], 1.0)
        pm.Normal("y", mu[pm.Bernoulli("z", 0.5, shape=10)], observed=y)
    grid = np.stack(np.meshgrid(*[np.linspace(-8, 8, 201)] * 2), axis=-1).reshape(-1, 2)
    fits = np.exp(-((y[:, None, None] - grid) ** 2) / 2).sum(axis=2).prod(axis=0)
    law = fits * np.exp(-((grid - [-2, 2]) ** 2).sum(axis=1) / 2)
    trace = ps.sample(model=model, chains=2, cores=1, random_seed=1, progressbar=False)
    table = ps.summary(trace, "mu", model=model, progressbar=False)
    assert_covers(table, law @ grid / law.sum(), "mean", "mcse_mean")
    assert np.abs(table["mean"] - law @ grid / law.sum()).max() < 1e-3  # The plain error is 0.01.


@pytest.mark.parametrize("order", [2, 3])
def test_an_order_of_the_callers_keeps_its_polynomials(order, rng):
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
    draws = {"x": rng.normal(size=(2, 500, 2))}
    result = ps.control_variates(draws, x[0] * x[1] + x[0] ** 2, model=model, order=order)
    assert abs(result["estimate"] - 1) < 1e-8


def test_rounding_far_out_is_no_mode():
    """As the concentration grows the likelihood levels off, until its log gammas cancel."""
    counts = [0, 0, 1, 1, 2, 2, 3, 4, 5, 6, 9, 4, 1, 7]
    with pm.Model() as model:
        mean, size = pm.Beta("mean", 1, 1), pm.Pareto("size", 1.0, 1)
        pm.BetaBinomial("y", n=22, alpha=mean * size, beta=(1 - mean) * size, observed=counts)
    quiet = {"model": model, "progressbar": False}
    for seed in range(4):
        trace = ps.sample(500, chains=2, cores=1, random_seed=seed, **quiet)
        assert "beyond all the draws" not in told(ps.summary, trace, "mean", **quiet)[1]


def test_a_users_function_is_not_asked_far_from_the_draws(rng):
    @wrap_py([pt.dscalar], [pt.dscalar])
    def cosine(x):
        assert abs(x) < 5
        return np.asarray(np.cos(x))

    with pm.Model() as model:
        pm.Deterministic("w", cosine(pm.Normal("x")))
    x = rng.normal(size=(2, 500))
    table = ps.summary({"x": x, "w": np.cos(x)}, "w", model=model, progressbar=False)
    assert_covers(table, np.exp(-0.5), "mean", "mcse_mean")


def probes_for(x, model):
    return probes_of(prepare(open_query({"x": x}, "x", model, progressbar=False), Request()))


def test_the_weights_give_the_tails_exact_mass(normal, rng):
    ratios = []
    for x in rng.normal(size=(100, 4, 1000)):
        own = probes_for(x, normal)
        reach = np.sqrt(2 * (scipy.stats.norm.logpdf(0) - own.edge))
        mass = sum(fold.weights.sum() for fold in own.folds)
        ratios.append(mass / (2 * scipy.stats.norm.sf(reach)))
    assert abs(np.mean(ratios) - 1) < 4 * scipy.stats.sem(ratios) < 0.05


def test_the_last_bits_of_a_trace_do_not_choose_the_probes(normal, rng):
    x = rng.normal(size=(4, 1000))
    first, second = (probes_for(own, normal) for own in (x, x * (1 + 1e-14)))
    np.testing.assert_allclose(first.folds[0].points, second.folds[0].points, rtol=1e-6)
