"""Models with latent counts that depend on each other, as textbooks write them for BUGS.

None has an initial value. Each takes sizes, and ``<model>_data`` gives its simulated observations.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates


def dail_madsen_data(sites=50, years=5, mean=10, visits=3):
    rng = np.random.default_rng(0)
    counts = [rng.poisson(mean, sites)]
    for _ in range(1, years):
        counts.append(rng.binomial(counts[-1], 0.7) + rng.poisson(0.3 * mean, sites))
    return rng.binomial(np.stack(counts, axis=1)[..., None], 0.6, (sites, years, visits))


def dail_madsen(sites=50, years=5, mean=10, visits=3):
    """The open N-mixture model of Dail and Madsen (2011)."""
    y = dail_madsen_data(sites, years, mean, visits)
    with pm.Model() as model:
        lam = pm.Gamma("lam", 2, 2 / mean)
        gamma = pm.Gamma("gamma", 2, 6 / mean)
        omega = pm.Beta("omega", 1, 1)
        p = pm.Beta("p", 2, 2)
        counts = [pm.Poisson("N0", lam, shape=sites)]
        for t in range(1, years):
            survivors = pm.Binomial(f"S{t}", counts[-1], omega)
            gains = pm.Poisson(f"G{t}", gamma, shape=sites)
            counts.append(survivors + gains)
        N = pm.Deterministic("N", pt.stack(counts, axis=1))
        pm.Binomial("y", N[..., None], p, observed=y)
    return model


MARKED, RETURNED = 50, 31


def survivors_and_recruits_data(years=12, mean=30):
    rng = np.random.default_rng(0)
    counts = [mean]
    for _ in range(1, years):
        counts.append(rng.binomial(counts[-1], 0.6) + rng.poisson(0.42 * counts[-1]))
    return rng.poisson(counts)


def survivors_and_recruits(years=12, mean=30):
    """One population's counts, joined to marked animals' returns (Kéry and Schaub 2012, ch. 11)."""
    with pm.Model() as model:
        phi = pm.Beta("phi", 1, 1)
        fecundity = pm.Gamma("fecundity", 2, 4)
        pm.Binomial("returned", MARKED, phi, observed=RETURNED)
        counts = [pm.Poisson("N0", mean)]
        for t in range(1, years):
            survivors = pm.Binomial(f"S{t}", counts[-1], phi)
            recruits = pm.Poisson(f"R{t}", fecundity * counts[-1])
            counts.append(survivors + recruits)
        N = pm.Deterministic("N", pt.stack(counts))
        pm.Poisson("y", N, observed=survivors_and_recruits_data(years, mean))
    return model


def reed_frost_data(outbreaks=10, generations=5, people=30):
    rng = np.random.default_rng(0)
    susceptible = np.full(outbreaks, people)
    cases = [np.ones(outbreaks, dtype=int)]
    for _ in range(generations):
        cases.append(rng.binomial(susceptible, 1 - (1 - 2 / people) ** cases[-1]))
        susceptible = susceptible - cases[-1]
    return rng.binomial(np.stack(cases[1:], axis=1), 0.6)


def reed_frost(outbreaks=10, generations=5, people=30):
    """A chain binomial. Each outbreak starts from one case, and only some cases are reported."""
    y = reed_frost_data(outbreaks, generations, people)
    with pm.Model() as model:
        contact = pm.Beta("contact", 2, people)
        reported = pm.Beta("reported", 6, 4)
        susceptible = np.full(outbreaks, people)
        cases = np.ones(outbreaks, dtype=int)
        for t in range(generations):
            cases = pm.Binomial(f"I{t}", susceptible, 1 - (1 - contact) ** cases)
            susceptible = susceptible - cases
            pm.Binomial(f"y{t}", cases, reported, observed=y[:, t])
    return model


def removal_data(sites=50, passes=3, mean=20):
    rng = np.random.default_rng(0)
    left = rng.poisson(mean, sites)
    caught = []
    for _ in range(passes):
        caught.append(rng.binomial(left, 0.35))
        left = left - caught[-1]
    return np.stack(caught, axis=1)


def removal(sites=50, passes=3, mean=20):
    """Each pass catches some of the animals that the earlier ones left."""
    y = removal_data(sites, passes, mean)
    with pm.Model() as model:
        lam = pm.Gamma("lam", 2, 2 / mean)
        p = pm.Beta("p", 2, 2)
        left = pm.Poisson("N", lam, shape=sites)
        for j in range(passes):
            left = left - pm.Binomial(f"y{j}", left, p, observed=y[:, j])
    return model


SEEN = 0.6


def poisson_multinomial_data(sites=30, classes=3, mean=20):
    rng = np.random.default_rng(0)
    shares = np.arange(1, classes + 1)
    return rng.binomial(rng.multinomial(rng.poisson(mean, sites), shares / shares.sum()), SEEN)


def poisson_multinomial(sites=30, classes=3, mean=20):
    """A Poisson total falls into classes, and a known share of each class is seen."""
    with pm.Model() as model:
        lam = pm.Gamma("lam", 2, 2 / mean)
        w = pm.Dirichlet("w", np.ones(classes))
        N = pm.Poisson("N", lam, shape=sites)
        cells = pm.Multinomial("cells", N, w)
        pm.Binomial("y", cells, SEEN, observed=poisson_multinomial_data(sites, classes, mean))
    return model


def dice_data(n=12):
    return round(4.25 * n)


def dice(n=12, noise=0.1):
    """Dice whose total is seen with so little noise that none can change alone."""
    with pm.Model() as model:
        faces = pm.DiscreteUniform("faces", 1, 6, shape=n)
        pm.Normal("total", faces.sum(), noise, observed=dice_data(n))
    return model


def change_points_data(points=2, days=74):
    rates = np.resize([14.0, 24.0, 17.0, 28.0], points + 1)
    return np.random.default_rng(0).poisson(rates[np.arange(days) * (points + 1) // days])


def change_points(points=2, days=74):
    """Daily counts whose rate changes on some days, each later than the last."""
    day = np.arange(days)
    with pm.Model() as model:
        rates = pm.Gamma("rates", 4, 0.2, shape=points + 1)
        rate = rates[0]
        tau = 0
        for k in range(points):
            tau = pm.DiscreteUniform(f"tau{k}", tau + 1, days - points + k)
            rate = pm.math.switch(day >= tau, rates[k + 1], rate)
        pm.Poisson("y", rate, observed=change_points_data(points, days))
    return model


def two_change_points(days=74):
    return change_points(2, days)


def three_change_points(days=74):
    return change_points(3, days)


def scanned_markov_data(n=200):
    rng = np.random.default_rng(0)
    states = np.cumsum(rng.random(n) < 0.1) % 2
    return rng.normal(2.0 * states - 1.0, 0.8)


def scanned_markov(n=200):
    """A hidden Markov model whose chain is a ``scan``. It starts from state 0."""

    def step(last, stay):
        state = pm.Bernoulli.dist(pt.switch(last, stay[1], 1 - stay[0]))
        return state, collect_default_updates([state])

    def chain(stay, size):
        first = pt.zeros((), dtype="int64")
        return pytensor.scan(step, outputs_info=[first], non_sequences=[stay], n_steps=n)[0]

    with pm.Model() as model:
        stay = pm.Beta("stay", 8, 2, shape=2)
        mu = pm.Normal("mu", [-1.0, 1.0], 0.5)
        sigma = pm.HalfNormal("sigma", 1.0)
        z = pm.CustomDist("z", stay, dist=chain, signature="(k)->(n)", dtype="int64")
        pm.Normal("y", mu[z], sigma, observed=scanned_markov_data(n))
    return model


def parameters(model):
    """Name what a study would report: the continuous variables, the change points and the dice."""
    latent = [rv for rv in model.free_RVs if not rv.name.startswith(("tau", "faces"))]
    return [rv.name for rv in model.free_RVs if rv.dtype == "float64" or rv not in latent]


MODELS = [
    dail_madsen,
    survivors_and_recruits,
    reed_frost,
    removal,
    poisson_multinomial,
    dice,
    two_change_points,
    three_change_points,
    scanned_markov,
]
