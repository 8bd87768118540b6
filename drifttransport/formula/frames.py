"""Bring any table to one pandas frame, and any column to a few dtypes, changing no value."""

import decimal
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils.linalg import select_rows
from .._utils.state import ignoring
from .._utils.text import listing, suggestion
from .._utils.typing import Array, IntArray, Mask
from ..exceptions import DataError

COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_XPORT_ZERO = 2.0**-260  # what read_sas makes of a zero in a transport file
#: Numbers that other programs store for a missing value, and that can reach pandas as they are.
FOREIGN_MISSING = {
    -(2**31): "R's integer NA",
    -(2**63): "the NA of R's bit64, or NumPy's NaT",
    2**127: "Stata's missing float",
    2**1023: "Stata's missing double",
    -np.finfo(float).max: "SPSS's system-missing value",
}
_NUMBERS = (numbers.Real, decimal.Decimal, np.bool_)
#: Floats hold every whole number below this size.
EXACT = 2**53


def _restore_integers(frame: pd.DataFrame, data: Any) -> pd.DataFrame:
    """Read again any column of long integers that pandas rounded to make room for a gap."""
    for name, column in list(frame.items()):
        if column.dtype.kind == "f" and is_long(column) and np.ndim(data[name]) == 1:
            values = as_series(data[name])
            frame[name] = values if isinstance(data[name], pd.Series) else values.array
    return frame


def _columns(data: Mapping[Any, Any]) -> dict[Any, Any]:
    """pandas would read polars' and Arrow's columns through NumPy, losing zones and gaps."""
    columns = dict(data)
    for name, values in columns.items():
        if hasattr(values, "to_arrow") or hasattr(values, "to_pylist"):
            column = as_series(values)
            columns[name] = column.to_numpy() if column.dtype == object else column.array
    return columns


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas frame that shares no changes with the user's table, in either direction."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not COPY_ON_WRITE)
    if type(data).__module__.startswith("polars") and hasattr(type(data), "schema"):
        if hasattr(type(data), "collect"):  # a lazy frame
            data = data.collect()
        return pd.DataFrame({c.name: as_series(c) for c in data.get_columns()}, copy=False)
    if hasattr(data, "to_pandas") and hasattr(data, "schema"):
        is_arrow = type(data).__module__.startswith("pyarrow")
        frame = data.to_pandas(date_as_object=False) if is_arrow else data.to_pandas()
        return _restore_integers(frame, data)
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            frame = pd.DataFrame(_columns(data) if isinstance(data, Mapping) else data, copy=True)
            return _restore_integers(frame, data)
        except ValueError:
            sizes = {key: np.shape(data[key]) for key in data} if isinstance(data, Mapping) else {}
            raise DataError(
                f"The columns of {name} must be one-dimensional and equally long; "
                f"got {listing(sizes.items(), 12)}."
            ) from None
    raise DataError(
        f"{name} must be a pandas or polars frame, or a dict of columns; got {type(data).__name__}."
    )


