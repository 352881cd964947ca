"""Ctrl-C during ``sample`` loses no draw."""

import time

import numpy as np
import nutpie
import pymc as pm
import pytest
import xarray as xr

import pymc_stein as ps
from pymc_stein.sampling import completed, sample
from pymc_stein.sampling.interrupts import equal_lengths, stored_groups
from pymc_stein.traces.containers import groups_of, rebuild
from tests.sampling.test_sample import labelled_model

QUIET = {"chains": 3, "cores": 2, "random_seed": 1, "progressbar": False}
ENDLESS = 10**6


@pytest.fixture(scope="module")
def model():
    return labelled_model()


@pytest.fixture
def stop_nutpie(monkeypatch):
    """Abort nutpie, as it does itself on Ctrl-C, once a chain has made 100 draws."""
    run = nutpie.sample

    def stopped(*args, **options):
        sampler = run(*args, **options | {"save_warmup": True}, blocking=False)
        made = 0
        while made < 100:
            time.sleep(0.01)
            groups = stored_groups(sampler.inspect()).values()
            made = max((group.sizes.get("draw", 0) for group in groups), default=0)
        trace = sampler.abort()
        groups = stored_groups(trace)
        kept = [name for name in groups if options["save_warmup"] or "warmup" not in name]
        return rebuild(trace, {name: groups[name] for name in kept})

    monkeypatch.setattr(nutpie, "sample", stopped)


def assert_complete(group):
    assert 0 < group.sizes["draw"] < ENDLESS
    assert np.isfinite(group["mu"]).all()
    np.testing.assert_array_equal(group["count"], group["z"].sum("unit"))


def test_nutpie_keeps_its_draws(model, stop_nutpie):
    trace = ps.sample(ENDLESS, tune=20, model=model, discard_tuned_samples=False, **QUIET)
    assert_complete(trace.posterior)
    assert_complete(trace.warmup_posterior)
    assert (trace.sample_stats["n_steps"] > 0).all()


def test_nutpie_keeps_its_warm_up(model, stop_nutpie):
    trace = ps.sample(tune=ENDLESS, model=model, discard_tuned_samples=False, **QUIET)
    assert_complete(trace.warmup_posterior)
    assert not hasattr(trace, "posterior")


def test_nutpie_in_tuning_has_no_draw(model, stop_nutpie):
    with pytest.raises(ValueError, match="Not enough samples"):
        ps.sample(tune=ENDLESS, model=model, **QUIET)


@pytest.mark.parametrize("road", [{"nuts_sampler": "pymc"}, {"callback": lambda **_: None}])
@pytest.mark.parametrize("tune, group", [(10, "posterior"), (100, "warmup_posterior")])
def test_pymcs_samplers_keep_their_draws(model, monkeypatch, road, tune, group):
    def press(trace, draw):
        if len(trace) == 30 + draw.chain:
            raise KeyboardInterrupt

    run = pm.sample
    monkeypatch.setattr(pm, "sample", lambda *a, **k: run(*a, **k | {"callback": press}))
    options = QUIET | road | {"cores": 1, "discard_tuned_samples": False}
    trace = ps.sample(100, tune=tune, model=model, **options)
    assert_complete(trace[group])
    assert trace[group]["z"].shape[:2] == (3, 20 if group == "posterior" else 30)


def test_the_cut_keeps_the_most_draws():
    logp = np.where(np.arange(10) < np.array([[9], [0], [10], [2]]), 1.0, np.nan)
    groups = {"posterior": {"x": logp * np.arange(4)[:, None]}, "sample_stats": {"logp": logp}}
    trace = rebuild(None, groups_of(groups))
    cut = equal_lengths(trace)
    np.testing.assert_array_equal(cut.posterior["x"], [[0] * 9, [2] * 9])
    assert equal_lengths(cut) is cut


def test_a_stopped_completion_is_left_to_recover(model, monkeypatch):
    def press(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(completed, "add_summed", press)
    with pytest.warns(ps.SteinWarning, match="before it had drawn z.*recover"):
        trace = ps.sample(50, tune=20, model=model, **QUIET)
    assert_complete(ps.recover(trace, model=model).posterior)


def test_a_stopped_run_is_not_repeated_with_a_wider_range(monkeypatch):
    def stopped(draws, model, start, options):
        far = xr.Dataset({"lam": (("chain", "draw"), np.full((3, 5), 15.0))})
        return rebuild(None, {"posterior": far})

    monkeypatch.setattr(sample, "sample_continuous", stopped)
    with pm.Model(), pytest.warns(ps.SteinWarning, match="n has mass beyond.*biased"):
        pm.Poisson("n", pm.Exponential("lam", 1.0))
        trace = ps.sample(compute_convergence_checks=False, **QUIET)
    assert trace.posterior["n"].shape == (3, 5)
