"""A statistic's whole law, from the chances of moving between its values."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pymc import Model

from pymc_stein.estimation import error_bars
from pymc_stein.estimation.conclusion import conclude
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.controls.flips import flip_pair
from pymc_stein.estimation.estimates import Candidate, Estimates
from pymc_stein.estimation.findings import Finding, remark
from pymc_stein.estimation.labels import finished
from pymc_stein.estimation.preparation import as_written, prepare, prepare_plain
from pymc_stein.estimation.quantities.conditional_laws import conditional_law, likely_levels
from pymc_stein.estimation.query import Query, Request, open_query, query_of
from pymc_stein.estimation.reasons import as_lines
from pymc_stein.estimation.routes import common_route
from pymc_stein.estimation.sample import Sample
from pymc_stein.factors.sites import MOST_VALUES
from pymc_stein.histogram.levels import LevelPair, Levels, bin_centres, bin_edges, locate
from pymc_stein.histogram.observed import observed_moves
from pymc_stein.histogram.ratios import LogLaw, Reconciled, Visits, reconcile, shortfall
from pymc_stein.marginal.block import Need
from pymc_stein.traces.containers import SAMPLE_DIMS

MOST_LEVELS = 200_000
_BATCHES = 128


def transition_matrix(
    trace: Any,
    statistic: Any,
    *,
    model: Model | None = None,
    bins: Any = None,
    moves: str | Sequence[str] | None = None,
    score: Any = None,
    logp: Callable | None = None,
    grad: Callable | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Estimate the probability of each value of a statistic, from ``p(b)/p(a) = p(b|a)/p(a|b)``.

    This is (1.10) to (1.13) of Stein, Diaconis, Holmes and Reinert (2004). The chance of each
    move is computed from the model, so the trace may come from any sampler.

    Parameters
    ----------
    trace, model, moves, score, logp, grad, progressbar
        As for :func:`control_variates`. With no model and no ``logp``, the chain's own
        transitions are counted, which gains nothing.
    statistic : str, TensorVariable, DataArray, or a pair of them
        One scalar, or two for their joint law.
    bins : int or sequence of float, optional
        For a continuous statistic: how many bins, of which the outer two are open, or their
        edges. By default from 8 to 40, by the number of draws. For two statistics, one entry each.

    Returns
    -------
    Dataset
        - Over ``level``: ``estimate``, ``mcse``, ``naive``, ``naive_mcse``, ``gain``,
          ``log_estimate`` and its error ``log_mcse``, ``visits``, and ``part``, which is the same
          for levels that moves connect. Bins have the coords ``lower`` and ``upper``, and a joint
          law has ``level_0`` and ``level_1``.
        - Over ``edge``: ``transition``, the chance to go from ``source`` to ``destination``.
        - Over the draws: ``log_weight``, for :func:`reweight`.

        A value that was never visited is left out. Such a bin is kept, with an upper bound in its
        ``mcse`` and NaN for its ``log_estimate``.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model() as model:
    ...     x = pm.Bernoulli("x", 0.5, shape=3)
    >>> draws = {"x": np.random.default_rng(1).integers(2, size=(2, 200, 3))}
    >>> ps.transition_matrix(draws, x.sum(), model=model)["estimate"].values.round(6)
    array([0.125, 0.375, 0.375, 0.125])
    """
    if isinstance(statistic, list | tuple):
        query = query_of(trace, statistic, model, progressbar)
    else:
        query = open_query(trace, statistic, model, progressbar)
    if query.statistic.size > 2:
        raise ValueError(
            f"transition_matrix takes one scalar or two, and this has {query.statistic.size} "
            "elements. Index it, or sum it."
        )
    summed = _prepared(query, Request(moves, score, logp, grad))
    context = as_written(summed, for_levels=True)
    values = context.all_values().reshape(context.draws.size, -1)
    if not np.isfinite(values).all():
        raise ValueError("The statistic is NaN or infinite at some draws, so they have no level.")
    levels = Levels(_edges(context, values, bins), values)
    keys, level = np.unique(levels.keys(values), return_inverse=True)
    if keys.size > MOST_LEVELS:
        raise ValueError(
            f"There are {keys.size:,} levels, and the limit is {MOST_LEVELS:,}. Pass bins=."
        )
    pair = LevelPair(levels, context.statistic, context.reader.source, context.training)
    context, plain, found, law = _solve(context, pair, values, keys, level)
    context, solution = _chosen(context, level, plain, found, law)
    if not summed.conditionals:
        return finished(context, _dataset(context, levels, keys, level, found, solution, None))
    # The conditional law also has the levels that are likely, and that no draw shows.
    wider = np.union1d(keys, likely_levels(summed, levels.keys))
    summed, sharp = conclude(summed, lambda own: {"law": conditional_law(own, levels.keys, wider)})
    result = _dataset(context, levels, keys, level, found, solution, (wider, sharp["law"][:, 0]))
    reason = {result.attrs["statistic"]: summed.verdict("law").reasons[0]}
    result.attrs["reasons"] = as_lines(reason) if (result["gain"] == 1).any() else ""
    return finished(summed, result)


