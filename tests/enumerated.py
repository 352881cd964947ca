"""Small models with latent classes, each beside its density in NumPy for every joint state."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import logsumexp


@dataclass
class Enumerated:
    model: pm.Model
    draws: dict
    """Of the continuous variables, as (chain, draw, ...)."""
    values: list
    """The values that each element of ``z`` can take."""
    density: Callable
    """From all states and one draw: the log prior, and by name the elements' log likelihoods."""

    @property
    def states(self):
        return np.array(list(itertools.product(*self.values)))

    def at_each_draw(self, function):
        shape = next(iter(self.draws.values())).shape[:2]
        found = []
        for index in np.ndindex(shape):
            with np.errstate(divide="ignore"):
                draw = {name: values[index] for name, values in self.draws.items()}
                found.append(function(*self.density(self.states, **draw)))
        return np.reshape(found, shape + np.shape(found[0]))

    def left_out(self, labels):
        """Return log Z - log Z_-g for each label in order. ``labels`` are arrays by variable."""

        def ratios(prior, terms):
            flat = np.hstack([term.reshape(len(term), -1) for term in terms.values()])
            shapes = {name: term.shape[1:] for name, term in terms.items()}
            group = np.hstack(
                [np.broadcast_to(labels.get(k, -1), shape).ravel() for k, shape in shapes.items()]
            )
            whole = logsumexp(prior + flat.sum(axis=1))
            kept = [flat[:, group != g].sum(axis=1) for g in np.unique(group[group >= 0])]
            return [whole - logsumexp(prior + rest) for rest in kept]

        return self.at_each_draw(ratios)

    def joint(self):
        """Return each state's probability, as (chain, draw, state)."""

        def law(prior, terms):
            total = prior + sum(term.reshape(len(term), -1).sum(axis=1) for term in terms.values())
            return np.exp(total - logsumexp(total))

        return self.at_each_draw(law)


def mixture(y=(-2.0, 0.1, 0.4, 2.5, 1.0)):
    rng = np.random.default_rng(0)
    with pm.Model(coords={"row": [f"r{k}" for k in range(len(y))]}) as model:
        w = pm.Dirichlet("w", np.ones(3))
        mu = pm.Normal("mu", 0, 3, shape=3)
        sigma = pm.HalfNormal("sigma", shape=3)
        z = pm.Categorical("z", w, dims="row")
        pm.Normal("y", mu[z], sigma[z], observed=pm.Data("seen", y, dims="row"), dims="row")

    def density(z, w, mu, sigma):
        return np.log(w)[z].sum(axis=1), {"y": stats.norm.logpdf(y, mu[z], sigma[z])}

    draws = {
        "w": rng.dirichlet(np.full(3, 3.0), (2, 3)),
        "mu": rng.normal([-2, 0, 2], 0.5, (2, 3, 3)),
        "sigma": rng.uniform(0.5, 1.5, (2, 3, 3)),
    }
    return Enumerated(model, draws, [range(3)] * len(y), density)


def occupancy(y=((0, 0, 0), (0, 1, 0), (1, 1, 0), (0, 0, 0))):
    """One detection rules a state out, so the posterior alone cannot say what it would be."""
    rng = np.random.default_rng(0)
    y = np.array(y)
    with pm.Model(coords={"site": list("dcbaef")[: len(y)], "visit": range(3)}) as model:
        z = pm.Bernoulli("z", pm.Beta("psi", 1, 1), dims="site")
        p = pm.Beta("p", 1, 1, dims="visit")
        seen = pm.Data("seen", y, dims=("site", "visit"))
        pm.Bernoulli("y", z[:, None] * p, observed=seen, dims=("site", "visit"))

    def density(z, psi, p):
        prior = stats.bernoulli.logpmf(z, psi).sum(axis=1)
        return prior, {"y": stats.bernoulli.logpmf(y, z[..., None] * p)}

    draws = {"psi": rng.beta(3, 3, (2, 3)), "p": rng.beta(3, 3, (2, 3, 3))}
    return Enumerated(model, draws, [range(2)] * len(y), density)


def hidden_markov(y=(-1.0, 0.3, -0.2, 1.5, 0.9, -0.7)):
    rng = np.random.default_rng(0)
    with pm.Model(coords={"time": range(10, 10 + len(y))}) as model:
        moves = pm.Dirichlet("moves", np.ones((3, 3)))
        mu = pm.Normal("mu", 0, 3, shape=3)
        z = pm.Categorical("z", np.full(3, 1 / 3), dims="time")
        pm.Potential("chain", pt.log(moves[z[:-1], z[1:]]).sum())
        pm.Normal("y", mu[z], 1.0, observed=pm.Data("seen", y, dims="time"), dims="time")

    def density(z, moves, mu):
        return np.log(moves[z[:, :-1], z[:, 1:]]).sum(axis=1), {"y": stats.norm.logpdf(y, mu[z])}

    draws = {
        "moves": rng.dirichlet(np.ones(3), (2, 3, 3)),
        "mu": rng.normal([-1, 0, 1], 0.3, (2, 3, 3)),
    }
    return Enumerated(model, draws, [range(3)] * len(y), density)


def network(seed):
    """A random graph of sites with unequal ranges, whose observations read two sites or one."""
    rng = np.random.default_rng(seed)
    top = rng.integers(2, 4, 7)
    first, second, third = rng.integers(7, size=(3, 8))
    y = rng.normal(size=8)
    count = rng.integers(2, size=8)
    with pm.Model() as model:
        a = pm.Normal("a")
        z = pm.DiscreteUniform("z", 1, top)
        pm.Normal("y", a * z[first] - z[second], observed=y)
        pm.Binomial("count", z[third] - 1, 0.4, observed=count)
        pm.Normal("plain", a, observed=y[:2])

    def density(z, a):
        return 0.0, {
            "y": stats.norm.logpdf(y, a * z[:, first] - z[:, second]),
            "count": stats.binom.logpmf(count, z[:, third] - 1, 0.4),
            "plain": np.tile(stats.norm.logpdf(y[:2], a), (len(z), 1)),
        }

    values = [range(1, k + 1) for k in top]
    return Enumerated(model, {"a": rng.normal(size=(1, 3))}, values, density)


def opaque():
    """No table can be read from a sort, so the observations are evaluated in every state."""
    y = np.array([0.2, 0.9, 2.5])
    with pm.Model() as model:
        p = pm.Normal("p", shape=3)
        z = pm.Bernoulli("z", 0.3, shape=3)
        pm.Normal("y", pt.sort(p * z), observed=y)

    def density(z, p):
        prior = stats.bernoulli.logpmf(z, 0.3).sum(axis=1)
        return prior, {"y": stats.norm.logpdf(y, np.sort(p * z))}

    draws = {"p": np.random.default_rng(0).normal(size=(1, 2, 3))}
    return Enumerated(model, draws, [range(2)] * 3, density)
