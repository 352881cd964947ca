"""A statistic's whole law, from the chances of moving between its values."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model

from pymc_stein.estimation.conclusion import conclude
from pymc_stein.estimation.context import Problem, open_problem, problem_of
from pymc_stein.estimation.estimates import Candidate, Estimates
from pymc_stein.estimation.findings import Finding, remark
from pymc_stein.estimation.labels import finished
from pymc_stein.estimation.preparation import attach_no_pairs, attach_pairs, with_flips
from pymc_stein.estimation.quantities.conditional_laws import conditional_law, likely_levels
from pymc_stein.estimation.reasons import as_lines
from pymc_stein.estimation.routes import FOR_LEVELS, has_conditional_law
from pymc_stein.estimation.sample import Sample
from pymc_stein.factors.sites import MOST_VALUES
from pymc_stein.histogram.levels import LevelPair, Levels, bin_centres, bin_edges, locate
from pymc_stein.histogram.observed import observed_moves
from pymc_stein.histogram.ratios import LogLaw, Reconciled, Visits, reconcile, shortfall
from pymc_stein.numerics.diagnostics import RARE
from pymc_stein.numerics.standard_errors import standard_error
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
        problem = problem_of(trace, statistic, model, progressbar)
    else:
        problem = open_problem(trace, statistic, model, progressbar)
    if problem.statistic.size > 2:
        raise ValueError(
            f"transition_matrix takes one scalar or two, and this has {problem.statistic.size} "
            "elements. Index it, or sum it."
        )
    if problem.model is None and logp is None:
        attach_no_pairs(problem)
    else:
        options = {"score": score, "logp": logp, "grad": grad, "moves": moves}
        if has_conditional_law(problem, **options):
            attach_pairs(problem, routes=FOR_LEVELS)
        else:
            attach_pairs(problem, for_levels=True, **options)
    summed = problem
    problem = with_flips(problem, for_levels=True)
    values = problem.all_values().reshape(problem.draws.size, -1)
    if not np.isfinite(values).all():
        raise ValueError("The statistic is NaN or infinite at some draws, so they have no level.")
    levels = Levels(_edges(problem, values, bins), values)
    keys, level = np.unique(levels.keys(values), return_inverse=True)
    if keys.size > MOST_LEVELS:
        raise ValueError(
            f"There are {keys.size:,} levels, and the limit is {MOST_LEVELS:,}. Pass bins=."
        )
    pair = LevelPair(levels, problem.statistic, problem.reader.source, problem.training)
    plain, found, law = _solve(problem, pair, values, keys, level)
    sharp = _summed_law(summed, levels, keys) if summed.conditionals else None
    result = _dataset(problem, levels, keys, level, plain, found, law, sharp)
    if sharp is not None:
        reason = {result.attrs["statistic"]: summed.verdict("law").reasons[0]}
        result.attrs["reasons"] = as_lines(reason) if (result["gain"] == 1).any() else ""
    return finished(summed, result)


def _summed_law(problem: Problem, levels: Levels, seen: np.ndarray) -> tuple[np.ndarray, Estimates]:
    """Return the keys of the levels that are seen or likely, and their conditional law's mean."""
    keys = np.union1d(seen, likely_levels(problem, levels.keys))
    found = conclude(problem, lambda own: {"law": conditional_law(own, levels.keys, keys)})["law"]
    return keys, found[:, 0]


def _edges(problem: Problem, values: np.ndarray, bins: Any) -> list[np.ndarray | None]:
    count, size = values.shape
    if size == 1 or bins is None or isinstance(bins, int | np.integer):
        bins = [bins] * size
    if len(bins) != size:
        raise ValueError("For two statistics, bins must be an integer, or have one entry for each.")
    result: list[np.ndarray | None] = []
    for column, wanted, whole in zip(values.T, bins, problem.statistic.whole):
        if wanted is None and (whole or _is_finite_valued(problem, column)):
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


def _is_finite_valued(problem: Problem, column: np.ndarray) -> bool:
    distinct = np.unique(Levels([None], column[:, None]).keys(column[:, None])).size
    changes = np.count_nonzero(np.diff(column))
    return (
        distinct <= max(changes / 5, 1) or problem.exact or bool((column == np.rint(column)).all())
    )


