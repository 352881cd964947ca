"""Where the log density and the score of a draw come from: a PyMC model, or the user."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import xarray as xr
from pymc import Model

from pymc_stein.estimation.sample import SCORE, Sample
from pymc_stein.marginal.plan import plan_of
from pymc_stein.marginal.routes import Marginal
from pymc_stein.model.log_density import LogDensity
from pymc_stein.model.statistic import Arrays, read_variables
from pymc_stein.model.stored_gradients import StoredGradients, has_stored_gradients
from pymc_stein.traces.draws import Draws, align


class Source(Protocol):
    """Gives draws their points, their log density and their score, as far as it has them."""

    target: LogDensity | None = None
    """The model's log density, if that is the source."""
    positions: np.ndarray = np.zeros(0, dtype=int)
    """Where a point has its continuous coordinates."""
    width: int = 0
    """The length of a point."""
    has_logp: bool = False

    def logp(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at some points."""
        raise TypeError("This source has no log density.")

    def read(self, sample: Sample, arrays: Mapping[str, np.ndarray]) -> Sample:
        """Add the points, the log density and the score to a sample."""
        return sample


class NoSource(Source):
    """There is only the statistic."""


class ModelSource(Source):
    """A PyMC model, whole or with some variables marginalised."""

    target: LogDensity

    def __init__(
        self, model: Model, draws: Draws, arrays: Arrays, marginal: Marginal | None = None
    ) -> None:
        marginal = marginal or plan_of(model).whole
        left = [rv for rv in model.free_RVs if rv not in marginal.variables]
        self.target = marginal.log_density(read_variables(left, draws, model, arrays))
        self.positions = self.target.positions
        self.width = self.target.layout.size
        self.has_logp = True
        self._stored = StoredGradients(self.target, draws, arrays)

    def logp(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at some points."""
        return self.target.density(points)[0]

    def read(self, sample: Sample, arrays: Mapping[str, np.ndarray]) -> Sample:
        """Add the points, the log density and the score to a sample."""
        points = self.target.points(arrays, len(sample))
        logp, score = self._stored.at(points, dict(arrays)) or self._evaluated(points)
        position = np.take(points, self.positions, axis=1)
        return replace(sample, points=points, position=position, logp=logp).having(SCORE, score)

    def _evaluated(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density and the score, which are NaN at an impossible point."""
        possible = self.target.possible(points)
        logp = np.full(len(points), np.nan)
        logp[possible], found = self.target.density(points[possible])
        if found is None:
            return logp, np.empty((len(points), 0))
        score = np.full((len(points), self.positions.size), np.nan)
        score[possible] = found
        return logp, score


class GivenSource(Source):
    """Gradients that the user or the sampler stored, or functions of one flat draw."""

    def __init__(
        self, draws: Draws, arrays: Arrays, score: Any, logp: Callable | None, grad: Callable | None
    ) -> None:
        for name, function in {"logp": logp, "grad": grad}.items():
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function of one draw. For arrays, use score=.")
        if score is not None and grad is not None:
            raise ValueError("Pass either score= or grad=, not both.")
        self._logp = logp
        self._grad = grad
        self.has_logp = logp is not None
        if score is None and logp is None and grad is None:
            found = [draws.stats["unconstrained_draw"]]
            scores = [draws.stats["gradient"]]
        elif isinstance(score, Mapping):
            found = [draws.variable(name) for name in score]
            scores = [_like(draws, score[values.name], values) for values in found]
        else:
            found = [draws.variable(str(name)) for name in draws.posterior.data_vars]
            scores = [] if score is None else [_like(draws, score, found[0], len(found) == 1)]
        self._keys: dict[str, list[str]] = {"position": [], "score": []}
        for kind, items in {"position": found, "score": scores}.items():
            for item in items:
                self._keys[kind].append(f"{kind} {len(arrays)}")
                arrays[self._keys[kind][-1]] = item.variable
        self.width = sum(item.size for item in found) // draws.size
        self.positions = np.arange(self.width)
        if scores and sum(item.size for item in scores) != self.width * draws.size:
            raise ValueError(
                f"score needs one entry for each of the {self.width} elements of "
                f"{[item.name for item in found]} at each draw. To give the gradient for only some "
                "variables, pass a dict of arrays by name."
            )

    def logp(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at some points."""
        assert self._logp is not None
        return np.array([float(np.squeeze(self._logp(row))) for row in points.copy()])

    def read(self, sample: Sample, arrays: Mapping[str, np.ndarray]) -> Sample:
        """Add the points, the log density and the score to a sample."""

        def joined(kind: str) -> np.ndarray:
            parts = [arrays[key].reshape(len(sample), -1) for key in self._keys[kind]]
            return np.concatenate(parts, axis=1, dtype=float)

        points = joined("position")
        sample = replace(sample, points=points, position=points)
        if self._keys["score"]:
            sample = sample.having(SCORE, joined("score"))
        elif self._grad is not None:
            score = np.array([np.ravel(self._grad(row)) for row in points.copy()], float)
            if score.shape != points.shape:
                raise ValueError(
                    f"grad must return {self.width} numbers, one for each element of a draw, "
                    f"not {score.shape[1]}."
                )
            sample = sample.having(SCORE, score)
        return replace(sample, logp=self.logp(points)) if self.has_logp else sample


def _like(draws: Draws, score: Any, values: xr.DataArray, paired: bool = True) -> xr.DataArray:
    """Return a gradient with its elements in the order of its variable's."""
    result = draws.per_draw(score, "score")
    if paired and set(result.dims) == set(values.dims):
        labels = {str(dim): index for dim, index in values.indexes.items()}
        return align(result, [str(dim) for dim in values.dims[2:]], labels)
    return result


def given_source(
    draws: Draws, arrays: Arrays, score: Any, logp: Callable | None, grad: Callable | None
) -> GivenSource:
    """Return what the user gave, or else the sampler's stored gradients."""
    if score is None and logp is None and grad is None and not has_stored_gradients(draws):
        raise TypeError(
            "There is no model: pass model=, or call this inside `with model:`. For a trace "
            "from another library, pass score=, or logp= and grad=."
        )
    return GivenSource(draws, arrays, score, logp, grad)
