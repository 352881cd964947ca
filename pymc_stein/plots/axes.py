"""Where a plot goes, and how an array's elements become its rows or lines."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pymc_stein.estimation.labels import element_labels

Size = tuple[float, float] | None
MOST_NAMED = 10
"""More lines than this get no legend entries and no bands of their own."""


def panels(
    ax: Any, count: int, figsize: Size, default: tuple[float, float], **options: Any
) -> np.ndarray:
    """Return the axes given, or a new row of them."""
    if ax is None:
        figure = plt.figure(figsize=figsize or default, layout="constrained")
        return figure.subplots(1, count, squeeze=False, **options)[0]
    axes = np.ravel(ax)
    if axes.size != count or not all(isinstance(item, Axes) for item in axes):
        raise ValueError(f"ax must be {count} Matplotlib axes.")
    return axes


def panel(ax: Any, figsize: Size) -> Axes:
    """Return the one axes given, or a new one."""
    return panels(ax, 1, figsize, (6.5, 4.0))[0]


def checked(result: Any, fields: set[str], source: str, coords: Any = None) -> xr.Dataset:
    """Refuse anything but one kind of result, and select some of its labels."""
    if not isinstance(result, xr.Dataset) or not fields <= set(result.variables):
        raise TypeError(f"This plot needs the result of {source}.")
    return result.sel(coords) if coords else result


def rows(
    result: xr.Dataset, fields: list[str], along: str | None = None
) -> tuple[list[str], list[np.ndarray]]:
    """Return a label for each element, and each field as (element, ...)."""
    dims = [dim for dim in result[fields[0]].dims if dim != along]
    shape = [result.sizes[dim] for dim in dims]
    name = result.attrs.get("statistic", "")
    labels = element_labels(name, dims, shape, {dim: result[dim] for dim in dims})
    return labels, [result[k].transpose(*dims, ...).values.reshape(len(labels), -1) for k in fields]


def entry(text: str, label: str, k: int, count: int) -> str | None:
    """Return the legend's entry for line ``k``: what it is, or which element if there are a few."""
    if 1 < count <= MOST_NAMED:
        return label
    return None if k else text + f" ({count} elements)" * (count > 1)


def colour(k: int, count: int) -> str:
    """Return a colour from the active style's cycle."""
    return f"C{k if count <= MOST_NAMED else 0}"
