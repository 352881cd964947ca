"""The log density of the variables that some blocks leave."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_stein.graph.variables import owners
from pymc_stein.marginal.block import Block
from pymc_stein.marginal.marginal_model import shared_model
from pymc_stein.marginal.terms import ModelTerms
from pymc_stein.model.log_density import LogDensity, whole_density
from pymc_stein.model.site_density import log_density_terms


class MarginalDensity(LogDensity):
    """Its points hold the variables that are left."""

    def __init__(
        self, terms: ModelTerms, blocks: Sequence[Block], example: Mapping[str, np.ndarray]
    ) -> None:
        super().__init__(terms.model, example, [rv for own in blocks for rv in own.variables])
        model = shared_model(terms, blocks, "by programs")
        if self.continuous and len(whole_density(model, self.layout, self.continuous).shapes) == 1:
            model = shared_model(terms, blocks, "built in")  # PyTensor must be given the gradient.
        self._scored = model
        self.terms = log_density_terms(model)
        # A message names the blocks' potential for all that it stands for.
        names = ", ".join(owner.name for block in blocks for owner in block.terms)
        self.terms[f"the sum of {names}"] = self.terms.pop(owners(model)[-1].name)
