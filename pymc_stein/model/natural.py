"""A model's log density and its variables' ranges, on their natural scale."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.transforms import LogExpM1
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor.graph.basic import Variable

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.program import Program
from pymc_stein.graph.rewriting import defined_everywhere, substitute
from pymc_stein.graph.variables import owners
from pymc_stein.model.log_density import natural_function, unconstrained


def natural_density(
    model: Model,
    example: Mapping[str, np.ndarray],
    data: Mapping[str, Any] | None = None,
    extra: Sequence[Variable] = (),
) -> Program:
    """Return a function of the free variables, with some ``pm.Data`` replaced.

    It gives the log density on the natural scale, that on the unconstrained scale, and then the
    ``extra`` expressions. Outside a transform's range the densities are NaN.
    """
    densities = defined_everywhere(
        [model.logp(owners(model), jacobian=scale) for scale in (False, True)], model.check_bounds
    )
    values = {model.rvs_to_values[rv]: unconstrained(model, rv) for rv in model.free_RVs}
    outputs = [*substitute(densities, values), *extra]
    replaced = {model[name]: _constant(model, name, value) for name, value in (data or {}).items()}
    return natural_function(model, outputs, example, replaced)


def _constant(model: Model, name: str, value: Any) -> Variable:
    old = model[name]
    value = np.asarray(value)
    if value.size == 1 and old.ndim == 0:
        value = value.reshape(())
    if value.ndim != old.ndim:
        raise ValueError(
            f"{name!r} has {old.ndim} dims in the model, and its new value {value.ndim}."
        )
    if not old.dtype.startswith("float") and (value != value.astype(old.dtype)).any():
        raise ValueError(f"{name!r} holds whole numbers in the model. Declare it with a float.")
    return pt.constant(value.astype(old.dtype))


def is_elementwise(transform: Any) -> bool:
    """Tell whether a transform is known to map each element monotonically, by itself."""
    return isinstance(transform, LogTransform | LogOddsTransform | IntervalTransform | LogExpM1)


def ends(rv: Variable, transform: Any, evaluator: Evaluator) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and highest values that an elementwise transform lets a variable take."""
    shape = evaluator.shape(rv)
    if not is_elementwise(transform):
        return np.full(shape, -np.inf), np.full(shape, np.inf)
    far = [pt.constant(np.full(shape, value)) for value in (-np.inf, np.inf)]
    found = [evaluator.value(transform.backward(value, *rv.owner.inputs)) for value in far]
    low = np.fmin(*found)
    high = np.fmax(*found)
    return np.where(np.isnan(low), -np.inf, low), np.where(high > low, high, np.inf)
