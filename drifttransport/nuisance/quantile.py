"""Linear quantile regression, for the bounds."""

from dataclasses import dataclass

import numpy as np

from .._state import ignoring
from .._typing import Array
from .linear import least_squares
from .protocols import Predictor


@dataclass(frozen=True)
class QuantileLearner:
    """Linear quantile regression at ``level``."""

    level: float

    def fit(
        self, features: Array, target: Array, weights: Array, binary: bool, start: Array | None
    ) -> Predictor:
        from statsmodels.regression.quantile_regression import QuantReg

        fit = least_squares(features, target, weights)
        kept = np.delete(np.arange(features.shape[1]), fit.aliased)
        unit = float(np.std(target)) or 1.0
        weights = weights / weights.mean()
        # The check loss is positively homogeneous, so weights may multiply the rows.
        model = QuantReg(weights * target / unit, weights[:, None] * features[:, kept])
        # An inexact quantile only widens the bounds, and its standard errors are not used.
        with ignoring("Maximum number of iterations|Convergence cycle"), np.errstate(all="ignore"):
            fit.coefficients[kept] = unit * model.fit(self.level).params
        return fit
