"""Timing, and tables in Markdown."""

import os
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]


def cpu_seconds():
    """Those of this process and of its children, such as a C compiler."""
    return sum(os.times()[:4])


def number(value):
    if isinstance(value, str):
        return value
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if np.isfinite(value) and 1000 <= abs(value) < 1e7:
        return f"{float(f'{value:.3g}'):,.0f}"
    return f"{value:.3g}"


def table(header, rows):
    lines = [_line(header), "|" + "---|" * len(header)]
    for row in rows:
        lines.append(_line(row))
        print(lines[-1], flush=True)
    return "\n".join(lines)


def _line(cells):
    return "| " + " | ".join(map(number, cells)) + " |"
