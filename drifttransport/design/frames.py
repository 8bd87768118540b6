"""Bring any table to one pandas frame, and any column to one of three dtypes."""

import decimal
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing, suggestion
from .._typing import IntArray, Mask
from ..exceptions import DataError

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_XPORT_ZERO = 2.0**-260  # what read_sas makes of a zero in a transport file
_NUMBERS = (numbers.Real, decimal.Decimal, np.bool_)


def _from_polars(data: Any) -> pd.DataFrame:
    data = data.collect() if hasattr(type(data), "collect") else data
    columns = {}
    for column in data.get_columns():
        if column.dtype.is_numeric() or column.dtype.is_temporal():
            columns[column.name] = column.to_numpy()
        elif type(column.dtype).__name__ == "Enum":
            columns[column.name] = pd.Categorical(column.to_list(), list(column.dtype.categories))
        else:
            columns[column.name] = pd.Series(column.to_list(), dtype=object)
    return pd.DataFrame(columns)


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas frame that shares no changes with the user's table, in either direction."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPY_ON_WRITE)
    if type(data).__module__.startswith("polars") and hasattr(data, "schema"):
        return _from_polars(data)
    if hasattr(data, "to_pandas") and hasattr(data, "schema"):
        return data.to_pandas()
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data, copy=True)
        except ValueError:
            sizes = {key: np.shape(data[key]) for key in data} if isinstance(data, Mapping) else {}
            raise DataError(
                f"The columns of {name} must be one-dimensional and equally long; "
                f"got {listing(sizes.items(), 12)}."
            ) from None
    raise DataError(
        f"{name} must be a pandas or polars frame, or a dict of columns; got {type(data).__name__}."
    )


def mark_sources(trial: pd.DataFrame, cohort: pd.DataFrame) -> tuple[pd.DataFrame, Mask]:
    """Stack two frames, and mark the trial's rows. A column categorical in either stays so."""
    for name, frame in (("data", trial), ("target", cohort)):
        if not len(frame):
            raise DataError(f"{name} has no rows. Pass the trial as data, the cohort as target.")
        if frame.columns.has_duplicates:
            repeated = listing(frame.columns[frame.columns.duplicated()])
            raise DataError(f"{name} has several columns named {repeated}. Rename them.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # about the dtype of all-missing columns
        both = pd.concat([trial, cohort])
    for name in both.columns:
        dtypes = [frame[name].dtype for frame in (trial, cohort) if name in frame]
        declared = [v for d in dtypes if isinstance(d, pd.CategoricalDtype) for v in d.categories]
        if declared and not isinstance(both[name].dtype, pd.CategoricalDtype):
            levels = list(dict.fromkeys([*declared, *both[name].dropna().unique()]))
            both[name] = pd.Categorical(both[name], levels)
    return both, np.arange(len(both)) < len(trial)


def get_column(frame: pd.DataFrame, name: Any, where: str = "the data") -> pd.Series:
    if name not in frame.columns:
        in_index = name in frame.index.names
        remedy = "It is in the index: call reset_index()." if in_index else ""
        remedy = remedy or suggestion(str(name), frame.columns)
        raise DataError(f"There is no column {name!r} in {where}. {remedy}")
    column = frame[name]
    if column.ndim > 1:
        raise DataError(f"There are several columns named {name!r} in {where}. Rename them.")
    return column


def as_label(value: Any) -> Any:
    """Decode bytes, as ``read_sas`` returns them; blank text is missing."""
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")  # keeps distinct labels distinct
    return None if isinstance(value, str) and not value.strip() else value


def _categorical(codes: Any, values: Any, declared: bool, ordered: bool = False) -> Any:
    """Build a factor from codes; undeclared numbers become a numeric column instead."""
    labels = [as_label(value) for value in values]
    present = [label for label in labels if label is not None]
    if all(isinstance(label, _NUMBERS) for label in present):
        if not declared:
            return np.array([*labels, None], dtype=float)[codes]
    elif not all(isinstance(label, type(present[0])) for label in present):
        labels = [None if label is None else str(label) for label in labels]
    levels = list(dict.fromkeys(label for label in labels if label is not None))
    if not declared:
        levels.sort()
    position = {level: i for i, level in enumerate(levels)}
    recode = np.array([position.get(label, -1) for label in labels] + [-1])
    return pd.Categorical.from_codes(recode[codes], pd.Index(levels, dtype=object), ordered)


def normalise(column: pd.Series, name: Any) -> pd.Series:
    """Convert to float64, bool or categorical, on a fresh range index.

    Missing values become NaN; a boolean column with some becomes pandas' nullable boolean.
    Dates and durations pass through, for use inside expressions.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        values = _categorical(column.cat.codes.to_numpy(), dtype.categories, True, dtype.ordered)
    elif dtype.kind in "mM":
        values = column.array
    elif dtype.kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers. Take their real part first.")
    elif dtype.kind == "b" or (
        dtype.kind == "O" and pd.api.types.infer_dtype(column, skipna=True) == "boolean"
    ):
        values = column.astype("boolean").array if column.hasnans else column.to_numpy(bool)
    elif dtype.kind in "iuf":
        plain = isinstance(dtype, np.dtype)
        values = column.to_numpy(float) if plain else column.to_numpy(float, na_value=np.nan)
        if dtype.kind == "f" and (values == _XPORT_ZERO).any():
            values = np.where(values == _XPORT_ZERO, 0, values)
    else:
        try:
            codes, uniques = pd.factorize(column.to_numpy(object))
            values = _categorical(codes, uniques, declared=False)
        except TypeError:
            raise DataError(
                f"Column {name!r} holds values such as {listing(column.dropna()[:2])}, which "
                "are neither numbers nor labels. Give it one plain value per row."
            ) from None
    return pd.Series(values, name=name, copy=False)


def keep_rows(column: pd.Series, rows: Mask) -> pd.Series:
    """Select rows of a normalised column, and forget levels that no longer occur."""
    if not rows.all():
        column = column[rows].reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    return column.astype(bool) if column.dtype == "boolean" and not column.hasnans else column


def level_codes(column: pd.Series) -> tuple[IntArray, list[Any]]:
    """Codes for a normalised column, and the levels that occur: in its own order, or sorted."""
    codes, levels = pd.factorize(column, sort=True)
    return codes, levels.tolist()


def subset_mask(frame: pd.DataFrame, subset: Any) -> Mask:
    """Read statsmodels' ``subset``: a boolean per row, or index labels."""
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if isinstance(subset, str) or not np.iterable(subset):
        raise DataError(f"subset must be a boolean per row, or index labels; got {subset!r}.")
    if pd.api.types.infer_dtype(pd.Series(list(subset)[:1000]), skipna=True) == "boolean":
        return as_vector(frame, subset, "subset").astype("boolean").fillna(False).to_numpy(bool)
    labels = list(subset)
    unknown = [label for label in labels if label not in frame.index]
    if unknown or len(set(labels)) < len(labels):
        problem = f"labels not in the index: {listing(unknown)}" if unknown else "repeated labels"
        raise DataError(f"subset has {problem}. Pass a boolean per row instead.")
    return np.asarray(frame.index.isin(labels))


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
    if isinstance(values, pd.Series):
        return values.copy()
    return pd.Series(values.to_list() if hasattr(values, "to_arrow") else values, copy=True)
