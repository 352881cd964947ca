"""Every form of trace gives the same answer."""

import pickle
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_stein as ps
from pymc_stein.estimation import accumulation, context, reader
from pymc_stein.traces import chunks
from tests import models
from tests.exact import assert_covers, coin_draws, sample

SAVED = Path(__file__).parents[1] / "saved"
ESTIMATORS = [
    lambda trace, **given: ps.control_variates(trace, "theta", **given),
    lambda trace, **given: ps.quantile(trace, "tau", [0.1, 0.9], **given),
    lambda trace, **given: ps.stein_error(trace, "mu", h=np.tanh, **given),
    lambda trace, **given: ps.transition_matrix(trace, "mu", **given),
    lambda trace, **given: ps.pearson_density(trace, "mu", at=[2.0, 5.0], **given),
    lambda trace, **given: ps.average(trace, "theta", **given),
    ps.ksd,
]


def posterior_of(trace):
    return getattr(trace.posterior, "dataset", trace.posterior).copy()


def answers(trace, model):
    return np.concatenate([np.ravel(call(trace, model=model)["estimate"]) for call in ESTIMATORS])


@pytest.fixture(scope="module")
def expected(schools):
    return answers(schools[1], schools[0])


def saved(trace, path):
    tree = trace if isinstance(trace, xr.DataTree) else trace.to_datatree()
    tree.to_zarr(path, consolidated=False) if path.suffix == ".zarr" else trace.to_netcdf(str(path))
    return path


FORMS = {
    "dataset": lambda trace, _: posterior_of(trace),
    "dict": lambda trace, _: {name: part.values for name, part in posterior_of(trace).items()},
    "transposed": lambda trace, _: posterior_of(trace).transpose("school", "draw", "chain"),
    "stacked": lambda trace, _: az.extract(trace),
    "shuffled": lambda trace, _: az.extract(trace).isel(
        sample=np.random.default_rng(0).permutation(2000)
    ),
    "labels in another order": lambda trace, _: trace.sel(school=list("HAGBFCED")),
    "netcdf path": lambda trace, folder: saved(trace, folder / "trace.nc"),
    "netcdf": lambda trace, folder: az.from_netcdf(saved(trace, folder / "trace.nc")),
    "zarr path": lambda trace, folder: str(saved(trace, folder / "trace.zarr")),
    "dask": lambda trace, _: posterior_of(trace).chunk(chain=1, draw=130),
}


@pytest.mark.filterwarnings("ignore:.*Zarr")
@pytest.mark.parametrize("form", FORMS)
def test_the_same_draws_in_another_form(schools, expected, form, tmp_path):
    model, trace = schools
    found = answers(FORMS[form](trace, tmp_path), model)
    if form == "labels in another order":  # With no model, average keeps the trace's order.
        found, expected = np.sort(found), np.sort(expected)
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize(
    "cut",
    [
        lambda trace: trace.isel(draw=slice(None, None, 3)),
        lambda trace: trace.isel(draw=slice(200, None)),
        lambda trace: trace.sel(chain=[2]),
        lambda trace: posterior_of(trace).sel(chain=1),
        lambda trace: az.extract(trace).isel(
            sample=np.random.default_rng(0).permutation(2000)[:700]
        ),
        lambda trace: {
            "posterior": posterior_of(trace).astype("float32"),
            "sample_stats": {"lp": trace.sample_stats["lp"]},
        },
    ],
)
def test_a_part_of_the_draws(schools, cut):
    result = ps.control_variates(cut(schools[1]), "mu", model=schools[0])
    assert_covers(result, models.SCHOOL_MEANS["mu"])
    assert result["gain"] > 3


@pytest.mark.parametrize("sampler", ["nutpie", "numpyro", "smc"])
@pytest.mark.filterwarnings("ignore::UserWarning:pymc", "ignore::FutureWarning")
def test_other_samplers(gamma, sampler):
    if sampler == "smc":
        trace = pm.sample_smc(
            1000, chains=2, cores=1, model=gamma, random_seed=1, progressbar=False
        )
    else:
        trace = sample(gamma, nuts_sampler=sampler, target_accept=0.9)
    result = ps.control_variates(trace, "x", model=gamma)
    assert_covers(result, 3.0)
    assert result["gain"] > 100
    bare = ps.control_variates({"x": trace.posterior["x"].values}, "x", model=gamma)
    assert bare["estimate"] == result["estimate"]
    assert ps.resample(trace, draws=10, random_seed=1).posterior.sizes["draw"] == 10


