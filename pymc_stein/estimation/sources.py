"""Where the log density and the score of a draw come from: a PyMC model, or the user."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model

from pymc_stein.estimation.sample import Sample
from pymc_stein.marginal.gaussian.log_density import collapsed_density_of, collapsed_variables
from pymc_stein.marginal.log_density import marginal_density_of, summed_variables
from pymc_stein.model.log_density import LogDensity, log_density_of
from pymc_stein.model.statistic import Arrays, read_variables
from pymc_stein.model.stored_gradients import StoredGradients, has_stored_gradients
from pymc_stein.traces.draws import Draws, align

Block = Mapping[str, np.ndarray]

_SEARCHED = 500
"""About how many points the search for edges takes, where the draws need none."""

_FORMS: dict[str, tuple[Callable, Callable]] = {
    "whole": (lambda model: [], log_density_of),
    "summed": (summed_variables, marginal_density_of),
    "collapsed": (collapsed_variables, collapsed_density_of),
}


class ModelSource:
    """A PyMC model, compiled whole or in a reduced ``form``: "summed" or "collapsed"."""

    def __init__(self, model: Model, draws: Draws, arrays: Arrays, form: str = "whole") -> None:
        removed, build = _FORMS[form]
        gone = removed(model)
        example = read_variables([v for v in model.free_RVs if v not in gone], draws, model, arrays)
        self.target: LogDensity = build(model, example)
        self.positions = self.target.positions
        self.width = self.target.layout.size
        self.has_logp = True
        self._stored = StoredGradients(self.target, draws, arrays)
        self.target.expected_draws = draws.size if self._stored.order is None else _SEARCHED

    def logp(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at some points."""
        return self.target.density(points)[0]

    def fill(self, sample: Sample, arrays: Block) -> None:
        """Add the points, the log density and the score to a sample."""
        sample.points = points = self.target.points(arrays, len(sample))
        sample.position = np.take(points, self.positions, axis=1)
        if stored := self._stored.at(points, dict(arrays)):
            sample.logp, sample.score = stored
            return
        possible = self.target.possible(points)
        logp, score = self.target.density(points[possible])
        sample.logp = np.full(len(sample), np.nan)
        sample.logp[possible] = logp
        if score is not None:
            sample.score = np.full(sample.position.shape, np.nan)
            sample.score[possible] = score


class GivenSource:
    """Gradients that the user or the sampler stored, or functions of one flat draw."""

    target = None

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

    def fill(self, sample: Sample, arrays: Block) -> None:
        """Add the points, the log density and the score to a sample."""

        def joined(kind: str) -> np.ndarray:
            parts = [arrays[key].reshape(len(sample), -1) for key in self._keys[kind]]
            return np.concatenate(parts, axis=1, dtype=float)

        sample.points = sample.position = points = joined("position")
        if self._keys["score"]:
            sample.score = joined("score")
        elif self._grad is not None:
            sample.score = np.array([np.ravel(self._grad(row)) for row in points.copy()], float)
            if sample.score.shape != points.shape:
                raise ValueError(
                    f"grad must return {self.width} numbers, one for each element of a draw, "
                    f"not {sample.score.shape[1]}."
                )
        if self.has_logp:
            sample.logp = self.logp(points)


def _like(draws: Draws, score: Any, values: xr.DataArray, paired: bool = True) -> xr.DataArray:
    """Return a gradient with its elements in the order of its variable's."""
    result = draws.per_draw(score, "score")
    if paired and set(result.dims) == set(values.dims):
        labels = {str(dim): index for dim, index in values.indexes.items()}
        return align(result, [str(dim) for dim in values.dims[2:]], labels)
    return result


def source_for(
    draws: Draws,
    arrays: Arrays,
    model: Model | None,
    score: Any,
    logp: Callable | None,
    grad: Callable | None,
) -> ModelSource | GivenSource:
    """Return what the user gave, or else the model, or else the sampler's stored gradients."""
    if score is None and logp is None and grad is None:
        if model is not None:
            return ModelSource(model, draws, arrays)
        if not has_stored_gradients(draws):
            raise TypeError(
                "There is no model: pass model=, or call this inside `with model:`. For a trace "
                "from another library, pass score=, or logp= and grad=."
            )
    return GivenSource(draws, arrays, score, logp, grad)
