"""MetropolisHastings and LognormalMetropolis against exact moments."""

import functools

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_stein as ps
from pymc_stein.steps.hastings import update as hastings
from pymc_stein.steps.lognormal import kernel as lognormal
from tests.exact import assert_mean, run_step

LAWS = [stats.gamma(3.0), stats.lognorm(0.5), stats.beta(2, 3), stats.poisson(4.0)]
PROPOSALS = {
    "g": lambda x: pm.LogNormal.dist(pm.math.log(x), 0.8),
    "l": lambda x: pm.Normal.dist(x, 0.8 * x),
    "b": lambda x: pm.Beta.dist(1.0, 2.0),
    "k": lambda k: pm.Poisson.dist(k + 0.5),
}


@functools.cache
def targets(transformed, count=4):
    options = {} if transformed else {"default_transform": None}
    with pm.Model() as model:
        pm.Gamma("g", 3.0, 1.0, **options)
        if count > 1:
            pm.LogNormal("l", 0.0, 0.5, **options)
            pm.Beta("b", 2.0, 3.0, **options)
            pm.Poisson("k", 4.0)
    return model


def assert_moments(rows, transformed):
    if transformed:
        rows[:, :3] = np.exp(rows[:, :3])
        rows[:, 2:3] /= 1 + rows[:, 2:3]
    for column, law in zip(rows.T, LAWS):
        assert_mean(column, law.mean())
        assert_mean((column - law.mean()) ** 2, law.var())


@pytest.mark.parametrize("transformed", [True, False])
@pytest.mark.slow
def test_any_proposal(transformed):
    step = ps.MetropolisHastings(list("glbk"), proposal=PROPOSALS, model=targets(transformed))
    assert_moments(run_step(step, 30_000)[0], transformed)


@pytest.mark.parametrize("removed", ["hastings_term", "log_jacobian"])
def test_the_check_fails_without_a_term(removed, monkeypatch):
    monkeypatch.setattr(hastings, removed, lambda *_: pm.math.constant(0.0))
    step = ps.MetropolisHastings("g", proposal=PROPOSALS, model=targets(True, 1))
    with pytest.raises(AssertionError):
        assert_moments(run_step(step, 3000)[0], True)


@pytest.mark.parametrize("transformed", [True, False])
def test_lognormal_moves(transformed):
    step = ps.LognormalMetropolis(model=targets(transformed))
    rows, statistics = run_step(step, 8000, tune=300)
    assert_moments(rows[:, :3], transformed)
    assert 0.3 < statistics["accepted"].mean() < 0.6


def test_the_check_fails_on_lognormal_moves_without_their_correction(monkeypatch):
    rng, x, rows = np.random.default_rng(0), 3.0, []
    monkeypatch.setattr(lognormal, "_natural", lognormal._natural.py_func)
    for corrected in (True, False):
        rows = []
        for noise, level in zip(rng.normal(size=20_000), rng.exponential(size=20_000)):
            new, correction = lognormal.propose.py_func(x, np.nan, np.nan, noise)
            x = new if 2 * np.log(new / x) - new + x + corrected * correction > -level else x
            rows.append(x)
        if corrected:
            assert_mean(rows, 3.0)
    with pytest.raises(AssertionError):
        assert_mean(rows, 3.0)


def test_each_element_gets_its_own_scale_and_a_table():
    shapes = np.array([1.0, 30.0, 1000.0])
    with pm.Model() as model:
        rate = pm.Gamma("rate", shapes, 1.0)
        pm.Poisson("y", rate, observed=[2, 25, 1000])
        pm.Pareto("above", 6.0, 2.0)
    step = ps.LognormalMetropolis(model=model)
    rows = np.exp(run_step(step, 4000, tune=500)[0])
    assert_mean(rows, [*np.add(shapes, [2, 25, 1000]) / 2, 0.4])
    assert (np.diff(step.log_sigma[:3]) < -0.7).all()
    assert {path for _, path, _ in step.density.function().paths} == {"local"}


@pytest.mark.slow
def test_simplices_indices_and_one_way_proposals():
    with pm.Model() as model:
        pm.Dirichlet("w", [2.0, 3.0, 5.0])
        c = pm.Categorical("c", [0.2, 0.3, 0.5])
        pm.Potential("p", pm.math.constant(np.log([2.5, 1.0, 0.4]))[c])
        pm.Normal("stuck", initval=0.3)
        pm.Normal("pair", shape=2)
    proposals = {
        "w": lambda w: pm.Dirichlet.dist(1 + 10 * w),
        "c": lambda c: pm.Poisson.dist(c + 1.5),
        "stuck": lambda x: pm.Uniform.dist(x, x + 1),
        "pair": lambda x: pm.Normal.dist(0.5, 1.5),
    }
    rows, _ = run_step(
        ps.MetropolisHastings(list(proposals), proposal=proposals, model=model), 15_000
    )
    w = np.exp(np.column_stack([rows[:, :2], -rows[:, :2].sum(axis=1)]))
    assert_mean(w / w.sum(axis=1, keepdims=True), [0.2, 0.3, 0.5])
    assert_mean(rows[:, 2, None] == np.arange(3), [0.5, 0.3, 0.2])
    assert (rows[:, 3] == 0.3).all()
    assert_mean(rows[:, 4:], 0.0)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: ps.LognormalMetropolis("x"), ValueError, "'x'.*negative"),
        (lambda: ps.LognormalMetropolis("u"), ValueError, "'u'.*negative"),
        (lambda: ps.LognormalMetropolis("k"), ValueError, "'k'.*discrete"),
        (lambda: ps.LognormalMetropolis("w"), ValueError, "'w'.*ties"),
        (lambda: ps.LognormalMetropolis("g", sigma=-1), ValueError, "sigma"),
        (lambda: ps.MetropolisHastings("x", proposal=3), TypeError, "function"),
        (lambda: ps.MetropolisHastings("x", proposal=lambda x: x + 1), TypeError, "distribution"),
        (
            lambda: ps.MetropolisHastings("x", proposal=lambda x: pm.Normal("q", x)),
            TypeError,
            "unnamed",
        ),
        (lambda: ps.MetropolisHastings("k", proposal=pm.Normal.dist), ValueError, "discrete"),
        (
            lambda: ps.MetropolisHastings("x", proposal=lambda x: pm.Normal.dist(x, [1, 2])),
            ValueError,
            "shape",
        ),
        (
            lambda: ps.MetropolisHastings(
                "x", proposal=lambda x: pm.Normal.dist(x, pm.HalfNormal.dist())
            ),
            ValueError,
            "random",
        ),
    ],
)
def test_refusals(make, error, message):
    with pm.Model():
        pm.Normal("x"), pm.Uniform("u", -1, 2), pm.Poisson("k", 1.0), pm.Gamma("g", 2, 1)
        pm.Dirichlet("w", [1.0, 1.0])
        with pytest.raises(error, match=message):
            make()
