"""What sample and explain say."""

import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_stein as ps


def test_explain_and_sample_agree_on_a_minibatch(rng):
    with pm.Model():
        z = pm.Bernoulli("z", 0.5)
        batch = pm.Minibatch(rng.normal(size=100), batch_size=10)
        pm.Normal("y", z * pm.Normal("mu"), observed=batch, total_size=100)
        told = ps.explain()
        with pytest.raises(ValueError, match=r"density of y is random.*move z") as refusal:
            ps.sample(progressbar=False)
    assert "flipped" not in told and f"refused  {refusal.value}" in told


def test_a_sure_indicator_gives_no_warning():
    with pm.Model(), warnings.catch_warnings():
        pm.Normal("y", pm.Bernoulli("z", 0.5, shape=2), 0.1, observed=[1.0, 0.5])
        warnings.simplefilter("error", RuntimeWarning)
        trace = ps.sample(
            100, tune=10, chains=2, cores=1, step=[], random_seed=1, progressbar=False
        )
    assert np.all(trace.posterior["z"][..., 0] == 1)
