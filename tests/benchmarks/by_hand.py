"""Three of the textbook models as an expert would sum them out, and as JAGS takes them."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from tests import textbook


def mixture(n=2000):
    with pm.Model() as model:
        w, mu, sigma = textbook.mixture_priors()
        pm.NormalMixture("y", w, mu, sigma, observed=textbook.mixture_data(n))
    return model


def occupancy(n=1000):
    forest, wind, y = textbook.occupancy_data(n)
    with pm.Model() as model:
        psi, p = textbook.occupancy_priors(forest, wind)
        present = pt.log(psi) + pt.switch(y, pt.log(p), pt.log1p(-p)).sum(axis=1)
        either = pt.logaddexp(present, pt.log1p(-psi))
        pm.Potential("y", pt.switch(y.any(axis=1), present, either).sum())
    return model


def hidden_markov(n=1000):
    y = textbook.hidden_markov_data(n)
    with pm.Model() as model:
        transition, mu, sigma = textbook.hidden_markov_priors()
        emitted = pm.logp(pm.Normal.dist(mu, sigma), y[:, None])
        forward = pytensor.scan(
            lambda now, before, log_t: now + pt.logsumexp(before[:, None] + log_t, axis=0),
            sequences=[emitted[1:]],
            outputs_info=[np.log(0.5) + emitted[0]],
            non_sequences=[pt.log(transition)],
            return_updates=False,
        )
        pm.Potential("y", pt.logsumexp(forward[-1]))
    return model


def nearest(data):
    """Start each label at the nearest class, or the chains settle on different orders."""
    distances = np.abs(data["y"][:, None] - data["centre"])
    return {"mu": data["centre"], "sigma": [1.0], "z": distances.argmin(axis=1) + 1}


def for_jags(name):
    """Return a model's text, its data, its start and its parameters."""
    if name == "occupancy":
        forest, wind, y = textbook.occupancy_data(1000)
        text = """for (k in 1:2) { beta[k] ~ dnorm(0, 0.25); alpha[k] ~ dnorm(0, 0.25) }
        for (i in 1:1000) { z[i] ~ dbern(ilogit(beta[1] + beta[2] * forest[i]))
          for (j in 1:3) { y[i, j] ~ dbern(z[i] * ilogit(alpha[1] + alpha[2] * wind[i, j])) } }"""
        return text, {"forest": forest, "wind": wind, "y": y}, {"z": np.ones(1000)}, "alpha beta"
    noise = "sigma ~ dnorm(0, 0.25) T(0, )\n"
    noise += "for (i in 1:length(y)) { y[i] ~ dnorm(mu[z[i]], 1 / sigma^2) }\n"
    if name == "mixture":
        text = """w ~ ddirch(ones); for (k in 1:3) { mu[k] ~ dnorm(centre[k], 0.25) }
        for (i in 1:2000) { z[i] ~ dcat(w) }"""
        centre = np.array([-2.5, 0, 3])
        data = {"y": textbook.mixture_data(2000), "ones": np.ones(3), "centre": centre}
        return noise + text, data, nearest(data), "w mu sigma"
    text = """for (k in 1:2) { P[k, 1:2] ~ ddirch(prior[k, ]); mu[k] ~ dnorm(centre[k], 1) }
    z[1] ~ dcat(c(0.5, 0.5)); for (i in 2:1000) { z[i] ~ dcat(P[z[i - 1], ]) }"""
    centre = np.array([-0.6, 0.6])
    data = {"y": textbook.hidden_markov_data(1000), "prior": 1 + 8 * np.eye(2), "centre": centre}
    return noise + text, data, nearest(data), "P mu sigma"
