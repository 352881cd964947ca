"""Gains on hierarchies and on a curved ridge; and the waits for deterministics and compilers."""

import numpy as np
import pymc as pm

import pymc_stein as ps
from tests import models
from tests.benchmarks.laws import nuts
from tests.benchmarks.report import table, timed
from tests.benchmarks.summed_gains import joined, of_parameters, scored
from tests.random_models import told

RUNS = 30
CASES = {
    "85 groups, normal": (models.hierarchy, "tau", 0.9),
    "85 groups, logistic": (lambda: models.hierarchy(85, "logistic"), "tau", 0.9),
    "85 groups, centred": (models.varying_intercepts, "tau", 0.9),
    "85 correlated intercepts and slopes": (models.correlated_slopes, "chol", 0.9),
    "saturating curve": (models.saturating_curve, "w", 0.98),
    "850 groups, normal": (lambda: models.hierarchy(850), "tau", 0.8),
}


def runs_of(name, model):
    traces = map(nuts(model, CASES[name][2]), range(RUNS))
    return [{rv.name: t.posterior[rv.name].values for rv in model.free_RVs} for t in traces]


def truth_of(name, model, runs):
    return of_parameters(joined(runs), model)


def gains():
    def rows():
        for name, (build, scale, _) in CASES.items():
            model = build()
            runs = runs_of(name, model)
            truth = truth_of(name, model, runs)
            found = [told(of_parameters, run, model) for run in runs]
            own = np.concatenate([[k == scale] * v[0, 0].size for k, v in runs[0].items()])
            means, ends = ([(fields[k], text) for fields, text in found] for k in range(2))
            scores = [scored(means, truth[0]), scored(means, truth[0], own)]
            scores += [
                scored(ends, truth[1], np.append(own * low, own * ~low))
                for low in np.array([True, False])
            ]
            at_scale = scores[2][1].reshape(-1, 2 * own.size)[:, np.tile(own, 2)]
            z = [scores[0][1], scores[2][1], at_scale]
            yield (
                name,
                *(gain for gain, _ in scores),
                " / ".join(f"{(part <= 1.96).mean():.0%}" for part in z),
                f"{max(part.max(initial=0) for part in z):.1f}",
                sum(bool(text) for _, text in found),
            )

    header = ["model", "all means", "the scale's mean", "its 5.5% point", "its 94.5% point"]
    header += ["covered: means / ends / the scale's ends", "largest z", "runs warned"]
    return table(header, rows())


def _second_call(trace, model, names=None):
    for _ in range(2):
        found, seconds = timed(ps.summary, trace, names, model=model, progressbar=False)
    return seconds, found["gain_eti"].median()


def deterministics():
    def rows():
        for size in (400, 1000, 4000):
            rng = np.random.default_rng(0)
            with pm.Model() as model:
                mu, sd = pm.Normal("mu", 0.0, 0.1), pm.LogNormal("sd", 0.0, 0.05)
                pm.Deterministic("a", mu + sd * pm.StudentT("z", 20.0, shape=size))
            draws = {"mu": rng.normal(0, 0.1, (4, 1000)), "sd": rng.lognormal(0, 0.05, (4, 1000))}
            draws["z"] = rng.standard_t(20, (4, 1000, size))
            if size == 400:
                yield "400 free elements", *_second_call(draws, model, ["z"])
            yield f"`mu + sd * z`, {size:,} elements", *_second_call(draws, model, ["a"])
        for name, model in {
            "correlated slopes, with their deterministics": models.correlated_slopes(),
            "a regression with 1,200 fitted values": models.fitted_values(1200),
        }.items():
            yield name, *_second_call(nuts(model, 0.9)(0), model)

    return table(["rows", "`summary`, s", "median reported gain of the intervals"], rows())
