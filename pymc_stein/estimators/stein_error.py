"""How wrong a classical approximation is, and the accurate answer that follows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pymc import Model

from pymc_stein.corrections.standardised import Frame
from pymc_stein.corrections.attach import attach_pairs
from pymc_stein.corrections.moments import langevin_pair
from pymc_stein.corrections.probabilities import corrected_means, probabilities
from pymc_stein.corrections.problem import Problem, open_problem
from pymc_stein.results.labels import labelled, vector
from pymc_stein.checks.statistic import check_tails
from pymc_stein.corrections.tallies import Estimates, tally, widen_rare
from pymc_stein.corrections.error_terms import Theorem, check_reference
from pymc_stein.numerics.diagnostics import departures


def stein_error(
    trace: Any,
    statistic: Any,
    *,
    model: Model | None = None,
    at: ArrayLike | None = None,
    h: Callable[[np.ndarray], ArrayLike] | None = None,
    reference: Any = "normal",
    moves: str | Sequence[str] = "flip",
    score: Any = None,
    logp: Callable | None = None,
    grad: Callable | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Estimate ``P(W <= at)`` or ``E h(W)`` as a classical approximation plus its error.

    These are Theorems 1.1 and 1.2 of Stein, Diaconis, Holmes and Reinert (2004).

    Parameters
    ----------
    trace, statistic, model, moves, score, logp, grad, progressbar
        As for :func:`control_variates`.
    at : float or sequence of float, optional
        Thresholds.
    h : callable, optional
        In place of ``at``, a piecewise continuous function that acts on each element of an array.
        The approximation counts it as zero wherever it is not finite.
    reference : str or frozen SciPy distribution
        ``"normal"`` and ``"uniform"`` take the statistic's mean and variance, ``"exponential"``
        and ``"poisson"`` its mean. ``"pearson"`` is the law of :func:`pearson_density`. A frozen
        continuous distribution is used as it is; its density must be bounded.

    Returns
    -------
    Dataset
        With the statistic's dims, and ``at`` if there are several thresholds:

        - ``estimate``, ``mcse``, ``naive``, ``naive_mcse`` and ``gain``.
        - ``approximation``, the reference law's value, and ``error``, the estimate less that.
        - ``terms``, over dim ``term``, which add up to the theorem's own estimate of the error.
          ``drift`` comes from D1 not being the reference's, ``spread`` from D2 not being so, and
          ``remainder`` from the size of the moves. A Poisson reference has ``up`` and ``down``.
        - ``lambda``, the slope of D1 on W with its sign turned, and ``nonlinearity``, the share of
          D1's variance that this line leaves.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model() as model:
    ...     x = pm.Gamma("x", 3.0, 1.0)
    >>> draws = {"x": np.random.default_rng(1).gamma(3.0, size=(4, 1000))}
    >>> result = ps.stein_error(draws, "x", at=1.0, model=model)
    >>> round(float(result["estimate"]), 2), round(float(result["error"]), 2)
    (0.08, -0.04)
    """
    if (at is None) == (h is None):
        raise ValueError("Pass exactly one of at= (thresholds) and h= (a function).")
    if h is not None and not callable(h):
        raise TypeError(f"h must be a function of an array, not {type(h).__name__}.")
    thresholds = None if at is None else vector("at", at)
    reference = check_reference(reference)
    problem = open_problem(trace, statistic, model, progressbar)
    attach_pairs(problem, score=score, logp=logp, grad=grad, moves=moves)
    langevin = langevin_pair(problem)
    frame = Frame(problem, langevin, warped=reference == "pearson")
    row = None if thresholds is None else np.atleast_1d(thresholds)
    theorem = Theorem(problem, frame, reference, row, h)
    if row is None:
        frame.forget_pilot()
        found = _expectations(problem, frame, theorem)
    else:
        warped = frame if reference == "pearson" else Frame(problem, langevin, warped=True)
        found, reached = probabilities(
            problem, warped, np.repeat(row[:, None], frame.paired.size, 1)
        )
        if (~reached & problem.usable & frame.paired).any():
            problem.notes.append(
                "The draws do not come near a threshold, so its probability is a plain estimate "
                "with an upper bound for its error. sample_flat reaches further."
            )
    frame.forget_pilot()
    fields = found.as_fields() | {
        "approximation": theorem.mean,
        "error": found.estimate - theorem.mean,
    }
    fields |= {"lambda": frame.rate, "nonlinearity": frame.nonlinearity}
    terms = tally(problem, theorem.terms, (len(theorem.names), *theorem.mean.shape)).estimate
    terms = np.where(frame.paired, terms, np.nan)
    result = labelled(problem, fields | dict(zip(theorem.names, terms)), "at", thresholds)
    result["terms"] = result[theorem.names].to_dataarray("term").transpose(..., "term")
    result["term"] = np.array(theorem.names)
    name = reference if isinstance(reference, str) else reference.frozen.dist.name
    return result.drop_vars(theorem.names).assign_attrs(reference=name)


def _expectations(problem: Problem, frame: Frame, theorem: Theorem) -> Estimates:
    values = theorem.h(problem.pilot.values)
    heavy, counts = check_tails(problem, values, "h"), departures(values)[None]
    usable = (problem.usable & frame.paired & ~heavy)[None] & (counts > 0)
    found = corrected_means(problem, theorem.controls, len(frame.shares), usable, counts)
    step = np.isin(values, (0.0, 1.0)).all(axis=0)
    found = widen_rare(problem, found, counts, step).settled(usable)
    found.estimate = np.where(step, np.clip(found.estimate, 0.0, 1.0), found.estimate)
    return found
