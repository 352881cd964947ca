"""New models that share an old one's variables and data."""

from typing import TypeVar

from pymc import Model

from pymc_stein.pymc_internals import share_dims

M = TypeVar("M", bound=Model)

_CONTAINERS = (
    "named_vars",
    "named_vars_to_dims",
    "values_to_rvs",
    "rvs_to_values",
    "rvs_to_transforms",
    "rvs_to_initial_values",
    "free_RVs",
    "observed_RVs",
    "deterministics",
    "potentials",
    "data_vars",
)


def empty_like(model: Model, kind: type[M] = Model) -> M:
    """Return a model with the same dims, and no variable."""
    result = kind(model=None, check_bounds=model.check_bounds)
    share_dims(model, result)
    return result


def shallow_copy(model: Model, kind: type[Model] = Model) -> Model:
    """Return a model with the same variables, to which more can be added.

    PyMC's own copy would have new variables, and refuses a model with initial values.
    """
    result = empty_like(model, kind)
    for name in _CONTAINERS:
        ours, theirs = getattr(result, name), getattr(model, name)
        for item in theirs:
            ours.append(item) if isinstance(ours, list) else ours.__setitem__(item, theirs[item])
    return result
