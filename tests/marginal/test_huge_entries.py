"""One huge entry of a table must not swallow its neighbours: in sums, flips and statistics."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import logsumexp, softmax

import pymc_stein as ps
from tests.exact import PYTHON, assert_covers, enumerate_model, full_logp

HUGE = np.array([-1e20, -1.3, -0.2, -4.0])
NEXT = np.array([1, 2, 3, 0])
STATES = np.array(list(itertools.product([0, 1], repeat=4)))
SPELLINGS = {
    "complement": lambda z: (1 - z) * HUGE,
    "difference": lambda z: HUGE - z * HUGE,
    "product": lambda z: (1 - z) @ HUGE,
    "pair": lambda z: (1 - z * z[NEXT]) * HUGE,
    "implication": lambda z: (z - z * z[NEXT]) * HUGE,
    "triple": lambda z: (1 - z * z[NEXT] * z[NEXT[NEXT]]) * HUGE,
    "total": lambda z: (1 - z[:2].sum()) ** 2 * HUGE[0],
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_sums_and_flips(name):
    spelling, field = SPELLINGS[name], np.array([-3.0, 0.4, 1.1, -0.7])
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=4, initval=[1, name != "total", 1, 1])
        pm.Potential("fit", spelling(z).sum() + z @ field)
    logs = np.array([spelling(z).sum() + z @ field for z in STATES]) + 4 * np.log(0.5)
    assert full_logp(ps.marginalize(model=model))({}) == pytest.approx(logsumexp(logs))
    rows = STATES[np.random.default_rng(0).choice(16, (2, 500), p=softmax(logs))]
    if name != "total":  # No single flip keeps that.
        found = ps.control_variates({"z": rows}, "z", model=model, moves="flip")
        assert_covers(found, softmax(logs) @ STATES)


@pytest.mark.parametrize("moves", [None, "flip"])
def test_a_statistic_with_a_huge_value_of_little_weight(moves, rng):
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.4, shape=4)
        pm.Potential("rare", pt.switch(z[0], 0.0, -200.0))
    states, law = enumerate_model(model, {"z": [0, 1]})
    values = ((1 - states) * HUGE + states * 0.7).sum(axis=1)
    draws = {"z": states[rng.choice(16, (2, 500), p=law)]}
    total = ((1 - z) * HUGE + z * 0.7).sum()
    assert_covers(ps.control_variates(draws, total, model=model, moves=moves), law @ values)


def test_the_levels_of_a_sum_keep_its_small_terms(rng):
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.4, shape=4)
        pm.Potential("rare", pt.switch(z[0], 0.0, -200.0))
    draws = {"z": rng.binomial(1, [1.0, 0.4, 0.4, 0.4], (2, 500, 4))}
    row = ps.summary(draws, [pt.switch(z, 0.5, [-1e20, 0, 0, 0]).sum()], model=model).iloc[0]
    assert row["eti_lb"] == 0.5
    assert row["mean"] == pytest.approx(1.1)


@pytest.mark.parametrize("size", [(), (3,)])
def test_a_logit_past_37_keeps_its_state_and_its_gradient(size):
    """There the sigmoid rounds to one. The data allows only the state that this would lose."""
    with pm.Model() as model:
        logit = pm.Flat("logit", shape=size)
        z = pm.Bernoulli("z", logit_p=logit, shape=3)
        pm.Potential("data", -1000.0 * z)
    summed, point = ps.marginalize(model=model), {"logit": np.full(size, 50.0)}
    assert full_logp(summed)(point) == pytest.approx(-150)
    assert summed.compile_dlogp(**PYTHON)(point).sum() == pytest.approx(-3)
