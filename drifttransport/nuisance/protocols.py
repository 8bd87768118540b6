"""What every learner offers. Features are a design matrix with the intercept first."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from .._utils.typing import Array


class Predictor(Protocol):
    """A fitted model. A forest also has ``smoother``, which reuses its leaves."""

    def predict(self, features: Array) -> Array: ...


class Learner(Protocol):
    def fit(
        self, features: Array, target: Array, weights: Array, *, binary: bool, start: Array | None
    ) -> Predictor: ...


@runtime_checkable
class RandomLearner(Learner, Protocol):
    """A learner whose fits depend on a seed."""

    def reseeded(self, seed: int) -> "RandomLearner": ...


@dataclass(frozen=True)
class Constant:
    value: float

    def predict(self, features: Array) -> Array:
        return np.full(len(features), self.value)
