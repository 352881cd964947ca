"""The textbook models as JAGS takes them, and its time to 1,000 effective draws."""

import os
import subprocess
import tempfile
from pathlib import Path

import arviz as az
import numpy as np

from tests import bugs_models, textbook
from tests.benchmarks.by_hand import observed

WARM_UP, DRAWS = 1000, 2000
NOISE = """sigma ~ dnorm(0, 0.25) T(0, )
    for (i in 1:length(y)) { y[i] ~ dnorm(mu[z[i]], 1 / sigma^2) }"""


def nearest(data):
    """Start each label at the nearest class, or the chains settle on different orders."""
    distances = np.abs(data["y"][:, None] - data["centre"])
    return {"mu": data["centre"], "sigma": [1.0], "z": distances.argmin(axis=1) + 1}


def mixture(n=2000):
    text = """w ~ ddirch(ones); for (k in 1:3) { mu[k] ~ dnorm(centre[k], 0.25) }
    for (i in 1:length(y)) { z[i] ~ dcat(w) }\n"""
    data = {"y": textbook.mixture_data(n), "ones": np.ones(3), "centre": np.array([-2.5, 0, 3])}
    return text + NOISE, data, nearest(data), "w mu sigma"


def hidden_markov(n=1000):
    text = """for (k in 1:2) { P[k, 1:2] ~ ddirch(prior[k, ]); mu[k] ~ dnorm(centre[k], 1) }
    z[1] ~ dcat(c(0.5, 0.5)); for (i in 2:length(y)) { z[i] ~ dcat(P[z[i - 1], ]) }\n"""
    centre = np.array([-0.6, 0.6])
    data = {"y": textbook.hidden_markov_data(n), "prior": 1 + 8 * np.eye(2), "centre": centre}
    return text + NOISE, data, nearest(data), "P mu sigma"


def occupancy(n=1000):
    forest, wind, y = textbook.occupancy_data(n)
    text = """for (k in 1:2) { beta[k] ~ dnorm(0, 0.25); alpha[k] ~ dnorm(0, 0.25) }
    for (i in 1:length(forest)) { z[i] ~ dbern(ilogit(beta[1] + beta[2] * forest[i]))
      for (j in 1:3) { y[i, j] ~ dbern(z[i] * ilogit(alpha[1] + alpha[2] * wind[i, j])) } }"""
    return text, {"forest": forest, "wind": wind, "y": y}, {"z": np.ones(n)}, "alpha beta"


def zero_inflation():
    x, y = textbook.zero_inflation_data(500)
    text = """psi ~ dbeta(1, 1); for (k in 1:2) { beta[k] ~ dnorm(0, 0.25) }
    for (i in 1:500) { z[i] ~ dbern(psi); y[i] ~ dpois(z[i] * exp(beta[1] + beta[2] * x[i])) }"""
    return text, {"x": x, "y": y}, {"z": np.ones(500)}, "psi beta"


def dynamic_occupancy():
    y = observed(textbook.dynamic_occupancy())
    text = """psi ~ dbeta(1, 1); phi ~ dbeta(1, 1); gamma ~ dbeta(1, 1); p ~ dbeta(1, 1)
    for (i in 1:100) { z[i, 1] ~ dbern(psi)
      for (t in 2:6) { z[i, t] ~ dbern(z[i, t - 1] * phi + (1 - z[i, t - 1]) * gamma) }
      for (t in 1:6) { y[i, t] ~ dbin(z[i, t] * p, 3) } }"""
    return text, {"y": y}, {"z": np.ones(y.shape)}, "psi phi gamma p"


def cormack_jolly_seber():
    model = textbook.cormack_jolly_seber()
    y = np.column_stack([observed(model, f"y{t}") for t in range(5)])
    text = """phi ~ dunif(0, 1); p ~ dunif(0, 1)
    for (i in 1:200) { z[i, 1] ~ dbern(phi); for (t in 2:5) { z[i, t] ~ dbern(phi * z[i, t - 1]) }
      for (t in 1:5) { y[i, t] ~ dbern(p * z[i, t]) } }"""
    return text, {"y": y}, {"z": np.ones(y.shape)}, "phi p"


def capture_recapture():
    text = """omega ~ dunif(0, 1); p ~ dunif(0, 1)
    for (i in 1:400) { z[i] ~ dbern(omega); y[i] ~ dbin(z[i] * p, 5) }"""
    return text, {"y": observed(textbook.capture_recapture())}, {"z": np.ones(400)}, "omega p"


