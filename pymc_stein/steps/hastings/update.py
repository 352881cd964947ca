"""The graphs of one Metropolis-Hastings update, from a proposal on the natural scale."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_stein.factors.sites import is_discrete
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.rewriting import defined_everywhere, substitute


def hastings_term(forward: Variable, backward: Variable) -> Variable:
    """Return the log of ``q(x | x') / q(x' | x)``, from those two log densities."""
    return backward - forward


def log_jacobian(model: Model, rv: Variable, value: Variable) -> Variable:
    """Return what a variable's transform adds to the log density, at a transformed value."""
    transform = model.rvs_to_transforms.get(rv)
    if transform is None:
        return pt.constant(0.0)
    return pt.sum(transform.log_jac_det(value, *rv.owner.inputs))


class Update(NamedTuple):
    """The graphs of one update, in the value variables."""

    draw: Variable
    """A random proposal, on the natural scale."""
    proposed: Variable
    """The further input of the others, which stands for that proposal."""
    value: Variable
    """The proposal as a value of the value variable."""
    log_ratio: Variable
    """The log of the Metropolis-Hastings ratio. NaN rejects."""


def update(
    model: Model,
    var: Variable,
    proposal: Callable[[Variable], Any],
    terms: Mapping[str, Variable],
    point: Mapping[Variable, np.ndarray],
) -> Update:
    """Return the update of one value variable."""
    rv = model.values_to_rvs[var]
    transform = model.rvs_to_transforms.get(model.values_to_rvs[var])

    def on_values(expression: Variable) -> Variable:
        return model.replace_rvs_by_values([expression])[0]

    shape = np.shape(Evaluator(point).value(on_values(rv)))
    old, new = (pt.tensor(dtype=rv.dtype, shape=shape) for _ in range(2))
    there, back = (_distribution(proposal, start, rv, model) for start in (old, new))
    densities = [pm.logp(q, end, warn_rvs=False).sum() for q, end in ((there, new), (back, old))]
    if any(isinstance(v.type, RandomType) for v in ancestors(densities, model.basic_RVs)):
        raise ValueError(
            f"The proposal for {rv.name!r} has random parameters, so its density is not known."
        )
    moved = new if transform is None else transform.forward(new, *rv.owner.inputs)
    inside = pt.constant(np.array(True))
    if transform is not None:  # Off a simplex, say, there is a transformed value, but a wrong one.
        again = transform.backward(moved, *rv.owner.inputs)
        inside = pt.all(pt.abs(again - new) <= 1e-6 * (1 + pt.abs(new))) & pt.all(
            pt.abs(moved) < np.inf
        )
    moved = pt.specify_shape(moved.astype(var.dtype), point[var].shape)
    jacobians = log_jacobian(model, rv, var) - log_jacobian(model, rv, moved)
    correction = hastings_term(*densities) + jacobians
    moved, inside, correction, there = model.replace_rvs_by_values(
        [moved, inside, correction, there]
    )
    [correction] = defined_everywhere([correction])

    # A value that its own prior forbids may be an index out of range, so it goes no further.
    inside &= substitute([terms[rv.name]], {var: moved})[0] > -np.inf
    safe = pt.switch(inside, moved, var)
    logp = pt.add(*(term for term in terms.values() if var in ancestors([term])), 0.0)
    log_ratio = substitute([logp], {var: safe})[0] - logp + correction
    log_ratio = pt.switch(inside & (correction < np.inf), log_ratio, -np.inf)
    current = {old: pt.specify_shape(on_values(rv), shape)}
    draw, safe, log_ratio = substitute([there.astype(rv.dtype), safe, log_ratio], current)
    return Update(draw, new, safe, log_ratio)


def _distribution(proposal: Callable, start: Variable, rv: Variable, model: Model) -> Variable:
    """Call the proposal, and give its distribution the variable's shape."""
    with Model(model=None) as scratch:
        result = proposal(start)
    found = ancestors([result], model.basic_RVs) if isinstance(result, Variable) else []
    if scratch.named_vars or not any(isinstance(v.type, RandomType) for v in found):
        raise TypeError(
            "proposal must return an unnamed distribution, such as pm.Normal.dist(x, 1.0)."
        )
    if is_discrete(result) != is_discrete(rv):
        kind = "discrete" if is_discrete(rv) else "continuous"
        raise ValueError(f"{rv.name!r} is {kind}, so its proposal must be {kind} too.")
    shape = start.type.shape
    if result.ndim < len(shape):
        result = change_dist_size(result, shape[: len(shape) - result.ndim], expand=True)
    if result.ndim != len(shape) or any(
        n not in (m, None) for n, m in zip(result.type.shape, shape)
    ):
        raise ValueError(
            f"{rv.name!r} has the shape {shape}, and its proposal {result.type.shape}."
        )
    return result
