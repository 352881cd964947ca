"""Chains of counts, tied totals, change points and scans, against sums written in NumPy."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import collect_default_updates
from scipy import stats
from scipy.special import logsumexp

import pymc_stein as ps
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from pymc_stein.marginal.discrete import elimination
from pymc_stein.marginal.discrete.summation import Summation
from pymc_stein.marginal.plan import plan_of
from tests import bugs_models as bugs
from tests.exact import assert_covers

QUIET = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
# PyMC 5 takes the logarithm of a small whole number, such as a die's 6, in single precision.
TOLERANCE = 1e-6 if pm.__version__.startswith("5.") else 1e-9
COUNTS = np.arange(45)
DRAWS = list(itertools.product(range(2), range(0, 300, 6)))
binomial = stats.binom.pmf
poisson = stats.poisson.pmf


def forward_backward(first, moves, seen):
    """Return a chain's likelihood, and its laws as (time, value)."""
    forward = [first * seen[0]]
    for own in seen[1:]:
        forward.append(forward[-1] @ moves * own)
    backward = [np.ones(first.size)]
    for own in seen[:0:-1]:
        backward.append(moves @ (own * backward[-1]))
    total = forward[-1].sum()
    return total, np.array(forward) * backward[::-1] / total


def convolved(survive, gains):
    """Return the law of survivors plus gains, where ``gains`` has a row for each last count."""
    survivors = binomial(COUNTS, COUNTS[:, None], survive)
    gains = np.broadcast_to(gains, survivors.shape)
    return np.array([np.convolve(*rows)[: COUNTS.size] for rows in zip(survivors, gains)])


def enumerated(states, logs):
    total = logsumexp(logs)
    return total, np.exp(logs - total) @ states


# Each of these returns the log of the sum over the latent counts, and the mean of some of them.


def dail_madsen(lam, gamma, omega, p):
    moves = convolved(omega, poisson(COUNTS, gamma))
    seen = binomial(bugs.dail_madsen_data(3, 3, 3)[..., None], COUNTS, p).prod(axis=2)
    totals, laws = zip(*(forward_backward(poisson(COUNTS, lam), moves, own) for own in seen))
    return np.log(totals).sum(), np.array(laws) @ COUNTS


def survivors_and_recruits(phi, fecundity):
    moves = convolved(phi, poisson(COUNTS, fecundity * COUNTS[:, None]))
    seen = poisson(bugs.survivors_and_recruits_data(3, 3)[:, None], COUNTS)
    total, laws = forward_backward(poisson(COUNTS, 3), moves, seen)
    return np.log(total), laws @ COUNTS


def reed_frost(contact, reported):
    cases = np.array([own for own in itertools.product(range(7), repeat=3) if sum(own) <= 6])
    before = np.column_stack([np.ones(len(cases)), cases[:, :-1]])
    left = 6 - cases.cumsum(axis=1) + cases
    prior = stats.binom.logpmf(cases, left, 1 - (1 - contact) ** before)
    logs = prior + stats.binom.logpmf(bugs.reed_frost_data(2, 3, 6)[:, None], cases, reported)
    totals, means = zip(*(enumerated(cases[:, -1], own.sum(axis=1)) for own in logs))
    return sum(totals), np.array(means)


def removal(lam, p):
    """The catches are independent Poisson variables, and so is what is left."""
    y = bugs.removal_data(4, 3, 6)
    rates = lam * p * (1 - p) ** np.arange(3)
    return stats.poisson.logpmf(y, rates).sum(), y.sum(axis=1) + lam * (1 - p) ** 3


def poisson_multinomial(lam, w):
    y = bugs.poisson_multinomial_data(2, 3, 4)
    return stats.poisson.logpmf(y, bugs.SEEN * lam * w).sum(), y + (1 - bugs.SEEN) * lam * w


def dice():
    law = np.ones(1)
    for _ in range(12):
        law = np.convolve(law, np.full(6, 1 / 6))
    totals = np.arange(12, 73)
    total, mean = enumerated(totals, np.log(law) + stats.norm.logpdf(51, totals, 0.1))
    return total, np.full(12, mean / 12)


def change_points(rates, left_out=slice(0)):
    points = len(rates) - 1
    taus = np.array(list(itertools.combinations(range(1, 20), points)))
    before = np.column_stack([np.zeros(len(taus)), taus[:, :-1]])
    prior = -np.log(20 - points + np.arange(points) - before).sum(axis=1)
    regime = (np.arange(20) >= taus[..., None]).sum(axis=1)
    seen = stats.poisson.logpmf(bugs.change_points_data(points, 20), rates[regime])
    return enumerated(taus[:, 1], prior + np.delete(seen, left_out, axis=1).sum(axis=1))


