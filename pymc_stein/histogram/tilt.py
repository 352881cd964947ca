"""A model times a function of one statistic."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc import Model
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.extra_ops import searchsorted
from pytensor.tensor.random.type import RandomType

from pymc_stein.model.copies import shallow_copy
from pymc_stein.model.lookup import require_model


def tilt(statistic: Any, log_eta: Any, *, model: Model | None = None) -> Model:
    """Return a model whose density is the old one times ``eta(W)``, for any sampler.

    To get back to the old model, divide by eta:
    ``reweight(trace, log_weight=-trace.posterior["log_eta"])``.

    Parameters
    ----------
    statistic : str or TensorVariable
        A scalar of the model.
    log_eta : callable, array, dict or DataArray
        A function that builds a PyTensor expression from W; or values at W = 0, 1, 2 and so on;
        or values by level, such as ``-transition_matrix(...)["log_estimate"]``. Values are joined
        by straight lines, and stay constant beyond the ends.
    model : Model, optional
        By default, the model in context. It is not changed.

    Returns
    -------
    Model
        With the deterministic ``log_eta``. It shares the old model's variables and ``pm.Data``,
        so an expression of one is an expression of the other.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model() as model:
    ...     x = pm.Bernoulli("x", 0.1, shape=5)
    >>> tilted = ps.tilt(x.sum(), lambda w: 2.0 * w, model=model)
    >>> [var.name for var in tilted.potentials], model.potentials
    (['tilt'], [])
    """
    model = require_model(model, "tilt")
    value = scalar_of(statistic, model)
    if callable(log_eta) and not isinstance(log_eta, xr.DataArray):
        term = pt.as_tensor(log_eta(value))
        if term.ndim:
            raise ValueError("log_eta must return a scalar.")
    else:
        knots, heights = _table(log_eta)
        line = Polyline(knots.size)
        line.set(knots, heights)
        term = line(value)
    tilted = shallow_copy(model)
    suffix = ""
    while {f"tilt{suffix}", f"log_eta{suffix}"} & set(model.named_vars):
        suffix += "_"
    with tilted:
        pm.Potential(f"tilt{suffix}", term.copy())
        pm.Deterministic(f"log_eta{suffix}", term)
    return tilted


def scalar_of(statistic: Any, model: Model) -> Variable:
    """Return a statistic as a scalar expression of a model."""
    if isinstance(statistic, str):
        if statistic not in model.named_vars:
            raise ValueError(f"The model has no variable {statistic!r}.")
        statistic = model[statistic]
    if not isinstance(statistic, Variable):
        raise TypeError(
            f"The statistic must be a name or an expression, not {type(statistic).__name__}."
        )
    if statistic.ndim:
        raise ValueError("The statistic must be a scalar. Index it, or sum it.")
    if any(isinstance(var.type, RandomType) for var in ancestors([statistic], model.basic_RVs)):
        raise ValueError("The statistic depends on a random variable that is not in this model.")
    return statistic


def _table(log_eta: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(log_eta, xr.DataArray) and log_eta.ndim == 1:
        log_eta = log_eta.dropna(log_eta.dims[0])  # Bins that were never visited.
        log_eta = dict(zip(log_eta[log_eta.dims[0]].values, log_eta.values))
    heights = np.array(list(log_eta.values()) if isinstance(log_eta, Mapping) else log_eta, float)
    if heights.ndim != 1 or not heights.size or not np.isfinite(heights).all():
        raise ValueError("log_eta must be a function, or one finite number for each level.")
    knots = (
        np.array(list(log_eta), float) if isinstance(log_eta, Mapping) else np.arange(heights.size)
    )
    return np.sort(knots), heights[np.argsort(knots)]


class Polyline:
    """A piecewise linear function, whose points can be changed without analysing it again."""

    def __init__(self, room: int) -> None:
        self._room = room
        self._parts = [pytensor.shared(np.zeros(room)) for _ in range(3)]
        self.set(np.zeros(1), np.zeros(1))

    def set(self, knots: np.ndarray, heights: np.ndarray) -> None:
        """Replace the points, which must be in order."""
        slopes = np.diff(heights) / np.diff(knots)
        for part, values, filler in zip(self._parts, (knots, heights, slopes), (1e300, 0.0, 0.0)):
            part.set_value(np.append(values, np.full(self._room - values.size, filler)))

    def __call__(self, value: Variable) -> Variable:
        """Return the function of a scalar."""
        knots, heights, slopes = self._parts
        value = pt.maximum(value.astype("float64"), knots[0])
        place = searchsorted(knots, disconnected_grad(value)[None], side="right")[0] - 1
        return heights[place] + slopes[place] * (value - knots[place])
