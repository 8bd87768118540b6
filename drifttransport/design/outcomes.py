"""Read and check the outcome."""

import numpy as np

from .._typing import Array
from ..exceptions import DataError


def outcome_levels(name: str, outcome: Array, n_trial: int) -> tuple[float, float] | None:
    if np.ptp(outcome[:n_trial]) == 0:
        raise DataError(
            f"The outcome {name!r} is constant ({outcome[0]:g}) in the trial, so there is no "
            "effect to estimate. Check the column, and any subset."
        )
    low, high = float(np.nanmin(outcome)), float(np.nanmax(outcome))
    return None if ((outcome > low) & (outcome < high)).any() else (low, high)


def check_not_outcome(names: list[str], matrix: Array, outcome: Array) -> None:
    for j in np.flatnonzero((matrix[:100] == outcome[:100, None]).all(axis=0)):
        if (matrix[:, j] == outcome).all() and np.ptp(outcome):
            raise DataError(
                f"The covariate {names[j]!r} equals the outcome. Remove it: covariates must be "
                "baseline variables."
            )
