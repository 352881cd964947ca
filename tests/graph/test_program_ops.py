"""Programs against PyTensor: op by op, on random graphs, and where the written form is unstable."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.sparse
import scipy.special
from pytensor import sparse

from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from pymc_stein.graph.rewriting import flatten
from tests import grammar
from tests.graph.reference import assert_close, by_pytensor, check, gradient_graph

RNG = np.random.default_rng(0)
X = pt.dvector("x")
Y = pt.dvector("y")
UNARY = [
    "abs", "sign", "ceil", "floor", "trunc", "round", "sqrt", "sqr", "reciprocal", "exp", "exp2",
    "expm1", "log", "log2", "log10", "log1p", "sigmoid", "softplus", "sin", "cos", "tan",
    "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh", "arctanh", "gamma",
    "gammaln", "psi", "erf", "erfc", "erfcx", "erfinv", "erfcinv", "i0", "i1", "j0", "j1",
]  # fmt: skip


@pytest.mark.parametrize("name", UNARY)
def test_functions_of_one_number(name):
    function = getattr(pt, name)
    check({X: [0.05, 0.4, 0.9]}, function(X) + 0 * X)
    layout = Layout({X: np.zeros(9)})
    rows = np.array([[0.0, 1.0, -1.0, -2.5, 2.5, 30.0, 800.0, -800.0, np.nan]])
    assert_close(Program(layout, [function(X)])(rows), by_pytensor(layout, [function(X)], rows))


def _fused():
    a, b = pytensor.scalar.float64("a"), pytensor.scalar.float64("b")
    return pytensor.scalar.Composite([a, b], [a * b + 2.0])


@pytest.mark.parametrize(
    "output",
    [
        X**Y,
        X % Y,
        X // Y + X,
        pt.arctan2(X, Y),
        pt.maximum(X, Y) * pt.minimum(X, 0.5),
        pt.clip(X, 0.1, Y),
        pt.logaddexp(X, Y),
        pt.log1mexp(-X - Y),
        pt.arccosh(1 + X),
        pt.owens_t(X, Y),
        pt.betainc(3 * X, 2 * Y, X) + pt.betainc(40 * Y, 30 * X, Y),
        pt.iv(1.5, X) + pt.kv(0.5, Y) + pt.jv(2.0, X),
        pytensor.ifelse(X[0] > Y[0], X, 2 * Y),
        pt.sort(pt.concatenate([X, Y])),
        X[pt.argsort(Y)] + pt.argmax(Y),
        pt.cumprod(pt.outer(X, Y), axis=0) + pt.cumsum(pt.outer(Y, X)).reshape((3, 3)),
        pt.special.log_softmax(pt.outer(X, Y), axis=0) + pt.logsumexp(pt.outer(X, Y), axis=1),
        pt.special.softmax(pt.outer(X, Y), axis=None),
        pt.einsum("i,j,j->i", X, Y, Y),
        pt.repeat(X, [1, 0, 3]) + pt.pad(Y, (1, 0)) + pt.tile(X[:2], 2),
        pt.diag(X) + pt.tril(pt.outer(X, Y)) + pt.fill_diagonal(pt.outer(Y, Y), X[0]),
        pt.interp(X, np.array([0.0, 0.3, 1.0]), Y),
        pt.vectorize(lambda x: pt.diag(x), "(n)->(n,n)")(pt.stack([X, Y])),
        sparse.structured_dot(scipy.sparse.csr_matrix(np.tri(3)), X[:, None]),
    ],
    ids=str,
)
def test_ops_on_vectors(output):
    check({X: [0.05, 0.4, 0.9], Y: [0.7, 0.15, 0.5]}, output, tolerance=1e-7)


@pytest.mark.parametrize(
    "output",
    [
        pt.gammainc(5 * Y, 4 * X) + pt.gammaincc(30 * X, 20 * Y),
        pt.linalg.cho_solve((pt.outer(X, Y) + np.eye(3), True), X),
        pt.linalg.eigh(pt.outer(X, Y) + pt.diag(X))[1] ** 2,
        pt.elemwise.Elemwise(_fused())(X, Y[0]),
    ],
    ids=["gammainc", "cho_solve", "eigh", "composite"],
)
def test_ops_whose_gradient_pytensor_2_lacks_or_rounds(output):
    check({X: [0.05, 0.4, 0.9], Y: [0.7, 0.15, 0.5]}, output, tolerance=1e-6, by_differences=True)


def _positive(a):
    return a @ a.mT + np.eye(a.type.shape[-1])


MATRIX_OPS = {
    "product": lambda a, b: a @ b,
    "known": lambda a, b: RNG.normal(size=(40, 7)) @ b @ RNG.normal(size=(4, 50)),
    "vector": lambda a, b: (
        pt.tile(a, (3, 1)) @ b[..., :1] * (RNG.normal(size=(21, 7)) @ a[..., :1])
    ),
    "equal_rows": lambda a, b: np.tile(RNG.normal(size=(3, 7)), (20, 1)) @ b,
    "cholesky": lambda a, b: pt.linalg.cholesky(_positive(a)),
    "upper": lambda a, b: pt.linalg.cholesky(_positive(a), lower=False),
    "triangular": lambda a, b: pt.linalg.solve_triangular(_positive(a), b, lower=True),
    "unit": lambda a, b: pt.linalg.solve_triangular(a, b[..., 0], unit_diagonal=True, b_ndim=1),
    "solve": lambda a, b: pt.linalg.solve(a, b),
    "positive": lambda a, b: pt.linalg.solve(_positive(a), b, assume_a="pos"),
    "inverse": lambda a, b: pt.linalg.inv(a),
    "determinant": lambda a, b: pt.linalg.det(a),
    "log_determinant": lambda a, b: pt.mul(*pt.linalg.slogdet(a)),
}


@pytest.mark.parametrize("name", MATRIX_OPS)
@pytest.mark.parametrize("batches", [((), ()), ((2,), (2,)), ((), (2,))], ids=str)
def test_linear_algebra(name, batches):
    a = pt.tensor(dtype="float64", shape=(*batches[0], 7, 7))
    b = pt.tensor(dtype="float64", shape=(*batches[1], 7, 4))
    rng = np.random.default_rng(1)
    point = {var: rng.normal(size=var.type.shape) for var in (a, b)}
    check(point, MATRIX_OPS[name](a, b), tolerance=1e-7)


def test_short_loops():
    def step(x, before_last, last, total, y):
        return pt.tanh(x * last - before_last), total + y * last, x * y

    starts = [{"initial": Y[:2], "taps": [-2, -1]}, Y, None]
    found = pytensor.scan(step, [X], starts, [Y], return_updates=False)
    check({X: RNG.normal(size=6), Y: RNG.normal(size=3)}, flatten(found))


def test_moving_indices():
    a = pt.tensor(dtype="float64", shape=(3, 4, 2))
    z = pt.tensor(dtype="int64", shape=(3,))
    k = z[0]
    reads = [a[k], a[:, z], a[z, :, k % 2], a[1, z, None], a[:, z[:, None], [0, 1]], a[1:, k, 0]]
    writes = [a[z].inc(a[0]), a[:, k].set(a[:, 0] ** 2), a[z, z].inc(1.0)]
    point = {a: RNG.normal(size=(3, 4, 2)), z: [0, 0, 0]}
    rows = np.array([[*point[a].ravel(), *labels] for labels in ([2, 0, 2], [-1, 1, -3])])
    for output in reads + writes:
        check(point, output, rows)
    rows[:, -3] = [4, -5]
    assert np.isnan(Program(Layout(point), [a[:, k]])(rows)).all()


@pytest.mark.parametrize("size", [47, 513, 3000])
def test_long_arrays_are_right_across_tiles(size):
    group = RNG.integers(5, size=size)
    mask = RNG.random(size) < 0.5
    mean = pt.switch(mask, X[group], pt.exp(Y)) * RNG.integers(3, size=size)
    output = pt.concatenate([(mean[1:] - Y[:-1]) ** 2 / Y.sum(), pt.zeros(5)[group].inc(mean)])
    check({X: RNG.normal(size=5), Y: RNG.random(size)}, output)


def test_exponentials_and_logarithms_are_right_to_the_last_places():
    ends = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 5e-324, 1.79e308, 709.78, 709.79, -745.1]
    sizes = np.exp(RNG.uniform(-744, 709, 2000))
    x = np.concatenate([ends, RNG.uniform(-750, 712, 2000), RNG.normal(size=2000), sizes])
    found = Program(Layout({X: x}), [pt.exp(X), pt.log(X), pt.log1p(X)]).arrays(x[None])
    with np.errstate(all="ignore"):
        for own, function in zip(found, (np.exp, np.log, np.log1p)):
            np.testing.assert_allclose(own[0], function(x), rtol=5e-16, atol=5e-324)


def _softplus(x):
    return np.logaddexp(0.0, x), scipy.special.expit(x)


@pytest.mark.parametrize("name", ["gammainc", "betainc"])
def test_slopes_in_the_shapes_of_incomplete_functions(name):
    shapes = np.repeat([0.01, 0.5, 1.0, 3.0, 40.0, 5000.0], 4)
    levels = np.tile([1e-6, 0.3, 0.7, 0.9999], 6)
    other = (shapes[::-1] + 1,) if name == "betainc" else ()
    x = getattr(scipy.special, name + "inv")(shapes, *other, levels)
    function = getattr(scipy.special, name)
    step = 1e-6 * np.sqrt(shapes)
    expected = (function(shapes + step, *other, x) - function(shapes - step, *other, x)) / step / 2
    program = Program(Layout({X: shapes}), [getattr(pt, name)(X, *other, x)], [X])
    np.testing.assert_allclose(program.arrays(shapes[None])[1][0], expected, 1e-4, 1e-12)


def _sigmoid(x):
    return scipy.special.expit(x), scipy.special.expit(x) * scipy.special.expit(-x)


def _log_sigmoid(x):
    return scipy.special.log_expit(x), scipy.special.expit(-x)


def _log_complement(x):
    return scipy.special.log_expit(-x), -scipy.special.expit(x)


def _log_normal_tail(x):
    logs = scipy.special.log_ndtr(x)
    return logs, np.exp(-x * x / 2 - logs) / np.sqrt(2 * np.pi)


def _pairs(x):
    return pt.stack([x, pt.zeros_like(x)], axis=1)


def _exponential_less_one(x):
    return np.log(-np.expm1(-np.abs(x))), np.sign(x) / np.expm1(np.abs(x))


UNSTABLE = [
    (pt.log(pt.sigmoid(X)), _log_sigmoid),
    (pt.log(1 / (1 + pt.exp(-X))), _log_sigmoid),
    (pt.log(pt.exp(X) / (1 + pt.exp(X))), _log_sigmoid),
    (pt.log(pt.special.softmax(_pairs(X), axis=1)[:, 0]), _log_sigmoid),
    (pt.log(pt.exp(X) / pt.exp(_pairs(X)).sum(axis=1)), _log_sigmoid),
    (pm.logp(pm.Bernoulli.dist(logit_p=X), 1), _log_sigmoid),
    (pm.logp(pm.Categorical.dist(logit_p=_pairs(X)), np.zeros(8, int)), _log_sigmoid),
    (pt.log(pt.sigmoid(X)[pt.arange(8) + (X > 1e9)]), _log_sigmoid),
    (pt.log(1 - pt.sigmoid(X)), _log_complement),
    (pt.log1p(-pt.sigmoid(X)), _log_complement),
    (pt.log(1 - 1 / (1 + pt.exp(-X))), _log_complement),
    (pm.logp(pm.Bernoulli.dist(pt.sigmoid(X)), 0), _log_complement),
    (pt.log1p(pt.exp(X)), _softplus),
    (pt.log(pt.exp(_pairs(X)).mean(axis=1)) + np.log(2), _softplus),
    (pt.exp(X) * pt.sigmoid(-X), _sigmoid),
    (pt.log(1 + pt.exp(X)), _softplus),
    (pt.log(pt.exp(_pairs(X)).sum(axis=1)), _softplus),
    (pt.log(pt.exp(2 * X) + pt.exp(X)) - X, _softplus),
    (pt.log(pt.exp(pt.stack([X, 2 * X])).sum(axis=0)) - X, _softplus),
    (pt.log(1 - pt.exp(-abs(X))), _exponential_less_one),
    (pt.log(pt.exp(X) - pt.exp(X - abs(X))) - X, _exponential_less_one),
    (pt.log(pm.math.invprobit(X)), _log_normal_tail),
    (pt.switch(X > 1e9, pt.log(X - 1e9) * pt.exp(X), pt.softplus(X)), _softplus),
]


@pytest.mark.parametrize(("output", "exact"), UNSTABLE, ids=range(len(UNSTABLE)))
def test_unstable_forms(output, exact):
    x = np.array([-2000.0, -750.0, -40.0, -0.5, 1e-3, 40.0, 750.0, 2000.0])
    value, gradient = Program(Layout({X: x}), [output], [X]).arrays(x[None])
    with np.errstate(over="ignore"):
        expected = exact(x)
    assert_close(value[0], expected[0], 1e-7)
    assert_close(gradient[0], expected[1], 1e-7)


def check_random_graph(seed):
    """Return what became of one graph."""
    model = grammar.random_graph(seed, smooth=seed % 2 == 0)
    rng = np.random.default_rng(seed)
    points = [grammar.random_point(model, rng) for _ in range(4)]
    layout = Layout({var: points[0][var.name] for var in model.value_vars})
    rows = np.array([np.hstack([point[var.name] for var in layout.point]) for point in points])
    logp = model.logp()
    reals = model.continuous_value_vars
    program = Program(layout, [logp])
    if program.uncovered is not None:
        assert "changes" in program.uncovered
        return ["a shape changes"]
    expected = by_pytensor(layout, [logp], rows)[:, 0]
    found = Program(layout, [logp], reals)(rows)
    defined = ~np.isnan(expected)
    assert_close(found[defined, 0], expected[defined], 1e-6)
    if seed % 2:
        return ["values"]
    slopes = by_pytensor(layout, gradient_graph(logp, reals), rows)
    known = np.isfinite(expected) & np.isfinite(slopes).all(axis=1)
    assert_close(found[known, 1:], slopes[known], 1e-6)
    return ["values", "gradients"]


def test_random_graphs():
    outcomes = [outcome for seed in range(40) for outcome in check_random_graph(seed)]
    assert outcomes.count("gradients") >= 10


if __name__ == "__main__":
    import sys

    grammar.run_batch(check_random_graph, int(sys.argv[1]), int(sys.argv[2]))
