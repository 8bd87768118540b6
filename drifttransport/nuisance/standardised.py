"""Give a forest its data in standard units, so that the user's units cannot change its fit.

Trees ignore units in principle only. scikit-learn's work in single precision, and skip gaps under
1e-7 and variances under 2e-16. LightGBM's bins always break at zero.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.typing import Array
from .protocols import Constant, Predictor, RandomLearner

_LARGEST = 1e30  # single precision ends at 3e38


@dataclass(frozen=True, eq=False)
class _Scale:
    """Each column's median and typical distance from it, which no outlier can move."""

    centre: Array
    unit: Array

    @classmethod
    def of(cls, columns: Array) -> "_Scale":
        centre = np.quantile(columns, 0.5, axis=0, method="lower")
        unit = np.ones(len(centre))
        for j, column in enumerate(columns.T):
            distances = np.abs(column[column != centre[j]] - centre[j])
            if len(distances):
                unit[j] = np.median(distances)
        return cls(centre, unit)

    def __call__(self, columns: Array) -> Array:
        """Single precision drops the rounding errors that would break ties between splits."""
        standard = ((columns - self.centre) / self.unit).clip(-_LARGEST, _LARGEST)
        return standard.astype(np.float32).astype(float)


@dataclass(frozen=True, eq=False)
class _Forest:
    forest: Any
    scale: _Scale
    origin: float
    unit: float

    def predict(self, features: Array) -> Array:
        return np.asarray(self.origin + self.unit * self.forest.predict(self.scale(features)))

    def smoother(self, training_features: Array, training_weights: Array, features: Array) -> Any:
        training = self.scale(training_features)
        return self.forest.smoother(training, training_weights, self.scale(features))


@dataclass(frozen=True, eq=False)
class Standardised:
    """A ``forest`` that is fitted in standard units, and predicts in the user's."""

    forest: RandomLearner

    def reseeded(self, seed: int) -> "Standardised":
        return Standardised(self.forest.reseeded(seed))

    def fit(
        self, features: Array, target: Array, weights: Array, *, binary: bool, start: Array | None
    ) -> Predictor:
        origin = 0.0
        unit = 1.0
        if not binary:
            target_scale = _Scale.of(target[:, None])
            origin = target_scale.centre.item()
            unit = target_scale.unit.item()
            target = target_scale(target[:, None])[:, 0]
        scale = _Scale.of(features)
        forest = self.forest.fit(scale(features), target, weights, binary=binary, start=start)
        if isinstance(forest, Constant):
            return Constant(origin + unit * forest.value)
        return _Forest(forest, scale, origin, unit)