def _prepared(query: Query, request: Request) -> Context:
    """Rao-Blackwellise one number whose conditional law can be had, and follow moves otherwise."""
    if query.model is None and request.logp is None:
        return prepare_plain(query)
    by_law = replace(request, need=Need.LEVELS)
    has_model = query.model is not None and query.statistic.size == 1
    if has_model and common_route(query, by_law).conditionals:
        return prepare(query, by_law)
    return prepare(query, replace(request, for_levels=True))


def _edges(context: Context, values: np.ndarray, bins: Any) -> list[np.ndarray | None]:
    count, size = values.shape
    if size == 1 or bins is None or isinstance(bins, int | np.integer):
        bins = [bins] * size
    if len(bins) != size:
        raise ValueError("For two statistics, bins must be an integer, or have one entry for each.")
    result: list[np.ndarray | None] = []
    for column, wanted, whole in zip(values.T, bins, context.statistic.whole):
        if wanted is None and (whole or _is_finite_valued(context, column)):
            result.append(None)
            continue
        default = int(np.clip(count ** (1 / (2 + size)), 8, 40))
        edges = bin_edges(
            default if wanted is None else wanted, *np.quantile(column, [0.001, 0.999])
        )
        if np.ndim(wanted) == 0:
            edges[[0, -1]] = -np.inf, np.inf
        result.append(edges)
    return result


def _is_finite_valued(context: Context, column: np.ndarray) -> bool:
    distinct = np.unique(Levels([None], column[:, None]).keys(column[:, None])).size
    changes = np.count_nonzero(np.diff(column))
    return (
        distinct <= max(changes / 5, 1) or context.exact or bool((column == np.rint(column)).all())
    )


