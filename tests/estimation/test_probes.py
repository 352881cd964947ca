"""A scale's tail towards zero, which no draw has entered, against quadrature."""

import numpy as np
import pymc as pm
import scipy.stats

import pymc_stein as ps
from pymc_stein.estimation import probes
from tests.exact import assert_covers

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


def test_without_probes_the_tail_is_missed(monkeypatch):
    monkeypatch.setattr(probes, "_MOST_COORDINATES", 0)
    assert np.abs(errors(0)[0]).max() > 1e-4


def test_part_of_an_integrated_variable_gets_the_same_rows(schools):
    model, trace = schools
    some = dict(trace.posterior.isel(school=[5, 1]).data_vars)
    part = ps.summary(some, ["theta"], model=model, progressbar=False)
    whole = ps.summary(trace, ["theta"], model=model, progressbar=False).iloc[[5, 1]]
    assert list(part.index) == list(whole.index)
    assert_covers(part, whole["mean"].values, "mean", "mcse_mean")
