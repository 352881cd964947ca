"""An estimated law against the plain one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pymc_stein.numerics.standard_errors import Z95
from pymc_stein.plots.axes import MOST_NAMED, Size, checked, colour, entry, panel, rows

_FIELDS = ["estimate", "mcse", "naive"]


def plot_distribution(
    result: xr.Dataset,
    *,
    log: bool = False,
    coords: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
    figsize: Size = None,
) -> Axes:
    """Draw a law with its 95% errors, over the histogram or the kernel estimate.

    Parameters
    ----------
    result : Dataset
        From :func:`transition_matrix` or :func:`pearson_density`. A joint law is drawn in colour.
    log : bool
        Use a log scale, which shows the tails.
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
    >>> with pm.Model():
    ...     x = pm.Normal("x")
    ...     density = ps.pearson_density({"x": np.random.default_rng(1).normal(size=(2, 500))}, "x")
    >>> ax = ps.plot_distribution(density, log=True)
    """
    along = "level" if "level" in getattr(result, "dims", ()) else "value"
    result = checked(result, {*_FIELDS, along}, "transition_matrix or pearson_density", coords)
    ax = panel(ax, figsize)
    name = result.attrs.get("statistic", "")
    if "level_0" in result.coords:
        return _joint(ax, result, log, name)
    _levels(ax, result) if along == "level" else _densities(ax, result)
    ax.set(xlabel=name, ylabel="probability" if along == "level" else "density")
    if log:
        values = result["estimate"].values
        values = values[values > (0 if along == "level" else 1e-6 * values.max())]
        ax.set(yscale="log", ylim=(values.min() / 3, values.max() * 3))
    ax.legend()
    return ax


def _levels(ax: Axes, result: xr.Dataset) -> None:
    level = result["level"].values
    gaps = np.diff(level) if level.size > 1 else np.ones(1)
    width = 0.9 * np.minimum(np.append(gaps[:1], gaps), np.append(gaps, gaps[-1:]))[: level.size]
    ax.bar(level, result["naive"], width, color="C1", alpha=0.45, label="histogram")
    size = 4 if level.size <= 80 else 1.5
    ax.errorbar(
        level,
        result["estimate"],
        Z95 * result["mcse"],
        fmt="o",
        ms=size,
        color="C0",
        label="transition matrix",
    )
    if level.dtype.kind == "i":
        ax.locator_params(axis="x", integer=True)


def _densities(ax: Axes, result: xr.Dataset) -> None:
    labels, fields = rows(result, _FIELDS, "value")
    count = len(labels)
    value = result["value"].values
    for k, (label, estimate, mcse, naive) in enumerate(zip(labels, *fields)):
        shade = colour(k, count)
        few = count <= MOST_NAMED
        ax.plot(
            value,
            estimate,
            color=shade,
            alpha=1 if few else 0.2,
            label=entry("Pearson density", label, k, count),
        )
        if few:
            ax.fill_between(
                value,
                np.maximum(estimate - Z95 * mcse, 0),
                estimate + Z95 * mcse,
                color=shade,
                alpha=0.25,
                lw=0,
            )
            ax.plot(
                value,
                naive,
                ":",
                color="C1" if count == 1 else shade,
                label="kernel estimate" if k == count - 1 else None,
            )


def _joint(ax: Axes, result: xr.Dataset, log: bool, name: str) -> Axes:
    shown = result["log_estimate"] / np.log(10) if log else result["estimate"]
    size = np.clip(2e4 / result.sizes["level"], 2, 200)
    points = ax.scatter(
        result["level_0"], result["level_1"], c=shown, s=size, marker="s", linewidths=0
    )
    ax.figure.colorbar(points, ax=ax, label="log10 probability" if log else "probability")
    first, _, second = name.partition(" and ")
    ax.set(xlabel=first, ylabel=second)
    return ax
