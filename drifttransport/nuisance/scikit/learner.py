"""A scikit-learn estimator as a learner."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import listing
from ..._typing import Array
from ...exceptions import DataError
from ..protocols import Constant, Predictor
from .forests import paper_forest, with_smoother


@dataclass(frozen=True, eq=False)
class _Fitted:
    estimator: Any
    names: list[str] | None
    probability: bool

    def predict(self, features: Array) -> Array:
        table = _table(features, self.names)
        if self.probability:
            values = self.estimator.predict_proba(table)[:, 1]
        else:
            values = self.estimator.predict(table)
        if not np.isfinite(values).all():
            raise DataError(
                f"{type(self.estimator).__name__} predicted values that are not finite. "
                "Choose another learner."
            )
        return np.array(values, dtype=float).reshape(len(features))


def _table(features: Array, names: list[str] | None) -> Any:
    if names is None:
        return features[:, 1:]
    import pandas as pd

    return pd.DataFrame(features[:, 1:], columns=names)


def _weight_arguments(estimator: Any, weights: Array) -> dict[str, Array]:
    """Route weights to an estimator, or to each step of a pipeline that takes them."""
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(estimator, "steps"):
        found = [
            {f"{name}__{key}": weights for key in _weight_arguments(step, weights)}
            for name, step in estimator.steps
            if hasattr(step, "fit")
        ]
        return {key: weights for step in found for key in step} if found[-1] else {}
    if hasattr(estimator, "refit") and hasattr(
        estimator, "estimator"
    ):  # a search hands its fit arguments on
        return _weight_arguments(estimator.estimator, weights)
    return {"sample_weight": weights} if has_fit_parameter(estimator, "sample_weight") else {}


class ScikitLearner:
    """A seeded clone of a scikit-learn estimator, cloned again for each fit."""

    def __init__(self, role: str, spec: Any, names: list[str], weighted: bool, seed: int) -> None:
        from sklearn.base import clone, is_classifier
        from sklearn.compose import ColumnTransformer

        if isinstance(spec, str):
            spec = paper_forest(role != "outcome")
        self.estimator = clone(spec)
        params = self.estimator.get_params(deep=True)
        unseeded = [k for k, v in params.items() if k.endswith("random_state") and v is None]
        self.estimator.set_params(**dict.fromkeys(unseeded, seed % 2**31))
        by_name = any(isinstance(value, ColumnTransformer) for value in params.values())
        self.names = names[1:] if by_name else None
        self.role = role
        self.classifier = is_classifier(self.estimator)
        kind = type(spec).__name__
        if (self.classifier or role != "outcome") and not hasattr(spec, "predict_proba"):
            raise ValueError(
                f"The {role} learner {kind} has no predict_proba. Use a classifier that gives "
                "probabilities."
            )
        if weighted:
            self._weights(np.ones(1), "weights=")

    def _weights(self, weights: Array, reason: str) -> dict[str, Array]:
        arguments = _weight_arguments(self.estimator, weights / weights.mean())
        if not arguments:
            raise ValueError(
                f"The {self.role} learner {type(self.estimator).__name__} takes no "
                f"sample_weight, so it cannot honour {reason}. Use one that does."
            )
        return arguments

    def fit(
        self, features: Array, target: Array, weights: Array, binary: bool, start: Array | None
    ) -> Predictor:
        from sklearn.base import clone

        if np.ptp(target) == 0:  # classifiers refuse a single class
            return Constant(float(target[0]))
        estimator = clone(self.estimator)
        arguments = (
            self._weights(weights, "the weights for missing outcomes") if np.ptp(weights) else {}
        )
        try:
            estimator.fit(_table(features, self.names), target, **arguments)
        except ValueError as error:
            given = "" if self.names is None else f" Its columns are {listing(self.names, 20)}."
            raise DataError(
                f"The learner {type(estimator).__name__} could not be fitted: {error} Its target "
                f"ran from {target.min():.3g} to {target.max():.3g}.{given} Change the learner."
            ) from error
        return with_smoother(_Fitted(estimator, self.names, self.classifier), estimator)
