"""``marginalize`` and ``recover``, against enumeration and against sums written by hand."""

import itertools

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_stein as ps
from pymc_stein.graph import gradients
from pymc_stein.marginal.discrete.summation import Summation
from tests import models, textbook
from tests.benchmarks import by_hand
from tests.exact import as_point, assert_law, full_logp

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


@pytest.fixture(autouse=True)
def no_compiler():
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        yield


def density(model):
    mode = Mode("py", "fast_compile").including("stabilize")
    return model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars, mode=mode)


def jittered(model, seed=0):
    rng = np.random.default_rng(seed)
    return {k: v + 0.3 * rng.normal(size=v.shape) for k, v in model.initial_point().items()}


def assert_sum(model, values, summed=None):
    """Compare the summed density with enumeration, and its gradient with a difference."""
    summed = summed or ps.marginalize(model=model)
    point, logp, function = jittered(summed), full_logp(model), density(summed)
    sites = {k: v for k, v in model.initial_point().items() if k not in point}
    states = itertools.product(values, repeat=sum(v.size for v in sites.values()))
    exact = logsumexp([logp(point | as_point(state, sites)) for state in states])
    value, slope = function(point)
    assert value == pytest.approx(exact, rel=1e-11, abs=1e-9)
    step = 1e-6 * np.random.default_rng(1).normal(size=slope.size)
    row = np.concatenate([v.ravel() for v in point.values()])
    up, down = (function(as_point(row + sign * step, point))[0] for sign in (1, -1))
    assert slope @ step == pytest.approx((up - down) / 2, rel=1e-5)


SMALL = {
    textbook.mixture: ((4,), range(3)),
    textbook.zero_inflation: ((6,), range(2)),
    textbook.occupancy: ((6,), range(2)),
    textbook.dynamic_occupancy: ((2, 3), range(2)),
    textbook.cormack_jolly_seber: ((2, 3), range(2)),
    textbook.capture_recapture: ((6,), range(2)),
    textbook.dawid_skene: ((4,), range(3)),
    textbook.latent_class: ((5,), range(2)),
    textbook.hidden_markov: ((6,), range(2)),
    textbook.switching_autoregression: ((6,), range(2)),
    textbook.topic_labels: ((4, 2), range(3)),
    textbook.change_point: ((40,), range(1851, 1891)),
    textbook.imputed_categories: ((12,), range(3)),
}


@pytest.mark.parametrize("build", textbook.SUMMED, ids=lambda build: build.__name__)
def test_textbook_models(build):
    sizes, values = SMALL[build]
    assert_sum(build(*sizes), values)
    assert "flipped" not in ps.explain(build())


def test_the_comparison_fails_without_the_guard_on_impossible_entries(monkeypatch):
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=2)
        pm.Potential("term", pt.sqrt(z * pm.HalfNormal("s")) + pt.log(z[0] * model["s"]))
    assert_sum(model, range(2))
    monkeypatch.setattr(gradients.pt, "isnan", lambda var: pt.zeros_like(var, dtype="bool"))
    with pytest.raises(AssertionError):
        assert_sum(model, range(2))


@pytest.mark.parametrize("name", ["mixture", "hidden_markov"])
@pytest.mark.slow
def test_long_sums_match_those_by_hand(name):
    ours, theirs = ps.marginalize(model=getattr(textbook, name)(700)), getattr(by_hand, name)(700)
    (value, slope), (exact, exact_slope) = (density(m)(jittered(ours)) for m in (ours, theirs))
    # The textbook's chain has a flat prior at every step, beside its transitions.
    assert value == pytest.approx(exact + (name != "mixture") * 699 * np.log(0.5), rel=1e-12)
    np.testing.assert_allclose(slope, exact_slope, rtol=1e-8)


EDGES = {
    "tree": ([0, 0, 1, 1, 2, 2], [1, 2, 3, 4, 5, 6]),
    "ring": (range(7), [1, 2, 3, 4, 5, 6, 0]),
    "hyperparameter": ([0] * 6 + [1, 3], [1, 2, 3, 4, 5, 6, 2, 4]),
    "second order": ([*range(6), *range(5)], [*range(1, 7), *range(2, 7)]),
}


