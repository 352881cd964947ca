"""A model with its discrete variables summed out."""

from functools import partial

from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.marginal.block import Block
from pymc_stein.marginal.marginal_model import marginal_model
from pymc_stein.marginal.plan import Plan, plan_of
from pymc_stein.marginal.terms import ModelTerms
from pymc_stein.model.lookup import require_model
from pymc_stein.steps.base import Variables, value_variables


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
        By default, all discrete ones that can be summed. Normal ones that are named are integrated
        out, if they enter only the means of other normal ones, and those linearly. PyTensor calls
        that integral through Python, and JAX cannot: :func:`sample` is far quicker.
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
        If a variable that is named cannot be marginalised, if none can, or if an observation is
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
    plan = plan_of(model)
    if vars is None:
        blocks = plan.summable()
    else:
        rvs = [model.values_to_rvs[var] for var in value_variables(model, vars)]
        if not rvs:
            raise ValueError("vars is empty. Name the variables to sum out, or leave it None.")
        blocks = plan.blocks_over(rvs)
    for block in blocks:
        block.require_possible([None])
    replan = partial(_same_blocks, [rv for block in blocks for rv in block.variables])
    return marginal_model(plan.terms, blocks, "followed", replan)


def _same_blocks(rvs: list[Variable], model: Model) -> tuple[ModelTerms, list[Block]]:
    plan = Plan(ModelTerms(model), 0)
    return plan.terms, plan.blocks_over(rvs)
