"""Open saved traces: netCDF, Zarr, and CSV files from CmdStan or from anywhere else."""

import re
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr

from pymc_stein.messages import listing
from pymc_stein.traces import stan
from pymc_stein.traces.frames import frame_groups, require_equal_lengths
from pymc_stein.traces.text import TextTable, read_text

_OF_ZARR = (".zgroup", "zarr.json")
_OF_NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def open_trace(paths: Sequence[Path]) -> xr.DataTree | dict[str, xr.Dataset]:
    """Open one saved trace, a folder of CSV files, or some of those files."""
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(f"There is no saved trace at {str(path)!r}.")
    [path, *others] = paths
    if others:
        return _joined([read_text(path) for path in paths])
    if any((path / name).exists() for name in _OF_ZARR):
        chunks: dict | None = {} if find_spec("dask") else None
        return xr.open_datatree(path, engine="zarr", chunks=chunks, consolidated=False)
    if path.is_dir():
        return _joined(_in_folder(path))
    with path.open("rb") as file:
        if file.read(4) not in _OF_NETCDF:
            return _joined([read_text(path)])
    with xr.open_datatree(path) as tree:  # An open file could not be overwritten.
        return tree.load()


def _in_folder(folder: Path) -> list[TextTable]:
    """Read a folder's CSV files. Beside CmdStan's, others such as data or profiles are left."""
    paths = [p for p in folder.iterdir() if re.fullmatch(r"[^.].*\.csv(\.gz)?", p.name, re.I)]
    paths.sort(key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name))
    if not paths:
        raise ValueError(f"{folder} is no Zarr store, and has no CSV file.")
    tables = []
    errors = []
    for path in paths:
        try:
            tables.append(read_text(path))
        except ValueError as error:
            if b"lp__" in path.read_bytes().replace(b"\0", b"") or path.suffix == ".gz":
                raise
            errors.append(error)
    if of_stan := list(filter(stan.is_stan, tables)):
        return of_stan
    if errors:
        raise errors[0]
    return tables


def _joined(tables: list[TextTable]) -> dict[str, xr.Dataset]:
    """Join files that each hold one chain or more."""
    diagnostics = list(filter(stan.is_diagnostic, tables))
    if not (tables := [table for table in tables if not stan.is_diagnostic(table)]):
        raise ValueError(
            f"{diagnostics[0].path} is a diagnostic file, whose draws are on Stan's unconstrained "
            "scale. Give the output files with it."
        )
    _require_one_model(tables)
    paths = [table.path for table in tables]
    frames = [stan.draws_of(table) if stan.is_stan(table) else table.frame for table in tables]
    parts = [
        frame_groups(frame, str(table.path), by_cmdstan=stan.has_header(table))
        for frame, table in zip(frames, tables)
    ]
    lengths = [part["posterior"].sizes["draw"] for part in parts]
    require_equal_lengths(list(map(str, paths)), lengths, "The files have ")
    groups = (
        parts[0] if len(parts) == 1 else {k: _as_chains([p[k] for p in parts]) for k in parts[0]}
    )
    if stan.is_stan(tables[0]):
        method = stan.settings(tables[0]).get("method") or stan.approximation_in(frames[0])
        own = {"inference_library": "stan", "method": method or ""}
        groups["posterior"] = groups["posterior"].assign_attrs(own)
        named = [] if diagnostics else [stan.named_diagnostics(table) for table in tables]
        if diagnostics := diagnostics or [found[0] for found in named if all(named)]:
            more = stan.gradients(paths, frames, diagnostics)
            groups["sample_stats"] = groups["sample_stats"].assign(more)
    return groups


def _as_chains(parts: list[xr.Dataset]) -> xr.Dataset:
    whole = xr.concat([part.drop_vars(["chain", "draw"]) for part in parts], "chain", join="outer")
    return whole.assign_coords({dim: np.arange(whole.sizes[dim]) for dim in ("chain", "draw")})


def _require_one_model(tables: list[TextTable]) -> None:
    first = tables[0]
    for k, table in enumerate(tables):
        pair = f"{first.path} and {table.path} are from different"
        if apart := set(first.frame.columns) ^ set(table.frame.columns):
            raise ValueError(f"{pair} models: only one has {listing(sorted(apart))}.")
        for key in ("model", "method"):
            ours, theirs = (stan.settings(own).get(key) for own in (first, table))
            if ours != theirs:
                raise ValueError(f"{pair} {key}s: {ours} and {theirs}.")
        if same := [own.path for own in tables[:k] if _same_rows(own, table)]:
            raise ValueError(f"{same[0]} and {table.path} hold the same draws. Leave one out.")


def _same_rows(first: TextTable, second: TextTable) -> bool:
    return first.frame.reset_index(drop=True).equals(second.frame.reset_index(drop=True))