def graph_model(name, strength):
    first, second = map(np.array, EDGES[name])
    with pm.Model() as model:
        b, z = pm.Normal("b", shape=7), pm.Bernoulli("z", 0.4, shape=7)
        signs = np.where(np.arange(first.size) % 3, 1.0, -1.0)
        pm.Potential("edges", (strength + b[0]) * signs * pt.eq(z[first], z[second]))
        pm.Potential("field", z * b * np.sqrt(strength))
    return model


@pytest.mark.parametrize("name", EDGES)
@pytest.mark.parametrize("strength", [1.0, 900.0], ids=["mild", "underflowing"])
def test_graphs_of_small_width(name, strength):
    model = graph_model(name, strength)
    assert_sum(model, range(2))
    b, logp = np.linspace(-0.1, 0.1, 7), full_logp(model)
    states = np.array(list(itertools.product(range(2), repeat=7)))
    drawn = ps.recover({"b": np.tile(b, (2, 3000, 1))}, model=model, random_seed=0).posterior
    law = softmax([logp({"b": b, "z": state}) for state in states])
    assert_law(drawn["z"].values.reshape(-1, 7), states, law)


def test_a_path_that_underflows_and_is_then_the_only_one():
    """Every step but the last favours state 0 by 1e100, the state never changes, and ends at 1."""
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=9)
        pm.Potential("stay", pt.switch(pt.eq(z[1:], z[:-1]), 0.0, -np.inf))
        pm.Potential("seen", (pm.Normal("b") - 230) * z[1:-1])
        pm.Potential("ends", pt.log(1.0 * z[[0, -1]]))
    assert_sum(model, range(2))


def test_sites_of_unequal_size_and_an_opaque_term():
    with pm.Model() as model:
        b, k = pm.Normal("b"), pm.Binomial("k", np.array([1, 3, 2]), 0.4)
        pm.Normal("y", b * k[[0, 1, 1]] * k[[1, 1, 2]], observed=[0.1, 1.0, 2.0])
        pm.Potential("slice", b * pt.constant([0.5, -1.0, 2.0])[: k[2]].sum())
    assert_sum(model, range(4))


def test_a_latent_real_keeps_its_name_transform_and_dims():
    with pm.Model(coords={"unit": ["a", "b"]}) as model:
        z, top = pm.Bernoulli("z", 0.3, dims="unit"), pm.HalfNormal("top")
        x = pm.TruncatedNormal("x", 2.0 * z, 1.0, lower=0.0, upper=3 + top, dims="unit")
        pm.Dirichlet("w", 1.0 + 4 * z)
        y = pm.Normal("y", pm.Deterministic("twice", 2 * x), observed=[1.0, 3.0])
        pm.Normal("again", y + z + top, observed=[0.5, 2.0])
        pm.Deterministic("count", z.sum())
    before = list(model.named_vars), model.str_repr()
    summed = ps.marginalize("z", model=model)
    assert [v.name for v in summed.value_vars] == ["top_log__", "x_interval__", "w_simplex__"]
    assert summed.named_vars_to_dims["x"] == ("unit",)
    assert [v.name for v in summed.deterministics + summed.observed_RVs] == ["twice", "y"]
    assert_sum(model, range(2), cloudpickle.loads(cloudpickle.dumps(summed)))
    assert before == (list(model.named_vars), model.str_repr()) and summed.str_repr()


def test_new_data_is_followed_or_refused():
    with pm.Model() as model:
        y, unit = pm.Data("y", [0.2, 1.0, -1.0]), pm.Data("unit", np.array([0, 1, 1]))
        z = pm.Bernoulli("z", 0.4, shape=2)
        pm.Normal("seen", pm.Normal("b") * z[unit], observed=y, shape=y.shape)
    summed = ps.marginalize(model=model)
    old, point = density(summed), jittered(summed)
    pm.set_data({"y": [2.0, 0.0, 1.0]}, model=summed)
    assert_sum(model, range(2), summed)
    assert old(point)[0] == density(summed)(point)[0]
    for new in ({"unit": [1, 0, 1]}, {"unit": [0, 1, 1, 0], "y": [1.0, 2.0, 3.0, 4.0]}):
        pm.set_data(new, model=model)
        assert_sum(model, range(2), summed)
        with pytest.raises(ValueError, match="Compile the function again"):
            old(point)


