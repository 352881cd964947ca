"""The steps keep their law on graphs that are easy to misread, and when the data changes."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

import pymc_stein as ps
from pymc_stein.factors import wide
from pymc_stein.factors.supports import support
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.gate import Gate
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.ops import op_name
from pymc_stein.graph.program import Program
from pymc_stein.graph.rewriting import stabilise
from tests.exact import assert_law, enumerate_model, full_logp, run_step, sample
from tests.walks import assert_neighbours

N = 14
RATES = np.random.default_rng(0).uniform(0.1, 1, N)
# With a zero in fourth place, NumPy's pairwise sum rounds as a sum from left to right does.
TENTHS = np.append([0.1, 0.2, 0.3, 0.0], np.full(N - 4, 0.7))

# Only the first four sites may be on, so that a walk often meets each boundary.
TERMS = {
    "zero rate": lambda x: pm.logp(pm.Poisson.dist((x * RATES).sum()), 0),
    "zero rate, turned round": lambda x: pm.logp(pm.Poisson.dist((1 - (1 - x)) @ RATES), 0),
    "root": lambda x: pt.sqrt((x * RATES).sum()),
    "logarithm": lambda x: 0.1 * pt.log(x @ RATES + 1e-30),
    "equal to zero": lambda x: 2.0 * pt.eq(np.array([RATES, RATES**2]) @ x, 0),
    "a budget met exactly": lambda x: pt.switch((x * TENTHS).sum() <= 0.3, 0.0, -3.0),
    "rounding": lambda x: pt.floor((x * TENTHS).sum() * 10),
    "a huge summand": lambda x: pt.tanh(x @ np.append(-1e20, RATES[1:])),
    "an unknown op": lambda x: 1.0 * pt.argmax(np.array([RATES * 0, RATES]) @ x),
    "delay": lambda x: pt.concatenate([pt.zeros(x[0] + x[1]), RATES])[[2, 3, 5]] * x[2],
    "boolean product": lambda x: 1.0 * pt.dot(np.ones((2, N), bool), x > 0),
    "boolean increment": lambda x: 1.0 * pt.zeros(2, "bool")[x[:3]].inc(np.array(True)),
    "bytes wrap": lambda x: 0.01 * pt.dot(np.full(N, 100, "int8"), x.astype("int8")),
    "reals set into integers": lambda x: 1.0 * pt.zeros(N, "int64")[:2].set(x[:2] * 1.7),
    "zero times infinity": lambda x: pt.exp(np.eye(N)[:2] @ pt.log(1.0 - x[::-1])[::-1]),
}


def walk_with(name):
    with pm.Model() as model:
        x = pm.Bernoulli("x", np.where(np.arange(N) < 4, 0.5, 0.0), initval=np.zeros(N, int))
        pm.Potential("term", TERMS[name](x).sum())
        step = ps.SingleSiteFlip(moves=("flip", "swap"))
    rng, point, logp = np.random.default_rng(0), {"x": np.zeros(N, int)}, full_logp(model)
    for _ in range(6):
        point = assert_neighbours(step, logp, point, rng, moves=200)


@pytest.mark.parametrize("name", TERMS)
def test_every_change_is_right_after_a_walk(name):
    walk_with(name)


def test_the_walk_sees_drift_that_is_not_doubted(monkeypatch):
    monkeypatch.setattr(wide, "doubt", lambda *_: None)
    with pytest.raises(AssertionError):
        walk_with("equal to zero")


def test_the_walk_sees_a_gate_that_ignores_types(monkeypatch):
    algebra = Gate.algebra
    monkeypatch.setattr(
        Gate, "algebra", lambda g, v: algebra(g, v) or "Dot" * (op_name(v) == "Dot")
    )
    with pytest.raises(AssertionError):
        walk_with("boolean product")


def test_smooth_likelihoods_are_never_in_doubt():
    with pm.Model():
        eta = np.outer(RATES, RATES) @ (pm.Bernoulli("z", 0.5, shape=N) * pm.Flat("b", shape=N))
        pm.Poisson("counts", pt.exp(eta), observed=np.arange(N) % 3)
        pm.Bernoulli("signs", logit_p=eta, observed=np.arange(N) % 2)
        pm.StudentT("reals", nu=4, mu=eta, observed=RATES)
        text = ps.SingleSiteFlip().explain()
    assert "linear" in text and "boundary" not in text and "whole" not in text


def binomial(n=3):
    return pm.Binomial.dist(n, 0.4)


WRAPPED = {
    "truncated": (lambda: pm.Truncated.dist(pm.DiscreteWeibull.dist(0.7, 1.0), upper=3), 0, 3),
    "censored above the base": (lambda: pm.Censored.dist(binomial(), 5, None), 5, 5),
    "mixture": (lambda: pm.Mixture.dist([0.5, 0.5], [binomial(), binomial(6)]), 0, 6),
    "zero-inflated": (lambda: pm.ZeroInflatedBinomial.dist(0.5, 4, 0.3), 0, 4),
    "custom": (lambda: pm.CustomDist.dist(dist=lambda size: binomial()), 0, 3),
    "a bound in a byte": (lambda: binomial(binomial(200).astype("int8")), 0, np.inf),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_supports_are_read_through_wrappers(name):
    build, lower, upper = WRAPPED[name]
    found = support(build(), Evaluator({}))
    assert (found.lower, found.upper) == (lower, upper)


def test_a_fixed_sum_is_refused_inside_any_wrapper():
    def cells(size=None):
        return pm.Multinomial.dist(3, [0.2, 0.3, 0.5])

    with pm.Model():
        pm.Mixture("mixed", [0.5, 0.5], [cells(), cells()], initval=[1, 1, 1])
        pm.CustomDist("custom", dist=cells, signature="->(n)")
        pm.Dirichlet("bare", np.ones(3), default_transform=None)
        for name in ("mixed", "custom", "bare"):
            with pytest.raises(ValueError, match="fixed sum"):
                ps.NoHoldMetropolis(name)


@wrap_py(itypes=[pt.lscalar], otypes=[pt.dscalar])
def picky(difference):
    assert difference >= 0
    return np.array(0.3 * difference)


@pytest.mark.filterwarnings("ignore:Numba cannot compile")
@pytest.mark.parametrize("term", [lambda d: 0.3 * 2**d, lambda d: 1.0 * (6 // (d + 1)), picky])
def test_an_op_is_not_tried_in_an_impossible_state(term):
    with pm.Model() as model:
        n, k = pm.DiscreteUniform("n", 1, 3, initval=3), pm.DiscreteUniform("k", 0, 3)
        pm.Potential("term", term(n - k))
        pm.Potential("order", pt.switch(pt.sort(pt.stack([n - k, 0]))[0] < 0, -np.inf, 0.0))
        rows, _ = run_step(ps.SingleSiteFlip(), 2500)
    states = np.array([(n, k) for n in range(1, 4) for k in range(n + 1)])
    logs = np.array([term(pt.constant(n - k)).eval(mode="FAST_COMPILE") for n, k in states])
    assert_law(rows, states, np.exp(logs) / np.exp(logs).sum())
    assert model.free_RVs == [n, k]


@pytest.mark.parametrize("kind", [ps.SingleSiteFlip, ps.NoHoldMetropolis, ps.ParallelTempering])
def test_data_changed_in_place_is_seen_at_the_next_draw(kind):
    with pm.Model() as model:
        p = pm.Data("p", np.array([0.0, 0.5, 0.5]))
        pm.Potential("sure", 60 * p[0] * pm.Bernoulli("z", 0.5))
        step = kind()
    array = p.get_value(borrow=True)
    for value in (1.0, -1.0):
        array[0] = value
        assert (run_step(step, 20, tune=5)[0][5:] == (value > 0)).all()
    assert model["p"].get_value()[0] == -1.0


def test_data_that_decides_a_shape_by_its_value():
    with pm.Model() as model:
        n = pm.Data("n", np.array(2))
        z = pm.Bernoulli("z", 0.3, shape=n)
        pm.Potential("term", (z * pt.arange(n)).sum())
        step = ps.SingleSiteFlip()
        pm.set_data({"n": np.array(3)})
    assert_law(run_step(step, 2000)[0], *enumerate_model(model, {"z": range(2)}))


def test_a_statistic_follows_data_that_the_model_does_not_read(coins, rng):
    weights = pytensor.shared(np.eye(10)[0])
    draws = {"x": (rng.random((2, 500, 10)) < 1 / (np.arange(10) + 2.0)).astype(int)}
    for k in (0, 3):
        weights.set_value(np.eye(10)[k])
        statistic = coins.__dict__.setdefault("picked", coins["x"] @ weights)
        found = ps.transition_matrix(draws, statistic, model=coins)["estimate"]
        assert found.sel(level=1) == pytest.approx(1 / (k + 2))


def test_a_restored_state_repeats_a_proposal(gamma):
    step = ps.MetropolisHastings("x", proposal=lambda x: pm.Normal.dist(x), model=gamma)
    point, _ = step.step(gamma.initial_point())
    state, runs = step.sampling_state, []
    for _ in range(2):
        runs.append([float(step.step(point)[0]["x_log__"]) for _ in range(12)])
        step.sampling_state = state
    assert runs[0] == runs[1] and len(set(runs[0])) > 3


@pytest.mark.skipif(pm.__version__ < "6", reason="PyMC 5's ZarrTrace needs zarr 2")
def test_array_statistics_fit_a_zarr_trace(gamma):
    from pymc.backends.zarr import ZarrTrace

    step = ps.ParallelTempering(model=gamma, n_temperatures=3, scans=1)
    stats = sample(gamma, 20, tune=10, chains=1, step=step, trace=ZarrTrace()).sample_stats
    assert stats["sampler_0__inverse_temperature"].shape == (1, 20, 3)
    assert (stats["sampler_0__inverse_temperature"][..., 0] == 1).all()


def test_what_is_passed_over_is_named():
    with pm.Model():
        pm.Poisson("count", 3.0)
        with pytest.raises(ValueError, match="count: it is not known to be finite"):
            ps.SingleSiteFlip()
        pm.Bernoulli("z", 0.5)
        assert "count is left to other steps: it is not known" in ps.SingleSiteFlip().explain()


def test_threads_leave_the_flags_and_the_filters_alone():
    x = pt.dvector("x")
    total = pytensor.scan(lambda a, b: a + b, [x], [x[0] * 0], return_updates=False)[-1]
    function, barrier = Program(Layout({x: np.ones(3)}), [total]), threading.Barrier(4)
    before = pytensor.config.cxx, list(warnings.filters)

    def work(count):
        barrier.wait()
        return function(np.ones((count, 3)))

    with ThreadPoolExecutor(4) as pool:
        assert all((found == 3).all() for found in pool.map(work, [5, 400, 400, 5]))
    assert pytensor.config.cxx == before[0] and warnings.filters[0] == before[1][0]


def test_rewriting_ends_where_shapes_are_unknown():
    x = pt.vector(shape=(None,))
    outputs = stabilise([0 / x, pt.log(np.ones((2, 1)) + x)])
    zeros, logs = pytensor.function([x], outputs, mode="FAST_COMPILE")([1.0, 2.0])
    np.testing.assert_array_equal(zeros, [0, 0])
    np.testing.assert_allclose(logs, np.log([[2, 3], [2, 3]]))


@pytest.mark.parametrize(
    ("term", "error"),
    [
        (lambda k: pt.constant(RATES[:3])[k] > 0.5, IndexError),
        (lambda k: pytensor.raise_op.Assert()(1.0 * k, k < 3) > 0.5, AssertionError),
    ],
)
def test_a_comparison_hides_no_bad_index_and_no_failed_assertion(term, error, rng):
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=N, initval=np.zeros(N, int))
        with pytest.raises(error):
            ps.average({"z": rng.integers(2, size=(2, 50, N))}, term(z.sum()))
        pm.Potential("term", 1.0 * term(z.sum()))
    with pytest.raises(error):
        run_step(ps.SingleSiteFlip(model=model), 50)


@pytest.mark.parametrize("shortest", [0, 1])
def test_a_slice_whose_length_is_drawn_is_each_draws_own(rng, shortest):
    with pm.Model() as model:
        head = pm.Normal("x", 1.0, shape=3)[: pm.DiscreteUniform("k", shortest, 2)].sum()
    draws = {"x": rng.normal(1.0, size=(2, 100, 3)), "k": rng.integers(shortest, 3, (2, 100))}
    draws["k"][:, 0] = 2
    expected = (draws["x"] * (np.arange(3) < draws["k"][..., None])).sum(axis=2).mean()
    assert float(ps.average(draws, head, model=model)["estimate"]) == pytest.approx(expected)
