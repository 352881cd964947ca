"""Relabelled draws, against enumeration and quadrature of the relabelled posterior."""

import itertools

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_stein as ps
from pymc_stein.relabelling.orders import Ordering, by_parameters, by_probabilities
from tests.exact import assert_covers
from tests.random_models import told

QUIET = {"progressbar": False, "cores": 1, "compute_convergence_checks": False}
SAMPLE = ("chain", "draw")


def two_means(y, labels=True, centre=0.0):
    with pm.Model(coords={"class": ["a", "b"]}) as model:
        mu = pm.Normal("mu", centre, 3.0, dims="class")
        pm.Deterministic("gap", mu[1] - mu[0])
        if labels:
            pm.Normal("y", mu[pm.Bernoulli("z", 0.5, shape=y.size)], 1.0, observed=y)
        else:
            pm.NormalMixture("y", [0.5, 0.5], mu, 1.0, observed=y)
    return model


class Grid:
    """The posterior of two means. With equal weights, Stephens' order is that of the means."""

    def __init__(self, y):
        axis = np.linspace(-9, 9, 361)
        step = axis[1] - axis[0]
        self.mu = np.stack(np.meshgrid(axis, axis + step / 2), -1).reshape(-1, 2)
        each = stats.norm.logpdf(y[:, None], self.mu[:, None])
        log = np.logaddexp(each[..., 0], each[..., 1]).sum(1) - (self.mu**2).sum(1) / 18
        self.chance = special.softmax(log)
        self.upper = special.expit((each[..., 1] - each[..., 0]) * np.sign(np.diff(self.mu)))
        self.means = self.chance @ np.column_stack([np.sort(self.mu, axis=1), self.upper])


def exact_draws(y, rng, shape=(4, 500)):
    """Draw the labels from their enumerated law, and the means given those."""
    z = np.array(list(itertools.product([0, 1], repeat=y.size)))
    member = np.stack([1 - z, z], axis=-1)
    precision = member.sum(axis=1) + 1 / 9
    mean = y @ member / precision
    chance = special.softmax((mean**2 * precision - np.log(precision)).sum(axis=1) / 2)
    chosen = rng.choice(len(z), shape, p=chance)
    mu = rng.normal(mean[chosen], precision[chosen] ** -0.5)
    arrays = {"mu": ((*SAMPLE, "class"), mu), "z": ((*SAMPLE, "z_dim_0"), z[chosen])}
    return xr.Dataset(arrays | {"gap": (SAMPLE, np.diff(mu)[..., 0])}, {"class": ["a", "b"]})


def rising(table, size):
    """Return the rows of mu and z as they would be if the lower mean came first."""
    table = table.iloc[: 2 + size][["mean", "mcse_mean", "gain_mean"]].copy()
    if table["mean"].iloc[0] > table["mean"].iloc[1]:
        table = table.iloc[[1, 0, *range(2, len(table))]]
        table.iloc[2:, 0] = 1 - table.iloc[2:, 0]
    return table


APART = np.array([-3.6, -3.1, -2.9, -2.4, -3.3, -2.7, 0.2, 2.2, 2.8, 3.0, 3.4, 3.9, 2.6])
CLOSE = np.array([-1.1, -0.6, -0.3, 0.0, 0.2, 0.5, 0.9, 1.4])


@pytest.fixture(scope="module")
def apart():
    return two_means(APART), Grid(APART).means


@pytest.mark.parametrize("dropped", [[], ["z"]])
def test_separate_classes_keep_their_gain(apart, dropped, rng, tmp_path):
    model, exact = apart
    draws = exact_draws(APART, rng).drop_vars(dropped)
    before = draws.copy(deep=True)
    with pytest.warns(ps.SteinWarning, match=r"label switching.*relabel\(trace, 'class'\)"):
        ps.summary(draws, "mu", model=model)
    trace = ps.relabel(draws, "class", model=model)
    xr.testing.assert_identical(draws, before)
    assert set(trace.posterior.data_vars) == set(draws)
    np.testing.assert_allclose(trace.posterior["gap"], np.diff(trace.posterior["mu"])[..., 0])
    trace.to_netcdf(tmp_path / "trace.nc")
    table = rising(ps.summary(tmp_path / "trace.nc", ["mu", "z"], model=model), APART.size)
    assert_covers(table, exact, "mean", "mcse_mean", slack=1e-7)
    assert table["gain_mean"].iloc[[0, 1, 8]].min() > 20
    again = ps.relabel(trace, "class", model=model)
    np.testing.assert_array_equal(again.posterior["mu"], trace.posterior["mu"])


