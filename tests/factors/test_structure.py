"""Each fast path's change in the log density is the full model's."""

import itertools

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse

import pymc_stein as ps
from tests import models
from tests.exact import as_point, full_logp
from tests.walks import log_changes

N = 14


def pick(rng, size=N):
    return rng.integers(N, size=size)


def sparse_matrix(rng):
    return rng.normal(size=(N, N)) * (rng.random((N, N)) < 0.12)


# Each term gets the binary sites x, the labels z, the reals b, and float and integer data.
TERMS = {
    "labels": lambda r, v: pm.logp(pm.Normal.dist(v.b[v.z], pt.exp(v.b)[v.z + 1]), v.data),
    "occupancy": lambda r, v: pm.logp(
        pm.Bernoulli.dist(v.x[:, None] * pm.math.sigmoid(v.b[:2])), np.eye(N, 2, dtype=int)
    ),
    "zero_inflation": lambda r, v: pm.logp(pm.Poisson.dist(v.x * pt.exp(v.b)), np.eye(N)[0]),
    "chain": lambda r, v: v.b[:9].reshape((3, 3))[v.z[:-1], v.z[1:]],
    "chain_as_logp": lambda r, v: pm.logp(
        pm.Categorical.dist(pt.special.softmax(v.b[:9].reshape((3, 3)), axis=1)[v.z[:-1]]), v.z[1:]
    ),
    "chain_as_switch": lambda r, v: pm.logp(
        pm.Bernoulli.dist(pm.math.switch(v.x[:-1], pm.math.sigmoid(v.b[0]), 0.2)), v.x[1:]
    ),
    "potts": lambda r, v: v.b[0] * pt.eq(v.z, pt.roll(v.z, 3)).sum(),
    "three_sites": lambda r, v: v.data * v.x[pick(r)] * v.z[pick(r)] * v.x[pick(r)],
    "repeated_indices": lambda r, v: pt.sin(v.z[v.index] + 2.0 * v.z[[0, 1] * (N // 2)] * v.b),
    "rarely_active": lambda r, v: 7.0 * pt.all(v.x[:3]) * pt.eq(v.z[0], 2) + 5.0 * pt.prod(v.x),
    "sparse_quadratic": lambda r, v: v.x @ (v.b[1] * sparse_matrix(r)) @ v.x,
    "dense_quadratic": lambda r, v: v.z @ pt.outer(v.b, v.data) @ v.x,
    "sparse_op": lambda r, v: pt.tanh(
        pytensor.sparse.structured_dot(
            pytensor.sparse.as_sparse_variable(scipy.sparse.csr_matrix(sparse_matrix(r))),
            1.0 * v.x[:, None],
        )
    ),
    "einsum": lambda r, v: pt.einsum("i,ij,j->", 1.0 * v.x, sparse_matrix(r), 1.0 * v.z),
    "normal_predictor": lambda r, v: pm.logp(
        pm.Normal.dist(v.b[0] + r.normal(size=(N, N)) @ (v.x * v.b), pt.exp(v.b[1])), v.data
    ),
    "logistic_predictor": lambda r, v: pm.logp(
        pm.Bernoulli.dist(logit_p=(v.x * v.b) @ (v.data[:, None] * r.normal(size=(N, 9)))),
        np.eye(9)[0],
    ),
    "matrix_predictor": lambda r, v: pt.cos(
        r.normal(size=(5, N)) @ (v.z[:, None] * r.normal(size=(N, 3)))
    ),
    "count": lambda r, v: pt.gammaln(v.x.sum() + pt.exp(v.b[0])) - 0.1 * v.z.sum() * v.x.sum(),
    "class_counts": lambda r, v: pt.gammaln(pt.zeros(3)[v.z].inc(1) + 0.5),
    "group_sums": lambda r, v: pt.sqrt(pt.ones(4)[r.integers(4, size=N)].inc(v.x)),
    "function_of_energy": lambda r, v: pt.cos((v.x * pt.roll(v.z, 1)).sum() * v.b[2]),
    "infinite_summands": lambda r, v: pt.exp(pt.log(1.0 * v.x).sum()),
    "local_constraint": lambda r, v: pt.switch(pt.any((v.z[1:] - v.z[:-1]) > 1), -np.inf, 0.0),
    "total_constraint": lambda r, v: pt.switch(v.x.sum() >= N - 5, v.x @ v.data, -np.inf),
    "padded": lambda r, v: pt.concatenate([[1], v.x[:-1]]) * pt.zeros(N)[::2].set(v.z[:7]) * v.b,
    "site_chooses_site": lambda r, v: v.x[:3][v.z] * v.data,
    "sorted": lambda r, v: pt.sort(v.z * v.b) @ v.data,
    "changing_shape": lambda r, v: v.data[: v.z[0] + 1].sum() + v.b[v.x > 0].sum(),
    "cumulative": lambda r, v: pt.tanh(pt.cumsum(v.x - 0.5)),
}
PATHS = {
    "normal_predictor": "quadratic",
    "logistic_predictor": "linear",
    "matrix_predictor": "linear",
    "count": "linear",
    "class_counts": "linear",
    "function_of_energy": "linear",
    "sorted": "whole",
    "changing_shape": "whole",
    "cumulative": "whole",
    **dict.fromkeys(list(TERMS)[:9], "local"),
    "sparse_quadratic": "local",
    "local_constraint": "local",
}


def random_model(names, rng):
    with pm.Model() as model:
        pm.Bernoulli("x", rng.uniform(0.2, 0.8, N), initval=np.ones(N, dtype=int))
        pm.Categorical("z", [0.2, 0.3, 0.5], shape=N)
        pm.Normal("b", shape=N)
        pm.Data("data", rng.normal(size=N))
        pm.Data("index", pick(rng))
        for name in names:
            pm.Potential(name, TERMS[name](rng, model))
    return model


def assert_changes_match(step, rng, rounds=2):
    logp, point = full_logp(step.model), step.model.initial_point()
    pairs = np.array([(i, j) for i, j in rng.integers(N, size=(6, 2))])
    pairs = np.concatenate([pairs, pairs + N])
    for _ in range(rounds):
        point["b"] = rng.normal(size=N)
        point, _ = step.step(point)
        row = np.concatenate(list(point.values())).astype(float)
        flips, swaps = log_changes(
            step.density.function().state, row.copy(), pairs, np.zeros((0, 3))
        )
        here = logp(point)
        assert np.isfinite(here)
        for i, digit in itertools.product(range(2 * N), range(3)):
            moved = row.copy()
            moved[i] = digit
            exact = logp(as_point(moved, point)) - here if i >= N or digit < 2 else -np.inf
            assert flips[i, digit] == pytest.approx(exact, abs=1e-9)
        for (i, j), change in zip(pairs, swaps):
            moved = row.copy()
            moved[[i, j]] = row[[j, i]]
            assert change == pytest.approx(logp(as_point(moved, point)) - here, abs=1e-9)


@pytest.mark.parametrize("name", TERMS)
def test_each_term_matches_the_full_model(name):
    rng = np.random.default_rng(0)
    step = ps.SingleSiteFlip(model=random_model([name], rng), rng=0)
    paths = {path for owner, path, _ in step.density.function().paths if owner == name}
    if name in PATHS:
        assert paths == {PATHS[name]}, step.explain()
    assert_changes_match(step, rng)


@pytest.mark.parametrize("seed", range(6))
def test_random_models_match_before_and_after_new_data(seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng.choice(list(TERMS), 5, replace=False).tolist(), rng)
    step = ps.SingleSiteFlip(model=model, rng=seed, moves=("flip", "swap"))
    assert_changes_match(step, rng, rounds=1)
    for new in ({"data": rng.normal(size=N)}, {"index": pick(rng)}):
        pm.set_data(new, model=model)
        assert_changes_match(step, rng, rounds=1)


def test_the_comparison_fails_on_a_wrong_table():
    rng = np.random.default_rng(0)
    step = ps.SingleSiteFlip(model=random_model(["potts"], rng))
    state = step.density.function().state
    state.work[state.position[0]] += 1e-6
    with pytest.raises(AssertionError):
        assert_changes_match(step, rng)


@pytest.mark.parametrize("spelling", ["roll", "slices", "edges", "matrix"])
def test_every_spelling_of_ising_is_local(spelling):
    step = ps.SingleSiteFlip(model=models.ising(8, spelling=spelling))
    assert {path for _, path, _ in step.density.function().paths} == {"local"}


def test_a_slow_term_is_named_and_drags_no_other():
    model = random_model(["labels", "sorted"], np.random.default_rng(0))
    lines = ps.SingleSiteFlip(model=model).explain().splitlines()
    [slow] = [line for line in lines if "whole" in line]
    assert slow.startswith("sorted") and "SortOp" in slow
    assert any(line.startswith("labels") and "local" in line for line in lines)


def test_new_data_may_change_sparsity_and_size():
    with pm.Model():
        matrix = pm.Data("J", np.zeros((20, 20)))
        x = pm.Bernoulli("x", 0.5, shape=matrix.shape[0])
        pm.Potential("field", x @ matrix @ x)
        step = ps.SingleSiteFlip(rng=0)
        for size in (20, 24):
            pm.set_data({"J": 50.0 * np.eye(size)})
            point, _ = step.step({"x": np.zeros(size, dtype=int)})
            assert point["x"].tolist() == [1] * size
