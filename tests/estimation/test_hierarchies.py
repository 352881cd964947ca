"""Hyperparameters, slopes from the graph, and the ways round a compiler."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.sparse
from scipy import special, stats

import pymc_stein as ps
from pymc_stein.model import log_density as targets
from pymc_stein.model.slopes import Slopes
from pymc_stein.numerics.polynomials import Bend, field_controls, field_count, polynomial_controls
from tests import models
from tests.exact import assert_covers, assert_plain

SIZE = 6
MATRIX = np.random.default_rng(0).normal(size=(9, SIZE))
EXPRESSIONS = {
    "non-centred": (lambda m: m["mu"] + m["sd"] * m["z"], 3),
    "fitted": (lambda m: m["mu"] + MATRIX @ m["z"], 1),
    "link": (lambda m: pt.sigmoid(m["mu"] + MATRIX @ m["z"]), 1),
    "zero sum": (lambda m: m["sd"] * m["centred"], 2),
    "correlated": (lambda m: (m["w"][:4].reshape((2, 2)) @ m["z"].reshape((2, 3))).T, 6),
    "neighbours": (lambda m: m["z"][1:] * m["z"][:-1], 2),
    "joined": (lambda m: pt.concatenate([m["z"][::-1], m["z"] ** 2])[2:], 2),
    "simplex": (lambda m: m["w"], 5),
    "total": (lambda m: pt.exp(MATRIX @ m["z"]).sum(), 1),
    "running": (lambda m: m["sd"] * m["z"].cumsum(), 6),
    "looked up": (lambda m: (m["z"] * m["sd"])[m["k"]] + m["k"], 3),
}


@pytest.fixture(scope="module")
def target():
    with pm.Model() as model:
        pm.Normal("mu"), pm.HalfNormal("sd"), pm.Normal("z", shape=SIZE)
        pm.ZeroSumNormal("centred", shape=SIZE), pm.Dirichlet("w", np.ones(5))
        pm.Categorical("k", np.ones(SIZE) / SIZE, shape=3)
    example = {rv.name: pm.draw(rv, random_seed=1, mode="FAST_COMPILE") for rv in model.free_RVs}
    return targets.log_density_of(model, example)


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_each_element_gets_its_own_slope_in_few_passes(target, name, rng):
    build, most = EXPRESSIONS[name]
    expression, d = build(target.model), target.positions.size
    slopes, function = Slopes(target, expression), target.function(expression)
    points = np.tile(target.layout.example, (3, 1))
    points[:, target.positions] += rng.normal(0, 0.3, (3, d))
    steps = 1e-6 * np.eye(points.shape[1])[target.positions]
    jacobian = np.array([function(points + h) - function(points - h) for h in steps]) / 2e-6
    direction = rng.normal(size=(d, slopes.size))
    found = slopes.along(points, slopes.aim(lambda i, k: direction[i, k]))
    np.testing.assert_allclose(found, np.einsum("ink,ik->nk", jacobian, direction), 1e-6, 1e-6)
    assert slopes.passes <= most
    reads = np.broadcast_to(scipy.sparse.csr_array(slopes.reads).toarray(), (slopes.size, d))
    assert not jacobian.any(axis=1).T[reads == 0].any()


def test_a_large_deterministic_gains_as_free_variables_do(rng):
    with pm.Model() as model:
        pm.Deterministic("a", 1.0 + pm.Normal("shift") + 2 * pm.Normal("z", shape=260))
        pm.Deterministic("mixed", pt.exp(model["z"]).cumsum())
    draws = {"shift": rng.normal(size=(4, 500)), "z": rng.normal(size=(4, 500, 260))}
    table = ps.summary(draws, ["a"], model=model)
    assert_covers(table, stats.norm.ppf(0.945, 1, np.sqrt(5)), "eti_ub", "mcse_ub", slack=1e-6)
    assert table["gain_eti"].min() > 100
    costly = ps.quantile(draws, "mixed", 0.5, model=model)
    assert "its slopes cost too much" in costly.attrs["reasons"]


def test_a_gradient_that_numpy_cannot_batch_is_compiled(rng):
    with pm.Model() as model:
        z = pm.ZeroSumNormal("z", shape=4)
        pm.Normal("y", pm.Normal("mu") + z, 1e3, observed=np.zeros(4))
    z = rng.normal(size=(2, 300, 4))
    draws = {"z": z - z.mean(axis=2, keepdims=True), "mu": rng.normal(size=(2, 300))}
    assert_covers(ps.control_variates(draws, "z", model=model), 0.0)


def test_fields_have_mean_zero_and_curls_complete_the_gradients():
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    a = np.stack(np.meshgrid(*[nodes] * 3), axis=-1).reshape(-1, 3)
    weights = np.einsum("i,j,k->ijk", *[weights] * 3).ravel()
    for degree in (1, 2, 3):
        controls = field_controls(a, -a, degree)
        assert controls.shape[1] == field_count(3, degree)
        np.testing.assert_allclose(weights @ controls, 0.0, atol=1e-10)
    b = np.random.default_rng(0).normal(size=a.shape)
    both = np.hstack([polynomial_controls(a, b, 4), field_controls(a, b, 3, curls=True)])
    assert np.linalg.matrix_rank(both) == both.shape[1] == field_count(3, 3)


@pytest.mark.parametrize("degree", [1, 3, 6])
def test_bent_fields_have_mean_zero_under_a_skewed_law(degree):
    """The logs of two Gamma variables, the second mirrored, by the trapezoid rule."""
    u = np.stack(np.meshgrid(*[np.linspace(-30, 5, 351)] * 2), axis=-1).reshape(-1, 2)
    shapes, signs = np.array([1.5, 4.0]), np.array([1, -1])
    weights = special.softmax((shapes * u - np.exp(u)).sum(axis=1))
    sd = np.sqrt(special.polygamma(1, shapes))
    position = signs * (u - special.digamma(shapes)) / sd
    score = signs * sd * (shapes - np.exp(u))
    bend = Bend(np.random.default_rng(0).choice(position, 1000, p=weights), sd)
    controls = bend.controls(position, score, degree)
    assert (np.abs(weights @ controls) < 1e-9 * (weights @ np.abs(controls))).all()
    assert np.abs(weights @ bend.controls(position, 1.01 * score, 1)).max() > 1e-3


GROUP_MEANS, NOISE = np.random.default_rng(1).normal(0, np.hypot(0.6, 0.5), 40), 0.5
SCALES = np.linspace(0.0, 2.0, 8001)[1::2]


def test_a_scale_gains_from_its_cleaned_score(rng, effects_stay):
    """Exact draws of a non-centred hierarchy, whose scale has a law by quadrature."""
    with pm.Model() as model:
        tau = pm.HalfNormal("tau")
        pm.Normal("y", tau * pm.Normal("z", shape=40), NOISE, observed=GROUP_MEANS)
    like = stats.norm.pdf(GROUP_MEANS, 0, np.hypot(SCALES, NOISE)[:, None]).prod(axis=1)
    law = like * stats.norm.pdf(SCALES) / (like @ stats.norm.pdf(SCALES))
    cdf = np.cumsum(law) - law / 2
    drawn = np.interp(rng.random((4, 1000, 1)), cdf, SCALES)
    precision = 1 + (drawn / NOISE) ** 2
    z = rng.normal(drawn * GROUP_MEANS / NOISE**2 / precision, precision**-0.5)
    table = ps.summary({"tau": drawn[..., 0], "z": z}, model=model)
    ends = np.interp([0.055, 0.945], cdf, SCALES)
    assert_covers(table.loc["tau"], ends[0], "eti_lb", "mcse_lb", slack=1e-5)
    assert_covers(table.loc["tau"], ends[1], "eti_ub", "mcse_ub", slack=1e-5)
    means = law @ (SCALES / (SCALES**2 + NOISE**2)) * GROUP_MEANS
    assert_covers(table, [law @ SCALES, *means], "mean", "mcse_mean", slack=1e-6)
    assert table.loc["tau", "gain_eti"] > 20 and table["gain_mean"].median() > 150


def test_stored_gradients_spare_the_density(monkeypatch, effects_stay):
    nutpie = pytest.importorskip("nutpie")
    model = models.fitted_values(50, size=4, stored=False)
    options = {"store_gradient": True, "store_unconstrained": True, "progress_bar": False}
    trace = nutpie.sample(nutpie.compile_pymc_model(model), draws=300, chains=2, seed=1, **options)
    computed = ps.control_variates(trace.posterior, "beta", model=model)
    density = targets.LogDensity.density
    counts = []
    monkeypatch.setattr(
        targets.LogDensity, "density", lambda s, p: counts.append(len(p)) or density(s, p)
    )
    stored = ps.control_variates(trace, "beta", model=model)
    assert 300 not in counts and stored["gain"].min() > 100
    assert_covers(stored, computed["estimate"].values)
    moved = {k: v for k, v in trace.posterior.items()} | {"alpha": trace.posterior["alpha"] + 0.1}
    with pytest.warns(ps.SteinWarning, match="not the one that made|do not average"):
        edited = {"posterior": moved, "sample_stats": dict(trace.sample_stats.items())}
        assert_plain(ps.control_variates(edited, "beta", model=model))


def test_an_exact_fit_of_a_high_degree_is_kept(rng):
    with pm.Model() as model:
        pm.Normal("v", pm.Normal("x") ** 2)
    x = rng.normal(size=(4, 1000))
    found = ps.control_variates({"x": x, "v": rng.normal(x**2)}, "v", model=model)
    assert_covers(found, 1.0)
    assert found["gain"] > 1000
