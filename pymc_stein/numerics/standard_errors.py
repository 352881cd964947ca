"""The error of a mean of correlated, perhaps weighted, draws. Every estimator's comes from here."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special

METHODS = ("autocorrelation", "batch", "chains", "independent")
Z95 = 1.959963984540054
_CELLS = 120_000
"""So many numbers stay in the processor's cache from one operation to the next."""
_STEEPEST = 1.25
"""A higher Hill estimate comes from a gap between two clusters, and says nothing of a tail."""


def by_columns(function: Callable[[np.ndarray], np.ndarray], series: np.ndarray) -> np.ndarray:
    """Apply a function to a few columns at a time. Columns are its result's last axis too."""
    step = max(_CELLS // max(math.prod(series.shape[:-1]), 1), 1)
    starts = range(0, max(series.shape[-1], 1), step)
    # With each column in one run of memory, sums and sorts along the draws are at their fastest.
    parts = (
        np.moveaxis(np.moveaxis(series[..., k : k + step], -1, 0).copy(), 0, -1) for k in starts
    )
    return np.concatenate([function(part) for part in parts], axis=-1)


def autocorrelation_time(series: np.ndarray) -> np.ndarray:
    """Return the integrated autocorrelation time of each column of (chain, draw, column).

    This is Geyer's (1992) initial monotone sequence on split chains, with the variance between
    chains counted in as by Vehtari et al. (2021).
    """
    _, length, count = series.shape
    if length < 4 or not count:
        return np.ones(count)
    return by_columns(lambda some: _geyer(split(some)), series)


def split(series: np.ndarray) -> np.ndarray:
    """Return the two halves of each chain as chains."""
    half = series.shape[1] // 2
    return np.concatenate([series[:, :half], series[:, series.shape[1] - half :]])


def _geyer(series: np.ndarray) -> np.ndarray:
    chains, length, _ = series.shape
    series = np.ascontiguousarray(series.transpose(2, 0, 1))
    means = series.mean(axis=2, keepdims=True)
    size = scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = scipy.fft.rfft(series - means, size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = scipy.fft.irfft(power, size)[:, :length].astype(float) / length
    within = covariance[:, :1] * length / (length - 1)
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    with np.errstate(all="ignore"):
        rho = 1 - (within - covariance) / total
    rho[:, 0] = 1.0
    pairs = rho[:, : length - 1 : 2] + rho[:, 1::2]
    positive = np.logical_and.accumulate(pairs > 0, axis=1)
    tau = 2 * np.where(positive, np.minimum.accumulate(pairs, axis=1), 0.0).sum(axis=1) - 1
    after = np.minimum(2 * positive.sum(axis=1), length - 1)
    tau += np.maximum(rho[np.arange(len(rho)), after], 0.0)
    return np.where(total[:, 0] > 0, np.maximum(tau, 1 / np.log10(chains * length + 10)), 1.0)


def student_factor(freedom: np.ndarray | float) -> np.ndarray:
    """Return how much wider Student's 95% interval is than the normal one."""
    return scipy.special.stdtrit(np.maximum(freedom, 1.0), 0.975) / Z95


def standard_error(
    residuals: np.ndarray, method: str = "autocorrelation", cautious: bool = False
) -> np.ndarray:
    """Return the standard error of the mean of each column of (chain, draw, column).

    Where the error is itself estimated from few numbers, it is widened by Student's factor, so
    that 1.96 of it covers. ``cautious`` applies this to the autocorrelation method too, counting
    a series whose variance comes from a few large terms as few numbers, and adding the first
    Cornish-Fisher term for the skewness of the mean.
    """
    return by_columns(lambda some: _noise(some, method, cautious)[0], residuals)


class Noise(NamedTuple):
    """What the draws show of each of some series."""

    error: np.ndarray
    """The standard error of its mean."""
    tau: np.ndarray
    """Its autocorrelation time, or one if the method does not estimate that."""
    sd: np.ndarray
    extreme: np.ndarray
    """How far from its mean it gets, as :func:`extreme` has it."""


def _noise(residuals: np.ndarray, method: str, cautious: bool) -> np.ndarray:
    """Return the first three fields of ``Noise``."""
    chains, length, count = residuals.shape
    size = chains * length
    if size < 2:
        return np.full((3, count), np.nan)
    centred = residuals - residuals.mean(axis=(0, 1))
    largest = np.abs(centred).max(axis=(0, 1))
    centred /= np.where(largest > 0, largest, 1.0)  # The squares of 1e-200 would underflow.
    variance = np.einsum("ctq,ctq->q", centred, centred) / (size - 1)
    tau = np.ones(count)
    if method == "chains":
        error = centred.mean(axis=1).std(axis=0, ddof=1) / np.sqrt(chains)
        error *= student_factor(chains - 1)
    elif method == "batch":
        error = _batch_error(centred)
    else:
        if method == "autocorrelation":
            # Single precision halves the work, and is ample for a time known to a few percent.
            tau = autocorrelation_time(centred.astype(np.float32))
        error = np.sqrt(variance * tau / size)
        if cautious:
            error *= _caution(centred, np.maximum(tau, 1))
    return np.array([largest * error, tau, largest * np.sqrt(variance)])


def _caution(centred: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """Return Student's factor for the few terms that hold the variance, plus the skewness's."""
    squares = centred**2
    total = squares.sum(axis=(0, 1))
    with np.errstate(all="ignore"):
        terms = total**2 / np.einsum("ctq,ctq->q", squares, squares) / tau
        skew = np.einsum("ctq,ctq->q", squares, centred) / total**1.5 * np.sqrt(tau)
    lean = np.minimum(np.abs(np.nan_to_num(skew)), 1.0) * (2 * Z95**2 + 1) / (6 * Z95)
    return student_factor(np.maximum(np.nan_to_num(terms, nan=len(squares)), 2)) + lean


def hill(sizes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Hill's (1975) Pareto shape of each column's largest values, and where those begin."""
    top = np.partition(sizes, -count - 1, axis=0)[-count - 1 :]
    with np.errstate(all="ignore"):
        return np.log(top[1:] / top[0]).mean(axis=0), top[0]


def extreme(sizes: np.ndarray) -> np.ndarray:
    """Return each column's largest value, or that of a usual run with its tail, if that is more.

    The runs that look best are those that missed the tail, so the tail is read from further in.
    """
    count = math.isqrt(len(sizes) - 1)
    if not count:
        return sizes[0]
    shape, start = hill(sizes, count)
    return np.fmax(sizes.max(axis=0), start * count ** np.minimum(shape, _STEEPEST))


def _batch_error(centred: np.ndarray) -> np.ndarray:
    """Use about 24 batches in all, so that each is as long as it can be."""
    chains, length, count = centred.shape
    batches = min(max(-(-24 // chains), 1), length)
    starts = np.arange(batches) * length // batches
    sums = np.add.reduceat(centred, starts, axis=1).reshape(-1, count)
    spread = np.sqrt((sums**2).sum(axis=0) * len(sums) / (len(sums) - 1)) / (chains * length)
    return spread * student_factor(len(sums) - 1)


def with_shrinkage(residuals: np.ndarray, shrinkage: float) -> np.ndarray:
    """Add to each draw's influence what its spacing does to the weights of all later draws.

    Nested sampling only estimates the volumes in its weights. The draws are along axis -2.
    """
    if not shrinkage:
        return residuals
    return residuals - shrinkage * np.cumsum(residuals[..., ::-1, :], axis=-2)[..., ::-1, :]


@dataclass
class BatchSums:
    """Weighted sums of some series over consecutive batches of draws."""

    sums: np.ndarray
    """Shape (chain, batch, series)."""
    weights: np.ndarray
    """Shape (chain, batch)."""
    shrinkage: float = 0.0
    """As for :func:`with_shrinkage`."""

    @property
    def mean(self) -> np.ndarray:
        """The weighted mean of each series."""
        return self.sums.sum(axis=(0, 1)) / self.weights.sum()

    def noise(self, method: str = "autocorrelation", cautious: bool = False) -> Noise:
        """Describe each series, by the delta method for a ratio of sums."""

        def noise(sums: np.ndarray) -> np.ndarray:
            mean = sums.sum(axis=(0, 1)) / self.weights.sum()
            residuals = (sums - self.weights[..., None] * mean) / self.weights.mean()
            residuals = with_shrinkage(residuals, self.shrinkage)
            sizes = np.abs(residuals).reshape(self.weights.size, -1)
            return np.vstack([_noise(residuals, method, cautious), extreme(sizes)])

        with np.errstate(invalid="ignore"):
            return Noise(*by_columns(noise, self.sums))


def unseen_bound(draws: np.ndarray | float) -> np.ndarray:
    """Return the 95% upper bound on the chance of an event that no independent draw has shown."""
    return -np.expm1(np.log(0.05) / np.maximum(draws, 1.0))
