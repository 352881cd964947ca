"""Why a row has no gain, in forms that can be saved and printed."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_stein.messages import listing

FIXED = "the model fixes its value"


def by_row(labels: Sequence[str], gain: np.ndarray, reasons: np.ndarray) -> dict[str, str]:
    """Return the reason of each row in which some gain is one. Rows are along the last axis."""
    plain = (gain == 1).reshape(-1, len(labels)).any(axis=0)
    return {labels[k]: reasons[k] for k in np.flatnonzero(plain).tolist()}


def as_lines(reasons: Mapping[str, str]) -> str:
    """Return one line for each row, since a netCDF attribute cannot be a dict."""
    return "\n".join(f"{label}: {reason}" for label, reason in reasons.items())


def footnotes(reasons: Mapping[str, Mapping[str, str]]) -> list[str]:
    """Return one line for each reason, from the reasons by column and then by row."""
    columns: dict[tuple[str, str], list[str]] = {}
    for column, own in reasons.items():
        for label, reason in own.items():
            columns.setdefault((label, reason), []).append(column)
    rows: dict[tuple[str, str], list[str]] = {}
    for (label, reason), names in columns.items():
        rows.setdefault((" and ".join(names), reason), []).append(label)
    return [f"{names} = 1 for {listing(own, 3)}: {reason}" for (names, reason), own in rows.items()]
