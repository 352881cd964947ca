"""A model's initial values, where they would get in the way."""

from typing import Any

import numpy as np
from pymc import Model
from pymc.initial_point import make_initial_point_fn

from pymc_stein.model.copies import shallow_copy


def is_prior(initval: Any) -> bool:
    """Tell whether an initial value asks for a draw from the prior."""
    return isinstance(initval, str) and initval == "prior"


def typical_start(model: Model) -> dict[str, np.ndarray]:
    """Return the point at which to plan: the initial one, with no draw from a prior if it can be.

    A draw from a vague prior can be zero or enormous, and would decide what is summed.
    """
    drawn = [rv for rv in model.free_RVs if is_prior(model.rvs_to_initial_values.get(rv))]
    if drawn:
        overrides = dict.fromkeys(drawn, "support_point")
        start = make_initial_point_fn(model=model, overrides=overrides)(0)
        if all(np.isfinite(value).all() for value in start.values()):
            return start
    return model.initial_point(random_seed=0)


def without_initial_values(model: Model) -> Model:
    """Return a model for ``pm.compute_log_likelihood``, which refuses any initial value."""
    result = shallow_copy(model)
    for rv in model.free_RVs:
        result.rvs_to_initial_values[rv] = None
    return result
