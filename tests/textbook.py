"""Models with discrete variables, as textbooks write them, on simulated data.

Each takes a size. Priors keep the classes in order, so that all chains find the same mode.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit


def _states(rng, transition, shape):
    """Paths of a Markov chain along the last axis."""
    z, cumulative = np.zeros(shape, dtype=int), np.cumsum(transition, axis=1)
    z[..., 0] = rng.integers(len(transition), size=shape[:-1])
    for t in range(1, shape[-1]):
        z[..., t] = (rng.random((*shape[:-1], 1)) > cumulative[z[..., t - 1]]).sum(axis=-1)
    return z


def mixture_data(n):
    rng = np.random.default_rng(0)
    return rng.normal(np.array([-2.5, 0.0, 3.0])[rng.choice(3, n, p=[0.3, 0.4, 0.3])])


def mixture_priors():
    w = pm.Dirichlet("w", np.ones(3))
    ordered = pm.distributions.transforms.ordered
    mu = pm.Normal("mu", [-2.5, 0.0, 3.0], 2.0, transform=ordered)
    return w, mu, pm.HalfNormal("sigma", 2.0)


def mixture(n=2000):
    with pm.Model() as model:
        w, mu, sigma = mixture_priors()
        z = pm.Categorical("z", w, shape=n)
        pm.Normal("y", mu[z], sigma, observed=mixture_data(n))
    return model


def zero_inflation_data(n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    return x, rng.poisson(np.exp(0.3 + 0.5 * x)) * (rng.random(n) < 0.7)


def zero_inflation(n=500):
    x, y = zero_inflation_data(n)
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Beta("psi", 1, 1), shape=n)
        beta = pm.Normal("beta", 0, 2, shape=2)
        pm.Poisson("y", z * pm.math.exp(beta[0] + beta[1] * x), observed=y)
    return model


def occupancy_data(n):
    rng = np.random.default_rng(0)
    forest, wind = rng.normal(size=n), rng.normal(size=(n, 3))
    z = rng.random(n) < expit(0.2 + forest)
    return forest, wind, (z[:, None] & (rng.random((n, 3)) < expit(-1 - 0.5 * wind))).astype(int)


def occupancy_priors(forest, wind):
    beta, alpha = pm.Normal("beta", 0, 2, shape=2), pm.Normal("alpha", 0, 2, shape=2)
    return pm.math.invlogit(beta[0] + beta[1] * forest), pm.math.invlogit(
        alpha[0] + alpha[1] * wind
    )


def occupancy(n=1000):
    forest, wind, y = occupancy_data(n)
    with pm.Model() as model:
        psi, p = occupancy_priors(forest, wind)
        z = pm.Bernoulli("z", psi)
        pm.Bernoulli("y", z[:, None] * p, observed=y)
        pm.Deterministic("occupied", z.sum())
    return model


def dynamic_occupancy(n=100, years=6):
    rng = np.random.default_rng(0)
    y = rng.binomial(3, 0.4 * _states(rng, [[0.8, 0.2], [0.25, 0.75]], (n, years)))
    with pm.Model() as model:
        psi, phi, gamma, p = (pm.Beta(name, 1, 1) for name in ("psi", "phi", "gamma", "p"))
        z = [pm.Bernoulli("z0", psi, shape=n)]
        for t in range(1, years):
            z.append(pm.Bernoulli(f"z{t}", z[-1] * phi + (1 - z[-1]) * gamma))
        pm.Binomial("y", 3, pt.stack(z, axis=1) * p, observed=y)
    return model


def cormack_jolly_seber(n=200, occasions=5):
    rng = np.random.default_rng(0)
    alive = np.cumprod(rng.random((n, occasions)) < 0.75, axis=1)
    y = alive * (rng.random((n, occasions)) < 0.5)
    with pm.Model() as model:
        phi, p, z = pm.Uniform("phi", 0, 1), pm.Uniform("p", 0, 1), np.ones(n)
        for t in range(occasions):
            z = pm.Bernoulli(f"z{t}", phi * z)
            pm.Bernoulli(f"y{t}", p * z, observed=y[:, t])
    return model


def capture_recapture(n=400):
    rng = np.random.default_rng(0)
    y = np.append(rng.binomial(5, 0.25, n // 2), np.zeros(n - n // 2, dtype=int))
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Uniform("omega", 0, 1), shape=n)
        pm.Binomial("y", 5, z * pm.Uniform("p", 0, 1), observed=y)
        pm.Deterministic("N", z.sum())
    return model


def dawid_skene(n=200, raters=4, classes=3):
    rng = np.random.default_rng(0)
    item, rater = np.nonzero(rng.random((n, raters)) < 0.9)
    right = rng.integers(classes, size=n)[item]
    y = np.where(rng.random(item.size) < 0.75, right, rng.integers(classes, size=item.size))
    with pm.Model() as model:
        prior = np.ones((raters, classes, classes)) + 6 * np.eye(classes)
        confusion = pm.Dirichlet("confusion", prior)
        z = pm.Categorical("z", pm.Dirichlet("prevalence", np.full(classes, 3.0)), shape=n)
        pm.Categorical("y", confusion[rater, z[item]], observed=y)
    return model


def latent_class(n=500, items=6):
    rng = np.random.default_rng(0)
    y = rng.random((n, items)) < np.array([[0.2], [0.75]])[(rng.random(n) < 0.4).astype(int)]
    with pm.Model() as model:
        p = pm.Beta("p", np.array([[2.0], [6.0]]), np.array([[6.0], [2.0]]), shape=(2, items))
        z = pm.Categorical("z", pm.Dirichlet("w", np.ones(2)), shape=n)
        pm.Bernoulli("y", p[z], observed=y)
    return model


def hidden_markov_data(n):
    rng = np.random.default_rng(0)
    return rng.normal(1.2 * _states(rng, [[0.95, 0.05], [0.05, 0.95]], (n,)) - 0.6)


def hidden_markov_priors():
    transition = pm.Dirichlet("T", np.ones((2, 2)) + 8 * np.eye(2))
    mu = pm.Normal("mu", [-0.6, 0.6], 1.0, transform=pm.distributions.transforms.ordered)
    return transition, mu, pm.HalfNormal("sigma", 2.0)


def hidden_markov(n=1000):
    with pm.Model() as model:
        transition, mu, sigma = hidden_markov_priors()
        z = pm.Categorical("z", [0.5, 0.5], shape=n)
        pm.Potential("chain", pt.log(transition[z[:-1], z[1:]]).sum())
        pm.Normal("y", mu[z], sigma, observed=hidden_markov_data(n))
    return model


def switching_autoregression(n=400):
    """Hamilton's model, in which an observation depends on this regime and on the last."""
    rng = np.random.default_rng(0)
    y = 2.5 * _states(rng, [[0.9, 0.1], [0.1, 0.9]], (n,)) - 1.0
    noise = rng.normal(0, 0.7, n)
    for t in range(1, n):
        noise[t] += 0.4 * noise[t - 1]
    y = y + noise
    with pm.Model() as model:
        stay, rho = pm.Beta("stay", 8, 2, shape=2), pm.Uniform("rho", -1, 1)
        mu = pm.Normal("mu", [-1.0, 1.5], 0.5, transform=pm.distributions.transforms.ordered)
        z = pm.Bernoulli("z", 0.5, shape=n)
        up = pm.math.switch(z[:-1], stay[1], 1 - stay[0])
        pm.Potential("chain", pm.logp(pm.Bernoulli.dist(up), z[1:]).sum())
        mean = mu[z[1:]] + rho * (y[:-1] - mu[z[:-1]])
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=y[1:])
    return model


