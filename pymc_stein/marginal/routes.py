"""A model with some variables marginalised, as the estimators see it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from pytensor.graph.basic import Variable

from pymc_stein.factors.sites import is_discrete
from pymc_stein.marginal.block import Block, Conditional
from pymc_stein.marginal.log_density import MarginalDensity
from pymc_stein.marginal.terms import ModelTerms
from pymc_stein.model.log_density import LogDensity, log_density_of
from pymc_stein.model.memory import remembered_for
from pymc_stein.model.statistic import Part
from pymc_stein.traces.draws import Draws


class Route(NamedTuple):
    """How one array of a statistic is estimated."""

    marginal: "Marginal"
    """The model whose score and flips give the controls."""
    conditionals: tuple[Conditional, ...] = ()
    """What takes the array's place, if it reads a marginalised variable."""


class Marginal(Protocol):
    """The draws of the variables that are left follow this model, whichever sampler made them."""

    @property
    def variables(self) -> Collection[Variable]:
        """The free variables that are marginalised."""

    @property
    def blocks(self) -> tuple[Block, ...]:
        """The blocks whose log marginals are terms of the density."""

    def log_density(self, example: Mapping[str, np.ndarray]) -> LogDensity:
        """Return the density of the other variables. ``example`` is one draw of them, by name."""

    def route(self, part: Part, draws: Draws) -> Route | None:
        """Return an array's route, or None to leave that to the next marginal."""


@dataclass(frozen=True)
class WithoutBlocks:
    """A model less some blocks. With none, it is the model as written."""

    terms: ModelTerms
    blocks: tuple[Block, ...] = ()

    @property
    def variables(self) -> list[Variable]:
        """The free variables that are marginalised."""
        return [rv for block in self.blocks for rv in block.variables]

    def log_density(self, example: Mapping[str, np.ndarray]) -> LogDensity:
        """Return the density of the other variables, built only once."""
        model = self.terms.model
        if not self.blocks:
            return log_density_of(model, example)
        key = ("marginal density", *self.blocks)
        density = remembered_for(
            model, key, lambda: MarginalDensity(self.terms, self.blocks, example)
        )
        density.check_shapes(example)
        return density

    def route(self, part: Part, draws: Draws) -> Route | None:
        """Return an array's route, unless it reads these blocks and has no conditional law."""
        left = set(self.terms.model.free_RVs).difference(self.variables)
        # With no continuous variable left there is no score, and the whole model tests the draws.
        marginal = WithoutBlocks(self.terms) if all(map(is_discrete, left)) else self
        if part.expression is None:
            # Whole numbers with no expression are likelier to be functions of the blocks.
            return None if part.whole else Route(marginal)
        read = self.terms.read_by(part.expression)
        touched = [block for block in self.blocks if not read.isdisjoint(block.variables)]
        if not touched:
            return Route(marginal)
        block: Block | None = touched[0]
        for other in touched[1:]:
            block = block and block.joined(other)
        conditional = block and block.conditional(part.expression, draws)
        return Route(marginal, (conditional,)) if conditional else None
