"""The pointwise log likelihood that cross-validation needs."""

from typing import Any

import numpy as np
import xarray as xr
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.ops import op_name
from pymc_stein.graph.rewriting import defined_everywhere
from pymc_stein.graph.variables import observations
from pymc_stein.marginal.folds import Shapes, declared, grouped, one_by_one
from pymc_stein.marginal.likelihood import Likelihood
from pymc_stein.marginal.pinned import pinned_variables
from pymc_stein.marginal.plan import Plan, plan_of
from pymc_stein.marginal.recovery import require_fitting_data
from pymc_stein.messages import TALKATIVE, listing, warn
from pymc_stein.model.lookup import require_model, variable_names
from pymc_stein.model.recorded import data_groups, labelled_draws
from pymc_stein.model.recorded_data import changed_data
from pymc_stein.sampling.recover import lacking_from
from pymc_stein.traces.containers import SAMPLE_DIMS, groups_of, rebuild
from pymc_stein.traces.draws import Draws


def log_likelihood(
    trace: Any,
    *,
    model: Model | None = None,
    var_names: Any = None,
    by: Any = None,
    progressbar: bool = True,
) -> Any:
    """Add to a trace the log likelihood for ``az.loo`` and ``az.compare``, without its latents.

    Given its own label, an observation is far too easy to predict. So the variables that
    :func:`explain` lists as summed or integrated are integrated out, given all other observations:
    each value is ``log p(y_i | the other observations, the other variables)``. With no such
    variable it is the usual log likelihood. There is a warning if a variable is left of which some
    element affects only one observation, or one group. If no variable is left, the values are the
    same at every draw, and their sum is the exact elpd; ``az.loo`` may then find no tail to fit.

    Parameters
    ----------
    trace : InferenceData, DataTree, Dataset, dict or path
        Draws from any sampler. They need not hold the variables that are integrated out.
    model : Model, optional
        The model as written. By default, the model in context.
    var_names : str or list of str, optional
        The observed variables to leave out. By default, all. The others always stay in.
    by : str, array or dict, optional
        Groups that are left out together, such as sites or subjects. It is a dim; or labels, one
        for each element or for each along the first axes; or a dict of those by variable. A
        ``DataArray`` of labels is matched by its dims. By default each element is left out alone.
    progressbar : bool
        Whether long work shows its progress.

    Returns
    -------
    InferenceData or DataTree
        The trace with a new ``log_likelihood`` group, which has an array for each variable. With
        ``by`` it has one array, over the groups, which is called ``joint`` if they span variables.

    Raises
    ------
    ValueError
        For a weighted trace, since ArviZ would ignore the weights; for a potential; and for a
        multivariate observation with missing entries.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model(coords={"site": ["a", "b"], "visit": [1, 2, 3]}) as model:
    ...     p = pm.Beta("p", 1, 1)
    ...     z = pm.Bernoulli("z", 0.5, dims="site")
    ...     seen = [[0, 0, 0], [1, 0, 1]]
    ...     y = pm.Bernoulli("y", z[:, None] * p, observed=seen, dims=("site", "visit"))
    >>> idata = ps.log_likelihood({"p": np.full((1, 1), 0.5)}, model=model, by="site")
    >>> np.exp(idata.log_likelihood["y"].values).round(4)
    array([[[0.5625, 0.0625]]])
    """
    model = require_model(model, "log_likelihood")
    TALKATIVE.set(bool(progressbar))
    groups = groups_of(trace)
    draws = Draws(groups)
    if draws.log_weight is not None:
        raise ValueError(
            "The trace is weighted, and az.loo would ignore its weights. Call pymc_stein.resample "
            "first, and pass its result."
        )
    plan = plan_of(model)
    if changed := changed_data(draws, model):
        require_fitting_data(plan.terms)
    found = likelihood_group(draws, plan, var_names, by, progressbar)
    if changed:
        warn(
            f"The model's data {listing(changed)} differs from the trace's, so this is the log "
            "likelihood of data that the draws were not fitted to. It can score held-out data, "
            "but az.loo would be wrong: for that, set the data back."
        )
    return rebuild(trace, data_groups(model) | groups | {"log_likelihood": found})


