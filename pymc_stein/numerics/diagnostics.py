"""Signs that draws cannot bear an estimate: chains that disagree, heavy tails, wild weights.

R-hat and the effective sizes equal ArviZ's, in about a third of the time, which a table of
thousands of labels feels. ArviZ 0 keeps its Pareto fit private, and that fails on a tail with many
ties.
"""

from dataclasses import dataclass

import numpy as np
import scipy.special

from pymc_stein.numerics.standard_errors import autocorrelation_time, by_columns, hill, split

RARE = 10
"""Fewer occurrences than this say little about how often something happens."""
_HEAVY_SHOULDER = 0.75
HEAVY_SHAPE = 0.65
"""A variance needs a Pareto shape under 0.5. The margin allows for the noise in its estimate."""
_OPEN_SHAPE = 0.15
"""Weights with a lower Pareto shape have levelled off, as a flat run's do."""
_WILD_SHAPE = 0.48
"""Past this Hill estimate, the weights' variance comes from further out than the draws reach."""


def plain_r_hat(series: np.ndarray) -> np.ndarray:
    """Return the split R-hat of each column of (chain, draw, column); NaN for a constant one."""
    if series.shape[1] < 4:
        return np.full(series.shape[2], np.nan)
    return _r_hat(split(series))


def _r_hat(halves: np.ndarray) -> np.ndarray:
    length = halves.shape[1]
    with np.errstate(all="ignore"):
        halves = halves - halves[:1, :1]
        ratio = halves.mean(axis=1).var(axis=0, ddof=1) / halves.var(axis=1, ddof=1).mean(axis=0)
    return np.sqrt(ratio + (length - 1) / length)


def rank_r_hat(series: np.ndarray) -> np.ndarray:
    """Return the rank-normalised, folded R-hat of Vehtari et al. (2021) for each column."""
    _, length, count = series.shape
    if length < 4 or not count:
        return np.full(count, np.nan)

    def r_hat(some: np.ndarray) -> np.ndarray:
        halves = split(some)
        folded = np.abs(halves - np.median(halves, axis=(0, 1)))
        return np.fmax(_r_hat(_normal_scores(halves)), _r_hat(_normal_scores(folded)))

    return by_columns(r_hat, series)


def bulk_and_tail_sizes(series: np.ndarray) -> np.ndarray:
    """Return the bulk and the tail effective sizes of Vehtari et al. (2021), as (2, column)."""

    def sizes(some: np.ndarray) -> np.ndarray:
        ends = np.quantile(some, [0.05, 0.95], (0, 1))
        tails = [autocorrelation_time(1.0 * (some <= at)) for at in ends]
        times = np.array([autocorrelation_time(_normal_scores(some)), np.maximum(*tails)])
        return np.where(np.isnan(some).any(axis=(0, 1)), np.nan, some[..., 0].size / times)

    return by_columns(sizes, series)


def _normal_scores(series: np.ndarray) -> np.ndarray:
    rows = np.ascontiguousarray(series.reshape(-1, series.shape[2]).T, dtype=float)
    order = np.argsort(rows, axis=1)
    length = rows.shape[1]
    ordered = np.take_along_axis(rows, order, axis=1)
    place = np.arange(length, dtype=np.int32)
    # Ties share their mean rank, which is a whole number of halves, so the scores fit in a table.
    table = scipy.special.ndtri((np.arange(2 * length) / 2 + 0.625) / (length + 0.25))
    new = np.ones((len(rows), length + 1), dtype=bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=new[:, 1:-1])
    first = np.maximum.accumulate(place * new[:, :-1], axis=1)
    from_end = np.maximum.accumulate(place * new[:, :0:-1], axis=1)[:, ::-1]
    np.put_along_axis(ordered, order, table[first + (length - 1 - from_end)], axis=1)
    ordered[np.isnan(rows).any(axis=1)] = np.nan
    return ordered.T.reshape(series.shape)


def _tail_length(draws: int) -> int:
    return int(min(draws / 5, 3 * np.sqrt(draws)))


def pareto_shape(values: np.ndarray) -> float:
    """Estimate the generalised Pareto shape of the upper tail, as Zhang and Stephens (2009) do.

    The tail's length and the weak prior are those of Pareto-smoothed importance sampling. A tail
    of only a few distinct values is bounded as far as the draws can tell, and gets zero.
    """
    top = np.sort(values)[-_tail_length(values.size) - 1 :]
    excess = (top - top[0])[top > top[0]]
    if np.unique(excess).size < 10:
        return 0.0
    n = excess.size
    excess = np.maximum(excess / excess[-1], 1e-300)
    grid = 30 + int(np.sqrt(n))
    theta = 1 + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * excess[int(n / 4 + 0.5) - 1])
    shape = np.log1p(-theta[:, None] * excess).mean(axis=1)
    with np.errstate(all="ignore"):
        profile = np.nan_to_num(n * (np.log(-theta / shape) - shape - 1), nan=-np.inf)
    best = scipy.special.softmax(profile) @ theta
    return float((n * np.log1p(-best * excess).mean() + 5) / (n + 10))


