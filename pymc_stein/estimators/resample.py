"""From a weighted trace to an ordinary one."""

from typing import Any

import numpy as np

from pymc_stein.estimation.checks.provenance import stored_logp
from pymc_stein.messages import positive_integer, warn
from pymc_stein.numerics.diagnostics import normalised, overlap
from pymc_stein.traces.containers import SAMPLE_DIMS, rebuild, take
from pymc_stein.traces.draws import Draws


def resample(trace: Any, *, draws: int | None = None, random_seed: Any = None) -> Any:
    """Repeat or drop each draw according to its weight, so that ArviZ and PyMC can use the trace.

    Resampling is systematic and keeps the draws in order. Repeats are therefore neighbours, and
    ArviZ's effective sizes allow for them.

    Parameters
    ----------
    trace : InferenceData, DataTree, Dataset, dict or path
        A weighted trace. In any other, all draws weigh the same.
    draws : int, optional
        Draws per chain. By default, as many as the trace has.
    random_seed : int or Generator, optional

    Returns
    -------
    InferenceData or DataTree
        A trace without weights, with the same draws kept in every group. Warm-up is left out.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_stein as ps
    >>> x = np.random.default_rng(1).normal(size=(4, 2000))
    >>> weighted = ps.reweight({"x": x}, log_weight=0.5 * x)
    >>> round(float(ps.resample(weighted, random_seed=1).posterior["x"].mean()), 1)
    0.5
    """
    source = Draws(trace)
    shape = (
        source.shape[0],
        source.shape[1] if draws is None else positive_integer("draws", draws),
    )
    weights = normalised(np.zeros(source.shape) if source.log_weight is None else source.log_weight)
    if source.log_weight is not None and (found := overlap(weights)).doubtful:
        warn(
            f"The weights overlap poorly, so the result repeats about {found.size:.0f} draws, and "
            "is far less precise than its length suggests. Sample the target itself."
        )
    count = shape[0] * shape[1]
    totals = np.cumsum(weights)
    marks = (np.arange(count) + np.random.default_rng(random_seed).random()) * (totals[-1] / count)
    chosen = np.searchsorted(totals, np.minimum(marks, np.nextafter(totals[-1], 0)), side="right")
    return rebuild(trace, unweighted(source, chosen.reshape(shape)))


def unweighted(source: Draws, chosen: np.ndarray) -> dict[str, Any]:
    """Return the groups for some draws that follow the weighted law, and so need no weights."""
    groups = source.groups | {"posterior": source.posterior}
    if source.log_weight is not None:
        lp = source.stat("target_lp")
        stored = stored_logp(source)
        base = source.stat("base_log_weight")
        if lp is None and stored is not None:
            with np.errstate(invalid="ignore"):
                lp = stored + source.log_weight - (0.0 if base is None else base)
        names = ["log_weight", "base_log_weight", "target_lp", "lp", "logp"]
        stats = source.stats.drop_vars(names, errors="ignore")
        stats.attrs = {k: v for k, v in stats.attrs.items() if k not in ("weight_ess", "pareto_k")}
        groups["sample_stats"] = stats if lp is None else stats.assign(lp=(SAMPLE_DIMS, lp))
    return take(groups, chosen)
