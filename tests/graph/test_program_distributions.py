"""Every distribution's density and gradient: inside, at the edges, and with invalid parameters."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from tests.graph.reference import assert_close, by_pytensor, gradient_graph

# Each has a value, and then its parameters.
UNIVARIATE = {
    "AsymmetricLaplace": (0.3, {"kappa": 1.2, "mu": 0.1, "b": 2.0}),
    "Beta": (0.3, {"alpha": 2.0, "beta": 3.0}),
    "Cauchy": (0.3, {"alpha": 0.1, "beta": 3.0}),
    "ChiSquared": (0.3, {"nu": 3.0}),
    "ExGaussian": (0.3, {"mu": 0.1, "sigma": 1.5, "nu": 0.7}),
    "Exponential": (0.3, {"lam": 2.0}),
    "Gamma": (0.3, {"alpha": 2.0, "beta": 3.0}),
    "Gumbel": (0.3, {"mu": 0.1, "beta": 3.0}),
    "HalfCauchy": (0.3, {"beta": 3.0}),
    "HalfNormal": (0.3, {"sigma": 3.0}),
    "HalfStudentT": (0.3, {"nu": 4.0, "sigma": 3.0}),
    "InverseGamma": (0.3, {"alpha": 2.0, "beta": 3.0}),
    "Kumaraswamy": (0.3, {"a": 2.0, "b": 3.0}),
    "Laplace": (0.3, {"mu": 0.1, "b": 3.0}),
    "LogNormal": (0.3, {"mu": 0.1, "sigma": 3.0}),
    "Logistic": (0.3, {"mu": 0.1, "s": 3.0}),
    "LogitNormal": (0.3, {"mu": 0.1, "sigma": 3.0}),
    "Moyal": (0.3, {"mu": 0.1, "sigma": 3.0}),
    "Normal": (0.3, {"mu": 0.1, "sigma": 3.0}),
    "Pareto": (1.3, {"alpha": 2.0, "m": 1.0}),
    "Rice": (0.3, {"nu": 2.0, "sigma": 1.5}),
    "SkewNormal": (0.3, {"mu": 0.1, "sigma": 3.0, "alpha": 2.0}),
    "SkewStudentT": (0.3, {"a": 2.0, "b": 3.0, "mu": 0.1, "sigma": 1.5}),
    "StudentT": (0.3, {"nu": 4.0, "mu": 0.1, "sigma": 3.0}),
    "Triangular": (0.3, {"lower": 0.0, "c": 0.6, "upper": 1.0}),
    "TruncatedNormal": (0.3, {"mu": 0.1, "sigma": 3.0, "lower": 0.0, "upper": 1.0}),
    "Uniform": (0.3, {"lower": 0.0, "upper": 1.0}),
    "VonMises": (0.3, {"mu": 0.1, "kappa": 3.0}),
    "Wald": (0.3, {"mu": 1.1, "lam": 3.0}),
    "Weibull": (0.3, {"alpha": 2.0, "beta": 3.0}),
    "Bernoulli": (1, {"p": 0.3}),
    "BetaBinomial": (2, {"n": 5, "alpha": 2.0, "beta": 3.0}),
    "Binomial": (2, {"n": 5, "p": 0.3}),
    "DiscreteUniform": (2, {"lower": 0, "upper": 5}),
    "DiscreteWeibull": (2, {"q": 0.6, "beta": 1.3}),
    "Geometric": (2, {"p": 0.3}),
    "HyperGeometric": (2, {"N": 12, "k": 5, "n": 6}),
    "NegativeBinomial": (2, {"mu": 3.0, "alpha": 2.0}),
    "Poisson": (2, {"mu": 3.0}),
    "ZeroInflatedBinomial": (2, {"psi": 0.7, "n": 5, "p": 0.3}),
    "ZeroInflatedNegativeBinomial": (2, {"psi": 0.7, "mu": 3.0, "alpha": 2.0}),
    "ZeroInflatedPoisson": (2, {"psi": 0.7, "mu": 3.0}),
    "HurdlePoisson": (2, {"psi": 0.7, "mu": 3.0}),
    "HurdleNegativeBinomial": (2, {"psi": 0.7, "mu": 3.0, "alpha": 2.0}),
    "HurdleGamma": (0.3, {"psi": 0.7, "alpha": 2.0, "beta": 3.0}),
    "HurdleLogNormal": (0.3, {"psi": 0.7, "mu": 0.1, "sigma": 3.0}),
}
SIMPLEX = np.array([0.2, 0.3, 0.5])
VECTOR = np.array([0.3, -1.0, 0.7])
SPREAD = np.array([[2.0, 0.3, 0.1], [0.3, 1.0, -0.2], [0.1, -0.2, 1.5]])
RING = np.ones((3, 3)) - np.eye(3)
MULTIVARIATE = {
    "Categorical": (1, {"p": SIMPLEX}),
    "OrderedLogistic": (1, {"eta": 0.3, "cutpoints": np.array([-1.0, 0.5])}),
    "OrderedProbit": (1, {"eta": 0.3, "cutpoints": np.array([-1.0, 0.5])}),
    "Dirichlet": (SIMPLEX, {"a": np.array([1.0, 2.0, 3.0])}),
    "Multinomial": (np.array([0, 2, 3]), {"n": 5, "p": SIMPLEX}),
    "DirichletMultinomial": (np.array([0, 2, 3]), {"n": 5, "a": 3 * SIMPLEX}),
    "MvNormal": (VECTOR, {"mu": SIMPLEX, "cov": SPREAD}),
    "MvStudentT": (VECTOR, {"nu": 4.0, "mu": SIMPLEX, "scale": SPREAD}),
    "MatrixNormal": (RING, {"mu": SPREAD, "rowcov": SPREAD, "colcov": SPREAD + 1}),
}


def _blank(value):
    value = np.asarray(value)
    return pt.tensor(dtype=value.dtype.name, shape=value.shape)


def _edges(example):
    """The example, and then its first element and each other in turn at or past an edge."""
    rows = [example]
    for place in range(example.size):
        for number in (0.0, 1.0, -1.0):
            rows.append(example.copy())
            rows[-1][place] = number
    for number in (0.0, 1.0):
        rows += [np.append(number, row[1:]) for row in rows[4 : 1 + 3 * min(example.size, 5)]]
    return np.array(rows)


def _compare(layout, logp, reals, rows):
    program = Program(layout, [logp], reals)
    assert program.uncovered is None
    found = program(rows)
    with warnings.catch_warnings(action="ignore"):
        expected = by_pytensor(layout, [logp], rows)[:, 0]
        assert np.isfinite(expected[0])
        # Where the graph as written is 0 * inf, PyTensor's rewrites may make a number of it too.
        defined = ~np.isnan(expected)
        assert_close(found[defined, 0], expected[defined], 1e-7)
        if reals:
            inside = np.flatnonzero(np.isfinite(expected))[:6]
            slopes = by_pytensor(layout, gradient_graph(logp, reals), rows[inside])
            known = np.isfinite(slopes).all(axis=1)
            assert_close(found[inside, 1:][known], slopes[known], 1e-6)


@pytest.mark.parametrize("name", UNIVARIATE | MULTIVARIATE)
def test_log_density(name):
    value, parameters = (UNIVARIATE | MULTIVARIATE)[name]
    x = _blank(value)
    blanks = {key: _blank(number) for key, number in parameters.items()}
    layout = Layout({x: value} | {blanks[key]: number for key, number in parameters.items()})
    logp = pm.logp(getattr(pm, name).dist(**blanks), x)
    reals = [var for var in layout.point if var.dtype == "float64"]
    _compare(layout, logp, reals, _edges(layout.example))


@pytest.mark.parametrize("name", UNIVARIATE)
def test_log_distribution_function(name):
    value, parameters = UNIVARIATE[name]
    x = _blank(value)
    try:
        logcdf = pm.logcdf(getattr(pm, name).dist(**parameters), x)
    except NotImplementedError:
        pytest.skip("PyMC has none.")
    layout = Layout({x: value})
    if name in ("BetaBinomial", "HyperGeometric"):  # These sum over a range that changes.
        assert "ARange" in Program(layout, [logcdf]).uncovered
    else:
        _compare(layout, logcdf, [x] if x.dtype == "float64" else [], _edges(layout.example))


def _correlated_effects():
    sd = pm.Exponential.dist(1.0, shape=3)
    chol, _, _ = pm.LKJCholeskyCov("chol", n=3, eta=2.0, sd_dist=sd)
    pm.MvNormal("centred", np.zeros(3), chol=chol, shape=(5, 3))
    pm.Normal("y", chol @ pm.Normal("z", shape=(3, 20)), observed=np.ones((3, 20)))


def _correlations():
    pm.LKJCorr("correlations", n=3, eta=2.0)


def _precision():
    pm.MvNormal("y", tau=SPREAD * pm.Gamma("scale", 2, 1), observed=RING)


def _transforms():
    pm.ZeroSumNormal("sums", pm.HalfNormal("sigma"), shape=(3, 4), n_zerosum_axes=2)
    pm.Normal("ordered", shape=6, transform=pm.distributions.transforms.ordered)
    pm.Dirichlet("simplex", np.ones((2, 3)))
    pm.VonMises("angle", 0.0, 2.0)
    pm.Uniform("between", pm.Normal("low"), 10.0)
    pm.StickBreakingWeights("sticks", pm.Gamma("alpha", 2, 1), K=4)


def _truncation_and_censoring():
    mu = pm.Normal("mu")
    scale = pm.HalfNormal("scale")
    pm.Truncated("a", pm.Logistic.dist(mu, scale), -1, 2, observed=VECTOR)
    pm.Truncated("b", pm.Gamma.dist(2.0, scale), 0.1, 2)
    pm.Truncated("c", pm.Poisson.dist(scale), 1, 6, observed=[1, 6])
    pm.Censored("d", pm.Normal.dist(mu, scale), -1.0, 0.7, observed=VECTOR)
    pm.Censored("e", pm.Weibull.dist(scale, pt.exp(mu)), None, 0.5, observed=SIMPLEX)


def _censored_shapes():
    shape = pm.Gamma("shape", 2, 1)
    pm.Censored("a", pm.Gamma.dist(shape, 2.0), 0.2, 0.5, observed=SIMPLEX)
    pm.Truncated("b", pm.StudentT.dist(shape), -1.5, 2.0, observed=VECTOR)
    pm.Truncated("c", pm.NegativeBinomial.dist(3.0, shape), 1, None, observed=[1, 6])


def _mixtures():
    w = pm.Dirichlet("w", np.ones(3))
    pm.NormalMixture("a", w, pm.Normal("mu", shape=3), 1.0, observed=VECTOR)
    parts = [pm.Exponential.dist(w[0]), pm.Gamma.dist(2.0, w[1]), pm.HalfNormal.dist()]
    pm.Mixture("b", w, parts, observed=SIMPLEX)


def _series():
    sigma = pm.HalfNormal("sigma")
    pm.GaussianRandomWalk("walk", 0.1, sigma, init_dist=pm.Normal.dist(), steps=6)
    rho = pm.Normal("rho", shape=2)
    pm.AR("ar", rho, sigma, init_dist=pm.Normal.dist(shape=2), ar_order=2, steps=6)


def _recursions():
    sigma = pm.HalfNormal("sigma")
    pm.GARCH11("garch", sigma, 0.2, 0.3, 1.0, observed=np.tile(VECTOR, 4))
    start = pm.Normal.dist()
    pm.EulerMaruyama("sde", 0.1, lambda x, s: (-x, s), (sigma,), init_dist=start, steps=5)
    start = pm.MvNormal.dist(np.zeros(3), SPREAD)
    pm.MvGaussianRandomWalk("walk", np.zeros(3), cov=sigma * SPREAD, init_dist=start, steps=3)


def _others():
    eta = pm.Flat("eta")
    pm.OrderedMultinomial("counts", eta, np.array([-1.0, 0.5]), n=5, observed=[0, 2, 3])
    pm.DiracDelta("point", pt.floor(pt.sigmoid(eta)), observed=0.0)
    scale = SPREAD * pt.exp(pm.HalfFlat("size"))
    pm.Potential("wishart", pm.logp(pm.Wishart.dist(4, scale), SPREAD))


def _spatial():
    tau = pm.Gamma("tau", 2, 1)
    pm.CAR("car", np.zeros(3), RING, pm.Beta("alpha", 1, 1), tau[None])
    pm.ICAR("icar", RING.astype(int), tau)


def _kronecker():
    covs = [SPREAD * pm.HalfNormal("scale"), SPREAD[:2, :2]]
    pm.KroneckerNormal("y", np.zeros(6), covs=covs, sigma=0.5, observed=np.arange(6.0))


def _kernel():
    return pm.HalfNormal("eta") ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("length", 2, 1))


def _gaussian_processes():
    x = np.linspace(0, 5, 15)[:, None]
    kernel = _kernel()
    pm.gp.Latent(cov_func=kernel).prior("f", x)
    seasonal = kernel + pm.gp.cov.Periodic(1, 2.0, 1.0)
    pm.gp.Marginal(cov_func=seasonal).marginal_likelihood("y", x, np.sin(x[:, 0]), 0.3)
    pm.Normal("sum", pm.modelcontext(None)["f"].sum(), observed=1.0)


def _basis_approximation():
    x = np.linspace(0, 5, 40)[:, None]
    f = pm.gp.HSGP([10], c=1.5, cov_func=_kernel()).prior("f", x)
    pm.Bernoulli("y", logit_p=f, observed=x[:, 0] > 2)


MODELS = [
    _correlated_effects,
    _correlations,
    _precision,
    _transforms,
    _truncation_and_censoring,
    _censored_shapes,
    _mixtures,
    _series,
    _recursions,
    _others,
    _spatial,
    _kronecker,
    _gaussian_processes,
    _basis_approximation,
]


@pytest.mark.parametrize("write", MODELS, ids=lambda write: write.__name__)
def test_model(write):
    with pm.Model() as model:
        write()
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        start = model.initial_point()
    layout = Layout({var: start[var.name] for var in model.value_vars})
    rows = np.random.default_rng(0).normal(0, 0.5, (2, layout.size))
    logp = model.logp()
    program = Program(layout, [logp], model.value_vars)
    assert program.uncovered is None
    found = program(rows)
    assert np.isfinite(found).all()
    expected = by_pytensor(layout, [logp, *gradient_graph(logp, model.value_vars)], rows)
    assert_close(found, expected, 1e-6)
