"""Evaluate and check patsy factors one at a time, before any matrix is built."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from .._checks import listing, plural
from .._typing import Array, Mask
from ..exceptions import DataError, FormulaError
from . import columns
from .frames import normalise
from .limits import check_size

FEWER = "Use fewer terms, levels or spline degrees of freedom."


@contextmanager
def explained(what: str, data: pd.DataFrame) -> Iterator[None]:
    """Turn whatever evaluating a user's code raises into an error about that code."""
    try:
        with np.errstate(all="ignore"):  # non-finite results are reported by name
            yield
    except (DataError, FormulaError, MemoryError):
        raise
    except Exception as error:
        for name, column in data.items():
            if column.dtype.kind == "O" and name in what:
                columns.check_not_text_numbers(name, list(column.unique()))
        cause = error.__cause__ or error
        raise FormulaError(
            f"Cannot evaluate {what!r}: {getattr(cause, 'message', None) or cause}. "
            "Check the expression, and the type and range of its columns."
        ) from None


def evaluate(factor: Any, data: pd.DataFrame, env: patsy.EvalEnvironment) -> tuple[Any, bool]:
    """A factor's values, and whether ``C()`` marked them as categorical."""
    with explained(factor.name(), data):
        state: dict[str, Any] = {}
        for stage in range(factor.memorize_passes_needed(state, env)):
            factor.memorize_chunk(state, stage, data)
            factor.memorize_finish(state, stage)
        if state.get("transforms"):  # a spline's width shows on two rows
            shape = np.shape(factor.eval(state, data.iloc[:2]))
            check_size(repr(factor.name()), len(data), shape[1] if len(shape) > 1 else 1, FEWER)
        value = factor.eval(state, data)
        boxed = hasattr(value, "contrast") and hasattr(value, "levels")
        value = value.data if boxed else value
        shape = np.shape(value)
    if shape[:1] != (len(data),) or len(shape) > 2:
        raise FormulaError(
            f"{factor.name()!r} has shape {shape}, not one value for each of the {len(data):,} "
            "rows in use. Make it a column of the data."
        )
    if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(data.index):
        raise FormulaError(
            f"The index of {factor.name()!r} does not match the data's. Make it a column of "
            "the data, or have it give an array in the data's row order."
        )
    return value, boxed


def as_column(name: str, value: Any) -> pd.Series:
    return normalise(value if isinstance(value, pd.Series) else pd.Series(value), name)


class Checked(NamedTuple):
    """A factor's columns or levels, and its values if it is one numeric column."""

    width: int
    categorical: bool
    column: Array | None = None


def check(
    factor: Any,
    data: pd.DataFrame,
    env: patsy.EvalEnvironment,
    declared: Collection[str],
    in_trial: Mask,
) -> Checked:
    """Evaluate a covariate factor, and refuse one that is ambiguous or unusable."""
    name = factor.name()
    value, boxed = evaluate(factor, data, env)
    if np.ndim(value) == 2:
        with explained(name, data):
            matrix = np.asarray(value, dtype=float)
        columns.check_finite(name, matrix)
        return Checked(matrix.shape[1], False)
    column = as_column(name, value)
    if column.dtype.kind in "mM" and not boxed:
        raise columns.date_error(name)
    if column.dtype.kind == "f" and not boxed:
        columns.check_finite(name, column.to_numpy())
        return Checked(1, False, column.to_numpy())
    codes, uniques = pd.factorize(column)
    levels = list(uniques)
    if (codes < 0).any():
        raise DataError(
            f"{name!r} gives no level for {plural(int((codes < 0).sum()), 'row')}. "
            "Extend its levels or bins to cover every value."
        )
    if not boxed:
        columns.check_not_text_numbers(name, levels, getattr(value, "name", None) in declared)
    columns.check_level_count(name, levels, len(column))
    columns.check_labels(name, levels)
    lacking = np.bincount(codes[in_trial], minlength=len(levels)) == 0
    if lacking.any():
        raise DataError(
            f"{name!r} has levels in the cohort that the trial lacks: "
            f"{listing(uniques[lacking])} ({plural(int(lacking[codes].sum()), 'row')}). The "
            "trial says nothing about them. Merge them with other levels, leave those rows "
            "out with subset=, or remove the term."
        )
    return Checked(len(levels), True)
