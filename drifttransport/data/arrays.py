"""Give plain arrays names, so that they take the same path as a formula and a frame."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataError
from ..formula.frames import as_frame, as_series
from ..formula.parsing import Formula


def _as_table(values: Any, argument: str, prefix: str) -> pd.DataFrame:
    if isinstance(values, pd.Series):
        return values.to_frame(f"{prefix}1" if values.name is None else str(values.name))
    if isinstance(values, pd.DataFrame | dict) or hasattr(type(values), "schema"):
        table = as_frame(values, argument)
        table.columns = [f"{prefix}{c + 1}" if isinstance(c, int) else str(c) for c in table]
        return table
    if np.ndim(values) not in (1, 2):
        raise DataError(f"{argument} must have one or two dimensions; got {np.ndim(values)}.")
    table = pd.DataFrame(as_series(values) if np.ndim(values) == 1 else values, copy=True)
    table.columns = [f"{prefix}{j + 1}" for j in range(table.shape[1])]
    return table


def _join(tables: dict[str, pd.DataFrame], originals: list[Any]) -> pd.DataFrame:
    """Put tables side by side. One name may occur twice only for the same values."""
    lengths = {argument: len(table) for argument, table in tables.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The arrays must have equally many rows; got {lengths}.")
    indexes = [v.index for v in originals if isinstance(v, pd.Series | pd.DataFrame)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError("The pandas inputs have different indexes. Align them, or pass arrays.")
    columns: dict[str, pd.Series] = {}
    for argument, table in tables.items():
        for name, column in table.reset_index(drop=True).items():
            first = columns.setdefault(name, column)
            if not first.equals(column):
                raise DataError(f"{argument} reuses the name {name!r} for other values. Rename it.")
    frame = pd.DataFrame(columns, index=pd.RangeIndex(max(lengths.values())), copy=False)
    return frame.set_axis(indexes[0]) if indexes else frame


def _without_ones(table: pd.DataFrame) -> tuple[str, ...]:
    """Column names, leaving out the constant that ``add_constant`` adds."""
    return tuple(name for name, column in table.items() if not column.isin([1]).all())


@dataclass(frozen=True)
class ArrayNames:
    """The names given to the columns of ``exog`` and ``exog_drift``."""

    exog: tuple[str, ...]
    drift: tuple[str, ...] | None

    def frame(self, exog: Any, exog_drift: Any) -> pd.DataFrame:
        """New data as a frame with those names."""
        tables = {}
        for argument, values, names, prefix in (
            ("newdata", exog, self.exog, "x"),
            ("exog_drift", exog_drift, self.drift, "z"),
        ):
            if values is None:
                continue
            if names is None:
                raise DataError("The model was built without exog_drift; do not pass one.")
            table = _as_table(values, argument, prefix)
            if isinstance(values, np.ndarray | list):
                if table.shape[1] != len(names):
                    raise DataError(
                        f"{argument} must have the {len(names)} columns it was fitted with; "
                        f"its shape is {np.shape(values)}."
                    )
                table.columns = list(names)
            tables[argument] = table
        return _join(tables, [exog, exog_drift])


def name_arrays(
    endog: Any,
    treatment: Any,
    exog: Any,
    source: Any,
    exog_drift: Any,
    *,
    drift_intercept: bool,
    others: list[Any],
    event: Any = None,
) -> tuple[Formula, pd.DataFrame, str, ArrayNames]:
    """The formula, frame and source column that say the same as the arrays.

    Any Series among the ``others`` must share the pandas inputs' index.
    """
    vectors = {"endog": endog, "treatment": treatment, "source": source}
    if event is not None:
        vectors["event"] = event
    tables = {"exog": _as_table(exog, "exog", "x")}
    for argument, values in vectors.items():
        table = _as_table(values, argument, argument)
        if table.shape[1] != 1:
            raise DataError(f"{argument} must be one column; its shape is {table.shape}.")
        default = "y" if argument == "endog" else argument
        tables[argument] = table.rename(columns={f"{argument}1": default})
    if exog_drift is not None:
        tables["exog_drift"] = _as_table(exog_drift, "exog_drift", "z")
    drift = tables.get("exog_drift", tables["exog"])
    formula = Formula(
        outcome=tuple(tables["endog"]),
        treatment=tuple(tables["treatment"]),
        covariates=_without_ones(tables["exog"]),
        drift=_without_ones(drift) if drift_intercept else tuple(drift),
        drift_intercept=drift_intercept,
        event=None if event is None else tuple(tables["event"]),
    )
    drift_names = None if exog_drift is None else tuple(drift)
    names = ArrayNames(exog=tuple(tables["exog"]), drift=drift_names)
    frame = _join(tables, [*vectors.values(), exog, exog_drift, *others])
    return formula, frame, tables["source"].columns[0], names
