"""ParallelTempering and evidence."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_stein as ps
from pymc_stein.steps.tempering.kernel import even_ladder
from tests import models
from tests.exact import assert_covers, assert_mean, run_step, sample
from tests.steps.test_hastings import assert_moments, targets


def test_two_far_modes_get_their_weights():
    with pm.Model() as model:
        pm.NormalMixture("x", w=[0.3, 0.7], mu=[-10.0, 10.0], sigma=1.0)
    rows, statistics = run_step(ps.ParallelTempering(model=model), 4000, tune=500)
    assert abs((rows > 0).mean() - 0.7) < 0.03
    assert_mean((np.abs(rows) - 10) ** 2, 1.0)
    assert np.ptp(statistics["swap_rate"].mean(axis=0)) < 0.12
    assert statistics["round_trips"].mean() > 0.3


@pytest.mark.parametrize("transformed", [True, False])
def test_exact_moments(transformed):
    step = ps.ParallelTempering(model=targets(transformed), ladder=[1.0, 0.6, 0.3], scans=3)
    rows, statistics = run_step(step, 5000, tune=300)
    assert_moments(rows, transformed)
    assert (statistics["inverse_temperature"] == [1.0, 0.6, 0.3]).all()


def test_evidence_of_a_conjugate_model(rng):
    y = rng.normal(size=(20, 3))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10, shape=3), 1, observed=y)
    trace = sample(model, 600, tune=300, step=ps.ParallelTempering(model=model))
    exact = stats.multivariate_normal(np.zeros(20), np.eye(20) + 100).logpdf(y.T).sum()
    result = ps.evidence(trace)
    assert_covers(result, exact)
    assert abs(result["estimate"] - exact) < 0.1 and result["mcse"] < 0.05
    assert [ax.get_ylabel() for ax in ps.plot_tempering(trace)][1] == "swap rate"


def test_a_cold_lattice_visits_both_signs_and_has_its_evidence():
    model = models.ising(4, 0.6)
    pm.Potential(
        "wall", pt.switch(pt.eq(model["x"][0, 0], model["x"][2, 2]), 0, -np.inf), model=model
    )
    trace = sample(model, 600, tune=200, step=ps.ParallelTempering(model=model, n_temperatures=8))
    spins = 2 * (np.arange(2**16)[:, None] >> np.arange(16) & 1) - 1
    first, second = models.torus_edges(4)
    energy = (spins[:, first] * spins[:, second]).sum(axis=1)[spins[:, 0] == spins[:, 10]]
    exact = logsumexp(0.6 * energy) - 16 * np.log(2)
    result = ps.evidence(trace)
    assert_covers(result, exact)
    assert abs(result["estimate"] - exact) < 0.1
    assert_mean(trace.posterior["x"].values.reshape(-1, 16).mean(axis=1), 0.5)


def test_too_few_round_trips_warn_and_the_whole_density_has_no_evidence():
    with pm.Model() as model:
        pm.Normal("x", shape=60)
    with pytest.warns(ps.SteinWarning, match="round trips"):
        trace = sample(
            model,
            250,
            tune=50,
            chains=1,
            step=ps.ParallelTempering(model=model, n_temperatures=2, scans=1),
        )
    with pytest.raises(ValueError, match="does not reach the prior"):
        ps.evidence(trace)
    with pytest.raises(ValueError, match="not made by ParallelTempering"):
        ps.evidence({"x": np.zeros((1, 5))})


def test_an_even_ladder_stays_and_any_ladder_keeps_its_order(rng):
    betas = np.append(np.geomspace(1, 1e-3, 6), 0.0)
    np.testing.assert_allclose(even_ladder(betas, np.full(6, 0.4), 1.0), betas)
    for _ in range(200):
        betas = even_ladder(betas, rng.random(6) ** 4, rng.random())
        assert betas[0] == 1 and betas[-1] == 0 and (np.diff(betas) < 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vars": ["x"]}, "every free variable.*f"),
        ({"temper": "likelihood"}, "improper"),
        ({"temper": "prior"}, "temper must"),
        ({"ladder": [1, 2, 4]}, "inverse temperatures"),
        ({"ladder": [1, 0]}, "above 0"),
        ({"n_temperatures": 1}, "2 or more"),
    ],
)
def test_refusals(options, message):
    with pm.Model():
        pm.Normal("y", pm.Normal("x") + pm.Flat("f"), observed=0.0)
        with pytest.raises(ValueError, match=message):
            ps.ParallelTempering(**options)