def latent_class():
    y = observed(textbook.latent_class())
    text = """w ~ ddirch(c(1, 1)); for (j in 1:6) { p[1, j] ~ dbeta(2, 6); p[2, j] ~ dbeta(6, 2) }
    for (i in 1:500) { z[i] ~ dcat(w); for (j in 1:6) { y[i, j] ~ dbern(p[z[i], j]) } }"""
    return text, {"y": y}, {"z": 1 + (y.mean(axis=1) > 0.5)}, "w p"


def change_point():
    text = """z ~ dcat(rep(1, 111)); early ~ dexp(1); late ~ dexp(1)
    for (i in 1:111) { y[i] ~ dpois(ifelse(z >= i, early, late)) }"""
    return text, {"y": observed(textbook.change_point())}, {"z": [55]}, "early late"


MODELS = {
    build.__name__: build
    for build in (
        mixture,
        zero_inflation,
        occupancy,
        dynamic_occupancy,
        cormack_jolly_seber,
        capture_recapture,
        latent_class,
        hidden_markov,
        change_point,
    )
}


def dail_madsen():
    """JAGS starts just above the counts, with the true share of survivors."""
    y = bugs_models.dail_madsen_data()
    text = """lam ~ dgamma(2, 0.2); gamma ~ dgamma(2, 0.6); omega ~ dbeta(1, 1); p ~ dbeta(2, 2)
    for (i in 1:50) { N0[i] ~ dpois(lam); N[i, 1] <- N0[i]
      for (t in 1:4) { S[i, t] ~ dbin(omega, N[i, t]); G[i, t] ~ dpois(gamma)
        N[i, t + 1] <- S[i, t] + G[i, t] }
      for (t in 1:5) { for (j in 1:3) { y[i, t, j] ~ dbin(p, N[i, t]) } } }"""
    counts = y.max(axis=2) + 2
    survivors = np.minimum(np.rint(0.7 * counts[:, :-1]), counts[:, 1:])
    start = {"N0": counts[:, 0], "S": survivors, "G": counts[:, 1:] - survivors}
    return text, {"y": y}, start, "lam gamma omega p"


def survivors_and_recruits():
    y = bugs_models.survivors_and_recruits_data()
    text = """phi ~ dbeta(1, 1); fecundity ~ dgamma(2, 4); returned ~ dbin(phi, marked)
    N0 ~ dpois(30); N[1] <- N0
    for (t in 1:11) { S[t] ~ dbin(phi, N[t]); R[t] ~ dpois(fecundity * N[t])
      N[t + 1] <- S[t] + R[t] }
    for (t in 1:12) { y[t] ~ dpois(N[t]) }"""
    data = {"y": y, "marked": [bugs_models.MARKED], "returned": [bugs_models.RETURNED]}
    survivors = np.minimum(np.rint(0.6 * y[:-1]), y[1:])
    return text, data, {"N0": y[:1], "S": survivors, "R": y[1:] - survivors}, "phi fecundity"


def reed_frost():
    y = bugs_models.reed_frost_data()
    text = """contact ~ dbeta(2, 30); reported ~ dbeta(6, 4)
    for (i in 1:10) { I[i, 1] ~ dbin(contact, 30); S[i, 1] <- 30 - I[i, 1]
      for (t in 2:5) { I[i, t] ~ dbin(1 - (1 - contact)^I[i, t - 1], S[i, t - 1])
        S[i, t] <- S[i, t - 1] - I[i, t] }
      for (t in 1:5) { y[i, t] ~ dbin(reported, I[i, t]) } }"""
    return text, {"y": y}, {"I": np.maximum(y, 1)}, "contact reported"


def removal():
    y = bugs_models.removal_data()
    text = """lam ~ dgamma(2, 0.1); p ~ dbeta(2, 2)
    for (i in 1:50) { N[i] ~ dpois(lam)
      for (j in 1:3) { y[i, j] ~ dbin(p, N[i] - before[i, j]) } }"""
    return text, {"y": y, "before": y.cumsum(axis=1) - y}, {"N": y.sum(axis=1) + 5}, "lam p"


def poisson_multinomial():
    """JAGS cannot move a multinomial's total, so its users write the equivalent Poisson cells."""
    y = bugs_models.poisson_multinomial_data()
    text = """lam ~ dgamma(2, 0.1); w ~ ddirch(c(1, 1, 1))
    for (i in 1:30) { for (k in 1:3) { cells[i, k] ~ dpois(lam * w[k])
      y[i, k] ~ dbin(seen, cells[i, k]) } }"""
    return text, {"y": y, "seen": [bugs_models.SEEN]}, {"cells": y + 2}, "lam w"


