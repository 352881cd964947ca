"""``recover`` on new data, and its probabilities and likeliest states against enumeration."""

import numpy as np
import pymc as pm
import pytest

import pymc_stein as ps
from tests import enumerated


@pytest.mark.parametrize("new", [[2.0, 2.0, -2.0], [2.0, -2.0]])
def test_new_data_gets_new_labels(new):
    with pm.Model(coords={"unit": list("abc")}):
        seen = pm.Data("seen", [-2.0, -2.0, 2.0], dims="unit")
        z, mu = pm.Bernoulli("z", 0.5, dims="unit"), pm.Normal("mu", [-2, 2])
        pm.Normal("y", mu[z], 0.2, observed=seen, dims="unit")
        pm.Deterministic("count", z.sum())
        pm.Deterministic("gap", seen - mu[0], dims="unit")
        posterior = {"mu": np.full((2, 5, 2), [-2.0, 2.0])}
        old = ps.recover({"posterior": posterior, "log_prior": posterior}, random_seed=1)
        assert ps.recover(old).posterior["z"].equals(old.posterior["z"])
        pm.set_data({"seen": new}, coords={"unit": list("xyz")[: len(new)]})
        with pytest.warns(ps.SteinWarning, match="z are new.*mu still come from the old"):
            again = ps.recover(old, random_seed=1)
    assert (again.posterior["z"].values == (np.array(new) > 0)).all()
    assert (again.posterior["count"].values == new.count(2.0)).all()
    assert again.posterior["unit"].values[0] == "x"
    assert not hasattr(again, "log_prior")
    assert (old.posterior["z"].values == [0, 0, 1]).all()


def assert_classes(trace, model, case):
    """Compare with the enumeration of a model that was built for the data as it is now."""
    joint = case.joint()
    chances = ps.recover(trace, output="probabilities", model=model)["z"]
    exact = np.tensordot(joint, case.states[..., None] == chances["z_value"].values, 1)
    np.testing.assert_allclose(chances.values.reshape(exact.shape), exact, atol=1e-12)
    best = ps.recover(trace, "z", output="most_probable", model=model)["z"]
    chosen = (best.values[:, :, None] == case.states).all(axis=-1)
    np.testing.assert_allclose((joint * chosen).sum(axis=-1), joint.max(axis=-1))
    return chances, best


@pytest.mark.parametrize(
    ("build", "dim", "new"),
    [
        (enumerated.mixture, "row", [0.7]),
        (enumerated.occupancy, "site", [[0, 0, 1], [0, 0, 0]]),
        (enumerated.hidden_markov, "time", [0.4, -0.1, 1.2, -2.0, 0.0, 0.3, 0.8]),
    ],
)
def test_new_rows_are_classified(build, dim, new):
    case = build()
    trace = ps.recover(case.draws, model=case.model, random_seed=1)
    assert_classes(trace, case.model, case)
    labels = [f"new {k}" for k in range(len(new))]
    pm.set_data({"seen": new}, coords={dim: labels}, model=case.model)
    drawn = ps.recover(trace, "z", model=case.model, random_seed=1)["posterior"]["z"]
    for found in (*assert_classes(trace, case.model, build(new)), drawn):
        assert list(found[dim].values) == labels
    assert trace["posterior"].sizes[dim] == len(case.values)


@pytest.mark.parametrize("seed", range(3))
def test_classes_on_any_graph(seed):
    case = enumerated.network(seed)
    assert_classes(case.draws, case.model, case)


def test_named_variables_are_drawn_anew_and_the_others_stay():
    with pm.Model():
        first = pm.Bernoulli("first", pm.Beta("p", 1, 1), shape=50)
        second = pm.Bernoulli("second", first)
        pm.Deterministic("total", second.sum())
        ones = np.ones((1, 4, 50), dtype=int)
        old = {"p": np.full((1, 4), 0.3), "first": ones, "second": 0 * ones, "total": [[0] * 4]}
        new = ps.recover(old, ["second"], random_seed=1)["posterior"]
        chances = ps.recover(old, "second", output="probabilities")
    assert (new["first"] == 1).all()
    assert (new["total"] == 50).all()
    assert list(chances) == ["second"]
    np.testing.assert_allclose(chances["second"].sel(second_value=1), 0.3)


