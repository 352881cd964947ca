"""The Anderson-Darling law."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pymc_stein as ps
from pymc_stein.graph.evaluation import Evaluator
from tests.exact import assert_covers, assert_mean, run_step, sample

# z, log density and both log tails, from the 1952 series in 60-digit arithmetic.
Z, LOGPDF, LOGCDF, LOGSF = np.array(
    [
        [0.02, -51.00742287767706, -59.03338861354391, -2.3021047295739077e-26],
        [0.1, -5.705722251735842, -10.480520462338506, -2.807849932373561e-05],
        [0.5, 0.020373357995488835, -1.3736323578208625, -0.29193862067286647],
        [1.0, -0.6444919413696674, -0.44202537360669913, -1.0292727922632634],
        [1.933, -2.0595815493546694, -0.10535454146258685, -2.302638862357357],
        [2.492, -2.8060841453782848, -0.05131664872300602, -2.9952886447796314],
        [5.0, -5.7586367759635575, -0.0028785603870515736, -5.851903910354807],
        [10.0, -11.142091444019952, -1.3815130839166462e-05, -11.189753036386543],
        [40.0, -41.859762012158, -6.534126441475955e-19, -41.87207810258271],
    ]
).T
VARIANCE = 2 * np.pi**2 / 3 - 6
LAW = ps.AndersonDarling.scipy


def value(expression):
    return Evaluator({}).value(expression)


def test_both_faces_match_the_series():
    dist = ps.AndersonDarling.dist()
    for found in [
        (LAW.logpdf(Z), LAW.logcdf(Z), LAW.logsf(Z)),
        [value(f(dist, Z)) for f in (pm.logp, pm.logcdf, pm.logccdf)],
    ]:
        np.testing.assert_allclose(found, [LOGPDF, LOGCDF, LOGSF], rtol=0, atol=1e-9)
    np.testing.assert_allclose(LAW.logsf(Z), LOGSF, rtol=1e-9)
    for points in (LAW.ppf([0.9, 0.95, 0.99]), value(pm.icdf(dist, [0.9, 0.95, 0.99]))):
        np.testing.assert_allclose(points, [1.9329578, 2.4923672, 3.8781250], atol=5e-8)


def test_tails_stay_finite_and_monotone():
    z = np.geomspace(1e-8, 1e8, 20_001)
    assert np.isfinite([LAW.logpdf(z), LAW.logcdf(z), LAW.logsf(z)]).all()
    assert (np.diff(LAW.logcdf(z)) >= 0).all() and (np.diff(LAW.logsf(z)) <= 0).all()
    p = 10.0 ** -np.arange(1, 300, 7)
    np.testing.assert_allclose([LAW.cdf(LAW.ppf(p)), LAW.sf(LAW.isf(p))], [p, p], rtol=1e-10)
    edge = np.array([-1.0, 0.0, np.inf])
    assert (value(pm.logp(ps.AndersonDarling.dist(), edge)) == -np.inf).all()
    assert value(pm.logcdf(ps.AndersonDarling.dist(), edge)).tolist() == [-np.inf, -np.inf, 0]


def test_moments_gradient_and_draws():
    moments = [integrate.quad(lambda z, k=k: z**k * LAW.pdf(z), 0, 60)[0] for k in range(3)]
    np.testing.assert_allclose(moments, [1, 1, 1 + VARIANCE], rtol=1e-8)
    z = pt.dvector()
    slope = Evaluator({z: Z}).value(pt.grad(pm.logp(ps.AndersonDarling.dist(), z).sum(), z))
    difference = (LAW.logpdf(Z * (1 + 1e-6)) - LAW.logpdf(Z * (1 - 1e-6))) / (2e-6 * Z)
    np.testing.assert_allclose(slope, difference, rtol=1e-6, atol=1e-6)
    draws = pm.draw(ps.AndersonDarling.dist(shape=(50, 100)), random_seed=1)
    assert draws.shape == (50, 100) and stats.kstest(draws.ravel(), LAW.cdf).pvalue > 0.001


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        ps.AndersonDarling("a")
    return model


@pytest.mark.parametrize(
    "make",
    [
        lambda: ps.MetropolisHastings("a", proposal=lambda a: pm.LogNormal.dist(a, 1.5 * a)),
        ps.LognormalMetropolis,
    ],
)
def test_our_steps_sample_it(model, make):
    with model:
        a = np.exp(run_step(make(), 20_000, tune=200)[0][:, 0])
    assert_mean(a, 1.0)
    assert_mean((a - 1) ** 2, VARIANCE)
    result = ps.control_variates({"a": a}, "a", model=model)
    assert_covers(result, 1.0)
    assert result["gain"] > 2  # A slow chain with a long tail claims far less than it gains.


def test_nuts_samples_it(model):
    assert_mean(sample(model, target_accept=0.9).posterior["a"].values.ravel(), 1.0)
