"""Models with Gaussian effects, as textbooks write them. Data is simulated at the real sizes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from sklearn.datasets import load_diabetes


def _with_data(model, **data):
    """Keep the arrays for ``mixed_exact``."""
    model.arrays = {name: np.asarray(values) for name, values in data.items()}
    return model


def sleep_study():
    """Correlated intercepts and slopes, for 18 subjects over 10 days (Belenky and others 2003).

    The design is balanced, so lme4's estimates fix the sufficient statistics. These data have them,
    and so give the scales and the fixed effects the posterior that the real ones do.
    """
    rng = np.random.default_rng(0)
    subject, day = np.divmod(np.arange(180), 10)
    design = np.column_stack([np.ones(10), np.arange(10)])
    spread = [[612.10, 9.60], [9.60, 35.07]] + 654.94 * np.linalg.inv(design.T @ design)
    white = np.linalg.qr(np.column_stack([np.ones(18), rng.normal(size=(18, 2))]))[0][:, 1:]
    lines = [251.41, 10.47] + np.sqrt(17) * white @ np.linalg.cholesky(spread).T
    noise = rng.normal(size=(18, 10)) @ (np.eye(10) - design @ np.linalg.pinv(design))
    y = np.ravel(lines @ design.T + noise * np.sqrt(654.94 * 144 / (noise**2).sum()))
    with pm.Model() as model:
        beta = pm.Normal("beta", [250.0, 0.0], [100.0, 50.0])
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2.0, sd_dist=pm.HalfNormal.dist(50.0))
        z = pm.Normal("z", shape=(2, 18))
        u = pm.Deterministic("u", (chol @ z).T)
        mu = beta[0] + u[subject, 0] + (beta[1] + u[subject, 1]) * day
        pm.Normal("y", mu, pm.HalfNormal("sigma", 50.0), observed=y)
    return _with_data(model, subject=subject, day=day, y=y)


def radon(counties=85, houses=919):
    """Intercepts and slopes by county, with a predictor for the counties (Gelman and Hill 2007)."""
    rng = np.random.default_rng(0)
    county = rng.choice(counties, houses, p=rng.dirichlet(np.ones(counties)))
    floor = rng.binomial(1, 0.17, houses)
    uranium = rng.normal(0, 0.37, counties)
    level = rng.normal(1.47 + 0.7 * uranium, 0.16)
    y = rng.normal(level[county] + rng.normal(-0.67, 0.3, counties)[county] * floor, 0.73)
    with pm.Model() as model:
        gamma = pm.Normal("gamma", 0.0, 10.0, shape=2)
        sigma_a = pm.Exponential("sigma_a", 1.0)
        z_a = pm.Normal("z_a", shape=counties)
        a = pm.Deterministic("a", gamma[0] + gamma[1] * uranium + sigma_a * z_a)
        mu_b = pm.Normal("mu_b", 0.0, 10.0)
        sigma_b = pm.Exponential("sigma_b", 1.0)
        b = pm.Deterministic("b", mu_b + sigma_b * pm.Normal("z_b", shape=counties))
        pm.Normal("y", a[county] + b[county] * floor, pm.Exponential("sigma", 1.0), observed=y)
    return _with_data(model, county=county, floor=floor, uranium=uranium, y=y)


def crossed(subjects=40, items=20):
    rng = np.random.default_rng(0)
    subject, item = np.divmod(np.arange(subjects * items), items)
    x = (subject + item) % 2 - 0.5
    mean = 6 + 0.3 * x + rng.normal(0, 0.8, subjects)[subject] + rng.normal(0, 0.4, items)[item]
    y = rng.normal(mean)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0.0, 10.0, shape=2)
        sd = pm.HalfNormal("sd", 1.0, shape=3)
        u = pm.Normal("u", 0.0, sd[0], shape=subjects)
        w = pm.Normal("w", 0.0, sd[1], shape=items)
        pm.Normal("y", beta[0] + beta[1] * x + u[subject] + w[item], sd[2], observed=y)
    return _with_data(model, subject=subject, item=item, x=x, y=y)


def centred_schools():
    """Rubin (1981)."""
    y = [28, 8, -3, 7, -1, 1, 18, 12]
    errors = [15, 10, 16, 11, 9, 11, 10, 18]
    with pm.Model() as model:
        mu = pm.Normal("mu", 0.0, 5.0)
        theta = pm.Normal("theta", mu, pm.HalfCauchy("tau", 5.0), shape=8)
        pm.Normal("y", theta, errors, observed=y)
    return _with_data(model, errors=errors, y=y)


def _flow(years):
    """A local level with the variances that Durbin and Koopman (2012) find for the Nile."""
    rng = np.random.default_rng(0)
    return rng.normal(1100 + rng.normal(0, 38.3, years).cumsum(), 122.9)


def nile(years=100):
    y = _flow(years)
    with pm.Model() as model:
        step = pm.HalfNormal("step", 100.0)
        first = pm.Normal.dist(1000.0, 300.0)
        level = pm.GaussianRandomWalk("level", 0.0, step, init_dist=first, shape=years)
        pm.Normal("y", level, pm.HalfNormal("sigma", 200.0), observed=y)
    return _with_data(model, y=y)


def summed_steps(years=100):
    """The same walk, not centred."""
    with pm.Model() as model:
        step = pm.HalfNormal("step", 100.0)
        first = pm.Normal("first", 1000.0, 300.0)
        level = pm.Deterministic("level", first + pt.cumsum(step * pm.Normal("z", shape=years)))
        pm.Normal("y", level, pm.HalfNormal("sigma", 200.0), observed=_flow(years))
    return model


def hsgp(rows=133, basis=25):
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(-1, 1, rows))
    y = rng.normal(np.sin(5 * x) * np.exp(-x), 0.4)
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern52(1, pm.InverseGamma("length", 5.0, 2.0))
        process = pm.gp.HSGP([basis], c=1.5, cov_func=pm.HalfNormal("height", 2.0) ** 2 * kernel)
        f = process.prior("f", x[:, None])
        pm.Normal("y", pm.Normal("level", 0.0, 2.0) + f, pm.HalfNormal("sigma", 1.0), observed=y)
    return _with_data(model, x=x, y=y)


def horseshoe():
    x, y = load_diabetes(return_X_y=True)
    x = x / x.std(axis=0)
    y = (y - y.mean()) / y.std()
    with pm.Model() as model:
        scales = pm.HalfCauchy("tau", 0.1) * pm.HalfCauchy("local", 1.0, shape=10)
        beta = pm.Deterministic("beta", scales * pm.Normal("z", shape=10))
        mean = pm.Normal("level", 0.0, 1.0) + x @ beta
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1.0), observed=y)
    return _with_data(model, x=x, y=y)


def media_mix(weeks=156, channels=3, lags=6):
    """Geometric adstock and saturation (Jin and others 2017), beside a trend and seasons."""
    rng = np.random.default_rng(0)
    spend = rng.gamma(1.0, 1.0, (weeks + lags, channels)) * rng.binomial(1, 0.6, (weeks + lags, 1))
    lagged = np.stack([spend[lags - k : weeks + lags - k] for k in range(lags)])
    angles = 2 * np.pi * np.arange(weeks)[:, None] / 52 * [1, 2]
    controls = np.column_stack(
        [np.ones(weeks), np.linspace(0, 1, weeks), np.sin(angles), np.cos(angles)]
    )

    def response(decay, half):
        stock = (lagged * decay ** np.arange(lags)[:, None, None]).sum(axis=0)
        return stock / (stock + half)

    effect = response(np.linspace(0.3, 0.6, channels), 1.5) @ np.linspace(2, 1, channels)
    y = rng.normal(controls @ [3, 1, 0.4, 0.1, -0.3, 0.2] + effect, 0.2)
    with pm.Model() as model:
        decay = pm.Beta("decay", 2.0, 3.0, shape=channels)
        half = pm.Gamma("half", 4.0, 2.0, shape=channels)
        mean = response(decay, half) @ pm.Normal("beta", 1.0, 1.0, shape=channels)
        mean += controls @ pm.Normal("gamma", 0.0, 3.0, shape=6)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1.0), observed=y)
    return _with_data(model, lagged=lagged, controls=controls, y=y)


def groups(count=100, each=5):
    rng = np.random.default_rng(0)
    group = np.arange(count * each) // each
    x = rng.normal(size=group.size)
    y = rng.normal(1 + 0.5 * x + rng.normal(0, 0.7, count)[group])
    with pm.Model() as model:
        beta = pm.Normal("beta", 0.0, 5.0, shape=2)
        u = pm.Normal("u", 0.0, pm.HalfNormal("tau", 1.0), shape=count)
        pm.Normal("y", beta[0] + beta[1] * x + u[group], pm.HalfNormal("sigma", 1.0), observed=y)
    return model
