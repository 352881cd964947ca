"""The estimated transition matrix."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm

from pymc_stein.plots.axes import Size, checked, panels


def plot_transitions(result: xr.Dataset, *, ax: Axes | None = None, figsize: Size = None) -> Axes:
    """Draw the chance that one move goes from each level to each other, on a log scale.

    Parameters
    ----------
    result : Dataset
        From :func:`transition_matrix`.
    ax, figsize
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
    ...     law = ps.transition_matrix({"x": np.random.default_rng(1).normal(size=(2, 500))}, "x")
    >>> ax = ps.plot_transitions(law)
    """
    result = checked(result, {"transition", "source", "destination"}, "transition_matrix")
    [ax] = panels(ax, 1, figsize, (5.6, 4.6))
    edges = result.isel(edge=result["transition"].values > 0)
    level = result["level"].values
    half = np.diff(level).min() / 2 if level.size > 1 else 0.5
    corners = half * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    centres = np.column_stack([edges["destination"], edges["source"]])
    # One square for each move that exists, so that many levels need no dense matrix.
    cells = PolyCollection(
        list(centres[:, None] + corners),
        array=edges["transition"],
        norm=LogNorm(),
        edgecolors="face",
        linewidths=0.3,
    )
    ax.add_collection(cells)
    name = "level" if "level_0" in result.coords else result.attrs.get("statistic", "level")
    span = (level[0] - half, level[-1] + half)
    ax.set(
        xlim=span,
        ylim=span[::-1],
        aspect="equal",
        xlabel=f"{name} after the move",
        ylabel=f"{name} before",
    )
    ax.locator_params(integer=level.dtype.kind == "i")
    ax.figure.colorbar(cells, ax=ax, label="transition probability")
    return ax
