"""``log_likelihood`` against enumeration, and LOO against refits by quadrature."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logsumexp

import pymc_stein as ps
from tests import enumerated

QUIET = {"progressbar": False, "compute_convergence_checks": False, "chains": 2, "cores": 1}


def found(case, **options):
    return ps.log_likelihood(case.draws, model=case.model, **options)["log_likelihood"]


def assert_equal(values, exact):
    np.testing.assert_allclose(values, np.reshape(exact, np.shape(values)), rtol=0, atol=1e-9)


@pytest.fixture(scope="module")
def occupancy():
    return enumerated.occupancy()


@pytest.mark.filterwarnings("ignore:p could not be integrated")  # Each element serves one group.
@pytest.mark.parametrize("name", ["mixture", "occupancy", "hidden_markov", "opaque"])
def test_alone_and_by_group(name):
    case = getattr(enumerated, name)()
    alone = found(case)["y"]
    places = np.arange(alone[0, 0].size).reshape(alone.shape[2:])
    assert_equal(alone, case.left_out({"y": places}))
    for labels in (places // 2, places % 3):  # Stretches, and folds that cut across a chain.
        assert_equal(found(case, by=labels)["y"], case.left_out({"y": labels}))


@pytest.mark.parametrize("seed", range(3))
def test_groups_that_span_variables_on_any_graph(seed):
    case = enumerated.network(seed)
    rng = np.random.default_rng(seed)
    by = {"y": rng.integers(5, size=8), "count": rng.integers(5, size=8), "plain": [0, 7]}
    assert_equal(found(case, by=by)["joint"], case.left_out(by))
    counts = found(case, var_names="count")
    assert list(counts) == ["count"]
    assert_equal(counts["count"], case.left_out({"count": np.arange(8)}))


def test_the_forms_of_by(occupancy):
    assert found(occupancy)["y"].dims == ("chain", "draw", "site", "visit")
    sites = found(occupancy, by="site")["y"]
    assert list(sites["site"].values) == list("dcba")
    assert_equal(sites, occupancy.left_out({"y": np.arange(4)[:, None]}))
    with pytest.warns(ps.SteinWarning, match="p could not be integrated"):
        visits = found(occupancy, by="visit")["y"]
    assert_equal(visits, occupancy.left_out({"y": np.arange(3)}))
    exact = occupancy.left_out({"y": np.array([1, 0, 1, 1])[:, None]})
    series = pd.Series(["south", "north", "south", "south"], name="region")
    shuffled = xr.DataArray(list(series), {"site": list("dcba")}, name="region").sortby("site")
    for by in (series, shuffled):
        regions = found(occupancy, by=by)["y"]
        assert list(regions["region"].values) == ["north", "south"]
        assert_equal(regions, exact)


def test_a_huge_entry_does_not_swallow_the_others():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.3)
        pm.Normal("y", z, pm.HalfNormal("sigma") * np.array([1e-12, 1.0]), observed=[1.0, 0.4])
    values = ps.log_likelihood({"sigma": [[1.0]]}, model=model)["log_likelihood"]["y"]
    both = np.array([0.7, 0.3]) * stats.norm.pdf(0.4, [0, 1])
    first = np.log(both[1] / both.sum()) + stats.norm.logpdf(0, 0, 1e-12)
    assert_equal(values, [first, stats.norm.logpdf(0.4, 1)])


def test_missing_visits_keep_their_sites():
    seen = np.ma.masked_equal([[0, 9, 0], [9, 1, 0], [1, 1, 9]], 9)
    with pm.Model(coords={"site": list("abc"), "visit": range(3)}):
        z = pm.Bernoulli("z", 0.4, dims="site")
        chance = z[:, None] * pm.Beta("p", 1, 1)
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Bernoulli("y", chance, observed=seen, dims=("site", "visit"))
        sites = ps.log_likelihood({"p": [[0.3]]}, var_names="y", by="site")["log_likelihood"]
    assert_equal(sites["y"], np.log([0.6 + 0.4 * 0.49, 0.4 * 0.21, 0.4 * 0.09]))


def test_a_multivariate_observation_is_one_element():
    y = np.array([[0.1, 0.5], [2.0, 1.0], [-1.0, 0.0]])
    cov = np.array([[1.0, 0.5], [0.5, 2.0]])
    mu = np.array([[0.0, 0.2], [1.5, 1.0]])
    with pm.Model(coords={"row": range(3), "axis": ["u", "v"]}) as model:
        centre = pm.Normal("mu", shape=(2, 2))[pm.Bernoulli("z", 0.5, dims="row")]
        pm.MvNormal("y", centre, cov, observed=y, dims=("row", "axis"))
    values = ps.log_likelihood({"mu": mu[None, None]}, model=model)["log_likelihood"]["y"]
    assert values.dims[2:] == ("row",)
    assert_equal(values, np.log(sum(stats.multivariate_normal(m, cov).pdf(y) for m in mu) / 2))
    with pytest.raises(ValueError, match="multivariate along 'axis'"):
        ps.log_likelihood({"mu": mu[None, None]}, model=model, by="axis")


def test_a_latent_that_stays_is_named():
    effects = np.random.default_rng(0).normal(size=(1, 4, 3))
    y = np.array([[1, 2], [0, 0], [4, 2]])
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Normal("effect", shape=3))[:, None], observed=y)
    values = ps.log_likelihood({"effect": effects}, model=model)["log_likelihood"]["y"]
    assert_equal(values, stats.poisson.logpmf(y, np.exp(effects)[..., None]))
    with pytest.warns(ps.SteinWarning, match="effect could not be integrated.*only one group"):
        ps.log_likelihood({"effect": effects}, model=model, by=range(3))


def test_bad_input(occupancy):
    trace = ps.recover(occupancy.draws, model=occupancy.model, random_seed=0)
    before = trace["posterior"].copy(deep=True)
    for options, told in [
        ({"by": "year"}, "has the dims"),
        ({"by": [1, 2, 3]}, "has the shape"),
        ({"by": [1, 2, np.nan, 1]}, "missing label"),
        ({"by": {"x": "site"}}, "none for 'y'"),
        ({"var_names": "z"}, "only observed variables"),
        ({"var_names": []}, "is empty"),
    ]:
        with pytest.raises(ValueError, match=told):
            ps.log_likelihood(trace, model=occupancy.model, **options)
    weighted = {"posterior": occupancy.draws, "sample_stats": {"log_weight": np.zeros((2, 3))}}
    for bad, told in [
        (weighted, "resample"),
        ({"psi": occupancy.draws["psi"]}, "lacks the model's free variable 'p'"),
        (occupancy.draws | {"psi": np.full((2, 3), np.nan)}, "NaN"),
        (occupancy.draws | {"psi": np.full((2, 3), 2.0)}, "undefined"),
    ]:
        with pytest.raises(ValueError, match=told):
            ps.log_likelihood(bad, model=occupancy.model)
    ps.log_likelihood(trace, model=occupancy.model)
    assert not hasattr(trace, "log_likelihood")
    assert trace["posterior"].equals(before)


def test_a_density_that_is_not_the_observations_alone_is_refused():
    with pm.Model():
        pm.Potential("y", -(pm.Normal("mu") ** 2))
        with pytest.raises(ValueError, match="Potential"):
            ps.log_likelihood({"mu": [[0.0]]})
    with pm.Model(), pytest.warns(pm.exceptions.ImputationWarning):
        pm.MvNormal("y", pm.Normal("mu", shape=2), np.eye(2), observed=[[0, np.nan], [1, 1]])
        with pytest.raises(ValueError, match="multivariate and has missing"):
            ps.log_likelihood({"mu": np.zeros((1, 1, 2)), "y_unobserved": np.zeros((1, 1, 1))})


def refitted(log_prior, log_total, groups):
    """Return each group's log predictive density after a refit without it, on a grid."""
    whole = logsumexp(log_prior + log_total(np.ones(groups, dtype=bool)))
    kept = ~np.eye(groups, dtype=bool)
    return np.array([whole - logsumexp(log_prior + log_total(own)) for own in kept])


