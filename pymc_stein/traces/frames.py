"""A table with one row for each draw, as the groups of a trace."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pymc_stein.messages import listing, warn
from pymc_stein.traces import stan
from pymc_stein.traces.columns import Column, assembled, parse

_CHAIN = (".chain", "chain__", "chain", "walker")
_DRAW = (".iteration", "iter__", ".draw", "draw__", "iteration", "draw", "iter")
"""By preference. First come the names that no variable of Stan's can have."""

_LOG_WEIGHT = ("log_weight", "log_weights", "logwt")
_DIVERGING = ("diverging", "divergent")
_ROW_NUMBERS = re.compile(r"index|level_0|x|v1|\.\.\.1|sample|row|#", re.I)

Columns = list[tuple[Column, np.ndarray]]


def frame_groups(
    frame: pd.DataFrame, source: str = "The table", by_cmdstan: bool = False
) -> dict[str, xr.Dataset]:
    """Return the groups of a table. ``source`` names it in any error.

    In a table written ``by_cmdstan``, every name that Stan allows is a variable's.
    """
    if isinstance(frame.index, pd.MultiIndex) and {"chain", "draw"} < set(frame.index.names):
        return {"posterior": _from_long(frame)}
    if named := [k for k in frame.index.names if k in (*_CHAIN, *_DRAW) and k not in frame]:
        frame = frame.reset_index(named)
    frame = stan.without_the_mean(frame)
    if not len(frame):
        raise ValueError(f"{source} has no draws.")
    found = [(parse(name), _as_numbers(series)) for name, series in frame.items()]
    found = [item for item in found if _has_name(item[0])]
    if twice := [key[1] for key, n in Counter(c[:2] for c, _ in found).items() if n > 1]:
        raise ValueError(f"{source} has more than one column named {listing(twice)}.")
    open_to_roles = [item for item in found if not by_cmdstan or _is_reserved(item[0])]
    chain = _index_column(open_to_roles, _CHAIN)
    draw = _index_column(open_to_roles, _DRAW)
    order, labels = _arranged(chain, draw, len(frame), source)
    members: dict[str, Columns] = {}
    for column, values in found:
        may_have_role = not by_cmdstan or _is_reserved(column)
        if values is chain or values is draw:
            continue
        if may_have_role and _only_counts(column, values, order):
            continue
        if not _holds_numbers(column, values, frame.index, source):
            continue
        if may_have_role:
            column, values = _sorted_out(column, values, chain is None, "lp__" in frame)
        members.setdefault(column.group, []).append((_clear_of_dims(column), values[order]))
    if "posterior" not in members:
        raise ValueError(f"{source} has no column of numbers besides the chain and the draw.")
    groups = {name: assembled(*zip(*own)).assign_coords(labels) for name, own in members.items()}
    if method := stan.approximation_in(frame):
        groups["posterior"].attrs |= {"inference_library": "stan", "method": method}
    return groups


def _has_name(column: Column) -> bool:
    return bool(column.text) and not column.text.startswith("Unnamed: ")


def _is_reserved(column: Column) -> bool:
    """Tell whether Stan forbids a variable this name."""
    return column.text.startswith(".") or column.variable.endswith("__")


def _as_numbers(series: pd.Series) -> np.ndarray:
    """Return a column's values, as numbers if they all are, whatever pandas stores them as."""
    values = np.asarray(series)
    if values.dtype.kind != "O":
        return values
    try:
        return np.asarray(pd.to_numeric(np.where(pd.isna(values), np.nan, values)))
    except (ValueError, TypeError):
        return values


def _holds_numbers(column: Column, values: np.ndarray, rows: pd.Index, source: str) -> bool:
    """Tell numbers from words and dates, which are passed over. Say so of anything else."""
    if values.dtype.kind in "biuf":
        return True
    cells = pd.Series(values, rows).dropna()
    text = cells.astype(str)
    is_number = pd.to_numeric(text, errors="coerce").notna()
    if 2 * is_number.sum() > len(cells):
        wrong = text[~is_number]
        raise ValueError(
            f"{source} has {wrong.iloc[0][:40]!r} in row {wrong.index[0]} of the column "
            f"{column.text!r}, which is not a number."
        )
    is_label = pd.api.types.infer_dtype(cells) in ("string", "date", "datetime", "datetime64")
    if not is_label or is_number.any() or text.str.startswith("#").any():
        warn(
            f"{source} has cells that are not real numbers in the column {column.text!r}, so that "
            "is left out. To keep it, give one number in each cell."
        )
    return False


