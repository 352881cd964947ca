"""One view of any trace: its draws by chain, its statistics and its weights."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_stein.messages import listing
from pymc_stein.traces.containers import SAMPLE_DIMS, by_chain, groups_of, matched
from pymc_stein.traces.nested import is_nested, shrinkage
from pymc_stein.traces.sampler_statistics import with_usual_names


class Draws:
    """A trace, with the dims chain and draw in front. Nothing large is loaded.

    Attributes
    ----------
    log_weight : ndarray or None
        Shape (chain, draw), for a weighted trace.
    """

    def __init__(self, trace: Any) -> None:
        self.groups = groups_of(trace)
        self.is_completed = False
        self.posterior = by_chain(self.groups["posterior"])
        self.shape = (self.posterior.sizes["chain"], self.posterior.sizes["draw"])
        self.size = self.shape[0] * self.shape[1]
        if self.size == 0:
            raise ValueError("The trace has no draws.")
        stats = self.groups.get("sample_stats", xr.Dataset())
        try:
            stats = matched(stats, self.posterior, "sample_stats")
        except ValueError:
            if any(str(name).endswith("log_weight") for name in stats):
                raise
            stats = xr.Dataset()
        self.stats = with_usual_names(stats)
        self.log_weight = self.stat("log_weight")
        if self.log_weight is not None:
            check_log_weight(self.log_weight)
        elif "log_weight" in self.stats:
            raise ValueError("log_weight in sample_stats must hold one number for each draw.")

    @property
    def is_flat(self) -> bool:
        """Whether ``sample_flat`` made the trace."""
        return "flat" in self.posterior.attrs

    @cached_property
    def is_nested(self) -> bool:
        """Whether these are independent draws in the order of their likelihood."""
        return self.log_weight is not None and is_nested(self.log_weight)

    @property
    def shrinkage(self) -> float:
        """For nested sampling, the fall in log volume at each draw; and otherwise zero."""
        return shrinkage(self.log_weight) if self.log_weight is not None and self.is_nested else 0.0

    def of_chains(self, chains: Sequence[int]) -> "Draws":
        """Return some of the chains."""
        kept = {"posterior": self.posterior, "sample_stats": self.stats}
        kept = {k: v.isel(chain=list(chains), missing_dims="ignore") for k, v in kept.items()}
        result = Draws(self.groups | kept)
        result.is_completed = self.is_completed
        return result

    def stat(self, name: str) -> np.ndarray | None:
        """Return a sampler's statistic if it has one number for each draw."""
        if name not in self.stats or self.stats[name].dims != SAMPLE_DIMS:
            return None
        values = self.stats[name].values
        return values.astype(float) if values.dtype.kind in "biuf" else None

    @property
    def summed(self) -> set[str]:
        """The variables that were summed out while sampling, and drawn afterwards."""
        return self._listed("summed")

    @property
    def relabelled_by(self) -> set[str]:
        """The variables from which ``relabel`` read each draw's order of the classes."""
        return self._listed("relabelled_by")

    @property
    def overlapping(self) -> set[str]:
        """The dims along which ``relabel`` has ordered classes that overlap."""
        return self._listed("overlapping")

    @property
    def doubtful_order(self) -> float:
        """The share of the draws that ``relabel`` might have put in another order."""
        return float(self.posterior.attrs.get("doubtful_order", 0.0))

    def _listed(self, key: str) -> set[str]:
        return set(filter(None, str(self.posterior.attrs.get(key, "")).split(", ")))

    def completed(self, variables: Mapping[str, xr.DataArray]) -> "Draws":
        """Return the same draws with more variables, which the sampler did not make."""
        result = copy.copy(self)
        result.posterior = self.posterior.assign(variables)
        result.is_completed = True
        return result

    def variable(self, name: str) -> xr.DataArray:
        """Return one variable of the posterior."""
        if name not in self.posterior.data_vars:
            raise ValueError(
                f"The trace has no variable {name!r}. It has {listing(self.posterior, 20)}."
            )
        return self.per_draw(self.posterior[name], repr(name))

    def per_draw(self, values: Any, what: str) -> xr.DataArray:
        """Return an array with one entry for each draw, in the trace's order."""
        if not isinstance(values, xr.DataArray):
            values = np.asarray(values)
            if values.shape[:2] != self.shape and values.shape[:1] == (self.size,):
                values = values.reshape(*self.shape, *values.shape[1:])
            values = values.reshape(values.shape + (1,) * (2 - values.ndim))
            values = xr.DataArray(values, dims=[*SAMPLE_DIMS, *map(str, range(values.ndim - 2))])
        if values.dtype.kind not in "biuf":
            raise TypeError(f"{what} must hold real numbers, not {values.dtype}.")
        return matched(values, self.posterior, what)

    def labels(self) -> dict[str, np.ndarray]:
        """Return the coordinates of the chains and the draws."""
        return {dim: self.posterior[dim].values for dim in SAMPLE_DIMS}


def check_log_weight(log_weight: np.ndarray) -> None:
    """Refuse weights from which no estimate can be made."""
    if np.isnan(log_weight).any() or log_weight.max() == np.inf:
        raise ValueError("log_weight holds NaN or +inf. A draw of no weight needs -inf.")
    if log_weight.max() == -np.inf:
        raise ValueError("Every draw has weight zero: the draws and their target do not overlap.")


def align(
    values: xr.DataArray, dims: Sequence[str | None] | None, coords: Mapping[str, Any]
) -> xr.DataArray:
    """Put an array's own dims, and the labels along them, in the order that a model has them."""
    own = [str(dim) for dim in values.dims if dim not in SAMPLE_DIMS]
    named = [*(dims or ()), *[None] * len(own)][: len(own)]
    wanted = [dim or f"{values.name}_dim_{k}" for k, dim in enumerate(named)]
    if sorted(own) == sorted(wanted):
        values = values.transpose(..., *wanted)
    elif any(dim in wanted and wanted[k] != dim for k, dim in enumerate(own)):
        raise ValueError(f"{values.name!r} has the dims {own} in the trace, {wanted} in the model.")
    for dim in own:
        # On a dim that the model does not know, labels are only names, even if they are numbers.
        if dim in values.indexes and (dim in wanted or coords.get(dim) is not None):
            order = _order(values.indexes[dim], coords.get(dim), f"{dim!r} of {values.name!r}")
            values = values if order is None else values.isel({dim: order})
    return values


def _order(found: pd.Index, wanted: Any, what: str) -> np.ndarray | None:
    """Return where each wanted label is, or None if nothing has to move."""
    counting = pd.RangeIndex(len(found))
    expected = counting if wanted is None else pd.Index(list(wanted))
    for ours, theirs in [(found, expected), (found.map(str), expected.map(str))]:
        if ours.equals(theirs):
            return None
        if len(ours) == len(theirs) and ours.is_unique and theirs.is_unique:
            order = ours.get_indexer(theirs)
            if (order >= 0).all():
                return order
    numbered = found.equals(counting) or found.equals(counting + 1)  # R counts from one.
    if wanted is None or (numbered and len(found) == len(expected)):
        return None
    raise ValueError(
        f"The labels along {what} are {listing(found)} in the trace and {listing(expected)} in "
        "the model, so its elements cannot be matched. Pass the whole variable, with the model "
        "that made it."
    )
