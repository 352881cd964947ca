"""Transition matrices and flat runs against exact laws."""

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_stein as ps
from tests import models
from tests.benchmarks.laws import nuts
from tests.benchmarks.report import table, timed
from tests.exact import coin_draws, run_step

QUIET = {"cores": 1, "progressbar": False}
# The 8×8 torus's number of states at each |W|, by a row transfer matrix.
STATES = {
    128: 2,
    120: 128,
    116: 256,
    112: 4672,
    108: 17920,
    104: 145408,
    100: 712960,
    96: 4274576,
    92: 22128384,
    88: 118551552,
    84: 610683392,
    80: 3150447680,
    76: 16043381504,
    72: 80748258688,
    68: 396915938304,
    64: 1.88727067762e12,
    60: 8.58214006682e12,
    56: 3.6967268348e13,
    52: 1.49536933509e14,
    48: 5.64033837424e14,
    44: 1.97151102938e15,
    40: 6.35069801255e15,
    36: 1.87520307273e16,
    32: 5.04831103034e16,
    28: 1.23229776338e17,
    24: 2.7120945805e17,
    20: 5.35138987032e17,
    16: 9.4156497539e17,
    12: 1.46994081221e18,
    8: 2.02748607717e18,
    4: 2.46249409355e18,
    0: 2.62797800396e18,
}


def summed_errors(result, law):
    found = [
        result[k].reindex(level=np.arange(len(law)), fill_value=0.0) for k in ("naive", "estimate")
    ]
    return [float(abs(part - law).sum()) for part in found]


def single_site_steps(rng, d, steps):
    """The paper's plain chain: redraw one random coordinate at each step."""
    p, site = 1 / (np.arange(d) + 2.0), rng.integers(d, size=steps)
    fresh = np.append(rng.random(d) < p, rng.random(steps) < p[site])
    latest = np.where(site[:, None] == np.arange(d), d + np.arange(steps)[:, None], np.arange(d))
    return fresh[np.maximum.accumulate(latest)].astype(int)


def poisson_binomial(seeds=100, sizes=(10, 15, 18)):
    def rows():
        for d in sizes:
            model, law, errors = models.poisson_binomial(d), models.poisson_binomial_law(d), []
            total, step = (
                model["x"].sum(),
                ps.NoHoldMetropolis(weighted=True, rule="heat_bath", model=model),
            )
            for seed in range(seeds):
                rng = np.random.default_rng([seed, d])
                x, found = run_step(step, 10_000, seed, start={"x": coin_draws(rng, d, ())["x"]})
                jumps = {
                    "posterior": {"x": x[None]},
                    "sample_stats": {"log_weight": found["log_weight"]},
                }
                traces = [{"x": single_site_steps(rng, d, 10_000)[None]}, jumps]
                errors.append(
                    [
                        summed_errors(
                            ps.transition_matrix(t, total, model=model, moves="flip"), law
                        )
                        for t in traces
                    ]
                )
            yield d, *np.median(errors, axis=0).ravel()

    return table(
        ["d", "plain histogram", "plain with ratios", "no-hold histogram", "no-hold with ratios"],
        rows(),
    )


def far_tails(runs=30):
    with pm.Model() as normal:
        pm.Normal("x")
    cases = [
        (f"P(W = {d})", models.poisson_binomial(d), models.poisson_binomial_law(d)[-1], None)
        for d in (10, 20)
    ]
    cases.append(
        (
            "normal tail at 6 sd",
            normal,
            stats.norm.sf(6),
            [-np.inf, *np.arange(-6, 6.1, 0.5), np.inf],
        )
    )

    def rows():
        for name, model, exact, bins in cases:
            statistic, found = model["x"].sum(), []
            for seed in range(runs):
                flat = ps.sample_flat(
                    statistic, draws=2000, tune=500, model=model, random_seed=seed, **QUIET
                )
                last = ps.transition_matrix(flat, statistic, model=model, bins=bins).isel(level=-1)
                found.append([last["estimate"] / exact - 1, last["mcse"] / exact])
            error, mcse = np.abs(found).T
            yield (
                name,
                f"{exact:.4g}",
                f"{np.median(error):.1%}",
                f"{(error < 0.2).mean():.0%}",
                f"{(error < 1.96 * mcse).mean():.0%}",
            )

    return table(["event", "exact", "median error", "runs within 20%", "covered"], rows())


