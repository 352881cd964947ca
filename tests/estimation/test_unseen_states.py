"""States that no draw shows: rare classes, stuck variables, and chains in mirror modes."""

import contextlib
from unittest import mock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_stein as ps
from pymc_stein.estimation import context, preparation
from pymc_stein.estimation.checks import plausibility
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.controls import flips
from pymc_stein.estimation.design import Design
from pymc_stein.histogram import ratios
from pymc_stein.numerics import regression, stacking
from tests import solved
from tests.exact import assert_covers, assert_plain
from tests.random_models import RandomModel, told

SHAPE = (4, 500)
CAUSES = {"shared": [regression], "shared and own": [regression, stacking]}


@contextlib.contextmanager
def put_back(cause, last_check=True):
    """Let some controls magnify an unseen class, with only the last check against it."""
    with contextlib.ExitStack() as stack:
        patches = [(module, "unseen_ridge", lambda top, _: 0 * top) for module in CAUSES[cause]]
        patches.append((flips, "Unseen", lambda *_: flips.NothingUnseen()))
        patches += [] if last_check else [(plausibility, "MOST_ERRORS", np.inf)]
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        yield


@pytest.fixture(scope="module")
def mixture():
    return solved.ThreeClasses()


@pytest.mark.parametrize("moves", ["flip", None])
def test_a_class_that_no_draw_shows(mixture, moves):
    table, warning, z = mixture.summary(0, moves)
    assert not warning and z.max() < 4.5 and table["gain_mean"].median() > 150


@pytest.mark.parametrize("cause", ["shared", "shared and own"])
def test_the_last_check_alone_catches_a_magnified_class(mixture, cause):
    with put_back(cause, last_check=False):
        wrong = [seed for seed in range(3) if mixture.summary(seed)[2].max() > 100]
    with put_back(cause):
        for table, warning, z in map(mixture.summary, wrong):
            assert "correction to the mean" in warning and z.max() < 4.5
            assert "its correction is too large" in table.attrs["reasons"]["gain_mean"].values()
    assert wrong


def check_property(seeds, moves="flip"):
    calls = [rows for seed in seeds for rows in RandomModel(seed).rows(moves) if not rows.warning]
    z, gain = (np.concatenate([getattr(rows, k) for rows in calls]) for k in ("z", "gain"))
    assert z.max() < 6, "a row is confidently wrong"
    # Rows of one run err together, so they count as half as many.
    assert (z < 1.96).mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / (z.size / 2)), "too few cover"
    assert len(calls) > 9 * len(seeds) and np.median(gain) > 3, "too little is gained"


def test_every_estimator_on_random_models():
    """These have four classes, and share one graph. The benchmark has two to five."""
    check_property(range(2, 26, 4))
    check_property(range(2, 14, 4), moves=None)


def test_bumps_allow_for_the_tails_beyond_the_draws():
    """Without that allowance, these two models have rows 9 and 11 errors off."""
    check_property([58, 122], moves=None)


@pytest.mark.parametrize("fault", ["only seen jumps", "no hidden flow", "all plain"])
def test_the_property_fails_for_a_broken_estimator(fault, monkeypatch):
    monkeypatch.setattr(plausibility, "MOST_ERRORS", np.inf)
    jumps = Design.least_jumps
    if fault == "only seen jumps":
        seen_only = property(lambda design: 1e-12 * jumps.fget(design))
        monkeypatch.setattr(Design, "least_jumps", seen_only)
    elif fault == "no hidden flow":
        monkeypatch.setattr(ratios, "_MOST_HIDDEN", 0.0)
    else:
        monkeypatch.setattr(Context, "has_controls", False)
    with pytest.raises(AssertionError, match="too little" if fault == "all plain" else "wrong"):
        check_property([58 if fault == "no hidden flow" else 6])


@pytest.mark.parametrize("moves", ["flip", None])
def test_a_plain_quantile_that_its_correction_shows_to_be_far_off(moves):
    """These sticky draws put the upper end seven plain errors low."""
    assert all(rows.z.max() < 4.5 for rows in RandomModel(53).rows(moves))


def test_a_level_that_was_visited_more_often_than_its_estimate_allows():
    estimate, frequency = np.array([4e-6, 6e-4, 0.1]), np.array([5e-4, 5e-4, 0.11])
    error = estimate * ratios.shortfall(np.log(estimate), np.log(frequency), 4000 * frequency)
    np.testing.assert_allclose(error, [5e-4, 0.0, 0.0], rtol=0.02)


@pytest.fixture(scope="module")
def switch():
    """Two switches each move a size by a gap. With a wide gap, no flip crosses it."""
    with pm.Model() as model:
        kind = pm.Bernoulli("kind", pm.Data("p", [0.5, 0.5]))
        pm.Normal("size", pm.Data("gap", [1.0, 1.0]) * kind, 0.2)
        pm.StudentT("other", 9.0)
    return model


