"""The copies of a model's data that a trace holds."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model

from pymc_stein.graph.data import data_of
from pymc_stein.graph.variables import observations
from pymc_stein.messages import listing
from pymc_stein.model.log_density import model_data
from pymc_stein.traces.containers import Groups
from pymc_stein.traces.draws import Draws, align

_DATA_GROUPS = ("observed_data", "constant_data")


def _stored_data(draws: Draws, model: Model) -> dict[str, np.ndarray]:
    """Return the trace's copies of those of the model's data that now differ."""
    result = {}
    for name, current in model_data(model).items():
        for group in _DATA_GROUPS:
            stored = draws.groups.get(group, xr.Dataset()).get(name)
            if stored is None or stored.dtype.kind not in "biuf" or hasattr(current, "tocsr"):
                continue
            with contextlib.suppress(ValueError):
                stored = align(stored, model.named_vars_to_dims.get(name), model.coords)
            old, new = stored.values.ravel(), np.ravel(current)
            if old.size != new.size or not np.allclose(old, new, 1e-6, 0.0, equal_nan=True):
                result[name] = stored.values
    return result


def changed_data(draws: Draws, model: Model) -> list[str]:
    """Return the names of the model's data that differ from what the trace holds."""
    return list(_stored_data(draws, model))


def _data_observed(model: Model) -> dict[str, str]:
    """Return the name of the ``pm.Data`` behind each observed variable that has one."""
    found = {rv.name: data_of([data]) for rv, data in observations(model).items()}
    return {name: data[0].name for name, data in found.items() if len(data) == 1}


def recorded_data(draws: Draws, model: Model) -> dict[str, np.ndarray]:
    """Return the values that would make the model's ``pm.Data`` the trace's again."""
    names = _data_observed(model)
    stored = {names.get(name, name): old for name, old in _stored_data(draws, model).items()}
    if fixed := set(stored) - {var.name for var in model.data_vars}:
        raise ValueError(f"model did not make the trace: its data {listing(fixed)} differs.")
    return stored


def record_data(groups: Groups, model: Model, data: Mapping[str, Any], own_too: bool) -> None:
    """Replace a trace's copies of some data, and if asked of the rest of the model's too."""
    values = (model_data(model) if own_too else {}) | dict(data)
    values |= {
        name: data[source] for name, source in _data_observed(model).items() if source in data
    }
    for group in set(_DATA_GROUPS) & set(groups):
        for name in set(values) & set(groups[group]):
            new = np.array(values[name])
            old = groups[group][name]
            if new.size == old.size:
                old = align(old, model.named_vars_to_dims.get(name), model.coords)
                stored = old.copy(data=new.reshape(old.shape))
            else:
                stored = xr.DataArray(new, dims=[f"{name}_new_dim_{k}" for k in range(new.ndim)])
            groups[group] = groups[group].assign({name: stored})
