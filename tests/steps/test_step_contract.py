"""What PyMC and its users expect of every step."""

import copy
import functools
import multiprocessing
import warnings

import numpy as np
import pymc as pm
import pytest
from pymc.step_methods import STEP_METHODS
from scipy import stats

import pymc_stein as ps
from tests.exact import assert_mean, run_step, sample

ODDS = 0.3 * stats.norm.pdf(1.2, 0, np.sqrt(1.36)) / (0.7 * stats.norm.pdf(1.2, 0, 0.6))
MEANS = {"z": ODDS / (1 + ODDS), "b": ODDS / (1 + ODDS) * 1.2 / 1.36, "k": 2.0, "g": 3.0, "h": 0.4}
STATISTICS = {
    "compound": {"flip_rate", "holding_probability", "accepted", "energy"},
    "tempering": {"round_trips", "swap_rate", "inverse_temperature"},
}
kinds = pytest.mark.parametrize("kind", STATISTICS)


@functools.cache
def built(kind):
    with pm.Model() as model:
        z, b = pm.Bernoulli("z", 0.3), pm.Normal("b")
        pm.Normal("y", z * b, 0.6, observed=1.2)
        k, g, h = pm.Poisson("k", 2.0), pm.Gamma("g", 3.0, 1.0), pm.Beta("h", 2.0, 3.0)
        if kind == "tempering":
            return model, [ps.ParallelTempering(n_temperatures=3, scans=2)]
        return model, [
            ps.SingleSiteFlip(z),
            ps.NoHoldMetropolis(k),
            ps.LognormalMetropolis(g),
            ps.MetropolisHastings(h, proposal=lambda h: pm.Normal.dist(h / 2, 0.4)),
            pm.NUTS(b),
        ]


@functools.cache
def drawn(kind, draws=150, **options):
    model, steps = built(kind)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fork")
        return sample(model, draws, tune=200, step=copy_of(steps), **options)


def copy_of(steps):
    """The same compiled steps, as they were before any run."""
    for step in steps:
        step.sampling_state = step.__dict__.setdefault("first", copy.deepcopy(step.sampling_state))
    return steps


@kinds
def test_exact_law_and_statistics(kind):
    trace = drawn(kind, 4000)
    for name, exact in MEANS.items():
        assert_mean(trace.posterior[name].values.ravel(), exact)
    assert STATISTICS[kind] <= set(trace.sample_stats)
    assert trace.posterior.sizes["draw"] == 4000 and not hasattr(trace, "warmup_posterior")


@kinds
@pytest.mark.parametrize("options", [{"cores": 2}, {"cores": 2, "mp_ctx": "forkserver"}])
def test_a_seed_gives_the_same_draws_in_any_process(kind, options):
    # A server's children share no memory with this process, yet PyMC is imported only once.
    multiprocessing.set_forkserver_preload(["pymc"])
    here, there = drawn(kind), drawn(kind, **options)
    for name in MEANS:
        np.testing.assert_array_equal(here.posterior[name], there.posterior[name])
        assert (here.posterior[name][0] != here.posterior[name][1]).any()


@kinds
def test_progress_bar(kind):
    shown = drawn(kind, progressbar=True)
    np.testing.assert_array_equal(shown.posterior["g"], drawn(kind).posterior["g"])
    for step in built(kind)[1][:4]:
        [column], start = step._progressbar_config(2)
        [update] = step._make_progressbar_update_functions()
        assert set(start) == set(update(run_step(step, 1)[1])) and column is not None


@kinds
def test_nothing_adapts_after_warm_up_and_no_input_is_changed(kind):
    model, steps = built(kind)
    for step in copy_of(steps)[:4]:
        start = model.initial_point()
        kept = copy.deepcopy(start)
        run_step(step, 1, tune=40, start=start)
        names = {"windows", "budget", "log_sigma", "ladder", "moments", "log_step"} & set(
            vars(step)
        )
        before = {name: np.copy(getattr(step, name)) for name in names}
        point = start
        for _ in range(30):
            point, _ = step.step(point)
        assert list(point) == list(start) and all(start[k] == kept[k] for k in start)
        assert all(np.array_equal(getattr(step, name), value) for name, value in before.items())


def test_the_mean_check_fails_on_a_biased_sampler():
    with pytest.raises(AssertionError):
        assert_mean(np.random.default_rng(0).gamma(2.8, size=8000), 3.0)


def test_no_step_registers_itself():
    assert ps.SingleSiteFlip.__module__.startswith("pymc_stein")
    assert not [step for step in STEP_METHODS if step.__module__.startswith("pymc_stein")]
