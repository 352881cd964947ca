"""Label an estimator's arrays with its statistic's dims and coords."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_stein.estimation.context import Context
from pymc_stein.estimation.reasons import as_lines, by_row
from pymc_stein.messages import warn
from pymc_stein.model.statistic import Statistic


def labelled(
    context: Context,
    fields: Mapping[str, np.ndarray],
    dim: str | None = None,
    labels: Any = None,
    quantity: str | None = None,
) -> xr.Dataset:
    """Return fields of shape (element,) or (label, element). Scalar ``labels`` add no dim.

    The gains are explained by the verdict on ``quantity``.
    """
    [part] = context.statistic.parts
    if dim in part.dims:
        raise ValueError(f"The result needs the dim {dim!r}, which the statistic has. Rename it.")
    variables = {}
    for name, values in fields.items():
        if values.ndim == 1 or np.ndim(labels) == 0:
            variables[name] = (part.dims, values.reshape(part.shape))
        else:
            variables[name] = ((*part.dims, str(dim)), values.T.reshape(*part.shape, -1))
    coords = {**part.coords, **({} if dim is None or labels is None else {dim: labels})}
    attrs = {"statistic": part.name}
    if "gain" in fields:
        reasons = context.verdict(quantity).reasons
        attrs["reasons"] = as_lines(by_row(row_labels(context.statistic), fields["gain"], reasons))
    return finished(context, xr.Dataset(variables, coords, attrs))


def finished(context: Context, result: xr.Dataset) -> xr.Dataset:
    """Give one warning for all that was found, and keep its text with the result."""
    if warning := context.verdict().warning:
        warn(warning)
        result.attrs["warning"] = warning
    if not result.attrs.get("reasons"):
        result.attrs.pop("reasons", None)
    return result


def vector(name: str, value: Any) -> np.ndarray:
    """Check an argument that is one number or several."""
    try:
        result = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or a list of numbers, not {value!r}.") from error
    if result.ndim > 1 or not result.size or not np.isfinite(result).all():
        raise ValueError(f"{name} must be a finite number or a list of them, not {value!r}.")
    return result


def row_labels(statistic: Statistic) -> list[str]:
    """Return a label for each element of the statistic."""
    parts = statistic.parts
    return [label for p in parts for label in element_labels(p.name, p.dims, p.shape, p.coords)]


def element_labels(
    name: str, dims: Sequence[Any], shape: Sequence[int], coords: Mapping[Any, Any]
) -> list[str]:
    """Return a label for each element of an array, as ArviZ writes them."""
    if not dims:
        return [name]
    axes = [np.asarray(coords.get(dim, np.arange(size))) for dim, size in zip(dims, shape)]
    return [f"{name}[{', '.join(map(str, place))}]" for place in itertools.product(*axes)]