def test_a_one_hot_row_has_its_classes_along_its_own_dim():
    with pm.Model(coords={"row": range(2), "kind": list("abc")}):
        z = pm.Multinomial("z", 1, [0.2, 0.3, 0.5], dims=("row", "kind"))
        pm.Normal("y", z @ pm.Normal("mu", dims="kind"), observed=[0.0, 9.0])
        draws = {"mu": [[[0.0, 0.0, 9.0]]]}
        chances = ps.recover(draws, output="probabilities")["z"]
        best = ps.recover(draws, output="most_probable")["z"]
    assert chances.dims == best.dims == ("chain", "draw", "row", "kind")
    np.testing.assert_allclose(chances[0, 0], [[0.4, 0.6, 0], [0, 0, 1]], atol=1e-12)
    np.testing.assert_array_equal(best[0, 0], [[0, 1, 0], [0, 0, 1]])


def test_a_fitted_variable_of_the_old_rows_is_not_passed_off_as_new():
    with pm.Model():
        rate = pm.Gamma("rate", 2, 1, shape=2) * pm.Bernoulli("z", 0.5, shape=2)
        pm.Poisson("y", rate, observed=pm.Data("seen", [0, 3]))
        trace = ps.recover({"rate": np.ones((1, 3, 2))}, random_seed=1)
        pm.set_data({"seen": [1, 0]})
        with pytest.warns(ps.SteinWarning, match="rate still come from the old data"):
            ps.recover(trace, output="probabilities")


def test_what_belonged_to_the_old_rows_is_not_in_the_way():
    with pm.Model(coords={"site": list("ab")}):
        count = pm.Poisson("count", pm.Gamma("rate", 2, 1), dims="site", initval=np.array([3, 1]))
        pm.Binomial("y", count, 1.0, observed=pm.Data("seen", [3, 1], dims="site"))
        pm.Deterministic("density", pm.Data("area", [1.0, 2.0], dims="site") * 2, dims="site")
        trace = ps.recover({"rate": [[1.0]]}, random_seed=1)
        pm.set_data({"seen": [0, 4, 2], "area": np.ones(3)}, coords={"site": list("xyz")})
        new = ps.recover(trace, "count", random_seed=1)["posterior"]
    assert new["count"][0, 0].to_series().to_dict() == {"x": 0, "y": 4, "z": 2}


@pytest.mark.parametrize("new", [[1.0], [1.0, 2.0]])
def test_labels_of_a_fixed_length_cannot_take_new_rows(new):
    with pm.Model():
        mean = pm.Bernoulli("z", 0.5, shape=3) * pm.Normal("mu")
        pm.Normal("y", mean, observed=pm.Data("seen", [1.0, 2.0, 3.0]))
        trace = ps.recover({"mu": [[1.0]]}, random_seed=1)
        pm.set_data({"seen": new})
        for call in (ps.recover, ps.log_likelihood):
            with pytest.raises(ValueError, match="let the labels follow it"):
                call(trace)


def test_bad_input():
    case = enumerated.occupancy()
    never_seen = case.draws | {"p": np.zeros((2, 3, 3))}
    for draws, options, told in [
        (case.draws, {"output": "mode"}, "output must be one of"),
        (case.draws, {"var_names": "y"}, "The model's are: z"),
        (case.draws, {"var_names": "psi", "output": "probabilities"}, "are discrete"),
        (never_seen, {"output": "probabilities"}, "probability zero"),
        (never_seen, {"output": "most_probable"}, "probability zero"),
    ]:
        with pytest.raises(ValueError, match=told):
            ps.recover(draws, model=case.model, **options)
    with pytest.raises(TypeError, match="var_names must be a name"):
        ps.recover(case.draws, case.model, model=case.model)
