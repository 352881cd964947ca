"""Where the chains of ``sample`` start."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_stein as ps
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.marginal.plan import plan_of
from pymc_stein.sampling.starts import with_starts
from pymc_stein.sampling.strategy import choose_strategy
from tests import bugs_models

QUIET = {"chains": 4, "cores": 1, "random_seed": 1, "progressbar": False}


def starts(model, name, **options):
    """Return a variable's start in each chain, when nothing is summed."""
    plan = plan_of(model)
    found = with_starts(plan.terms, choose_strategy(plan, may_sum=False), QUIET | options)
    return np.array([chain[name] for chain in found["initvals"]])


@pytest.mark.parametrize(
    "build",
    [
        lambda: bugs_models.dail_madsen(20, 3, mean=300),
        lambda: bugs_models.reed_frost(20, 4),
        lambda: bugs_models.removal(200, mean=1000),
        lambda: bugs_models.poisson_multinomial(50),
    ],
)
def test_tied_counts_start_apart_and_at_a_positive_density(build):
    model = build()
    terms = plan_of(model).terms
    points = with_starts(terms, choose_strategy(plan_of(model), may_sum=False), QUIET)["initvals"]
    for point in points:
        evaluator = Evaluator({var: point[rv.name] for rv, var in terms.inputs.items()})
        for term in terms.written(terms.discrete).values():
            assert np.isfinite(evaluator.value(term)).all()
    assert len({point[terms.discrete[0].name].tobytes() for point in points}) == 4


def test_a_start_far_from_the_prior():
    with pm.Model() as model:
        alive = pm.Poisson("n", 2.0)
        for t in range(6):
            alive = pm.Binomial(f"s{t}", alive, 0.5)
        pm.Binomial("seen", alive, 0.5, observed=5000)
    assert (starts(model, "s5") >= 5000).all()


def test_the_observation_that_rules_out_a_start_is_named():
    with pm.Model() as model:
        first = pm.Binomial("first", 10, 0.3, shape=3)
        second = pm.Binomial("second", 10 - first, 0.3)
        pm.Binomial("seen", first + second, 0.5, observed=[9, 14, 2])
    with pytest.raises(pm.exceptions.SamplingError, match=r"zero to seen\[1\] = 14\. "):
        starts(model, "first")


def test_a_hard_total_is_kept():
    with pm.Model() as model:
        z = pm.Binomial("z", 1000, 0.5, shape=6)
        pm.Potential("total", pt.switch(pt.eq(z.sum(), 3000) & (z[0] <= 500), 0.0, -np.inf))
    found = starts(model, "z")
    assert (found.sum(axis=1) == 3000).all() and (found[:, 0] <= 500).all()
    assert len(np.unique(found, axis=0)) == 4
    np.testing.assert_array_equal(found, starts(model, "z"))
    assert (found != starts(model, "z", random_seed=2)).any()


def test_the_users_starts_are_kept():
    with pm.Model() as model:
        pm.Bernoulli("a", 0.5, shape=30, initval=np.zeros(30, int))
        pm.Bernoulli("b", 0.5, shape=30)
        pm.Bernoulli("c", 0.5, shape=30)
        pm.HalfNormal("s")
    given = {"initvals": {"b": np.zeros(30, int), "s_log__": np.array(1.0)}}
    assert not starts(model, "a", **given).any() and not starts(model, "b", **given).any()
    np.testing.assert_allclose(starts(model, "s", **given), np.e)
    assert len(np.unique(starts(model, "c", **given), axis=0)) == 4


def test_a_start_from_the_prior_is_a_possible_one():
    with pm.Model() as model:
        pm.Binomial("seen", pm.Poisson("n", 10, initval="prior"), 0.5, observed=10)
    assert (starts(model, "n", chains=20) >= 10).all()


def test_a_prior_that_cannot_be_drawn_from():
    with pm.Model() as model:
        pm.CustomDist("k", logp=lambda k: -(k**2.0), dtype="int64", shape=3)
    assert len(np.unique(starts(model, "k"), axis=0)) > 1


@pytest.mark.parametrize("in_model", [True, False])
def test_a_start_from_a_prior_that_is_in_the_sum(in_model):
    with pm.Model():
        z = pm.Bernoulli("z", 0.4, shape=2, initval="prior")
        pm.Gamma("x", 2 + z, 1, initval="prior" if in_model else None)
        assert np.isfinite(ps.marginalize().initial_point()["x_log__"]).all()
        trace = ps.sample(20, tune=20, initvals=None if in_model else {"x": "prior"}, **QUIET)
    assert trace.posterior["z"].shape == (4, 20, 2)


def test_the_plan_does_not_rest_on_a_draw_from_a_vague_prior():
    with pm.Model():
        rate = pm.Gamma("rate", 1e-5, 1e-5, initval="prior")
        pm.Binomial("seen", pm.Poisson("n", rate), 0.5, observed=3)
        assert "not summed" not in ps.explain()


@pytest.mark.parametrize("road", [{}, {"callback": lambda **_: None}])
def test_initial_values_do_not_cost_the_log_likelihood(road):
    with pm.Model():
        pm.Normal("y", pm.Bernoulli("z", 0.4, initval="prior"), observed=[0.3, 1.0])
        trace = ps.sample(20, tune=5, idata_kwargs={"log_likelihood": True}, **QUIET, **road)
    assert trace.log_likelihood["y"].shape == (4, 20, 2)
