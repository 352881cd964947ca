"""Plain and improved estimates side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from pymc_stein.numerics.standard_errors import Z95
from pymc_stein.plots.axes import Size, checked, panels, rows

_MOST_LABELS = 40
_FIELDS = ["estimate", "mcse", "naive", "naive_mcse", "gain"]


def plot_gain(
    result: xr.Dataset | Sequence[xr.Dataset],
    *,
    coords: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
    figsize: Size = None,
) -> Axes:
    """Draw each element's plain and improved estimates, with their 95% error bars.

    Each row is centred on the improved estimate and measured in plain standard errors, so that
    elements of any scale can share the axis.

    Parameters
    ----------
    result : Dataset or list of Dataset
        From any estimator.
    coords : dict, optional
        Labels to select.
    ax : Axes, optional
    figsize : (float, float), optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_stein as ps
    >>> z = np.random.default_rng(1).normal(size=(4, 500, 3))
    >>> result = ps.control_variates(None, np.abs(z), controls=(z**2, 1.0))
    >>> ax = ps.plot_gain(result)
    """
    if isinstance(result, pd.DataFrame):
        raise TypeError("plot_gain needs the plain estimates too: pass control_variates' result.")
    results = result if isinstance(result, list | tuple) else [result]
    found = [rows(checked(item, set(_FIELDS), "an estimator", coords), _FIELDS) for item in results]
    labels = [label for names, _ in found for label in names]
    estimate, mcse, naive, naive_mcse, gain = np.concatenate([part for _, part in found], axis=1)[
        ..., 0
    ]
    count = len(labels)
    unit = np.where(naive_mcse > 0, naive_mcse, 1.0)
    [ax] = panels(ax, 1, figsize, (6.5, min(1.6 + 0.28 * count, 10.0)))
    place = np.arange(count)
    few = count <= _MOST_LABELS
    style = {"fmt": "o", "markersize": 4 if few else 1.5, "elinewidth": 1.5 if few else 0.6}
    ax.errorbar(
        (naive - estimate) / unit,
        place - 0.15,
        xerr=Z95 * naive_mcse / unit,
        color="C1",
        label="plain",
        **style,
    )
    ax.errorbar(
        0 * place, place + 0.15, xerr=Z95 * mcse / unit, color="C0", label="improved", **style
    )
    shown = place[:: -(-count // _MOST_LABELS)]
    ax.set_yticks(shown, [labels[k] for k in shown])
    ax.set(
        ylim=(count - 0.4, -0.6),
        xlabel="difference from the improved estimate, in plain standard errors",
    )
    right = ax.secondary_yaxis("right")
    right.set_yticks(shown, [f"{float(f'{gain[k]:.2g}'):,g}×" for k in shown])
    right.set_ylabel("gain")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=2, frameon=False)
    return ax
