"""Exact draws, probabilities and likeliest states of the variables that can be summed out."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr
from pymc import Model
from pymc.util import get_random_generator
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.factors.sites import is_discrete
from pymc_stein.marginal.block import CUT_SHORT, Block
from pymc_stein.marginal.classification import classify
from pymc_stein.marginal.plan import Plan, plan_of
from pymc_stein.marginal.recovery import Recovery, require_fitting_data
from pymc_stein.messages import TALKATIVE, listing, tell, warn
from pymc_stein.model.lookup import require_model, variable_names
from pymc_stein.model.recorded import data_groups
from pymc_stein.model.recorded_data import changed_data
from pymc_stein.traces.containers import SAMPLE_DIMS, Groups, groups_of, rebuild
from pymc_stein.traces.draws import Draws

_COMPUTED_FROM_DRAWS = ("log_likelihood", "log_prior", "posterior_predictive", "predictions")
_OUTPUTS = ("draws", "probabilities", "most_probable")


def recover(
    trace: Any,
    var_names: Any = None,
    *,
    output: Literal["draws", "probabilities", "most_probable"] = "draws",
    model: Model | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Any:
    """Draw or classify the discrete variables exactly, given each draw of the others.

    By default the trace gets the discrete variables that it lacks. Each draw gets one state from
    their joint law, and the deterministics that depend on them are added too.

    After ``pm.set_data``, with any number of rows, the result is for the new rows, given the
    parameters as they were fitted. What the trace holds of the old rows is left out of it.

    Parameters
    ----------
    trace : InferenceData, DataTree, Dataset, dict or path
        Draws of the other variables, from any sampler.
    var_names : str or list of str, optional
        The variables to give, even if the trace has them. By default, draws are of those that it
        lacks or that new data has outdated, and the other outputs are of all that are summed.
    output : {"draws", "probabilities", "most_probable"}
        ``"probabilities"`` gives each element's law, along a last dim ``<name>_value``. Its mean
        over the draws is the posterior probability. ``"most_probable"`` gives the likeliest joint
        state at each draw, which for a chain is Viterbi's path. How that differs between draws
        shows the doubt about the parameters only, and not about the state.
    model : Model, optional
        The original model. By default, the model in context.
    random_seed : int or Generator, optional
        The seed of the new draws.
    progressbar : bool
        Whether long work shows its progress.

    Returns
    -------
    InferenceData, DataTree or Dataset
        For draws, a trace of the original model, less the groups that were computed from what has
        been replaced, such as a log likelihood. Otherwise a Dataset, over chain and draw.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model() as model:
    ...     mu = pm.Normal("mu", [-1.0, 1.0])
    ...     z = pm.Bernoulli("z", 0.5, shape=3)
    ...     y = pm.Normal("y", mu[z], 1.0, observed=[-2.0, 0.3, 1.5])
    >>> draws = {"mu": np.full((4, 1000, 2), [-1.0, 1.0])}
    >>> idata = ps.recover(draws, model=model, random_seed=1)
    >>> idata.posterior["z"].mean(("chain", "draw")).values.round(1)
    array([0. , 0.6, 1. ])
    >>> chances = ps.recover(idata, "z", output="probabilities", model=model)
    >>> chances["z"].sel(z_value=1).mean(("chain", "draw")).values.round(3)
    array([0.018, 0.646, 0.953])
    """
    model = require_model(model, "recover")
    if not isinstance(output, str) or output not in _OUTPUTS:
        raise ValueError(f"output must be one of {listing(map(repr, _OUTPUTS))}, not {output!r}.")
    TALKATIVE.set(bool(progressbar))
    groups = groups_of(trace)
    plan = plan_of(model)
    given = Draws(groups)
    if changed := changed_data(given, model):
        require_fitting_data(plan.terms)
    named = _named(var_names, plan, output)
    replaced = _replaced(plan, named, bool(changed), output)
    if changed or any(rv.name in given.posterior for rv in replaced):
        groups = _without_outdated(groups, model, replaced, changed)
    lacking = list(dict.fromkeys([*lacking_from(groups["posterior"], plan), *replaced]))
    wanted = named or [rv for rv in lacking if output == "draws" or is_discrete(rv)]
    planned = [b for b in plan.blocks_over(lacking) if not set(wanted).isdisjoint(b.variables)]
    # Whoever names the variables, or asks for classes, means the parameters to stay as they are.
    is_meant = bool(named) or output != "draws"
    if changed and (not is_meant or _reads_old_rows(planned, given, changed)):
        _warn_of_new_data(changed, wanted, groups["posterior"], model)
    blocks = [block.covering(Draws(groups)) for block in planned]
    widened = [rv.name for block in blocks if block not in planned for rv in block.truncated]
    # The draws of sample, and those that came with their counts, were not cut short.
    if names := [name for name in widened if name not in given.summed.union(given.posterior)]:
        warn(CUT_SHORT.format(listing(names)))
    if output != "draws":
        if not blocks:
            raise ValueError(
                "No discrete variable of the model is summed out, so there is none to classify. "
                "pymc_stein.explain says why. Name one in var_names to sum it whatever that costs."
            )
        return classify(Draws(groups), plan.terms, blocks, wanted, output, progressbar)
    if blocks:
        stored = _with_deterministics(named, plan) if named else None
        add_summed(groups, plan, blocks, stored, get_random_generator(random_seed), progressbar)
    else:
        tell("The trace lacks no discrete variable, so none was drawn.")
    return rebuild(trace, groups)


def lacking_from(posterior: xr.Dataset, plan: Plan) -> list[Variable]:
    """Return the variables that a posterior lacks, and that may have been marginalised."""
    lacking = [rv for rv in plan.model.free_RVs if rv.name not in posterior]
    return [rv for rv in lacking if is_discrete(rv) or rv in plan.variables]


def _named(var_names: Any, plan: Plan, output: str) -> list[Variable]:
    """Return the variables that are named, and refuse those that have no such output."""
    if var_names is None:
        return []
    known = {rv.name: rv for rv in plan.terms.discrete}
    if output == "draws":
        known |= {rv.name: rv for rv in plan.variables}
    names = variable_names(var_names)
    if unknown := [name for name in names if name not in known]:
        kinds = "discrete or integrated out" if output == "draws" else "discrete"
        raise ValueError(
            f"var_names has {listing(map(repr, unknown))}, but output={output!r} is for free "
            f"variables that are {kinds}. The model's are: {listing(known, 20) or 'none'}."
        )
    return [known[name] for name in names]


def _replaced(plan: Plan, named: list[Variable], is_new: bool, output: str) -> list[Variable]:
    """Return the variables whose draws in the trace are not to be used."""
    if is_new and named:  # Other labels belong to the old rows. A scalar is a fitted parameter.
        others = [rv for rv in plan.variables if is_discrete(rv) and rv.ndim]
    elif is_new or output != "draws":  # Gaussian effects stay as fitted.
        others = [rv for rv in plan.variables if is_discrete(rv)]
    else:
        others = []
    return [rv for rv in plan.model.free_RVs if rv in named or rv in others]


def _with_deterministics(rvs: list[Variable], plan: Plan) -> set[str]:
    """Return the names of some variables, and of the deterministics that read them."""
    following = [v for v in plan.model.deterministics if not plan.terms.parents(v).isdisjoint(rvs)]
    return {var.name for var in [*rvs, *following]}


def _reads_old_rows(blocks: Sequence[Block], draws: Draws, changed: list[str]) -> bool:
    """Tell whether a fitted variable is as long as the old data, and so may belong to its rows."""
    stored = [group for name, group in draws.groups.items() if name.endswith("_data")]
    lengths = {group[name].shape[:1] for group in stored for name in changed if name in group}
    read = {name for block in blocks for name in block.reads}.intersection(draws.posterior)
    return any(draws.posterior[name].shape[2:3] in lengths - {()} for name in read)


def _warn_of_new_data(
    changed: list[str], new: list[Variable], posterior: xr.Dataset, model: Model
) -> None:
    message = f"The model's data {listing(changed)} differs from the trace's."
    if names := sorted(rv.name for rv in new):
        message += f" The draws of {listing(names)} are new, given the new data."
    if kept := [rv.name for rv in model.free_RVs if rv.name in posterior]:
        message += f" Those of {listing(kept)} still come from the old data: sample to update them."
    warn(message)


def _without_outdated(
    groups: Groups, model: Model, replaced: list[Variable], changed: list[str]
) -> Groups:
    """Drop some variables, and all that followed from them or from data that has changed."""
    sources = {rv.name for rv in replaced}.union(changed)
    dims = model.named_vars_to_dims
    # Data that only a deterministic reads is not in ``changed``, but has the rows' dim.
    rows = {dims[name][0] for name in sources if changed and dims.get(name)} - {None}
    outdated = {rv.name for rv in replaced} | {
        var.name
        for var in model.deterministics
        if any(
            read.name in sources or (read in model.data_vars and rows & {*dims.get(read.name, ())})
            for read in ancestors([var], model.basic_RVs)
        )
    }
    result = {name: group for name, group in groups.items() if name not in _COMPUTED_FROM_DRAWS}
    for name in {"posterior", "warmup_posterior"} & set(groups):
        group = groups[name].drop_vars(outdated, errors="ignore")
        # The new data may have another length, or other labels, along a dim that is now unused.
        used = {dim for var in group.values() for dim in var.dims}.union(SAMPLE_DIMS)
        result[name] = group.drop_dims(set(group.dims) - used)
    return result


def _require_same_lengths(posterior: xr.Dataset, found: Mapping[str, xr.DataArray]) -> None:
    """Refuse new draws that xarray would cut, or pad with NaN, to the rows of old ones."""
    for name, array in found.items():
        for dim, length in array.sizes.items():
            if posterior.sizes.get(dim, length) != length:
                old = listing(key for key in posterior if dim in posterior[key].dims)
                raise ValueError(
                    f"{name!r} has {length} along {dim!r} in the model, and the trace has "
                    f"{posterior.sizes[dim]}, for {old or 'no variable'}. Drop that dim from it."
                )


def add_summed(
    groups: Groups,
    plan: Plan,
    blocks: Sequence[Block],
    wanted: Collection[str] | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> None:
    """Give a trace's groups the summed variables and their deterministics, or those ``wanted``."""
    model = plan.model
    for name in sorted({"posterior", "warmup_posterior"} & set(groups)):
        if groups[name].sizes.get("draw") == 0:
            continue
        draws = Draws(groups[name])
        recovery = Recovery(draws, plan.terms, blocks, wanted)
        found = recovery.run(rng, progressbar)
        _require_same_lengths(draws.posterior, found)
        posterior = draws.posterior.assign(found)
        known = [var.name for var in model.unobserved_RVs if var.name in posterior]
        groups[name] = posterior.drop_vars(list(posterior)).assign(
            {key: posterior[key] for key in dict.fromkeys([*known, *posterior])}
        )
    drawn = Draws(groups).summed.union(rv.name for block in blocks for rv in block.variables)
    names = [rv.name for rv in model.free_RVs if rv.name in drawn]
    groups["posterior"].attrs = groups["posterior"].attrs | {"summed": ", ".join(names)}
    for name, group in data_groups(model).items():
        stored = groups.get(name, xr.Dataset())
        groups[name] = stored.assign({k: v for k, v in group.items() if k not in stored})
