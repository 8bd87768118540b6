"""The choice of what fits each nuisance."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ..data.design import Design
from .calibration import CalibrationLearner
from .forests import LightGBMForest
from .linear import LinearLearner
from .protocols import Learner
from .standardised import Standardised

ROLES = ("outcome", "propensity", "sampling", "response")
FORESTS = ("forest", "lightgbm-forest")
CALIBRATION = "calibration"


@dataclass(frozen=True)
class Learners:
    """A learner for each nuisance.

    Each is ``"linear"`` (least squares or logistic regression on the covariates),
    ``"forest"``, ``"lightgbm-forest"``, patsy terms for a linear model of its own such as
    ``"age + I(age**2)"``, or a scikit-learn estimator or pipeline.

    Parameters
    ----------
    outcome
        For the outcome regressions of each source and arm. A classifier is accepted if the
        outcome is binary.
    propensity
        For P(treated | x) in each source. An estimator needs ``predict_proba``.
    sampling
        For P(trial | x). An estimator needs ``predict_proba``. ``"calibration"`` gives weights
        that match the covariates' means exactly (entropy balancing), and are not clipped.
    response
        For P(outcome known | x), used only with ``missing="weight"``. An estimator needs
        ``predict_proba``.

    Notes
    -----
    Estimators are cloned, and any ``random_state`` left at None, at any depth, is set from the
    model's. They are given the covariates' design matrix in the user's units and patsy's column
    order, without an intercept: as an array, or as a frame if they name columns or hold a
    ``ColumnTransformer``. A factor that they name arrives as one column, in place of its dummies.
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
    def of(cls, learner: Any, *, dropout: bool = False) -> "LearnerChoice":
        """Check the option. The response's learner is kept only with ``dropout``."""
        roles = [role for role in ROLES if dropout or role != "response"]
        if isinstance(learner, str) and learner in ("linear", *FORESTS):
            return cls(dict.fromkeys(roles, learner))
        if not isinstance(learner, Learners):
            raise ValueError(
                "learner must be 'linear', 'forest', 'lightgbm-forest' or dt.Learners(outcome=, "
                f"propensity=, sampling=); got {learner!r}."
            )
        return cls({role: _checked(role, getattr(learner, role)) for role in roles})

    def with_own_terms(self, sources: Iterable[str]) -> "LearnerChoice":
        """Add roles such as ``"cohort outcome"``, for sources that have terms of their own."""
        roles = [role for role in self.specs if role != "sampling"]
        specs = dict(self.specs)
        for source in sources:
            for role in roles:
                specs[f"{source} {role}"] = self.specs[role]
        return LearnerChoice(specs)

    @property
    def linear(self) -> dict[str, bool]:
        return {role: _is_linear(spec) for role, spec in self.specs.items()}

    @property
    def terms(self) -> dict[str, str | None]:
        """Each role's own patsy terms, if it has any."""
        return {role: _own_terms(spec) for role, spec in self.specs.items()}

    @property
    def label(self) -> str:
        if all(self.linear.values()):
            return "linear"
        for name in FORESTS:
            if all(spec == name for spec in self.specs.values()):
                return name
        return "custom"

    def build(self, design: Design, *, weighted: bool, seed: int) -> dict[str, Learner]:
        learners: dict[str, Learner] = {}
        for role, spec in self.specs.items():
            features = design.features[role]
            if not self.linear[role]:
                learners[role] = _flexible(role, spec, design, weighted=weighted, seed=seed)
            elif spec == CALIBRATION:
                learners[role] = CalibrationLearner(
                    features.whitening.rotation, tuple(features.names)
                )
            else:
                learners[role] = LinearLearner(features.whitening.rotation)
        return learners


def _checked(role: str, spec: Any) -> Any:
    if spec is None:
        return "linear"
    if isinstance(spec, str):
        if spec == CALIBRATION and role != "sampling":
            raise ValueError(f"'calibration' is a sampling learner; it cannot fit the {role}.")
    elif isinstance(spec, type) or not hasattr(spec, "get_params"):
        raise ValueError(
            f"The {role} learner must be 'linear', 'forest', 'lightgbm-forest', patsy "
            f"terms or an instance of a scikit-learn estimator; got {spec!r}."
        )
    return spec


def _is_linear(spec: Any) -> bool:
    return isinstance(spec, str) and spec not in FORESTS


def _own_terms(spec: Any) -> str | None:
    if _is_linear(spec) and spec not in ("linear", CALIBRATION):
        return str(spec)
    return None


def _flexible(role: str, spec: Any, design: Design, *, weighted: bool, seed: int) -> Learner:
    if len(design.features[role].names) < 2:
        kind = repr(spec) if isinstance(spec, str) else type(spec).__name__
        raise ValueError(f"The {role} learner {kind} needs a covariate; or use 'linear'.")
    if spec == "lightgbm-forest":
        return Standardised(LightGBMForest(classifier=not role.endswith("outcome"), seed=seed))
    from .scikit.learner import ScikitLearner

    learner = ScikitLearner(role, spec, design, weighted=weighted, seed=seed)
    return Standardised(learner) if isinstance(spec, str) else learner