def likelihood_group(
    draws: Draws, plan: Plan, var_names: Any, by: Any, progressbar: bool
) -> xr.Dataset:
    """Return the ``log_likelihood`` group for some draws."""
    model = plan.model
    shapes = _shapes(_observed(model, var_names), plan)
    folds, index = (one_by_one(shapes), None) if by is None else grouped(by, shapes, model)
    # A trace may lack variables whose sum does not pay, if marginalize's model made it.
    integrated = dict.fromkeys([*plan.variables, *lacking_from(draws.posterior, plan)])
    blocks = [
        block.covering(draws)
        for block in plan.blocks_over(list(integrated))
        if not set(shapes).isdisjoint(block.terms)
    ]
    likelihood = Likelihood(plan.terms, blocks, folds)
    values = likelihood.at(draws, progressbar)
    if np.isnan(values).any():
        raise ValueError(
            f"At some draws the log likelihood of {listing(rv.name for rv in shapes)} is "
            "undefined, since other observations are impossible or a parameter is invalid. Pass "
            "the model and the data that made the trace."
        )
    if pinned := pinned_variables(plan.terms, likelihood.blocks, folds, draws):
        _warn_of_pinned(pinned, {**plan.reasons, **likelihood.refused}, by is not None)
    samples = xr.Dataset(coords=draws.labels())
    if index is None:
        arrays = {
            rv.name: labelled_draws(model, rv.name, values[:, :, places], samples)
            for rv, places in folds.labels.items()
        }
    else:
        name = declared(next(iter(shapes)), model).name if len(shapes) == 1 else "joint"
        index = index.rename(f"{name}_group") if index.name == name else index
        coords = draws.labels() | {index.name: index}
        arrays = {name: xr.DataArray(values, coords, (*SAMPLE_DIMS, index.name))}
    return xr.Dataset(arrays, attrs={"inference_library": "pymc_stein"})


def _observed(model: Model, var_names: Any) -> list[Variable]:
    """Return the observed variables that are named. One with gaps goes by either of its names."""
    rvs = list(observations(model))
    if not rvs:
        raise ValueError(
            "The model has no observed variable, and a Potential cannot be told from a prior. "
            "Write the likelihood as a distribution with observed=, such as a pm.CustomDist."
        )
    if var_names is not None:
        known = {declared(rv, model).name: rv for rv in rvs} | {rv.name: rv for rv in rvs}
        names = variable_names(var_names)
        if unknown := [name for name in names if name not in known]:
            raise ValueError(
                f"var_names has {listing(map(repr, unknown))}, but only observed variables have "
                f"a log likelihood. The model's are {listing(rv.name for rv in rvs)}."
            )
        rvs = list(dict.fromkeys(known[name] for name in names))
    for rv in rvs:
        if op_name(rv) == "PartialObservedRV":
            raise ValueError(
                f"{declared(rv, model).name!r} is multivariate and has missing entries, and PyMC "
                "gives only the joint density of the observed and the imputed ones. Observe the "
                "complete rows as a variable of their own, and name that in var_names."
            )
    return rvs


def _shapes(rvs: list[Variable], plan: Plan) -> Shapes:
    densities = defined_everywhere([plan.terms.term_of(rv) for rv in rvs])
    evaluator = Evaluator(plan.terms.point)
    return {rv: evaluator.shape(density) for rv, density in zip(rvs, densities)}


def _warn_of_pinned(rvs: list[Variable], reasons: dict[Variable, str], is_grouped: bool) -> None:
    unit = "group" if is_grouped else "observation"
    why = "".join(f" ({reasons[rv]})" for rv in rvs[:1] if rv in reasons)
    warn(
        f"{listing(rv.name for rv in rvs)} could not be integrated out of the log likelihood{why}, "
        f"and some element affects only one {unit}. Given that element, the {unit} is too easy to "
        "predict, so az.loo may be too optimistic, even where Pareto k is low. Integrate it out in "
        "the model, as a negative binomial does a Poisson's rate, or cross-validate by refitting."
    )
