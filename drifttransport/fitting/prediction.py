"""Conditional effects on new data."""

from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from .study import Study


def on_features(study: Study, frame: pd.DataFrame, function: Any) -> Array:
    """Apply ``function(features, rows)`` to the rows whose outcome features are known."""
    features = study.design.features["outcome"].transform(frame)
    rows = ~np.isnan(features).any(axis=1)
    values = np.full(len(frame), np.nan)
    if rows.any():
        values[rows] = function(features[rows], rows)
    return values
