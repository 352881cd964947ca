"""Estimators and steps wait for no compiler on a new model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_stein as ps
from pymc_stein.graph.compiled import CompiledGraph
from tests.exact import assert_covers, run_step


@pytest.fixture(autouse=True)
def no_compiler(monkeypatch):
    monkeypatch.setattr(CompiledGraph, "__init__", None)


def test_deterministics_behind_a_cholesky_factor(rng):
    with pm.Model() as model:
        scale = pm.LogNormal("scale", 0.0, 0.2)
        factor = pt.linalg.cholesky(scale**2 * np.array([[1.0, 0.6], [0.6, 1.0]]))
        pm.Deterministic("effect", factor @ pm.Normal("z", shape=2))
    draws = {"scale": rng.lognormal(0.0, 0.2, (2, 1000)), "z": rng.normal(size=(2, 1000, 2))}
    found = ps.quantile(draws, "effect", prob=0.5, model=model)
    assert_covers(found, 0.0)
    assert found["gain"].min() > 1.5


@pytest.mark.parametrize("kind", [ps.SingleSiteFlip, ps.NoHoldMetropolis, ps.ParallelTempering])
def test_steps(kind):
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=20)
        pm.Potential("few", -50 * abs(z.sum() - 3) ** 1.5)
    rows, _ = run_step(kind(model=model), 20, tune=20)
    assert rows[-1].sum() == 3
