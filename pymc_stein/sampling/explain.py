"""What ``sample`` will do with a model, in words."""

from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from pymc_stein.marginal.plan import Plan, plan_of
from pymc_stein.messages import listing
from pymc_stein.model.lookup import require_model
from pymc_stein.model.site_density import written_terms
from pymc_stein.sampling.nuts import has_nutpie, summed_model
from pymc_stein.sampling.programs import is_for_nuts, is_plain, programs_of
from pymc_stein.sampling.strategy import Strategy, choose_strategy
from pymc_stein.steps.site_step import Explanation


def explain(model: Model | None = None) -> str:
    """Tell what :func:`sample` will do with each variable of a model, and why.

    Nothing is sampled. If an operation will make NUTS wait for a compiler, it is named.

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
    plan = plan_of(model)
    strategy = choose_strategy(plan)
    reasons = strategy.reasons
    if why := refusal(plan, strategy):
        reasons = dict.fromkeys(model.free_RVs, ("refused", why))
    if left := [rv for rv in model.free_RVs if rv not in reasons]:
        sampler, how = _continuous(plan, strategy)
        reasons = reasons | {rv: (sampler, how + _why_not_integrated(plan, rv)) for rv in left}
    rows = [(rv.name, *reasons[rv]) for rv in model.free_RVs]
    widths = [max((len(row[k]) for row in rows), default=0) for k in range(2)]
    return Explanation("\n".join(f"{a:{widths[0]}}  {b:{widths[1]}}  {c}" for a, b, c in rows))


def refusal(plan: Plan, strategy: Strategy) -> str:
    """Say why the steps of a strategy cannot sample a model, if they cannot."""
    stepped = [
        rv.name for rv in strategy.reasons if rv not in strategy.marginalised + strategy.stuck
    ]
    if not stepped:
        return ""
    random = [
        name
        for name, term in written_terms(plan.model).items()
        if any(isinstance(var.type, RandomType) for var in ancestors([term]))
    ]
    if not random:
        return ""
    return (
        f"The density of {listing(random)} is random, as with a Minibatch or a Simulator, so no "
        f"step can move {listing(stepped)} exactly. Use all the data, or pm.sample_smc for a "
        "Simulator."
    )


def _why_not_integrated(plan: Plan, rv: Variable) -> str:
    if rv in plan.variables:
        return "; integrated out only by the estimators, since NUTS would gain nothing"
    return f"; not integrated out: {plan.reasons[rv]}" if rv in plan.reasons else ""


def _continuous(plan: Plan, strategy: Strategy) -> tuple[str, str]:
    """Say what samples the variables that have no block and no step of ours."""
    if not set(strategy.reasons) <= set(strategy.marginalised):
        op = _uncovered(plan)
        how = f"if {op} has a gradient, and after compiling" if op else "with nothing to compile"
        return "NUTS", f"continuous: by PyMC's own beside the steps, {how}"
    if not strategy.blocks and not is_for_nuts(plan.model):
        return "left to PyMC", "some variable is from pymc.dims, or has a step of its own"
    model = summed_model(plan, strategy, {}) if strategy.blocks else plan.model
    programs = programs_of(model, plan.terms.start)
    if programs is None:
        return "left to PyMC", "the density has no gradient, or something in the model is random"
    sampler = "nutpie" if has_nutpie() else "PyMC's own"
    if op := programs.density.uncovered or programs.recording(None)[1].uncovered:
        return "NUTS", f"continuous: by {sampler}, after compiling for the sake of {op}"
    return "NUTS", f"continuous: by {sampler}, with nothing to compile"


def _uncovered(plan: Plan) -> str | None:
    """Return the op that keeps a program from evaluating the whole model, if any does."""
    model = plan.model
    if not is_plain(outputs := [model.logp()]):
        return "its random density"
    layout = Layout(plan.terms.start)
    return Program(layout, outputs, check_bounds=model.check_bounds).uncovered