def density_of_states():
    model = models.ising(8)
    ps.transition_matrix(
        ps.sample_flat("W", draws=100, tune=500, model=model, random_seed=0, **QUIET),
        "W",
        model=model,
    )

    def run(seed):
        flat = ps.sample_flat("W", draws=50_000, tune=2000, model=model, random_seed=seed, **QUIET)
        return ps.transition_matrix(flat, "W", model=model, progressbar=False)

    def rows():
        for seed in range(3):
            result, seconds = timed(run, seed)
            w = result["level"].values
            logs, exact = (
                result["log_estimate"].values - 0.42 * w,
                np.log([STATES[abs(k)] for k in w]),
            )
            means = [
                [softmax(part + c * w) @ w for c in np.linspace(0.2, 0.6, 9)]
                for part in (logs, exact)
            ]
            worst = np.abs(logs - logsumexp(logs) + 64 * np.log(2) - exact).max()
            yield (
                seed,
                f"{w.size} of {2 * len(STATES) - 1}",
                worst,
                f"{np.abs(np.divide(*means) - 1).max():.2%}",
                seconds,
            )

    header = ["seed", "levels found", "worst log count", "worst mean of W, 0.2 to 0.6", "seconds"]
    return table(header, rows())


def ising_gains(runs=40):
    model, exact = models.ising(30), 1116.7201668156122  # From Kaufman's partition function.
    step, found, squares = ps.SingleSiteFlip(model=model, sweeps=10), [], []
    for seed in range(runs):
        x = run_step(step, 4000, seed, tune=300)[0].astype(np.int8).reshape(1, -1, 30, 30)
        row = []
        for statistic, power in ((model.energy, 1), (model.absolute, 2)):
            law = ps.transition_matrix({"x": x}, statistic, model=model, progressbar=False)
            values = law["level"] ** power
            row.append([float(law[k] @ values) for k in ("naive", "estimate")])
            row[-1].append(
                float(
                    ps.control_variates({"x": x}, statistic**power, model=model, progressbar=False)[
                        "estimate"
                    ]
                )
            )
        found.append(row)
    for chain in range(4):
        x = run_step(ps.SingleSiteFlip(model=model, sweeps=50), 20_000, 10**6 + chain, tune=100)[0]
        squares.append(((2 * x.sum(axis=1) - 900.0) ** 2).mean())
    errors = ((np.array(found) - np.array([exact, np.mean(squares)])[:, None]) ** 2).mean(axis=0)
    rows = [
        (name, *(row[0] / row[1:]))
        for name, row in zip(["mean of W", "squared magnetisation"], errors)
    ]
    return table(["quantity", "gain by transition_matrix", "gain by control_variates"], rows)


def bins(runs=30):
    model = models.logistic()
    draw, statistic = nuts(model), model["beta"][1]
    long = draw(10**6, 250_000).posterior["beta"].values[..., 1]
    edges = np.concatenate(
        [[-np.inf], long.mean() + long.std() * np.linspace(-2.5, 2.5, 11), [np.inf]]
    )
    law = np.histogram(long, edges)[0] / long.size
    results = [
        ps.transition_matrix(draw(seed), statistic, model=model, bins=edges) for seed in range(runs)
    ]
    plain, ours = (
        np.median([abs(result[k].values - law).sum() for result in results])
        for k in ("naive", "estimate")
    )
    with pm.Model() as wide:
        pm.DiscreteUniform("k", 0, 9999)
    k = np.random.default_rng(0).integers(10_000, size=(4, 50_000))
    ps.transition_matrix({"k": k[:, :100]}, "k", model=wide, moves="flip")
    result, seconds = timed(
        ps.transition_matrix, {"k": k}, "k", model=wide, moves="flip", progressbar=False
    )
    rows = [
        ("12 bins of a logistic coefficient: the histogram's summed error", plain),
        ("the same by `transition_matrix`", ours),
    ]
    return table(
        ["measure", "value"],
        [*rows, (f"{result.sizes['level']:,} levels from 200,000 draws, s", seconds)],
    )
