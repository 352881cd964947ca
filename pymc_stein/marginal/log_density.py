"""A model as the estimators see it once some of its sites are summed out."""

from collections.abc import Mapping

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.factors.sites import is_discrete
from pymc_stein.graph.batched import BatchedFunction
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.variables import owners
from pymc_stein.marginal.discrete.block import Block
from pymc_stein.marginal.discrete.planner import planner_of, widenings_of
from pymc_stein.marginal.marginal_model import summed_model
from pymc_stein.model.discontinuities import margins
from pymc_stein.model.log_density import LogDensity
from pymc_stein.model.memory import remembered_for
from pymc_stein.model.site_density import log_density_terms


def summed_blocks(model: Model) -> list[Block]:
    """Return the blocks that the estimators sum: those of ``sample``, unless one hides a jump."""

    def choose() -> list[Block]:
        try:
            verdicts = planner_of(model).verdicts()
        except (ValueError, IndexError, NotImplementedError):
            return []  # Planning needs the initial point to be usable, and the flips do not.
        return [v.block for v in verdicts if v.block and not _may_hide_a_jump(v.block, model)]

    if not any(map(is_discrete, model.free_RVs)):
        return []
    return remembered_for(model, ("blocks", widenings_of(model)), choose)


def summed_variables(model: Model) -> list[Variable]:
    """Return the variables that the estimators sum out."""
    return [rv for block in summed_blocks(model) for rv in block.rvs]


def _may_hide_a_jump(block: Block, model: Model) -> bool:
    """Look into the enumerated terms, since the search for jumps cannot see into their loops."""
    if not (names := block.summation.enumerated):
        return False
    terms = log_density_terms(model)
    point = planner_of(model).start
    found = (margins(terms[k], model.continuous_value_vars, Evaluator(point)) for k in names)
    return any(markers for markers, _ in found)


class MarginalDensity(LogDensity):
    """Its points hold the variables that are left, and its density is the sum over the others."""

    worth_compiling = 5e7
    """Less than for other models, since compiled tables gain far more over NumPy's."""

    def __init__(self, model: Model, example: Mapping[str, np.ndarray]) -> None:
        self.blocks = summed_blocks(model)
        super().__init__(model, example, summed_variables(model))
        self.terms = self._terms()  # Now, since another process would plan afresh.

    def _terms(self) -> dict[str, Variable]:
        """Return the log density by variable. The sum is named for all that it stands for."""
        summed = summed_model(planner_of(self.model), self.blocks, "read")
        names = ", ".join(owner.name for block in self.blocks for owner in block.terms)
        terms = log_density_terms(summed)
        terms[f"the sum of {names}"] = terms.pop(owners(summed)[-1].name)
        return terms

    def natural(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the variables at some points, on their natural scale."""
        values = self.model.replace_rvs_by_values
        function = self.remembered(
            "natural", lambda: BatchedFunction(self.layout, values(self.rvs))
        )
        return {rv.name: part for rv, part in zip(self.rvs, function.arrays(points))}


def marginal_density_of(model: Model, example: Mapping[str, np.ndarray]) -> MarginalDensity:
    """Return a model's summed target, compiled only once. ``example`` is one draw, by name."""
    key = ("summed target", widenings_of(model))
    target = remembered_for(model, key, lambda: MarginalDensity(model, example))
    target.check_shapes(example)
    return target
