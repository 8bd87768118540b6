"""Conversions between dtypes that neither move a value across a threshold nor merge two."""

from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array

#: Floats hold every whole number below this size.
EXACT = 2**53


def widen(values: Array) -> Array:
    """Narrow floats as the decimals that they print as: single-precision 6.7 becomes 6.7."""
    wide = values.astype(float)
    if values.dtype.itemsize >= 8:
        return wide
    digits = np.finfo(values.dtype).precision
    with np.errstate(all="ignore"):
        exact, magnitude = wide, np.floor(np.log10(np.abs(wide)))
        for places in (digits + 1 - magnitude, digits - magnitude, digits - 1 - magnitude):
            up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
            decimal = np.round(exact * up / down) * down / up
            wide = np.where(decimal.astype(values.dtype) == values, decimal, wide)
    return wide


def is_long(column: pd.Series) -> bool:
    """Whether a numeric column reaches sizes at which floats skip whole numbers."""
    return bool(column.notna().any() and max(-float(column.min()), float(column.max())) >= EXACT)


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
    column = pd.Series(values.to_pandas() if hasattr(values, "to_pylist") else values, copy=True)
    floats = getattr(getattr(values, "dtype", None), "kind", "") == "f"
    if column.dtype.kind == "f" and not floats and is_long(column):
        plain = getattr(values, "to_pylist", None) or getattr(values, "tolist", None)
        return pd.Series(plain() if plain else values, dtype=object)
    return column


def _from_polars(column: Any) -> pd.Series:
    dtype = column.dtype
    if type(dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), list(dtype.categories)))
    if dtype.is_integer() and "128" not in str(dtype):
        values = integers(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
        return pd.Series(values, copy=True)
    if dtype.is_float() or dtype.is_temporal():
        return pd.Series(column.to_numpy(), copy=True)
    return pd.Series(column.to_list(), dtype=object)


def for_stacking(column: pd.Series, other: pd.Series | None) -> pd.Series:
    """A column in a dtype that survives being stacked with the other frame's, if it has one."""
    dtype = column.dtype
    if other is not None and other.dtype == dtype:
        return column
    if dtype.kind in "iu" and is_long(column):
        return column.astype(object)
    narrow = dtype.kind == "f" and getattr(dtype, "itemsize", 8) < 8
    if narrow and other is not None and not isinstance(dtype, pd.ArrowDtype):
        values = column.to_numpy(f"f{dtype.itemsize}", na_value=np.nan)
        return pd.Series(widen(values), column.index)
    return column
