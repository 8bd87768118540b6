"""What fits each nuisance: a built-in linear model, or a scikit-learn estimator."""

import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol

import numpy as np

from .._checks import listing
from .._typing import Array
from ..exceptions import DataError
from .linear import least_squares, logistic

ROLES = ("outcome", "propensity", "sampling")
FOREST = {"n_estimators": 350, "max_depth": 5, "min_samples_leaf": 15}


@dataclass(frozen=True)
class Learners:
    """A learner for each nuisance.

    Each is ``"linear"`` (least squares or logistic regression on the covariates),
    ``"forest"``, patsy terms for a linear model of its own such as ``"age + I(age**2)"``, or
    a scikit-learn estimator or pipeline.

    Parameters
    ----------
    outcome
        For the outcome regressions of each source and arm. A classifier is accepted if the
        outcome is binary.
    propensity
        For P(treated | x) in each source. An estimator needs ``predict_proba``.
    sampling
        For P(trial | x). An estimator needs ``predict_proba``.

    Notes
    -----
    Estimators are cloned, and any ``random_state`` left at None is set from the model's.
    They are given the covariates' design matrix in the user's units, without an intercept:
    as an array, or as a frame if they hold a ``ColumnTransformer``.
    """

    _: KW_ONLY
    outcome: Any = "linear"
    propensity: Any = "linear"
    sampling: Any = "linear"


class Predictor(Protocol):
    def predict(self, features: Array) -> Array: ...


class Learner(Protocol):
    def fit(
        self, features: Array, target: Array, weights: Array, binary: bool, start: Array | None
    ) -> Predictor: ...


class LinearLearner:
    """Least squares, or logistic regression for a binary target."""

    def fit(
        self, features: Array, target: Array, weights: Array, binary: bool, start: Array | None
    ) -> Predictor:
        if binary:
            return logistic(features, target, weights, start)
        return least_squares(features, target, weights)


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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an inexact quantile only widens the bounds
            fit.coefficients[kept] = unit * model.fit(self.level).params
        return fit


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
        from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

        if isinstance(spec, str):
            forest = RandomForestRegressor if role == "outcome" else RandomForestClassifier
            spec = forest(**FOREST)
        self.estimator = clone(spec)
        params = self.estimator.get_params(deep=True)
        unseeded = [k for k, v in params.items() if k.endswith("random_state") and v is None]
        self.estimator.set_params(**dict.fromkeys(unseeded, seed % 2**31))
        by_name = any(isinstance(value, ColumnTransformer) for value in params.values())
        self.names = names[1:] if by_name else None
        self.weighted = weighted
        self.classifier = is_classifier(self.estimator)
        kind = type(spec).__name__
        if (self.classifier or role != "outcome") and not hasattr(spec, "predict_proba"):
            raise ValueError(
                f"The {role} learner {kind} has no predict_proba. Use a classifier that gives "
                "probabilities."
            )
        if weighted and not _weight_arguments(self.estimator, np.ones(1)):
            raise ValueError(
                f"The {role} learner {kind} takes no sample_weight, so it cannot honour "
                "weights=. Use one that does."
            )
        if len(names) < 2:
            raise ValueError(f"The {role} learner {kind} needs a covariate; or use 'linear'.")

    def fit(
        self, features: Array, target: Array, weights: Array, binary: bool, start: Array | None
    ) -> Predictor:
        from sklearn.base import clone

        if np.ptp(target) == 0:  # classifiers refuse a single class
            return _Constant(float(target[0]))
        estimator = clone(self.estimator)
        arguments = _weight_arguments(estimator, weights / weights.mean()) if self.weighted else {}
        try:
            estimator.fit(_table(features, self.names), target, **arguments)
        except ValueError as error:
            given = "" if self.names is None else f" Its columns are {listing(self.names, 20)}."
            raise DataError(
                f"The learner {type(estimator).__name__} could not be fitted: {error} Its target "
                f"ran from {target.min():.3g} to {target.max():.3g}.{given} Change the learner."
            ) from error
        return _Fitted(estimator, self.names, self.classifier)


@dataclass(frozen=True)
class _Constant:
    value: float

    def predict(self, features: Array) -> Array:
        return np.full(len(features), self.value)


@dataclass(frozen=True)
class LearnerChoice:
    """The ``learner=`` option, checked: one specification per role."""

    specs: dict[str, Any]

    @classmethod
    def of(cls, learner: Any) -> "LearnerChoice":
        if isinstance(learner, str) and learner in ("linear", "forest"):
            return cls(dict.fromkeys(ROLES, learner))
        if not isinstance(learner, Learners):
            raise ValueError(
                "learner must be 'linear', 'forest' or dt.Learners(outcome=, propensity=, "
                f"sampling=); got {learner!r}."
            )
        specs = {role: getattr(learner, role) for role in ROLES}
        for role, spec in specs.items():
            estimator = hasattr(spec, "get_params") and not isinstance(spec, type)
            if not (spec is None or isinstance(spec, str) or estimator):
                raise ValueError(
                    f"The {role} learner must be 'linear', 'forest', patsy terms or an instance "
                    f"of a scikit-learn estimator; got {spec!r}."
                )
        return cls({role: "linear" if spec is None else spec for role, spec in specs.items()})

    @property
    def linear(self) -> dict[str, bool]:
        return {r: isinstance(spec, str) and spec != "forest" for r, spec in self.specs.items()}

    @property
    def terms(self) -> dict[str, str | None]:
        """Each role's own patsy terms, if it has any."""
        linear = self.linear
        return {r: s if linear[r] and s != "linear" else None for r, s in self.specs.items()}

    @property
    def label(self) -> str:
        if all(self.linear.values()):
            return "linear"
        return "forest" if all(spec == "forest" for spec in self.specs.values()) else "custom"

    def build(
        self, names: dict[str, list[str]], weighted: bool, binary: bool, seed: int
    ) -> dict[str, Learner]:
        learners: dict[str, Learner] = {
            role: LinearLearner()
            if self.linear[role]
            else ScikitLearner(role, spec, names[role], weighted, seed)
            for role, spec in self.specs.items()
        }
        if getattr(learners["outcome"], "classifier", False) and not binary:
            raise ValueError(
                "The outcome learner is a classifier, but the outcome is not binary. "
                "Use a regressor."
            )
        return learners