def dice():
    """JAGS moves dice together only for an exact total. Any other has a chance of exp(-50)."""
    total = bugs_models.dice_data()
    faces = ", ".join(f"faces[{i}]" for i in range(1, 13))
    text = f"for (i in 1:12) {{ faces[i] ~ dcat(rep(1, 6)) }}\n total ~ dsum({faces})"
    return text, {"total": [total]}, {"faces": (total + np.arange(12)) // 12}, "faces"


def change_points(points):
    """Here ``tau`` counts from zero, as in PyMC, and so is the last day of the earlier rate."""
    text = f"""for (k in 1:{points + 1}) {{ rates[k] ~ dgamma(4, 0.2) }}
    after[1] <- 0
    for (k in 1:{points}) {{ tau[k] ~ dcat(allowed[k, ]); after[k + 1] <- tau[k]
      for (d in 1:73) {{ allowed[k, d] <- (d > after[k]) * (d < {74 - points} + k) }} }}
    for (d in 1:74) {{ y[d] ~ dpois(rates[1 + sum(d > tau)]) }}"""
    start = {"tau": 74 * np.arange(1, points + 1) // (points + 1)}
    return text, {"y": bugs_models.change_points_data(points)}, start, "rates tau"


def scanned_markov():
    y = bugs_models.scanned_markov_data()
    text = """for (k in 1:2) { stay[k] ~ dbeta(8, 2); mu[k] ~ dnorm(2 * k - 3, 4) }
    sigma ~ dnorm(0, 1) T(0, ); z[1] ~ dbern(1 - stay[1])
    for (i in 2:200) { z[i] ~ dbern(ifelse(z[i - 1], stay[2], 1 - stay[1])) }
    for (i in 1:200) { y[i] ~ dnorm(mu[z[i] + 1], 1 / sigma^2) }"""
    return text, {"y": y}, {"z": y > 0, "sigma": [1.0]}, "stay mu sigma"


TIED = {
    "dail_madsen": dail_madsen,
    "survivors_and_recruits": survivors_and_recruits,
    "reed_frost": reed_frost,
    "removal": removal,
    "poisson_multinomial": poisson_multinomial,
    "dice": dice,
    "two_change_points": lambda: change_points(2),
    "three_change_points": lambda: change_points(3),
    "scanned_markov": scanned_markov,
}
"""The models of ``tests.bugs_models``. Each monitors its parameters in the same order."""


def dump(values):
    """R's own format, in which the first index runs fastest."""
    lines = []
    for name, value in values.items():
        numbers = ",".join(map(repr, np.ravel(value, order="F").astype(float).tolist()))
        lines.append(f'"{name}" <- structure(c({numbers}), .Dim=c{(*np.shape(value),)!s})')
    return "\n".join(lines).replace(",))", "))") + "\n"


def run_chains(build, length, seeds=(1, 2)):
    """Return a chain for each seed as (parameter, chain, draw), and their CPU seconds."""
    text, data, start, names = build()
    script = ['model in "model"', 'data in "data"', f"compile, nchains({len(seeds)})"]
    numbers = range(1, len(seeds) + 1)
    script += [f'parameters in "start{k}", chain({k})' for k in numbers]
    script += ["initialize", f"update {WARM_UP}", *(f"monitor {key}" for key in names.split())]
    files = {"model": f"model {{ {text} }}", "data": dump(data)}
    for k, seed in zip(numbers, seeds):
        generator = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {seed}\n'
        files[f"start{k}"] = dump(start) + generator
    files["script"] = "\n".join([*script, f"update {length}", "coda *", "exit\n"])
    with tempfile.TemporaryDirectory() as folder:
        for file, content in files.items():
            Path(folder, file).write_text(content)
        before = sum(os.times()[2:4])
        subprocess.run(["jags", "script"], cwd=folder, capture_output=True, check=True)
        spent = sum(os.times()[2:4]) - before
        chains = [np.loadtxt(Path(folder, f"CODAchain{k}.txt"))[:, 1] for k in numbers]
    return np.array(chains).reshape(len(seeds), -1, length).swapaxes(0, 1), spent


def least_ess(draws):
    return min(float(az.ess(column, method="bulk")) for column in draws)


def run(name):
    """Return the least effective size of two chains, and their CPU seconds."""
    draws, spent = run_chains(MODELS[name], DRAWS)
    return least_ess(draws), spent


def seconds(name):
    """The warm-up, and then as many draws as make 1,000 effective ones of the worst parameter."""
    ess, spent = run(name)
    return spent * (WARM_UP + DRAWS * 1000 / ess) / (WARM_UP + DRAWS)
