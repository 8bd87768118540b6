"""Checks of columns, for their values and size. Each error names the column and the remedy."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from .._utils.text import listing, plural
from .._utils.typing import Array, Mask
from ..exceptions import DataError
from .frames import as_label, level_codes

_NUMBER = re.compile(r"\s*[-+−]?(\d[\d.,' \u00a0]*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")
_MEASUREMENT = re.compile(r"\W*\d.*")  # such as "$12" or "70 kg"; a few of these may be bands
_FEW_LEVELS = 20
MAX_LEVELS = 1_000
MAX_COLUMNS = 2_000
MAX_CELLS = 500_000_000
FEWER = "Use fewer terms, levels or spline degrees of freedom."


def check_not_text_numbers(name: str, levels: Sequence[Any], *, declared: bool = False) -> None:
    """Refuse numbers held as text, which would become one dummy each.

    Two levels are the same model either way, and pass. So does a declared factor
    with few levels.
    """
    text = [level for level in levels if isinstance(level, str)]
    allowed = _FEW_LEVELS if declared else 2
    if not text or len(levels) <= allowed:
        return
    pattern = _NUMBER if len(levels) <= _FEW_LEVELS else _MEASUREMENT
    numeric = [level for level in levels if pattern.fullmatch(str(level))]
    if len(numeric) > len(levels) / 2:
        raise _text_error(name, text, f"If the values really are labels, write C({name}).")


def _text_error(name: str, text: Sequence[Any], alternative: str) -> DataError:
    parsed = pd.to_numeric(pd.Series(text, dtype=object), errors="coerce")
    unreadable = [value for value, bad in zip(text, parsed.isna(), strict=True) if bad]
    unreadable.sort(key=lambda value: bool(_NUMBER.fullmatch(str(value))))
    return DataError(
        f"Column {name!r} holds text where numbers are expected: {listing(unreadable or text)}. "
        "Convert it with pd.to_numeric, after recoding any separators, limits and missing-value "
        f"marks (read_csv takes decimal=, thousands= and na_values=). {alternative}".strip()
    )


def _check_rounding(name: str, levels: Sequence[Any]) -> None:
    fractions = np.unique([v for v in levels if isinstance(v, float) and abs(v) < 1e6])
    tolerance = 1e-13 * np.abs(fractions).max(initial=0)
    close = np.flatnonzero(np.diff(fractions) < tolerance)
    if len(close):
        pair = fractions[close[0] : close[0] + 2]
        raise DataError(
            f"Column {name!r} has levels that differ only by rounding error: "
            f"{listing(pair)}. Round it, as with .round(8)."
        )


def check_labels(name: str, levels: Sequence[Any]) -> None:
    """Refuse labels that differ only by case, spaces or rounding, and the missing mark '.'."""
    _check_rounding(name, levels)
    spellings: dict[str, list[str]] = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            folded = unicodedata.normalize("NFKC", level).casefold()
            spellings["".join(folded.split())].append(level)
    if not spellings:
        return
    numbers = [level for level in levels if isinstance(level, int | float)]
    twins = [v for v in numbers if str(v).removesuffix(".0").casefold() in spellings]
    if twins:
        raise DataError(
            f"Column {name!r} has {listing(twins)} both as a number and as text. Give the whole "
            "column one type, in both sources, or rename them if they really differ."
        )
    for key, variants in spellings.items():
        if key == ".":
            raise DataError(
                f"Column {name!r} has the label {variants[0]!r}, which usually marks a missing "
                "value. Replace it with NaN, or with a word if it is a real level."
            )
        if len(variants) > 1:
            raise DataError(
                f"Column {name!r} has labels that differ only by case or spaces: "
                f"{listing(variants)}. Merge them (.str.strip().str.lower()), or rename them "
                "if they really differ."
            )


def check_level_count(name: str, levels: Sequence[Any], rows: int) -> None:
    if len(levels) > min(MAX_LEVELS, max(_FEW_LEVELS, rows / 2)):
        raise DataError(
            f"{name!r} has {len(levels):,} levels in {rows:,} rows ({listing(levels, 3)}), "
            f"like an identifier; a factor may have up to {MAX_LEVELS:,}, and fewer than half "
            "its rows. Remove it, merge its levels, or pass it as groups= if it marks clusters."
        )


def check_finite(name: str, values: Array) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        finite_rows = finite.reshape(len(values), -1).all(axis=1)
        rows = int((~finite_rows).sum())
        raise DataError(
            f"{name!r} is not finite in {plural(rows, 'row')}: "
            f"{listing(np.unique(values[~finite]))}. Correct the values, or choose a "
            "transformation that suits them all. Set them to NaN only if they are truly missing: "
            "leaving out real values, such as zeros under a log, biases the effect."
        )


def _floats(column: pd.Series) -> Array:
    plain = isinstance(column.dtype, np.dtype)
    values: Array = column.to_numpy(float) if plain else column.to_numpy(float, na_value=np.nan)
    return values


def as_numbers(name: str, column: pd.Series, alternative: str = "") -> Array:
    """A normalised column as floats, NaN where missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(column.cat.remove_unused_categories().cat.categories)
        if not all(isinstance(level, int | float | np.number | np.bool_) for level in levels):
            raise _text_error(name, levels, alternative)
        column = column.astype(object)
    elif column.dtype.kind in "mM":
        raise date_error(name)
    values = _floats(column)
    if np.isinf(values).any():
        check_finite(name, values[~np.isnan(values)])
    return values


