"""ArviZ's summary table, with less Monte Carlo error."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pymc import Model

from pymc_stein.corrections.attach import attach_pairs
from pymc_stein.corrections.conclusion import conclude
from pymc_stein.corrections.moments import langevin_pair, moments
from pymc_stein.corrections.problem import Problem, find_model
from pymc_stein.corrections.quantiles import quantiles, rising
from pymc_stein.numerics.diagnostics import rank_r_hat
from pymc_stein.numerics.estimates import Candidate, Estimates
from pymc_stein.results.labels import row_labels
from pymc_stein.results.reasons import by_row
from pymc_stein.results.table import SummaryTable
from pymc_stein.traces.draws import Draws


def summary(
    trace: Any,
    var_names: str | Sequence[Any] | None = None,
    *,
    model: Model | None = None,
    ci_prob: float = 0.89,
    moves: str | Sequence[str] = "flip",
    score: Any = None,
    logp: Callable | None = None,
    grad: Callable | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Summarise a trace, with :func:`control_variates` and :func:`quantile` behind each row.

    Parameters
    ----------
    trace, model, moves, score, logp, grad, progressbar
        As for :func:`control_variates`.
    var_names : str or list of str, optional
        The variables to report, or with ``~`` in front those to leave out. By default all in
        the trace, deterministics included.
    ci_prob : float
        The probability inside the equal-tailed interval.

    Returns
    -------
    DataFrame
        One unrounded row for each element, labelled as by ``az.summary``: ``mean``, ``sd``,
        ``eti_lb``, ``eti_ub``, their errors ``mcse_mean``, ``mcse_sd``, ``mcse_lb`` and
        ``mcse_ub``, then ``gain_mean``, ``gain_eti`` and the rank-normalised ``r_hat``. A gain is
        how many times more draws the plain estimate would need; it is 1 where that was kept.
        Then ``attrs["reasons"]``, by gain column and by row, says why; so does the printed table.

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
    draws = Draws(trace)
    problem = Problem(draws, _chosen(draws, var_names), find_model(model), progressbar)
    attach_pairs(problem, score=score, logp=logp, grad=grad, moves=moves)
    chances = np.array([1 - ci_prob, 1 + ci_prob]) / 2

    def correct(own: Problem) -> dict[str, Candidate]:
        langevin = langevin_pair(own)
        return moments(own, langevin, "auto", spread_too=True) | quantiles(own, langevin, chances)

    found = conclude(problem, correct)
    mean, variance, ends = found["mean"], found["variance"], rising(found["quantile"], chances)
    both = Estimates(*(np.hypot(*part) for part in vars(ends).values()))
    sd = np.sqrt(variance.estimate)
    columns = {
        "mean": mean.estimate,
        "sd": sd,
        "eti_lb": ends.estimate[0],
        "eti_ub": ends.estimate[1],
        "mcse_mean": mean.mcse,
        "mcse_sd": variance.mcse / np.maximum(2 * sd, np.sqrt(variance.mcse) + 1e-300),
        "mcse_lb": ends.mcse[0],
        "mcse_ub": ends.mcse[1],
        "gain_mean": mean.gain,
        "gain_eti": both.gain,
        "r_hat": rank_r_hat(problem.by_chain(problem.pilot.values)),
    }
    labels = row_labels(problem)
    table = SummaryTable(columns, index=labels)
    table.attrs["reasons"] = {
        column: by_row(labels, columns[column], problem.verdict(quantity).reasons)
        for column, quantity in {"gain_mean": "mean", "gain_eti": "quantile"}.items()
    }
    if warning := problem.report():
        table.attrs["warning"] = warning
    return table


def _chosen(draws: Draws, var_names: str | Sequence[Any] | None) -> list[Any]:
    stored = [str(k) for k, values in draws.posterior.items() if values.dtype.kind in "biuf"]
    if var_names is None:
        return stored
    names: list[Any] = list(var_names) if isinstance(var_names, list | tuple | set) else [var_names]
    dropped = [k[1:] for k in names if isinstance(k, str) and k[:1] == "~" and k not in stored]
    for name in dropped:
        draws.variable(name)
    kept = [k for k in names if not (isinstance(k, str) and k[:1] == "~" and k not in stored)]
    kept = kept or (stored if dropped else [])
    return [k for k in kept if not (isinstance(k, str) and k in dropped)]
