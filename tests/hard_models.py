"""Random models of the kinds on which an error bar is likeliest to fail, with exact answers.

Each family is a function from a generator to the rows that the estimators give. Its graph is built
once, and a seed's numbers reach it as data.
"""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_stein as ps
from tests.benchmarks.laws import NormalMixture
from tests.random_models import SHAPE, Rows, told

ENDS = [0.055, 0.945]


def loguniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def table_rows(trace, model, truths, **options):
    """Compare a summary with exact means, sds and perhaps interval ends, given by variable."""
    table, warning = told(ps.summary, trace, list(truths), model=model, **options)
    exact = [row for rows in truths.values() for row in np.atleast_2d(rows)]
    errors = {"mean": "mcse_mean", "sd": "mcse_sd", "eti_lb": "mcse_lb", "eti_ub": "mcse_ub"}
    for k, (column, error) in enumerate(errors.items()):
        known = [j for j, row in enumerate(exact) if len(row) > k]
        found = table.iloc[known]
        truth = np.array([exact[j][k] for j in known])
        fields = found[column].to_numpy(), found[error].to_numpy()
        yield Rows(f"summary: {column}", list(found.index), *fields, None, truth, warning)


def result_rows(call, truth, *args, **options):
    found, warning = told(call, *args, **options)
    fields = [np.ravel(found[name]) for name in ("estimate", "mcse", "naive")]
    return Rows(call.__name__, list(range(np.size(truth))), *fields, np.ravel(truth), warning)


def described(law):
    return [law.mean(), law.std(), *law.ppf(ENDS)]


def moments(values, chances):
    mean = chances @ values
    return [mean, np.sqrt(chances @ (values - mean) ** 2)]


@functools.cache
def _count_model(kind):
    with pm.Model() as model:
        mean, base = pm.Data("mean", 1.0), pm.Data("base", 1.1)
        n = pm.Poisson("n", mean) if kind else pm.Geometric("n", 1 / (1 + mean))
        pm.Normal("m")
        pm.Deterministic("payoff", base**n)
        pm.Deterministic("cube", n**3.0)
    return model


def growing_counts(rng):
    """An unbounded count, and statistics whose moments come from far out in its tail."""
    kind, mean = rng.integers(2), loguniform(rng, 0.3, 8)
    law = stats.poisson(mean) if kind else stats.geom(1 / (1 + mean))
    # A geometric count's payoff has a variance up to the base sqrt(1 + 1 / mean).
    base = rng.uniform(1.1, 2.5) if kind else (1 + 1 / mean) ** rng.uniform(0.1, 0.48)
    model, n = _count_model(kind), np.arange(300 if kind else 300 * int(2 + 2 * mean))
    pm.set_data({"mean": mean, "base": base}, model=model)
    first, second = (
        np.exp(special.logsumexp(law.logpmf(n) + k * n * np.log(base))) for k in (1, 2)
    )
    truths = {
        "n": [law.mean(), law.std()],
        "payoff": [first, np.sqrt(second - first**2)],
        "cube": moments(n**3.0, law.pmf(n)),
    }
    draws = {"n": law.rvs(SHAPE, random_state=rng), "m": rng.normal(size=SHAPE)}
    yield from table_rows(draws, model, truths)


@functools.cache
def _scale_model(labelled):
    with pm.Model() as model:
        chance, sds = pm.Data("chance", 0.5), pm.Data("sds", np.ones(2))
        if labelled:
            z = pm.Bernoulli("z", chance, shape=4)
            b = pm.Normal("b", 0, pt.switch(z, sds[1], sds[0]))
        else:
            b = pm.NormalMixture("b", pt.stack([1 - chance, chance]), 0, sds, shape=4)
        pm.Normal("y", b, 1.0, observed=pm.Data("seen", np.zeros(4)))
    return model


def scales_apart(rng):
    """A spike and a slab whose scales are about a hundred times apart."""
    labelled, chance = rng.integers(2), rng.uniform(0.1, 0.7)
    sds = loguniform(rng, 1, 10) * np.array([1 / loguniform(rng, 50, 200), 1])
    y, model = rng.uniform(-3, 3, 4), _scale_model(labelled)
    pm.set_data({"chance": chance, "sds": sds, "seen": y}, model=model)
    logs = stats.norm.logpdf(y[:, None], 0, np.hypot(sds, 1)) + np.log([1 - chance, chance])
    law, variance = special.softmax(logs, axis=1), 1 / (sds**-2 + 1)
    means, sd = y[:, None] * variance, np.sqrt(variance)
    on = (rng.random((*SHAPE, 4)) < law[:, 1]).astype(int)
    draws = {"z": on, "b": rng.normal(means[np.arange(4), on], sd[on])}
    truths = {"b": [described(NormalMixture(law[j], means[j], sd)) for j in range(4)]}
    yield from table_rows(draws, model, truths)


@functools.cache
def _total_model():
    with pm.Model() as model:
        z = pm.DiscreteUniform("z", 0, 3, shape=5)
        pm.Potential("loaded", (pm.Data("load", np.zeros(5)) * z).sum())
        total = (pm.Data("weight", np.ones(5)) * z).sum()
        pm.Normal("total", total, pm.Data("noise", 1.0), observed=pm.Data("seen", 0.0))
    return model