def scanned_markov(stay, mu, sigma):
    moves = np.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
    seen = stats.norm.pdf(bugs.scanned_markov_data(30)[:, None], mu, sigma)
    total, laws = forward_backward(moves[0], moves, seen)
    return np.log(total), laws[:, 1]


def vector_dail_madsen():
    """No variable can be its own parent, so the survivors' law is a potential."""
    with pm.Model() as model:
        lam = pm.Gamma("lam", 6, 2)
        gamma = pm.Gamma("gamma", 2, 2)
        omega = pm.Beta("omega", 1, 1)
        p = pm.Beta("p", 2, 2)
        first = pm.Poisson("first", lam, shape=(3, 1))
        S = pm.DiscreteUniform("S", 0, 30, shape=(3, 2))
        G = pm.Poisson("G", gamma, shape=(3, 2))
        N = pm.Deterministic("N", pt.concatenate([first, S + G], axis=1))
        pm.Potential("survival", pm.logp(pm.Binomial.dist(N[:, :-1], omega), S) + np.log(31))
        pm.Binomial("y", N[..., None], p, observed=bugs.dail_madsen_data(3, 3, 3))
    return model


OPEN = {"lam": 2.5, "gamma": 0.8, "omega": 0.6, "p": 0.55}
CASES = {
    "Dail-Madsen": (lambda: bugs.dail_madsen(3, 3, 3), dail_madsen, "N", OPEN),
    "Dail-Madsen by arrays": (vector_dail_madsen, dail_madsen, "N", OPEN),
    "survivors and recruits": (
        lambda: bugs.survivors_and_recruits(3, 3),
        survivors_and_recruits,
        "N",
        {"phi": 0.6, "fecundity": 0.3},
    ),
    "Reed-Frost": (
        lambda: bugs.reed_frost(2, 3, 6),
        reed_frost,
        "I2",
        {"contact": 0.3, "reported": 0.7},
    ),
    "removal": (lambda: bugs.removal(4, 3, 6), removal, "N", {"lam": 5.0, "p": 0.4}),
    "Poisson multinomial": (
        lambda: bugs.poisson_multinomial(2, 3, 4),
        poisson_multinomial,
        "cells",
        {"lam": 3.5, "w": [0.2, 0.3, 0.5]},
    ),
    "dice": (bugs.dice, dice, "faces", {}),
    "two change points": (
        lambda: bugs.two_change_points(20),
        change_points,
        "tau1",
        {"rates": [15.0, 22.0, 18.0]},
    ),
    "three change points": (
        lambda: bugs.three_change_points(20),
        change_points,
        "tau1",
        {"rates": [15.0, 22.0, 18.0, 26.0]},
    ),
    "scan": (
        lambda: bugs.scanned_markov(30),
        scanned_markov,
        "z",
        {"stay": [0.8, 0.9], "mu": [-0.8, 1.1], "sigma": 0.9},
    ),
}


def log_sum(model, values):
    """Return the log of a model's one sum, and its gradient, on the natural scale."""
    plan = plan_of(model)
    [block] = plan.blocks
    assert set(block.variables) == set(plan.terms.discrete)
    layout = Layout({var: values[var.name] for var in block.layout.point})
    program = Program(layout, [block.log_marginal_for_programs()], list(layout.point))
    return layout, program


@pytest.mark.parametrize("name", CASES)
def test_the_sum_and_its_laws_are_exact(name):
    build, exact, latent, values = CASES[name]
    model = build()
    values = {key: np.array(value) for key, value in values.items()}
    total, means = exact(**values)
    layout, program = log_sum(model, values)
    [found] = program(layout.example[None])
    assert found[0] == pytest.approx(total, abs=TOLERANCE)
    if name != "Poisson multinomial":  # Its weights cannot move one at a time.
        steps = 1e-6 * np.eye(layout.size)
        ends = program(layout.example + np.vstack([steps, -steps]))[:, 0].reshape(2, -1)
        np.testing.assert_allclose(found[1:], (ends[0] - ends[1]) / 2e-6, atol=1e-5)
    if values:
        draws = {key: np.broadcast_to(x, (1, 1000, *x.shape)) for key, x in values.items()}
        drawn = ps.recover(draws, model=model, random_seed=1, progressbar=False)
        drawn = drawn.posterior[latent].values[0]
        assert (np.abs(drawn.mean(axis=0) - means) < 4.5 * drawn.std(axis=0) / 31 + 0.005).all()


