"""Read the source, the weights, the clusters and the known probabilities of treatment."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_number, listing
from .._typing import Array, IntArray, Mask
from ..exceptions import DataError
from .columns import as_indicator, as_numbers, check_labels
from .frames import keep_rows
from .roles import column_name
from .scope import Scope


def read_source(scope: Scope, name: Any, chosen: Mask, trial: Any) -> Array:
    """1 in the chosen rows of the trial, 0 in those of the cohort, and NaN elsewhere."""
    values = np.full(len(chosen), np.nan)
    values[chosen] = as_indicator(name, keep_rows(scope.column(name), chosen), trial, "trial")[0]
    for label, code in (("trial", 1), ("cohort", 0)):
        if not (values == code).any():
            raise DataError(
                f"Column {name!r} marks no row as the {label}'s. Stack both sources in "
                "the data, or pass the cohort as target=."
            )
    return values


def read_weights(scope: Scope, name: Any, chosen: Mask) -> Array:
    values = np.full(len(chosen), np.nan)
    values[chosen] = as_numbers(name, keep_rows(scope.column(name), chosen))
    if (values < 0).any():
        raise DataError(
            f"Column {name!r} has negative weights: {listing(np.unique(values[values < 0]))}. "
            "Weights must be zero or more; set a missing-value code to NaN."
        )
    return values


def read_clusters(scope: Scope, name: Any, positions: IntArray, n_trial: int) -> IntArray:
    column = scope.column(name).iloc[positions]
    codes, labels = pd.factorize(column.astype(float) if column.dtype.kind == "f" else column)
    check_labels(name, list(labels))
    for source, part in (("trial", codes[:n_trial]), ("cohort", codes[n_trial:])):
        if np.ptp(part) == 0:
            raise DataError(
                f"Column {name!r} has one cluster in the {source}, {listing(labels[part[:1]])}, "
                "which allows no standard error. If those rows are independent, give each its "
                "own label."
            )
    return np.asarray(codes)


def read_propensity(scope: Scope, value: Any, positions: IntArray, n_trial: int) -> Array | None:
    if value is None:
        return None
    if isinstance(value, numbers.Real):
        return np.full(len(positions), check_number("trial_propensity", value, 0, 1, strict=True))
    name = column_name(scope, value, "trial_propensity")
    values = as_numbers(name, scope.column(name).iloc[positions])
    valid = (values > 0) & (values < 1)
    trial = values[:n_trial]
    if not valid[:n_trial].all():
        raise DataError(
            f"Column {name!r} has {listing(np.unique(trial[~valid[:n_trial]]))} in the trial. "
            "Give every trial row its probability of treatment, strictly between 0 and 1."
        )
    if np.ptp(trial) == 0:
        return np.full(len(values), trial[0])
    return np.where(valid, values, np.nan)
