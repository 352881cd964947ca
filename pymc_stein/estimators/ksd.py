"""How far some draws are from their model, and whether chance explains it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.signal
import xarray as xr
from pymc import Model

from pymc_stein.estimation.checks.sampler import check_axes
from pymc_stein.estimation.findings import remark
from pymc_stein.estimation.labels import finished
from pymc_stein.estimators.kernel_inputs import Scored
from pymc_stein.messages import progress
from pymc_stein.numerics.diagnostics import normalised
from pymc_stein.numerics.standard_errors import autocorrelation_time
from pymc_stein.numerics.stein_kernel import add_batch_sums
from pymc_stein.traces.draws import Draws

MOST_DRAWS = 200_000
_BATCHES = 256
_REPLICATES = 1999


def ksd(
    trace: Any,
    *,
    model: Model | None = None,
    preconditioner: Any = "covariance",
    random_seed: Any = 0,
    score: Any = None,
    logp: Callable | None = None,
    grad: Callable | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Measure the kernel Stein discrepancy of a trace, and test whether it follows its model.

    The kernel is the inverse multiquadric, on the unconstrained scale. It cannot see a missed
    mode or wrong weights between distant ones, and it takes discrete variables as given.

    Parameters
    ----------
    trace, model, score, logp, grad, progressbar
        As for :func:`control_variates`.
    preconditioner : {"covariance", "median", "identity"}, float or matrix
        The kernel's squared length scale: the draws' covariance, their squared median distance,
        one, or as given. To compare two traces, give both the same.
    random_seed : int or Generator
        For the bootstrap.

    Returns
    -------
    Dataset
        ``estimate``, the discrepancy, and ``p_value``, from a wild bootstrap whose multipliers
        are correlated for several times as long as the draws.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x")
    >>> narrow = {"x": 0.8 * np.random.default_rng(1).normal(size=(2, 500))}
    >>> bool(ps.ksd(narrow, model=model)["p_value"] < 0.01)
    True
    """
    draws = Draws(trace)
    if draws.size > MOST_DRAWS:
        raise ValueError(
            f"ksd compares all pairs of draws, and takes {MOST_DRAWS:,}. Slice the trace."
        )
    scored = Scored(draws, model, preconditioner, progressbar, score=score, logp=logp, grad=grad)
    context = scored.context
    (chains, length) = draws.shape
    weights = normalised(
        np.zeros(draws.size) if draws.log_weight is None else draws.log_weight.ravel()
    )
    each = min(max(_BATCHES // chains, 1), length)
    edges = np.append(
        np.add.outer(np.arange(chains) * length, np.arange(each) * length // each), draws.size
    )
    sums = np.zeros((chains * each, chains * each))
    for batch in progress(range(len(sums)), len(sums), "Comparing draws", progressbar):
        add_batch_sums(*scored.arrays, weights / draws.size, edges, batch, sums)
    centred = scored.position - scored.position.mean(axis=0)
    series = np.concatenate([part[:, :200] for part in (centred, centred**2, scored.score)], axis=1)
    tau = autocorrelation_time(series.reshape(chains, length, -1)).max()
    if draws.size < 30 * tau:
        told = (
            "There are too few effective draws for the p-value to be reliable. Run longer chains."
        )
        context = context.noting([remark(told)])
    context = context.noting(remark(item.message) for item in check_axes(draws))
    memory = np.exp(-length / each / (6 * tau))
    noise = np.random.default_rng(random_seed).normal(size=(_REPLICATES, chains, each))
    noise[..., 1:] *= np.sqrt(1 - memory**2)
    signs = scipy.signal.lfilter([1.0], [1.0, -memory], noise).reshape(_REPLICATES, -1)
    larger = np.count_nonzero(np.einsum("rb,rb->r", signs @ sums, signs) >= sums.sum())
    fields = {
        "estimate": np.sqrt(max(sums.sum(), 0.0)),
        "p_value": (1 + larger) / (1 + _REPLICATES),
    }
    return finished(context, xr.Dataset(fields))
