"""Run nutpie on a program, and turn its points into the trace that ``pm.sample`` would give."""

import inspect
import json
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc import Model
from pymc.util import get_random_generator
from pytensor.graph.basic import Variable

from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from pymc_stein.graph.program.for_nutpie import POINT, nutpie_model
from pymc_stein.messages import TALKATIVE, tell
from pymc_stein.model.initial_values import initial_points
from pymc_stein.model.recorded import labelled_draws
from pymc_stein.sampling.interrupts import equal_lengths, stored_groups
from pymc_stein.sampling.keywords import Options, chains_and_cores
from pymc_stein.sampling.programs import Programs
from pymc_stein.traces.chunks import chunks
from pymc_stein.traces.containers import rebuild

_PYMC_5_NAMES = {
    "lp": "logp",
    "reached_max_treedepth": "maxdepth_reached",
    "acceptance_rate": "mean_tree_accept",
}
"""PyMC 5 runs its own NUTS by default, so programs written for it read these statistics."""


def sample_by_nutpie(draws: int, model: Model, programs: Programs, options: Options) -> Any:
    """Sample a model. The trace lacks the groups of its data."""
    import nutpie

    density = programs.density
    outputs, expansion = programs.recording(options.get("var_names"))
    for program in (density, expansion):  # Whatever fails here does so before any draw is made.
        _ = program.handle
    tell(f"NUTS[nutpie]: {model.free_RVs}")
    began = time.perf_counter()
    trace = equal_lengths(_run(draws, model, density, options))
    groups = {name: group for name, group in stored_groups(trace).items() if group.sizes}
    attrs = {
        "inference_library": "nutpie",
        "inference_library_version": nutpie.__version__,
        "sampling_time": time.perf_counter() - began,
        "tuning_steps": _tune(options) or _own_tune(groups),
    }
    for name in {"posterior", "warmup_posterior"} & set(groups):
        groups[name] = _expanded(groups[name], model, expansion, outputs).assign_attrs(attrs)
    for name in {"sample_stats", "warmup_sample_stats"} & set(groups):
        stats = groups[name].assign_attrs(attrs)
        if pm.__version__.startswith("5."):
            stats = _as_in_pymc_5(stats, warm_up=name.startswith("warmup"))
        groups[name] = stats
    return rebuild(trace, groups)


def _as_in_pymc_5(stats: xr.Dataset, warm_up: bool) -> xr.Dataset:
    """Add the statistics of PyMC's own NUTS that follow from nutpie's."""
    stats = stats.assign({new: stats[old] for new, old in _PYMC_5_NAMES.items()})
    divergences = stats["diverging"].astype(np.int64).cumsum("draw")
    unknown = xr.full_like(stats["energy"], np.nan)  # As PyMC has, for a diagonal mass matrix.
    return stats.assign(
        tree_depth=stats["depth"].astype(np.int64),
        n_steps=stats["n_steps"].astype(np.float64),
        divergences=xr.zeros_like(divergences) if warm_up else divergences,
        largest_eigval=unknown,
        smallest_eigval=unknown.copy(),
    )


def _tune(options: Options) -> int | None:
    """Return the length of warm-up, or None if PyMC leaves that to nutpie."""
    tune = options.get("tune", inspect.signature(pm.sample).parameters["tune"].default)
    return None if tune is None else max(tune, 1)  # nutpie cannot start without warm-up.


def _own_tune(groups: dict[str, xr.Dataset]) -> int:
    """Return the length of warm-up that nutpie chose, or zero if it has not recorded that."""
    attrs = groups.get("sample_stats", xr.Dataset()).attrs
    stored = json.loads(attrs.get("inference_library_settings", "{}"))
    return stored.get("settings", {}).get("num_tune", 0)


def _run(draws: int, model: Model, density: Program, options: Options) -> Any:
    import nutpie

    chains, cores = chains_and_cores(options)
    [stream] = get_random_generator(options.get("random_seed")).spawn(1)
    nuts = options.get("nuts", {})
    start = initial_points(model, options.get("initvals"), jitter=True)
    _require_shapes(start(0), density.layout)
    try:
        return nutpie.sample(
            nutpie_model(density, _as_rows(start)),
            draws=draws,
            tune=_tune(options),
            chains=chains,
            cores=cores,
            seed=int(stream.integers(2**30)),
            save_warmup=not options.get("discard_tuned_samples", True),
            progress_bar=TALKATIVE.get(),
            target_accept=nuts.get("target_accept", 0.8),
            maxdepth=nuts.get("max_treedepth", 10),
        )
    except RuntimeError as error:
        if "initialization" in str(error):  # PyMC names the terms that are to blame.
            model.check_start_vals(start(0), mode="FAST_COMPILE")
        raise


def _require_shapes(point: dict[str, np.ndarray], layout: Layout) -> None:
    for var, example in layout.point.items():
        if point[var.name].shape != example.shape:
            raise ValueError(
                f"The initial value of {var.name} has the shape {point[var.name].shape}, and the "
                f"variable has {example.shape}."
            )


def _as_rows(start: Callable[[int], dict[str, np.ndarray]]) -> Callable[[int], np.ndarray]:
    return lambda seed: np.concatenate([value.ravel() for value in start(seed).values()])


def _expanded(
    group: xr.Dataset, model: Model, expansion: Program, outputs: Sequence[Variable]
) -> xr.Dataset:
    """Return a group with some outputs, cast and labelled, in place of its points."""
    points = group[POINT].values
    shape = points.shape[:2]
    results = [np.empty(shape + own, var.dtype) for var, own in zip(outputs, expansion.shapes)]
    for part in chunks(shape, expansion.width) if points.size else []:
        run = (part.chain, slice(part.start, part.stop))
        for result, values in zip(results, expansion.arrays(points[run])):
            result[run] = values
    empty = group.drop_dims(group[POINT].dims[2:])
    arrays = [
        labelled_draws(model, var.name, values, empty).rename(var.name)
        for var, values in zip(outputs, results)
    ]
    return xr.merge([empty, *arrays], join="exact", compat="override")
