"""Estimates against the number of draws behind them."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter
from pymc import Model

from pymc_stein.estimators.control_variates import control_variates
from pymc_stein.messages import SteinWarning, progress
from pymc_stein.numerics.standard_errors import Z95
from pymc_stein.plots.axes import Size, checked, panel, rows
from pymc_stein.traces.containers import rebuild, take
from pymc_stein.traces.draws import Draws

_FIELDS = ["estimate", "mcse", "naive", "naive_mcse"]
_LENGTHS = 10


def plot_convergence(
    trace: Any,
    statistic: Any,
    *,
    model: Model | None = None,
    estimator: Callable[..., xr.Dataset] = control_variates,
    coords: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
    figsize: Size = None,
    progressbar: bool = True,
    **kwargs: Any,
) -> Axes:
    """Draw the plain and the improved estimate from longer and longer beginnings of a trace.

    One element is drawn with its 95% bands. Several are measured from their final estimates, in
    final plain standard errors.

    Parameters
    ----------
    trace, statistic, model, progressbar
        As for :func:`control_variates`.
    estimator : callable
        :func:`control_variates`, :func:`quantile`, :func:`stein_error` or :func:`average`.
    coords, ax, figsize
        As for :func:`plot_gain`.
    **kwargs
        For the estimator.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model():
    ...     x = pm.StudentT("x", nu=8)
    ...     ax = ps.plot_convergence({"x": np.random.default_rng(1).standard_t(8, (2, 500))}, "x")
    """
    draws = Draws(trace)
    options = {"model": model, "progressbar": False} | kwargs
    (chains, length) = draws.shape
    final = estimator(trace, statistic, **options)
    lengths = np.unique(
        np.geomspace(min(max(200 // chains, length // 50, 10), length), length, _LENGTHS)
        .round()
        .astype(int)
    )
    results = []
    for n in progress(lengths[:-1], len(lengths) - 1, "Estimating", progressbar):
        start = rebuild(
            trace, take(draws.groups, np.add.outer(np.arange(chains) * length, np.arange(n)))
        )
        part = statistic
        if isinstance(statistic, xr.DataArray | np.ndarray):
            part = draws.per_draw(statistic, "the statistic")[:, :n].drop_vars(
                ["chain", "draw"], errors="ignore"
            )
        with warnings.catch_warnings(
            action="ignore", category=SteinWarning
        ):  # A short run is plain.
            results.append(estimator(start, part, **options))
    found = [
        rows(checked(item, set(_FIELDS), "an estimator", coords), _FIELDS)
        for item in [*results, final]
    ]
    labels = found[0][0]
    (estimate, mcse, naive, naive_mcse) = np.concatenate([part for _, part in found], axis=2)
    ax = panel(ax, figsize)
    count = len(labels)
    sizes = lengths * chains
    for values, errors, shade, text in (
        (naive, naive_mcse, "C1", "plain"),
        (estimate, mcse, "C0", "improved"),
    ):
        if count == 1:
            ax.plot(sizes, values[0], "o-", color=shade, label=text, markersize=3)
            ax.fill_between(
                sizes,
                values[0] - Z95 * errors[0],
                values[0] + Z95 * errors[0],
                color=shade,
                alpha=0.25,
                lw=0,
            )
            continue
        scaled = (values - estimate[:, -1:]) / np.where(
            naive_mcse[:, -1:] > 0, naive_mcse[:, -1:], 1.0
        )
        ax.plot(sizes, scaled.T, color=shade, alpha=min(max(3 / count, 0.1), 1.0), linewidth=1)
        ax.plot([], [], color=shade, label=f"{text} ({count} elements)")
    ylabel = labels[0] if count == 1 else "distance from the end, in plain standard errors"
    ax.set(xscale="log", xlabel="draws", ylabel=ylabel)
    ax.xaxis.set(
        major_locator=LogLocator(subs=(1, 2, 5)),
        major_formatter="{x:,.0f}",
        minor_formatter=NullFormatter(),
    )
    ax.legend()
    return ax
