"""Plain and corrected means over all draws, with their errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from pymc_stein.estimation import error_bars
from pymc_stein.estimation.context import Context, Folds
from pymc_stein.estimation.estimates import Estimates
from pymc_stein.estimation.probes import Probes, probes_of
from pymc_stein.estimation.sample import Sample
from pymc_stein.numerics.standard_errors import BatchSums

_KEPT_SUMS = 6_000_000
_KEPT_TERMS = 8_000_000

Series = Callable[[Sample, int], tuple[np.ndarray, np.ndarray | None]]
"""From some draws of one fold to values, and perhaps controls to subtract, as (draw, ...)."""


Terms = Callable[[Sample, int], tuple[np.ndarray, list[np.ndarray]]]
"""From some draws of one fold to targets (draw, function, element), and controls for them."""


class KeptTerms:
    """Where the training set is the whole trace, the sums use again what the fit has computed."""

    def __init__(self, terms: Terms, context: Context) -> None:
        self._terms = terms
        self._room = _KEPT_TERMS if context.stride == 1 else 0
        self._kept: list[tuple[int, np.ndarray, list[np.ndarray]]] = []

    def __call__(self, sample: Sample, fold: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the terms at a run of draws."""
        for first, targets, controls in self._kept:
            if first <= sample.index[0] and sample.index[-1] < first + len(targets):
                rows = slice(sample.index[0] - first, sample.index[-1] + 1 - first)
                return targets[rows], [control[rows] for control in controls]
        targets, controls = self._terms(sample, fold)
        self._room -= targets.size + sum(control.size for control in controls)
        if self._room > 0 and not sample.is_of_probes:
            self._kept.append((sample.index[0], targets, controls))
        return targets, controls


@dataclass
class _Summer:
    series: Series
    folds: Folds
    length: int
    batch: int
    edge: float | None
    """The log density below which probes stand in for the draws, if there are any."""

    def __call__(self, pieces: Iterator[Sample]) -> tuple[int, dict[int, list], np.ndarray]:
        """Return the chain, sums by their first batch, and the values' unweighted moments."""
        found: dict[int, list] = {}
        moments: Any = 0.0
        for piece in pieces:
            for fold, part in self.folds.runs(piece.index):
                sample = piece.rows(part)
                with np.errstate(all="ignore"):
                    values, controls = self.series(sample, fold)
                    values = values.reshape(len(sample), -1)
                    moments += np.stack([values.sum(axis=0), np.einsum("nq,nq->q", values, values)])
                batch = sample.index % self.length // self.batch
                terms = [(np.ones(len(sample)), sample.weights), (values, sample.weights)]
                if controls is not None and self.edge is None:
                    terms.append((controls.reshape(values.shape), sample.control_weights))
                elif controls is not None:
                    is_bulk = sample.logp >= self.edge
                    removed = np.where(is_bulk[:, None], controls.reshape(values.shape), values)
                    terms += [(removed, sample.weights), (1.0 * is_bulk, sample.weights)]
                sums = [_by_batch(weights, batch) @ term for term, weights in terms]
                for new, old in zip(sums, found.get(batch[0], [])):
                    new[0] += old[0]  # The run before lay wholly inside this batch.
                found[batch[0]] = sums
        return int(sample.index[0] // self.length), found, moments


def _by_batch(weights: np.ndarray, batch: np.ndarray) -> scipy.sparse.csr_array:
    """Return the matrix that sums each batch's weighted rows. Weightless rows may hold NaN."""
    kept = np.flatnonzero(weights)
    starts = np.searchsorted(batch[kept], np.arange(batch[0], batch[-1] + 2))
    return scipy.sparse.csr_array((weights[kept], kept, starts), (len(starts) - 1, len(batch)))


def accumulate(
    context: Context,
    series: Series,
    shape: tuple[int, ...],
    cost: int = 4,
    method: str = "autocorrelation",
    cautious: Any = False,
    inflation: np.ndarray | float = 1.0,
) -> Estimates:
    """Average some series over all draws. Each draw costs ``cost`` numbers per series.

    ``cautious`` and ``inflation`` are as for ``error_bars.of_sums``.
    """
    (chains, length) = context.draws.shape
    count = int(np.prod(shape))
    method = "independent" if context.draws.is_nested else method
    batch = 1 if method == "independent" else -(-context.draws.size * count // _KEPT_SUMS)
    batch = max(min(batch, length // 16), 1)
    weights = np.zeros((chains, -(-length // batch)))
    plain = np.zeros((*weights.shape, count))
    controls = None
    moments = np.zeros((2, count))
    probes = probes_of(context)
    in_bulk = weights if probes is None else np.zeros_like(weights)
    summer = _Summer(series, context.folds, length, batch, probes.edge if probes else None)
    for chain, found, more in context.map(summer, cost * count):
        moments += more
        for first, sums in found.items():
            if len(sums) > 2 and controls is None:
                controls = np.zeros_like(plain)
            for total, part in zip([weights, plain, controls, in_bulk], sums):
                total[chain, first : first + len(part)] += part  # type: ignore[index]
    naive = BatchSums(plain, weights, context.draws.shrinkage)
    corrected = None
    if controls is not None:
        corrected = replace(naive, sums=np.subtract(plain, controls, out=controls), weights=in_bulk)
    cautious = np.broadcast_to(cautious, shape).ravel()
    found = error_bars.of_sums(context, naive, corrected, method, cautious, inflation)
    if probes is not None and corrected is not None:
        found = _with_tail(found, series, probes)
    return error_bars.for_weights(context, found, moments / context.draws.size).reshaped(*shape)


def _with_tail(bulk: Estimates, series: Series, probes: Probes) -> Estimates:
    """Add to the bulk's means what the tail changes."""
    sums = np.zeros((2, bulk.estimate.size))
    for fold, own in enumerate(probes.folds):
        with np.errstate(all="ignore"):
            values, controls = series(own, fold)
            assert controls is not None
            gaps = (values - controls).reshape(len(own), -1) - bulk.estimate
            sums += [own.weights @ gaps, own.weights**2 @ gaps**2]
    return error_bars.with_tail(bulk, sums[0], sums[1], probes.size)
