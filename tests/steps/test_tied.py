"""Tied moves against enumeration: their transition matrices, their draws, and their choice."""

import collections
import functools

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

import pymc_stein as ps
from pymc_stein.marginal.plan import plan_of
from pymc_stein.native.calls import kernel
from pymc_stein.native.stream import stream_of
from pymc_stein.sampling.strategy import choose_strategy
from pymc_stein.steps.tied import proposal, updates
from pymc_stein.steps.tied.step import TiedFlip
from pymc_stein.steps.tied.ties import find_ties
from tests import bugs_models, models
from tests.exact import (
    as_point,
    assert_covers,
    assert_law,
    assert_mean,
    enumerate_model,
    full_logp,
    run_step,
)
from tests.grammar import random_graph, random_point


def exactly(left, right):
    return pm.Potential(f"is {right}", pt.switch(pt.eq(left, right), 0.0, -np.inf))


def dice():
    exactly(pm.DiscreteUniform("a", 1, 4, shape=3, initval=[2, 2, 3]).sum(), 7)
    return {"a": range(1, 5)}


def coins():
    a = pm.Binomial("a", 5, [0.3, 0.5, 0.4], initval=[0, 0, 3])
    exactly(a @ np.array([2, 3, 5]), 15)
    return {"a": range(6)}


def margins():
    a = pm.Bernoulli("a", np.linspace(0.2, 0.8, 9).reshape(3, 3), initval=np.eye(3, dtype=int))
    exactly(pt.concatenate([a.sum(axis=0), a.sum(axis=1)]), 1)
    return {"a": range(2)}


def total():
    cells = pm.Multinomial("a", pm.Binomial("n", 4, 0.6), [0.3, 0.7])
    pm.Binomial("y", cells, 0.5, observed=[0, 1])
    return {"n": range(5), "a": range(5)}


def survivors():
    first = pm.Binomial("n", 3, 0.6)
    second = pm.Binomial("s", first, 0.6) + pm.Binomial("g", 2, 0.3)
    pm.Binomial(
        "y", pt.stack([first, second, pm.Binomial("t", second, 0.5)]), 0.7, observed=[1, 1, 0]
    )
    return {"n": range(4), "s": range(4), "g": range(3), "t": range(6)}


def lookups():
    """A running total that picks from a table, beside a term that no circuit holds."""
    a = pm.Binomial("a", 1, 0.4, shape=5)
    pm.Normal("y", pt.as_tensor([0.0, 2, 1, 3, 0, 1])[a.cumsum()], observed=[0, 1, 2, 1, 3])
    pm.Normal("x", pt.sort(a * np.arange(5.0))[-2], observed=2.0)
    return {"a": range(2)}


def checked():
    """Only a check of the parameters rules out a negative rate, or a chance above one."""
    a = pm.DiscreteUniform("a", 0, 3, shape=2)
    pm.Poisson("y", a[0] - a[1], observed=[0, 0])
    pm.Binomial("x", 2, a / 2, observed=np.full((3, 2), 2))
    return {"a": range(4)}


cases = pytest.mark.parametrize("case", [dice, coins, margins, total, survivors, lookups, checked])


@functools.cache
def solved(case):
    with pm.Model() as model:
        values = case()
    states, law = enumerate_model(model, values)
    return TiedFlip(model.value_vars, model=model), states[law > 0], law[law > 0]


@kernel
def draw_move(m, site, tied, stream):
    length = proposal.draw_direction(m, site, tied and proposal.has_ties(m, site), stream)
    return m.sites[:length], m.amounts[:length]


@kernel
def changes(c, state, nodes, moves):
    updates.load(c, state)
    found = np.empty(len(moves))
    for k in range(len(moves)):
        count = updates.try_move(c, nodes, moves[k], np.False_)
        found[k] = updates.density_change(c, count)
        updates.undo(c, count)
    return found


@cases
def test_the_transition_matrix_is_reversible_and_irreducible(case):
    step, states, law = solved(case)
    circuit, moves = step.built()
    rng = np.random.default_rng(0)
    drawn = collections.Counter()
    for site in rng.integers(moves.node.size, size=2000):
        move = np.zeros(moves.node.size, dtype=int)
        sites, amounts = draw_move(moves, site, rng.random() < 2 / 3, stream_of(rng))
        assert len(set(sites)) == len(sites) and not moves.shift.any()
        move[sites] = amounts
        drawn.update([tuple(move), tuple(-move)])
    place = {tuple(state): k for k, state in enumerate(states)}
    matrix = np.zeros((law.size, law.size))
    for k, state in enumerate(states):
        found = changes(circuit.state, state.astype(float), moves.node, np.array(list(drawn)))
        for (move, times), change in zip(drawn.items(), found):
            other = place.get(tuple(state + move))
            assert (other is None) == (change == -np.inf)
            if other is not None:
                matrix[k, other] += times / drawn.total() * np.exp(min(change, 0.0))
    flow = law[:, None] * matrix
    np.testing.assert_allclose(flow, flow.T, atol=1e-14, rtol=1e-9)
    assert connected_components(matrix > 0)[0] == 1


