"""The controls that the caller gives, each with its known mean."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_stein.estimation.family import Controls
from pymc_stein.estimation.findings import unfit
from pymc_stein.estimation.query import Query
from pymc_stein.estimation.sample import Sample
from pymc_stein.model.statistic import Statistic


class GivenControls(Controls):
    """Some statistics, less their means."""

    name = "given"
    if_biased = unfit(
        "the given controls do not have their means",
        "The controls that were given do not have the means that were given.",
        "Check those means, and that the chains have converged.",
    )

    def __init__(self, statistic: Statistic, means: np.ndarray) -> None:
        self._statistic = statistic
        self._means = means
        self.width = statistic.size

    def read(self, sample: Sample, arrays: Mapping[str, np.ndarray]) -> Sample:
        """Evaluate the statistics."""
        return sample.having(self.name, self._statistic.values(arrays, len(sample)) - self._means)

    def columns(self, sample: Sample) -> np.ndarray:
        """Return the controls at some draws."""
        return sample.columns[self.name]


def given_controls(query: Query, controls: Any) -> tuple[Query, tuple[Controls, ...]]:
    """Return the query that also reads the argument ``controls``, and their family."""
    pairs = _with_means(controls, query.draws.shape)
    if not pairs:
        return query, ()
    arrays = dict(query.arrays)
    given = Statistic([item for item, _ in pairs], query.draws, query.model, arrays)
    try:
        means = [np.broadcast_to(mean, p.shape).ravel() for (_, mean), p in zip(pairs, given.parts)]
    except ValueError as error:
        raise ValueError("Each control's mean must be a number, or have its shape.") from error
    return replace(query, arrays=arrays), (GivenControls(given, np.concatenate(means)),)


def _with_means(controls: Any, shape: tuple[int, int]) -> list[tuple]:
    def is_pair(item: Any) -> bool:
        if not isinstance(item, tuple) or len(item) != 2:
            return False
        mean = item[1]
        plain = isinstance(mean, np.ndarray) and mean.shape[:2] != shape
        return plain or isinstance(mean, numbers.Real | list)

    if controls is None:
        return []
    if isinstance(controls, xr.Dataset):
        controls = list(controls.values())
    elif isinstance(controls, Mapping):
        controls = [(v if isinstance(v, xr.DataArray) else (k, v)) for k, v in controls.items()]
    if is_pair(controls) or not isinstance(controls, list | tuple):
        controls = [controls]
    return [item if is_pair(item) else (item, 0.0) for item in controls]
