"""What a sampler asks of a model, as programs: its density, and the variables of its trace."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc import NUTS, Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from pymc_stein.model.log_density import whole_density
from pymc_stein.model.memory import remembered_for
from pymc_stein.model.site_density import written_terms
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


class Programs:
    """A model's log density with its gradient, and the variables that a trace may hold."""

    def __init__(self, density: Program, variables: Sequence[Variable], check_bounds: bool) -> None:
        self.density = density
        self._variables = variables
        self._check_bounds = check_bounds

    def recording(self, names: Collection[str] | None) -> tuple[list[Variable], Program]:
        """Return the variables named, or all of them, and the program that computes them."""
        wanted = [var for var in self._variables if names is None or var.name in names]
        layout = self.density.layout
        return wanted, Program(layout, wanted, check_bounds=self._check_bounds, strict=True)


def programs_of(model: Model, start: Start) -> Programs | None:
    """Return a model's programs, built only once. It has none unless NUTS can sample all of it."""
    return remembered_for(model, "programs", lambda: _programs(model, start))


def _programs(model: Model, start: Start) -> Programs | None:
    if not is_for_nuts(model):
        return None
    variables = recorded(model, None)
    if not is_plain([*written_terms(model).values(), *variables]):
        return None
    layout = Layout({var: start[var] for var in model.value_vars})
    density = whole_density(model, layout, model.value_vars)
    if len(density.shapes) == 1:  # It has no gradient.
        return None
    return Programs(density, variables, model.check_bounds)


def recorded(model: Model, names: Collection[str] | None) -> list[Variable]:
    """Return the unobserved variables, or those named, as expressions of the value variables."""
    wanted = [var for var in model.unobserved_RVs if names is None or var.name in names]
    return model.replace_rvs_by_values(wanted)
