"""Every draw with its score, ready for the Stein kernel."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.spatial
from pymc import Model

from pymc_stein.estimation.context import Context
from pymc_stein.estimation.findings import remark
from pymc_stein.estimation.query import Request, query_of
from pymc_stein.estimation.reader import Reader
from pymc_stein.estimation.sample import Sample
from pymc_stein.estimation.sources import ModelSource, Source, given_source
from pymc_stein.messages import listing
from pymc_stein.model.discontinuities import find_discontinuities
from pymc_stein.model.recorded_data import changed_data
from pymc_stein.numerics.stein_kernel import rotated
from pymc_stein.traces.draws import Draws

MOST_CELLS = 100_000_000
_MOST_ROTATED = 2000


class Scored:
    """The arguments are those of :func:`ksd`. ``arrays`` are the first three of the kernels'."""

    def __init__(
        self,
        draws: Draws,
        model: Model | None,
        preconditioner: Any,
        progressbar: bool,
        **given: Any,
    ) -> None:
        query = query_of(draws, [np.zeros(draws.shape)], model, progressbar)
        draws = query.draws
        request = Request(**given)
        source: Source
        if query.model is None or request.has_density:
            source = given_source(draws, query.arrays, **given)
        else:
            source = ModelSource(query.model, draws, query.arrays)
        target = source.target
        size = source.positions.size
        if size > _MOST_ROTATED or size * draws.size > MOST_CELLS:
            raise ValueError(
                f"The Stein kernel takes up to {_MOST_ROTATED:,} coordinates, and {MOST_CELLS:,} "
                f"draws times coordinates. This has {size:,} and {size * draws.size:,}."
            )
        context = Context.read(query, request, Reader(draws.shape, query.statistic, source))
        findings = []
        if draws.overlapping:
            told = (
                "The relabelled classes overlap, so the draws are cut off, and even perfect ones "
                "have a discrepancy. Pass the trace as it was sampled."
            )
            findings.append(remark(told))
        if target is not None and (names := changed_data(draws, target.model)):
            told = (
                f"The model's data {listing(names)} is not the trace's, so the draws are compared "
                "with another posterior than their own. Undo pm.set_data, unless that is meant."
            )
            findings.append(remark(told))
        if not context.training.score.size:
            raise ValueError("The Stein kernel needs continuous variables and their gradient.")
        self.position, self.score = np.concatenate(list(context.map(_columns, 2 * size)), axis=1)
        if not (np.isfinite(self.position).all() and np.isfinite(self.score).all()):
            raise ValueError("Some draws or their gradients are NaN or infinite.")
        if target is not None and (names := find_discontinuities(target, context.training.points)):
            told = (
                f"The density has an edge or a jump in {listing(names)}, so even perfect draws "
                "have a discrepancy, and lowering it biases them. Write a bound as a transform."
            )
            findings.append(remark(told))
        self.context = context.noting(findings)
        self.arrays = rotated(self.position, self.score, _matrix(self.position, preconditioner))


def _columns(pieces: Iterator[Sample]) -> np.ndarray:
    return np.concatenate([np.array([piece.position, piece.score]) for piece in pieces], axis=1)


def _matrix(position: np.ndarray, choice: Any) -> np.ndarray:
    size = position.shape[1]
    if not isinstance(choice, str):
        matrix = np.asarray(choice, dtype=float)
        if matrix.shape not in {(), (size, size)}:
            raise ValueError(f"preconditioner must be a number or a {size} by {size} matrix.")
        return matrix if matrix.ndim else matrix * np.eye(size)
    if choice == "covariance":
        return np.atleast_2d(np.cov(position, rowvar=False))
    if choice == "median":
        some = position[np.linspace(0, len(position) - 1, min(len(position), 1000)).astype(int)]
        return np.median(scipy.spatial.distance.pdist(some)) ** 2 * np.eye(size)
    if choice == "identity":
        return np.eye(size)
    raise ValueError(
        f"preconditioner must be 'covariance', 'median', 'identity' or a matrix, not {choice!r}."
    )
