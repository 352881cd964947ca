"""A table of means, sds and intervals, with less Monte Carlo error than the plain ones."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pymc import Model

from pymc_stein.estimation.conclusion import conclude
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.controls.score import langevin_pair
from pymc_stein.estimation.estimates import Candidate, Estimates
from pymc_stein.estimation.findings import Finding, remark, warning_of
from pymc_stein.estimation.labels import row_labels
from pymc_stein.estimation.preparation import prepare
from pymc_stein.estimation.quantities.conditional_laws import conditional_quantiles
from pymc_stein.estimation.quantities.conditional_moments import conditional_moments
from pymc_stein.estimation.quantities.moments import moments
from pymc_stein.estimation.quantities.quantiles import quantiles, rising
from pymc_stein.estimation.query import Query, Request, query_of
from pymc_stein.estimation.reasons import by_row
from pymc_stein.estimation.routes import groups_by_route
from pymc_stein.estimators.selection import (
    check_options,
    chosen_columns,
    chosen_rows,
    chosen_variables,
    selected,
)
from pymc_stein.estimators.table import SummaryTable
from pymc_stein.marginal.block import Need
from pymc_stein.messages import listing, warn
from pymc_stein.numerics.diagnostics import bulk_and_tail_sizes, rank_r_hat
from pymc_stein.numerics.shortest_interval import error_of_ends, shortest_interval
from pymc_stein.relabelling.switching import switched_classes
from pymc_stein.traces.containers import SAMPLE_DIMS
from pymc_stein.traces.draws import Draws

_EXPLAINED = {"gain_mean": "mean", "gain_eti": "quantile"}


class _Wanted(NamedTuple):
    ci_prob: float
    ci_kind: str
    with_sizes: bool

    @property
    def chances(self) -> np.ndarray:
        return np.array([1 - self.ci_prob, 1 + self.ci_prob]) / 2


def summary(
    trace: Any,
    var_names: str | Sequence[Any] | None = None,
    *,
    model: Model | None = None,
    ci_prob: float = 0.89,
    ci_kind: str = "eti",
    filter_vars: str | None = None,
    coords: Mapping[str, Any] | None = None,
    round_to: int | str | None = None,
    kind: str | None = None,
    moves: str | Sequence[str] | None = None,
    score: Any = None,
    logp: Callable | None = None,
    grad: Callable | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Summarise a trace, with :func:`control_variates` and :func:`quantile` behind each row.

    With no model and no gradient the table is plain, or weighted if the trace is.

    Parameters
    ----------
    trace, model, moves, score, logp, grad, progressbar
        As for :func:`control_variates`.
    var_names : str or list of str, optional
        The variables to report, or with ``~`` in front those to leave out. By default all in
        the trace, deterministics included.
    ci_prob : float
        The probability inside the interval.
    ci_kind : {"eti", "hdi"}
        The equal-tailed interval, or the shortest one, as ``hdi_lb`` and ``hdi_ub``. The shortest
        comes from the plain draws, so it has no gain, and its ends are noisier than quantiles.
        It is one interval even for several modes, and for a count it holds at least ``ci_prob``.
    filter_vars : {None, "like", "regex"}
        Take ``var_names`` as whole names, as parts of names, or as regular expressions.
    coords : dict, optional
        The labels to report along some dims. Those of ``chain`` and ``draw`` choose the draws.
    round_to : int, optional
        The decimals to keep. By default all are kept, and those that the errors leave meaningful
        are printed.
    kind : {None, "stats", "diagnostics", "all"}
        The first four columns, the others, or both. The last two add ArviZ's ``ess_bulk`` and
        ``ess_tail``, which are those of the plain draws: multiply them by the gains.

    Returns
    -------
    DataFrame
        One unrounded row for each element, labelled as by ``az.summary``: ``mean``, ``sd``,
        ``eti_lb``, ``eti_ub``, their errors ``mcse_mean``, ``mcse_sd``, ``mcse_lb`` and
        ``mcse_ub``, then ``gain_mean``, ``gain_eti`` and the rank-normalised ``r_hat``. A gain is
        how many times more draws the plain estimate would need; it is 1 where that was kept.
        Then ``attrs["reasons"]``, by gain column and by row, says why; so does the printed table.
        A gain of a million or more is set by a floor on the error, and prints as ``exact`` or
        ``>1e6``.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x", [1.0, 5.0], 2.0)
    >>> draws = {"x": np.random.default_rng(1).normal([1.0, 5.0], 2.0, (4, 500, 2))}
    >>> ps.summary(draws, model=model)[["mean", "sd", "eti_lb", "eti_ub"]]
         mean sd  eti_lb eti_ub
    x[0]    1  2  -2.196  4.196
    x[1]    5  2   1.804  8.196
    """
    if not 0 < ci_prob < 1:
        raise ValueError(f"ci_prob must lie strictly between 0 and 1, not {ci_prob!r}.")
    if ci_kind not in ("eti", "hdi"):
        raise ValueError(f"ci_kind must be 'eti' or 'hdi', not {ci_kind!r}.")
    check_options(filter_vars, coords, round_to, kind)
    draws = Draws(trace)
    coords = dict(coords or {})
    if some := {dim: coords.pop(dim) for dim in SAMPLE_DIMS if dim in coords}:
        draws = Draws(draws.groups | {"posterior": selected(draws.posterior, some)})
    stored = [str(k) for k, values in draws.posterior.items() if values.dtype.kind in "biuf"]
    whole = query_of(draws, chosen_variables(stored, var_names, filter_vars), model, progressbar)
    shown = chosen_rows(whole, coords)
    request = Request(moves, score, logp, grad, need=Need.MOMENTS, or_plain=True)
    wanted = _Wanted(ci_prob, ci_kind, with_sizes=kind in ("all", "diagnostics"))
    columns, told = _all_rows(whole, request, wanted)
    if switching := _label_switching(whole):
        told = switching + [finding for finding in told if not finding.of_mixing]
    columns = columns.set_axis(row_labels(whole.statistic)).iloc[shown]
    labels = list(columns.index)
    reasons = {
        name: by_row(labels, columns[name].to_numpy(), columns.pop(f"{name} reason").to_numpy())
        for name in _EXPLAINED
        if name in columns
    }
    columns = columns[chosen_columns(list(columns), kind)]
    table = SummaryTable(columns if isinstance(round_to, str | None) else columns.round(round_to))
    table.attrs["reasons"] = reasons
    if warning := warning_of(told):
        table.attrs["warning"] = warning
        warn(warning)
    return table