def test_nutpies_stored_gradients_need_no_model(gamma, no_probes):
    import nutpie

    options = {"store_gradient": True, "store_unconstrained": True, "progress_bar": False}
    trace = nutpie.sample(
        nutpie.compile_pymc_model(gamma), chains=2, seed=1, target_accept=0.9, **options
    )
    for call in (ps.control_variates, lambda *given, **more: ps.quantile(*given, 0.1, **more)):
        np.testing.assert_allclose(
            call(trace, "x")["estimate"], call(trace, "x", model=gamma)["estimate"], rtol=1e-7
        )


@pytest.mark.parametrize("version", ["5", "6"])
def test_files_saved_under_either_pymc(version):
    model = models.small_mixed()
    odds = 0.3 * stats.norm.pdf(1.0, 0, np.sqrt(1.36)) / (0.7 * stats.norm.pdf(1.0, 0, 0.6))
    result = ps.transition_matrix(SAVED / f"pymc{version}_trace.nc", "z", model=model)
    assert_covers(result, np.array([1, odds]) / (1 + odds))
    stored = xr.load_dataset(SAVED / f"pymc{version}_result.nc")
    assert set(stored.variables) <= set(result.variables)
    np.testing.assert_allclose(stored["naive"], result["naive"])


@pytest.mark.parametrize("version", [5, 6])
def test_a_trace_of_sample_saved_under_either_pymc(version):
    table = ps.summary(SAVED / f"pymc{version}_sample.nc", model=models.summed_and_collapsed())
    odds = 0.3 * stats.norm.pdf(1.2, 0, np.sqrt(1.36)) / (0.7 * stats.norm.pdf(1.2, 0, 0.6))
    z, label = odds / (1 + odds), 1 / (1 + np.e / 4)
    assert_covers(table, [z, z * 1.2 / 1.36, label], "mean", "mcse_mean", slack=1e-7)
    assert (table["gain_mean"] > 10).all()


@pytest.mark.parametrize("home", ["estimators.summary", "results.table"])
def test_a_table_pickled_under_either_release(home, rng, tmp_path):
    """Each release had the table's class in another module, which its pickles name."""
    table = ps.summary({"x": rng.normal(size=(2, 100))})
    saved = pickle.dumps(table, protocol=0)
    assert b"pymc_stein.estimators.table" in saved
    (tmp_path / "table.pkl").write_bytes(saved.replace(b"estimators.table", home.encode()))
    opened = pd.read_pickle(tmp_path / "table.pkl")
    assert repr(opened) == repr(table) and opened.attrs == table.attrs


@pytest.mark.parametrize("dtype", [bool, float, "float32", "int8"])
def test_any_type_for_a_discrete_variable(coins, dtype, rng):
    result = ps.control_variates({"x": coin_draws(rng)["x"].astype(dtype)}, "x", model=coins)
    np.testing.assert_allclose(result["estimate"], 1 / (np.arange(10) + 2.0), atol=1e-9)


def test_dates_nested_names_and_other_scripts(rng, tmp_path):
    days, means = pd.date_range("2024-01-01", periods=2), np.array([[1.0, 2.0], [3.0, 4.0]])
    with pm.Model(coords={"день": days, "地区": ["北", "南"]}) as model, pm.Model("inner"):
        pm.Normal("μ", means, dims=("день", "地区"))
    dims = ("chain", "draw", "день", "地区")
    draws = xr.Dataset(
        {"inner::μ": (dims, rng.normal(means, size=(2, 300, 2, 2)))},
        {"день": days, "地区": ["北", "南"]},
    )
    draws.isel(день=[1, 0]).transpose("地区", ...).to_netcdf(tmp_path / "draws.nc")
    result = ps.control_variates(tmp_path / "draws.nc", "inner::μ", model=model)
    np.testing.assert_allclose(result["estimate"].sel(день=days).transpose("день", "地区"), means)
    assert ps.summary(draws, model=model).index[0].startswith("inner::μ[2024-01-01")
    with pytest.raises(ValueError, match="cannot be matched"):
        ps.summary(draws.assign_coords(地区=["东", "西"]), model=model)


