"""A family of controls that the package does not have needs only its entry in ``FAMILIES``."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_stein as ps
from pymc_stein.estimation import preparation
from pymc_stein.estimation.family import Controls
from tests.exact import assert_covers, assert_plain


class Waves(Controls):
    """The Langevin controls of sines and cosines of each coordinate."""

    name = "waves"

    def __init__(self, bias):
        self.bias = bias

    def columns(self, sample):
        parts = []
        for k in (3, 4, 5):
            sine, cosine = np.sin(k * sample.position), np.cos(k * sample.position)
            parts += [k * cosine + sine * sample.score, cosine * sample.score - k * sine]
        return np.hstack(parts) + self.bias


@pytest.fixture
def estimate(monkeypatch, rng):
    with pm.Model() as model:
        pm.Normal("x")
    x = rng.normal(size=(4, 1000))
    # With no expression, a statistic gets only the shared controls.
    draws = {"x": x, "wave": np.cos(4 * x) - x / 4 * np.sin(4 * x) + (x > 3)}
    usual = preparation.FAMILIES

    def estimate(*families):
        def find(context):
            return families if context.training.score.size else ()

        monkeypatch.setattr(preparation, "FAMILIES", [*usual, find])
        return ps.control_variates(draws, "wave", model=model), draws, model

    return estimate


def test_it_is_fitted_with_the_others(estimate):
    without = estimate()[0]
    found, draws, model = estimate(Waves(0.0))
    assert_covers(found, stats.norm.sf(3))
    assert found["gain"] > 30 * without["gain"]
    assert ps.summary(draws, model=model).loc["wave", "gain_mean"] > 30 * without["gain"]


@pytest.mark.parametrize("bias, message", [(1.0, "do not average to zero"), (np.nan, "NaN")])
def test_it_is_checked_with_the_others(estimate, bias, message):
    with pytest.warns(ps.SteinWarning, match=message):
        assert_plain(estimate(Waves(bias))[0])
