"""Check a factor's values, and code them as numbers or levels for patsy."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing, plural
from .._typing import Mask
from ..exceptions import DataError
from . import columns
from .factors import Factor, Value
from .frames import as_label, level_codes


def _check_covered(name: str, column: pd.Series) -> None:
    if column.hasnans:
        raise DataError(
            f"{name!r} gives no level for {plural(int(column.isna().sum()), 'row')}. "
            "Extend its levels or bins to cover every value."
        )


def learn_levels(factor: Factor, value: Value, declared: bool, in_trial: Mask) -> list[Any] | None:
    """A categorical factor's levels, or None for numbers. Refuses ambiguous or unusable ones."""
    name, column = factor.name, value.values
    if column.ndim == 2 or (column.dtype.kind in "fiu" and not value.boxed):
        return None
    if column.dtype.kind in "mM" and not value.boxed:
        raise columns.date_error(name)
    _check_covered(name, column)
    codes, levels = level_codes(column)
    if not value.boxed:
        columns.check_not_text_numbers(name, levels, declared)
    columns.check_level_count(name, levels, len(column))
    columns.check_labels(name, levels)
    lacking = np.bincount(codes[in_trial], minlength=len(levels)) == 0
    if lacking.any():
        shown = listing(levels[j] for j in np.flatnonzero(lacking))
        raise DataError(
            f"{name!r} has levels in the cohort that the trial lacks: "
            f"{shown} ({plural(int(lacking[codes].sum()), 'row')}). The "
            "trial says nothing about them. Merge them with other levels, leave those rows "
            "out with subset=, or remove the term."
        )
    if value.levels is not None:
        return [as_label(level) for level in value.levels]
    if column.dtype.kind == "b":
        return [False, True]
    # One gap turns a column of codes into floats, which should not rename its levels.
    whole = column.dtype.kind == "f" and factor.coded and all(v.is_integer() for v in levels)
    return [int(level) for level in levels] if whole else levels


def as_levels(name: str, column: pd.Series, levels: list[Any]) -> pd.Categorical:
    """A normalised column on the given levels, which must cover it."""
    codes, found = level_codes(column)
    position = {level: j for j, level in enumerate(levels)}
    unknown = [level for level in found if level not in position]
    if unknown:
        raise DataError(
            f"{name!r} has the values {listing(unknown)}, which are not among its levels. "
            f"Recode them to {listing(levels)}."
        )
    recode = np.array([*(position[level] for level in found), -1])
    return pd.Categorical.from_codes(recode[codes], pd.Index(levels, dtype=object))


def encode(factor: Factor, value: Value, levels: list[Any] | None) -> Any:
    """What patsy builds columns from: floats, or a categorical that carries its contrast."""
    name, values = factor.name, value.values
    if levels is not None:
        _check_covered(name, values)
        coded = as_levels(name, values, levels)
        coded.contrast = value.contrast
        return coded
    values = values if values.ndim == 2 else columns.as_numbers(name, values)
    columns.check_finite(name, values[~np.isnan(values)] if factor.has_range else values)
    return values
