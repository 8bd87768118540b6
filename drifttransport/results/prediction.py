"""Predicted conditional effects with their errors."""

import numpy as np
import pandas as pd

from .._checks import check_alpha
from .._typing import Array
from ..inference.intervals import symmetric_interval


class PredictionResults:
    """Conditional effects with pointwise errors, named as in statsmodels.

    Attributes
    ----------
    predicted_mean, se_mean : pandas.Series
        The predictions and their standard errors, on the index of the new data.
    df : float
        The degrees of freedom of the intervals' t reference.
    """

    def __init__(self, predicted_mean: pd.Series, se_mean: pd.Series, df: float) -> None:
        self.predicted_mean, self.se_mean, self.df = predicted_mean, se_mean, df

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits at level 1 - ``alpha``, in two columns."""
        mean, se = self.predicted_mean.to_numpy(), self.se_mean.to_numpy()
        return np.column_stack(symmetric_interval(mean, se, check_alpha(alpha), self.df))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``."""
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, self.predicted_mean.index, names)

    def __repr__(self) -> str:
        return f"<PredictionResults for {len(self.predicted_mean):,} rows; see summary_frame()>"
