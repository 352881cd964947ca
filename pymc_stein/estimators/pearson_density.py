"""A statistic's density, from its pair and with no reference law."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pymc import Model

from pymc_stein.estimation.conclusion import conclude
from pymc_stein.estimation.labels import labelled, vector
from pymc_stein.estimation.preparation import prepare
from pymc_stein.estimation.quantities.densities import densities
from pymc_stein.estimation.query import Request, open_query

_POINTS = 256
_MOST_VALUES = 200_000


def pearson_density(
    trace: Any,
    statistic: Any,
    *,
    model: Model | None = None,
    at: ArrayLike | None = None,
    moves: str | Sequence[str] | None = None,
    score: Any = None,
    logp: Callable | None = None,
    grad: Callable | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Estimate a posterior density as ``exp(∫ alpha1 / alpha2) / alpha2``.

    The alphas are spline regressions of D1 and D2 / 2 on the statistic: Theorem 1.2 of Stein,
    Diaconis, Holmes and Reinert (2004). For a continuous statistic this is its density. For a
    discrete one it is a smooth approximation, whose error ``stein_error(reference="pearson")``
    gives; :func:`transition_matrix` gives the law itself.

    Parameters
    ----------
    trace, statistic, model, moves, score, logp, grad, progressbar
        As for :func:`control_variates`.
    at : sequence of float, optional
        Where to evaluate the density. By default, at 256 points that span the draws.

    Returns
    -------
    Dataset
        ``estimate``, ``mcse``, ``naive``, ``naive_mcse`` and ``gain``, with the statistic's dims
        and ``value``. The plain estimate is a Gaussian kernel's. ``mcse`` is pointwise, and
        includes an allowance for the splines' bias.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model() as model:
    ...     x = pm.Gamma("x", 3.0, 1.0)
    >>> draws = {"x": np.random.default_rng(1).gamma(3.0, size=(4, 500))}
    >>> ps.pearson_density(draws, "x", at=[1.0, 2.0], model=model)["estimate"].values.round(3)
    array([0.184, 0.271])
    """
    grid = None if at is None else np.atleast_1d(vector("at", at))
    query = open_query(trace, statistic, model, progressbar)
    if query.statistic.size * (_POINTS if grid is None else grid.size) > _MOST_VALUES:
        raise ValueError(
            f"That is over {_MOST_VALUES:,} densities. Ask for fewer elements or points."
        )
    context = prepare(query, Request(moves, score, logp, grad))
    values = context.training.values
    if not np.isfinite(values).all() or (values == values[0]).all(axis=0).any():
        raise ValueError(
            f"{context.statistic.parts[0].name} is constant or not finite, so it has no density."
        )
    if grid is None:
        grid = np.linspace(values.min(), values.max(), _POINTS)
    context, found = conclude(context, lambda own: densities(own, grid))
    return labelled(context, found["density"].as_fields(), "value", grid)
