"""The posteriors of ``mixed_models`` by quadrature over their scales, in dense NumPy.

Given the scales, each variable is ``c + T w`` for standard normals ``w``, and is written here as
the matrix ``[c, T]``. Up to four scales get the trapezoid rule on a sinh-stretched grid. More get
importance sampling on Sobol points, which is good to about a thirtieth of a plain run's error.
"""

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.special
import scipy.stats
from scipy.interpolate import make_interp_spline

CHANCES = np.array([0.055, 0.945])


def half_normal(u, scale):
    return u - np.exp(2 * u) / (2 * scale**2)


def half_cauchy(u, scale):
    return u - np.log1p(np.exp(2 * u) / scale**2)


def standard(*sizes):
    """Return the constant one, and independent standard normal vectors of some sizes."""
    return np.split(np.eye(1 + sum(sizes)), np.cumsum([1, *sizes[:-1]]))


def _scales(u):
    return np.exp(u).T[:, :, None, None]


# Each takes the data and unconstrained points. It yields their log prior with the rows that the
# scales alone give; and then the other rows with the mean and the sd of the observations.


def sleep_study(data, u):
    first, second, sigma = _scales(u[:, :3])
    rho = np.tanh(u[:, 3, None, None])
    lower = [second * rho, second * np.sqrt(1 - rho**2)]
    own = {"chol 0": first, "chol 1": lower[0], "chol 2": lower[1], "sigma 0": sigma}
    own |= {"chol_corr 1": rho, "chol_stds 0": first, "chol_stds 1": second}
    yield half_normal(u[:, :3], 50.0).sum(axis=1) - 4 * np.log(np.cosh(u[:, 3])), own
    one, b, z0, z1 = standard(2, 18, 18)
    beta = np.array([[250.0], [0.0]]) * one + np.array([[100.0], [50.0]]) * b
    level, slope = first * z0, lower[0] * z0 + lower[1] * z1
    rows = {"beta": beta, "z": np.vstack([z0, z1])}
    rows["u"] = np.stack([level, slope], axis=2).reshape(len(u), 36, -1)
    subject, day = data["subject"], data["day"][:, None]
    yield rows, (beta[0] + level)[:, subject] + (beta[1] + slope)[:, subject] * day, sigma


def radon(data, u):
    sigma_a, sigma_b, sigma = _scales(u)
    yield (
        (u - np.exp(u)).sum(axis=1),
        {"sigma_a 0": sigma_a, "sigma_b 0": sigma_b, "sigma 0": sigma},
    )
    _, g, z_a, m, z_b = standard(2, 85, 1, 85)
    a = 10 * g[0] + 10 * g[1] * data["uranium"][:, None] + sigma_a * z_a
    b = 10 * m + sigma_b * z_b
    rows = {"gamma": 10 * g, "z_a": z_a, "mu_b": 10 * m, "z_b": z_b, "a": a, "b": b}
    yield rows, a[:, data["county"]] + b[:, data["county"]] * data["floor"][:, None], sigma


def crossed(data, u):
    sd = _scales(u)
    yield half_normal(u, 1.0).sum(axis=1), {f"sd {k}": sd[k] for k in range(3)}
    _, b, first, second = standard(2, 40, 20)
    rows = {"beta": 10 * b, "u": sd[0] * first, "w": sd[1] * second}
    mean = 10 * (b[0] + b[1] * data["x"][:, None]) + rows["u"][:, data["subject"]]
    yield rows, mean + rows["w"][:, data["item"]], sd[2]


def centred_schools(data, u):
    [tau] = _scales(u)
    yield half_cauchy(u[:, 0], 5.0), {"tau 0": tau}
    _, m, z = standard(1, 8)
    yield {"mu": 5 * m, "theta": 5 * m + tau * z}, 5 * m + tau * z, data["errors"][:, None]


def nile(data, u):
    step, sigma = _scales(u)
    yield half_normal(u, np.array([100, 200])).sum(axis=1), {"step 0": step, "sigma 0": sigma}
    one, first, z = standard(1, 99)
    level = 1000 * one + 300 * first + step * (np.tri(100, 99, -1) @ z)
    yield {"level": level}, level, sigma


