"""All the private names of PyMC that the package uses, but for the hooks that a step overrides."""

from typing import Any

import numpy as np
from pymc import Model
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.sampling.parallel import _cpu_count
from pymc.step_methods import STEP_METHODS
from pytensor.graph.basic import Variable

register_logprob = _logprob.register
"""Give the random variables of an op a log density."""

register_support_point = _support_point.register
"""Give the random variables of an op a starting value."""


def default_transform(rv: Variable) -> Any:
    """Return the transform that PyMC would give a variable, or None."""
    return _default_transform(rv.owner.op, rv)


def cpu_count() -> int:
    """Return the number of cores that ``pm.sample`` takes the machine to have."""
    return _cpu_count()


def preferred_step(rv: Variable) -> type:
    """Return the kind of step that ``pm.sample`` would give a variable that has a gradient."""
    return max(STEP_METHODS, key=lambda step: step._competence(rv, True))


def share_dims(source: Model, target: Model) -> None:
    """Give a model another's labels, and the very variables that hold its dims' lengths."""
    target._coords.update(source._coords)
    target._dim_lengths.update(source._dim_lengths)


def set_scales(potential: Any, places: np.ndarray, scales: np.ndarray) -> None:
    """Set some standard deviations in the diagonal mass matrix of PyMC's NUTS."""
    potential._var[places] = scales**2
    potential._stds[places] = scales
    potential._inv_stds[places] = 1 / scales


def model_of(trace: Any) -> Model | None:
    """Return the model that made a ``MultiTrace``, if that has kept it."""
    return getattr(trace._straces[trace.chains[0]], "model", None)
