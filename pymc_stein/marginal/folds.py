"""Read a user's ``by``: which observations are left out together, and what each group is called."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.marginal.block import Folds
from pymc_stein.messages import listing
from pymc_stein.traces.containers import SAMPLE_DIMS
from pymc_stein.traces.draws import align

Shapes = Mapping[Variable, tuple[int, ...]]
"""For each observed variable, the shape of its log density."""


def one_by_one(shapes: Shapes) -> Folds:
    """Return the folds in which each element is alone, in the order of the variables."""
    labels = {}
    count = 0
    for rv, shape in shapes.items():
        labels[rv] = count + np.arange(np.prod(shape, dtype=np.int64)).reshape(shape)
        count += labels[rv].size
    return Folds(labels, count)


def grouped(by: Any, shapes: Shapes, model: Model) -> tuple[Folds, pd.Index]:
    """Return the folds that ``by`` asks for, and their labels, under the name of their dim."""
    if isinstance(by, str):
        places = {rv: _along(by, rv, shape, model) for rv, shape in shapes.items()}
        count = max(own.max(initial=-1) for own in places.values()) + 1
        return Folds(places, count), _coordinate(by, count, model)
    asked = {rv: _asked_for(rv, by, model) for rv in shapes}
    labels = {rv: _labels(own, rv, shapes[rv], model) for rv, own in asked.items()}
    flat = pd.concat([pd.Series(own.ravel()) for own in labels.values()])
    codes, names = pd.factorize(flat, sort=True)
    if (codes < 0).any():
        raise ValueError("by has a missing label. Every observation needs a group.")
    parts = np.split(codes, np.cumsum([own.size for own in labels.values()]))
    folds = Folds({rv: part.reshape(shapes[rv]) for rv, part in zip(shapes, parts)}, len(names))
    dim = getattr(by, "name", None)
    dim = dim if isinstance(dim, str) and dim not in SAMPLE_DIMS else "group"
    return folds, pd.Index(np.asarray(names), name=dim)


def declared(rv: Variable, model: Model) -> Variable:
    """Return an observed variable as the user declared it, before PyMC split off its gaps."""
    name = rv.name.removesuffix("_observed")
    is_split = name != rv.name and {name, f"{name}_unobserved"} <= set(model.named_vars)
    return model[name] if is_split else rv


def _places(rv: Variable, shape: tuple[int, ...], model: Model) -> np.ndarray:
    """Return, in the declared shape, each element's place in the log density, or -1 at a gap."""
    places = np.arange(np.prod(shape, dtype=np.int64)).reshape(shape)
    whole = declared(rv, model)
    if whole is rv:
        return places
    gaps = model[f"{whole.name}_unobserved"]
    blank = np.full(gaps.type.shape[0] or 1, -1)
    return Evaluator({rv: places, gaps: blank}).value(whole).astype(np.int64)


def _spread(labels: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the labels of the observed elements, from labels that broadcast to all."""
    return np.broadcast_to(labels, places.shape)[places >= 0].reshape(shape)


def _dims(rv: Variable, model: Model) -> list[str | None]:
    return list(model.named_vars_to_dims.get(declared(rv, model).name, ()))


def _coordinate(dim: str, length: int, model: Model) -> pd.Index:
    labels = model.coords.get(dim)
    fits = labels is not None and len(labels) == length
    return pd.Index(list(labels) if fits else range(length), name=dim, tupleize_cols=False)


def _axis(dim: str, rv: Variable, ndim: int, model: Model) -> int:
    dims = _dims(rv, model)
    name = declared(rv, model).name
    if dim not in dims:
        raise ValueError(
            f"by asks for the dim {dim!r}, but {name!r} has the dims {dims}. Name one of those, "
            "pass an array with a label for each observation, or leave it out of var_names."
        )
    if dims.index(dim) >= ndim:
        raise ValueError(
            f"{name!r} is multivariate along {dim!r}, and has one density for all of that dim, "
            "so it cannot be split there. Group by another dim."
        )
    return dims.index(dim)


def _along(dim: str, rv: Variable, shape: tuple[int, ...], model: Model) -> np.ndarray:
    """Return each element's position along a dim."""
    places = _places(rv, shape, model)
    axis = _axis(dim, rv, places.ndim, model)
    return _spread(np.indices(places.shape, sparse=True)[axis], places, shape)


def _asked_for(rv: Variable, by: Any, model: Model) -> Any:
    if not isinstance(by, Mapping):
        return by
    for name in (rv.name, declared(rv, model).name):
        if name in by:
            return by[name]
    raise ValueError(
        f"by has labels for {listing(map(repr, by))}, and none for {rv.name!r}. Add those, or "
        "leave it out of var_names."
    )


def _labels(by: Any, rv: Variable, shape: tuple[int, ...], model: Model) -> np.ndarray:
    """Return each element's label, from a dim or from an array along the leading axes."""
    if isinstance(by, str):
        position = _along(by, rv, shape, model)
        length = _places(rv, shape, model).shape[_dims(rv, model).index(by)]
        return np.asarray(_coordinate(by, length, model))[position]
    places = _places(rv, shape, model)
    if isinstance(by, xr.DataArray) and any(dims := _dims(rv, model)[: places.ndim]):
        axes = sorted(_axis(str(dim), rv, places.ndim, model) for dim in by.dims)
        ordered = [dims[axis] for axis in axes]
        by = align(by.transpose(*ordered), ordered, model.coords).values
        by = np.expand_dims(by, tuple(axis for axis in range(places.ndim) if axis not in axes))
    if isinstance(by, Variable):
        by = Evaluator({}).value(by)
    labels = np.asarray(by)
    if labels.ndim == 0 and labels.dtype.kind == "O":
        raise TypeError(f"by must be a dim, an array of labels or a dict, not {type(by).__name__}.")
    lengths = zip(labels.shape, places.shape)
    if labels.ndim > places.ndim or any(own not in (1, theirs) for own, theirs in lengths):
        raise ValueError(
            f"by has the shape {labels.shape}, and the log density of "
            f"{declared(rv, model).name!r} has the shape {places.shape}. Give a label for each "
            "element, or for each along its first axes. For several variables, pass a dict."
        )
    labels = labels.reshape(labels.shape + (1,) * (places.ndim - labels.ndim))
    return _spread(labels, places, shape)
