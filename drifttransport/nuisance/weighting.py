"""The sampling score and the propensities. None of them depends on the outcome."""

from collections.abc import Hashable
from functools import partial

import numpy as np

from .._utils.typing import Array, Mask
from ..source import Source
from .folds import Folds
from .models import Models
from .probability import Probability, auto_limits
from .regression import (
    COHORT_PROPENSITY,
    SAMPLING,
    TRIAL_PROPENSITY,
    NuisanceKey,
    Regression,
    RegressionTask,
    regress,
)
from .shared import task_key


class WeightingModels(Models):
    """The chances of each source and of treatment, for every row of the sample."""

    @property
    def weighted_source(self) -> Source:
        """The source whose chance the sampling model gives."""
        return self.spec.plan.population.weighted_source

    @property
    def calibrated_arm(self) -> int | None:
        """The cohort's arm, if that is the population and the trial is calibrated to it alone."""
        return self.spec.plan.population.arm if self.spec.calibrates else None

    def rows(self, name: NuisanceKey) -> Mask:
        if name.source is None and self.calibrated_arm is not None:
            return self.sample.in_trial | (self.sample.treatment == self.calibrated_arm)
        if name.source is None:
            return np.ones(len(self.sample), dtype=bool)
        return self.sample.in_source(name.source) & ~np.isnan(self.sample.treatment)

    def needs(self, name: NuisanceKey) -> bool:
        if name.source is None:
            return True
        if name == TRIAL_PROPENSITY and self.sample.known_propensity is not None:
            return False
        return self.spec.plan.has_both_arms(name.source)

    def task(self, name: NuisanceKey) -> RegressionTask:
        sample = self.sample
        target = sample.in_source(self.weighted_source) if name == SAMPLING else sample.treatment
        rows = self.rows(name)
        return RegressionTask(name, self.features(name), target, sample.weights, rows, (0, 1))

    def _folds(self, name: NuisanceKey) -> Folds:
        """Calibration balances exactly only on the rows that it is fitted to."""
        return Folds() if name == SAMPLING and self.spec.calibrates else self.folds

    def regress(self, task: RegressionTask) -> Regression:
        if task.name == SAMPLING and self.spec.calibrates:
            return regress(task, self.spec.learner(SAMPLING), self._folds(SAMPLING))
        return super().regress(task)

    def _key(self, task: RegressionTask) -> Hashable:
        return task_key(task, self._folds(task.name), self.starts.get(task.name))

    def fit(self, name: NuisanceKey) -> Regression:
        """Fit a model, unless that was done for another outcome."""
        task = self.task(name)
        shared = self.spec.shared
        if shared is None:
            return self.regress(task)
        key = self._key(task)
        fit = shared.recall(key, task, self._folds(name)) or self.regress(task)
        shared.keep(key, fit)
        return fit

    def is_shared(self, name: NuisanceKey) -> bool:
        """Whether another outcome has fitted a model already."""
        return self.spec.shared is not None and self._key(self.task(name)) in self.spec.shared

    def share(self, fit: Regression) -> None:
        """Keep a worker's fit for other outcomes."""
        if self.spec.shared is not None:
            self.spec.shared.keep(self._key(fit.task), fit)

    def probability(self, name: NuisanceKey) -> Probability:
        clip = self.spec.clip
        if name == SAMPLING and self.spec.calibrates and clip == "auto":
            clip = 1e-12  # clipping would spoil the exact balance
        one_sided = name == SAMPLING and self.weighted_source is Source.COHORT
        fit = self.regression(name)
        make = partial(Probability, fit, self.folds, self.sample.clusters, clip, one_sided)
        return self.cached(make, name)

    @property
    def sampling_score(self) -> Array:
        """π(x) = P(G = 1 | x)."""
        values = self.probability(SAMPLING).values
        return values if self.weighted_source is Source.TRIAL else 1 - values

    def other_source_odds(self, source: Source) -> Array:
        """On one source's rows, the odds of being in the other, given the covariates."""
        chance = self.probability(SAMPLING)
        values = chance.values[self.sample.source(source)]
        if source is self.weighted_source:
            return 1 / values - 1
        _, most = auto_limits(chance.share)
        return 1 / (1 - np.minimum(values, most)) - 1

    @property
    def cohort_propensity(self) -> Array:
        """e₀(x) = P(A = 1 | x, G = 0)."""
        arms = self.spec.plan.arms(Source.COHORT)
        if len(arms) == 1:
            return np.full(len(self.sample), float(arms[0]))
        return self.probability(COHORT_PROPENSITY).values

    def trial_propensity(self, rows: slice = slice(None)) -> Array:
        """e₁(x) = P(A = 1 | x, G = 1): the design's where known, otherwise estimated."""
        known = self.sample.known_propensity
        if not self.spec.plan.has_both_arms(Source.TRIAL):
            known = np.ones(len(self.sample))
        if known is not None and not np.isnan(known[rows]).any():
            return known[rows]
        values = self.probability(TRIAL_PROPENSITY).values
        if known is not None:
            values = np.where(np.isnan(known), values, known)
        return values[rows]

    def shared_propensity(self, source: Source) -> Array:
        """A source's propensity as a function of the shared terms, so that any row has one."""
        if self.spec.has_own_terms(source) and self.spec.plan.has_both_arms(source):
            return self.probability(NuisanceKey("propensity", source, shared=True)).values
        return self.trial_propensity() if source is Source.TRIAL else self.cohort_propensity
