"""Random small models with exact answers, and every estimator's distance from those answers."""

import functools
import itertools
import warnings
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_stein as ps
from tests.benchmarks.laws import NormalMixture

SITES = {2: 7, 3: 5, 4: 4, 5: 4}
"""For each number of classes."""
MODELS, BLOCK, SHAPE = 1200, 6, (4, 1000)


class Rows(NamedTuple):
    """What one call said about some quantities."""

    estimator: str
    labels: list
    estimate: np.ndarray
    mcse: np.ndarray
    naive: np.ndarray
    truth: np.ndarray
    warning: str

    @property
    def z(self):
        with np.errstate(all="ignore"):
            error = np.maximum(np.abs(self.estimate - self.truth) - 1e-12, 0.0)
            return np.where(error > 0, error / self.mcse, 0.0)

    @property
    def gain(self):
        """The plain estimate's squared error over ours."""
        naive, ours = ((part - self.truth) ** 2 + 1e-30 for part in (self.naive, self.estimate))
        return naive / ours


def told(function, *args, **kwargs):
    """Return a call's result, and the text of its SteinWarnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*args, **kwargs)
    return result, " ".join(str(w.message) for w in caught if w.category is ps.SteinWarning)


def parameters(seed):
    """Return one model's tables, and the generator for its draws."""
    rng, k = np.random.default_rng(seed), 2 + seed % 4
    n = SITES[k]
    # A rare class has a chance from 1e-7, which no draw shows, to 1e-2, which many do.
    rare = rng.random((n, k)) < rng.choice([0.0, 0.2, 0.5])
    rare[np.arange(n), rng.integers(k, size=n)] = False
    p = np.where(rare, 10 ** rng.uniform(-7, -2, (n, k)), rng.uniform(0.2, 1, (n, k)))
    tie = [0 * np.eye(k), rng.uniform(0, 4) * np.eye(k), rng.normal(0, 2, (k, k))][rng.integers(3)]
    effect = rng.normal(0, rng.choice([0.1, 0.5, 1.0]), (n, k))
    return (p / p.sum(axis=1, keepdims=True), tie, effect, np.exp(rng.normal(0, 0.2, k))), rng


@functools.cache
def form(classes, block):
    """A chain of labels, and a normal partner whose mean and sd they set.

    Reading a graph takes as long as the estimators do, so one graph holds a block of models with
    this many classes. An angle, which no pair moves, picks one: a run keeps it within one sector.
    """
    n, seeds = SITES[classes], range(classes - 2, MODELS, 4)
    tables = zip(*(parameters(seed)[0] for seed in seeds[block * BLOCK :][:BLOCK]))
    with pm.Model() as model:
        sector = ((pm.VonMises("angle", 0.0, 1.0) + 3) * len(seeds) / 6).astype("int64")
        p, tie, effect, noise = (pt.constant(np.array(table))[sector % BLOCK] for table in tables)
        z = pm.Categorical("z", p, shape=n)
        pm.Potential("chain", tie[z[:-1], z[1:]].sum())
        pm.Normal("x", effect[np.arange(n), z].sum(), noise[z[0]])
    model.total = pt.sum(z)
    return model


class RandomModel:
    def __init__(self, seed):
        (p, tie, effect, noise), self.rng = parameters(seed)
        (n, k), self.seed = p.shape, seed
        self.model = form(k, seed // 4 // BLOCK)
        self.states = z = np.array(list(itertools.product(range(k), repeat=n)))
        logs = np.log(p)[np.arange(n), z].sum(axis=1) + tie[z[:, :-1], z[:, 1:]].sum(axis=1)
        self.law = special.softmax(logs)
        self.centre, self.noise = effect[np.arange(n), z].sum(axis=1), noise[z[:, 0]]
        self.holding = self.rng.choice([0.0, 0.0, 0.7])

    def draws(self):
        """Exact draws. In some models a chain keeps its draw at random, as a sticky one would."""
        which = self.rng.choice(self.law.size, SHAPE, p=self.law)
        x = self.rng.normal(self.centre[which], self.noise[which])
        fresh = np.where(self.rng.random(SHAPE) < self.holding, 0, np.arange(SHAPE[1]))
        kept = np.arange(SHAPE[0])[:, None], np.maximum.accumulate(fresh, axis=1)
        angle = (self.seed // 4 + self.rng.uniform(0.1, 0.9, SHAPE)) * 24 / MODELS - 3
        return {"z": self.states[which[kept]], "x": x[kept], "angle": angle}

    def rows(self, moves=None):
        """Run every estimator on one set of draws: with the labels summed, or else flipped."""
        draws, total, given = self.draws(), self.model.total, {"model": self.model}
        x, sums = NormalMixture(self.law, self.centre, self.noise), self.states.sum(axis=1)
        w = stats.rv_discrete(values=(np.arange(sums.max() + 1), np.bincount(sums, self.law)))
        chances, counts = np.array([0.055, 0.5, 0.945]), np.unique(w.ppf([0.1, 0.6]))
        points = x.ppf(chances)
        yield from self._summary(draws, x, points[[0, 2]], moves)
        for call, statistic, options, truth in [
            (ps.average, total, {}, w.mean()),
            (ps.control_variates, total, {}, w.mean()),
            (ps.quantile, "x", {"prob": chances[:2]}, points[:2]),
            (ps.stein_error, "x", {"at": points}, chances),
            (ps.stein_error, total, {"at": counts}, w.cdf(counts)),
            (ps.stein_error, total, {"h": np.cos}, self.law @ np.cos(sums)),
            (ps.pearson_density, "x", {"at": points}, x.pdf(points)),
            (ps.transition_matrix, total, {}, None),
        ]:
            options |= {} if call is ps.average else {"moves": moves}
            found, warning = told(call, draws, statistic, **given, **options)
            truth = np.ravel(w.pmf(found["level"]) if truth is None else truth)
            fields = [np.ravel(found[name]) for name in ("estimate", "mcse", "naive")]
            labels = [
                f"{'x' if isinstance(statistic, str) else 'sum'} {k}" for k in range(truth.size)
            ]
            yield Rows(call.__name__, labels, *fields, truth, warning)

    def _summary(self, draws, x, ends, moves):
        table, warning = told(ps.summary, draws, ["z", "x"], model=self.model, moves=moves)
        values = np.column_stack([draws["z"].reshape(draws["x"].size, -1), draws["x"].ravel()])
        mean = self.law @ self.states
        sd = np.sqrt(self.law @ (self.states - mean) ** 2)
        for name, naive, truth in [
            ("mean", values.mean(axis=0), np.append(mean, x.mean())),
            ("sd", values.std(axis=0, ddof=1), np.append(sd, x.std())),
        ]:
            fields = table[name].values, table[f"mcse_{name}"].values
            yield Rows(f"summary: {name}", list(table.index), *fields, naive, truth, warning)
        row, naive = table.loc["x"], np.quantile(draws["x"], [0.055, 0.945])
        fields = row[["eti_lb", "eti_ub"]].values, row[["mcse_lb", "mcse_ub"]].values
        yield Rows("summary: interval", ["x 0", "x 1"], *fields, naive, ends, warning)
