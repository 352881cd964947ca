"""Models and traces that several files use, so that each is compiled and sampled once."""

import gc
import os

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pymc as pm
import pytensor
import pytest

from pymc_stein.estimation import probes
from pymc_stein.marginal import plan
from tests import models
from tests.exact import sample

# Tests build many graphs. Looking through them for garbage, and noting the line that made each
# node, would take a tenth of the time.
gc.set_threshold(50_000, 20, 20)
pytensor.config.traceback__limit = 0


@pytest.fixture(scope="session")
def schools():
    model = models.eight_schools()
    return model, sample(model, 500, chains=4, target_accept=0.97)


@pytest.fixture(scope="session")
def normal():
    with pm.Model() as model:
        pm.Normal("x", pm.Data("centre", 0.0), 1.0)
    return model


@pytest.fixture(scope="session")
def gamma():
    with pm.Model() as model:
        pm.Gamma("x", 3.0, 1.0)
    return model


@pytest.fixture(scope="session")
def coins():
    return models.poisson_binomial(10)


@pytest.fixture
def effects_stay(monkeypatch):
    """For what serves the models whose Gaussian effects cannot be integrated out."""
    finders = [find for find in plan.FINDERS if find is not plan.find_effects]
    monkeypatch.setattr(plan, "FINDERS", finders)


@pytest.fixture
def no_probes(monkeypatch):
    """For what serves the models and traces that can have no probes."""
    monkeypatch.setattr(probes, "_MOST_COORDINATES", 0)


@pytest.fixture
def rng():
    return np.random.default_rng(2004)