def heavy_tailed(
    values: np.ndarray, shoulders: bool = False, shape: float = HEAVY_SHAPE
) -> np.ndarray:
    """Tell which columns seem to have no variance: a few draws hold it, and the tail is a power.

    A chain seldom gets to the end of a heavy tail, so the slope of its ``shoulders`` may count too.
    """
    with np.errstate(all="ignore"):
        squares = (values - values.mean(axis=0)) ** 2
        squares /= squares.sum(axis=0)
        heavy = np.einsum("nq,nq->q", squares, squares) > max(
            0.012 if shoulders else 0.02, 25 / len(values)
        )
    for k in np.flatnonzero(heavy):
        distance = np.abs(values[:, k] - np.median(values[:, k]))
        levels = np.quantile(distance, [0.8, 0.94, 0.982])
        power = levels[0] > 0 and (levels[1:] / levels[:-1]).min() > 0.3**-_HEAVY_SHOULDER
        # A power tail does not return to its furthest value. A chain that stays there is one visit.
        returns = np.count_nonzero(np.diff(distance == distance.max(), prepend=False)) >= 5
        heavy[k] = (shoulders and power) or (not returns and pareto_shape(distance) > shape)
    return heavy


def ends_abruptly(distance: np.ndarray) -> np.ndarray:
    """Tell which columns' few largest values are too alike to come from a heavy power tail.

    This is Hill's estimate from the top six. At a shape of 0.65 it is this low once in 30 times.
    """
    return hill(distance, min(6, len(distance) - 1))[0] < 0.25


def tail_power(values: np.ndarray, drift: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Bound ``k`` from above, for each column whose density falls like ``|w|^-k``; or give inf.

    ``drift`` and ``slope`` are a Langevin pair's, so that the mean drift at ``w`` is ``(a p)' / p``
    for the mean slope ``a``. That shows the power far more sharply than the draws' spacing does.
    A tail is a power if it is long, and hardly steeper at its end than further in.
    """
    count = max(len(values) // 300, 12)
    if len(values) < 40 * count:
        return np.full(values.shape[1], np.inf)
    with np.errstate(all="ignore"):
        offset = values - np.median(values, axis=0)
        order = np.argpartition(-np.abs(offset), [count, 10 * count], axis=0)
        found = []
        for rows in (order[:count], order[count : 10 * count]):
            w, d1, a = (np.take_along_axis(part, rows, axis=0) for part in (offset, drift, slope))
            power = -(w * d1).sum(axis=0) / a.sum(axis=0)
            error = (w * d1 + power * a).std(axis=0) * np.sqrt(len(w)) / np.abs(a.sum(axis=0))
            found.append((power, error, np.abs(w).mean(axis=0), a.mean(axis=0)))
        (outer, error, far, a_far), (inner, _, near, a_near) = found
        stretch = np.log(a_far / a_near) / np.log(far / near)
        outer = outer + stretch
        inner = inner + stretch
        level = np.abs(np.log(outer / inner)) < np.log(far / near) / 3
        long = far > 3.8 * values.std(axis=0)
        return np.where(level & long & (inner > 1), outer + 2 * error, np.inf)


def departures(values: np.ndarray) -> np.ndarray:
    """Count, for each column, the draws that differ from its median."""
    half = len(values) // 2
    return by_columns(lambda some: (some != np.partition(some, half, 0)[half]).sum(axis=0), values)


def surprise(series: np.ndarray) -> np.ndarray:
    """Return how far each column's mean is from zero, in units of what chance could explain.

    Above one, a mean is not zero. The limit allows for the number of columns, for
    autocorrelation, and for skewness by the first term of the Cornish-Fisher expansion. It is
    strict, with a margin for the noise in the autocorrelation: a false alarm forfeits every gain.
    """
    chains, length, count = series.shape
    mean = series.mean(axis=(0, 1))
    centred = series - mean
    sd = np.sqrt(np.einsum("ctq,ctq->q", centred, centred) / (chains * length))
    # Antithetic chains do better, but the estimate of how much is too noisy to test with.
    size = chains * length / np.maximum(autocorrelation_time(series), 1.0)
    with np.errstate(all="ignore"):
        skew = np.einsum("ctq,ctq,ctq->q", centred, centred, centred) / (chains * length * sd**3)
        limit = -1.15 * scipy.special.stdtrit(np.maximum(size / 4, 2), 5e-5 / max(count, 1))
        limit += np.abs(np.nan_to_num(skew)) * (2 * limit**2 + 1) / (6 * np.sqrt(size))
        return np.nan_to_num(np.abs(mean) * np.sqrt(size) / (sd * limit), posinf=np.inf)


def normalised(log_weight: np.ndarray) -> np.ndarray:
    """Return weights whose mean is one."""
    weights = np.exp(log_weight - log_weight.max())
    return weights / weights.mean()


@dataclass(frozen=True)
class Overlap:
    """How well some weighted draws stand for their target."""

    size: float
    """Kish's effective number of draws."""
    pareto_k: float
    poor: bool
    """Whether a few draws carry the estimate."""
    doubtful: bool
    """Whether they carry the error bar, at least."""


def overlap(weights: np.ndarray) -> Overlap:
    """Judge some importance weights."""
    weights = weights.ravel()
    size = float(weights.sum() ** 2 / (weights @ weights))
    shape = pareto_shape(weights)
    few = size < min(25.0, weights.size / 2)
    poor = few or (shape > 0.7 and size < min(weights.size / 10, 1000))
    if poor or shape <= _OPEN_SHAPE:
        return Overlap(size, shape, poor, poor)
    # The runs that missed the largest weights have the lowest Pareto k. Hill's estimate has half
    # its noise, and rests on the shoulder, which every run shows.
    positive = weights[weights > 0]
    shoulder, _ = hill(positive, _tail_length(positive.size))
    return Overlap(size, shape, poor, bool(shoulder > _WILD_SHAPE))