def hsgp(data, u):
    length, height, sigma = _scales(u)
    prior = -5 * u[:, 0] - 2 * np.exp(-u[:, 0]) + half_normal(u[:, 1], 2) + half_normal(u[:, 2], 1)
    yield prior, {"length 0": length, "height 0": height, "sigma 0": sigma}
    _, z, m = standard(25, 1)
    x = data["x"] - (data["x"].max() + data["x"].min()) / 2
    edge = 1.5 * np.abs(x).max()
    frequency = np.pi * np.arange(1, 26) / (2 * edge)
    basis = np.sin(frequency * (x[:, None] + edge)) / np.sqrt(edge)
    spectrum = 16 / 3 * 5**2.5 / length**5 / (5 / length**2 + frequency[:, None] ** 2) ** 3
    f = basis @ (height * np.sqrt(spectrum) * z)
    yield {"f_hsgp_coeffs": z, "level": 2 * m, "f": f}, 2 * m + f, sigma


def horseshoe(data, u):
    tau, sigma, *local = _scales(u)
    prior = half_cauchy(u[:, 0], 0.1) + half_normal(u[:, 1], 1) + half_cauchy(u[:, 2:], 1).sum(1)
    yield prior, {"tau 0": tau, "sigma 0": sigma} | {f"local {k}": x for k, x in enumerate(local)}
    _, z, m = standard(10, 1)
    beta = tau * np.concatenate(local, axis=1) * z
    yield {"z": z, "level": m, "beta": beta}, m + data["x"] @ beta, sigma


def media_mix(data, u):
    decay, half, sigma = scipy.special.expit(u[:, :3]), np.exp(u[:, 3:6]), _scales(u)[6]
    prior = (2 * np.log(decay) + 3 * np.log1p(-decay) + 4 * u[:, 3:6] - 2 * half).sum(axis=1)
    own = {f"{k} {c}": x[:, c] for k, x in {"decay": decay, "half": half}.items() for c in range(3)}
    yield prior + half_normal(u[:, 6], 1.0), own | {"sigma 0": sigma}
    one, b, g = standard(3, 6)
    stock = np.einsum("lwc,nlc->nwc", data["lagged"], decay[:, None] ** np.arange(6)[:, None])
    mean = stock / (stock + half[:, None]) @ (one + b) + data["controls"] @ (3 * g)
    yield {"beta": one + b, "gamma": 3 * g}, mean, sigma


SCALES = {sleep_study: 4, radon: 3, crossed: 3, centred_schools: 1, nile: 2, hsgp: 3}
SCALES |= {horseshoe: 12, media_mix: 7}


def _solved(case, data, u, with_rows=False):
    """Return the log posterior at some points, or the other rows' means and sds."""
    (prior, _), (rows, mean, sd) = case(data, u)
    scaled = mean[..., 1:] / sd
    residual = (data["y"][:, None] - mean[..., :1]) / sd
    precision = scaled.mT @ scaled + np.eye(scaled.shape[-1])
    pull = scaled.mT @ residual
    if with_rows:
        covariance = np.linalg.inv(precision)
        rows = np.concatenate(
            [np.broadcast_to(x, (len(u), *x.shape[-2:])) for x in rows.values()], 1
        )
        variance = (rows[..., 1:] @ covariance * rows[..., 1:]).sum(axis=-1)
        return rows[..., 0] + (rows[..., 1:] @ (covariance @ pull))[..., 0], np.sqrt(variance)
    w = np.linalg.solve(precision, pull)
    squares = ((residual - scaled @ w) ** 2 + 2 * np.log(sd)).sum(axis=(1, 2))
    return prior - (squares + (w**2).sum(axis=(1, 2)) + np.linalg.slogdet(precision)[1]) / 2


def _in_runs(function, u, size=100):
    return [function(u[k : k + size]) for k in range(0, len(u), size)]


