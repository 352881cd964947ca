"""Models that the tests and the benchmarks share."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def torus_edges(side):
    index = np.arange(side * side).reshape(side, side)
    first = np.concatenate([index.ravel(), index.ravel()])
    second = np.concatenate([np.roll(index, 1, 0).ravel(), np.roll(index, 1, 1).ravel()])
    return first, second


def ising(side, coupling=0.42, spelling="roll", record=True):
    """The Ising torus. ``model.energy`` is the sum over edges, ``model.magnet`` over spins."""
    with pm.Model() as model:
        x = pm.Bernoulli("x", 0.5, shape=(side, side))
        s = 2 * x - 1
        first, second = torus_edges(side)
        if spelling == "roll":
            energy = (s * (pt.roll(s, 1, 0) + pt.roll(s, 1, 1))).sum()
        elif spelling == "slices":
            energy = (s[1:] * s[:-1]).sum() + (s[:, 1:] * s[:, :-1]).sum()
            energy += (s[0] * s[-1]).sum() + (s[:, 0] * s[:, -1]).sum()
        elif spelling == "edges":
            energy = (s.ravel()[first] * s.ravel()[second]).sum()
        else:
            matrix = np.zeros((side * side, side * side))
            np.add.at(matrix, (first, second), 1.0)
            energy = s.ravel() @ (matrix + matrix.T) @ s.ravel() / 2
        pm.Potential("field", pm.Data("coupling", coupling) * energy)
        if record:
            pm.Deterministic("W", energy)
    model.energy, model.magnet, model.absolute = energy, s.sum(), abs(s.sum())
    return model


def poisson_binomial(d):
    with pm.Model() as model:
        pm.Bernoulli("x", 1 / (np.arange(d) + 2.0))
    return model


def poisson_binomial_law(d):
    law = np.ones(1)
    for p in 1 / (np.arange(d) + 2.0):
        law = np.convolve(law, [1 - p, p])
    return law


def mixture(n):
    rng = np.random.default_rng(0)
    y = rng.normal(np.array([-3.0, 0.0, 3.0])[rng.integers(3, size=n)])
    with pm.Model() as model:
        w = pm.Dirichlet("w", np.ones(3))
        mu = pm.Normal("mu", [-3.0, 0.0, 3.0], 1.0)
        sigma = pm.HalfNormal("sigma", 1.0, shape=3)
        z = pm.Categorical("z", w, shape=n)
        pm.Normal("y", mu[z], sigma[z], observed=y)
    return model


def hidden_markov(n):
    rng = np.random.default_rng(0)
    y = rng.normal(np.array([-2.0, 0.0, 2.0])[np.cumsum(rng.random(n) < 0.1) % 3])
    with pm.Model() as model:
        transition = pm.Dirichlet("T", np.ones((3, 3)) + 5 * np.eye(3))
        mu = pm.Normal("mu", [-2.0, 0.0, 2.0], 0.5)
        z = pm.Categorical("z", np.ones(3) / 3, shape=n)
        pm.Potential("chain", pt.log(transition[z[:-1], z[1:]]).sum())
        pm.Normal("y", mu[z], 1.0, observed=y)
    return model


SCHOOL_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SCHOOL_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
# mu and theta integrated in closed form, tau by adaptive quadrature.
SCHOOL_MEANS = {
    "mu": 4.39682071,
    "tau": 3.59770548,
    "theta": [
        6.2118842,
        4.94017842,
        3.9270044,
        4.75709829,
        3.61547702,
        4.04261264,
        6.29672413,
        4.85425332,
    ],
}


def eight_schools(centred=False):
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu = pm.Normal("mu", 0.0, 5.0)
        tau = pm.HalfCauchy("tau", 5.0)
        if centred:
            theta = pm.Normal("theta", mu, tau, dims="school")
        else:
            eta = pm.Normal("eta", dims="school")
            theta = pm.Deterministic("theta", mu + tau * eta, dims="school")
        pm.Normal("y", theta, SCHOOL_ERRORS, observed=SCHOOL_EFFECTS, dims="school")
    return model


def logistic_data(rows):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 7))])
    return x, rng.logistic(size=rows) < x @ rng.normal(0, 0.7, size=8)


def logistic(rows=200):
    x, y = logistic_data(rows)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0.0, 2.5, shape=8)
        pm.Bernoulli("y", logit_p=x @ beta, observed=y)
    return model


def diabetes_data():
    from sklearn.datasets import load_diabetes

    x, y = load_diabetes(return_X_y=True)
    return (x - x.mean(0)) / x.std(0), (y - y.mean()) / y.std()


def linear_diabetes():
    x, y = diabetes_data()
    with pm.Model() as model:
        beta = pm.Normal("beta", 0.0, 1.0, shape=10)
        pm.Normal("y", x @ beta, pm.HalfNormal("sigma", 1.0), observed=y)
    return model


def varying_intercepts(groups=85, rows=919):
    rng = np.random.default_rng(0)
    group = rng.choice(groups, rows, p=rng.dirichlet(np.ones(groups)))
    x = (rng.random(rows) < 0.17).astype(float)
    y = rng.normal(rng.normal(1.5, 0.32, groups)[group] - 0.66 * x, 0.73)
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0.0, 5.0), pm.HalfNormal("tau", 1.0)
        a = pm.Normal("a", mu, tau, shape=groups)
        mean = a[group] + pm.Normal("b", 0.0, 5.0) * x
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1.0), observed=y)
    return model


def saturating_data():
    rng = np.random.default_rng(0)
    x = rng.uniform(0.3, 1.0, 100)
    return x, rng.normal(0.5 + 1.5 * np.tanh(1.2 * x), 0.3)


def saturating_curve():
    """The predictor's range is narrow, so the height and the rate lie along a curved ridge."""
    x, y = saturating_data()
    with pm.Model() as model:
        a, w, rate = pm.Normal("a"), pm.HalfNormal("w", 2.0), pm.Gamma("rate", 3.0, 2.0)
        pm.Normal("y", a + w * pt.tanh(rate * x), pm.HalfNormal("sigma"), observed=y)
    return model


def fitted_values(rows, size=10, stored=True):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, size - 2))
    with pm.Model() as model:
        mean = pm.Normal("alpha") + x @ pm.Normal("beta", shape=size - 2)
        mean = pm.Deterministic("fitted", mean) if stored else mean
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=rng.normal(x[:, 0]))
    return model


def g_prior():
    """Selection on the diabetes data, with the coefficients and the noise integrated out."""
    x, y = diabetes_data()
    n, gram, moment = len(y), x.T @ x, x.T @ y
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=10)
        kept = gram * z[:, None] * z + pt.diag(1.0 - z)
        explained = (z * moment) @ pt.linalg.solve(kept, z * moment) / (y @ y)
        fit = (n - 1 - z.sum()) * np.log1p(n) - (n - 1) * pt.log1p(n * (1 - explained))
        pm.Potential("marginal", fit / 2)
    return model


def small_mixed():
    with pm.Model() as model:
        z, b = pm.Bernoulli("z", 0.3), pm.Normal("b")
        pm.Normal("y", z * b, 0.6, observed=pm.Data("y_seen", 1.2))
    return model


def summed_and_collapsed():
    """The indicator of ``small_mixed``, beside a label that is summed."""
    model = small_mixed()
    with model:
        pm.Poisson("count", 1.0 + pm.Bernoulli("label", 0.5), observed=2)
    return model
