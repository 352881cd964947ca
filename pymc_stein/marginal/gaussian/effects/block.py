"""Gaussian effects as a block."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_stein.graph.data import Current, data_of
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.program import NotCovered
from pymc_stein.graph.rewriting import flatten
from pymc_stein.marginal.block import Block, CannotLeaveOut, Conditional, Folds, Given
from pymc_stein.marginal.gaussian.effects.conditional import OneNormal
from pymc_stein.marginal.gaussian.effects.integral_op import log_integral
from pymc_stein.marginal.gaussian.effects.least_squares import TooDear
from pymc_stein.marginal.gaussian.effects.leaving_out import LeftOut
from pymc_stein.marginal.gaussian.effects.rotations import DRAW
from pymc_stein.marginal.gaussian.effects.system import System
from pymc_stein.marginal.gaussian.refusal import NotGaussian
from pymc_stein.marginal.terms import ModelTerms
from pymc_stein.model.discontinuities import margins
from pymc_stein.traces.draws import Draws

_GRADIENTS_SAVED = 25
"""NUTS takes about so many times more gradients for an effective draw if it has the effects."""
_OVERHEAD = 8000
"""In multiplications: what a step of NUTS costs beside its gradient."""
_FEW = 50
"""A normal law of no more dimensions is easy for NUTS, whose statistics users expect in a trace."""


class GaussianEffects(Block):
    """Normal variables that enter only the means of other normal ones, and those linearly."""

    is_graph = False
    leaves_scales = True

    def __init__(self, model_terms: ModelTerms, rvs: Sequence[Variable]) -> None:
        self._model_terms = model_terms
        self.variables = list(rvs)
        self._current: Current[System] = Current([])
        system = self.system()
        self.terms = system.densities
        self._inputs = list(system.layout.point)
        self.reads = [var.name for var in self._inputs]
        self._conditionals: dict[Variable, OneNormal] = {}
        plain = system.residuals.symbol.size
        is_cheap = system.solver.work <= _GRADIENTS_SAVED * (plain + _OVERHEAD)
        leaves_some = len(rvs) < len(model_terms.model.continuous_value_vars)
        self.pays_in_sampling = is_cheap and (leaves_some or system.solver.size > _FEW)

    def system(self) -> System:
        """Return the system. A copy in another process builds it again."""
        return self._current.get(lambda: System(self._model_terms, self.variables))

    def describe(self) -> tuple[str, str]:
        """Say in one word what is done with the variables, and then how."""
        count = self.system().solver.size
        effects = "a Gaussian effect" if count == 1 else f"among {count:,} Gaussian effects"
        return "integrated", f"{effects}, and then drawn exactly"

    def log_marginal(self) -> Variable:
        """Return the log of the terms' integral."""
        point = flatten(self._inputs) if self._inputs else pt.zeros(0, "float64")
        return log_integral(self.system, point)

    def frozen_data(self) -> Collection[Variable]:
        """Return all the data that the terms read."""
        return data_of(self.terms.values())

    def hides_jump(self) -> bool:
        """Tell whether a parameter of some term may jump, since the integral is opaque."""
        return self._may_jump

    @cached_property
    def _may_jump(self) -> bool:
        terms = self._model_terms
        evaluator = Evaluator(terms.point)
        parameters = self.system().parameters
        return any(any(margins(var, self._inputs, evaluator, False)) for var in parameters)

    def draw(self, given: Given, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw the variables, by name, from their joint law given each draw of the rest."""
        system = self.system()
        solver = system.solver
        pattern = system.effects.pattern
        found = []
        for points in solver.runs(given.rows(system.layout)):
            entries, lines = np.split(system.for_draws(points), [system.rows.entries.size], axis=1)
            noise = rng.standard_normal((len(points), solver.size))
            unknowns = solver.run(np.hstack([entries, noise]), DRAW).x
            products = lines * unknowns[:, solver.place[pattern.indices]]
            found.append(np.add.reduceat(products, pattern.indptr[:-1], axis=1))
        if not np.isfinite(values := np.concatenate(found)).all():
            raise ValueError(
                f"{self.variables[0].name!r} cannot be drawn: a scale is not always positive."
            )
        return {rv.name: own for rv, own in system.variables.split(values, self.variables).items()}

    def conditional(self, statistic: Variable, draws: Draws) -> Conditional | None:
        """Return an expression's normal law, if it is linear in the effects."""
        found = self._conditionals.setdefault(statistic, OneNormal(self.system, statistic))
        try:
            return found if found.size else None
        except (NotGaussian, NotCovered, TooDear):
            return None

    def leave_out(self, folds: Folds) -> Callable[[Given], np.ndarray]:
        """Return a function that gives ``log p(y_g | y_-g, rest)``, as (draw, group)."""
        try:
            return LeftOut(self.system(), folds)
        except TooDear:
            raise CannotLeaveOut("there are many groups, and each reads many effects") from None
