"""Exact marginal laws by quadrature, and a quick way to many independent NUTS runs."""

import numpy as np
from scipy import interpolate, optimize, special, stats

from tests import models


class NormalMixture:
    def __init__(self, weights, means, sds):
        self.weights, self.parts = np.asarray(weights) / np.sum(weights), stats.norm(means, sds)

    def mean(self):
        return self.weights @ self.parts.mean()

    def std(self):
        return np.sqrt(
            self.weights @ (self.parts.var() + self.parts.mean() ** 2) - self.mean() ** 2
        )

    def cdf(self, x):
        return self.parts.cdf(np.asarray(x)[..., None]) @ self.weights

    def pdf(self, x):
        return self.parts.pdf(np.asarray(x)[..., None]) @ self.weights

    def ppf(self, chances):
        ends = self.mean() + 30 * self.std() * np.array([-1, 1])
        return np.array(
            [optimize.brentq(lambda x, p=p: self.cdf(x) - p, *ends, xtol=1e-13) for p in chances]
        )


class BetaMixture(NormalMixture):
    def __init__(self, weights, a, b):
        self.weights, self.parts = np.asarray(weights) / np.sum(weights), stats.beta(a, b)


class LogGrid:
    """A positive variable, from the weights of an even grid in its log."""

    def __init__(self, logs, weights):
        self.logs, self.weights = logs, weights / weights.sum()
        self.density = interpolate.CubicSpline(logs, self.weights / (logs[1] - logs[0]))

    def mean(self):
        return self.weights @ np.exp(self.logs)

    def std(self):
        return np.sqrt(self.weights @ np.exp(2 * self.logs) - self.mean() ** 2)

    def cdf(self, x):
        return self.density.antiderivative()(np.log(np.clip(x, *np.exp(self.logs[[0, -1]]))))

    def pdf(self, x):
        return self.density(np.log(x)) / x

    def ppf(self, chances):
        return np.exp(
            [self.density.antiderivative().solve(p, extrapolate=False)[0] for p in chances]
        )


def school_laws():
    """Given tau everything is normal."""
    logs = np.linspace(-16, 7, 1200)
    tau, y, error = np.exp(logs)[:, None], models.SCHOOL_EFFECTS, models.SCHOOL_ERRORS
    variance = tau**2 + error**2
    spread = 1 / ((1 / variance).sum(1, keepdims=True) + 1 / 25)
    centre = spread * (y / variance).sum(1, keepdims=True)
    fit = (
        np.log(spread[:, 0])
        + (centre**2 / spread)[:, 0]
        - (np.log(variance) + y**2 / variance).sum(1)
    )
    weights = special.softmax(fit / 2 + stats.halfcauchy.logpdf(tau[:, 0], scale=5) + logs)
    pull = tau**2 / variance
    theta = (pull * y + (1 - pull) * centre, np.sqrt(pull * error**2 + (1 - pull) ** 2 * spread))
    eta = (pull * (y - centre) / tau, np.sqrt(1 - pull + (pull / tau) ** 2 * spread))
    laws = {
        "mu": NormalMixture(weights, centre[:, 0], np.sqrt(spread[:, 0])),
        "tau": LogGrid(logs, weights),
    }
    for name, (means, sds) in {"eta": eta, "theta": theta}.items():
        laws |= {
            f"{name}[{s}]": NormalMixture(weights, means[:, k], sds[:, k])
            for k, s in enumerate("ABCDEFGH")
        }
    return laws


def nuts(model, target_accept=0.8):
    """Return a function from a seed to a trace of 4 chains, by nutpie's NUTS."""
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    options = {"chains": 4, "cores": 1, "tune": 1000, "progress_bar": False, "save_warmup": False}
    return lambda seed, draws=1000: nutpie.sample(
        compiled, draws=draws, seed=seed + 1, target_accept=target_accept, **options
    )
