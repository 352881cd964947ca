"""An ordinary model in which one potential stands for some variables and all that they affect."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.distribution import support_point
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise

from pymc_stein.graph.alarm import Alarm
from pymc_stein.graph.data import Current, data_of
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.folding import fold, unchanged
from pymc_stein.graph.rewriting import substitute
from pymc_stein.graph.variables import observations
from pymc_stein.marginal.block import Block
from pymc_stein.marginal.placeholder import placeholder
from pymc_stein.marginal.terms import ModelTerms
from pymc_stein.model.copies import empty_like, shallow_copy
from pymc_stein.model.initial_values import is_prior
from pymc_stein.model.memory import remembered_for

DataUse = Literal["built in", "followed", "by programs"]
"""Today's data may be constants, which is fastest; or be followed through any later change.
Programs build it in by themselves, and need no graph of the sum's gradient, which a model that is
only for them lacks."""
Replan = Callable[[Model], tuple[ModelTerms, Sequence[Block]]]
"""From the original model, with its data as it is now, to the same blocks."""

_NOTICEABLE = 1e-4
"""The mass beyond a count's range at which a summed model warns, as it samples."""

_STILL_VALID = CheckAndRaise(
    ValueError,
    "pm.set_data has changed what marginalize built in: a shape, an index, or the data of Gaussian "
    "effects. Compile the function again, or call marginalize again.",
)


@dataclass
class _Potential:
    """The sum as a graph. It reads other data as that is, so there is nothing to refresh."""

    value: Variable
    beyond: dict[str, Variable]
    """The mass that it leaves out of each count, by the name under which that is recorded."""
    frozen: set[Variable]

    def refresh(self) -> None:
        pass


