"""The containers that a trace comes in, taken apart into groups and put together again."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_stein.traces.files import open_trace
from pymc_stein.traces.foreign import converter_for
from pymc_stein.traces.frames import frame_groups

SAMPLE_DIMS = ("chain", "draw")
Groups = dict[str, xr.Dataset]


def groups_of(trace: Any) -> Groups:
    """Return the groups of any kind of trace. The data is shared, and the labels are not."""
    paths = trace if isinstance(trace, list | tuple) else [trace]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        trace = open_trace([Path(path) for path in paths])
    elif isinstance(trace, pd.DataFrame):
        trace = frame_groups(trace)
    elif convert := converter_for(trace):
        trace = convert(trace)
    if isinstance(trace, xr.DataTree):
        groups = {name: node.to_dataset() for name, node in trace.children.items()}
        groups = groups or {"posterior": trace.to_dataset()}
    elif isinstance(trace, xr.DataArray):
        groups = {"posterior": trace.to_dataset(name="x" if trace.name is None else trace.name)}
    elif isinstance(trace, xr.Dataset):
        groups = {"posterior": trace}
    elif type(trace).__name__ == "InferenceData":
        groups = {name: trace[name] for name in trace.groups()}
    elif isinstance(trace, Mapping):
        nested = isinstance(trace.get("posterior"), Mapping)
        parts = trace if nested else {"posterior": trace}
        groups = {name: _dataset(part, not name.endswith("_data")) for name, part in parts.items()}
    else:
        raise TypeError(
            "trace must be an InferenceData, a DataTree, a Dataset, a DataFrame, a dict of arrays, "
            "the path of a saved trace or of CSV files, or a sampler or a fit of emcee, NumPyro or "
            f"CmdStanPy, not {type(trace).__name__}."
        )
    if "posterior" not in groups:
        raise ValueError(f"The trace has no posterior group, only {list(groups)}.")
    groups["posterior"] = _objects_as_numbers(groups["posterior"])
    return {name: group.copy(deep=False) for name, group in groups.items()}


def _objects_as_numbers(group: xr.Dataset) -> xr.Dataset:
    """Convert the variables whose numbers are stored as Python objects."""
    for name, values in group.data_vars.items():
        if values.dtype.kind == "O":
            with suppress(ValueError, TypeError):
                group = group.assign({name: values.compute().astype(float)})
    return group


def _dataset(arrays: Mapping[str, Any], sampled: bool) -> xr.Dataset:
    if isinstance(arrays, xr.Dataset):
        return arrays
    variables = {}
    for name, values in arrays.items():
        if not isinstance(values, xr.DataArray):
            values = values if hasattr(values, "dask") else np.asarray(values)
            if sampled and values.ndim < 2:
                values = values.reshape(1, -1)
            dims = SAMPLE_DIMS * sampled
            dims += tuple(f"{name}_dim_{k}" for k in range(values.ndim - len(dims)))
            values = xr.DataArray(values, dims=dims)
        variables[name] = values
    try:
        return xr.Dataset(variables)
    except ValueError as error:
        shapes = {name: values.shape for name, values in variables.items()}
        raise ValueError(
            f"A trace's arrays must be (chain, draw, ...), and these have the shapes {shapes}."
        ) from error


def rebuild(like: Any, groups: Groups) -> Any:
    """Return groups in the kind of container that ``like`` is.

    A bare Dataset, a dict or a path gives the installed ArviZ's kind, which can hold weights.
    """
    import arviz

    if isinstance(like, xr.DataTree) or not arviz.__version__.startswith("0."):
        trace = xr.DataTree.from_dict(dict(groups))
    else:
        trace = arviz.InferenceData(**groups)
    if isinstance(like, xr.DataTree) or type(like).__name__ == "InferenceData":
        trace.attrs = dict(like.attrs)
    return trace


def by_chain(data: Any) -> Any:
    """Give a Dataset or a DataArray the dims chain and draw, in front."""
    if "draw" not in data.dims:
        stacked = [dim for dim in ("sample", "__sample__") if dim in data.dims]
        if not stacked and isinstance(data, xr.DataArray) and data.ndim == 1:
            stacked = list(data.dims)
        if not stacked:
            raise ValueError(
                f"Draws need the dims chain and draw, or sample, and these have {list(data.dims)}."
            )
        data = _unstack(data, stacked[0])
    if "chain" not in data.dims:
        data = data.drop_vars("chain", errors="ignore").expand_dims("chain")
    return data.transpose(*SAMPLE_DIMS, ...)


def _unstack(data: Any, dim: str) -> Any:
    """Restore the order in which the draws were made, without which no error bar is right."""
    if not {"chain", "draw"} <= set(data.coords):
        return data.drop_vars([dim, *SAMPLE_DIMS], errors="ignore").rename({dim: "draw"})
    chain = data["chain"].values
    draw = data["draw"].values
    data = data.drop_vars([dim, *SAMPLE_DIMS], errors="ignore")
    order = np.lexsort((draw, chain))
    (chains, counts) = np.unique(chain, return_counts=True)
    if (counts != counts[0]).any():
        return data.isel({dim: order}).rename({dim: "draw"})
    order = order.reshape(len(chains), -1)
    data = data.isel({dim: xr.Variable(SAMPLE_DIMS, order)}).assign_coords(chain=chains)
    if (draw[order] == draw[order[0]]).all():
        data = data.assign_coords(draw=draw[order[0]])
    return data


def matched(data: Any, posterior: xr.Dataset, what: str) -> Any:
    """Return the draws of ``data`` that the posterior holds, in its order."""
    data = by_chain(data)
    for dim in SAMPLE_DIMS:
        if dim in data.indexes and dim in posterior.indexes:
            theirs = data.indexes[dim]
            ours = posterior.indexes[dim]
            if theirs.is_unique and not theirs.equals(ours) and ours.isin(theirs).all():
                data = data.sel({dim: ours})
        if data.sizes[dim] != posterior.sizes[dim]:
            raise ValueError(
                f"{what} has {data.sizes[dim]} along {dim!r}, and the trace has "
                f"{posterior.sizes[dim]}. It needs one value for each draw."
            )
    labels = {dim: posterior[dim].values for dim in SAMPLE_DIMS if dim in posterior.coords}
    return data.drop_vars(SAMPLE_DIMS, errors="ignore").assign_coords(labels)


def take(groups: Groups, chosen: np.ndarray) -> Groups:
    """Keep the same draws in every group. ``chosen`` has flat indices, by new chain and draw."""
    posterior = by_chain(groups["posterior"])
    places = np.divmod(chosen, posterior.sizes["draw"])
    index = {dim: xr.Variable(("_chain", "_draw"), at) for dim, at in zip(SAMPLE_DIMS, places)}
    labels = {dim: np.arange(size) for dim, size in zip(SAMPLE_DIMS, chosen.shape)}
    result = {}
    for name, group in groups.items():
        if name.startswith("warmup"):
            continue
        if name != "posterior" and (
            "draw" not in group.dims or name in {"prior", "prior_predictive", "sample_stats_prior"}
        ):
            result[name] = group
            continue
        try:
            group = matched(group, posterior, name)
        except ValueError:  # Such as SMC's statistics, which are by stage.
            continue
        group = group.drop_vars(SAMPLE_DIMS, errors="ignore")
        group = (group if group.chunks else group.as_numpy()).isel(
            index
        )  # NumPyro's arrays are JAX's.
        result[name] = group.rename(_chain="chain", _draw="draw").assign_coords(labels)
    return result