def one_parameter(kind):
    """Return a model of ``mu``, and the exact LOO."""
    rng = np.random.default_rng(0)
    grid = np.linspace(-4, 6, 1001)
    z = np.repeat([0, 1, 0, 1], 8)
    y = rng.normal(2.0 * z)
    emitted = stats.norm.pdf(y[:, None, None], grid[:, None] * [0, 1])
    moves = np.array([[0.85, 0.15], [0.15, 0.85]]) if kind == "chain" else np.full((2, 2), 0.5)
    with pm.Model() as model:
        mu = pm.Normal("mu", 1.0, 1.0)
        state = pm.Bernoulli("z", 0.5, shape=32)
        if kind == "occupancy":
            y = rng.binomial(1, 0.6 * z[:, None], (32, 3))
            pm.Bernoulli("y", state[:, None] * pm.math.invlogit(mu), observed=y)
            chance = np.outer(1 / (1 + np.exp(-grid)), [0, 1])
            emitted = stats.bernoulli.pmf(y[..., None, None], chance).prod(axis=1)
        else:
            pm.Normal("y", mu * state, observed=y)
        if kind == "chain":
            pm.Potential("chain", pm.math.constant(np.log(moves))[state[:-1], state[1:]])

    def forward(kept):
        law = np.full((grid.size, 2), 0.5)
        for t in range(32):
            law = law @ moves * (emitted[t] if kept[t] else 1.0)
        return np.log(law.sum(axis=1))

    return model, refitted(stats.norm.logpdf(grid, 1.0), forward, 32)


