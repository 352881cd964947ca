"""Equal sites are summed once, and sites that are only alike are not."""

import numpy as np
import pymc as pm
import pytest

import pymc_stein as ps
from pymc_stein.marginal.discrete import elimination_rule
from pymc_stein.marginal.discrete.equal_sites import multiplicities
from pymc_stein.model.initial_values import typical_start
from tests import textbook
from tests.graph.summing import density_of


def sites_summed(model, monkeypatch):
    """Check the density and its gradient against the whole sum's, and count the sites left."""
    summed = ps.marginalize(model=model)
    start = typical_start(summed)
    rows = np.random.default_rng(0).normal(size=(5, sum(x.size for x in start.values())))
    found = []

    def noted(schedule, entries):
        found.append(multiplicities(schedule, entries))
        return found[-1]

    with monkeypatch.context() as patch:  # One call of the kernel then makes the whole sum.
        patch.setattr(elimination_rule, "multiplicities", lambda s, _: np.ones_like(s.site))
        patch.setattr(elimination_rule, "_NARROW", 0)
        whole = density_of(summed, start)(rows)
    monkeypatch.setattr(elimination_rule, "multiplicities", noted)
    assert np.isfinite(whole).all()
    np.testing.assert_allclose(density_of(summed, start)(rows), whole, rtol=1e-9, atol=1e-9)
    return sum(map(np.count_nonzero, found))


def test_capture_histories(monkeypatch):
    # There are 32 histories of 5 occasions, and each may be eliminated from either end.
    assert sites_summed(textbook.cormack_jolly_seber(3000), monkeypatch) <= 2 * 32 * 5


def test_patterns_of_answers(monkeypatch):
    assert sites_summed(textbook.latent_class(1000), monkeypatch) <= 2**6


def test_covariates_keep_sites_apart(monkeypatch):
    assert sites_summed(textbook.occupancy(50), monkeypatch) == 50


@pytest.mark.parametrize("seed", range(4))
def test_small_graphs_with_the_same_rows_and_other_links(seed, monkeypatch):
    """Each unit has four sites, and one of a few sets of directed links of two strengths."""
    rng = np.random.default_rng(seed)
    units = 120
    pairs = np.array([(a, b) for a in range(4) for b in range(4) if a != b])
    links = pairs[rng.integers(len(pairs), size=(4, 3))][rng.integers(4, size=units)]
    first, second = (links + 4 * np.arange(units)[:, None, None]).reshape(-1, 2).T
    strength = np.repeat(rng.integers(2, size=units), 3) if seed % 2 else 0
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("w", np.ones(3)), shape=4 * units)
        bond = pm.Normal("bond", shape=(2, 3, 3))
        pm.Potential("links", bond[strength, z[first], z[second]])
        pm.Normal("y", z[::4] * pm.Normal("mu"), observed=rng.integers(2, size=units))
    assert sites_summed(model, monkeypatch) <= 2 * units