def date_error(name: str) -> DataError:
    return DataError(
        f"Column {name!r} holds dates or durations. Convert it to a number, such as days "
        "since a start date."
    )


def _levels(name: str, column: pd.Series) -> list[Any]:
    levels = level_codes(column)[1]
    levels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in levels]
    check_labels(name, levels)
    return levels


def equals(name: str, column: pd.Series, marker: Any, option: str) -> tuple[Mask, Any]:
    """The rows that hold the value that ``option`` gives, which must occur; and that value."""
    codes, levels = level_codes(column)
    value = as_label(marker)
    check_labels(name, levels)
    if column.dtype.kind == "f" and isinstance(value, float):
        value = as_label(column.dtype.type(value))  # to the column's precision, as == would
    if not pd.api.types.is_scalar(value) or pd.isna(value) or value not in levels:
        raise DataError(
            f"{option}={marker!r} does not occur in column {name!r}. "
            f"Choose from its values, {listing(_levels(name, column))}."
        )
    return codes == levels.index(value), value


def as_indicator(name: str, column: pd.Series, marker: Any, option: str) -> tuple[Array, str]:
    """Code a two-level column as 1 where it equals ``marker``, 0 elsewhere, NaN if missing.

    Also returns the marker as text. ``option`` is the argument that supplies it.
    """
    if marker is None and column.dtype.kind in "fiub":
        coded = _floats(column)
        if ((coded == 0) | (coded == 1) | np.isnan(coded)).all():
            return coded, "True" if column.dtype.kind == "b" else "1"
    levels = _levels(name, column)
    if len(levels) > 2:
        if option == "treated":
            remedy = "Name two arms with treated= and control=, keep two of them with subset="
        else:
            remedy = "Keep two of them with subset="
        raise DataError(
            f"Column {name!r} must have two levels but has {len(levels):,}: {listing(levels)}. "
            f"{remedy}, or recode it to 0 and 1."
        )
    if marker is None:
        if not all(level in (0, 1) for level in levels):
            examples = " or ".join(f"{option}={listing([level])}" for level in levels)
            raise DataError(
                f"Column {name!r} has the values {listing(levels)}, not 0 and 1. Say which "
                f"one is meant with {option}=, as in {examples}."
            )
        return as_numbers(name, column), "1"
    values, marker = equals(name, column, marker, option)
    return np.where(column.isna(), np.nan, values), str(marker)


def fits(rows: int, columns: int) -> bool:
    return columns <= MAX_COLUMNS and rows * columns <= MAX_CELLS


def check_size(what: str, rows: int, columns: int, remedy: str) -> None:
    if not fits(rows, columns):
        raise DataError(
            f"{what} would have {columns:,} columns on {rows:,} rows; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. {remedy}"
        )


@contextmanager
def within_memory(rows: int, columns: int) -> Iterator[None]:
    """Turn running out of memory into an error that gives the design's size and a remedy."""
    try:
        yield
    except MemoryError as error:
        raise DataError(
            f"Ran out of memory on a design of {columns:,} columns on {rows:,} rows "
            f"({8 * rows * columns / 1e6:,.0f} MB a copy, and several copies are needed). Use "
            "fewer terms, levels or sieve pieces, a random sample of the cohort, or a smaller "
            "n_jobs."
        ) from error
