"""Frames that the user imputed: split them if they are stacked, and see where they differ."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.typing import Mask
from ..exceptions import DataError
from ..findings.rows import Counts
from .design import Design
from .roles import ModelOptions, add_option_column
from .subset import subset_mask

#: The column that numbers the imputations in mice, SAS, Stata and SPSS, and that of the person.
_NUMBERING = {
    ".imp": ".id",
    "x.imp": "x.id",
    "_imputation_": None,
    "_mi_m": "_mi_id",
    "_mj": "_mi",
    "imputation_": None,
}


def _numbering(frame: pd.DataFrame) -> tuple[Any, Any]:
    """The columns of the imputation's number and of the person; each may be None."""
    columns = {str(name).lower(): name for name in frame.columns}
    for number, person in _NUMBERING.items():
        if number in columns:
            return columns[number], columns.get(person or "")
    return None, None


def _with_vectors_as_columns(
    frame: pd.DataFrame, options: ModelOptions
) -> tuple[pd.DataFrame, ModelOptions]:
    frame = frame.copy(deep=False)
    changes: dict[str, Any] = {}
    for option in ("source", "weights", "groups", "strata", "trial_propensity"):
        value = getattr(options, option)
        if np.ndim(value):
            changes[option] = add_option_column(frame, value, option)
    if not (options.subset is None or callable(options.subset)):
        frame["(subset)"] = subset_mask(frame, options.subset)
        changes["subset"] = lambda rows: rows["(subset)"]
    return frame, replace(options, **changes)


def unstacked(
    frame: pd.DataFrame, options: ModelOptions
) -> tuple[list[pd.DataFrame], ModelOptions]:
    """A frame for each imputation, if this one has several stacked; and the options for those.

    Number 0 marks the original data, whose rows are used only for people whom an imputation does
    not repeat. A row with no number is in every imputation.
    """
    column, person = _numbering(frame)
    if column is None:
        return [frame], options
    numbers = pd.to_numeric(frame[column].astype(object), errors="coerce").to_numpy(float)
    if pd.Series(numbers[subset_mask(frame, options.subset)]).nunique() < 2:
        return [frame], options
    frame, options = _with_vectors_as_columns(frame, options)
    frames = []
    for number in np.unique(numbers[numbers > 0]):
        rows = (numbers == number) | np.isnan(numbers)
        if person is not None:
            repeated = frame[person].isin(frame[person][numbers == number]).to_numpy()
            rows |= (numbers == 0) & ~repeated
        frames.append(frame[rows])
    first = frames[0].index
    return [own.set_axis(first) if len(own) == len(first) else own for own in frames], options


def _values(design: Design) -> dict[str, np.ndarray]:
    """Each variable of the model, on the rows in use."""
    sample = design.sample
    positions = design.positions[: sample.nobs]
    names = (name for features in design.features.values() for name in features.terms.columns)
    values = {name: design.frame[name].to_numpy()[positions] for name in dict.fromkeys(names)}
    values[design.outcome.name] = sample.outcome[: sample.nobs]
    values[design.names.treatment] = sample.treatment[: sample.nobs]
    return values


def _counts(design: Design, rows: Mask) -> Counts:
    sample = design.sample
    return Counts(trial=int(rows[sample.trial].sum()), cohort=int(rows[sample.cohort].sum()))


def _same_rows(one: Design, other: Design) -> bool:
    if one.sample.n_trial != other.sample.n_trial:
        return False
    labels = [design.frame.index[design.positions] for design in (one, other)]
    return np.array_equal(one.positions, other.positions) and labels[0].equals(labels[1])


def differing_cells(designs: Sequence[Design]) -> dict[str, Counts] | None:
    """By column, the cells that differ between the frames; None if their rows do."""
    first = designs[0]
    each = [_values(design) for design in designs]
    for name, own in each[0].items():
        if not all(pd.Series(own).isin(other[name]).mean() > 0.02 for other in each):
            raise DataError(
                f"The frames share hardly any values of {name!r}, so they are not imputations of "
                "one data set. To join different people's rows, stack them with pd.concat."
            )
    if not all(_same_rows(first, design) for design in designs):
        return None
    found = {}
    for name in each[0]:
        codes, _ = pd.factorize(np.concatenate([values[name] for values in each]))
        differs = np.ptp(codes.reshape(len(designs), -1), axis=0) > 0
        if differs.any():
            found[name] = _counts(first, differs)
    return found
