"""What every learner offers. Features are a design matrix with the intercept first."""

from typing import Protocol

from .._typing import Array


class Predictor(Protocol):
    def predict(self, features: Array) -> Array: ...


class Learner(Protocol):
    def fit(
        self, features: Array, target: Array, weights: Array, binary: bool, start: Array | None
    ) -> Predictor: ...
