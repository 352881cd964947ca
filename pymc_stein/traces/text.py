"""Read a table of numbers from a text file, however a program or a spreadsheet saved it."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[+-]?((\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?|inf|nan)|na|true|false", re.I)
_CELL_ERROR = re.compile(r"#([^\s\d,;|][^\s,;|]*[!?]|N/?[ADV]\b)|#{3,}(?=[,;|\t][-+]?\d)")
"""What a spreadsheet writes for a number that it lacks, such as ``#NUM!``, in any language."""

_COMMENT = re.compile(
    rf'\s*"?(?!(?:{_CELL_ERROR.pattern})"?([,;|\t]|$| +[-+]?\d))#|\s*"?sep=.?"?\s*$'
)
_BLANK = re.compile(r'[\s,;|"]*|```\w*\s*')
_EXACT = {"float_precision": "round_trip"} if np.lib.NumpyVersion(pd.__version__) < "3.1.0" else {}
"""Before that release, pandas parsed the last digit loosely."""

_LOOKED_AT = 50
"""The lines from which the delimiter and the number of fields are read."""


@dataclass
class TextTable:
    """A file's columns, and its comments, each with the number of rows above it."""

    path: Path
    frame: pd.DataFrame
    comments: list[tuple[int, str]]
    ends_abruptly: bool
    """Whether the file stops on a row, with no line end."""


def _decoded(path: Path) -> str:
    raw = path.read_bytes()
    try:
        raw = gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw
        marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
        if marked is None and 0 in raw[:2]:  # UTF-16 with no mark
            marked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
        # A legacy code page can change only the names, and Windows' is the usual one.
        text = raw.decode(marked or ("utf-8" if _is_utf8(raw) else "cp1252"))
    except (UnicodeDecodeError, EOFError, OSError) as error:
        raise ValueError(f"{path} is not a trace: it is cut off, or not text ({error}).") from None
    if "\0" in text:
        raise ValueError(f"{path} is not a trace: it is neither text, netCDF nor Zarr.")
    return text.replace("\ufeff", "").replace("\u2212", "-").replace("\xa0", " ").rstrip("\x1a")


def _is_utf8(raw: bytes) -> bool:
    return raw.decode("utf-8", "ignore").encode() == raw


def read_text(path: Path) -> TextTable:
    """Read a file that has one line of names, and under it rows of numbers."""
    lines = _decoded(path).replace("\r\n", "\n").replace("\r", "\n").split("\n")
    remarks = {k: line for k, line in enumerate(lines, 1) if _COMMENT.match(line)}
    kept = [k for k, line in enumerate(lines, 1) if k not in remarks and not _BLANK.fullmatch(line)]
    if len(kept) < 2:
        raise ValueError(f"{path} has no draws: it needs a line of names, and rows under it.")
    body = [lines[k - 1].strip(" ") for k in kept]
    delimiter = _delimiter(body[-_LOOKED_AT:])
    first, width = _first_row(path, body, delimiter)
    names = _fields(body[first - 1], delimiter)
    rows = body[first:]
    numbers = np.array(kept[first:])
    _check_widths(path, rows, numbers, delimiter, width)
    if numbers[-1] == len(lines) and _stops_short(rows, delimiter):
        raise ValueError(
            f"{path}: the last line seems cut off within a number. Remove it, or if it is whole "
            "end it with a line break."
        )
    frame = _named(path, _parsed(path, rows, numbers, delimiter), names)
    frame.index = numbers  # So that a later message can name the line.
    comments = [(int(np.searchsorted(numbers, k)), text) for k, text in remarks.items()]
    return TextTable(path, frame, comments, numbers[-1] == len(lines))


def _delimiter(lines: list[str]) -> str:
    """Choose what most lines have. A comma comes last but for a space: it may be a decimal one."""
    return next((d for d in "\t;|, " if 2 * sum(d in line for line in lines) > len(lines)), ";")


def _fields(line: str, delimiter: str) -> list[str]:
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [field.strip() for field in fields]