def topic_labels(n=600, documents=10, words=9):
    rng = np.random.default_rng(0)
    document, keys = rng.integers(documents, size=n), np.repeat(np.eye(3), words // 3, axis=1)
    topic = np.where(rng.random(n) < 0.7, document % 3, rng.integers(3, size=n))
    word = (
        rng.random((n, 1)) > np.cumsum(keys + 0.05, axis=1)[topic] / (keys + 0.05)[0].sum()
    ).sum(1)
    with pm.Model() as model:
        theta = pm.Dirichlet("theta", np.ones((documents, 3)))
        phi = pm.Dirichlet("phi", 1 + 15 * keys)
        z = pm.Categorical("z", theta[document])
        pm.Categorical("word", phi[z], observed=word)
    return model


def change_point(n=111):
    years = np.arange(1851, 1851 + n)
    y = np.random.default_rng(0).poisson(np.where(np.arange(n) < 0.36 * n, 3.0, 1.0))
    with pm.Model() as model:
        z = pm.DiscreteUniform("z", years[0], years[-1])
        rate = pm.math.switch(z >= years, pm.Exponential("early", 1), pm.Exponential("late", 1))
        pm.Poisson("y", rate, observed=y)
    return model


def imputed_categories(n=300):
    rng = np.random.default_rng(0)
    group = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    y, missing = rng.normal(np.array([0.0, 1.0, 2.5])[group]), np.arange(n) % 3 == 0
    with pm.Model() as model:
        w = pm.Dirichlet("w", np.ones(3))
        z = pm.Categorical("z", w, observed=np.ma.masked_array(group, missing))
        effect = pm.Normal("effect", 0, 3, shape=3)
        pm.Normal("y", effect[z], pm.HalfNormal("sigma", 2), observed=y)
    return model


def block_model(n=30):
    rng = np.random.default_rng(0)
    first, second = np.triu_indices(n, 1)
    edges = rng.random(first.size) < np.where(first % 2 == second % 2, 0.6, 0.1)
    with pm.Model() as model:
        z, p = pm.Categorical("z", [0.5, 0.5], shape=n), pm.Beta("p", 1, 1, shape=(2, 2))
        pm.Bernoulli("edge", p[z[first], z[second]], observed=edges)
    return model


SUMMED = [
    mixture,
    zero_inflation,
    occupancy,
    dynamic_occupancy,
    cormack_jolly_seber,
    capture_recapture,
    dawid_skene,
    latent_class,
    hidden_markov,
    switching_autoregression,
    topic_labels,
    change_point,
    imputed_categories,
]
