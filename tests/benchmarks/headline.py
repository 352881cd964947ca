"""The README's table: the whole wait and the real error, beside the tools that a user would try.

``PYMC_EXTRAS_PYTHON`` names a Python that has pymc-extras, nutpie and scikit-learn.
"""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tests import mixed_models, models
from tests.benchmarks import bugs, effects, integrals, report
from tests.benchmarks.headline_fit import CHAINS, ROWS, SITES
from tests.benchmarks.waits import in_fresh_process

RUNS, DRAWS = 4, 1000
TITLES = {
    "mixture": f"mixture, {SITES} labels",
    "occupancy": f"occupancy, {SITES} sites",
    "hidden_markov": f"hidden Markov, {SITES} steps",
    "sleep_study": "sleep study, a mixed model",
    "saturating_curve": "a curve with a ridge",
}
SIDES = {
    "ours": "pymc_stein",
    "default": "PyMC's default",
    "expert": "expert, nutpie",
    "extras": "pymc-extras",
}
EXTRAS_PYTHON = os.environ.get("PYMC_EXTRAS_PYTHON", sys.executable)
NEEDS = "import pymc_extras, nutpie, sklearn"
CAPTION = (
    "Each cell is the CPU time from a built model to its summary, compiling included, for "
    "{chains} × {draws:,}\ndraws; then the real error of the worst parameter's mean, in posterior "
    "sds, over {runs} runs. The truth is by\nnumerical integration, and ≤ marks an error too small "
    "for it to resolve. The expert sums the latent\nvariables out by hand."
)


def in_bugs(name):
    """Return the model as ``bugs.run_chains`` takes it, monitored in the order of ``ROWS``."""
    if name == "sleep_study":
        text = """beta[1] ~ dnorm(250, 1 / 100^2); beta[2] ~ dnorm(0, 1 / 50^2)
        for (k in 1:2) { s[k] ~ dnorm(0, 1 / 50^2) T(0, ) }
        sigma ~ dnorm(0, 1 / 50^2) T(0, )
        half ~ dbeta(2, 2); rho <- 2 * half - 1; chol <- c(s[1], s[2] * rho, s[2] * sqrt(1 - rho^2))
        for (j in 1:18) { level[j] ~ dnorm(beta[1], 1 / s[1]^2)
          slope[j] ~ dnorm(beta[2] + chol[2] / s[1] * (level[j] - beta[1]), 1 / chol[3]^2) }
        for (i in 1:180) { y[i] ~ dnorm(level[who[i]] + slope[who[i]] * day[i], 1 / sigma^2) }"""
        arrays = mixed_models.sleep_study().arrays
        data = {"y": arrays["y"], "day": arrays["day"], "who": arrays["subject"] + 1}
        return text, data, {"s": [50, 50], "sigma": [50]}, "beta chol sigma"
    if name == "saturating_curve":
        text = """a ~ dnorm(0, 1); w ~ dnorm(0, 0.25) T(0, ); rate ~ dgamma(3, 2)
        sigma ~ dnorm(0, 1) T(0, )
        for (i in 1:length(y)) { y[i] ~ dnorm(a + w * tanh(rate * x[i]), 1 / sigma^2) }"""
        x, y = models.saturating_data()
        return text, {"x": x, "y": y}, {"w": [2], "sigma": [1]}, "a w rate sigma"
    text, data, start, names = bugs.MODELS[name](SITES)
    if name == "occupancy":
        return text, data, start, "beta alpha"
    # With so few data the classes would swap, and the posterior would not be that of PyMC's model.
    text += "\n for (k in 2:length(centre)) { ordered[k - 1] ~ dbern(mu[k] > mu[k - 1]) }"
    data |= {"ordered": np.ones(len(data["centre"]) - 1)}
    if name == "hidden_markov":
        return text + "\n rows <- c(P[1, ], P[2, ])", data, start, "rows mu sigma"
    return text, data, start, names


def by_jags(name, runs, draws):
    seeds = 1 + np.arange(runs * CHAINS).reshape(runs, CHAINS)
    found = [bugs.run_chains(lambda: in_bugs(name), draws, own) for own in seeds]
    return {"wait": found[0][1], "means": [values.mean(axis=(1, 2)) for values, _ in found]}


def by_python(side, name, runs, draws):
    python = EXTRAS_PYTHON if side == "extras" else sys.executable
    return in_fresh_process("headline_fit", side, name, runs, draws, python=python)


def truth_of(name):
    """Return the rows' means, and the errors of those."""
    if name == "sleep_study":
        means = effects.truth_of(name)["mean"]
        rows = [row for own in ROWS[name] for row in means.index if row.split()[0] == own]
        return means[rows].values, 0.0
    sizes = () if name == "saturating_curve" else (SITES,)
    truth = integrals.solve(*getattr(integrals, name)(*sizes))
    return truth.values[0], truth.errors[0]


def cell(figures, truth, truth_errors, sds):
    if "refusal" in figures:
        return figures["refusal"]
    errors = np.sqrt(((np.array(figures["means"]) - truth) ** 2).mean(axis=0))
    worst = np.max(errors / sds)
    resolution = 2 * np.max(truth_errors / sds)
    error = np.format_float_positional(max(worst, resolution), 2, fractional=False, trim="-")
    text = f"{figures['wait']:.1f} s, {'≤ ' if worst < resolution else ''}{error}"
    if figures.get("warned"):
        return f"{text} (warned in {figures['warned']} of {len(figures['means'])} runs)"
    return text


def table(runs=RUNS, draws=DRAWS):
    if not shutil.which("jags"):
        sys.exit("This table needs `jags` on the PATH.")
    if subprocess.run([EXTRAS_PYTHON, "-c", NEEDS], check=False).returncode:
        sys.exit(
            "Set PYMC_EXTRAS_PYTHON to a Python that has pymc-extras, nutpie and scikit-learn."
        )
    with ThreadPoolExecutor(2) as pool:
        # Our kernels compile once for an installation, and that has a table of its own.
        list(pool.map(lambda name: by_python("ours", name, 1, draws), ROWS))
        jobs = {
            (name, side): pool.submit(by_python, side, name, runs, draws)
            for name in ROWS
            for side in SIDES
        }
    # JAGS is timed as this process's children are, so it runs when no other child can end.
    rows = []
    for name, title in TITLES.items():
        found = [*(jobs[name, side].result() for side in SIDES), by_jags(name, runs, draws)]
        sds = np.array(jobs[name, "expert"].result()["sds"])
        truth = truth_of(name)
        rows.append([title, *(cell(figures, *truth, sds) for figures in found)])
    caption = CAPTION.format(chains=CHAINS, draws=draws, runs=runs)
    return f"{report.table(['model', *SIDES.values(), 'JAGS'], rows)}\n\n{caption}"
