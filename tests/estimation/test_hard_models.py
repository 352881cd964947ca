"""Error bars where the draws lack something: a tail, an event, a weight or a state."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import signal, special, stats

import pymc_stein as ps
from pymc_stein.estimation import error_bars
from pymc_stein.estimation.quantities import quantiles
from pymc_stein.numerics import standard_errors
from tests import hard_models, solved
from tests.exact import assert_covers, autoregression
from tests.random_models import SHAPE, told


def distances(family, seeds):
    calls = [rows for seed in seeds for rows in hard_models.rows_of(family, seed)]
    return np.concatenate([rows.z for rows in calls if not rows.warning])


@pytest.mark.parametrize("family", hard_models.FAMILIES, ids=lambda family: family.__name__)
def test_a_few_models_of_each_family(family):
    z = distances(family, range(5))
    assert z.max() < 4.5 and np.mean(z <= 1.96) > 0.8


def test_a_missed_tail_needs_its_allowance(monkeypatch, no_probes):
    monkeypatch.setattr(error_bars, "_PER_DIVERGENCE", 0.0)
    assert distances(hard_models.missed_tails, range(20)).max() > 4.5


@pytest.mark.parametrize("kink", np.linspace(-0.95, 0.95, 9))
@pytest.mark.parametrize("steeper", [0.1, 10.0])
def test_the_error_of_interpolating_covers_any_kink(kink, steeper):
    def score(x):
        return -1.6 + 0.01 * (x + (steeper - 1) * np.maximum(x - kink, 0))

    places = np.linspace(-1, 1, 41)[None]
    chance = stats.norm.cdf(score(quantiles._NODES))[:, None, None] + 0 * places
    root = quantiles._root(chance, 0 * chance, stats.norm.cdf(score(places)), 0.0, 1.0, True)
    assert not (np.abs(root.place - places) > 3 * root.misfit).any()
    assert np.isfinite(root.place).mean() > 0.4


def test_the_allowance_for_unseen_draws_is_small_for_a_light_tail(rng):
    series = rng.normal(size=(*SHAPE, 20))
    ratio = ps.average({"x": series})["mcse"] / standard_errors.standard_error(series)
    assert (ratio > 1 - 1e-6).all() and (ratio < 1.002).all()


def test_a_curved_tail_that_nuts_seldom_enters(monkeypatch, no_probes):
    """A truncated normal's mean can go far down if its sd goes up. Exact values by quadrature."""
    y = stats.truncnorm(-0.5, np.inf, 0.5, 1).rvs(40, random_state=2)
    with pm.Model() as model:
        pm.TruncatedNormal("y", pm.Normal("mu", 0, 2), pm.HalfNormal("s", 2), lower=0, observed=y)
    quiet = {"model": model, "progressbar": False}
    run = {"chains": 2, "cores": 1, "compute_convergence_checks": False}
    traces = [ps.sample(random_seed=seed, **run, **quiet) for seed in range(30)]

    def worst():
        calls = [told(ps.summary, trace, "mu", **quiet) for trace in traces]
        rows = [table.iloc[0] for table, warning in calls if not warning]
        return max(abs(row["sd"] - 0.59344) / row["mcse_sd"] for row in rows)

    assert worst() < 5
    monkeypatch.setattr(error_bars, "_BRISK", np.inf)
    assert worst() > 5


def test_a_whole_quantile_near_a_step_is_never_sure(rng):
    """P(x <= 8) is just over 0.945, so slow chains often put the upper end at 9."""
    law = stats.poisson(4.75)
    x = law.ppf(stats.norm.cdf(autoregression(rng, 0.8, (2, 1000, 300)))).astype(int)
    table = ps.summary({"x": x})
    assert_covers(table, law.ppf(0.945), "eti_ub", "mcse_ub")


