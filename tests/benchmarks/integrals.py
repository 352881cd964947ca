"""Posteriors of a few parameters, by importance sampling on Sobol points in plain NumPy.

Nothing here uses PyMC, a Markov chain or our estimators. Each density takes unconstrained points
as (parameter, point), and returns their log posterior and the rows of the model's summary.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats
from sklearn.mixture import GaussianMixture

from tests import models, textbook
from tests.mixed_exact import CHANCES, half_normal

SCRAMBLES = 8
FREEDOM = 6
"""Student's tails are heavier than any of these posteriors', so the weights are bounded."""


class Truth(NamedTuple):
    """As (field, row), the fields being the mean and the interval's two ends."""

    values: np.ndarray
    errors: np.ndarray


def _normal(x, mean, sd):
    return -(((x - mean) / sd) ** 2) / 2 - np.log(sd)


def _ordered(u, centres, sd):
    """Return increasing means, and their log prior."""
    mu = np.cumsum([u[0], *np.exp(u[1:])], axis=0)
    return mu, _normal(mu.T, centres, sd).sum(axis=1) + u[1:].sum(axis=0)


def mixture(n):
    y = textbook.mixture_data(n)[:, None, None]

    def density(u):
        log_w = special.log_softmax([u[0], u[1], 0 * u[0]], axis=0)
        mu, prior = _ordered(u[2:5], [-2.5, 0.0, 3.0], 2.0)
        sigma = np.exp(u[5])
        prior += log_w.sum(axis=0) + half_normal(u[5], 2.0)
        fit = np.log(np.exp(log_w + _normal(y, mu, sigma)).sum(axis=1)).sum(axis=0)
        return prior + fit, [*np.exp(log_w), *mu, sigma]

    return density, [0, 0, -2.5, 1, 1, 0]


def occupancy(n):
    forest, wind, y = textbook.occupancy_data(n)

    def density(u):
        psi = special.expit(u[0] + u[1] * forest[:, None])
        visits = special.expit((2 * y[..., None] - 1) * (u[2] + u[3] * wind[..., None]))
        sites = psi * visits.prod(axis=1) + (1 - psi) * ~y.any(axis=1, keepdims=True)
        return _normal(u, 0.0, 2.0).sum(axis=0) + np.log(sites).sum(axis=0), u

    return density, np.zeros(4)


def hidden_markov(n):
    y = textbook.hidden_markov_data(n)

    def density(u):
        stay = special.expit(u[:2])
        leave = special.expit(-u[:2])
        mu, total = _ordered(u[2:4], [-0.6, 0.6], 1.0)
        sigma = np.exp(u[4])
        total += (9 * np.log(stay) + np.log(leave)).sum(axis=0) + half_normal(u[4], 2.0)
        chances = 0.5
        for value in y:
            joint = chances * np.exp(_normal(value, mu, sigma))
            total += np.log(joint.sum(axis=0))
            joint /= joint.sum(axis=0)
            chances = stay * joint + (leave * joint)[::-1]
        return total, [stay[0], leave[0], leave[1], stay[1], *mu, sigma]

    return density, [2, 2, -0.6, 0, 0]


def saturating_curve():
    x, y = models.saturating_data()

    def density(u):
        # The curve's height amid the data stands in for the intercept, to straighten the ridge.
        w, rate, sigma = np.exp(u[1:])
        a = u[0] - w * np.tanh(rate * x.mean())
        prior = -(a**2) / 2 + half_normal(u[1], 2.0) + 3 * u[2] - 2 * rate + half_normal(u[3], 1.0)
        fit = _normal(y[:, None], a + w * np.tanh(rate * x[:, None]), sigma).sum(axis=0)
        return prior + fit, [a, w, rate, sigma]

    return density, [1.5, 0, 0, -1]


def logistic(n):
    x, y = models.logistic_data(n)

    def density(u):
        fit = special.log_expit((2 * y[:, None] - 1) * (x @ u)).sum(axis=0)
        return _normal(u, 0.0, 2.5).sum(axis=0) + fit, u

    return density, np.zeros(8)


def _weighted_points(density, parts, count, seed):
    """Put as many points in each part of the proposal, and weight them against all the parts."""
    uniform = stats.qmc.Sobol(len(parts[0][0]), bits=53, seed=seed).random(count)
    t = stats.t.ppf(uniform, FREEDOM).T
    u = np.hstack([centre[:, None] + factor @ t for centre, factor in parts])
    proposal = 0.0
    for centre, factor in parts:
        white = np.linalg.inv(factor) @ (u - centre[:, None])
        height = (1 + white**2 / FREEDOM).prod(axis=0) ** (-(FREEDOM + 1) / 2)
        proposal += height / np.linalg.det(factor)
    with np.errstate(all="ignore"):  # The farthest points underflow, and get no weight.
        logs, rows = zip(*map(density, np.split(u, u.shape[1] // 2048, axis=1)))
    logs = np.concatenate(logs) - np.log(proposal)
    rows = np.hstack(rows)
    kept = np.isfinite(logs) & np.isfinite(rows).all(axis=0)
    return u[:, kept], special.softmax(logs[kept]), rows[:, kept]


def _proposal(density, start, clusters):
    """Return the centres and Cholesky factors of a mixture that follows the posterior's shape."""
    mode = optimize.minimize(lambda u: -density(u[:, None])[0][0], np.array(start, dtype=float))
    parts = [(mode.x, scale * np.linalg.cholesky(mode.hess_inv)) for scale in (1, 2, 4)]
    rng = np.random.default_rng(0)
    for turn in range(5):
        u, weights, _ = _weighted_points(density, parts, 2**13, SCRAMBLES + turn)
        # Flattened weights draw some parts into the tails, and into minor modes.
        flatter = weights**0.7
        points = rng.choice(u.T, 5000, p=flatter / flatter.sum())
        fit = GaussianMixture(clusters, reg_covar=1e-5, random_state=turn).fit(points)
        parts = list(zip(fit.means_, np.linalg.cholesky(fit.covariances_)))
        parts.append((points.mean(axis=0), 2 * np.linalg.cholesky(np.cov(points.T))))
    return parts


def solve(density, start, clusters=9, count=2**14):
    """Return the mean over independent scrambles, and its standard error.

    Each part of the proposal gets ``count`` points. A nearly normal posterior needs few clusters.
    """
    parts = _proposal(density, start, clusters)
    found = []
    for seed in range(SCRAMBLES):
        _, weights, rows = _weighted_points(density, parts, count, seed)
        ends = [np.quantile(row, CHANCES, weights=weights, method="inverted_cdf") for row in rows]
        found.append([rows @ weights, *np.transpose(ends)])
    return Truth(np.mean(found, axis=0), stats.sem(found, axis=0))