@pytest.mark.slow
# So short a run does miss some mass: 0.24% for the scan, by a run of 100,000 draws.
@pytest.mark.filterwarnings("ignore:Roughly .* beyond all the draws:pymc_stein.SteinWarning")
@pytest.mark.parametrize("name", [name for name in CASES if name != "Dail-Madsen by arrays"])
def test_summary_agrees_with_the_exact_means(name):
    """Given each draw of the parameters, the means of the counts come from NumPy."""
    build, exact, latent, values = CASES[name]
    model = build()
    trace = ps.sample(300, tune=300, model=model, target_accept=0.9, **QUIET)
    table = ps.summary(trace, latent, model=model)
    draws = [{key: trace.posterior[key].values[c, d] for key in values} for c, d in DRAWS]
    means = np.array([np.ravel(exact(**own)[1]) for own in draws])
    table["mcse_mean"] = np.hypot(table["mcse_mean"], means.std(axis=0) / np.sqrt(len(DRAWS)))
    assert_covers(table, means.mean(axis=0), "mean", "mcse_mean")


@pytest.mark.parametrize("name", ["Reed-Frost", "three change points", "scan"])
def test_the_probabilities_are_those_of_the_models_own_variables(name):
    build, exact, latent, values = CASES[name]
    values = {key: np.array(value) for key, value in values.items()}
    draws = {key: x[None, None] for key, x in values.items()}
    found = ps.recover(draws, [latent], model=build(), output="probabilities", progressbar=False)
    means = found[latent].dot(found[f"{latent}_value"])
    np.testing.assert_allclose(means[0, 0], exact(**values)[1], atol=1e-9)


def test_a_day_is_left_out_of_change_points():
    rates = np.array([15.0, 22.0, 18.0, 26.0])
    model = bugs.three_change_points(20)
    found = ps.log_likelihood({"rates": rates[None, None]}, model=model, progressbar=False)
    exact = [change_points(rates)[0] - change_points(rates, day)[0] for day in range(20)]
    np.testing.assert_allclose(found.log_likelihood["y"][0, 0], exact, atol=1e-9)


def test_a_sum_that_is_too_dear_is_declined_with_no_table_built(monkeypatch):
    monkeypatch.setattr(Summation, "tables", None)
    plan = plan_of(bugs.survivors_and_recruits(3, 40))
    assert not plan.blocks
    assert "a sum would" in plan.reasons[plan.model["R1"]]


