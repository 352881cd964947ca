"""Seeded properties of the array code."""

import numpy as np
import pytest
from scipy import stats

from pymc_stein.histogram.ratios import Visits, reconcile
from pymc_stein.numerics import diagnostics, regression
from pymc_stein.numerics.bumps import Bumps
from pymc_stein.numerics.order_statistics import SortedColumns
from pymc_stein.numerics.polynomials import polynomial_controls
from pymc_stein.numerics.stacking import Stack
from pymc_stein.numerics.standard_errors import BatchSums, standard_error
from tests.exact import autoregression

seeds = pytest.mark.parametrize("seed", range(5))
FOLDS = [slice(k, k + 100) for k in range(0, 500, 100)]


@seeds
def test_error_bars_scale_with_the_values_and_not_the_weights(seed):
    rng = np.random.default_rng(seed)
    values, weights = autoregression(rng, 0.6, (3, 200, 4)), rng.random((3, 200))
    error = BatchSums(values * weights[..., None], weights).noise().error
    np.testing.assert_allclose(
        BatchSums((1e-200 * values) * weights[..., None] * 7, weights * 7).noise().error,
        1e-200 * error,
    )
    np.testing.assert_allclose(standard_error(values + 1e3), standard_error(values))
    assert (standard_error(values, cautious=True) > standard_error(values)).all()


@seeds
def test_a_fold_never_sees_its_own_targets(seed):
    rng = np.random.default_rng(seed)
    controls, rows = rng.normal(size=(500, 6)), regression.Rows(np.ones(500), FOLDS, 4)
    targets = controls @ rng.normal(size=(6, 2)) + 0.1 * rng.normal(size=(500, 2))
    changed = targets.copy()
    changed[FOLDS[2]] += 0.1 * rng.normal(size=(100, 2))
    first, second = (regression.fit(controls, y, rows, [6]).dense for y in (targets, changed))
    np.testing.assert_allclose(first[2], second[2], atol=1e-10)
    assert not np.allclose(first[1], second[1], atol=1e-6)


@seeds
def test_collinear_and_empty_controls_leave_an_exact_fit_exact(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(500, 3))
    controls = [x[:, :1], 1e8 * x[:, :1], x[:, 1:2], 0 * x[:, :1], np.full((500, 1), 0.0)]
    target, stack = 5 + 2 * x[:, :1] - x[:, 1:2], Stack(5, 4)
    for fold, part in enumerate(FOLDS):
        stack.add(fold, target[part], [c[part] for c in controls], np.ones(100))
    np.testing.assert_allclose(
        target - sum(c * k for c, k in zip(controls, stack.choose([])[0])), 5, atol=1e-8
    )


@seeds
def test_ratios_recover_any_reversible_chain(seed):
    rng = np.random.default_rng(seed)
    logs, links = (
        30 * rng.normal(size=15),
        np.triu(rng.random((15, 15)) < 0.3, 1) | np.eye(15, k=1, dtype=bool),
    )
    source, target = np.nonzero(links | links.T)
    rates = np.exp(np.minimum(logs[target] - logs[source], 0)) / 15
    found = reconcile(Visits(np.arange(15), np.zeros(15), np.arange(15) % 3), source, target, rates)
    np.testing.assert_allclose(found.law.log - found.law.log[0], logs - logs[0], atol=1e-9)


@seeds
def test_quantiles_match_numpy(seed):
    rng = np.random.default_rng(seed)
    values, weights, p = rng.normal(size=(101, 3)), rng.random(101), rng.random(4)
    np.testing.assert_allclose(
        SortedColumns(values, None).quantiles(p[:, None]), np.quantile(values, p, axis=0)
    )
    weighted = np.quantile(values, p, axis=0, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(SortedColumns(values, weights).quantiles(p[:, None]), weighted)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_pareto_shapes(shape, rng):
    found = [
        diagnostics.pareto_shape(x)
        for x in stats.genpareto(shape).rvs((20, 20_000), random_state=rng)
    ]
    assert np.mean(found) == pytest.approx(shape, abs=0.06)


def test_the_test_of_means_is_quiet_on_skewed_sticky_series_and_sees_a_shift_of_one_sd(rng):
    series = np.exp(autoregression(rng, 0.7, (4, 500, 300))) - np.exp(0.5)
    assert diagnostics.surprise(series).max() < 1 < diagnostics.surprise(series + 2.2).min()


def test_heavy_tails_are_told_from_skew_and_from_a_small_far_mode(rng):
    cut_short = np.clip(rng.standard_cauchy(4000), -400, 400)
    others = [rng.gamma(0.5, size=4000), rng.normal(50.0 * (rng.random(4000) < 0.03))]
    found = diagnostics.heavy_tailed(np.column_stack([cut_short, *others]), shoulders=True)
    assert found.tolist() == [True, False, False]


def test_the_ridge_does_not_bias_an_exact_fit_on_nearly_equal_controls():
    controls = np.random.default_rng(0).normal(size=(400, 2)) @ [[1.0, 1.0], [0.0, 1e-3]]
    rows = regression.Rows(np.ones(400), [slice(0, 200), slice(200, 400)], 1)
    found = regression.fit(controls, controls @ [[1.0], [-1.0]], rows, [2])
    # The ridge alone is off by its ratio to the least eigenvalue, about 4e-5.
    np.testing.assert_allclose(found.dense[:, :, 0], [[1.0, -1.0]] * 2, rtol=1e-7)


@seeds
def test_the_controls_of_bumps_have_mean_zero_under_a_skewed_law(seed):
    """By the trapezoid rule, for two coupled logs of Gamma variables."""
    rng = np.random.default_rng(seed)
    training = rng.normal(size=(200, 2)) @ rng.normal(size=(2, 2))
    bumps = Bumps.along(training, np.tanh(training @ rng.normal(size=2)))
    x = np.stack(np.meshgrid(*[np.linspace(-9, 4, 400)] * 2), axis=-1).reshape(-1, 2)
    law = np.exp((3 * x - np.exp(x)).sum(axis=1) - 0.5 * (x[:, 0] - x[:, 1]) ** 2)
    controls = bumps.controls(x, 3 - np.exp(x) - (x - x[:, ::-1]))
    assert np.all(np.abs(law @ controls) < 1e-8 * (law @ np.abs(controls)).max())
    assert Bumps.along(training, np.ones(200)) is None


@pytest.mark.parametrize("degree", [3, 4])
def test_polynomial_controls_have_mean_zero(degree):
    """Gauss-Hermite quadrature is exact for polynomials under a normal law."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    x = np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1).reshape(-1, 3)
    law = np.einsum("i,j,k->ijk", weights, weights, weights).ravel()
    controls = polynomial_controls(x + np.array([0.3, -1.0, 0.5]), -x, degree)
    assert np.linalg.matrix_rank(controls) == {3: 7, 4: 15}[degree]
    np.testing.assert_allclose(law @ controls, 0.0, atol=1e-11)
