"""What the draws themselves, and their sampler's record, have against any estimate."""

import numpy as np

from pymc_stein.checks import provenance
from pymc_stein.corrections.problem import Problem
from pymc_stein.corrections.tallies import RARE
from pymc_stein.numerics import diagnostics
from pymc_stein.numerics.error_bars import autocorrelation_time

FEWEST_DRAWS = 100
MOST_DIVERGENT = 0.0025
_FEWEST_EFFECTIVE = 40
_LEAST_BFMI = 0.2


def _bfmi(problem: Problem) -> float:
    """Return the E-BFMI of Betancourt (2016), or inf where it does not measure the sampler.

    Discrete variables move the energy by other means, and a flat run widens it by design.
    """
    draws, model = problem.draws, problem.model
    energy = draws.stat("energy")
    if energy is None or draws.size < FEWEST_DRAWS or "flat" in draws.posterior.attrs:
        return np.inf
    if model is None:
        discrete = any(array.dtype.kind in "biu" for array in draws.posterior.data_vars.values())
    else:
        discrete = bool(model.discrete_value_vars)
    if discrete or not np.isfinite(energy).all():
        return np.inf
    steps = np.diff(energy, axis=1)
    steps = steps[steps != 0]  # Resampling repeats draws.
    return float(np.mean(steps**2) / energy.var(axis=1).mean()) if steps.size else np.inf


def sampler_fault(problem: Problem) -> str | None:
    """Return what the sampler's own record has against its draws."""
    draws = problem.draws
    if provenance.is_approximation(draws):
        return "The draws come from an approximation such as ADVI, and not from the model."
    diverging, trips = draws.stat("diverging"), draws.stat("round_trips")
    if diverging is not None and diverging.any():
        told = f"The sampler had {int(diverging.sum())} divergence{'s' * bool(diverging.sum() > 1)}"
        if diverging.mean() > MOST_DIVERGENT:
            return f"{told}, so it has missed a part of the posterior."
        problem.notes.append(
            f"{told}. So few change no estimate here, but a region that it could not enter would "
            "be missing from them: sample again with a higher target_accept."
        )
    if (bfmi := _bfmi(problem)) < _LEAST_BFMI:
        return (
            f"The sampler's energy moves too slowly (E-BFMI {bfmi:.2f}), so it may have missed a "
            "part of the posterior, such as a funnel's neck: try a non-centred model."
        )
    if trips is not None and trips.mean() < 0.01:
        return "Tempering made too few round trips to have weighed the modes."
    return None


def check_plain(problem: Problem, mixing: bool = True) -> None:
    """Note what is amiss for an estimator that uses no pair."""
    if fault := sampler_fault(problem):
        problem.notes.append(fault)
    check_statistic(problem, mixing)


def check_statistic(problem: Problem, mixing: bool = True) -> None:
    """Note what is amiss in the statistic's own draws, and mark those elements as unusable."""
    values, statistic, notes = problem.pilot.values, problem.statistic, problem.notes
    if problem.overlap is not None and problem.overlap.poor:
        notes.append(
            f"The weights overlap too poorly to trust: they leave {problem.overlap.size:.0f} "
            f"effective draws, with Pareto k {problem.overlap.pareto_k:.2f}. The error bars are "
            "widened, and may still be too narrow."
        )

    def refuse(elements: np.ndarray, what: str) -> None:
        if elements.any():
            problem.usable &= ~elements
            notes.append(what.format(statistic.names(elements)) + " Those are plain estimates.")

    finite = np.isfinite(values).all(axis=0)
    refuse(~finite, "Some values of {} are NaN or infinite.")
    count = diagnostics.departures(values)
    followed = problem.reader.flip is not None and problem.reader.flip.followed.any()
    if not count.any() and not statistic.whole.any() and not followed:
        refuse(finite, "The draws of {} are constant.")
    tested = np.flatnonzero(finite & (count >= max(RARE, len(values) / 50)))
    if mixing and tested.size and problem.draws.size >= FEWEST_DRAWS:
        series, bad = problem.by_chain(values[:, tested]), np.zeros(statistic.size, dtype=bool)
        bad[tested] = diagnostics.plain_r_hat(series) > 1.1
        refuse(bad, "The chains disagree about {}, so even its plain error bar is doubtful.")
        bad[tested] = ~bad[tested] & (
            len(values) / autocorrelation_time(series) < _FEWEST_EFFECTIVE
        )
        refuse(bad, "There are too few effective draws of {}.")
    elif problem.draws.size < FEWEST_DRAWS and not notes:
        notes.append(
            f"There are too few draws ({problem.draws.size}) for an error bar to be reliable."
        )


def check_tails(
    problem: Problem, values: np.ndarray, what: str, known: np.ndarray | bool = False
) -> np.ndarray:
    """Note, and return, the elements for which a series has no variance, or is ``known`` not to."""
    weights, continuous = problem.pilot.weights, np.isfinite(values).all(axis=0)
    with np.errstate(invalid="ignore"):
        heavy = continuous & diagnostics.heavy_tailed(values, shoulders=what == "mean")
        if problem.overlap is not None:  # The weights may tame the tails.
            heavy &= diagnostics.heavy_tailed(
                (values - np.median(values, axis=0)) * weights[:, None]
            )
    heavy |= known
    if heavy.any() and not problem.exact:
        problem.notes.append(
            f"The tails of {problem.statistic.names(heavy)} are too heavy for its {what} to have "
            "a variance. That is a plain estimate, whose error bar is doubtful; quantiles are safe."
        )
    return heavy
