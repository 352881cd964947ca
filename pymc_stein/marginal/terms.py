"""A model's log density term by term, on the natural scale: what every kind of block reads."""

from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_stein.factors.sites import is_discrete, prior_evaluator
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.loops import without_maps
from pymc_stein.graph.rewriting import defined_everywhere, stabilise
from pymc_stein.graph.variables import observations, owners, require_tensors
from pymc_stein.model.copies import shallow_copy
from pymc_stein.model.initial_values import typical_start

NO_USABLE_START = (ValueError, IndexError, NotImplementedError)
"""Planning needs the model's initial point to be usable. Flips and estimators can do without."""


class ModelTerms:
    """Each part is worked out when first asked for, so a model with no block costs nothing.

    An *owner* is a variable or a potential, and owns one term of the log density.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.discrete = [rv for rv in model.free_RVs if is_discrete(rv)]

    @cached_property
    def start(self) -> dict[Variable, np.ndarray]:
        """A value for each value variable."""
        require_tensors(self.model.free_RVs)
        start = typical_start(self.model)
        return {var: np.asarray(start[var.name]) for var in self.model.value_vars}

    @cached_property
    def priors(self) -> Evaluator:
        """An evaluator of the distributions' parameters at the start."""
        return prior_evaluator(self.model, self.start)

    @cached_property
    def _natural(self) -> Model:
        natural = shallow_copy(self.model)
        for rv in self.model.free_RVs:
            if self.model.rvs_to_transforms.get(rv) is not None:
                natural.rvs_to_values[rv] = rv.type(rv.name)
                natural.rvs_to_transforms[rv] = None
        return natural

    @cached_property
    def inputs(self) -> dict[Variable, Variable]:
        """For each free variable, the variable that stands for it in the terms."""
        return {rv: self._natural.rvs_to_values[rv] for rv in self.model.free_RVs}

    @cached_property
    def point(self) -> dict[Variable, np.ndarray]:
        """The start, as a value for each of the inputs."""
        return {var: np.asarray(self.priors.value(rv)) for rv, var in self.inputs.items()}

    @cached_property
    def _terms(self) -> dict[Variable, Variable]:
        require_tensors(self.model.free_RVs)
        return dict(zip(owners(self.model), self._natural.logp(owners(self.model), sum=False)))

    @cached_property
    def _reads(self) -> dict[Variable, set[Variable]]:
        """For each owner, the variables that affect its term."""
        result = {}
        for owner, term in self._terms.items():
            found = set(ancestors([term]))
            result[owner] = {rv for rv, var in self.inputs.items() if var in found}
            result[owner] |= self.parents(owner) | {owner}
        return result

    def written(self, rvs: Collection[Variable]) -> dict[Variable, Variable]:
        """Return the elementwise log densities that some variables affect, as PyMC writes them."""
        terms = self._terms.items()
        return {k: pt.as_tensor(term) for k, term in terms if not self._reads[k].isdisjoint(rvs)}

    def affected_by(self, rvs: Collection[Variable]) -> dict[Variable, Variable]:
        """Return the elementwise log densities that some variables affect, by owner.

        Raises ``ValueError`` if one of them is random.
        """
        terms = self.written(rvs)
        graphs = without_maps(terms.values())
        return dict(zip(terms, stabilise(graphs, self.model.check_bounds)))

    def term_of(self, owner: Variable) -> Variable:
        """Return one elementwise log density, as PyMC gives it."""
        return pt.as_tensor(self._terms[owner])

    def apart_from_checks(self, owner: Variable) -> list[Variable]:
        """Return it without the checks of its parameters, and a scalar: -inf if any fails, or 0."""
        [term] = without_maps([self.term_of(owner)])
        checks = [node for node in toposort([term]) if isinstance(node.op, CheckParameterValue)]
        conditions = [var for node in checks for var in node.inputs[1:] if self.model.check_bounds]
        penalty = pt.add(*(pt.switch(holds, 0.0, -np.inf) for holds in conditions), 0.0, 0.0)
        return defined_everywhere([term, penalty], check_bounds=False)

    def inputs_of(self, owners: Iterable[Variable]) -> list[Variable]:
        """Return the free variables whose inputs the terms of some owners read."""
        found = set(ancestors([self.term_of(owner) for owner in owners]))
        return [rv for rv, var in self.inputs.items() if var in found]

    def layout_of(self, owners: Iterable[Variable]) -> Layout:
        """Return a layout of those inputs."""
        inputs = [self.inputs[rv] for rv in self.inputs_of(owners)]
        return Layout({var: self.point[var] for var in inputs})

    def parents(self, var: Variable) -> set[Variable]:
        """Return the model's random variables that an expression, or a distribution, reads."""
        rvs = {*self.model.free_RVs, *observations(self.model)}
        return rvs.intersection(ancestors(var.owner.inputs if var in rvs else [var], rvs))

    @cached_property
    def _parents(self) -> dict[Variable, set[Variable]]:
        return {owner: self.parents(owner) for owner in owners(self.model)}

    def readers(self, rvs: Collection[Variable]) -> list[Variable]:
        """Return the owners that are among some variables, or read one. No density is written."""
        found = self._parents.items()
        return [owner for owner, parents in found if owner in rvs or not parents.isdisjoint(rvs)]

    def read_by(self, statistic: Variable) -> set[Variable]:
        """Return the random variables that a statistic reads. It may be one of them."""
        return {statistic} if statistic in self.model.basic_RVs else self.parents(statistic)

    def groups(self, rvs: Iterable[Variable]) -> list[list[Variable]]:
        """Split some free variables into the sets that no term connects."""
        group = {rv: {rv} for rv in rvs}
        for read in self._reads.values() if group else []:
            joined = set().union(*(group[rv] for rv in read if rv in group))
            group |= dict.fromkeys(joined, joined)
        ordered = (tuple(v for v in self.model.free_RVs if v in group[rv]) for rv in group)
        return [list(members) for members in dict.fromkeys(ordered)]
