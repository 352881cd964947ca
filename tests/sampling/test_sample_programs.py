"""``sample`` compiles nothing for a new model, and gives the trace that ``pm.sample`` would."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from pytensor.link.c.basic import CLinker
from pytensor.link.numba.linker import NumbaLinker

import pymc_stein as ps
from pymc_stein.model.initial_values import initial_points
from pymc_stein.sampling.convergence import log_convergence
from pymc_stein.sampling.interrupts import stored_groups
from pymc_stein.traces.containers import groups_of, rebuild
from tests import models, textbook
from tests.exact import assert_mean

QUIET = {"chains": 2, "cores": 1, "tune": 200, "random_seed": 1, "progressbar": False}
ROADS = [{}, {"nuts_sampler": "pymc"}]


@pytest.fixture
def no_compiler(monkeypatch):
    def refuse(*args, **kwargs):
        pytest.fail("Something was compiled.")

    monkeypatch.setattr(NumbaLinker, "jit_compile", refuse)
    monkeypatch.setattr(CLinker, "cthunk_factory", refuse)


def counts():
    """The rates are Gamma(3 + count, 2) after the data."""
    with pm.Model(coords={"site": ["north", "south"]}) as model:
        rate = pm.Gamma("rate", 3.0, 1.0, dims="site")
        pm.Normal("free", shape=(1, 3))
        pm.Deterministic("high", rate > 3, dims="site")
        pm.Deterministic("best", rate.argmax())
        pm.Deterministic("fixed", pt.constant(2.5, dtype="float32"))
        pm.Poisson("seen", rate * pm.Data("days", 1.0), observed=[1, 7], dims="site")
    return model


@pytest.mark.parametrize("road", ROADS)
def test_a_continuous_model(no_compiler, road):
    trace = ps.sample(1000, model=counts(), **QUIET, **road)
    posterior = trace.posterior
    assert_mean(np.concatenate(posterior["rate"].values), [2.0, 5.0])
    np.testing.assert_array_equal(posterior["high"], posterior["rate"] > 3)
    np.testing.assert_array_equal(posterior["best"], posterior["rate"].argmax("site"))
    assert posterior.attrs["tuning_steps"] == 200
    assert "summed" not in posterior.attrs


@pytest.mark.parametrize("road", ROADS)
def test_the_trace_is_laid_out_as_pymcs(road):
    options = QUIET | {"model": counts(), "tune": 10, "discard_tuned_samples": False}
    ours = stored_groups(ps.sample(20, **options, **road))
    python = {"nuts_sampler": "pymc", "compile_kwargs": {"mode": "FAST_COMPILE"}}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        theirs = stored_groups(pm.sample(20, **options, **python))
    assert set(ours) == set(theirs)
    for name in [name for name in theirs if "sample_stats" not in name]:
        assert set(ours[name]) == set(theirs[name])
        assert ours[name].coords.equals(theirs[name].coords)
        for key, array in theirs[name].items():
            assert (ours[name][key].dims, ours[name][key].dtype) == (array.dims, array.dtype)


@pytest.mark.parametrize("road", ROADS)
def test_only_what_is_wanted_is_kept(road):
    options = {"var_names": ["best"], "idata_kwargs": {"log_likelihood": True}}
    with pytest.warns(ps.SteinWarning, match="rate could not be integrated out"):
        trace = ps.sample(20, model=counts(), **QUIET, **options, **road)
    assert list(trace.posterior.data_vars) == ["best"]
    assert trace.log_likelihood["seen"].shape == (2, 20, 2)


@pytest.mark.parametrize("road", ROADS)
@pytest.mark.parametrize("write", [textbook.occupancy, textbook.change_point])
def test_a_summed_model(no_compiler, write, road):
    model = write(40)
    trace = ps.sample(20, model=model, **QUIET | {"tune": 20}, **road)
    assert {rv.name for rv in model.free_RVs} <= set(trace.posterior.data_vars)


def test_nuts_follows_the_steps_beside_it():
    with pm.Model():
        z = pm.Bernoulli("z", [0.2, 0.7])
        pm.Normal("x", z)
        trace = ps.sample(2000, callback=lambda **_: None, **QUIET)
    x = np.concatenate(trace.posterior["x"].values)
    z = np.concatenate(trace.posterior["z"].values)
    assert_mean(x, [0.2, 0.7])
    assert_mean(x * z, [0.2, 0.7])


@pytest.mark.skipif(not pm.__version__.startswith("5."), reason="PyMC 6 runs nutpie itself")
def test_the_statistics_keep_their_names_on_pymc_5():
    options = QUIET | {"model": models.eight_schools(centred=True), "target_accept": 0.3}
    ours = ps.sample(50, discard_tuned_samples=False, **options)
    theirs = ps.sample(50, nuts_sampler="pymc", **options).sample_stats
    stats = ours.sample_stats
    unrecorded = {"max_energy_error", "perf_counter_start", "perf_counter_diff"}
    for name in set(theirs) - unrecorded - {"process_time_diff"}:
        assert stats[name].dtype == theirs[name].dtype, name
    assert stats["diverging"].any() and not ours.warmup_sample_stats["divergences"].any()
    for own in (stats, theirs):
        np.testing.assert_array_equal(own["divergences"], own["diverging"].cumsum("draw"))
        assert own["largest_eigval"].isnull().all()


def test_new_data_is_followed():
    model = counts()
    ps.sample(20, model=model, **QUIET)
    pm.set_data({"days": 3.0}, model=model)
    trace = ps.sample(1000, model=model, **QUIET)
    assert_mean(np.concatenate(trace.posterior["rate"].values), [1.0, 2.5])


def test_imputed_values(no_compiler):
    with pm.Model(), pytest.warns(pm.exceptions.ImputationWarning):
        pm.Normal("y", pm.Normal("mu"), observed=[3.0, np.nan, 3.0])
        trace = ps.sample(1000, **QUIET)
    y = np.concatenate(trace.posterior["y"].values)
    assert (y[:, ::2] == 3).all()
    assert_mean(y[:, 1], 2.0)


def test_a_random_deterministic_is_left_to_pymc(monkeypatch):
    monkeypatch.setattr(pm, "sample", lambda *args, **kwargs: 1 / 0)
    with pm.Model(), pytest.raises(ZeroDivisionError):
        pm.Deterministic("noisy", pm.Normal.dist(pm.Normal("mu")))
        ps.sample(**QUIET)


def test_bad_starts_are_named():
    with pm.Model(coords={"k": range(3)}):
        pm.Normal("x", dims="k")
        with pytest.raises(ValueError, match=r"x has the shape \(2,\)"):
            ps.sample(initvals={"x": np.zeros(2)}, **QUIET)
        pm.Exponential("impossible", 1.0, observed=-1.0)
        with pytest.raises(SamplingError, match="impossible"):
            ps.sample(**QUIET)


def test_initial_points_are_pymcs():
    with pm.Model() as model:
        top = pm.HalfNormal("top", initval=3.0)
        pm.Uniform("inside", 0, top, shape=2)
        pm.Dirichlet("shares", [1.0, 2.0, 3.0])
        pm.Truncated("cut", pm.Gamma.dist(2, 1), upper=top)
        pm.LKJCholeskyCov("cov", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
        pm.Poisson("count", 4 * top)
    point = initial_points(model)(0)
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        expected = model.initial_point()
    for name, value in expected.items():
        np.testing.assert_allclose(point[name], value, strict=True)
    jittered = initial_points(model, jitter=True)
    assert 0 < abs(jittered(1)["top_log__"] - np.log(3)) < 1
    assert jittered(1)["top_log__"] == jittered(1)["top_log__"] != jittered(2)["top_log__"]


class Double(pytensor.graph.Op):
    itypes = otypes = (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(2 * inputs[0])


class SmoothDouble(Double):
    def pullback(self, inputs, outputs, weights):
        return [2 * weights[0]]

    L_op = pullback


def with_op(op):
    """After the data, ``x`` is a mixture of two normals with the means 0.8 and 0.4."""
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Normal("y", op(x) + pm.Bernoulli("z", 0.5), observed=2.0)
    return model


def test_explain_tells_what_is_compiled():
    assert "by nutpie, with nothing to compile" in ps.explain(counts())
    assert "nothing to compile" in ps.explain(with_op(pt.exp))
    assert "compiling for the sake of SmoothDouble" in ps.explain(with_op(SmoothDouble()))
    assert "left to PyMC  the density has no gradient" in ps.explain(with_op(Double()))
    with with_op(SmoothDouble()):
        pm.Potential("wide", pt.sort(pm.Bernoulli("many", 0.5, shape=20))[3])
        assert "beside the steps, if SmoothDouble has a gradient" in ps.explain()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Numba will use object mode")
@pytest.mark.parametrize("op", [SmoothDouble, Double])
def test_an_op_that_is_not_covered(op):
    trace = ps.sample(1000, model=with_op(op()), **QUIET)
    weights = np.exp(-np.array([4.0, 1.0]) / 10)
    assert_mean(trace.posterior["x"].values.ravel(), weights @ [0.8, 0.4] / weights.sum())


def test_a_model_of_the_dims_module_is_left_to_pymc(monkeypatch):
    import pymc.dims

    monkeypatch.setattr(pm, "sample", lambda *args, **kwargs: kwargs)
    with pm.Model(coords={"k": range(3)}) as model:
        pymc.dims.Normal("x", dims="k")
    assert ps.sample(model=model, tune=3) == {"model": model, "tune": 3}
    assert "left to PyMC" in ps.explain(model)


@pytest.mark.parametrize("fault", ["location", "spread", None])
def test_one_bad_element_among_many_is_found(fault, caplog, rng):
    x = rng.normal(size=(4, 1000, 20, 10))
    if fault == "location":
        x[0, :, 7, 3] += 1
    elif fault == "spread":
        x[0, :, 7, 3] *= 3
    with pm.Model() as model:
        pm.Normal("x", shape=(20, 10))
    stats = {"diverging": np.zeros((4, 1000), dtype=bool)}
    trace = rebuild(None, groups_of({"posterior": {"x": x}, "sample_stats": stats}))
    with caplog.at_level("INFO", "pymc"):
        log_convergence(trace, model)
    assert ("rhat" in caplog.text) == (fault is not None)
