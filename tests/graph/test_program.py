"""A program as its callers use it: summed models, samplers, changed data and the fallback."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

import pymc_stein as ps
from pymc_stein.graph.compiled import CompiledGraph
from pymc_stein.graph.gradients import without_gradients
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import NoDerivative, NotCovered, Program, loop_rules, tape
from pymc_stein.graph.program.builder import Interpreted
from pymc_stein.graph.program.for_nutpie import POINT, nutpie_model
from pymc_stein.graph.program.for_pymc import DensityAndGradient
from tests import textbook
from tests.graph.reference import assert_close, by_pytensor
from tests.graph.summing import density_of

X = pt.dvector("x")
PAIR = Layout({X: np.zeros(2)})
ROWS = np.array([[0.5, 2.0], [-1.0, 3.0]])


@pytest.fixture(autouse=True)
def python_mode():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


@pytest.mark.parametrize("write", [textbook.occupancy, textbook.hidden_markov])
def test_a_sum_enters_as_a_native_call(write):
    model = ps.marginalize(model=write(30))
    program = density_of(model)
    assert program.uncovered is None
    layout = program.layout
    row = np.random.default_rng(0).normal(size=(1, layout.size))
    [found] = program(row)
    assert_close(found[0], by_pytensor(layout, [without_gradients(model.logp())], row)[0, 0])
    steps = 1e-5 * np.eye(layout.size)
    differences = (program(row + steps) - program(row - steps))[:, 0] / 2e-5
    assert_close(found[1:], differences, 1e-6)
    value = Program(layout, [model.logp()])
    slopes = value.slopes(np.repeat(row, layout.size, 0), np.eye(layout.size), model.value_vars)
    assert_close(slopes[:, 0], found[1:])


def test_equal_rows_are_evaluated_once():
    def steps(copies):
        design = np.tile([[1.0, 0.5], [2.0, -1.0], [0.3, 0.3]], (copies, 1))
        counts = np.tile([0, 3, 1], copies)
        logp = pm.logp(pm.Poisson.dist(pt.exp(design @ X)), counts).sum()
        function = Program(PAIR, [logp], [X]).function()
        return function.integers.size + function.constants.size

    assert steps(2000) == steps(20)


def test_any_types_and_empty_arrays():
    flags = pt.tensor(dtype="bool", shape=(2,))
    small = pt.bscalar()
    layout = Layout({flags: [True, False], small: 0})
    outputs = [~flags, small * small, flags[:0], pt.constant(3), flags.sum() // (small - 100)]
    found = Program(layout, outputs).arrays(np.array([[1, 0, 100], [1, 1, 98]]))
    assert [part.tolist() for part in found] == [
        [[0, 1], [0, 0]],
        [16, -124],
        [[], []],
        [3, 3],
        [0, -1],
    ]
    assert Program(Layout({}), [pt.ones(2)])(np.zeros((1, 0))).tolist() == [[1, 1]]
    assert Program(PAIR, [])(ROWS).shape == (2, 0)


def test_bad_rows_are_refused():
    with pytest.raises(ValueError, match="rows must have 2 columns"):
        Program(PAIR, [X])(np.zeros((4, 3)))
    with pytest.raises(ValueError, match="not a variable"):
        Program(PAIR, [X + pt.dscalar("y")])(ROWS)
    with pytest.raises(ValueError, match="random"):
        Program(PAIR, [X + pm.Normal.dist()])(ROWS)


def test_shapes_that_do_not_match_are_refused():
    with pytest.raises(ValueError, match="broadcast"):
        Program(PAIR, [X + pytensor.shared(np.ones(3))])(ROWS)


def test_checks():
    logp = pm.logp(pm.Bernoulli.dist(X[1]), 1)
    assert Program(PAIR, [logp])(ROWS)[0, 0] == -np.inf
    assert Program(PAIR, [logp], check_bounds=False)(ROWS)[0, 0] == pytest.approx(np.log(2))
    asserted = pytensor.raise_op.Assert("positive")(X[1], X[0] > 0)
    np.testing.assert_equal(Program(PAIR, [asserted])(ROWS)[:, 0], [2.0, np.nan])


def test_it_follows_the_data_and_survives_pickling():
    data = pytensor.shared(np.array([1.0, 2.0]))
    program = Program(PAIR, [X[0] * data])
    assert program(ROWS)[0].tolist() == [0.5, 1.0]
    data.set_value(np.array([2.0, 0.0, 4.0]))
    assert program(ROWS)[0].tolist() == [1.0, 0.0, 2.0]
    assert pickle.loads(pickle.dumps(program))(ROWS)[0].tolist() == [1.0, 0.0, 2.0]


def test_an_op_that_is_not_covered_is_named_and_left_to_pytensor(monkeypatch):
    monkeypatch.setattr(loop_rules, "MOST_NODES", 2)
    powers = pytensor.scan(lambda y: y * X[0], outputs_info=X[1], n_steps=3, return_updates=False)
    with pytest.raises(NotCovered, match="Scan"):
        Interpreted(PAIR, [powers], [], True)
    program = Program(PAIR, [powers[-1]], [X])
    assert program.uncovered == "Scan"
    assert_close(program(ROWS), [[0.25, 1.5, 0.125], [-3.0, 9.0, -1.0]])
    slopes = Program(PAIR, [powers[-1]]).slopes(ROWS, np.array([1.0, 1.0]), [X])
    assert_close(slopes, [[1.625], [8.0]])


def test_huge_arrays_are_left_to_pytensor(monkeypatch):
    monkeypatch.setattr(tape, "MOST_SLOTS", 10)
    program = Program(PAIR, [(X[0] * np.arange(20.0)).sum()])
    assert "more than 10 numbers" in program.uncovered
    assert_close(program(ROWS), [[95.0], [-190.0]])


def test_an_op_with_no_derivative():
    doubled = wrap_py([pt.dvector], [pt.dvector])(lambda x: 2 * x)(X)
    assert_close(Program(PAIR, [doubled])(ROWS), 2 * ROWS)
    with pytest.raises(NoDerivative):
        Program(PAIR, [doubled], [X])(ROWS)


@pytest.fixture(scope="module")
def conjugate():
    """Its posterior is Gamma(2 + 9, 1 + 3), and the logarithm of that is sampled."""
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2.0, 1.0), observed=[2, 3, 4])
    return model, density_of(model, {"rate_log__": 0.0})


def test_nutpie_gives_one_trace_on_one_core_or_two(conjugate):
    nutpie = pytest.importorskip("nutpie")
    compiled = nutpie_model(conjugate[1], lambda seed: np.random.default_rng(seed).normal(size=1))
    options = {"draws": 2000, "chains": 2, "seed": 1, "progress_bar": False}
    one, two = (nutpie.sample(compiled, cores=n, **options).posterior[POINT].values for n in (1, 2))
    np.testing.assert_array_equal(one, two)
    # The sd is 0.83, and there are over 1,000 effective draws.
    assert np.exp(one).mean() == pytest.approx(11 / 4, abs=0.1)


@pytest.mark.slow
def test_nutpie_runs_the_fallback_too(conjugate, monkeypatch):
    nutpie = pytest.importorskip("nutpie")
    monkeypatch.setattr(tape, "MOST_SLOTS", 3)
    program = density_of(conjugate[0], {"rate_log__": 0.0})
    assert program.uncovered
    compiled = nutpie_model(program, lambda seed: np.zeros(1))
    trace = nutpie.sample(compiled, draws=2000, chains=2, seed=1, progress_bar=False)
    assert np.exp(trace.posterior[POINT].values).mean() == pytest.approx(11 / 4, abs=0.1)


def test_pymc_nuts(conjugate):
    model, program = conjugate
    with model:
        step = pm.NUTS(logp_dlogp_func=DensityAndGradient(program))
        options = {"chains": 2, "cores": 2, "random_seed": 1, "compute_convergence_checks": False}
        trace = pm.sample(500, tune=200, step=step, progressbar=False, **options)
    assert float(trace.posterior["rate"].mean()) == pytest.approx(11 / 4, abs=0.2)


def test_a_damaged_file_in_pytensors_cache_is_passed_over(monkeypatch):
    def truncated(*_):
        raise pickle.UnpicklingError("pickle data was truncated")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.load", truncated)
    graph = CompiledGraph(PAIR, -X)
    np.testing.assert_array_equal(graph.map(ROWS, 2), -ROWS)
    assert not graph.slow_ops