class SummedModel(Model):
    """A model that plans its sum again when the data's shapes or indices have changed."""

    _original: Model
    _replan: Replan
    _counterparts: dict[Variable, Variable]
    _sum: Current[_Potential]
    _sum_name: str

    def logp(self, vars: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Return the log density, as any model does."""
        old = self.named_vars[self._sum_name]
        potential = self._sum.get(self._plan_again)
        new = potential.value
        if new is not old:
            self._replace(self.potentials, self._sum_name, new)
            for name, mass in potential.beyond.items():
                self._replace(self.deterministics, name, mass)
            listed = isinstance(vars, list | tuple)
            vars = (
                [new if v is old else v for v in vars] if listed else new if vars is old else vars
            )
        return super().logp(vars, *args, **kwargs)

    def _replace(self, group: list[Variable], name: str, new: Variable) -> None:
        """Go round PyMC's containers, which allow no replacing of their own."""
        new.name = name
        list.__setitem__(group, group.index(self.named_vars[name]), new)
        dict.__setitem__(self.named_vars, name, new)

    def _plan_again(self) -> _Potential:
        return _potential(*self._replan(self._original), self._counterparts, "followed")


def marginal_model(
    terms: ModelTerms, blocks: Sequence[Block], data: DataUse, replan: Replan | None = None
) -> Model:
    """Return a model with some blocks marginalised. Data that is followed needs ``replan``."""
    model = terms.model
    summed = [rv for block in blocks for rv in block.variables]
    result = empty_like(model, SummedModel if replan else Model)
    absorbed = {owner for block in blocks for owner in block.terms}
    counterparts = _copy_variables(terms, result, set(summed), absorbed)
    name = _unused("summed", model)
    potential = _potential(terms, blocks, counterparts, data)
    potential.value.name = name
    result.potentials.append(potential.value)
    result.add_named_variable(potential.value)
    if replan:
        result._original = shallow_copy(model)
        result._replan = replan
        result._counterparts = counterparts
        result._sum_name = name
        result._sum = Current(_graphs(blocks), potential)
    for key, mass in potential.beyond.items():
        mass.name = key
        result.deterministics.append(mass)
        result.add_named_variable(mass)
    return result


def shared_model(terms: ModelTerms, blocks: Sequence[Block], data: DataUse) -> Model:
    """Return a marginal model that is built only once, for the sampler and the estimators."""
    key = ("summed", data, *blocks)
    return remembered_for(terms.model, key, lambda: marginal_model(terms, blocks, data))


def _watched_ranges(terms: ModelTerms, blocks: Sequence[Block]) -> dict[str, Variable]:
    """Return, by name, the mass that the sum over each count leaves out, with its warning."""
    masses = {}
    for block, rv in [(own, count) for own in blocks for count in own.truncated]:
        name = _unused(f"{rv.name}_beyond", terms.model)
        told = (
            f"At some draws the sum over {rv.name} leaves out part of its mass, which {name} "
            "records. Unless that was only in warm-up, the draws are biased. Use "
            "pymc_stein.sample, which widens the range, or truncate the count further out."
        )
        masses[name] = Alarm(_NOTICEABLE, told)(block.mass_beyond(rv))
    return masses


def _unused(name: str, model: Model) -> str:
    while name in model.named_vars or name in model.coords:
        name += "_"
    return name


def _graphs(blocks: Sequence[Block]) -> list[Variable]:
    return [var for block in blocks for var in (*block.variables, *block.terms.values())]


def _potential(
    terms: ModelTerms, blocks: Sequence[Block], counterparts: dict[Variable, Variable], use: DataUse
) -> _Potential:
    """Return the log of the blocks' sums, as an expression of the new model's variables."""
    new = {var: counterparts[rv] for rv, var in terms.inputs.items() if rv in counterparts}
    if use == "by programs":
        total = pt.add(*(block.log_marginal_for_programs() for block in blocks), 0.0)
        return _Potential(substitute([total], new)[0].copy(), {}, set())
    total = pt.add(*(block.log_marginal() for block in blocks), 0.0)
    data = data_of(_graphs(blocks))
    schedules = set(data_of([total])) - set(data)
    total = fold(total, Evaluator(terms.point), schedules.union([] if use == "built in" else data))
    sizes = Evaluator({})  # Classifying the variables finds the data that decides their shapes.
    for rv in [rv for block in blocks for rv in block.variables]:
        sizes.has_fixed_shape(rv)
    frozen = sizes.frozen.union(*(block.frozen_data() for block in blocks))
    beyond = _watched_ranges(terms, blocks) if use == "followed" else {}
    if use == "followed" and data:
        valid = unchanged(data, frozen)
        dense = {var: var for var in data if type(var.type) is pt.TensorType}
        new = {old: _STILL_VALID(var, valid) for old, var in (new | dense).items()}
        total = _STILL_VALID(substitute([total], new)[0], valid)
    else:
        total = substitute([total], new)[0].copy()
    return _Potential(total, dict(zip(beyond, substitute(beyond.values(), new))), frozen)


def _copy_variables(
    terms: ModelTerms, result: Model, summed: set[Variable], absorbed: set[Variable]
) -> dict[Variable, Variable]:
    """Give a new model all that the sum leaves, and return its free variables by the old ones."""
    model = terms.model
    data = observations(terms.model)
    new: dict[Variable, Variable] = {}
    transforms = dict(model.rvs_to_transforms)
    rvs = {*model.free_RVs, *data}

    def moved(var: Variable) -> Variable:
        return substitute([var], new)[0]

    for node in toposort(rvs):
        for rv in rvs.intersection(node.outputs).difference(new):
            if rv in summed:  # What is left of it helps others to a starting value.
                new[rv] = moved(_start_of(rv, terms))
            elif rv in absorbed and rv in data:
                new[rv] = data[rv].astype(rv.dtype)
            elif rv in absorbed:
                start = moved(_start_of(rv, terms))
                new[rv], transforms[rv] = placeholder(rv, transforms.get(rv), start, moved)
            else:
                new.update(zip(node.outputs, substitute(node.outputs, new)))
    for var in model.named_vars.values():
        reads_sites = not terms.parents(var).isdisjoint(summed)
        if var in rvs and var not in summed and (var not in data or var not in absorbed):
            copy = new[var]
            (result.observed_RVs if var in data else result.free_RVs).append(copy)
            result.rvs_to_values[copy] = value = model.rvs_to_values[var]
            result.values_to_rvs[value] = copy
            result.rvs_to_transforms[copy] = transforms.get(var)
            if var not in data:
                initval = model.rvs_to_initial_values.get(var)
                in_sum = var in absorbed and is_prior(initval)  # A placeholder cannot be drawn.
                result.rvs_to_initial_values[copy] = None if in_sum else initval
        elif var in model.data_vars:
            result.data_vars.append(copy := var)
        elif var in rvs or var in absorbed or reads_sites:
            continue
        else:
            copy = moved(var)
            (result.potentials if var in model.potentials else result.deterministics).append(copy)
        copy.name = var.name
        result.add_named_variable(copy, model.named_vars_to_dims.get(var.name))
    return {rv: new[rv] for rv in model.free_RVs if rv not in summed}


def _start_of(rv: Variable, terms: ModelTerms) -> Variable:
    """Return a starting value that follows the data's shapes, or failing that today's."""
    today = pt.constant(np.array(terms.point[terms.inputs[rv]]))
    try:
        point = support_point(rv)
    except NotImplementedError:
        return today
    # A support point can take its shape from the variable itself, which has gone.
    return today if rv in ancestors([point]) else point.astype(rv.dtype)
