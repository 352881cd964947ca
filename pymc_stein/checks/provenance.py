"""Is this the model that made the trace? The evidence that the trace itself stores."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model

from pymc_stein.corrections.problem import Problem
from pymc_stein.graph.data import data_of
from pymc_stein.graph.variables import observations
from pymc_stein.messages import listing
from pymc_stein.models.target import Target, model_data
from pymc_stein.pairs.sample import Sample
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
            new, old = np.array(values[name]), groups[group][name]
            if new.size == old.size:
                old = align(old, model.named_vars_to_dims.get(name), model.coords)
                stored = old.copy(data=new.reshape(old.shape))
            else:
                stored = xr.DataArray(new, dims=[f"{name}_new_dim_{k}" for k in range(new.ndim)])
            groups[group] = groups[group].assign({name: stored})


def is_approximation(draws: Draws) -> bool:
    """Tell whether PyMC made a whole trace without running a sampler, as ADVI does."""
    attrs = draws.posterior.attrs
    made_by_pymc = attrs.get("inference_library") == "pymc" and "observed_data" in draws.groups
    return made_by_pymc and "sampling_time" not in attrs and not draws.groups.get("sample_stats")


def stored_logp(draws: Draws) -> np.ndarray | None:
    """Return the log density that the sampler recorded. It is blank unless NUTS moved last."""
    for found in (draws.stat("lp"), draws.stat("logp")):
        if found is not None and np.isfinite(found).any() and (found != found.flat[0]).any():
            return found
    return None


def _matches(stored: np.ndarray, logp: np.ndarray, sample: Sample | None) -> bool:
    """Compare log densities up to a constant, within what draws in single precision allow."""
    room = 1e-6 + 3e-7 * np.abs(logp)
    if sample is None:
        room += 1e-3
    elif sample.score is not None and sample.position is not None:
        room += 3e-7 * (np.abs(sample.score) * (1 + np.abs(sample.position))).sum(axis=1)
    elif sample.position is not None and sample.position.size:
        room += 1e-4
    for difference in (stored - logp, stored + logp):  # NumPyro stores the potential energy.
        with np.errstate(invalid="ignore"):
            off = np.abs(difference - np.nanmedian(difference)) > room + np.median(room)
        if off.mean() < 0.02:
            return True
    return False


def matches(problem: Problem, stored: np.ndarray | None) -> bool:
    """Tell whether a log density for each draw is the model's."""
    pilot = problem.pilot
    if stored is None or pilot.logp is None or not np.isfinite(stored).any():
        return False
    return _matches(stored.ravel()[pilot.index], pilot.logp, pilot)


def rules_out(draws: Draws, logp: np.ndarray) -> bool:
    """Tell whether an unweighted trace stores a log density other than this one."""
    stored = stored_logp(draws)
    return (
        stored is not None
        and draws.log_weight is None
        and not _matches(stored.ravel(), logp.ravel(), None)
    )


def contradicts(problem: Problem) -> bool:
    """Tell whether the stored log density proves that another model made the draws."""
    stored = stored_logp(problem.draws)
    return stored is not None and not matches(problem, stored)


def misread_parts(problem: Problem, target: Target) -> Iterator[int]:
    """Yield the stored arrays of the statistic that are not what the model computes."""
    sample = problem.pilot.rows(slice(0, min(len(problem.pilot), 32)))
    assert sample.points is not None
    for k, part in enumerate(problem.statistic.parts):
        if part.expression is None or part.key is None or part.expression in target.model.free_RVs:
            continue
        stored = sample.values[:, part.columns]
        try:
            computed = target.function(part.expression)(sample.points)
        except (ValueError, IndexError):
            yield k
            continue
        room = 1e-5 * np.abs(stored).max(axis=0, initial=0.0)
        if computed.shape != stored.shape or (np.abs(computed - stored) > room).any():
            yield k
