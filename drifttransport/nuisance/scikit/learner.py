"""A scikit-learn estimator as a learner."""

import re
import traceback
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import ClassifierMixin, RegressorMixin, clone
from sklearn.ensemble import StackingClassifier
from sklearn.linear_model import LogisticRegression

from ..._utils.text import listing
from ..._utils.typing import Array
from ...data.design import Design
from ...exceptions import DataError
from ..protocols import Constant, Predictor
from .columns import Layout, accept_any_names
from .forests import paper_forest, with_smoother
from .parts import is_search, parts, seed_parts
from .weights import taking_weights, unweighted_part, weight_keywords

_INSTALLED = re.compile("(site|dist)-packages|sklearn")
_TOOLS = ("numpy", "scipy", "pandas")


def _prepared(spec: Any, seed: int) -> Any:
    """A seeded clone that accepts any column names."""
    estimator = clone(spec)
    for part in list(parts(estimator)):
        if isinstance(part, StackingClassifier) and part.final_estimator is None:
            part.final_estimator = LogisticRegression()  # its default, which shows only later
    seed_parts(estimator, seed % 2**31)
    accept_any_names(estimator)
    return estimator


class ScikitLearner:
    """A seeded clone of an estimator, or of the paper's forest, cloned again for each fit."""

    def __init__(self, role: str, spec: Any, design: Design, *, weighted: bool, seed: int) -> None:
        self.role = role
        self.binary_outcome = design.sample.levels is not None
        if isinstance(spec, str):
            spec = paper_forest(classifier=not role.endswith("outcome"))
        self._unseeded = clone(spec)
        self.estimator = _prepared(spec, seed)
        self.layout = Layout.of(self.estimator, design, role)
        # What a search can predict depends on the candidate that wins.
        if hasattr(self.estimator, "predict_proba") or not any(map(is_search, parts(spec))):
            self._gives_probabilities(self.estimator)
        if weighted:
            self._check_weights("weights=")

    def reseeded(self, seed: int) -> "ScikitLearner":
        other = copy(self)
        other.estimator = _prepared(self._unseeded, seed)
        return other

    @property
    def _title(self) -> str:
        return f"The {self.role} learner {type(self.estimator).__name__}"

    def _gives_probabilities(self, estimator: Any) -> bool:
        """Whether to read ``predict_proba``. A classifier's labels are never used."""
        able = hasattr(estimator, "predict_proba")
        if self.role.endswith("outcome"):
            labels = isinstance(estimator, ClassifierMixin) or hasattr(estimator, "classes_")
            if isinstance(estimator, RegressorMixin) or not (able or labels):
                return False
            if not self.binary_outcome:
                raise ValueError(
                    f"{self._title} is a classifier, but the outcome is not binary. "
                    "Use a regressor."
                )
        if not able:
            raise ValueError(
                f"{self._title} has no predict_proba. Use a classifier that gives probabilities, "
                "or wrap this one in CalibratedClassifierCV."
            )
        return True

    def _check_weights(self, reason: str) -> None:
        part = unweighted_part(self.estimator)
        if part is None:
            return
        subject = self._title
        if part is not self.estimator:
            subject = f"{self._title} holds {type(part).__name__}, which"
        raise ValueError(
            f"{subject} takes no sample_weight, so it cannot honour {reason}. Use one that does."
        )

    def fit(
        self, features: Array, target: Array, weights: Array, *, binary: bool, start: Array | None
    ) -> Predictor:
        if np.ptp(target) == 0:  # classifiers refuse a single class
            return Constant(float(target[0]))
        template = self.estimator
        arguments = {}
        layout = self.layout
        if np.ptp(weights):
            self._check_weights("the weights for missing or censored outcomes")
            template = taking_weights(template)
            arguments = dict.fromkeys(weight_keywords(template), weights / weights.mean())
        while True:
            estimator = clone(template)
            try:
                with config_context(enable_metadata_routing=False):
                    estimator.fit(layout.table(features), target, **arguments)
                break
            except Exception as error:
                wider = layout.after(error)
                if wider is None:
                    given = f"Its target ran from {target.min():.3g} to {target.max():.3g}. "
                    if layout.frame:
                        given += f"Its columns are {listing(list(layout.columns.sources), 20)}. "
                    raise_if_refusal(error, f"{self._title} could not be fitted", given)
                    raise
                layout = wider
        probability = self._gives_probabilities(estimator)
        fitted = _Fitted(estimator, layout, probability, self._title)
        return fitted if layout.frame else with_smoother(fitted, estimator)


@dataclass(frozen=True, eq=False)
class _Fitted:
    estimator: Any
    layout: Layout
    probability: bool
    title: str

    def predict(self, features: Array) -> Array:
        method = self.estimator.predict_proba if self.probability else self.estimator.predict
        try:
            with config_context(enable_metadata_routing=False):
                values = np.array(method(self.layout.table(features)), dtype=float)
        except Exception as error:
            raise_if_refusal(error, f"{self.title} could not predict")
            raise
        values = values.reshape(len(features), -1)
        if not np.isfinite(values).all():
            raise DataError(
                f"{self.title} predicted values that are not finite. Choose another learner."
            )
        if not self.probability:
            return values.reshape(len(features))
        classes = np.asarray(getattr(self.estimator, "classes_", (0, 1)))
        column = classes.argmax() if values.shape[1] > 1 else 0
        return np.array(values[:, column])


def raise_if_refusal(error: Exception, what: str, details: str = "") -> None:
    if _is_refusal(error):
        reason = str(error).strip().rstrip(".")
        raise DataError(f"{what}: {reason}. {details}Change the learner.") from error


def _is_tool(module_name: str) -> bool:
    return module_name.partition(".")[0] in _TOOLS


def _is_refusal(error: Exception) -> bool:
    """Whether an installed learner turned the data down, as opposed to a bug or a bad setting."""
    if isinstance(error, np.linalg.LinAlgError) or type(error).__name__ == "LightGBMError":
        return True
    # scikit-learn's error for an invalid parameter is a TypeError too.
    if not isinstance(error, ValueError) or isinstance(error, TypeError | DataError):
        return False
    modules = [frame.f_globals for frame, _ in traceback.walk_tb(error.__traceback__)]
    # numpy, scipy and pandas object to whatever their caller did.
    callers = [module for module in modules if not _is_tool(module.get("__name__", ""))]
    path = callers[-1].get("__file__") or ""
    return bool(_INSTALLED.search(path))
