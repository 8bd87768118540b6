"""The drift as a function of one covariate."""

import numpy as np
import pandas as pd

from .._checks import suggestion
from .._typing import Array
from ..design.build import Design
from ..design.drifts import Drift, LinearDrift
from ..design.frames import get_column, normalise
from ..exceptions import DataError

_MOST_ROWS, _POINTS = 300, 41


def drift_profile(
    design: Design, drift: Drift, covariate: str, covariance: Array | None
) -> pd.DataFrame:
    """The mean drift over (a spread of) cohort rows with the covariate set to each value."""
    sample = design.sample
    if isinstance(drift, LinearDrift) and covariate not in drift.basis.features.terms.columns:
        choices = drift.basis.features.terms.columns
        raise DataError(f"The drift does not use {covariate!r}. {suggestion(covariate, choices)}")
    positions, weights = design.positions[sample.cohort], sample.weights[sample.cohort]
    column = normalise(get_column(design.frame, covariate).iloc[positions], covariate).dropna()
    grid = list(column.drop_duplicates().sort_values())
    coded = any(covariate in name for name in design.features["drift"].terms.categorical)
    if column.dtype.kind in "fiu" and len(grid) > _POINTS and not coded:
        grid = list(np.linspace(grid[0], grid[-1], _POINTS))
    thin = np.unique(np.linspace(0, len(positions) - 1, _MOST_ROWS).astype(int))
    frame, weights = design.frame.iloc[positions[thin]].copy(), weights[thin] / weights[thin].sum()
    rows = []
    for value in grid:
        frame[covariate] = column.dtype.type(value) if column.dtype.kind == "f" else value
        se = np.nan
        if covariance is not None and isinstance(drift, LinearDrift):
            mean = weights @ drift.basis.transform(frame)
            se = np.sqrt(np.maximum(mean @ covariance @ mean, 0))
        rows.append((weights @ drift.on_frame(frame), se))
    index = pd.Index([str(value) for value in grid] if coded else grid, name=covariate)
    return pd.DataFrame(rows, index, ["drift", "se"])
