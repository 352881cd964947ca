"""What a sampler asks of a model, as programs: its density, and the variables of its trace."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pymc import NUTS, Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import NoDerivative, Program
from pymc_stein.pymc_internals import preferred_step

Start = Mapping[Variable, np.ndarray]
"""A value for each value variable. A model with some summed out shares the others."""


def is_plain(outputs: Sequence[Variable]) -> bool:
    """Tell whether some graphs are arrays of real numbers, with no randomness and no named dims."""
    if not all(isinstance(var.type, pt.TensorType) for var in outputs):
        return False
    if any(var.dtype.startswith("complex") for var in outputs):
        return False
    kinds = (var.type for var in ancestors(outputs))
    return not any(isinstance(kind, RandomType) or hasattr(kind, "dims") for kind in kinds)


def is_for_nuts(model: Model) -> bool:
    """Tell whether a model has ordinary variables, which ``pm.sample`` would all give to NUTS.

    Another package may have a step for its own distribution, as PyMC-BART has.
    """
    ordinary = all(isinstance(rv.type, pt.TensorType) for rv in model.free_RVs)
    return ordinary and {preferred_step(rv) for rv in model.free_RVs} == {NUTS}


def density_program(model: Model, start: Start) -> Program | None:
    """Return a model's log density with its gradient, unless it is random or has none."""
    outputs = [model.logp()]
    if is_plain(outputs):
        layout = Layout({var: start[var] for var in model.value_vars})
        program = Program(layout, outputs, model.value_vars, model.check_bounds)
        with suppress(NoDerivative):
            program.function()
            return program
    return None


def recorded(model: Model, names: Collection[str] | None) -> list[Variable]:
    """Return the unobserved variables, or those named, as expressions of the value variables."""
    wanted = [var for var in model.unobserved_RVs if names is None or var.name in names]
    return model.replace_rvs_by_values(wanted)