def check_graph(seed):
    """Compare the changes along some moves with PyMC's own density, on a random graph."""
    model = random_graph(seed, (20 if seed % 2 else 4, 3))
    rng = np.random.default_rng(seed)
    logp = full_logp(model)
    points = (random_point(model, rng) for _ in range(30))
    if (point := next((own for own in points if np.isfinite(logp(own))), None)) is None:
        return ["no possible state"]
    step = TiedFlip(["x", "z", "k"], model=model, initial_point=point)
    circuit, moves = step.built()
    for _ in range(4):
        state = np.concatenate([np.ravel(value) for value in point.values()])
        other = np.concatenate([np.ravel(value) for value in random_point(model, rng).values()])
        move = (other - state) * (rng.random(state.size) < 0.3)
        move[moves.node.size :] = 0
        [found] = changes(
            circuit.state, state, moves.node, move[None, : moves.node.size].astype(int)
        )
        exact = logp(as_point(state + move, point)) - logp(point)
        assert found == pytest.approx(exact, abs=1e-7 * (1 + abs(logp(point))))
        point = step.step(point)[0]
    return ["whole" if circuit.whole else "circuit"]


@pytest.mark.slow
def test_random_graphs():
    assert {"whole", "circuit"} <= {path for seed in range(8) for path in check_graph(seed)}


@cases
def test_draws_follow_the_law(case):
    step, states, law = solved(case)
    assert_law(run_step(step, 3000, tune=50)[0], states, law)


def test_the_estimators_hold_on_a_trace_of_tied_moves():
    step, states, law = solved(total)
    options = {"model": step.model, "progressbar": False}
    unsummed = {"callback": lambda **_: None}
    trace = ps.sample(500, tune=50, chains=2, cores=1, random_seed=1, **options, **unsummed)
    assert "tied_rate" in trace.sample_stats
    assert_covers(ps.summary(trace, ["n", "a"], **options), law @ states, "mean", "mcse_mean")


def test_a_copy_gives_the_same_draws_and_nothing_adapts_after_warm_up():
    step = solved(total)[0]
    copy = cloudpickle.loads(cloudpickle.dumps(step))
    before = step.reaches.copy()
    np.testing.assert_array_equal(run_step(step, 20)[0], run_step(copy, 20)[0])
    np.testing.assert_array_equal(step.reaches, before)


def test_large_counts_are_reached():
    with pm.Model() as model:
        pm.Multinomial("a", pm.Poisson("n", 1e6), np.full(20, 0.05))
    rows, _ = run_step(TiedFlip(model.value_vars, model=model), 2000, tune=200)
    assert_mean(((rows[:, :2] - [1e6, 5e4]) ** 2), [1e6, 5e4])


def test_the_ties_of_an_open_population():
    model = bugs_models.dail_madsen(sites=1, years=3)
    circuit, _ = TiedFlip(model.discrete_value_vars, model=model).built()
    found = {tuple(row) for row in find_ties(circuit).toarray()}
    # The columns are N0, S1, G1, S2, G2. The rows are two years' deaths, and their sizes.
    assert found == {(1, -1, 0, 0, 0), (0, 1, 1, -1, 0), (0, 1, 1, 0, 0), (0, 0, 0, 1, 1)}


def test_a_move_reaches_only_its_own_row():
    def reached(sites):
        model = bugs_models.dail_madsen(sites, years=2)
        circuit, moves = TiedFlip(model.discrete_value_vars, model=model).built()
        c = circuit.state
        size = len(c.node) - 1
        edges = csr_array(
            (np.ones(c.readers.size), c.readers, c.node[:, updates.READERS].copy()), (size, size)
        )
        return breadth_first_order(edges, moves.node[0])[0].size

    assert reached(40) < 2 * reached(2)


def test_an_index_out_of_bounds_is_an_error():
    with pm.Model() as model:
        pm.Normal("y", pt.arange(3.0)[pm.Poisson("k", 1.0)], observed=1.0)
    with pytest.raises(IndexError, match="out of bounds"):
        run_step(TiedFlip("k", model=model), 50)


def determinant():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=20)
        pm.Potential("volume", pt.linalg.slogdet(pt.diag(z + 1.0) + 0.1)[1])
    return model


@pytest.mark.parametrize(
    ("build", "step"),
    [
        (determinant, ps.SingleSiteFlip),
        (lambda: bugs_models.poisson_multinomial(3), TiedFlip),
        (lambda: bugs_models.scanned_markov(5), TiedFlip),
        (bugs_models.dice, TiedFlip),
        (lambda: models.ising(6), ps.SingleSiteFlip),
    ],
)
def test_the_choice_of_step(build, step):
    strategy = choose_strategy(plan_of(build()), may_sum=False)
    assert [builder.func for builder in strategy.builders] == [step]
