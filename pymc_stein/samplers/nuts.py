"""Choose nutpie where it can serve, on either PyMC version."""

from importlib.util import find_spec
from typing import Any

import pymc as pm
from pymc import Model

from pymc_stein.models.target import gradient

_UNDERSTOOD = {
    *("tune", "chains", "cores", "random_seed", "progressbar", "progressbar_theme", "quiet"),
    *("var_names", "target_accept", "compute_convergence_checks", "discard_tuned_samples"),
    *("mp_ctx", "blas_cores"),
}
"""The keywords that PyMC 5 does not lose on the way to nutpie, or that mean nothing there."""


def has_nutpie() -> bool:
    """Tell whether nutpie is installed."""
    return find_spec("nutpie") is not None


def nuts_options(model: Model, options: dict[str, Any]) -> dict[str, Any]:
    """Return ``pm.sample``'s keywords for a model with only continuous variables."""
    if options.get("nuts_sampler") is not None:
        return options
    if not has_nutpie():
        return options | {"nuts_sampler": "pymc"}
    if not pm.__version__.startswith("5."):  # PyMC 6 makes this choice itself.
        return options
    given = {key: value for key, value in options.items() if value is not None}
    if set(given) - _UNDERSTOOD or gradient(model.logp(), model.value_vars) is None:
        return options
    extra = {"cores": given.get("cores"), "save_warmup": not given.get("discard_tuned_samples", 1)}
    return given | {"nuts_sampler": "nutpie", "nuts_sampler_kwargs": extra}