@pytest.mark.parametrize("labels", [True, False])
def test_overlapping_classes_give_plain_estimates_that_cover(labels, rng, tmp_path):
    model = two_means(CLOSE, labels)
    draws = exact_draws(CLOSE, rng).drop_vars([] if labels else ["z"])
    with pytest.warns(ps.SteinWarning, match="classes a, b along 'class' overlap"):
        ps.relabel(draws, "class", model=model).to_netcdf(tmp_path / "trace.nc")
    with pytest.warns(ps.SteinWarning, match="relabelled classes along 'class' overlap"):
        table = ps.summary(tmp_path / "trace.nc", ["mu", "z"][: 1 + labels], model=model)
    table = rising(table, CLOSE.size * labels)
    assert (table["gain_mean"] == 1).all()
    assert_covers(table, Grid(CLOSE).means[: len(table)], "mean", "mcse_mean")


def test_what_cannot_be_put_in_order_is_left_out_and_gradients_follow(apart, rng):
    model, exact = apart
    draws = exact_draws(APART, rng).drop_vars("z")

    def score(mu):
        offset = APART[:, None] - mu[..., None, :]
        return (special.softmax(-(offset**2) / 2, axis=-1) * offset).sum(axis=-2) - mu / 9

    mu = draws["mu"].values
    dims = (*SAMPLE, "coordinate")
    stored = {"unconstrained_draw": mu[..., ::-1], "gradient": score(mu)[..., ::-1], "mass": mu}
    sample_stats = xr.Dataset({name: (dims, values) for name, values in stored.items()})
    groups = {"posterior": draws.assign(first=draws["gap"]), "sample_stats": sample_stats}
    with pytest.warns(ps.SteinWarning, match="lacks first, mass"):
        trace = ps.relabel(groups, "class", model=model)
    mu = trace.posterior["mu"].values
    np.testing.assert_allclose(trace.sample_stats["unconstrained_draw"], mu[..., ::-1])
    np.testing.assert_allclose(trace.sample_stats["gradient"], score(mu)[..., ::-1], atol=1e-9)
    assert_covers(rising(ps.summary(trace, "mu"), 0), exact[:2], "mean", "mcse_mean")


def test_labels_that_were_ordered_by_their_draws_are_not_summed_again(rng):
    """Given nothing else, each label of this chain is as likely to be 0 as 1."""
    y = np.repeat([0.0, 1.0], 6)
    with pm.Model(coords={"class": [0, 1]}) as model:
        level = pm.Categorical("level", np.ones(3) / 3, dims="class")
        pm.Normal("y", level[pm.Bernoulli("z", 0.5, shape=12)], 0.1, observed=y)
    swapped = rng.integers(2, size=(2, 200, 1))
    draws = {"level": swapped ^ [0, 1], "z": swapped ^ y.astype(int)}
    trace = ps.relabel(draws, "class", model=model)
    table, _ = told(ps.summary, trace, "z", model=model)
    assert set(table["mean"].round(6)) == {0, 1}


def test_bad_input(apart, rng):
    model, _ = apart
    draws = exact_draws(APART, rng, (2, 20))
    with pm.Model(coords={"class": ["a", "b"]}) as ordered:
        pm.Normal("mu", dims="class", transform=pm.distributions.transforms.ordered)
    in_order = {"mu": np.sort(draws["mu"].values)}
    for trace, dim, own, error, message in [
        (draws, "kind", model, ValueError, "No free variable has the dim 'kind'.*'class'"),
        (draws, ["class"], model, TypeError, "dim must be"),
        (draws, "class", None, TypeError, "needs a model"),
        (draws[["z"]], "class", model, ValueError, "lacks.*'mu'"),
        (draws.where(draws["draw"] > 0), "class", model, ValueError, "mu, z are NaN"),
        (draws.isel(z_dim_0=[0, 1]), "class", model, ValueError, "'z' has the shape"),
        (draws, "class", two_means(APART, centre=[-1, 1]), ValueError, "density of mu changes"),
        (in_order, "class", ordered, ValueError, "density of mu changes.*ordering"),
    ]:
        with pytest.raises(error, match=message):
            ps.relabel(trace, dim, model=own)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_orders_undo_any_shuffle_and_margins_equal_enumeration(size, rng):
    shuffle = rng.permuted(np.tile(np.arange(size), (200, 1)), axis=1)
    values = rng.normal(size=(200, 4, size))
    values[:, 0] += 12 * np.arange(size)
    chances = special.softmax(
        rng.normal(size=(200, 30, size)) + 4 * np.eye(size)[np.arange(30) % size], -1
    )
    for solver, traits in [(by_parameters, values), (by_probabilities, chances)]:
        found = solver(np.take_along_axis(traits, shuffle[:, None], 2), np.ones(200))
        assert len(np.unique(np.take_along_axis(shuffle, found.order, 1), axis=0)) == 1
    orders = np.array(list(itertools.permutations(range(size))))
    paid = Ordering(orders, np.repeat(found.cost[:1], len(orders), axis=0)).paid
    changes = orders != found.order[0]
    exact = [paid[changes[:, k]].min() - paid.min() for k in range(size)]
    np.testing.assert_allclose(found.margins()[0], exact)


