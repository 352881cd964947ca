"""The expected change of a statistic against its value."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from pymc import Model

from pymc_stein.estimation.controls.score import langevin_pair
from pymc_stein.estimation.labels import labelled
from pymc_stein.estimation.preparation import prepare
from pymc_stein.estimation.quantities.standardised import Frame
from pymc_stein.estimation.query import Request, open_query
from pymc_stein.plots.axes import MOST_NAMED, Size, colour, panel, rows

_POINTS = 3000


def plot_pair(
    trace: Any,
    statistic: Any,
    *,
    model: Model | None = None,
    moves: str | Sequence[str] = "flip",
    coords: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
    figsize: Size = None,
) -> Axes:
    """Draw D1 against W, with the fitted line of slope ``-lambda``.

    The closer the points keep to the line, the more the estimators gain, and the nearer W is to
    normal. Many elements are standardised, and share one cloud.

    Parameters
    ----------
    trace, statistic, model, moves
        As for :func:`control_variates`, but discrete variables are always flipped.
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
    ...     x = pm.StudentT("x", nu=8)
    ...     ax = ps.plot_pair({"x": np.random.default_rng(1).standard_t(8, (2, 500))}, "x")
    """
    context = prepare(open_query(trace, statistic, model, True), Request(moves))
    frame = Frame(context, langevin_pair(context), warped=False)
    values = context.training.values
    if not frame.paired.any():
        raise ValueError(f"No pair moves this statistic. {context.verdict().warning}".strip())
    fields = {"w": values, "d1": frame.d1 * frame.rate * frame.scale**2, "rate": frame.rate}
    fields |= {"centre": frame.centre, "scale": frame.scale}
    result: xr.Dataset = labelled(context, fields, "_draw", np.arange(len(values)))
    labels, (w, d1, rate, centre, scale) = rows(result.sel(coords or {}), list(fields), "_draw")
    ax = panel(ax, figsize)
    count = len(labels)
    name = result.attrs["statistic"]
    some = slice(None, None, max(w.size // _POINTS, 1))
    if count > MOST_NAMED:
        w, d1 = ((w - centre) / scale).reshape(1, -1), (d1 / scale).reshape(1, -1)
        rate = np.nanmedian(rate, keepdims=True)
        centre = np.zeros((1, 1))
        labels = [f"{count} elements, median"]
        name += ", standardised"
    for k, label in enumerate(labels):
        ends = np.array([np.nanmin(w[k]), np.nanmax(w[k])])
        ax.plot(
            w[k, some], d1[k, some], ".", color=colour(k, len(labels)), alpha=0.25, markersize=3
        )
        shade = "C1" if len(labels) == 1 else colour(k, count)
        ax.plot(
            ends, -rate[k] * (ends - centre[k]), color=shade, label=f"{label}: λ = {rate[k, 0]:.3g}"
        )
    ax.set(xlabel=name, ylabel="D1, the expected change in one move")
    ax.legend()
    return ax
