"""From findings to a verdict and to reasons, and the findings that need no discrete structure."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_stein as ps
from pymc_stein.estimation import conclusion
from pymc_stein.estimation.checks import controls
from pymc_stein.estimation.estimates import Candidate, Estimates
from pymc_stein.estimation.findings import Finding, decide, remark, unfit
from pymc_stein.estimation.preparation import prepare_plain
from pymc_stein.estimation.query import query_of
from pymc_stein.numerics import diagnostics
from pymc_stein.numerics.order_statistics import in_order
from pymc_stein.traces.draws import Draws
from tests.exact import assert_covers, assert_plain
from tests.random_models import told

SHAPE = (4, 500)


def test_a_verdict_does_not_depend_on_the_order_of_its_findings():
    findings = [
        Finding("a limit", rows=np.array([True, True, False]), refuses=False),
        Finding("heavy", "Heavy.", np.array([True, False, False]), quantity="mean"),
        remark("Note."),
    ]
    for some in (findings, findings[::-1]):
        verdict = decide(some, 3, "mean")
        assert verdict.allowed.tolist() == [False, True, True]
        assert verdict.reasons[:2].tolist() == ["heavy", "a limit"] and "Note." in verdict.warning
        assert decide(some, 3, "quantile").allowed.all()
    assert not decide([*findings, unfit("wrong")], 3).allowed.any()


def test_reasons_are_kept_printed_escaped_and_saved(rng, tmp_path):
    labels, x = ["<b>bold</b>", "fine"], rng.normal(size=(*SHAPE, 2))
    trace = xr.Dataset({"x": (("chain", "draw", "k"), x)}, {"k": labels})
    trace["w"] = trace["x"].where(trace["k"] == "fine")
    table, warning = told(ps.summary, trace, score={"x": -x})
    reason = "NaN or infinite draws"
    assert table.attrs["reasons"]["gain_mean"] == {"w[<b>bold</b>]": reason}
    assert table.attrs["warning"] == warning
    assert repr(table).endswith(f"gain_mean and gain_eti = 1 for w[<b>bold</b>]: {reason}")
    assert "<b>" not in table._repr_html_() and reason in table._repr_html_()
    assert reason not in repr(table.iloc[:2]) + repr(table[["mean"]])
    told(ps.control_variates, trace, "w", score={"x": -x})[0].to_netcdf(tmp_path / "result.nc")
    assert xr.load_dataset(tmp_path / "result.nc").attrs["reasons"] == f"w[<b>bold</b>]: {reason}"


def test_the_last_check_guards_every_estimator(normal, rng, monkeypatch):
    monkeypatch.setattr(controls, "vanish", lambda *_: True)
    wrong = {"x": rng.normal(0.4, 1.0, (4, 2000))}
    for call, options in [
        (ps.control_variates, {}),
        (ps.quantile, {"prob": 0.3}),
        (ps.stein_error, {"at": 0.0}),
        (ps.stein_error, {"h": np.tanh}),
        (ps.pearson_density, {}),
        (ps.transition_matrix, {"bins": 6}),
    ]:
        result, warning = told(call, wrong, "x", model=normal, **options)
        assert_plain(result)
        # A quantile is sought only near the plain one, so this far off it is not corrected at all.
        assert call is ps.quantile or "many standard errors" in warning
        with monkeypatch.context() as patch:
            patch.setattr(conclusion, "check_correction", lambda *_: [])
            unchecked = call(wrong, "x", model=normal, **options)
        assert call is ps.quantile or (unchecked["gain"] > 1).any()


def test_an_estimate_outside_its_range_is_refused_unless_noise_explains_it(rng):
    context = prepare_plain(query_of({"x": rng.random((*SHAPE, 3))}, ["x"], None, False))
    fields = [1.001, 1.008, 0.99], [0.001] * 3, [0.995] * 3, [0.01] * 3
    candidate = Candidate(Estimates(*map(np.array, fields)), 0.0, 0.0, 1.0)
    concluded, found = conclusion.conclude(context, lambda _: {"mean": candidate})
    assert found["mean"].estimate.tolist() == [1.0, 0.995, 0.99]
    assert "outside its range" in concluded.verdict().warning and not context.verdict().warning


def test_crossed_quantiles_yield_to_the_more_precise():
    values = np.array([[1.0, 0.0], [0.5, 1.0], [0.8, 2.0]])
    errors = np.array([[0.3, 1.0], [0.2, 1.0], [1e-6, 1.0]])
    assert in_order(values, errors).tolist() == [[0.5, 0.0], [0.5, 1.0], [0.8, 2.0]]
    assert in_order(values, errors[::-1])[:, 0].tolist() == [1.0, 1.0, 1.0]


def test_jumps_written_as_equalities(rng):
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Potential("neq", 0.01 * pt.neq(pt.clip(x[0], -9.0, 1.0), x[0]))
        pm.Potential("truth", pt.switch(pt.maximum(x[1], 0.0), 0.01, 0.0))
        pm.Potential("thin", pt.switch(pt.eq(x[0], x[1]), 1.0, 0.0))
    with pytest.warns(ps.SteinWarning, match="in neq, truth, so"):
        assert_plain(ps.control_variates({"x": rng.normal(size=(*SHAPE, 2))}, "x", model=model))


def weighted_runs(shift, runs=60):
    """Return whether each run that gave no warning covered the mean."""
    found = []
    for seed in range(runs):
        x = np.random.default_rng(seed).normal(size=(4, 1000))
        trace = {"posterior": {"x": x}, "sample_stats": {"log_weight": shift * x}}
        result, warning = told(ps.average, trace, "x")
        found += [] if warning else [abs(result["estimate"] - shift) < 1.96 * result["mcse"]]
    return np.array(found, dtype=bool)


def test_weights_either_cover_or_warn(monkeypatch):
    near = weighted_runs(1.0)
    assert near.size == 60 and near.mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 60)
    assert not weighted_runs(2.0, 30).size
    monkeypatch.setattr(diagnostics, "_OPEN_SHAPE", np.inf)
    assert weighted_runs(2.5).mean() < 0.8


@pytest.mark.parametrize(
    "names",
    [["divergent__"], ["sampler_1__diverging"], ["sampler_0__diverging", "sampler_2__diverging"]],
)
def test_divergences_under_other_names(names, rng):
    x = rng.normal(size=SHAPE)
    flags = {name: (x > 2) & (name == names[-1]) for name in names}
    with pytest.warns(ps.SteinWarning, match=f"{(x > 2).sum()} divergences"):
        assert_plain(
            ps.control_variates({"posterior": {"x": x}, "sample_stats": flags}, "x", score=-x)
        )


def test_weights_and_densities_under_a_steps_name(rng):
    x = rng.normal(size=SHAPE)
    found = {"sampler_0__log_weight": 0.5 * x, "sampler_0__model_logp": x, "sampler_1__accept": x}
    trace = {"posterior": {"x": x}, "sample_stats": found}
    assert_covers(ps.average(trace, "x"), 0.5)
    assert Draws(trace).stat("lp") is None  # Another step moved the point afterwards.
    assert Draws(ps.resample(trace, random_seed=1)).log_weight is None
    found["sampler_1__log_weight"] = x
    with pytest.raises(ValueError, match="one number for each draw"):
        ps.average(trace, "x")


def test_only_labels_that_the_model_knows_reorder_a_variable(rng):
    with pm.Model() as model:
        x = pm.Normal("x", [0.0, 10.0, 20.0])
    values = rng.normal([0.0, 10.0, 20.0], size=(*SHAPE, 3))
    for dim, first in [("group", 0.0), ("x_dim_0", 10.0)]:
        trace = xr.Dataset({"x": (("chain", "draw", dim), values)}, {dim: [2, 0, 1]})
        assert_covers(ps.average(trace, x[0], model=model), first)


@pytest.mark.parametrize("shape", [(600, 20), (2000, 3), (100, 2)])
def test_axes_that_are_not_chain_and_draw(shape, rng):
    x = rng.normal(size=shape)
    for call in (ps.average, lambda *given: ps.control_variates(*given, score=-x)):
        with pytest.warns(ps.SteinWarning, match=r"\(chain, draw, \.\.\.\)"):
            assert_plain(call({"x": x}, "x"))


def test_one_chain_without_round_trips_spoils_the_evidence(rng):
    found = {name: rng.normal(0, 0.1, (*SHAPE, 1)) for name in ("bridge_up", "bridge_down")}
    found["inverse_temperature"] = np.broadcast_to([1.0, 0.0], (*SHAPE, 2))
    found |= {"swap_rate": np.full((*SHAPE, 1), 0.5), "round_trips": rng.poisson(0.2, SHAPE)}
    trace = {"posterior": {"x": rng.normal(size=SHAPE)}, "sample_stats": found}
    assert "warning" not in ps.evidence(trace).attrs
    found["round_trips"][2] = 0
    for call in (ps.evidence, ps.average):
        with pytest.warns(ps.SteinWarning, match="round trips"):
            call(trace)


def test_a_bound_or_a_second_cluster_is_no_heavy_tail(rng):
    with pm.Model() as model:
        k, b, t = pm.Bernoulli("k", 0.005), pm.Normal("b"), pm.Cauchy("t", 0.0, 1.0)
    draws = {"k": rng.binomial(1, 0.005, (4, 1000)), "b": rng.normal(size=(4, 1000))}
    draws["t"] = stats.cauchy.rvs(size=(4, 1000), random_state=rng)
    for statistic, exact in [(pt.tanh(t / 300), 0.0), (b + 40.0 * k, 0.2)]:
        assert_covers(ps.average(draws, statistic, model=model), exact)
    for statistic in (np.tanh(draws["t"] / 300), t + k):  # With no graph, no bound is known.
        with pytest.warns(ps.SteinWarning, match="too heavy"):
            ps.average(draws, statistic, model=model)


@pytest.mark.filterwarnings("ignore:Data in v contains")
def test_observed_cells_have_no_error(rng):
    with pm.Model() as model:
        pm.Poisson("v", 3.0, observed=np.ma.masked_equal([[0, -1], [4, -1]], -1))
    missing = np.stack([rng.poisson(3.0, SHAPE), np.full(SHAPE, 2)], axis=-1)
    result = ps.average({"v_unobserved": missing}, "v", model=model)
    assert (result["mcse"] == 0).values.tolist() == [[True, False], [True, False]]
    assert "v[0, 0]: the model fixes its value" in result.attrs["reasons"]