def three_classes():
    """Classes so far apart that the labels are sure, and the rest is conjugate."""
    z = np.repeat([0, 1, 2], [8, 14, 10])
    y = np.random.default_rng(1).normal(6.0 * (z - 1), 0.3)
    with pm.Model(coords={"class": list("abc")}) as model:
        w = pm.Dirichlet("w", np.full(3, 2.0), dims="class")
        mu = pm.Normal("mu", 0.0, 5.0, dims="class")
        pm.Normal("y", mu[pm.Categorical("z", w, shape=z.size)], 1.0, observed=y)
    count = np.bincount(z)
    return model, {"mu": np.bincount(z, y) / (count + 1 / 25), "w": (count + 2) / (z.size + 6)}


def three_states():
    z = np.repeat([0, 1, 2, 0, 1, 2, 1], [6, 4, 5, 3, 6, 4, 2])
    y = np.random.default_rng(2).normal(6.0 * (z - 1), 0.3)
    with pm.Model(coords={"class": list("abc"), "next": list("abc")}) as model:
        P = pm.Dirichlet("P", 1 + np.eye(3), dims=("class", "next"))
        mu = pm.Normal("mu", 0.0, 5.0, dims="class")
        state = pm.Categorical("z", np.ones(3) / 3, shape=z.size)
        pm.Potential("chain", pm.math.log(P[state[:-1], state[1:]]).sum())
        pm.Normal("y", mu[state], 1.0, observed=y)
    count = 1 + np.eye(3)
    np.add.at(count, (z[:-1], z[1:]), 1)
    mu = np.bincount(z, y) / (np.bincount(z) + 1 / 25)
    return model, {"mu": mu, "P": count / count.sum(axis=1, keepdims=True)}


@pytest.mark.parametrize("build", [three_classes, three_states])
def test_eight_chains_agree_with_the_ordered_posterior(build):
    model, exact = build()
    trace = ps.sample(400, tune=200, chains=8, model=model, random_seed=1, **QUIET)
    table, warning = told(ps.summary, trace, "mu", model=model)
    assert table["r_hat"].max() > 1.5 and "label switching" in warning
    assert "ParallelTempering" not in warning
    table = ps.summary(ps.relabel(trace, "class", model=model), list(exact), model=model)
    rank = np.argsort(np.argsort(table["mean"].to_numpy()[:3]))
    truth = np.concatenate([own[np.ix_(*[rank] * own.ndim)].ravel() for own in exact.values()])
    assert_covers(table, truth, "mean", "mcse_mean", slack=1e-4)
    assert table["r_hat"].max() < 1.01 and table["gain_mean"].min() > 10


def test_a_share_becomes_its_complement(rng):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0.0, 3.0, shape=2)
        z = pm.Bernoulli("z", pm.Beta("share", 2, 2), shape=APART.size)
        pm.Normal("y", mu[z], 1.0, observed=APART)
    one = {"mu": rng.normal([-3, 3], 0.3, (1, 50, 2)), "share": rng.beta(9, 8, (1, 50))}
    mirrored = {"mu": one["mu"][..., ::-1], "share": 1 - one["share"]}
    both = {name: np.concatenate([one[name], mirrored[name]]) for name in one}
    trace = ps.relabel(both, "mu_dim_0", model=model)
    for name, values in one.items():
        np.testing.assert_allclose(trace.posterior[name], np.concatenate([values, values]))
