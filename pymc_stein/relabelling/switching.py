"""Recognise label switching, cheaply enough for every summary."""

from collections.abc import Iterator

import numpy as np
from pymc import Model

from pymc_stein.marginal.plan import plan_for
from pymc_stein.relabelling.classes import with_labels
from pymc_stein.relabelling.symmetry import find_symmetry
from pymc_stein.traces.draws import Draws, align

_MOST_CLASSES = 30
_DRAWS = 400
_MOST_ELEMENTS = 3000
_CLEAR_GAP = 2.5
"""In its own sds. Two values that far apart change places by chance in under 1% of the draws.
Between sorted values that all have one normal law, a gap is at most 1.3."""
_SWITCHED = 0.05
"""The share of the draws that must be in other orders than the usual one."""


def switched_classes(draws: Draws, model: Model) -> Iterator[tuple[str, list[str]]]:
    """Yield each dim whose classes change places, with the free variables that change with them."""
    explained: set[tuple[str, int]] = set()
    for name, axis, dim in _suspects(draws, model):
        if (name, axis) in explained:
            continue
        first_draws = Draws(draws.posterior.isel(chain=[0], draw=slice(_DRAWS)))
        try:
            whole, _ = with_labels(first_draws, plan_for(model, draws), progressbar=False)
            symmetry, _ = find_symmetry(model, whole, dim)
        except ValueError:  # These modes are not mirror images, or relabel could not tell.
            continue
        explained.update(symmetry.axes)
        if draws.relabelled_by.isdisjoint(symmetry.names):  # Or relabel has done all it can.
            yield dim, symmetry.names


def _suspects(draws: Draws, model: Model) -> Iterator[tuple[str, int, str]]:
    """Yield the axes along which values keep clear of each other, and yet change places."""
    stored = draws.posterior.data_vars
    for name in [rv.name for rv in model.free_RVs if rv.name in stored and rv.ndim]:
        array = draws.posterior[name]
        if array.dtype.kind != "f" or array.size > _MOST_ELEMENTS * draws.size:
            continue
        if not any(2 <= length <= _MOST_CLASSES for length in array.shape[2:]):
            continue
        dims = model.named_vars_to_dims.get(name, ())
        try:
            array = align(array, dims, model.coords)
        except ValueError:  # The estimators say what is wrong with it.
            continue
        values = array.variable[:, :: max(draws.size // _DRAWS, 1)].values
        values = values.reshape(-1, *values.shape[2:])
        if not np.isfinite(values).all():
            continue
        for axis, length in enumerate(values.shape[1:]):
            if 2 <= length <= _MOST_CLASSES and _switches(np.moveaxis(values, axis + 1, -1)):
                in_model = dims[axis] if axis < len(dims) else None
                yield name, axis, in_model or str(array.dims[axis + 2])


def _switches(values: np.ndarray) -> bool:
    """Tell whether the classes below some clear gap in (draw, ..., class) change."""
    order = np.argsort(values, axis=-1)
    gaps = np.diff(np.take_along_axis(values, order, -1), axis=-1)
    is_clear = gaps.mean(axis=0) > _CLEAR_GAP * gaps.std(axis=0)
    below = np.cumsum(2.0**order, axis=-1)[..., :-1][:, is_clear]  # A set, as bits.
    usual = np.sort(below, axis=0)[len(below) // 2]
    return bool(((below != usual).mean(axis=0) > _SWITCHED).any())