def _is_fractional(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and bool((values[np.isfinite(values)] % 1).any())


def _index_column(found: Columns, names: Sequence[str]) -> np.ndarray | None:
    """Return the column that labels the chains or the draws. One of fractions is a variable."""
    for name in names:
        for column, values in found:
            if column.text.lower() == name and not _is_fractional(values):
                return values
    return None


def _only_counts(column: Column, values: np.ndarray, order: np.ndarray) -> bool:
    """Recognise a further column that, by name and by value, just says where a row is."""
    name = column.text.lower()
    if values.dtype.kind not in "iuf" or _is_fractional(values):
        return False
    if name in _CHAIN:
        return bool((np.diff(values[order]) == 0).all())
    if name in _DRAW:
        return bool((np.diff(values[order]) > 0).all())
    if values.dtype.kind == "f" or not _ROW_NUMBERS.fullmatch(name) or values.min() > 1:
        return False
    return np.array_equal(np.sort(values), np.arange(len(values)) + values.min())


def _sorted_out(
    column: Column, values: np.ndarray, unchained: bool, of_stan: bool
) -> tuple[Column, np.ndarray]:
    """Move a sampler's statistics and the weights out of the posterior."""
    name = re.sub(r"[ -]", "_", column.text.lower())
    weights = Column("sample_stats", "log_weight", "log_weight", ())
    if name == ".log_weight" or (name in _LOG_WEIGHT and not of_stan):
        return weights, values
    if name in _LOG_WEIGHT:
        warn(
            f"The column {column.text!r} is read as a variable, since the table is Stan's. If it "
            "holds the draws' log weights, name it '.log_weight'."
        )
    if unchained and name in ("weight", "weights") and values.dtype.kind != "b":
        if values.min() >= 0 and abs(values.sum() - 1) < 1e-3:
            with np.errstate(divide="ignore"):
                return weights, np.log(values)
        warn(
            f"The column {column.text!r} does not add up to one, so it is read as a variable. "
            "If it holds the draws' weights, give their logs as log_weight."
        )
    if name in _DIVERGING and np.isin(values[~pd.isna(values)], (0, 1)).all():
        return Column("sample_stats", name, name, ()), values
    if column.variable.endswith("__"):
        return column._replace(group="sample_stats"), values
    return column, values


def _clear_of_dims(column: Column) -> Column:
    """Rename a variable ``chain`` or ``draw``, since xarray needs those names for the dims."""
    if column.variable not in ("chain", "draw"):
        return column
    name = f"{column.variable}_variable"
    return column._replace(variable=name, text=column.text.replace(column.variable, name, 1))


def _arranged(
    chain: np.ndarray | None, draw: np.ndarray | None, count: int, source: str
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the rows as (chain, draw), and the labels of those."""
    chain = np.zeros(count, dtype=int) if chain is None else chain
    draw = np.arange(count) if draw is None else draw
    if pd.isna(chain).any() or draw.dtype.kind not in "iuf" or np.isnan(draw).any():
        raise ValueError(f"{source} has rows with no chain, or whose draw is not a number.")
    which, chains = pd.factorize(chain, sort=True)
    require_equal_lengths([f"chain {k}" for k in chains], np.bincount(which), f"{source} has ")
    order = np.lexsort((draw, which)).reshape(len(chains), -1)
    if (repeated := np.argwhere(np.diff(draw[order], axis=1) == 0)).size:
        row = order[tuple(repeated[0])]
        raise ValueError(
            f"{source} has draw {draw[row]} of chain {chain[row]} more than once. It needs one row "
            "for each draw, with one column for each element, and a column chain."
        )
    same = (draw[order] == draw[order[0]]).all()
    return order, {"chain": chains, "draw": draw[order[0]] if same else np.arange(order.shape[1])}


def require_equal_lengths(
    names: Sequence[str], lengths: Sequence[int] | np.ndarray, lead: str
) -> None:
    """Refuse chains of unequal length, naming the shortest and the longest."""
    short, long = int(np.argmin(lengths)), int(np.argmax(lengths))
    if lengths[short] != lengths[long]:
        raise ValueError(
            f"{lead}chains of unequal length: {names[short]} has {lengths[short]:,} draws, and "
            f"{names[long]} has {lengths[long]:,}. Drop the short one, or cut all to fit."
        )


def _from_long(frame: pd.DataFrame) -> xr.Dataset:
    """Undo xarray's ``to_dataframe``, which repeats each variable along the others' dims."""
    variables = {}
    for name, values in frame.infer_objects().to_xarray().items():
        for dim in set(values.dims) - {"chain", "draw"}:
            first = values.isel({dim: 0}, drop=True)
            values = first if (values == first).all() else values
        variables[name] = values
    return xr.Dataset(variables)
