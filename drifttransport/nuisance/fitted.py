"""All the nuisances of one sample under one split."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from .._utils.cache import Cached
from .._utils.parallel import Execution
from .._utils.typing import Array, IntArray
from ..data.sample import Sample
from ..source import Source
from .folds import Folds
from .leverage import Leverage
from .linear import LinearLearner
from .models import Models, NuisanceSpec
from .observation import ObservationModels
from .outcomes import OutcomeModels
from .probability import Probability
from .protocols import Predictor
from .regression import NuisanceKey, Regression
from .weighting import WeightingModels


@dataclass(frozen=True, eq=False)
class Nuisances(Cached):
    """The ``weighting`` models, which any outcome can share, and those of one outcome."""

    weighting: WeightingModels
    outcomes: OutcomeModels

    @classmethod
    def of(
        cls,
        sample: Sample,
        spec: NuisanceSpec,
        folds: Folds,
        starts: Mapping[NuisanceKey, Array] | None = None,
    ) -> "Nuisances":
        """Unfitted nuisances. `Models` explains ``starts``."""
        starts = starts or {}
        weighting = WeightingModels(sample=sample, spec=spec, folds=folds, starts=starts)
        observation = ObservationModels(sample=sample, spec=spec, folds=folds, starts=starts)
        outcomes = OutcomeModels(
            sample=sample, spec=spec, folds=folds, starts=starts, observation=observation
        )
        return cls(weighting, outcomes)

    @property
    def observation(self) -> ObservationModels:
        return self.outcomes.observation

    @property
    def sample(self) -> Sample:
        return self.outcomes.sample

    @property
    def spec(self) -> NuisanceSpec:
        return self.outcomes.spec

    @property
    def folds(self) -> Folds:
        return self.outcomes.folds

    @property
    def starts(self) -> Mapping[NuisanceKey, Array]:
        return self.outcomes.starts

    @property
    def fitted(self) -> Mapping[NuisanceKey, Regression]:
        """Every regression that has been fitted so far."""
        return self.weighting.fitted | self.observation.fitted | self.outcomes.fitted

    def family(self, name: NuisanceKey) -> Models:
        """The models that a nuisance is one of."""
        if name.role == "outcome":
            return self.outcomes
        return self.observation if name.role == "response" else self.weighting

    def probability(self, name: NuisanceKey) -> Probability:
        if name.role == "response":
            return self.observation.probability(name)
        return self.weighting.probability(name)

    def outcome(self, source: Source, arm: int) -> Regression:
        """μₐ(x) in the trial, or mₐ(x) in the cohort."""
        return self.outcomes.arm(source, arm)

    def leverage(self, fit: Regression) -> Leverage:
        return self.family(fit.task.name).leverage(fit)

    def template(self) -> "Nuisances":
        """An unfitted copy, light enough to send to workers, with these fits as starting values."""
        starts = self.weighting.coefficients()
        starts |= self.observation.coefficients()
        starts |= self.outcomes.coefficients()
        return Nuisances.of(self.sample, self.spec, self.folds, starts)

    def take(self, rows: IntArray) -> "Nuisances":
        """Unfitted nuisances for a bootstrap draw."""
        spec = replace(self.spec, shared=None)
        return Nuisances.of(self.sample.take(rows), spec, self.folds.take(rows), self.starts)


class _WorkerFit(NamedTuple):
    """A regression without its task, which the caller can make again."""

    stand_in: Array | None
    width: int
    models: tuple[Predictor, ...]
    values: Array


def _fit(nuisances: Nuisances, name: NuisanceKey) -> _WorkerFit:
    fit = nuisances.family(name).fit(name)
    return _WorkerFit(fit.task.stand_in, fit.task.features.shape[1], fit.models, fit.values)


def prefit(nuisances: Nuisances, names: Sequence[NuisanceKey], execution: Execution) -> None:
    """Fit the named flexible nuisances side by side, under a progress bar."""

    def is_due(name: NuisanceKey) -> bool:
        family = nuisances.family(name)
        if name in family.fitted or not family.needs(name):
            return False
        return not isinstance(nuisances.spec.learner(name), LinearLearner)

    weighting = nuisances.weighting
    for name in filter(is_due, names):
        if nuisances.family(name) is weighting and weighting.is_shared(name):
            weighting.regression(name)
    names = [name for name in names if is_due(name)]
    if not names:
        return
    # The response models come first, since the outcome models are weighted by them.
    responses = [name for name in names if name.role == "response"]
    others = [name for name in names if name.role != "response"]
    payload = Nuisances(
        replace(nuisances.weighting, fitted={}), replace(nuisances.outcomes, fitted={})
    )
    with execution.bar(len(names), "nuisances", "model") as bar:
        for stage in (responses, others):
            for name, fit in zip(stage, execution.map(_fit, payload, stage), strict=True):
                family = nuisances.family(name)
                task = family.task(name)
                task = replace(task, stand_in=fit.stand_in, features=task.features[:, : fit.width])
                family.fitted[name] = Regression(task, fit.models, fit.values)
                if family is weighting:
                    weighting.share(family.fitted[name])
                bar.update()
