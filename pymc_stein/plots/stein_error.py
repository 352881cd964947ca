"""An approximation's error across thresholds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pymc_stein.numerics.standard_errors import Z95
from pymc_stein.plots.axes import MOST_NAMED, Size, checked, colour, entry, panel, rows


def plot_stein_error(
    result: xr.Dataset,
    *,
    coords: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
    figsize: Size = None,
) -> Axes:
    """Draw the true distribution function less the approximation's, with its 95% band.

    Parameters
    ----------
    result : Dataset
        From :func:`stein_error` with ``at=``.
    coords, ax, figsize
        As for :func:`plot_gain`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> draws = {"x": np.random.default_rng(1).gamma(3.0, size=(4, 500))}
    >>> with pm.Model():
    ...     x = pm.Gamma("x", 3.0, 1.0)
    ...     errors = ps.stein_error(draws, "x", at=np.linspace(0.5, 8.0, 30))
    >>> ax = ps.plot_stein_error(errors)
    """
    result = checked(result, {"error", "mcse", "at"}, "stein_error with at=", coords)
    result = (result if "at" in result.dims else result.expand_dims("at")).sortby("at")
    ax = panel(ax, figsize)
    at = result["at"].values
    labels, fields = rows(result, ["error", "mcse", "naive", "approximation"], "at")
    count = len(labels)
    for k, (label, error, mcse, naive, approximation) in enumerate(zip(labels, *fields)):
        shade = colour(k, count)
        few = count <= MOST_NAMED
        line = "o-" if at.size < 15 else "-"
        ax.plot(
            at,
            error,
            line,
            color=shade,
            alpha=1 if few else 0.2,
            label=entry("Stein estimate", label, k, count),
        )
        if few:
            ax.fill_between(
                at, error - Z95 * mcse, error + Z95 * mcse, color=shade, alpha=0.25, lw=0
            )
        if count == 1:
            ax.plot(at, np.subtract(naive, approximation), ".", color="C1", label="plain estimate")
    ax.axhline(0.0, color="0.5", linewidth=0.8)
    reference, name = result.attrs.get("reference", ""), result.attrs.get("statistic", "")
    ax.set(xlabel=f"threshold for {name}", ylabel=f"error of the {reference} approximation")
    ax.legend()
    return ax