def _ready_to_stack(frame: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    ready = frame.copy(deep=False)
    for name, column in frame.items():
        converted = for_stacking(column, other.get(name))
        if converted is not column:
            ready[name] = converted
    return ready


def _declared_levels(name: Any, *frames: pd.DataFrame) -> list[Any]:
    """A column's categories, from each frame in which it is categorical."""
    levels: list[Any] = []
    for frame in frames:
        if name in frame and isinstance(frame[name].dtype, pd.CategoricalDtype):
            levels.extend(frame[name].dtype.categories)
    return levels


def mark_sources(trial: pd.DataFrame, cohort: pd.DataFrame) -> tuple[pd.DataFrame, Mask]:
    """Stack two frames, and mark the trial's rows. A column categorical in either stays so."""
    for name, frame in (("data", trial), ("target", cohort)):
        if not len(frame):
            raise DataError(f"{name} has no rows. Pass the trial as data, the cohort as target.")
        if frame.columns.has_duplicates:
            repeated = listing(frame.columns[frame.columns.duplicated()])
            raise DataError(f"{name} has several columns named {repeated}. Rename them.")
    parts = [_ready_to_stack(trial, cohort), _ready_to_stack(cohort, trial)]
    with ignoring("The behavior of (DataFrame|array) concatenation"):  # of all-missing columns
        both = pd.concat(parts)
    for name in both.columns:
        declared = _declared_levels(name, trial, cohort)
        if declared and not isinstance(both[name].dtype, pd.CategoricalDtype):
            levels = list(dict.fromkeys([*declared, *both[name].dropna().unique()]))
            both[name] = pd.Categorical(both[name], levels)
    return both, np.arange(len(both)) < len(trial)


def remedy_for_unknown(frame: pd.DataFrame, name: Any) -> str:
    """What to do about a name that is not among the frame's columns."""
    if name in frame.index.names:
        return "It is in the index: call reset_index()."
    return suggestion(str(name), frame.columns)


def get_column(frame: pd.DataFrame, name: Any, where: str = "the data") -> pd.Series:
    if name not in frame.columns:
        remedy = remedy_for_unknown(frame, name)
        raise DataError(f"There is no column {name!r} in {where}. {remedy}")
    column = frame[name]
    if column.ndim > 1:
        raise DataError(f"There are several columns named {name!r} in {where}. Rename them.")
    return _without_arrow(column)


def decode(value: Any) -> Any:
    """Bytes, as ``read_sas`` returns them, as text."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")  # keeps distinct labels distinct


def as_label(value: Any) -> Any:
    """A plain Python value; blank text is missing."""
    if isinstance(value, np.floating):
        return widen(np.array([value])).item()
    if isinstance(value, np.integer | np.bool_ | np.str_):
        value = value.item()
    value = decode(value)
    return None if isinstance(value, str) and not value.strip() else value


def _numbers(codes: Any, labels: list[Any]) -> Any:
    """Python's numbers as a numeric column; None if that would merge long identifiers."""
    present = [label for label in labels if label is not None]
    floats = np.array([*labels, None], dtype=float)
    long = bool((np.abs(floats) >= EXACT).any()) and bool(np.isfinite(floats[:-1]).all())
    if present and all(isinstance(v, int) or (long and v == int(v)) for v in present):
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= min(present) and max(present) <= np.iinfo(dtype).max:
                filled = [0 if label is None else int(label) for label in labels]
                values = np.array([*filled, 0], dtype)  # a gap's code of -1 takes the last
                return integers(values[codes], np.isnan(floats)[codes])
        if len(np.unique(floats[~np.isnan(floats)])) < len(present):
            return None
    return floats[codes]


def _categorical(codes: Any, values: Any, *, declared: bool, ordered: bool = False) -> Any:
    """Build a factor from codes; undeclared numbers become a numeric column instead."""
    if values.dtype.kind == "f":
        values = values.to_numpy()
    labels = [as_label(value) for value in values]
    present = [label for label in labels if label is not None]
    numeric = all(isinstance(label, _NUMBERS) for label in present)
    if numeric and not declared:
        column = _numbers(codes, labels)
        if column is not None:
            return column
    levels = list(dict.fromkeys(present))
    if not declared:
        alike = numeric or all(isinstance(label, type(present[0])) for label in present)
        levels.sort(key=None if alike else str)
    position = {level: i for i, level in enumerate(levels)}
    recode = np.array([position.get(label, -1) for label in labels] + [-1])
    return pd.Categorical.from_codes(recode[codes], pd.Index(levels, dtype=object), ordered)


def without_foreign_missing(column: pd.Series) -> tuple[pd.Series, Any]:
    """A normalised column with any of `FOREIGN_MISSING` as missing, and the number found."""
    if column.dtype.kind not in "fi":
        return column, None
    values = np.asarray(column if isinstance(column.dtype, np.dtype) else column.dropna())
    if not len(values):
        return column, None
    for end in (np.fmin.reduce(values), np.fmax.reduce(values)):
        code = np.asarray(end).item()
        if code not in FOREIGN_MISSING:
            continue
        rest = column[column != code].astype(float)
        if (rest.abs() > abs(code) / 2).any():  # among others so large, it may be a number
            continue
        nullable = column.astype("Int64") if column.dtype.kind == "i" else column
        return nullable.mask((column == code).fillna(value=False)), code
    return column, None


def _is_boolean(column: pd.Series) -> bool:
    if column.dtype.kind == "O":
        return bool(pd.api.types.infer_dtype(column, skipna=True) == "boolean")
    return bool(column.dtype.kind == "b")


def _integer_values(column: pd.Series) -> Any:
    unsigned = column.dtype.kind == "u" and is_long(column)
    missing = column.isna().to_numpy()
    filled = column.fillna(0) if missing.any() else column
    return integers(filled.to_numpy(np.uint64 if unsigned else np.int64), missing)


def _float_values(column: pd.Series) -> Any:
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        values = column.to_numpy(f"f{min(dtype.itemsize, 8)}")
    else:
        plain = np.dtype(getattr(dtype, "numpy_dtype", dtype.type))
        values = column.to_numpy(plain, na_value=np.nan)
    if values.itemsize == 8 and (values == _XPORT_ZERO).any():
        return np.where(values == _XPORT_ZERO, 0, values)
    return values


def _object_values(column: pd.Series, name: Any) -> Any:
    try:
        codes, uniques = pd.factorize(column.to_numpy(object))
        return _categorical(codes, uniques, declared=False)
    except TypeError:
        odd = [value for value in column.dropna() if not isinstance(value, (str, *_NUMBERS))]
        raise DataError(
            f"Column {name!r} holds values such as {listing(odd[:2])}, which "
            "are neither numbers nor labels. Give it one plain value per row."
        ) from None


def _without_arrow(column: pd.Series) -> pd.Series:
    """Arrow-backed dates, durations and factors in pandas' own dtypes; others as they are."""
    dtype = column.dtype
    if not isinstance(dtype, pd.ArrowDtype):
        return column
    if dtype.kind not in "mM" and not hasattr(dtype.pyarrow_dtype, "ordered"):
        return column
    return as_series(column.array.__arrow_array__()).set_axis(column.index)


def normalise(column: pd.Series, name: Any) -> pd.Series:
    """Convert to floats, 64-bit integers, bool or categorical, on a fresh range index.

    No value changes, and floats keep their width, which decides how they compare with a cut-off.
    Missing values, Stata's objects among them, become NaN; integers and booleans with some become
    pandas' nullable kinds. Dates and durations pass through, for use inside expressions.
    """
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
        stata = [type(value).__name__ == "StataMissingValue" for value in column]
        column = pd.Series(np.where(stata, np.nan, column.to_numpy()), dtype=object)
    column = _without_arrow(column)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        values = _categorical(codes, dtype.categories, declared=True, ordered=dtype.ordered)
    elif dtype.kind in "mM":
        values = column.array
    elif dtype.kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers. Take their real part first.")
    elif _is_boolean(column):
        values = column.astype("boolean").array if column.hasnans else column.to_numpy(bool)
    elif dtype.kind in "iu":
        values = _integer_values(column)
    elif dtype.kind == "f":
        values = _float_values(column)
    else:
        values = _object_values(column, name)
    return pd.Series(values, name=name, copy=False)


def keep_rows(column: pd.Series, rows: Mask) -> pd.Series:
    """Select rows of a normalised column; one that no longer has gaps stops being nullable."""
    if not rows.all():
        (values,) = select_rows(rows, column.array)
        column = pd.Series(values, name=column.name, copy=False)
    plain = getattr(column.dtype, "numpy_dtype", None)
    return column if plain is None or column.hasnans else column.astype(plain)


def level_codes(column: pd.Series) -> tuple[IntArray, list[Any]]:
    """Codes for a normalised column, and the levels that occur: in its own order, or sorted."""
    if column.dtype.kind == "f":
        codes, levels = pd.factorize(column.to_numpy(float), sort=True)
        return codes, widen(levels.astype(column.dtype)).tolist()
    codes, levels = pd.factorize(column, sort=True)
    return codes, levels.tolist()


def as_vector(frame: pd.DataFrame, values: Any, name: str) -> pd.Series:
    """One value per row of the frame.

    A Series must have the frame's index: with another, order and labels could disagree.
    """
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        raise DataError(
            f"The index of {name} does not match the data's. Make it a column of the data, "
            "or pass an array in the data's row order."
        )
    if np.shape(values) != (len(frame),):
        raise DataError(
            f"{name} must have one value for each of the {len(frame):,} rows; "
            f"its shape is {np.shape(values)}."
        )
    return as_series(values)


def widen(values: Array) -> Array:
    """Narrow floats as the decimals that they print as: single-precision 6.7 becomes 6.7."""
    wide = values.astype(float)
    if values.dtype.itemsize >= 8:
        return wide
    digits = np.finfo(values.dtype).precision
    with np.errstate(all="ignore"):
        exact = wide
        magnitude = np.floor(np.log10(np.abs(exact)))
        for places in (digits + 1 - magnitude, digits - magnitude, digits - 1 - magnitude):
            up = 10 ** np.maximum(places, 0)
            down = 10 ** np.maximum(-places, 0)
            decimal = np.round(exact * up / down) * down / up
            wide = np.where(decimal.astype(values.dtype) == values, decimal, wide)
    return wide


def is_long(column: pd.Series) -> bool:
    """Whether a numeric column reaches sizes at which floats skip whole numbers."""
    if not column.notna().any():
        return False
    return max(-float(column.min()), float(column.max())) >= EXACT


def is_whole(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and bool((column % 1 == 0).all()) and not is_long(column)


def integers(values: Any, missing: Any) -> Any:
    """An integer array, nullable only if it must be."""
    return pd.arrays.IntegerArray(values, missing) if missing.any() else values


def as_series(values: Any) -> pd.Series:
    """A copy of any vector. Left to itself, pandas makes floats of integers beside a gap."""
    if isinstance(values, pd.Series):
        return values.copy()
    if hasattr(values, "to_arrow"):
        return _from_polars(values)
    if hasattr(values, "to_pylist"):
        column = values.to_pandas(date_as_object=False).copy()
    else:
        column = pd.Series(values, copy=True)
    given_dtype = getattr(values, "dtype", None)
    became_floats = column.dtype.kind == "f" and getattr(given_dtype, "kind", "") != "f"
    if became_floats and is_long(column):
        if hasattr(values, "to_pylist"):
            values = values.to_pylist()
        elif hasattr(values, "tolist"):
            values = values.tolist()
        return pd.Series(values, dtype=object)
    return column


def _from_polars(column: Any) -> pd.Series:
    dtype = column.dtype
    if type(dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), list(dtype.categories), ordered=True))
    if dtype.is_integer() and "128" not in str(dtype):
        values = integers(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
        return pd.Series(values, copy=True)
    zone = getattr(dtype, "time_zone", None)
    if zone is not None:  # NumPy is given the time in UTC
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    if dtype.is_float() or dtype.is_temporal():
        return pd.Series(column.to_numpy(), copy=True)
    return pd.Series(column.to_list(), dtype=object)


def as_timestamps(column: pd.Series) -> pd.Series:
    """Python's dates as pandas' own, which have ``.dt`` and compare with text."""
    is_dates = column.dtype == object and pd.api.types.infer_dtype(column) in ("date", "datetime")
    return pd.to_datetime(column) if is_dates else column


def for_stacking(column: pd.Series, other: pd.Series | None) -> pd.Series:
    """A column in a dtype that survives being stacked with the other frame's, if it has one."""
    dtype = column.dtype
    if other is not None and other.dtype == dtype:
        return column
    if dtype.kind in "iu" and is_long(column):
        return column.astype(object)
    narrow = dtype.kind == "f" and getattr(dtype, "itemsize", 8) < 8
    if narrow and other is not None:
        values = column.to_numpy(f"f{dtype.itemsize}", na_value=np.nan)
        return pd.Series(widen(values), column.index)
    if other is not None and other.dtype.kind == "M":
        column = as_timestamps(column)
    return _without_arrow(column)
