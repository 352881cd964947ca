"""A model's variables and data, labelled as PyMC labels them in a trace."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc
import xarray as xr
from pymc import Model
from pymc.backends.arviz import find_constants, find_observations

from pymc_stein.traces.containers import SAMPLE_DIMS, Groups


def _labelled(
    model: Model, name: str, values: np.ndarray, first: tuple[str, ...], known: Mapping[Any, Any]
) -> xr.DataArray:
    shape = values.shape[len(first) :]
    dims = []
    coords = {}
    named = [*model.named_vars_to_dims.get(name, ()), *[None] * len(shape)]
    for k, (dim, length) in enumerate(zip(named, shape)):
        dims.append(dim or f"{name}_dim_{k}")
        if dims[-1] in known:  # A trace may hold its labels in another order, or as text.
            found = known[dims[-1]]
            labels = model.coords.get(dims[-1])
            if len(found) == length and (labels is None or set(labels) != set(found)):
                coords[dims[-1]] = found
                continue
        labels = model.coords.get(dims[-1])
        fits = labels is not None and len(labels) == length
        coords[dims[-1]] = _index(labels) if fits else np.arange(length)
    return xr.DataArray(values, coords, (*first, *dims))


def _index(labels: Any) -> Any:
    array = np.array(labels)
    return (
        array
        if array.ndim == 1 and array.dtype != object
        else pd.Index(labels, tupleize_cols=False)
    )


def labelled_draws(
    model: Model, name: str, values: np.ndarray, posterior: xr.Dataset
) -> xr.DataArray:
    """Return a variable's draws with its dims and coords, to be added to a posterior."""
    return _labelled(model, name, values, SAMPLE_DIMS, posterior.indexes)


def relabelled(
    groups: Groups, model: Model, coords: Mapping[str, Any], dims: Mapping[str, Any]
) -> Groups:
    """Return a trace's groups with some dims and labels in place of the model's."""
    labels = {dim: found for dim, found in model.coords.items() if found is not None} | dict(coords)
    result = {}
    for name, group in groups.items():
        arrays = {}
        for key, array in group.items():
            own = [dim for dim in array.dims if dim not in SAMPLE_DIMS]
            asked = [dim for dim in dims.get(str(key), ()) if dim not in SAMPLE_DIMS]
            renamed = {old: new for old, new in zip(own, asked) if new and new != old}
            array = array.drop_vars(renamed, errors="ignore").rename(renamed)
            fresh = {dim: np.arange(array.sizes[dim]) for dim in renamed.values()}
            known = {dim for dim in array.dims if dim in coords or (dim in fresh and dim in labels)}
            arrays[key] = array.assign_coords(fresh | {d: _index(labels[str(d)]) for d in known})
        result[name] = xr.Dataset(arrays, attrs=group.attrs)
    return result


def data_groups(model: Model) -> Groups:
    """Return the groups in which a trace keeps its model's data."""
    found = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    groups = {}
    for group, arrays in found.items():
        # ArviZ stores an observed scalar as an array of one element.
        shaped = np.atleast_1d if group == "observed_data" else np.asarray
        dense = {k: shaped(np.array(v)) for k, v in arrays.items() if not hasattr(v, "tocsr")}
        if dense:
            groups[group] = xr.Dataset(
                {k: _labelled(model, k, v, (), {}) for k, v in dense.items()},
                attrs={"inference_library": "pymc", "inference_library_version": pymc.__version__},
            )
    return groups