def test_one_variable_is_summed_given_another():
    with pm.Model() as model:
        count, z = (
            pm.CustomDist("n", logp=lambda n: -0.1 * n**2, dtype="int64"),
            pm.Bernoulli("z", 0.3),
        )
        pm.Normal("y", count * z, observed=1.5)
    logp = full_logp(ps.marginalize(model=model))
    exact = np.log(0.3 * stats.norm.pdf(0.5) + 0.7 * stats.norm.pdf(1.5)) - 0.4
    assert logp({"n": np.array(2)}) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: pm.DiscreteUniform("z", 0, 10**9), "more than 100,000 values"),
        (lambda: pm.Potential("t", pt.sort(pm.Bernoulli("z", 0.5, shape=40))[3]), "t ties 40"),
        (lambda: pm.Uniform("u", 0, 1 + pm.Bernoulli("z", 0.5)), "bounds of u"),
    ],
)
def test_a_refusal_says_why(build, cause):
    with pm.Model(), pytest.raises(ValueError, match=f"'z' cannot be summed out.*{cause}"):
        build()
        ps.marginalize("z")


@pytest.mark.parametrize("model", [models.ising(30), textbook.block_model()])
def test_a_wide_graph_is_declined_before_any_table(model, monkeypatch):
    monkeypatch.setattr(Summation, "tables", None)
    assert "flipped  by SingleSiteFlip, and not summed" in ps.explain(model)
    with pytest.raises(ValueError, match="more than 12 sites"):
        ps.marginalize(model=model)


def test_an_impossible_observation_is_named():
    with pm.Model() as model:
        alive = pm.Bernoulli("alive", 0.5, shape=4)
        pm.Potential("no_return", pt.switch(alive[1:] > alive[:-1], -np.inf, 0.0))
        pm.Bernoulli("seen", alive * pm.Beta("p", 2, 2), observed=[0, 0, 1, 0])
        pm.Bernoulli("buried", 1 - alive[[0, 1]], observed=[0, 1])
    for call in (ps.marginalize, ps.sample, lambda model: ps.recover({"p": [0.5]}, model=model)):
        with pytest.raises(ValueError, match=r"(seen\[2\]|buried\[1\]|no_return\[1\]) has prob"):
            call(model=model)


def test_recovery_labels_and_leaves_the_trace_alone():
    with pm.Model(coords={"unit": ["a", "b", "c"]}) as model:
        z, mu = pm.DiscreteUniform("z", 1, 2, dims="unit"), pm.Normal("mu")
        pm.Normal("y", pm.Deterministic("fit", mu * z, dims="unit"), observed=[0.0, 1.0, 3.0])
        pm.Deterministic("large", z > 1)
    mu = np.random.default_rng(0).normal(1, 0.1, (2, 100))
    trace = ps.resample({"mu": mu}, random_seed=0)
    first, again = (ps.recover(trace, model=model, random_seed=3) for _ in range(2))
    drawn = first.posterior
    assert list(trace.posterior.data_vars) == ["mu"] and type(first) is type(trace)
    assert drawn["z"].dims[2:] == ("unit",) and drawn["unit"].values.tolist() == ["a", "b", "c"]
    assert (drawn["z"].dtype, drawn["large"].dtype) == (np.int64, bool)
    np.testing.assert_array_equal(drawn["z"], again.posterior["z"])
    np.testing.assert_allclose(drawn["fit"], drawn["mu"] * drawn["z"])
    assert first.observed_data["y"].values.tolist() == [0.0, 1.0, 3.0]
    for bad, cause in [({"other": mu}, "lacks"), ({"mu": mu * np.nan}, "NaN")]:
        with pytest.raises(ValueError, match=cause):
            ps.recover(bad, model=model)


@pytest.mark.slow
def test_independent_sites_serve_jax():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    summed = ps.marginalize(model=textbook.occupancy(20))
    point = jittered(summed)
    value, slopes = jax.value_and_grad(get_jaxified_logp(summed))(list(point.values()))
    exact, exact_slope = density(summed)(point)
    np.testing.assert_allclose([value, *np.concatenate(slopes)], [exact, *exact_slope])
