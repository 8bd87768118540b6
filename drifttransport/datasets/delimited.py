"""Read known numeric columns from a text table, however a spreadsheet saved it."""

import codecs
import csv
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from .._utils.text import listing
from ..exceptions import DataError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"BZh", b"\xfd7zXZ")
_MISSING = {"", "na", "nan", "n/a", "#n/a", "null", "."}
_WORDS = {"true": 1.0, "false": 0.0}
_HEADER_WITHIN = 30

Line = tuple[int, list[str]]


@dataclass(frozen=True)
class Field:
    """The values that a column can take; they settle what ``1,234`` means.

    A ``count`` may have decimals, but ``1,234`` among whole numbers is one of them.
    """

    low: float
    high: float
    whole: bool = False
    count: bool = False

    def read(self, cell: str, decimal: str) -> float | None:
        """The cell's value with this decimal mark, or None if that is not a possible one."""
        cell = cell.casefold()
        if cell in _MISSING:
            return np.nan
        other_mark = "," if decimal == "." else "."
        group = f"[ '’\u00a0\u202f{other_mark}]"  # what may separate thousands
        digits = rf"([1-9]\d{{0,2}}({group}\d{{3}})+|\d+)"
        if re.fullmatch(rf"[-+]?{digits}([{decimal}]\d*)?(e[-+]?\d+)?", cell):
            value = float(re.sub(group, "", cell).replace(",", "."))
        elif cell in _WORDS and self.high == 1:
            value = _WORDS[cell]
        else:
            return None
        if self.whole and not value.is_integer():
            return None
        return value if self.low <= value <= self.high else None


def _encoding(raw: bytes) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    if b"\0" in raw[:4]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _decode(raw: bytes, path: Path) -> str:
    if raw.startswith(_BINARY):
        raise DataError(f"{path} is a workbook or an archive. Save or unpack it as CSV.")
    try:
        return raw.decode(_encoding(raw))
    except UnicodeDecodeError:  # a code page; only ASCII names and numbers are used
        return raw.decode("latin-1")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip().strip("\ufeff\u200b") for cell in cells]


def _find_header(lines: list[str], wanted: list[str], path: Path) -> tuple[int, str, list[str]]:
    """The line and delimiter that give the most wanted names, below any title."""
    candidates = []
    for index, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in ",;\t| ":
            names = [cell.casefold() for cell in _split(line, delimiter)]
            candidates.append((index, delimiter, names))
    matches = [len(set(wanted) & set(names)) for _, _, names in candidates]
    index, delimiter, names = candidates[np.argmax(matches)]
    lacking = [name for name in wanted if name not in names]
    if lacking:
        raise DataError(
            f"{path} has no header with the columns {listing(lacking, 10)}; the nearest is line "
            f"{index + 1}, {lines[index][:80]!r}. Use a table whose first row names them."
        )
    repeated = [name for name in wanted if names.count(name) > 1]
    if repeated:
        raise DataError(f"{path} has several columns named {listing(repeated)}. Keep one of each.")
    return index, delimiter, names


def _has_row_names(rows: list[Line], width: int) -> bool:
    """Whether each row starts with a name of its own that has no header, as R writes them."""
    if not all(len(cells) == width + 1 for _, cells in rows):
        return False
    if not any(cells[-1] for _, cells in rows):  # only a trailing delimiter
        return False
    return len({cells[0] for _, cells in rows}) == len(rows)


def _align(rows: list[Line], header: list[str], path: Path) -> list[Line]:
    """Give every row one cell per name, or say which row cannot have that."""
    while not header[-1]:
        header = header[:-1]
    width = len(header)
    if _has_row_names(rows, width):
        return [(number, cells[1:]) for number, cells in rows]
    for number, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise DataError(
                f"Line {number} of {path} has {len(cells)} cells under {width} names: "
                f"{listing(cells, 3)}. Remove notes and totals, and quote any decimal commas."
            )
    return rows


def _read_column(name: str, field: Field, cells: dict[int, str], path: Path) -> list[float | None]:
    point = [field.read(cell, ".") for cell in cells.values()]
    comma = [field.read(cell, ",") for cell in cells.values()]
    if field.count and any(cell.isdigit() for cell in cells.values()):
        for mark, values in ((".", point), (",", comma)):
            has_decimals = any(mark in cell for cell in cells.values() if cell != ".")
            if None not in values and not has_decimals:
                return values
    both_possible = None not in point and None not in comma
    best = min(point, comma, key=lambda values: values.count(None))
    for (number, cell), value, first, second in zip(cells.items(), best, point, comma, strict=True):
        where = f"Line {number} of {path} has {cell!r} in column {name!r}"
        if value is None:
            kind = "a whole number" if field.whole else "a number"
            raise DataError(
                f"{where}, which must be {kind} from {field.low:g} to {field.high:g}, with one "
                "decimal mark throughout. Correct it, or leave the cell empty if it is missing."
            )
        if both_possible and first and second and abs(first - second) > 0:
            raise DataError(
                f"{where}, which could be {first:g} or {second:g}. Save the file without "
                "thousands separators."
            )
    return best


def read_fields(path: str | os.PathLike[str], fields: Mapping[str, Field]) -> pd.DataFrame:
    """Read the named columns, whatever their case and order; others are ignored."""
    path = Path(path).expanduser()
    text = _decode(path.read_bytes(), path).rstrip("\x1a\0")
    lines = re.split(r"\r\n|\r|\n", text)
    try:
        start, delimiter, header = _find_header(lines, list(fields), path)
        numbered = list(enumerate(lines, 1))
        rows = [(number, _split(line, delimiter)) for number, line in numbered[start + 1 :]]
    except csv.Error as error:
        raise DataError(f"{path} is not a text table ({error}). Save it as CSV.") from None
    rows = [(number, cells) for number, cells in rows if any(cells)]
    if not rows:
        raise DataError(f"{path} has a header but no rows. Export the whole table.")
    rows = _align(rows, header, path)
    columns = {}
    for name, field in fields.items():
        position = header.index(name)
        by_line = {number: cells[position] for number, cells in rows}
        columns[name] = _read_column(name, field, by_line, path)
    frame = pd.DataFrame(columns, dtype=float)
    empty = frame.columns[frame.isna().all()]
    if len(empty):
        raise DataError(f"{path} has no values under {listing(empty)}. Export them again.")
    whole = [name for name, field in fields.items() if field.whole and frame[name].notna().all()]
    return frame.astype(dict.fromkeys(whole, "int64"))
