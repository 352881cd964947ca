"""The plain mean, with an honest error bar."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model

from pymc_stein.estimation import error_bars
from pymc_stein.estimation.accumulation import accumulate
from pymc_stein.estimation.checks.plausibility import check_correction
from pymc_stein.estimation.checks.tails import check_tails
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.estimates import Candidate, Estimates
from pymc_stein.estimation.findings import Finding, decide, remark
from pymc_stein.estimation.labels import labelled
from pymc_stein.estimation.preparation import prepare_plain
from pymc_stein.estimation.quantities.moments import location_and_scale
from pymc_stein.estimation.query import Query, bound_query, open_query
from pymc_stein.estimation.sample import Sample
from pymc_stein.graph.program import Program
from pymc_stein.graph.rewriting import defined_everywhere
from pymc_stein.graph.variables import owners
from pymc_stein.model.log_density import log_density_of
from pymc_stein.model.statistic import Arrays, read_variables
from pymc_stein.numerics.diagnostics import departures, surprise
from pymc_stein.numerics.standard_errors import METHODS, Z95
from pymc_stein.traces.chunks import Chunk, read
from pymc_stein.traces.containers import SAMPLE_DIMS
from pymc_stein.traces.draws import Draws

_CHECKED = 200


def average(
    trace: Any,
    statistic: Any = None,
    *,
    model: Model | None = None,
    mcse: str = "autocorrelation",
    antithetic: Callable | Mapping[str, Callable] | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Estimate a mean or a probability by the plain average, weighted if the trace is.

    Parameters
    ----------
    trace, model, progressbar
        As for :func:`control_variates`. Only an expression needs a model.
    statistic : str, TensorVariable, DataArray or callable
        A callable maps the posterior Dataset to a DataArray. It can be left out if the trace
        holds one variable.
    mcse : {"autocorrelation", "batch", "chains", "independent"}
        Geyer's initial monotone sequence, as in ArviZ; batch means; the spread of the chains'
        means; or no allowance for autocorrelation. The second and third rest on few numbers, so
        they are widened by Student's factor.
    antithetic : callable or dict of callables, optional
        A symmetry of the target: a function from the posterior Dataset to its mirror image, or
        a function for each variable that changes. Each draw is averaged with its image.

    Returns
    -------
    Dataset
        ``estimate``, ``mcse``, ``naive``, ``naive_mcse``, ``gain``, the effective size ``ess``,
        and ``tau``, the draws per effective draw. ``upper_bound`` is the 95% bound for an event
        that no draw shows, and otherwise NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_stein as ps
    >>> draws = {"x": np.random.default_rng(1).standard_cauchy((4, 5000))}
    >>> result = ps.average(draws, lambda d: d["x"] > 1, antithetic=lambda d: -d)
    >>> round(float(result["estimate"]), 2), round(float(result["gain"]))
    (0.25, 3)
    """
    if mcse not in METHODS:
        raise ValueError(f"mcse must be one of {METHODS}, not {mcse!r}.")
    if statistic is None:
        names = list(Draws(trace).posterior.data_vars)
        if len(names) != 1:
            raise TypeError(f"Name the statistic to average: the trace has {names}.")
        statistic = names[0]
    query = _query(trace, statistic, model, progressbar)
    if mcse == "chains" and query.draws.shape[0] < 2:
        raise ValueError("mcse='chains' needs two chains or more, and the trace has one.")
    context = prepare_plain(query, mixing=mcse != "independent")
    mirrored = None if antithetic is None else _with_images(context, statistic, antithetic)
    values = context.training.values
    [part] = context.statistic.parts
    tails = check_tails(context, spread_too=False)
    context = context.noting(tails.findings)
    centre = location_and_scale(values, context.training.weights)[0]

    def series(sample: Sample, fold: int) -> tuple[np.ndarray, None]:
        own, image = sample.values[:, : part.size], sample.values[:, -part.size :]
        return np.stack([own, (own + image) / 2, (own - centre) ** 2], axis=1), None

    found = accumulate(mirrored or context, series, (3, part.size), method=mcse)
    plain = error_bars.for_rare_events(context, found[0], departures(values), context.steps)
    paired = plain
    if mirrored is not None:
        counts = departures(mirrored.training.values.reshape(-1, part.size))
        paired = error_bars.for_rare_events(context, found[1], counts, context.steps)
    result = Estimates(paired.naive, paired.naive_mcse, plain.naive, plain.naive_mcse)
    result = result.widened(error_bars.of_bounded_tails(context, tails.bounded[0], 1))
    if mirrored is not None:  # An image needs no control, so only the last check can refuse it.
        last = list(check_correction(context, Candidate(result, 1.0 * part.whole), "mean"))
        context = context.noting(last)
        result = result.where(decide(last, part.size).allowed)
    variance = found.naive[2] - (plain.naive - centre) ** 2
    with np.errstate(all="ignore"):
        size = np.where(variance > 0, variance / result.mcse**2, context.effective_size)
    unseen = part.whole & (result.estimate == 0) & (variance == 0) & ~context.fixed
    if unseen.any():
        told = (
            f"No draw shows {part.name}, or some of its elements, so upper_bound is all that is "
            "known of its probability. Reach such rare events with sample_flat."
        )
        context = context.noting([remark(told)])
    bound = np.where(unseen, Z95 * error_bars.of_unseen_event(context), np.nan)
    extra = {"ess": size, "tau": context.draws.size / size, "upper_bound": bound}
    context = context.noting([Finding("average uses no control", refuses=False)])
    return labelled(context, result.as_fields() | extra, quantity="mean")


