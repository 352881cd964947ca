"""Textbook models with discrete variables, each with its exact laws and exact draws."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_stein as ps
from tests.benchmarks.laws import BetaMixture, LogGrid, NormalMixture
from tests.random_models import told

SHAPE = (4, 1000)


def law_of(values, chances):
    levels, which = np.unique(values, return_inverse=True)
    return stats.rv_discrete(values=(levels, np.bincount(which, chances) / np.sum(chances)))


class ThreeClasses:
    """24 points, with known centres and an unknown scale. Outer ones never take the far class."""

    def __init__(self):
        centres = np.array([-2.5, 0.0, 2.5])
        y = np.random.default_rng(0).normal(np.repeat(centres, 8))
        with pm.Model() as self.model:
            z = pm.Categorical("z", np.ones(3) / 3, shape=24)
            pm.Normal("y", 2.5 * (z - 1), pm.LogNormal("s", 0.0, 0.1), observed=y)
        self._distances, logs = (y[:, None] - centres) ** 2, np.linspace(-0.7, 0.7, 2801)
        like = self._likelihood(np.exp(logs))
        weights = special.softmax(np.log(like.sum(axis=2)).sum(axis=1) - 50 * logs**2)
        self.scale = LogGrid(logs, weights)
        self.classes = np.tensordot(weights, like / like.sum(axis=2, keepdims=True), 1)

    def _likelihood(self, s):
        s = s[..., None, None]
        return np.exp(-0.5 * self._distances / s**2) / s

    def draws(self, seed):
        rng, logs = np.random.default_rng(seed), self.scale.logs
        s = np.exp(np.interp(rng.random(SHAPE), self.scale.cdf(np.exp(logs)), logs))
        totals = self._likelihood(s).cumsum(axis=-1)
        return {"s": s, "z": (rng.random((*SHAPE, 24, 1)) * totals[..., -1:] > totals).sum(axis=-1)}

    def summary(self, seed, moves="flip"):
        """Return a run's table, its warning, and each mean's distance from the truth in mcse."""
        table, warning = told(ps.summary, self.draws(seed), model=self.model, moves=moves)
        exact = np.append(self.scale.mean(), self.classes @ np.arange(3))
        return table, warning, np.abs(table["mean"] - exact) / table["mcse_mean"]


class HiddenMarkov:
    """Ten steps of a sticky chain of three states, seen through noise."""

    def __init__(self):
        rng, centres = np.random.default_rng(0), np.array([-2.0, 0.0, 2.0])
        y = rng.normal(centres[[0, 0, 0, 1, 1, 1, 2, 2, 2, 2]])
        steps = np.log(0.05 + 0.85 * np.eye(3))
        with pm.Model() as self.model:
            x = pm.Categorical("x", np.ones(3) / 3, shape=10)
            pm.Potential("chain", pt.constant(steps)[x[:-1], x[1:]].sum())
            pm.Normal("y", 2.0 * (x - 1), 1.0, observed=y)
        self.states = z = np.array(list(itertools.product(range(3), repeat=10)))
        logs = steps[z[:, :-1], z[:, 1:]].sum(axis=1) - ((y - centres[z]) ** 2).sum(axis=1) / 2
        self.law = special.softmax(logs)


class CaptureRecapture:
    """A closed population: 60 animals were caught 85 times on four visits."""

    def __init__(self):
        with pm.Model() as self.model:
            n, p = pm.DiscreteUniform("n", 60, 400), pm.Beta("p", 1.0, 1.0)
            ways = pt.gammaln(n + 1) - pt.gammaln(n - 59)
            pm.Potential("catches", ways + 85 * pt.log(p) + (4 * n - 85) * pt.log1p(-p))
        n = np.arange(60, 401)
        logs = special.gammaln(n + 1) - special.gammaln(n - 59) + special.betaln(86, 4 * n - 84)
        self.size = law_of(n, special.softmax(logs))
        self.chance = BetaMixture(self.size.pk, 86, 4 * n - 84)

    def draws(self, seed):
        rng = np.random.default_rng(seed)
        n = rng.choice(self.size.xk, SHAPE, p=self.size.pk)
        return {"n": n, "p": rng.beta(86, 4 * n - 84)}


class AugmentedCaptures:
    """The same by data augmentation (Royle, Dorazio and Link 2007): 30 caught, of up to 150."""

    def __init__(self):
        y = np.repeat([3, 2, 1, 0], [2, 9, 19, 120])
        with pm.Model() as self.model:
            z = pm.Bernoulli("z", pm.Beta("psi", 1.0, 1.0), shape=150)
            pm.Binomial("y", 4, z * pm.Beta("p", 1.0, 1.0), observed=y)
            pm.Deterministic("n", z.sum())
        n = np.arange(30, 151)
        logs = special.gammaln(n + 1) - special.gammaln(n - 29) + special.betaln(44, 4 * n - 42)
        self.size = law_of(n, special.softmax(logs))
        self.chance = BetaMixture(self.size.pk, 44, 4 * n - 42)

    def draws(self, seed):
        rng = np.random.default_rng(seed)
        n = rng.choice(self.size.xk, SHAPE, p=self.size.pk)
        order = rng.permuted(np.broadcast_to(np.arange(120), (*SHAPE, 120)), axis=-1)
        z = np.concatenate([np.ones((*SHAPE, 30), int), order < n[..., None] - 30], axis=-1)
        return {"z": z, "n": n, "psi": rng.beta(n + 1, 151 - n), "p": rng.beta(44, 4 * n - 42)}


class NormalEffects:
    """Normal effects with one unknown scale, seen through unit noise, by quadrature in the scale.

    ``root`` makes the effects from independent normals, around a mean whose prior sd is 5.
    """

    def __init__(self, root, y, prior):
        logs = np.linspace(-12, 6, 1200)
        shape, noise = root @ root.T, 25 + np.eye(len(y))
        total = np.exp(2 * logs)[:, None, None] * shape + noise
        inverse = np.linalg.inv(total)
        fit = -(np.linalg.slogdet(total)[1] + y @ inverse @ y) / 2
        weights = special.softmax(fit + prior.logpdf(np.exp(logs)) + logs)
        self.scale = LogGrid(logs, weights)
        self.first = NormalMixture(weights, y[0] - inverse[:, 0] @ y, np.sqrt(1 - inverse[:, 0, 0]))


def random_walk(length=100):
    """A centred walk, whose E-BFMI is low although it is sampled well."""
    rng = np.random.default_rng(1)
    y = rng.normal(np.cumsum(rng.normal(0, 0.5, length)))
    with pm.Model() as model:
        start = pm.Normal.dist(0.0, 5.0)
        x = pm.GaussianRandomWalk("x", 0, pm.HalfNormal("s", 1.0), init_dist=start, shape=length)
        pm.Normal("y", x, 1.0, observed=y)
    return model, NormalEffects(np.tri(length)[:, 1:], y, stats.halfnorm())


def few_groups():
    """Four groups, whose scale has a tail that starts as a power."""
    y = np.array([-1.6, 0.3, 0.9, 2.4])
    with pm.Model() as model:
        effects = pm.HalfNormal("s", 10.0) * pm.Normal("eta", shape=4)
        pm.Normal("y", pm.Deterministic("x", pm.Normal("mu", 0, 5) + effects), 1.0, observed=y)
    return model, NormalEffects(np.eye(4), y, stats.halfnorm(scale=10))