def _label_switching(query: Query) -> list[Finding]:
    """Find classes that change places, which the model must confirm to be exchangeable."""
    if query.model is None:
        return []
    return [
        remark(
            f"The classes along {dim!r} change places between chains or draws (label switching), "
            f"in {listing(names)}. A row about one class then mixes several, and its r_hat and "
            "errors do not show whether the chains have converged. Summarise "
            f"pymc_stein.relabel(trace, {dim!r}) instead."
        )
        for dim, names in switched_classes(query.draws, query.model)
    ]


def _all_rows(
    whole: Query, request: Request, wanted: _Wanted
) -> tuple[pd.DataFrame, list[Finding]]:
    """Return every column of every row, and all that was found on the way."""
    sizes = [part.size for part in whole.statistic.parts]
    part_of_row = np.repeat(np.arange(len(sizes)), sizes)
    tables = []
    findings: list[Finding] = []
    for group, route in groups_by_route(whole, request):
        items = [whole.items[k] for k in group]
        query = whole if len(items) == len(sizes) else whole.of_items(items)
        context, columns = _columns(prepare(query, request, route), wanted)
        tables.append(pd.DataFrame(columns, index=np.flatnonzero(np.isin(part_of_row, group))))
        findings += context.findings
    return pd.concat(tables).sort_index(), findings


def _columns(context: Context, wanted: _Wanted) -> tuple[Context, dict[str, np.ndarray]]:
    chances = wanted.chances
    equal_tails = wanted.ci_kind == "eti"

    def correct(own: Context) -> dict[str, Candidate]:
        if own.conditionals:
            found = conditional_moments(own)
            return found | conditional_quantiles(own, chances) if equal_tails else found
        langevin = langevin_pair(own)
        found = moments(own, langevin, "auto", spread_too=True)
        return found | quantiles(own, langevin, chances) if equal_tails else found

    context, found = conclude(context, correct)
    mean = found["mean"]
    variance = found["variance"]
    ends = rising(found["quantile"], chances) if equal_tails else _shortest(context, wanted)
    sd = np.sqrt(variance.estimate)
    columns = {
        "mean": mean.estimate,
        "sd": sd,
        f"{wanted.ci_kind}_lb": ends.estimate[0],
        f"{wanted.ci_kind}_ub": ends.estimate[1],
        "mcse_mean": mean.mcse,
        "mcse_sd": variance.mcse / np.maximum(2 * sd, np.sqrt(variance.mcse) + 1e-300),
        "mcse_lb": ends.mcse[0],
        "mcse_ub": ends.mcse[1],
        "gain_mean": mean.gain,
    }
    if equal_tails:
        columns["gain_eti"] = Estimates(*(np.hypot(*part) for part in vars(ends).values())).gain
    series = context.by_chain(context.training.values)
    if wanted.with_sizes:
        share = 1.0 if context.overlap is None else context.overlap.size / context.draws.size
        columns["ess_bulk"], columns["ess_tail"] = share * bulk_and_tail_sizes(series)
    columns["r_hat"] = rank_r_hat(series) * (np.nan if context.draws.is_nested else 1.0)
    for name in _EXPLAINED.keys() & columns.keys():
        columns[f"{name} reason"] = context.verdict(_EXPLAINED[name]).reasons
    return context, columns


def _shortest(context: Context, wanted: _Wanted) -> Estimates:
    """Return the ends of the plain draws' shortest interval, as (end, element)."""
    training = context.training
    values = context.by_chain(training.values).reshape(training.values.shape)
    weights = context.by_chain(training.weights[:, None]).ravel()
    ends = shortest_interval(values, weights, wanted.ci_prob)
    # A quantile's error allows for what no half of the draws shows: divergences, or poor weights.
    plain = quantiles(context, None, wanted.chances, correct=False)["quantile"].estimates
    error = np.maximum(error_of_ends(values, weights, wanted.ci_prob, ends), plain.naive_mcse)
    return Estimates(ends, error, ends, error)
