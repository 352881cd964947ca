"""MarkovChain, and through it the discrete steps with no noise at all."""

import functools

import numpy as np
import pymc as pm
import pytest
import scipy.sparse

import pymc_stein as ps
from tests import models
from tests.exact import assert_covers, enumerate_model, run_step
from tests.steps.test_site_steps import FORMS, forms, rules


@pytest.mark.parametrize(("alpha", "beta"), [(0.1, 0.3), (0.9, 0.8), (1e-12, 3e-12)])
def test_two_states(alpha, beta):
    chain, rho = ps.MarkovChain([[1 - alpha, alpha], [beta, 1 - beta]], "ab"), 1 - alpha - beta
    np.testing.assert_allclose(chain.stationary(), np.array([beta, alpha]) / (alpha + beta))
    assert chain.autocorrelation_time([0, 1]) == pytest.approx((1 + rho) / (alpha + beta))
    assert chain.spectral_gap() == pytest.approx(1 - abs(rho), abs=1e-14)
    assert chain.propagate("a", 7)[1] == pytest.approx(
        alpha / (alpha + beta) * (1 - rho**7), abs=1e-14
    )
    assert chain.is_irreducible() and chain.is_reversible() and chain.period() == 1


def test_reducible_periodic_and_irreversible_chains():
    with pytest.raises(ValueError, match="not unique"):
        ps.MarkovChain(np.eye(2)).stationary()
    assert not ps.MarkovChain(np.eye(2)).is_irreducible()
    absorbed = ps.MarkovChain([[0.5, 0.5], [0, 1]])
    assert absorbed.stationary().tolist() == [0, 1] and not absorbed.is_irreducible()
    swing, cycle = ps.MarkovChain([[0, 1], [1, 0]]), ps.MarkovChain(np.roll(np.eye(3), 1, axis=1))
    assert (swing.period(), cycle.period(), swing.spectral_gap()) == (2, 3, 0)
    assert swing.asymptotic_variance([0, 1]) == pytest.approx(0) and not cycle.is_reversible()


@pytest.mark.parametrize("size", [7, 700])
def test_random_chains(size, rng):
    chain = ps.MarkovChain(rng.dirichlet(np.full(size, 0.3), size))
    law, f = chain.stationary(), rng.normal(size=size)
    np.testing.assert_allclose(law @ chain.matrix, law, rtol=1e-9)
    f -= law @ f
    lagged = functools.reduce(lambda total, _: chain.matrix @ (f + total), range(200), 0 * f)
    assert chain.asymptotic_variance(f) == pytest.approx(law @ (f * (f + 2 * lagged)))
    target = rng.random(size) * (np.arange(size) > 0)
    metropolis = ps.MarkovChain.from_metropolis(target, chain.matrix)
    np.testing.assert_allclose(metropolis.stationary(), target / target.sum(), rtol=1e-9)


def test_a_walk_on_a_graph_and_its_paths(rng):
    upper = np.triu(rng.random((12, 12)) < 0.5, 1)
    walk, degree = ps.MarkovChain.from_graph(upper + upper.T), (upper + upper.T).sum(axis=1)
    np.testing.assert_allclose(walk.stationary(), degree / (2 * upper.sum()))
    counted = ps.MarkovChain.from_trace(walk.simulate(50_000, chains=2, random_seed=1), "state")
    np.testing.assert_allclose(counted.matrix, walk.matrix, atol=0.025)
    ends = walk.simulate(4, chains=20_000, start=0, random_seed=1).posterior["state"][:, -1]
    np.testing.assert_allclose(
        np.bincount(ends, minlength=12) / 20_000, walk.propagate(0, 3), atol=0.012
    )


def test_the_no_hold_chain_needs_its_weights():
    chain = ps.MarkovChain([[0.9, 0.1, 0], [0.2, 0.3, 0.5], [0, 0.5, 0.5]])
    jumps = chain.no_hold()
    weighted = jumps.stationary() * np.exp(jumps.log_weight)
    np.testing.assert_allclose(weighted / weighted.sum(), chain.stationary())
    assert_covers(
        ps.average(jumps.simulate(5000, random_seed=1)), chain.stationary() @ np.arange(3)
    )


def test_a_birth_and_death_chain_with_100_000_states():
    n = 100_000
    middle = np.concatenate([[0.7], np.full(n - 2, 0.3), [0.6]])
    chain = ps.MarkovChain(
        scipy.sparse.diags_array(
            [np.full(n - 1, 0.4), middle, np.full(n - 1, 0.3)], offsets=[-1, 0, 1]
        )
    )
    np.testing.assert_allclose(chain.stationary()[:500], 0.25 * 0.75 ** np.arange(500), rtol=1e-9)
    assert chain.spectral_gap() == pytest.approx(0.7 - 2 * np.sqrt(0.12) * np.cos(np.pi / n))
    assert chain.autocorrelation_time(lambda k: k) > 50 and scipy.sparse.issparse(chain.matrix)


@functools.cache
def small():
    with pm.Model() as model:
        x, c = (
            pm.Bernoulli("x", [0.3, 0.6]),
            pm.Categorical("c", [[0.5, 0.0, 0.5], [0.2, 0.3, 0.5]], initval=[0, 0]),
        )
        pm.Potential("tie", 0.8 * x[0] * c[1] - 0.5 * x[1] * c[0])
    states, law = enumerate_model(model, {"x": range(2), "c": range(3)})
    return model, states[law > 0], law[law > 0]


@forms
@rules
@pytest.mark.parametrize("moves", ["flip", "swap", ("flip", "swap")])
def test_exact_matrices_keep_the_target_and_the_steps_follow_them(form, rule, moves):
    model, states, law = small()
    if form == "weighted" and moves == "swap":  # Some states have no swap, and so no jump.
        with pytest.raises(ValueError, match="no way out"):
            ps.MarkovChain.from_step(FORMS[form](model=model, rule=rule, moves=moves))
        return
    step = FORMS[form](model=model, rule=rule, moves=moves)
    chain = ps.MarkovChain.from_step(step)
    assert chain.states == list(map(tuple, states))
    kept = law if chain.log_weight is None else law * np.exp(-chain.log_weight)
    np.testing.assert_allclose(kept @ chain.matrix, kept, atol=1e-12, rtol=0)
    rows, _ = run_step(step, 12_000, start={"x": np.array([0, 1]), "c": np.array([0, 2])})
    path = (rows[:, None] == states).all(axis=2).argmax(axis=1)
    counts = np.zeros_like(chain.matrix)
    np.add.at(counts, (path[:-1], path[1:]), 1)
    expected = counts.sum(axis=1, keepdims=True) * chain.matrix
    assert not counts[chain.matrix < 1e-14].any()
    assert (np.abs(counts - expected) < 4.5 * np.sqrt(expected) + 3).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ps.MarkovChain([[0.5, 0.4], [0.5, 0.6]]), "sum to one.*transpose"),
        (lambda: ps.MarkovChain([[1.5, -0.5], [0, 1]]), "negative"),
        (lambda: ps.MarkovChain([[1.0, 0.0]]), "square"),
        (lambda: ps.MarkovChain(np.eye(2), "aa"), "different labels"),
        (lambda: ps.MarkovChain(np.eye(2)).propagate("z"), "start must"),
        (lambda: ps.MarkovChain.from_graph(np.zeros((2, 2))), "no edge"),
        (
            lambda: ps.MarkovChain.from_step(ps.SingleSiteFlip(model=models.ising(30))),
            "too many states",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
