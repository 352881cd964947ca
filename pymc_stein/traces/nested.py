"""Recognise the draws of nested sampling, which are independent but come sorted by likelihood."""

import numpy as np

_RUNS = 16
_LEAST_SHARE = 0.9
_FEWEST = 100
_SHORTFALL, _LEAST_DEPTH = 1.3, 5.0
"""A run stops before its weights fall at their full rate; and it spans some nats of volume."""


def is_nested(log_weight: np.ndarray) -> bool:
    """Tell whether one sequence of weights rises to a single peak and falls, as no chain's does."""
    if log_weight.shape[0] != 1 or log_weight.size < _FEWEST:
        return False
    ranks = np.unique(log_weight[0], return_inverse=True)[1]
    means = np.array([run.mean() for run in np.array_split(ranks, _RUNS)])
    rising = np.diff(means) > 0
    # The live points that end a run can start higher than the last dead one.
    turns = np.count_nonzero(np.diff(rising[: -(_RUNS // 4)]))
    return bool(rising[0] and turns <= 1 and means.var() > _LEAST_SHARE * ranks.var())


def shrinkage(log_weight: np.ndarray) -> float:
    """Return by how much the log of the prior volume falls at each draw: one over the live points.

    The likelihood never falls, so the weights' steepest fall is at most this.
    """
    runs = np.array_split(log_weight[0], _RUNS)
    with np.errstate(invalid="ignore"):
        steps = np.diff([np.median(run) for run in runs])
    fall = -steps[np.isfinite(steps)].min(initial=0.0) / runs[0].size
    return max(_SHORTFALL * fall, _LEAST_DEPTH / log_weight.size)
