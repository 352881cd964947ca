"""The few draws that best stand for a posterior."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymc import Model

from pymc_stein.estimators.kernel_inputs import Scored
from pymc_stein.estimators.resample import unweighted
from pymc_stein.messages import positive_integer, progress, warn
from pymc_stein.numerics.stein_kernel import add_point
from pymc_stein.traces.containers import rebuild
from pymc_stein.traces.draws import Draws


def thin(
    trace: Any,
    draws: int,
    *,
    model: Model | None = None,
    preconditioner: Any = "covariance",
    score: Any = None,
    logp: Callable | None = None,
    grad: Callable | None = None,
    progressbar: bool = True,
) -> Any:
    """Choose draws one at a time so that each lowers the kernel Stein discrepancy most.

    This is the Stein thinning of Riabiz et al. (2022). It aims at the model, whatever the trace's
    weights, and shares the blind spots of :func:`ksd`. A draw may be chosen twice.

    Parameters
    ----------
    trace, model, score, logp, grad, progressbar
        As for :func:`control_variates`. All variables must be continuous.
    draws : int
        How many draws to keep in all.
    preconditioner : str, float or matrix
        As for :func:`ksd`.

    Returns
    -------
    InferenceData or DataTree
        One chain, in the order of choice, with the same draws in every group.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x")
    >>> draws = {"x": np.random.default_rng(1).normal(size=(4, 500))}
    >>> bool(abs(ps.thin(draws, 50, model=model).posterior["x"].mean()) < 0.03)
    True
    """
    source = Draws(trace)
    count = positive_integer("draws", draws)
    if count > source.size:
        raise ValueError(f"draws is {count}, and the trace has only {source.size}.")
    scored = Scored(source, model, preconditioner, progressbar, score=score, logp=logp, grad=grad)
    points = scored.context.reader.source
    if points.width > points.positions.size:
        raise ValueError(
            "The Stein kernel cannot see discrete or circular variables, so thinning would "
            "distort their law. Slice the trace instead."
        )
    cost = (scored.score**2).sum(axis=1) + scored.arrays[2].sum()
    chosen = np.empty(count, dtype=int)
    for k in progress(range(count), count, "Choosing draws", progressbar):
        chosen[k] = cost.argmin()
        add_point(*scored.arrays, chosen[k], cost)
    if warning := scored.context.verdict().warning:
        warn(warning)
    return rebuild(trace, unweighted(source, chosen[None]))
