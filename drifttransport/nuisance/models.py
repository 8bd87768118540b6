"""How nuisances are fitted, and what every family of them shares."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

from .._utils.cache import Cached
from .._utils.typing import Array, Mask
from ..data.sample import Sample
from ..plan import Plan
from ..source import Source
from .augmentation import Augmentation
from .calibration import CalibrationLearner
from .folds import Folds
from .leverage import Leverage
from .linear import LinearLearner
from .protocols import Learner
from .regression import NuisanceKey, Regression, RegressionTask, regress
from .shared import SharedFits


@dataclass(frozen=True, eq=False)
class NuisanceSpec:
    """How the nuisances are fitted: a learner for each role, the model's options, and its plan."""

    learners: Mapping[str, Learner]
    clip: float | str
    censoring: str
    plan: Plan
    #: Where the weighting models are kept for other outcomes.
    shared: SharedFits | None = None

    @property
    def calibrates(self) -> bool:
        return isinstance(self.learners["sampling"], CalibrationLearner)

    def has_own_terms(self, source: Source) -> bool:
        return f"{source} outcome" in self.learners

    def role(self, name: NuisanceKey) -> str:
        """The key of a nuisance's learner and features."""
        if name.source is None or name.shared or not self.has_own_terms(name.source):
            return name.role
        return f"{name.source} {name.role}"

    def learner(self, name: NuisanceKey) -> Learner:
        return self.learners[self.role(name)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Models(Cached, ABC):
    """A family of regressions on one sample under one split, each fitted on first use.

    ``starts`` holds coefficients from which logistic fits begin, as in a bootstrap draw.
    """

    sample: Sample
    spec: NuisanceSpec
    folds: Folds
    starts: Mapping[NuisanceKey, Array] = field(default_factory=dict)
    fitted: dict[NuisanceKey, Regression] = field(default_factory=dict)

    @abstractmethod
    def rows(self, name: NuisanceKey) -> Mask:
        """The rows that a model learns from."""

    @abstractmethod
    def needs(self, name: NuisanceKey) -> bool:
        """Whether a model has to be fitted: not if it is known, or has no rows to explain."""

    @abstractmethod
    def task(self, name: NuisanceKey) -> RegressionTask:
        """What a model learns, and from which columns."""

    def features(self, name: NuisanceKey) -> Array:
        return self.sample.features[self.spec.role(name)]

    def regress(self, task: RegressionTask) -> Regression:
        """Fit a task with its role's learner, under the split."""
        return regress(task, self.spec.learner(task.name), self.folds, self.starts.get(task.name))

    def fit(self, name: NuisanceKey) -> Regression:
        """Fit a model afresh."""
        return self.regress(self.task(name))

    def regression(self, name: NuisanceKey) -> Regression:
        if name not in self.fitted:
            self.fitted[name] = self.fit(name)
        return self.fitted[name]

    def _augmentations(self, name: NuisanceKey) -> list[Augmentation]:
        """Those behind a model's target, if censoring hides any of it."""
        return []

    def leverage(self, fit: Regression) -> Leverage:
        name = fit.task.name

        def make() -> Leverage:
            learner = self.spec.learner(name)
            is_constant = fit.task.features.shape[1] == 1
            if is_constant or (name.role == "outcome" and name.shared and fit.linear_models):
                learner = LinearLearner()
            clusters = self.sample.clusters
            return Leverage(fit, learner, self.folds, clusters, self._augmentations(name))

        if self.fitted.get(name) is fit:
            return self.cached(make, "leverage", name)
        return make()

    def coefficients(self) -> dict[NuisanceKey, Array]:
        """Those of the linear fits so far, where another fit could start from them."""
        found = {}
        for name, fit in self.fitted.items():
            if not fit.linear_models or fit.task.features.shape != self.features(name).shape:
                continue
            model = fit.linear_models[0]
            if model.separating_direction is None and not model.aliased:
                found[name] = model.coefficients
        return found