def sharp_totals(rng):
    """Five dice whose total is seen with little noise, by Gibbs chains that may be stuck."""
    load, weight = rng.normal(0, 0.5, 5), rng.choice([1.0, 2.0], 5, p=[0.8, 0.2])
    noise, start, model = loguniform(rng, 0.1, 1.5), rng.integers(4, size=5), _total_model()
    seen = weight @ start
    pm.set_data({"load": load, "weight": weight, "noise": noise, "seen": seen}, model=model)
    states = np.indices((4,) * 5).reshape(5, -1).T
    logs = states @ load - 0.5 * ((states @ weight - seen) / noise) ** 2
    places = 4 ** np.arange(4, -1, -1)
    state, visited = np.full(SHAPE[0], start @ places), []
    for noises in rng.gumbel(size=(SHAPE[1] + 100, 5, SHAPE[0], 4)):
        for site, gumbel in enumerate(noises):
            choices = state[:, None] + (np.arange(4) - states[state, site, None]) * places[site]
            state = choices[np.arange(SHAPE[0]), (logs[choices] + gumbel).argmax(axis=1)]
        visited.append(state)
    draws = {"z": states[np.array(visited[100:]).T]}
    truths = {"z": [moments(column, special.softmax(logs)) for column in states.T]}
    yield from table_rows(draws, model, truths, moves="flip" if rng.integers(4) else None)


@functools.cache
def _event_model():
    with pm.Model() as model:
        z, m = pm.Bernoulli("z", pm.Data("chance", 0.5)), pm.Normal("m")
        edge = pm.Data("edge", 0.0)
        pm.Deterministic("both", z * m > edge)
        pm.Deterministic("beyond", pt.switch(m > edge, 5.0, 0.0))
        pm.Deterministic("capped", pt.minimum(m, edge))
    return model


def rare_events(rng):
    """Events with a chance from a hundredth of one in all the draws to a few."""
    chance, tail, model = rng.uniform(0.05, 0.9), loguniform(rng, 2e-6, 1e-3), _event_model()
    edge = stats.norm.isf(tail)
    pm.set_data({"chance": chance, "edge": edge}, model=model)
    draws = {"z": (rng.random(SHAPE) < chance).astype(int), "m": rng.normal(size=SHAPE)}
    cut = edge * tail - stats.norm.pdf(edge)
    square = 1 - tail + edge * cut
    truths = {
        "both": moments(np.arange(2), np.array([1 - chance * tail, chance * tail])),
        "beyond": moments(np.array([0, 5]), np.array([1 - tail, tail])),
        "capped": [cut, np.sqrt(square - cut**2)],
    }
    yield from table_rows(draws, model, truths)
    yield result_rows(ps.control_variates, chance * tail, draws, "both", model=model)
    yield result_rows(ps.stein_error, 1 - tail, draws, "m", at=edge, model=model)


def power_weights(rng):
    """Draws from too narrow a law, so that their weights have a Pareto shape from 0.1 to 0.7."""
    shape = rng.uniform(0.1, 0.7)
    if rng.integers(2):
        old, new = stats.halfnorm(), stats.halfnorm(scale=(1 - shape) ** -0.5)
    else:
        old, new = stats.expon(), stats.expon(scale=1 / (1 - shape))
    x = old.rvs(SHAPE, random_state=rng)
    trace = told(ps.reweight, {"x": x}, log_weight=new.logpdf(x) - old.logpdf(x))[0]
    yield from table_rows(trace, None, {"x": described(new)})
    yield result_rows(ps.average, new.mean(), trace, "x")


@functools.cache
def _tailed_model(kind):
    make, law = [
        (lambda: pm.Gumbel("x", 0, 1), stats.gumbel_r()),
        (lambda: pm.Gamma("x", 2, 1), stats.gamma(2)),
        (lambda: pm.Logistic("x", 0, 1), stats.logistic()),
        (lambda: pm.LogNormal("x", 0, 0.4), stats.lognorm(0.4)),
    ][kind]
    with pm.Model() as model:
        make()
    return model, law


def missed_tails(rng):
    """A sampler that lacks one tail, and diverges near it once for every few missing draws."""
    model, law = _tailed_model(rng.integers(4))
    missed = loguniform(rng, 2e-4, 1e-2)
    u = rng.uniform(missed, 1, SHAPE)
    # The chance of a divergence falls off within a few times the missed mass of the edge.
    diverging = rng.random(SHAPE) < np.exp(-(u / missed - 1) / 2) / 2 / rng.uniform(1, 5)
    x = law.ppf(u if rng.integers(2) else 1 - u)
    trace = {"posterior": {"x": x}, "sample_stats": {"diverging": diverging}}
    # Its warning says that the error bars allow for the divergences, so they are held to that.
    rows = table_rows(trace, model, {"x": described(law)})
    yield from (own._replace(warning=own.warning * ("widened" not in own.warning)) for own in rows)


@functools.cache
def _chance_model():
    with pm.Model() as model:
        x = pm.Normal("x", pm.Data("centre", 0.0), pm.Data("spread", 1.0))
        pm.Deterministic("p", pm.math.sigmoid(x))
    return model


def small_chances(rng):
    """A probability whose logit is uncertain, so that its tail is long, but bounded."""
    spread, model = rng.uniform(1, 4), _chance_model()
    centre, grid = -spread * rng.uniform(1, 4), np.linspace(-10, 10, 4001)
    pm.set_data({"centre": centre, "spread": spread}, model=model)
    truth = moments(special.expit(centre + spread * grid), special.softmax(-(grid**2) / 2))
    ends = special.expit(stats.norm.ppf(ENDS, centre, spread))
    yield from table_rows({"x": rng.normal(centre, spread, SHAPE)}, model, {"p": [*truth, *ends]})


FAMILIES = [
    growing_counts,
    scales_apart,
    sharp_totals,
    rare_events,
    power_weights,
    missed_tails,
    small_chances,
]


def rows_of(family, seed):
    return list(family(np.random.default_rng([seed, FAMILIES.index(family)])))