@pytest.mark.parametrize("shape", [0.5, 0.63])
def test_weights_with_a_power_tail_cover_or_warn(shape):
    missed, sd = 0, (1 - shape) ** -0.5
    for seed in range(100):
        x = np.abs(np.random.default_rng(seed).normal(size=SHAPE))
        trace = {"posterior": {"x": x}, "sample_stats": {"log_weight": shape * x**2 / 2}}
        mean, warning = told(ps.average, trace, "x")
        far = abs(mean["estimate"] - stats.halfnorm(scale=sd).mean()) > 1.96 * mean["mcse"]
        missed += bool(far) and not warning
    assert missed <= 9


def test_an_unseen_event_that_is_kept_as_a_float(rng):
    table = ps.summary({"x": rng.normal(size=SHAPE), "event": np.zeros(SHAPE)})
    assert table.loc["event", "mcse_mean"] > 1 / 4000


def test_an_unseen_change_of_unknown_size_is_told(normal, rng):
    payoff = 1e6 * pt.maximum(normal["x"] - 5, 0)
    with pytest.warns(ps.SteinWarning, match="by an unknown amount"):
        ps.summary({"x": rng.normal(size=SHAPE)}, ["x", payoff], model=normal)


def test_a_kink_beyond_the_draws(normal, rng):
    found = ps.control_variates({"x": rng.normal(size=SHAPE)}, abs(normal["x"] + 4.3), model=normal)
    assert_covers(found, stats.foldnorm(4.3).mean())
    assert found["gain"] > 1000


@pytest.mark.parametrize("hard", [False, True])
def test_a_total_of_two_variables_that_no_flip_can_keep(hard):
    with pm.Model():
        a, b = pm.DiscreteUniform("a", 0, 9), pm.Poisson("b", 4.0)
        pm.Potential("total", pt.switch(pt.eq(a + b, 8), 0.0, -np.inf if hard else -500.0))
        draws = {"a": np.full(SHAPE, 3), "b": np.full(SHAPE, 5)}
        with pytest.warns(ps.SteinWarning, match="never take some values"):
            ps.summary(draws, moves="flip")


def test_a_counts_tail_is_no_hidden_mode():
    case = solved.CaptureRecapture()
    for seed in range(8):
        assert_covers(
            ps.control_variates(case.draws(seed), "n", model=case.model), case.size.mean()
        )


def test_a_long_walk_is_no_funnel(normal, rng):
    """The energy of 100 coordinates, whose scale has a log with the sd 0.3."""
    scale = signal.lfilter([np.sqrt(1 - 0.95**2)], [1.0, -0.95], rng.normal(0, 0.3, SHAPE))
    trace = {"posterior": {"x": rng.normal(size=SHAPE)}, "sample_stats": {"energy": 100 * scale}}
    assert ps.control_variates(trace, "x", model=normal)["gain"] > 100


@pytest.mark.parametrize(
    "chance",
    [
        lambda p: 1 - (1 - p) ** 20,
        lambda p: 0.9 * p / (0.9 * p + 0.05 * (1 - p)),
        lambda p: (p * np.array([1.0, 0.5])).mean(),
    ],
)
def test_a_probability_has_no_heavy_tail(chance, rng):
    with pm.Model():
        p = pm.math.sigmoid(pm.Normal("x", -12.0, 2.5))
        table = ps.summary({"x": rng.normal(-12.0, 2.5, SHAPE)}, [chance(p)])
    exact = stats.norm(-12.0, 2.5).expect(lambda x: chance(special.expit(x)), lb=-35, ub=12)
    assert_covers(table, exact, "mean", "mcse_mean")


def test_the_scale_of_four_groups_has_no_heavy_tail():
    law = solved.few_groups()[1].scale
    warned = 0
    for seed in range(20):
        u = np.random.default_rng(seed).random(SHAPE)
        scale = np.exp(np.interp(u, law.cdf(np.exp(law.logs)), law.logs))
        table, warning = told(ps.summary, {"s": scale})
        warned += bool(warning)
        assert_covers(table, law.std(), "sd", "mcse_sd")
    assert warned <= 1