def _query(trace: Any, statistic: Any, model: Model | None, progressbar: bool) -> Query:
    if callable(statistic) and not isinstance(statistic, xr.DataArray):
        trace = trace if isinstance(trace, Draws) else Draws(trace)
        statistic = statistic(trace.posterior)
    return open_query(trace, statistic, model, progressbar)


def _with_images(context: Context, statistic: Any, symmetry: Any) -> Context:
    """Return the context whose statistic is followed by its value at each draw's image."""
    if isinstance(statistic, xr.DataArray | np.ndarray):
        raise TypeError(
            "antithetic= must evaluate the statistic at other draws, so it needs a name, an "
            "expression or a function of the posterior, and not an array."
        )
    draws, model = context.draws, context.model
    posterior = draws.posterior
    if model is not None:
        posterior = posterior.drop_vars([var.name for var in model.deterministics], errors="ignore")
    if isinstance(symmetry, Mapping):
        changed = {
            name: function(draws.variable(name).copy()) for name, function in symmetry.items()
        }
    elif callable(symmetry):
        changed = symmetry(posterior.copy(deep=True))
    else:
        raise TypeError(f"antithetic must be a function or a dict of them, not {symmetry!r}.")
    if not isinstance(changed, Mapping):
        raise TypeError("antithetic must return a Dataset, or a dict of the variables it changes.")
    images = Draws(posterior.assign(changed))
    if model is not None and not _keeps_density(draws, images, model):
        raise ValueError("antithetic is not a symmetry of the model: it changes the log density.")
    progressbar = context.query.progressbar
    values = prepare_plain(_query(images, statistic, model, progressbar), False).all_values()
    both = [
        xr.DataArray(part, dims=(*SAMPLE_DIMS, "element"))
        for part in (context.all_values(), values)
    ]
    result = prepare_plain(bound_query(draws, both, None, progressbar), False)
    difference = np.subtract(*np.split(result.training.values, 2, axis=1))
    if surprise(result.by_chain(difference * result.training.weights[:, None])).max() > 1.3:
        raise ValueError(
            "antithetic is not a symmetry of these draws: the statistic's mean differs on their "
            "images. The chains may have missed a mode."
        )
    return result


def _keeps_density(draws: Draws, images: Draws, model: Model) -> bool:
    """Compare on the natural scale and on the unconstrained one, since either will do."""
    points = []
    count = min(_CHECKED, draws.shape[1])
    for source in (draws, images):
        arrays: Arrays = {}
        target = log_density_of(model, read_variables(model.free_RVs, source, model, arrays))
        points.append(target.points(read(arrays, Chunk(0, 0, count)), count))
    if not target.possible(points[1]).all():
        return False
    scales = defined_everywhere(
        [model.logp(owners(model), jacobian=scale) for scale in (True, False)]
    )
    before, after = map(Program(target.layout, scales), points)
    return bool(np.isclose(before, after, rtol=1e-6, atol=1e-5).all(axis=0).any())
