"""What ``sample`` will do with a model, in words."""

from pymc import Model

from pymc_stein.marginal.plan import plan_of
from pymc_stein.model.lookup import require_model
from pymc_stein.sampling.nuts import has_nutpie
from pymc_stein.sampling.strategy import choose_strategy
from pymc_stein.steps.site_step import Explanation


def explain(model: Model | None = None) -> str:
    """Tell what :func:`sample` will do with each variable of a model, and why.

    Nothing is sampled.

    Parameters
    ----------
    model : Model, optional
        By default, the model in context.

    Returns
    -------
    str
        One line for each free variable.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model() as model:
    ...     z = pm.Bernoulli("z", 0.5, shape=100)
    ...     chain = pm.Potential("chain", pm.math.eq(z[1:], z[:-1]).sum())
    >>> ps.explain(model)
    z  summed  100 sites in chains or trees
    """
    model = require_model(model, "explain")
    strategy = choose_strategy(plan_of(model))
    alone = set(strategy.reasons) <= set(strategy.marginalised)
    if not strategy.reasons:
        nuts = "continuous, as is the whole model, which goes to pm.sample"
    elif alone and has_nutpie():
        nuts = "continuous: by nutpie, if the density has a gradient"
    else:
        nuts = "continuous: by PyMC's own, if the density has a gradient"
    rows = [(rv.name, *strategy.reasons.get(rv, ("NUTS", nuts))) for rv in model.free_RVs]
    widths = [max((len(row[k]) for row in rows), default=0) for k in range(2)]
    return Explanation("\n".join(f"{a:{widths[0]}}  {b:{widths[1]}}  {c}" for a, b, c in rows))