def test_transfers_agree_with_the_general_kernel(rng):
    """Entries of very different sizes reach the floor, and then the check that it is harmless."""
    with pm.Model() as model:
        z = pm.DiscreteUniform("z", 0, 13, shape=(3, 5))
        links = pm.Normal("links", shape=(14, 14))
        pm.Potential("tree", links[z[:, [0, 1, 1, 3]], z[:, 1:]])
        pm.Normal("y", z, observed=rng.normal(size=(3, 5)))
    [block] = plan_of(model).blocks
    kernels = block.summation.kernels
    assert kernels.by_transfers
    for scale in np.repeat([1.0, 30.0, 300.0, 3000.0], 10):
        tables = scale * rng.normal(size=block.summation.schedule.target.size)
        tables[rng.random(tables.size) < 0.3] = -np.inf
        found = []
        for kernel in (kernels.total_and_beliefs, elimination.total_and_beliefs):
            beliefs = np.empty_like(tables)
            addresses = (array.ctypes.data for array in (kernels.packed, tables, beliefs))
            found.append(np.append(beliefs, kernel().ctypes(*addresses)))
        np.testing.assert_allclose(*found, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("lam, gamma, omega", [(3, 1, 0.6), (1e-9, 1e-9, 1e-6), (1e-30, 2, 1e-200)])
def test_transfers_lose_no_state_to_an_outlier_or_a_wild_start(lam, gamma, omega):
    """The only possible states have prior probabilities far below the kernel's floor."""
    y = np.array([[2, 30, 0], [25, 25, 1]])
    with pm.Model() as model:
        rates = pm.Exponential("rates", 1, shape=3)
        counts = [pm.Poisson("N0", rates[0], shape=2)]
        for t in (1, 2):
            survivors = pm.Binomial(f"S{t}", counts[-1], rates[2] / (1 + rates[2]))
            counts.append(survivors + pm.Poisson(f"G{t}", rates[1], shape=2))
        pm.Binomial("y", pt.stack(counts, axis=1), 0.9, observed=y)
    assert plan_of(model).blocks[0].summation.kernels.by_transfers
    survive = stats.binom.logpmf(COUNTS, COUNTS[:, None], omega / (1 + omega))
    gain = stats.poisson.logpmf(COUNTS - COUNTS[:, None], gamma)
    moves = logsumexp(survive[:, :, None] + gain, axis=1)
    seen = stats.binom.logpmf(y[..., None], COUNTS, 0.9)
    logs = stats.poisson.logpmf(COUNTS, lam) + seen[:, 0]
    for t in (1, 2):
        logs = logsumexp(logs[..., None] + moves, axis=1) + seen[:, t]
    layout, program = log_sum(model, {"rates": np.array([lam, gamma, omega], dtype=float)})
    [found] = program(layout.example[None])
    assert found[0] == pytest.approx(logsumexp(logs, axis=1).sum(), rel=1e-7)
    assert np.isfinite(found).all()


def test_the_law_of_a_difference_of_two_summed_counts():
    """The gains are no site of the sum, and the first step's matrix is shared by all plots."""
    draws = {key: np.full((1, 1), x) for key, x in OPEN.items()}
    model = bugs.dail_madsen(3, 2, 3)
    found = ps.recover(draws, ["G1"], model=model, output="probabilities", progressbar=False)
    seen = binomial(bugs.dail_madsen_data(3, 2, 3)[..., None], COUNTS, OPEN["p"]).prod(axis=2)
    first = poisson(COUNTS, OPEN["lam"]) * seen[:, 0]
    survivors = first @ binomial(COUNTS, COUNTS[:, None], OPEN["omega"])
    later = seen[:, 1, np.minimum(COUNTS[:, None] + COUNTS, COUNTS[-1])]
    law = np.einsum("ns,nsg->ng", survivors, later) * poisson(COUNTS, OPEN["gamma"])
    law /= law.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(found["G1"][0, 0, :, :12], law[:, :12], atol=1e-9)


UNORDERED = {
    "added": lambda day, tau: (day >= tau[:, None]).sum(axis=0),
    "sorted": lambda day, tau: sum((pt.sort(tau)[k] <= day).astype(int) for k in range(3)),
    "least and most": lambda day, tau: (day >= tau.min()) + 2 * (tau.max() <= day),
}


@pytest.mark.parametrize("name", UNORDERED)
def test_change_points_in_no_order(name):
    day = np.arange(25)
    y = bugs.change_points_data(3, 25)
    rates = np.array([15.0, 22.0, 18.0, 26.0])
    with pm.Model() as model:
        tau = pm.DiscreteUniform("tau", 0, 25, shape=3)
        pm.Poisson("y", pt.as_tensor(rates)[UNORDERED[name](day, tau)], observed=y)
    taus = np.array(list(itertools.product(range(26), repeat=3)))
    regime = (day >= taus[..., None]).sum(axis=1)
    if name == "least and most":
        regime = (regime > 0) + 2 * (regime == 3)
    _, means = enumerated(taus, stats.poisson.logpmf(y, rates[regime]).sum(axis=1))
    table = ps.summary(ps.sample(100, model=model, **QUIET), "tau", model=model)
    np.testing.assert_allclose(table["mean"], means, rtol=1e-9)


def test_a_scan_of_categoricals_in_several_series():
    moves = np.array([[0.7, 0.2, 0.1], [0.1, 0.8, 0.1], [0.3, 0.3, 0.4]])
    y = np.random.default_rng(0).normal(1.0, 1.0, (6, 2))

    def chain(first, size):
        def step(last):
            state = pm.Categorical.dist(pt.as_tensor(moves)[last])
            return state, collect_default_updates([state])

        return pytensor.scan(step, outputs_info=[first], n_steps=5)[0]

    with pm.Model() as model:
        first = pm.Categorical("first", np.full(3, 1 / 3), shape=2)
        rest = pm.CustomDist("rest", first, dist=chain, signature="(m)->(n,m)", dtype="int64")
        z = pm.Deterministic("z", pt.concatenate([first[None], rest]))
        pm.Normal("y", z, 1.0, observed=y)
    seen = stats.norm.pdf(y.T[..., None], np.arange(3))
    means = [forward_backward(np.full(3, 1 / 3), moves, own)[1] @ np.arange(3) for own in seen]
    table = ps.summary(ps.sample(100, model=model, **QUIET), "z", model=model)
    np.testing.assert_allclose(table["mean"], np.transpose(means).ravel(), rtol=1e-9)


def test_a_window_sees_a_far_component_of_a_later_count():
    with pm.Model() as model:
        first = pm.Poisson("first", 1.0)
        later = pm.Poisson("later", (first + 1) * pt.as_tensor([1, 40])[pm.Bernoulli("z", 0.3)])
    [block] = plan_of(model).summable()
    values = block.summation.sites.size
    assert values[1:].max() > 40 * 2 + 5 * 9
    assert later in block.truncated