@pytest.mark.parametrize("kind", ["mixture", "chain", "occupancy"])
def test_loo_agrees_with_refits(kind):
    model, exact = one_parameter(kind)
    stored = {"idata_kwargs": {"log_likelihood": True}, "var_names": ["mu"]}
    trace = ps.sample(1000, model=model, random_seed=1, **stored, **QUIET)
    again = ps.log_likelihood(trace, model=model)
    assert_equal(trace["log_likelihood"]["y"], again["log_likelihood"]["y"].values)
    by_row = ps.log_likelihood(trace, model=model, by=range(32))
    loo = az.loo(by_row, pointwise=True)
    pointwise = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    # The error of a mean over some 700 effective draws, of values that spread as these do.
    spread = by_row["log_likelihood"]["y"].std(("chain", "draw")).values
    assert (np.abs(pointwise.values - exact) < 5 * spread / np.sqrt(700) + 1e-6).all()
    assert loo.pareto_k.max() < 0.7
    shifted = {"mu": trace["posterior"]["mu"].values - 2.0}
    worse = ps.log_likelihood(shifted, model=model, by=range(32))
    assert az.compare({"worse": worse, "fitted": by_row}).index[0] == "fitted"


def test_sample_stores_it_with_steps_too():
    model, _ = one_parameter("mixture")
    stored = {"idata_kwargs": {"log_likelihood": ["y"]}, "callback": lambda **_: None}
    trace = ps.sample(5, tune=5, model=model, random_seed=1, **stored, **QUIET)
    again = ps.log_likelihood({"mu": trace["posterior"]["mu"]}, model=model)
    assert_equal(trace["log_likelihood"]["y"], again["log_likelihood"]["y"].values)


def test_sample_warns_and_keeps_its_draws():
    options = {"tune": 20, "random_seed": 1, "idata_kwargs": {"log_likelihood": True}} | QUIET
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 2, 1, shape=3), observed=[0, 3, 1])
        with pytest.warns(ps.SteinWarning, match="rate could not be integrated"):
            assert ps.sample(5, **options)["log_likelihood"]["y"].shape == (2, 5, 3)
    with pm.Model():
        pm.Potential("y", -(pm.Normal("mu") ** 2))
        with pytest.warns(ps.SteinWarning, match="no log likelihood.*Potential"):
            assert ps.sample(5, **options)["posterior"]["mu"].shape == (2, 5)
