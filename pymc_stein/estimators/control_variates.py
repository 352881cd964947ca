"""Means with less Monte Carlo error, from the draws that are already there."""

from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr
from pymc import Model

from pymc_stein.estimation.conclusion import conclude
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.controls.given import given_controls
from pymc_stein.estimation.controls.score import langevin_pair
from pymc_stein.estimation.estimates import Candidate
from pymc_stein.estimation.labels import labelled
from pymc_stein.estimation.preparation import prepare
from pymc_stein.estimation.quantities.conditional_moments import conditional_moments
from pymc_stein.estimation.quantities.moments import moments
from pymc_stein.estimation.query import Request, open_query
from pymc_stein.marginal.block import Need


def control_variates(
    trace: Any,
    statistic: Any,
    *,
    model: Model | None = None,
    order: int | str = "auto",
    controls: Any = None,
    moves: str | Sequence[str] | None = None,
    score: Any = None,
    logp: Callable | None = None,
    grad: Callable | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Estimate a posterior mean, with exchangeable pairs as control variates.

    This is (1.18) and (1.19) of Stein, Diaconis, Holmes and Reinert (2004), with many controls.
    Each draw is corrected with coefficients that were fitted on other draws.

    Parameters
    ----------
    trace : InferenceData, DataTree, Dataset, dict or path
        Draws from any sampler. It may also be a DataFrame, CSV files such as CmdStan's, or an
        object of emcee, NumPyro or CmdStanPy. None will do if the statistic and the controls
        are arrays.
    statistic : str, TensorVariable or DataArray
        A variable's name, an expression of the model's variables, or values over
        ``(chain, draw, ...)``.
    model : Model, optional
        The PyMC or Bambi model that made the trace. By default, the model in context.
    order : {"auto", 0, 1, 2, 3}
        The degree of the polynomials behind the controls. With 0 each element has only its own D1
        and D2. ``"auto"`` chooses for each element by held-out error, among the sets that the
        draws can afford.
    controls : statistic, (statistic, mean), list of those, or dict, optional
        Further controls of known mean, which is zero unless given. A dict maps names or
        expressions to their means.
    moves : "flip", "swap", "transfer", or a tuple of them, optional
        The moves of the pair for discrete variables. By default those that :func:`sample` would
        sum are summed out, and need not be in the trace; the others are flipped, or transfer
        amounts if their total is fixed.
    score : array or dict of arrays, optional
        In place of a model: the gradient of the log density at each draw, by variable or as one
        array over ``(chain, draw, element)``. The variables must be unbounded.
    logp, grad : callable, optional
        In place of a model: the log density and its gradient, as functions of one vector that
        holds the trace's variables in order.
    progressbar : bool
        Whether long work shows its progress.

    Returns
    -------
    Dataset
        ``estimate``, ``mcse``, ``naive``, ``naive_mcse``, ``gain`` and ``variance``, with the
        statistic's dims and coords. ``attrs["reasons"]`` has a line for each element whose gain
        is 1, which says why.

    Warns
    -----
    SteinWarning
        If an assumption fails. The elements that it affects get the plain estimate.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x", 3.0, 2.0)
    >>> draws = {"x": np.random.default_rng(1).normal(3.0, 2.0, (4, 500))}
    >>> result = ps.control_variates(draws, "x", model=model)
    >>> round(float(result["estimate"]), 8), round(float(result["variance"]), 8)
    (3.0, 4.0)
    """
    if order != "auto" and (isinstance(order, bool) or order not in (0, 1, 2, 3)):
        raise ValueError(f"order must be 'auto', 0, 1, 2 or 3, not {order!r}.")
    query, given = given_controls(open_query(trace, statistic, model, progressbar), controls)
    context = prepare(query, Request(moves, score, logp, grad, given, need=Need.MOMENTS))

    def correct(own: Context) -> dict[str, Candidate]:
        if own.conditionals:
            return conditional_moments(own, order)
        return moments(own, langevin_pair(own), order)

    context, found = conclude(context, correct)
    fields = found["mean"].as_fields() | {"variance": found["variance"].estimate}
    return labelled(context, fields, quantity="mean")
