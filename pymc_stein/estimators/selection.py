"""The rows and the columns of a summary that its caller asks for, in ArviZ's terms."""

import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_stein.estimation.query import Query
from pymc_stein.messages import listing

_STATS = ["mean", "sd", "eti_lb", "eti_ub", "hdi_lb", "hdi_ub"]


def check_options(filter_vars: Any, coords: Any, round_to: Any, kind: Any) -> None:
    """Refuse what ``summary`` could only find wrong after its work."""
    if filter_vars not in (None, "like", "regex"):
        raise ValueError(f"filter_vars must be None, 'like' or 'regex', not {filter_vars!r}.")
    if kind not in (None, "all", "stats", "diagnostics"):
        raise ValueError(f"kind must be None, 'all', 'stats' or 'diagnostics', not {kind!r}.")
    if coords is not None and not isinstance(coords, Mapping):
        raise TypeError(f"coords must be a dict from dims to labels, not {coords!r}.")
    if not isinstance(round_to, numbers.Integral) and str(round_to).lower() not in ("none", "auto"):
        raise ValueError(f"round_to must be a number of decimals, or None, not {round_to!r}.")


def chosen_variables(stored: list[str], var_names: Any, filter_vars: str | None) -> list[Any]:
    """Return the names and the expressions to report. ``~`` leaves a name out."""
    if var_names is None:
        return stored
    names = list(var_names) if isinstance(var_names, list | tuple | set) else [var_names]
    negated = [isinstance(k, str) and k[:1] == "~" and k not in stored for k in names]

    def matching(name: Any) -> list[Any]:
        if filter_vars is None or not isinstance(name, str):
            return [name]
        pattern = name if filter_vars == "regex" else re.escape(name)
        return [k for k in stored if re.search(pattern, k)]

    dropped = [k for name, no in zip(names, negated) if no for k in matching(name[1:])]
    if unknown := set(dropped) - set(stored):
        raise ValueError(f"The trace has no variable {listing(map(repr, unknown))}.")
    kept = [k for name, no in zip(names, negated) if not no for k in matching(name)]
    kept = stored if names and all(negated) else kept
    if filter_vars is not None:
        kept = [k for k in stored if k in kept] + [k for k in kept if not isinstance(k, str)]
        if not kept:
            raise ValueError(f"No variable matches {var_names!r}. The trace has {listing(stored)}.")
    return [k for k in kept if not (isinstance(k, str) and k in dropped)]


def chosen_rows(query: Query, coords: Mapping[str, Any]) -> np.ndarray:
    """Return the rows at some labels. A variable that lacks a dim keeps all of its rows."""
    parts = query.statistic.parts
    rows = []
    if not coords:
        return np.arange(query.statistic.size)
    known = {*query.draws.posterior.dims, *(dim for part in parts for dim in part.dims)}
    if unknown := set(coords) - known:
        raise ValueError(
            f"coords has {listing(map(repr, unknown))}, which are not dims of the trace."
        )
    for part in parts:
        numbered = np.arange(part.columns.start, part.columns.stop).reshape(part.shape)
        own = {dim: labels for dim, labels in coords.items() if dim in part.dims}
        rows.append(selected(xr.DataArray(numbered, part.coords, part.dims), own).values.ravel())
    return np.concatenate(rows)


def selected(data: Any, coords: Mapping[str, Any]) -> Any:
    """Select by label, and keep every dim."""
    listed = {k: v if isinstance(v, slice) else np.atleast_1d(v) for k, v in coords.items()}
    try:
        return data.sel(listed)
    except (KeyError, IndexError):
        raise ValueError(f"The trace lacks some of the labels in coords: {dict(coords)}.") from None


def chosen_columns(columns: Sequence[str], kind: str | None) -> list[str]:
    """Return the estimates, the rest, or all."""
    if kind == "stats":
        return [name for name in columns if name in _STATS]
    return [name for name in columns if kind != "diagnostics" or name not in _STATS]
