"""Undo label switching."""

from typing import Any

import numpy as np
from pymc import Model

from pymc_stein.marginal.plan import plan_for
from pymc_stein.messages import TALKATIVE, listing, warn
from pymc_stein.model.lookup import require_model
from pymc_stein.model.recorded_data import changed_data
from pymc_stein.model.statistic import Arrays, read_variables
from pymc_stein.numerics.diagnostics import normalised
from pymc_stein.relabelling.classes import traits_of, with_labels
from pymc_stein.relabelling.rewriting import Rewriting
from pymc_stein.relabelling.symmetry import find_symmetry
from pymc_stein.traces.containers import rebuild
from pymc_stein.traces.draws import Draws


def relabel(trace: Any, dim: str, *, model: Model | None = None, progressbar: bool = True) -> Any:
    """Put the classes of a mixture or a hidden Markov model in one order in every draw.

    Each draw gets the order that brings its class probabilities nearest to their posterior mean
    (Stephens 2000). If the labels cannot be summed, their draws stand in for the probabilities. A
    model with no labels, such as a ``pm.Mixture``, is ordered by its classes' parameters.

    Parameters
    ----------
    trace : InferenceData, DataTree, Dataset, dict or path
        Draws of the free variables, with or without the labels. It is not changed.
    dim : str
        A dim that runs over the classes, such as ``"mu_dim_0"`` if the model names none. The labels
        are found from the density, and so are other axes, such as a transition matrix's second.
    model : Model, optional
        By default, the model in context.
    progressbar : bool
        Whether long work shows its progress.

    Returns
    -------
    InferenceData or DataTree
        The trace, in the order that is commonest in its first chain. Deterministics and stored
        gradients are computed again. What else may depend on the order is left out, with a
        warning; warm-up and prior draws stay as they are. If some classes overlap there is a
        warning, and the estimators give plain estimates for the result.

    Raises
    ------
    ValueError
        If the model's density changes with the order of the classes.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model(coords={"class": ["a", "b"]}) as model:
    ...     mu = pm.Normal("mu", 0.0, 5.0, dims="class")
    ...     z = pm.Bernoulli("z", 0.5, shape=100)
    ...     y = pm.Normal("y", mu[z], 1.0, observed=np.repeat([-3.0, 3.0], 50))
    >>> draws = np.random.default_rng(1).normal([[[-3, 3]], [[3, -3]]], 0.14, (2, 500, 2))
    >>> ps.relabel({"mu": draws}, "class", model=model).posterior["mu"].mean("draw").values.round()
    array([[-3.,  3.],
           [-3.,  3.]])
    """
    model = require_model(model, "relabel")
    if not isinstance(dim, str):
        raise TypeError(f"dim must be the name of the dim that runs over the classes, not {dim!r}.")
    TALKATIVE.set(bool(progressbar))
    given = Draws(trace)
    _require_own_draws(given, model)
    plan = plan_for(model, given)
    draws, blocks = with_labels(given, plan, progressbar)
    symmetry, densities = find_symmetry(model, draws, dim)

    arrays: Arrays = {}
    read_variables(model.free_RVs, draws, model, arrays)
    weights = normalised(np.zeros(draws.shape) if draws.log_weight is None else draws.log_weight)
    traits = traits_of(model, symmetry, blocks, list(map(str, given.posterior)))
    ordering = traits.ordering(arrays, weights, progressbar)
    order = ordering.order.reshape(*draws.shape, -1)
    orders, counts = np.unique(order[0], axis=0, return_counts=True)
    as_in_first_chain = np.argsort(orders[counts.argmax()])

    rewriting = Rewriting(draws, plan, symmetry, densities)
    groups = rewriting.groups(order[..., as_in_first_chain], dim, progressbar)
    # The estimators read these marks. An earlier relabelling's still hold.
    marks: dict[str, Any] = {
        "relabelled_by": ", ".join(sorted(given.relabelled_by.union(traits.reads)))
    }
    notes = []
    overlapping = ordering.overlapping(weights.ravel() > 0)[as_in_first_chain]
    if overlapping.any():
        marks["overlapping"] = ", ".join(sorted(given.overlapping | {dim}))
        marks["doubtful_order"] = given.doubtful_order + ordering.doubtful
        classes = np.array(model.coords.get(dim) or range(symmetry.size), dtype=object)
        notes.append(
            f"The classes {listing(classes[overlapping])} along {dim!r} overlap, so in some draws "
            f"their order is arbitrary. Their values of {listing(symmetry.names)} then look "
            "further apart and more certain than the data show, and the estimators will give "
            "plain estimates. Report what does not depend on the order, or fit fewer classes."
        )
    if rewriting.left_out:
        notes.append(
            f"The relabelled trace lacks {listing(dict.fromkeys(rewriting.left_out))}, which may "
            "depend on the order of the classes and cannot be put in the new one. If you need "
            "them, compute them again from the result."
        )
    groups["posterior"] = groups["posterior"].assign_attrs(marks)
    if notes:
        warn("\n".join(notes))
    return rebuild(trace, groups)


def _require_own_draws(draws: Draws, model: Model) -> None:
    if names := changed_data(draws, model):
        raise ValueError(
            f"The model's data {listing(names)} differs from the trace's. Relabel with the data "
            "that was fitted, before pm.set_data."
        )
    stored = [rv.name for rv in model.free_RVs if rv.name in draws.posterior]
    if names := [name for name in stored if not np.isfinite(draws.variable(name)).all()]:
        raise ValueError(f"Some draws of {listing(names)} are NaN or infinite. Leave those out.")
