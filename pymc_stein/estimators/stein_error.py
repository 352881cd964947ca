"""How wrong a classical approximation is, and the accurate answer that follows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pymc import Model

from pymc_stein.estimation import error_bars
from pymc_stein.estimation.accumulation import accumulate
from pymc_stein.estimation.checks.tails import check_function
from pymc_stein.estimation.conclusion import conclude
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.controls.score import langevin_pair
from pymc_stein.estimation.estimates import Candidate
from pymc_stein.estimation.findings import Finding
from pymc_stein.estimation.labels import labelled, vector
from pymc_stein.estimation.preparation import as_written, prepare
from pymc_stein.estimation.quantities.conditional_laws import (
    conditional_expectation,
    conditional_probabilities,
)
from pymc_stein.estimation.quantities.error_terms import Theorem, check_reference
from pymc_stein.estimation.quantities.probabilities import (
    corrected_means,
    probabilities,
)
from pymc_stein.estimation.quantities.standardised import Frame
from pymc_stein.estimation.query import Request, open_query
from pymc_stein.marginal.block import Need
from pymc_stein.numerics.diagnostics import departures


def stein_error(
    trace: Any,
    statistic: Any,
    *,
    model: Model | None = None,
    at: ArrayLike | None = None,
    h: Callable[[np.ndarray], ArrayLike] | None = None,
    reference: Any = "normal",
    moves: str | Sequence[str] | None = None,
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
          They have no error bar, and for a poor reference are noisier than the plain estimate.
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
    request = Request(
        moves, score, logp, grad, need=Need.PROBABILITIES if h is None else Need.LEVELS
    )
    context = prepare(open_query(trace, statistic, model, progressbar), request)
    paired = as_written(context)
    langevin = langevin_pair(paired)
    frame = Frame(paired, langevin, warped=reference == "pearson")
    row = None if thresholds is None else np.atleast_1d(thresholds)
    theorem = Theorem(paired, frame, reference, row, h)

    def correct(own: Context) -> dict[str, Candidate]:
        if own.conditionals and row is None:
            return {"estimate": conditional_expectation(own, theorem.h)}
        if own.conditionals and row is not None:
            return {"estimate": conditional_probabilities(own, row)}
        pair = langevin if own is context else langevin_pair(own)
        if row is not None:
            ready = own is context and reference == "pearson"
            return {
                "estimate": _probabilities(own, frame if ready else Frame(own, pair, True), row)
            }
        if own is context:
            return {"estimate": _expectations(own, theorem)}
        own_frame = Frame(own, pair, warped=reference == "pearson")
        return {"estimate": _expectations(own, Theorem(own, own_frame, reference, row, h))}

    concluded, estimates = conclude(context, correct)
    found = estimates["estimate"]
    fields = found.as_fields() | {
        "approximation": theorem.mean,
        "error": found.estimate - theorem.mean,
    }
    fields |= {"lambda": frame.rate, "nonlinearity": frame.nonlinearity}
    terms = accumulate(paired, theorem.terms, (len(theorem.names), *theorem.mean.shape)).estimate
    terms = np.where(frame.paired, terms, np.nan)
    result = labelled(concluded, fields | dict(zip(theorem.names, terms)), "at", thresholds)
    result["terms"] = result[theorem.names].to_dataarray("term").transpose(..., "term")
    result["term"] = np.array(theorem.names)
    name = reference if isinstance(reference, str) else reference.frozen.dist.name
    return result.drop_vars(theorem.names).assign_attrs(reference=name)


def _probabilities(context: Context, frame: Frame, at: np.ndarray) -> Candidate:
    found, reached = probabilities(context, frame, np.repeat(at[:, None], frame.paired.size, 1))
    findings = frame.findings
    if (far := (~reached & context.usable() & frame.paired).any(axis=0)).any():
        told = (
            f"The draws of {context.statistic.names(far)} do not come near a threshold, so its "
            "probability is a plain estimate with an upper bound for its error. Reach that tail "
            "with sample_flat."
        )
        findings += (Finding("the draws do not come near a threshold", told, far, refuses=False),)
    return Candidate(found, 1.0, 0.0, 1.0, findings=findings)


def _expectations(context: Context, theorem: Theorem) -> Candidate:
    frame = theorem.frame
    values = theorem.h(context.training.values)
    findings = (
        frame.findings if context.exact else (*check_function(context, values), *frame.findings)
    )
    context = context.noting(findings)
    counts = departures(values)[None]
    usable = (context.usable() & frame.paired)[None] & (counts > 0)
    found = corrected_means(context, theorem.controls, len(frame.shares), usable, counts)
    step = np.ptp(values, axis=0)
    found = error_bars.for_unseen_states(context, found, lambda w, _: theorem.h(w)[None], step)
    event = np.isin(values, (0.0, 1.0)).all(axis=0)
    found = error_bars.settled(error_bars.for_rare_events(context, found, counts, event), usable)
    low, high = np.where(event, 0.0, -np.inf), np.where(event, 1.0, np.inf)
    return Candidate(found, step, low, high, findings=findings)