def _grid(log_density, centre, spread, count):
    """Return the nodes and their log weights, and a fine grid over any axes with its own."""
    t = np.linspace(-3.9, 2.4, count)

    def nodes(axes, t):
        mesh = np.stack(np.meshgrid(*[t] * len(axes), indexing="ij"), axis=-1)
        u = np.tile(centre, (t.size ** len(axes), 1))
        u[:, axes] += (2 * spread[axes] * np.sinh(mesh)).reshape(len(u), -1)
        return u, np.log(np.cosh(mesh)).sum(axis=-1)

    u, stretch = nodes(list(range(centre.size)), t)
    logs = stretch.copy().ravel()
    # A normal approximation is far too light in the left tails, and too heavy in the right ones.
    z = (u - centre) / spread
    near = (np.where(z > 0, z**2 / 8, np.abs(z) / 3).sum(axis=1) < 18) & (u - centre < 12).all(
        axis=1
    )
    logs[~near] = -np.inf
    logs[near] += log_density(u[near])
    logs = np.maximum(logs - logs.max(), -60.0)

    def finer(axes):
        others = tuple(set(range(centre.size)) - set(axes))
        found = np.exp(logs).reshape(stretch.shape).sum(axis=others) ** 0.25
        fine = np.linspace(t[0], t[-1], 400_001 if len(axes) == 1 else 2001)
        for axis in range(len(axes)):
            found = make_interp_spline(t, found, 7, axis=axis)(fine)
        return nodes(axes, fine)[0], found.ravel() ** 4

    return u, logs, finer


def _sobol(log_density, centre, spread, count):
    factor = np.diag(spread)
    for size in (2**13, 2**14, 2**15, count):
        t = scipy.stats.t(6).ppf(scipy.stats.qmc.Sobol(centre.size, seed=size).random(size))
        u = centre + t @ factor.T
        near = np.abs(u).max(axis=1) < 25
        logs = log_density(u := u[near]) - scipy.stats.t(6).logpdf(t[near]).sum(axis=1)
        weights = scipy.special.softmax(logs)
        centre, factor = weights @ u, np.linalg.cholesky(np.cov(u.T, aweights=weights))
    return u, logs - logs.max(), lambda axes: (u, weights)


def _weighted(values, weights):
    order = np.argsort(values)
    below = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.interp(CHANCES, below, values[order])


def exact_summary(case, data, count):
    """Return each row's mean and ends, from so many nodes on each axis or so many Sobol points.

    A row is named by its variable and its place in that.
    """

    def log_density(u):
        return np.concatenate(_in_runs(lambda some: _solved(case, data, some), u))

    size = SCALES[case]
    mode = scipy.optimize.minimize(
        lambda u: -log_density(u[None])[0], np.zeros(size), method="Powell"
    )
    steps = 0.01 * np.eye(size)
    corners = [mode.x + a * steps[:, None] + b * steps for a in (1, -1) for b in (1, -1)]
    values = [log_density(own.reshape(-1, size)).reshape(size, size) for own in corners]
    spread = np.sqrt(np.diag(np.linalg.inv((values[1] + values[2] - values[0] - values[3]) / 4e-4)))
    u, logs, finer = (_grid if size <= 4 else _sobol)(log_density, mode.x, spread, count)
    u, weights = u[logs > -28], scipy.special.softmax(logs[logs > -28])

    def of_scales(u, name):
        return next(case(data, u))[1][name].ravel()

    found = {}
    for name, moved in next(case(data, np.vstack([mode.x, mode.x + steps])))[1].items():
        nodes, masses = finer(list(np.flatnonzero(moved.ravel()[1:] != moved.ravel()[0])))
        found[name] = [weights @ of_scales(u, name), *_weighted(of_scales(nodes, name), masses)]
    mean, sd = map(np.concatenate, zip(*_in_runs(lambda x: _solved(case, data, x, True), u)))
    _, (rows, _, _) = case(data, u[:1])
    names = [f"{name} {k}" for name, own in rows.items() for k in range(own.shape[-2])]
    for name, m, s in zip(names, mean.T.copy(), sd.T.copy()):
        centre = weights @ m
        width = 6 * np.sqrt(weights @ ((m - centre) ** 2 + s**2))

        def gap(x, p, m=m, s=s):
            return weights @ scipy.special.ndtr((x - m) / s) - p

        ends = [scipy.optimize.brentq(gap, centre - width, centre + width, (p,)) for p in CHANCES]
        found[name] = [centre, *ends]
    return pd.DataFrame(found, index=["mean", "eti_lb", "eti_ub"]).T