def _solve(
    context: Context, pair: LevelPair, values: np.ndarray, keys: np.ndarray, level: np.ndarray
) -> tuple[Context, LogLaw, Reconciled, LogLaw]:
    """Return what was found, the histogram, the ratios' solution, and the law to report."""
    draws = context.draws
    (chains, length) = context.draws.shape
    index = np.arange(draws.size)
    each = min(max(_BATCHES // chains, 1), length)
    batch = index // length * each + index % length * each // length
    log_weight = np.zeros(draws.size) if draws.log_weight is None else draws.log_weight.ravel()
    visits = under_model = Visits(level, log_weight, batch)
    if context.model_log_weight is not None:
        under_model = Visits(level, context.model_log_weight.ravel(), batch)
    if pair.moves_at_all:
        parts = [part for run in context.map(pair, 16) for part in run]
    else:
        sample = Sample.plain(index, values, np.ones(index.size))
        parts = [pair.transitions(sample, observed_moves(values, chains))]
        if context.usable().all():
            told = (
                "With no model to move this statistic, the chain's own transitions were counted. "
                "Little gain is to be expected from those. Pass model=, and the statistic as a "
                "name or an expression."
            )
            context = context.noting([Finding("no pair moves it", told)])
    draw, destination, rate = map(np.concatenate, zip(*parts))
    flip = flip_pair(context)
    sure = 0.0 if flip is None or context.exact or not pair.moves_at_all else flip.sure_rate
    found = reconcile(under_model, draw, locate(keys, destination), rate, sure)
    if not pair.moves_at_all or not (context.usable().all() or context.exact):
        return context, visits.histogram, found, visits.histogram
    sizes = np.bincount(found.part[level])
    if (strays := np.sort(sizes)[:-1]).sum() > draws.size / 100 or (strays >= 20).any():
        told = (
            f"The graph of levels falls apart into {sizes.size} parts that no move joins. Their "
            f"totals are the plain frequencies.{_remedies(context, pair.levels)}"
        )
        context = context.noting([remark(told)])
    with np.errstate(invalid="ignore"):
        law = (
            found.law
            if under_model is visits
            else (found.law + visits.histogram - under_model.histogram)
        )
    law.log[np.isnan(law.log)] = -np.inf
    return context, visits.histogram, found, law.normalised()


def _remedies(context: Context, levels: Levels) -> str:
    """Advise only what this model and this statistic allow."""
    flip = flip_pair(context)
    found = []
    if flip is not None and not flip.pairs.size:
        sites = flip.sites
        spans = [sites.span[part] for part in sites.layout.slices.values()]
        if any(span.size > 1 and span.max() < MOST_VALUES for span in spans):
            found.append("moves=('flip', 'swap')")
    if any(edges is not None for edges in levels.edges):
        found.append("wider bins")
    return f" Try {' or '.join(found)}." if found else ""


class _Solution(NamedTuple):
    """The law to report and the histogram, each with the errors of its logs."""

    law: LogLaw
    error: np.ndarray
    plain: LogLaw
    plain_error: np.ndarray


def _chosen(
    context: Context, level: np.ndarray, plain: LogLaw, found: Reconciled, law: LogLaw
) -> tuple[Context, _Solution]:
    """Keep the ratios' law if it is the more precise and passes the last check."""
    visits = np.bincount(level)
    plain_error = error_bars.of_frequencies(context, plain.influence, visits)
    error = plain_error
    if law is not plain:
        noise = error_bars.of_influence(context, law.influence, cautious=True)
        error = np.sqrt(noise**2 + found.doubt + 1e-24)
        if not context.exact:
            if visits @ error**2 > visits @ plain_error**2:
                context = context.noting([Finding("the ratios are noisier than the histogram")])
            error = np.hypot(error, shortfall(law.log, plain.log, found.stays))
        estimate, naive = np.exp(law.log), np.exp(plain.log)
        both = Estimates(estimate, estimate * error, naive, naive * plain_error)
        # A flat run's frequencies need not have converged for its ratios to be right.
        candidate = Candidate(both.reshaped(-1, 1), np.inf if context.draws.is_flat else 1.0)
        context, _ = conclude(context, lambda _: {"law": candidate})
        if not context.verdict().allowed.all():
            law = plain
            error = plain_error
    missing = error_bars.missing_by_level(context, level)
    return context, _Solution(law, np.hypot(error, missing), plain, np.hypot(plain_error, missing))


def _dataset(
    context: Context,
    levels: Levels,
    keys: np.ndarray,
    level: np.ndarray,
    found: Reconciled,
    solution: _Solution,
    sharp: tuple[np.ndarray, Estimates] | None,
) -> xr.Dataset:
    visits = np.bincount(level)
    law, log_mcse, plain, plain_error = solution
    estimate, naive = np.exp(law.log), np.exp(plain.log)
    fields = Estimates(estimate, estimate * log_mcse, naive, naive * plain_error).as_fields()
    fields["gain"] = Estimates(estimate, log_mcse, naive, plain_error).gain
    fields |= {"log_estimate": law.log, "log_mcse": log_mcse, "visits": visits, "part": found.part}
    shown, coords = _coordinates(levels, keys if sharp is None else sharp[0])
    # A bin that no draw fell in is no likelier than the lightest draws would have shown.
    weights = context.training.weights
    bound = error_bars.of_unseen_event(context) * min(np.median(weights), 1.0)
    blanks = {
        "estimate": 0.0,
        "naive": 0.0,
        "mcse": bound,
        "naive_mcse": bound,
        "gain": 1.0,
        "visits": 0,
        "part": -1,
    }
    place = locate(keys, shown)
    variables: dict[str, Any] = {
        name: ("level", np.where(place >= 0, values[place], blanks.get(name, np.nan)))
        for name, values in fields.items()
    }
    log_law = law.log
    if sharp is not None:
        with np.errstate(all="ignore"):
            summed = sharp[1].as_fields() | {"log_estimate": np.log(sharp[1].estimate)}
            summed["log_mcse"] = sharp[1].mcse / sharp[1].estimate
        place = locate(sharp[0], shown)
        log_law = summed["log_estimate"][locate(sharp[0], keys)]
        for name, values in summed.items():
            variables[name] = ("level", np.where(place >= 0, values[place], variables[name][1]))
    every = np.arange(keys.size)
    ends = [locate(shown, keys)[np.append(end, every)] for end in (found.source, found.destination)]
    inside = (ends[0] >= 0) & (ends[1] >= 0)
    variables["transition"] = ("edge", np.append(found.chance, 1 - found.leaving)[inside])
    for name, end in zip(("source", "destination"), ends):
        coords[name] = ("edge", coords["level"][end[inside]])
    with np.errstate(invalid="ignore"):
        change = np.where(np.isfinite(plain.log), log_law - plain.log, 0.0)
    variables["log_weight"] = (SAMPLE_DIMS, change[level].reshape(context.draws.shape))
    names = " and ".join(part.name for part in context.statistic.parts)
    verdict = context.verdict()
    reason = (
        verdict.reasons[verdict.allowed.argmin()] if law is plain else "no draw is in some bins"
    )
    reasons = as_lines({names: reason}) if (variables["gain"][1] == 1).any() else ""
    attrs = {"statistic": names, "reasons": reasons}
    return xr.Dataset(variables, coords | context.draws.labels(), attrs)


def _coordinates(levels: Levels, keys: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the keys to report, and their labels."""
    joint = len(levels.edges) == 2
    first = levels.edges[0]
    if not joint and first is not None:
        keys = np.arange(first.size - 1.0)
    for k, edges in enumerate(levels.edges):
        if edges is not None:
            column = levels.columns(keys)[k]
            keys = keys[(column >= 0) & (column < edges.size - 1)]
    coords: dict[str, Any] = {}
    for k, (column, edges) in enumerate(zip(levels.columns(keys), levels.edges)):
        suffix = f"_{k}" * joint
        whole = column.astype(int)
        if edges is None:
            labels = (
                whole if (whole == column).all() else np.array([f"{v:.10g}" for v in column], float)
            )
        else:
            labels = bin_centres(edges)[whole]
            coords |= {
                f"lower{suffix}": ("level", edges[whole]),
                f"upper{suffix}": ("level", edges[whole + 1]),
            }
        coords |= {
            f"level{suffix}": ("level", labels),
            "level": np.arange(keys.size) if joint else labels,
        }
    return keys, coords