def _solve(
    problem: Problem, pair: LevelPair, values: np.ndarray, keys: np.ndarray, level: np.ndarray
) -> tuple[LogLaw, Reconciled, LogLaw]:
    """Return the histogram, the ratios' solution, and the law to report."""
    draws = problem.draws
    (chains, length) = problem.draws.shape
    index = np.arange(draws.size)
    each = min(max(_BATCHES // chains, 1), length)
    batch = index // length * each + index % length * each // length
    log_weight = np.zeros(draws.size) if draws.log_weight is None else draws.log_weight.ravel()
    visits = under_model = Visits(level, log_weight, batch)
    if problem.model_log_weight is not None:
        under_model = Visits(level, problem.model_log_weight.ravel(), batch)
    if pair.moves_at_all:
        parts = [part for run in problem.map(pair, 16) for part in run]
    else:
        sample = Sample(index, values, np.ones(0), np.ones(0))
        parts = [pair.transitions(sample, observed_moves(values, chains))]
        if problem.usable().all():
            told = (
                "With no model to move this statistic, the chain's own transitions were counted. "
                "Little gain is to be expected: their stationary law is the histogram."
            )
            problem.note([Finding("no pair moves it", told)])
    draw, destination, rate = map(np.concatenate, zip(*parts))
    flip = problem.reader.flip
    sure = 0.0 if flip is None or problem.exact or not pair.moves_at_all else flip.sure_rate
    found = reconcile(under_model, draw, locate(keys, destination), rate, sure)
    if not pair.moves_at_all or not (problem.usable().all() or problem.exact):
        return visits.histogram, found, visits.histogram
    sizes = np.bincount(found.part[level])
    if (strays := np.sort(sizes)[:-1]).sum() > draws.size / 100 or (strays >= 20).any():
        told = (
            f"The graph of levels falls apart into {sizes.size} parts that no move joins. Their "
            f"totals are the plain frequencies.{_remedies(problem, pair.levels)}"
        )
        problem.note([remark(told)])
    with np.errstate(invalid="ignore"):
        law = (
            found.law
            if under_model is visits
            else (found.law + visits.histogram - under_model.histogram)
        )
    law.log[np.isnan(law.log)] = -np.inf
    return visits.histogram, found, law.normalised()


def _remedies(problem: Problem, levels: Levels) -> str:
    """Advise only what this model and this statistic allow."""
    flip = problem.reader.flip
    found = []
    if flip is not None and not flip.pairs.size:
        sites = flip.sites
        spans = [sites.span[part] for part in sites.layout.slices.values()]
        if any(span.size > 1 and span.max() < MOST_VALUES for span in spans):
            found.append("moves=('flip', 'swap')")
    if any(edges is not None for edges in levels.edges):
        found.append("wider bins")
    return f" Try {' or '.join(found)}." if found else ""


def _chosen(
    problem: Problem, visits: np.ndarray, plain: LogLaw, found: Reconciled, law: LogLaw
) -> tuple[LogLaw, np.ndarray, np.ndarray]:
    """Return the law to report, the errors of its logs, and those of the histogram's."""
    plain_error = _log_error(problem, plain, problem.overlap is not None and not problem.exact)
    plain_error *= np.where(visits < RARE, np.sqrt(1 + 2.3 / visits), 1)
    if problem.overlap is not None and problem.overlap.poor and not problem.exact:
        plain_error = np.maximum(plain_error, 1.0)
    if law is plain:
        return plain, plain_error, plain_error
    error = np.sqrt(_log_error(problem, law, True) ** 2 + found.doubt + 1e-24)
    if not problem.exact and visits @ error**2 > visits @ plain_error**2:
        problem.note([Finding("the ratios are noisier than the histogram")])
    if not problem.exact:
        error = np.hypot(error, shortfall(law.log, plain.log, found.stays))
    estimate = np.exp(law.log)[:, None]
    naive = np.exp(plain.log)[:, None]
    both = Estimates(estimate, estimate * error[:, None], naive, naive * plain_error[:, None])
    # A flat run's frequencies need not have converged for its ratios to be right.
    candidate = Candidate(both, np.inf if problem.draws.is_flat else 1.0)
    conclude(problem, lambda _: {"law": candidate})
    kept = problem.verdict().allowed.all()
    return (law, error, plain_error) if kept else (plain, plain_error, plain_error)


def _missing(problem: Problem, level: np.ndarray) -> np.ndarray | float:
    """Return the share of each level that the sampler may have missed: most where it diverged."""
    diverging = problem.draws.stat("diverging")
    if diverging is None or not diverging.any():
        return 0.0
    rates = np.bincount(level, diverging.ravel()) / np.bincount(level)
    return problem.missing * np.maximum(rates / diverging.mean(), 1.0)


def _log_error(problem: Problem, law: LogLaw, cautious: bool) -> np.ndarray:
    series = law.influence.T.reshape(problem.draws.shape[0], -1, law.log.size)
    return standard_error(series * law.influence.shape[1], cautious=cautious)


def _dataset(
    problem: Problem,
    levels: Levels,
    keys: np.ndarray,
    level: np.ndarray,
    plain: LogLaw,
    found: Reconciled,
    law: LogLaw,
    sharp: tuple[np.ndarray, Estimates] | None,
) -> xr.Dataset:
    visits = np.bincount(level)
    law, log_mcse, plain_error = _chosen(problem, visits, plain, found, law)
    missing = _missing(problem, level)
    log_mcse, plain_error = np.hypot(log_mcse, missing), np.hypot(plain_error, missing)
    estimate, naive = np.exp(law.log), np.exp(plain.log)
    fields = Estimates(estimate, estimate * log_mcse, naive, naive * plain_error).as_fields()
    fields["gain"] = Estimates(estimate, log_mcse, naive, plain_error).gain
    fields |= {"log_estimate": law.log, "log_mcse": log_mcse, "visits": visits, "part": found.part}
    shown, coords = _coordinates(levels, keys if sharp is None else sharp[0])
    # A bin that no draw fell in is no likelier than the lightest draws would have shown.
    weights = problem.training.weights
    bound = problem.unseen_error * min(np.median(weights), 1.0)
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
    variables["log_weight"] = (SAMPLE_DIMS, change[level].reshape(problem.draws.shape))
    names = " and ".join(part.name for part in problem.statistic.parts)
    verdict = problem.verdict()
    reason = (
        verdict.reasons[verdict.allowed.argmin()] if law is plain else "no draw is in some bins"
    )
    reasons = as_lines({names: reason}) if (variables["gain"][1] == 1).any() else ""
    attrs = {"statistic": names, "reasons": reasons}
    return xr.Dataset(variables, coords | problem.draws.labels(), attrs)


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
