"""Real gains in mean squared error, over independent runs of 4 × 1,000 draws."""

import numpy as np

import pymc_stein as ps
from tests import models, textbook
from tests.benchmarks import integrals
from tests.benchmarks.headline_fit import columns
from tests.benchmarks.report import table
from tests.mixed_exact import CHANCES
from tests.random_models import told

RUNS = 50
RUN = {"chains": 4, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
CASES = {
    "logistic, 200 × 8": (models.logistic, 200, ["beta"]),
    "mixture, 500": (textbook.mixture, 500, ["w", "mu", "sigma"]),
    "occupancy, 500": (textbook.occupancy, 500, ["beta", "alpha"]),
    "hidden Markov, 1,000": (textbook.hidden_markov, 1000, ["T", "mu", "sigma"]),
}


def one_run(model, names, seed):
    """Return the plain estimates, ours and our errors, each as (field, row); and any warning."""
    trace = ps.sample(model=model, random_seed=seed, var_names=names, **RUN)
    draws = columns(trace, names)
    plain = [draws.mean(axis=(0, 1)), *np.quantile(draws, CHANCES, axis=(0, 1))]
    found, warning = told(ps.summary, trace, names, model=model, progressbar=False)
    ours = found[["mean", "eti_lb", "eti_ub"]].values.T
    errors = found[["mcse_mean", "mcse_lb", "mcse_ub"]].values.T
    return plain, ours, errors, bool(warning)


def gains(runs=RUNS, points=2**16):
    def rows():
        for title, (build, size, names) in CASES.items():
            density, start = getattr(integrals, build.__name__)(size)
            truth = integrals.solve(density, start, clusters=3, count=points)
            model = build(size)
            found = [one_run(model, names, seed) for seed in range(runs)]
            plain, ours, errors, warned = map(np.array, zip(*found))
            before, after = (((own - truth.values) ** 2).mean(axis=0) for own in (plain, ours))
            means = before[0] / after[0]
            ends = before[1:].sum(axis=0) / after[1:].sum(axis=0)
            z = np.abs(ours - truth.values) / np.hypot(errors, truth.errors)
            yield (
                title,
                *(summary(own) for own in (means, ends) for summary in (np.min, np.median)),
                f"{(z[:, 0] <= 1.96).mean():.0%} / {(z[:, 1:] <= 1.96).mean():.0%}",
                f"{z.max():.1f}",
                warned.sum(),
            )

    header = ["model", "means: worst row", "median", "ends: worst row", "median"]
    return table([*header, "covered: means / ends", "largest z", "runs warned"], rows())
