"""``recover`` on a trace whose model has since been given other data."""

import numpy as np
import pymc as pm
import pytest

import pymc_stein as ps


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
