"""A model with its discrete variables summed out."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from pymc import Model
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.basic import Variable

from pymc_stein.estimation.context import require_model
from pymc_stein.factors.sites import is_discrete, prior_evaluator
from pymc_stein.marginal.discrete.block import Block
from pymc_stein.marginal.discrete.planner import Planner, planner_of
from pymc_stein.marginal.discrete.summation import NotSummable
from pymc_stein.marginal.marginal_model import summed_model
from pymc_stein.steps.base import Variables, value_variables

_SPREADS = np.repeat([0.0, 1.0, 3.0, 10.0], [1, 3, 4, 4])
"""How far from its start to look for a point at which a model is possible."""


def marginalize(vars: Variables = None, *, model: Model | None = None) -> Model:
    """Return a model with discrete variables summed out exactly, for a gradient-based sampler.

    Independent sites, chains, trees and graphs of small width are summed by variable elimination,
    and a few sites by enumeration however they are used. :func:`recover` draws them afterwards.

    An unbounded count ``N`` is summed over a range that is ample at the initial point. A
    deterministic ``N_beyond`` records the prior mass beyond it at each draw, and warns if that
    is not negligible. So does :func:`recover`, for the posterior mass too.

    Parameters
    ----------
    vars : variable, name, or list of them, optional
        By default, all that can be summed.
    model : Model, optional
        By default, the model in context. It is not changed.

    Returns
    -------
    Model
        The other variables keep their names, transforms and dims. One potential takes the place
        of the observations, the potentials and the priors that depend on the summed variables, and
        the deterministics that do are left out. The two models share their ``pm.Data``.

    Raises
    ------
    ValueError
        If a variable that is named cannot be summed, if none can, or if an observation is
        impossible in every state.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model() as model:
    ...     mu = pm.Normal("mu", [-1.0, 1.0])
    ...     z = pm.Bernoulli("z", 0.5, shape=3)
    ...     y = pm.Normal("y", mu[z], 1.0, observed=[-2.0, 0.3, 1.5])
    >>> summed = ps.marginalize(model=model)
    >>> summed.free_RVs
    [mu]
    >>> round(float(summed.compile_logp()({"mu": np.array([-1.0, 1.0])})), 3)
    -7.04
    """
    model = require_model(model, "marginalize")
    planner = planner_of(model, 0)
    if vars is None:
        blocks = _all_that_can_be(planner)
    else:
        rvs = [model.values_to_rvs[var] for var in value_variables(model, vars)]
        if names := [rv.name for rv in rvs if not is_discrete(rv)]:
            raise ValueError(f"{names[0]!r} cannot be summed out: it is continuous.")
        if not rvs:
            raise ValueError("vars is empty. Name the variables to sum out, or leave it None.")
        blocks = planner.blocks(rvs)
    require_possible(planner, blocks, [None])
    return summed_model(planner, blocks, "followed")


def _all_that_can_be(planner: Planner) -> list[Block]:
    chosen = []
    reasons = []
    for group in planner.groups(planner.discrete):
        try:
            planner.block(group)
            chosen += group
        except NotSummable as reason:
            reasons.append(f"\n{', '.join(rv.name for rv in group)}: {reason}.")
            chosen += _some_of(group, planner) if len(group) > 1 else []
    if not chosen:
        why = "".join(reasons) or " It has no discrete variable."
        raise ValueError(f"None of the model's variables can be summed out.{why}")
    return planner.blocks(chosen)


def _some_of(group: list[Variable], planner: Planner) -> list[Variable]:
    """Take variables one by one, from the largest, while they can be summed given the others."""
    chosen: list[Variable] = []
    for rv in sorted(group, key=lambda rv: -planner.point[planner.inputs[rv]].size):
        with suppress(NotSummable):
            for part in planner.groups([*chosen, rv]):
                planner.block(part)
            chosen.append(rv)
    return chosen


def require_possible(planner: Planner, blocks: Sequence[Block], starts: Sequence) -> None:
    """Refuse a model that has no possible state at any of some starts, or anywhere around them."""
    for block in blocks:
        if block.is_possible(block.layout.example):
            continue
        # Other discrete variables could make it possible, and are not searched.
        if all(var.dtype.startswith("float") for var in block.layout.point) and not any(
            block.is_possible(row) for start in starts for row in _around(planner, block, start)
        ):
            raise ValueError(
                f"{block.blame(block.layout.example)}, at the starting point and at all that were "
                "tried around it. Check the data, or give initial values at which it is possible."
            )


def _around(planner: Planner, block: Block, initvals: dict | None) -> list[np.ndarray]:
    model = planner.model
    rng = np.random.default_rng(0)
    rows = []
    start = make_initial_point_fn(model=model, overrides=initvals)(0)
    rvs = {var: rv for rv, var in planner.inputs.items()}
    for spread in _SPREADS:
        point = {var: np.array(start[var.name]) for var in model.value_vars}
        for var in model.continuous_value_vars:
            point[var] += spread * rng.normal(size=point[var].shape)
        natural = prior_evaluator(model, point)
        values = (np.ravel(natural.value(rvs[var])) for var in block.layout.point)
        rows.append(np.concatenate([np.empty(0), *values]))
    return rows