def switch_draws(rng, switch, p, gap, kind):
    pm.set_data({"p": p, "gap": gap}, model=switch)
    kind = np.broadcast_to(kind, (*SHAPE, 2))
    return {"kind": kind, "size": rng.normal(kind * gap, 0.2), "other": rng.standard_t(9, SHAPE)}


@pytest.mark.parametrize("first_moves", [False, True])
def test_a_site_that_never_moves_hides_a_mode(switch, first_moves, rng, monkeypatch):
    kind = (rng.random((*SHAPE, 2)) < [0.5 * first_moves, 0.0]).astype(int)
    draws = switch_draws(rng, switch, [0.5, 0.3], [0.1, 4.0], kind)
    for moves in ("flip", None):
        with pytest.warns(ps.SteinWarning, match="draws of kind never.*ParallelTempering"):
            result = ps.control_variates(draws, "size", model=switch, moves=moves)
        assert_plain(result)
        assert result.attrs["reasons"].splitlines()[1] == "size[1]: a discrete variable is stuck"
    if first_moves:
        monkeypatch.setattr(preparation, "check_blocks", lambda *_: [])
        assert ps.control_variates(draws, "size", model=switch)["mcse"][1] < 1e-3  # It is 1.2 off.


def test_chains_in_different_modes_gain_where_they_agree(switch, rng):
    kind = (rng.random((*SHAPE, 2)) < 0.5).astype(int)
    kind[..., 1] = np.array([0, 1, 1, 0])[:, None]
    draws = switch_draws(rng, switch, [0.5, 0.3], [0.1, 4.0], kind)
    with pytest.warns(ps.SteinWarning, match="different modes"):
        table = ps.summary(draws, model=switch)
    assert (table.loc[["other", "size[0]", "kind[0]"], "gain_mean"] > 20).all()
    assert_covers(table.loc[["other", "size[0]", "kind[0]"]], [0, 0.05, 0.5], "mean", "mcse_mean")
    assert_covers(table.loc["other"], stats.t(9).ppf(0.945), "eti_ub", "mcse_ub")
    reason = "the chains disagree about it"
    assert table.attrs["reasons"]["gain_mean"] == {"kind[1]": reason, "size[1]": reason}
    edges = [-np.inf, -1.0, 0.0, 1.0, np.inf]
    for call, options, exact in [
        (ps.stein_error, {"at": 1.0}, stats.t(9).cdf(1.0)),
        (ps.stein_error, {"h": np.tanh}, 0.0),
        (ps.pearson_density, {"at": [0.0]}, stats.t(9).pdf(0.0)),
        (ps.transition_matrix, {"bins": edges}, np.diff(stats.t(9).cdf(edges))),
    ]:
        result, warning = told(call, draws, "other", model=switch, **options)
        assert_covers(result, exact)
        assert "different modes" in warning and (result["gain"] > 1).all()
    # The plain estimates cannot tell these modes apart, and the corrected ones can.
    near = switch["other"] + 0.02 * switch["kind"][1]
    result, _ = told(ps.control_variates, draws, near, model=switch)
    assert_covers(result, 0.02 * 0.3)


def test_sure_sites_cost_nothing(switch, rng):
    draws = switch_draws(rng, switch, [1e-9, 1 - 1e-9], [0.1, 4.0], [0, 1])
    result = ps.control_variates(draws, "size", model=switch)
    assert_covers(result, [1e-10, 4 - 4e-9])
    assert (result["gain"] > 1e4).all()


def test_a_multinomial_that_never_moves(rng):
    with pm.Model() as model:
        pm.Normal("x", pm.Multinomial("k", 3, [0.5, 0.5])[0])
    draws = {"k": np.broadcast_to([1, 2], (*SHAPE, 2)), "x": rng.normal(1.0, 1.0, SHAPE)}
    with pytest.warns(ps.SteinWarning, match="draws of k never change"):
        assert_plain(ps.control_variates(draws, "x", model=model))


def test_a_wide_count_crosses_gaps(rng):
    levels = np.arange(200)
    logs = -0.5 * ((levels - 100) / 25) ** 2 - 50.0 * (levels % 7 > 1)
    with pm.Model() as model:
        pm.Potential("law", pt.constant(logs)[pm.DiscreteUniform("n", 0, 199)])
    draws = {"n": rng.choice(levels, SHAPE, p=special.softmax(logs))}
    result = ps.transition_matrix(draws, "n", model=model, moves="flip")
    assert_covers(result, special.softmax(logs)[result["level"]])
    assert (result["part"] == 0).all() and result["gain"].median() > 10


def test_a_value_that_only_a_thinned_training_set_lacks_is_not_overdue(rng, monkeypatch):
    monkeypatch.setattr(context, "_TRAINING_CELLS", 1)
    with pm.Model() as model:
        pm.Bernoulli("z", 0.002, shape=30)
    draws = {"z": 1 * (rng.random((4, 5000, 30)) < 0.002)}
    assert_covers(ps.control_variates(draws, "z", model=model, moves="flip"), 0.002)
