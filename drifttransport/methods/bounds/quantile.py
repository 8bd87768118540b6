"""Conditional quantiles for the bounds, where the outcome's spread changes with its mean."""

from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import quantile_position
from ..._utils.state import ignoring
from ..._utils.typing import Array, Mask
from ...nuisance.linear import least_squares
from ...nuisance.protocols import Predictor


@dataclass(frozen=True)
class QuantileLearner:
    """Linear quantile regression at ``level``."""

    level: float

    def fit(
        self, features: Array, target: Array, weights: Array, *, binary: bool, start: Array | None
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


class BandQuantiles:
    """The outcome's quantiles within bands of its fitted mean.

    Each is a value that occurred, so none can pass a floor or a ceiling. The bands are equally
    full, and number a quarter of the root of the ``training`` rows.
    """

    def __init__(self, outcome: Array, fitted: Array, weights: Array, training: Mask) -> None:
        self.count = max(1, round(np.sqrt(training.sum()) / 4))
        ordered = np.sort(fitted[training])
        edges = ordered[np.arange(1, self.count) * (len(ordered) - 1) // self.count]
        places = edges.searchsorted(fitted)
        used = np.flatnonzero(np.bincount(places[training]))
        band_of_place = used.searchsorted(np.arange(self.count)).clip(max=len(used) - 1)
        self._bands = band_of_place[places]
        bands = self._bands[training].astype(np.int16)
        order = outcome[training].argsort()
        order = order[bands[order].argsort(kind="stable")]
        self._values = outcome[training][order]
        self._mass = weights[training][order].cumsum()
        self._ends = np.r_[0, np.bincount(bands).cumsum()]

    def __call__(self, level: float) -> Array:
        """Each row's quantile."""
        mass = np.r_[0, self._mass][self._ends]
        shares = (mass[:-1] + level * np.diff(mass)) / mass[-1]
        positions = quantile_position(self._mass, shares)
        positions = positions.clip(self._ends[:-1], self._ends[1:] - 1)
        return self._values[positions][self._bands]
