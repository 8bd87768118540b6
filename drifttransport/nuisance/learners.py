"""The choice of what fits each nuisance."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from .linear import LinearLearner
from .protocols import Learner
from .scikit import ScikitLearner

ROLES = ("outcome", "propensity", "sampling", "response")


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
    response
        For P(outcome known | x), used only with ``missing="weight"``. An estimator needs
        ``predict_proba``.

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
    response: Any = "linear"


@dataclass(frozen=True)
class LearnerChoice:
    """The ``learner=`` option, checked: one specification per role."""

    specs: dict[str, Any]

    @classmethod
    def of(cls, learner: Any, dropout: bool = False) -> "LearnerChoice":
        """Check the option. The response's learner is kept only with ``dropout``."""
        roles = [role for role in ROLES if dropout or role != "response"]
        if isinstance(learner, str) and learner in ("linear", "forest"):
            return cls(dict.fromkeys(roles, learner))
        if not isinstance(learner, Learners):
            raise ValueError(
                "learner must be 'linear', 'forest' or dt.Learners(outcome=, propensity=, "
                f"sampling=); got {learner!r}."
            )
        specs = {role: getattr(learner, role) for role in roles}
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
