"""CmdStan's CSV files: its draws, and the gradients in its diagnostic files."""

import math
import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd
import xarray as xr

from pymc_stein.traces.text import TextTable, read_text

_MARKS_OF_APPROXIMATIONS = {
    "log_g__": "variational",
    "lp_approx__": "pathfinder",
    "log_q__": "laplace",
}
APPROXIMATE = tuple(_MARKS_OF_APPROXIMATIONS.values())

_SETTING = re.compile(r'[\s"]*#\s*(\w+)\s*=\s*(.*?)(\s*\(Default\))?[\s",;]*')


def settings(table: TextTable) -> dict[str, str]:
    """Return the settings in a file's comments. Of two with one name, the first is kept."""
    found = (_SETTING.fullmatch(text) for _, text in table.comments[::-1])
    return {match[1]: match[2] for match in found if match}


def has_header(table: TextTable) -> bool:
    """Tell whether a file still has CmdStan's comments, and so no columns but CmdStan's."""
    return "stan_version_major" in settings(table)


def is_stan(table: TextTable) -> bool:
    """Tell whether a file's draws are CmdStan's."""
    return has_header(table) or table.frame.columns[0] in ("lp__", "lp_approx__", "log_p__")


def approximation_in(frame: pd.DataFrame) -> str | None:
    """Return the method of an approximation whose own log density is among the columns."""
    return next((own for name, own in _MARKS_OF_APPROXIMATIONS.items() if name in frame), None)


def without_the_mean(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop ADVI's first row, which is its mean and no draw. It alone has no densities."""
    if "log_p__" not in frame or "log_g__" not in frame:
        return frame
    blank = ((frame["log_p__"] == 0) & (frame["log_g__"] == 0)).to_numpy()
    return frame.iloc[1:] if np.flatnonzero(blank).tolist() == [0] else frame


def is_diagnostic(table: TextTable) -> bool:
    """Tell whether a file has positions, their momenta and their gradients, and nothing else."""
    return bool(_gradient_columns(table))


def _gradient_columns(table: TextTable) -> dict[str, str]:
    """Return the name of each position's gradient, or nothing if the file is of another kind."""
    names = [name for name in table.frame.select_dtypes("number") if not name.endswith("__")]
    known = set(names)
    for momentum, gradient in (("p_", "g_"), ("P_", "G_")):
        positions = [name for name in names if {momentum + name, gradient + name} <= known]
        if 3 * len(positions) == len(names) and positions:
            return {name: gradient + name for name in positions}
    return {}


def draws_of(table: TextTable) -> pd.DataFrame:
    """Return a file's draws, without warm-up or an approximation's mean."""
    own = settings(table)
    frame = table.frame
    if own.get("method") == "optimize":
        raise ValueError(
            f"{table.path} holds an optimiser's result, and no draws. Run CmdStan's method=sample."
        )
    if table.ends_abruptly and table.comments:
        raise ValueError(
            f"{table.path}: the last line is cut off. Remove it, or let the run finish."
        )
    skipped = 1 if own.get("method") == "variational" else _warm_up_rows(table)
    if skipped >= len(frame):
        raise ValueError(f"{table.path} has no draws after its warm-up.")
    return frame.iloc[skipped:]


def _warm_up_rows(table: TextTable) -> int:
    own = settings(table)
    if own.get("save_warmup", "").lower() not in ("1", "true"):
        return 0
    for rows_above, text in table.comments:
        if "Adaptation terminated" in text:
            return rows_above
    # With no parameters Stan runs no HMC and no warm-up, whatever its header says.
    if not {"stepsize__", "energy__"} & set(table.frame):
        return 0
    return math.ceil(int(own.get("num_warmup", own.get("warmup", 0))) / int(own.get("thin", 1)))


def named_diagnostics(table: TextTable) -> list[TextTable]:
    """Return the diagnostic file that a file's comments name, if it lies beside it."""
    path = table.path.parent / PureWindowsPath(settings(table).get("diagnostic_file", "")).name
    found = [read_text(path)] if path.is_file() else []
    return [own for own in found if is_diagnostic(own) and _is_of(own, draws_of(table))]


def _is_of(diagnostic: TextTable, draws: pd.DataFrame) -> bool:
    """Match files by their numbers, since their names can be anything."""
    if "lp__" not in draws or "lp__" not in diagnostic.frame or len(diagnostic.frame) < len(draws):
        return False
    theirs = diagnostic.frame.iloc[-len(draws) :]
    shared = [name for name in draws if name in theirs]
    for name in shared:
        if name.endswith("__") and not np.allclose(
            theirs[name], draws[name], rtol=2e-5, atol=0.0, equal_nan=True
        ):
            return False
    # Six digits of a large lp__ are the same in every chain, so some column must also rise and
    # fall with its namesake: a statistic does, and so does a parameter with constant bounds.
    varying = [name for name in shared if draws[name].nunique() > 1]
    return not varying or any(_move_together(draws[name], theirs[name]) for name in varying)


def _move_together(first: pd.Series, second: pd.Series) -> bool:
    """Tell whether one column is a monotone function of another, but for rounding."""
    if second.nunique() < 2:
        return False
    return abs(np.corrcoef(first.rank(), second.rank())[0, 1]) > 0.99


def gradients(
    paths: Sequence[Path], chains: Sequence[pd.DataFrame], diagnostics: Sequence[TextTable]
) -> dict[str, xr.Variable]:
    """Return the chains' unconstrained draws and scores, under nutpie's names."""
    found = []
    order: list[str] = []
    for path, draws in zip(paths, chains):
        if (own := next((table for table in diagnostics if _is_of(table, draws)), None)) is None:
            raise ValueError(
                f"{path} matches none of the diagnostic files, such as {diagnostics[0].path}. Give "
                "one for each chain, from the same run, or none."
            )
        names = _gradient_columns(own)
        # Every chain's coordinates must come in one order, however its file has them.
        order = order or list(names)
        if set(order) != set(names):
            raise ValueError(f"{own.path} and the other diagnostic files are of different models.")
        columns = order + [names[name] for name in order]
        values = own.frame[columns].to_numpy(float)[-len(draws) :]
        if (spoilt := np.argwhere(~np.isfinite(values))).size:
            row, column = spoilt[0]
            raise ValueError(
                f"{own.path}: line {own.frame.index[row - len(draws)]} has no number for "
                f"{columns[column]}. Restore the file, or leave the diagnostic files out."
            )
        found.append(values)
    position, of_potential = np.split(np.array(found), 2, axis=2)
    dims = ("chain", "draw", "unconstrained_parameter")
    return {
        "unconstrained_draw": xr.Variable(dims, position),
        "gradient": xr.Variable(dims, -of_potential),
    }