def _first_row(path: Path, lines: list[str], delimiter: str) -> tuple[int, int]:
    """Return the first line of numbers, and the usual number of fields."""
    some = lines[max(len(lines) - _LOOKED_AT, len(lines) // 2) :]
    [(width, _)] = Counter(len(_fields(line, delimiter)) for line in some).most_common(1)

    def numbers_in(line: str) -> set[int]:
        return {k for k, field in enumerate(_fields(line, delimiter)) if _NUMBER.fullmatch(field)}

    usual = max(map(numbers_in, some[:3]), key=len)

    def names_in(line: str) -> int:
        fields = _fields(line, delimiter)
        cells = [field for k, field in enumerate(fields) if k in usual and re.search(r"\w", field)]
        return sum(not (_NUMBER.fullmatch(cell) or _CELL_ERROR.fullmatch(cell)) for cell in cells)

    first = next((k for k, line in enumerate(lines) if 2 * len(numbers_in(line)) > len(usual)), 0)
    # Rows with empty or spoilt cells may come before that one. They are no header.
    while first > 1 and (
        not names_in(lines[first - 1])
        or (numbers_in(lines[first - 1]) and names_in(lines[first - 2]) == len(usual))
    ):
        first -= 1
    if not first or not names_in(lines[first - 1]):
        raise ValueError(f"{path} is not a table of draws: it needs names, and numbers under them.")
    return first, width


def _check_widths(
    path: Path, rows: list[str], numbers: np.ndarray, delimiter: str, width: int
) -> None:
    plain = delimiter != " " and not any('"' in row for row in rows)
    counts = [row.count(delimiter) + 1 if plain else len(_fields(row, delimiter)) for row in rows]
    if (wrong := np.flatnonzero(np.array(counts) != width)).size:
        k = wrong[0]
        cut = k == len(rows) - 1 and counts[k] < width
        raise ValueError(
            f"{path}: line {numbers[k]} has {counts[k]} fields, and the others {width}."
            + " The last line is cut off: remove it, or let the run finish." * bool(cut)
        )


def _stops_short(rows: list[str], delimiter: str) -> bool:
    """Tell whether the very last field is shorter than any of the many above it."""
    *others, last = (len(row) - row.rfind(delimiter) for row in rows)
    return len(others) >= _LOOKED_AT and last < min(others)


def _parsed(path: Path, rows: list[str], numbers: np.ndarray, delimiter: str) -> pd.DataFrame:
    text = "\n".join(rows)
    commas = delimiter != "," and re.search(r"\d,\d", text) is not None
    frame = pd.read_csv(
        io.StringIO(text),
        sep=delimiter,
        header=None,
        decimal="," if commas else ".",
        skipinitialspace=True,
        **_EXACT,
        low_memory=False,
    )
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        cells = frame[name].astype(str).str.strip()
        numeric = cells.str.contains(r"^[-+(]?[\d.,]").to_numpy(bool, na_value=False)
        if 2 * numeric.sum() > len(cells):
            frame[name] = _numbers(path, cells.where(frame[name].notna()), numbers, commas)
    return frame


def _numbers(path: Path, cells: pd.Series, numbers: np.ndarray, commas: bool) -> pd.Series:
    """Convert a column that pandas would not, or name the cell that stops it."""
    plain = cells.str.translate(str.maketrans(",.", ".,")) if commas else cells
    values = pd.to_numeric(plain, errors="coerce")
    if (wrong := np.flatnonzero(values.isna() & cells.notna())).size:
        mark = "comma" if commas else "point"
        raise ValueError(
            f"{path}: line {numbers[wrong[0]]} has {cells.iloc[wrong[0]][:40]!r}, which is not a "
            f"number with a decimal {mark} and no other separator."
        )
    return plain.astype(float)


def _named(path: Path, frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Give the columns their names. R writes none for its row numbers."""
    names = _rejoined(names)
    while frame.shape[1] > len(names) and frame.iloc[:, -1].isna().all():
        frame = frame.iloc[:, :-1]
    if frame.shape[1] == len(names) + 1 and frame[0].dtype.kind == "i" and frame[0].is_unique:
        names = ["", *names]
    if any(names[frame.shape[1] :]) or len(names) < frame.shape[1]:
        raise ValueError(f"{path} has {len(names)} names, and {frame.shape[1]} fields in each row.")
    # Stan's own columns are known by name, and a spreadsheet's user may have changed the case.
    names = [name.lower() if name.endswith("__") and name.isupper() else name for name in names]
    frame = frame.set_axis(names[: frame.shape[1]], axis=1)
    return frame.loc[:, frame.columns != ""] if any(names) else frame


def _rejoined(names: list[str]) -> list[str]:
    """Mend ``x[1,2]``, where it was written between commas with no quotes."""
    result: list[str] = []
    for name in names:
        if result and result[-1].count("[") > result[-1].count("]"):
            result[-1] += f",{name}"
        else:
            result.append(name)
    return result
