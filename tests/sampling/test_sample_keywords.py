"""Each keyword of ``pm.sample`` does in ``sample`` what it does there, or is refused by name."""

import inspect

import numpy as np
import pymc as pm
import pytest

import pymc_stein as ps
from pymc_stein.sampling.keywords import PLACES
from tests.sampling.test_sample import labelled_model

SHORT = {"tune": 20, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def model():
    return labelled_model()


@pytest.fixture
def call(monkeypatch):
    """Return the model and the keywords that ``sample`` hands to ``pm.sample``."""

    def stop(draws, **options):
        raise StopIteration(options)

    def call(model, **options):
        with pytest.raises(StopIteration) as stopped:
            ps.sample(model=model, **options)
        return stopped.value.value

    monkeypatch.setattr(pm, "sample", stop)
    return call


def test_every_keyword_of_pymc_has_a_place():
    names = set(inspect.signature(pm.sample).parameters) - {"draws", "model", "kwargs"}
    inner = set(inspect.signature(pm.to_inference_data).parameters) - {"trace"}
    names = names - {"idata_kwargs"} | {f"idata_kwargs.{name}" for name in inner}
    assert names - set(PLACES) == set()


@pytest.mark.parametrize(
    "name, options",
    [
        ("chians", {"chians": 2}),
        ("cords", {"idata_kwargs": {"cords": {}}}),
        ("target_accept", {"target_accept": 95}),
        ("target_accept", {"nuts": {"target_accept": 0}}),
        ("target_accept", {"target_accept": 0.9, "nuts": {"target_accept": 0.9}}),
        ("chains", {"chains": 0}),
        ("tune", {"tune": -1}),
        ("random_seed", {"random_seed": -1}),
        ("nuts_sampler", {"nuts_sampler": "stan"}),
        ("nuts_sampler.*callback", {"nuts_sampler": "nutpie", "callback": print}),
        ("initvals.*'nu'", {"initvals": {"nu": 0.0}}),
        ("initvals", {"initvals": [{"z": np.ones(4)}], "chains": 2}),
        ("var_names.*'nu'", {"var_names": ["nu"], "callback": print}),
    ],
)
def test_refusals_name_the_keyword(model, name, options):
    with pytest.raises((TypeError, ValueError), match=name):
        ps.sample(model=model, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"init": "adapt_full"},
        {"keep_warning_stat": True},
        {"jitter_max_retries": 3},
        {"nuts": {"step_scale": 0.1}},
        {"idata_kwargs": {"include_transformed": True}},
    ],
)
def test_what_nutpie_would_ignore_goes_to_pymcs_nuts(model, call, options):
    found = call(model, **options)
    assert found["nuts_sampler"] == "pymc"
    assert options.items() <= found.items()
    assert not found["model"].discrete_value_vars


@pytest.mark.parametrize("options", [{"callback": print}, {"slice": {"w": 2.0}}])
def test_what_sees_the_variables_gets_the_whole_model(model, call, options):
    found = call(model, **options)
    assert found["model"].free_RVs == model.free_RVs
    assert options.items() <= found.items()


def test_nutpie_takes_the_settings_of_nuts_and_the_starts(model):
    nuts = {"max_treedepth": 1}
    options = {"nuts": nuts, "target_accept": 0.9, "discard_tuned_samples": False}
    options |= {"init": "auto", "callback": None}
    trace = ps.sample(20, model=model, initvals={model["mu"]: 1e6}, **SHORT, **options)
    assert trace.posterior.attrs["inference_library"] == "nutpie"
    assert trace.sample_stats["depth"].max() == 1
    assert (trace.warmup_posterior["mu"][:, 0] > 100).all()
    assert nuts == {"max_treedepth": 1}


def test_labels_reach_every_group(model):
    labels = {"coords": {"row": [5, 6, 7, 8], "unit": list("wxyz")}, "dims": {"z": ["row"]}}
    trace = ps.sample(20, model=model, idata_kwargs=labels | {"log_prior": True}, **SHORT)
    for group in (trace.posterior, trace.log_prior):
        assert group["z"].dims == ("chain", "draw", "row")
        assert list(group["row"].values) == [5, 6, 7, 8]
    assert list(trace.observed_data["unit"].values) == list("wxyz")
    assert trace.posterior.attrs["summed"] == "z"