def test_a_trace_with_no_model(rng):
    x = rng.normal([1.0, -2.0], [1.0, 3.0], (4, 300, 2))

    def grad(point):
        return -(point - [1.0, -2.0]) / [1.0, 9.0]

    def logp(point):
        return -0.5 * ((point - [1.0, -2.0]) ** 2 / [1.0, 9.0]).sum()

    for given in [{"score": grad(x)}, {"score": {"x": grad(x)}}, {"logp": logp, "grad": grad}]:
        table = ps.summary({"x": x}, **given)
        np.testing.assert_allclose(table[["mean", "sd"]], [[1, 1], [-2, 3]], atol=1e-8)
        assert_covers(table, stats.norm([1, -2], [1, 3]).ppf(0.945), "eti_ub", "mcse_ub")
        assert (table["gain_eti"] > 100).all()
    assert (ps.control_variates({"x": x}, "x", logp=logp)["gain"] > 20).all()
    assert ps.transition_matrix({"x": x}, x[..., 0], logp=logp)["gain"].median() > 3
    with pytest.raises(ValueError, match="score needs one entry"):
        ps.summary({"x": x}, score=grad(x)[..., :1])


# So few draws of tau look like a power tail in 1% to 3% of runs. Either verdict must stream alike.
short_training = pytest.mark.filterwarnings(
    "ignore:The tails of tau are too heavy for its standard"
)


@short_training
def test_streaming_in_small_blocks_agrees(schools, coins, monkeypatch, rng):
    (model, trace), draws = schools, coin_draws(rng)
    whole, law = (
        ps.summary(trace, model=model),
        ps.transition_matrix(draws, coins["x"].sum(), model=coins),
    )
    monkeypatch.setattr(context, "_TRAINING_DRAWS", (700, 700))
    monkeypatch.setattr(accumulation, "_KEPT_SUMS", 20_000)
    for module in (context, reader, chunks):
        monkeypatch.setattr(module, "CHUNK_CELLS", 30_000)
    streamed = ps.summary(trace, model=model)
    for value, error in [("mean", "mcse_mean"), ("sd", "mcse_sd"), ("eti_lb", "mcse_lb")]:
        assert_covers(streamed, whole[value], value, error)
    assert streamed["gain_mean"].median() > 0.3 * whole["gain_mean"].median()
    np.testing.assert_allclose(
        ps.average(trace, "mu")["estimate"], trace.posterior["mu"].mean(), rtol=1e-12
    )
    xr.testing.assert_allclose(
        ps.transition_matrix(draws, coins["x"].sum(), model=coins)["estimate"], law["estimate"]
    )


@short_training
@pytest.mark.slow
def test_blocks_run_on_the_users_cluster(schools, monkeypatch):
    from dask.distributed import Client

    model, trace = schools
    monkeypatch.setattr(context, "_TRAINING_DRAWS", (700, 700))
    here = ps.summary(trace, model=model)
    with Client(n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        there = ps.summary(posterior_of(trace).chunk(chain=1, draw=100), model=model)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    np.testing.assert_allclose(there, here, rtol=1e-6)


def test_an_interrupt_leaves_the_trace_and_the_model_as_they_were(schools, monkeypatch):
    model, trace = schools
    before, names = posterior_of(trace).copy(deep=True), dict(vars(model))

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(accumulation, "_by_batch", interrupt)
    with pytest.raises(KeyboardInterrupt):
        ps.summary(trace, model=model)
    xr.testing.assert_identical(posterior_of(trace), before)
    assert vars(model).keys() == names.keys() and pm.Model.get_context(error_if_none=False) is None


def test_limits_are_refused_at_once():
    with pytest.raises(ValueError, match="100,000"):
        ps.average({"x": np.broadcast_to(0.0, (1, 10, 200_000))})
    with pytest.raises(FileNotFoundError, match="no saved trace"):
        ps.average("missing.nc", "x")


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_pymc_dims_is_refused_by_name():
    import pymc.dims

    with pm.Model(coords={"k": [0, 1]}):
        pymc.dims.Normal("x", dims="k")
        for call in (lambda: ps.summary({"x": np.zeros((1, 9, 2))}), ps.ParallelTempering):
            with pytest.raises(TypeError, match=r"pymc\.dims"):
                call()
