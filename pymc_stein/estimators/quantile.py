"""Quantiles with less Monte Carlo error."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pymc import Model

from pymc_stein.estimation.conclusion import conclude
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.controls.score import langevin_pair
from pymc_stein.estimation.estimates import Candidate
from pymc_stein.estimation.labels import labelled, vector
from pymc_stein.estimation.preparation import prepare
from pymc_stein.estimation.quantities.conditional_laws import conditional_quantiles
from pymc_stein.estimation.quantities.conditional_moments import conditional_moments
from pymc_stein.estimation.quantities.quantiles import quantiles, rising
from pymc_stein.estimation.query import Request, open_query
from pymc_stein.marginal.block import Need


def quantile(
    trace: Any,
    statistic: Any,
    prob: ArrayLike,
    *,
    model: Model | None = None,
    moves: str | Sequence[str] | None = None,
    score: Any = None,
    logp: Callable | None = None,
    grad: Callable | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Estimate posterior quantiles, by inverting the distribution function of :func:`stein_error`.

    A quantile stays plain where held-out error shows no gain, and where it falls on a value that
    the statistic takes with positive probability, unless that is a summed site or a count of them.
    With no model and no gradient, all are plain.

    Parameters
    ----------
    trace, statistic, model, moves, score, logp, grad, progressbar
        As for :func:`control_variates`.
    prob : float or sequence of float
        Probabilities strictly between 0 and 1.

    Returns
    -------
    Dataset
        ``estimate``, ``mcse``, ``naive``, ``naive_mcse`` and ``gain``, with the statistic's dims,
        and ``prob`` if several are asked for. A larger probability never has a smaller quantile.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x")
    >>> draws = {"x": np.random.default_rng(1).normal(size=(4, 500))}
    >>> ps.quantile(draws, "x", prob=[0.025, 0.975], model=model)["estimate"].values.round(3)
    array([-1.96,  1.96])
    """
    chances = vector("prob", prob)
    if not ((chances > 0) & (chances < 1)).all():
        raise ValueError(f"prob must lie strictly between 0 and 1, not {prob!r}.")
    request = Request(moves, score, logp, grad, need=Need.PROBABILITIES, or_plain=True)
    context = prepare(open_query(trace, statistic, model, progressbar), request)
    row = np.atleast_1d(chances)

    def correct(own: Context) -> dict[str, Candidate]:
        if own.conditionals:  # The last check can tell more from a mean than from a step.
            return conditional_moments(own) | conditional_quantiles(own, row)
        return quantiles(own, langevin_pair(own), row)

    context, found = conclude(context, correct)
    fields = rising(found["quantile"], row).as_fields()
    return labelled(context, fields, "prob", chances, "quantile")
