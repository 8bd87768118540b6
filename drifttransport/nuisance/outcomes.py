"""The outcome's regressions on the covariates, in each source and arm."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._utils.typing import Array, Mask
from ..exceptions import SolverError
from ..source import CONTROL, TREATED, Source
from .augmentation import Augmentation
from .linear import LinearLearner
from .models import Models
from .observation import ObservationModels
from .regression import NuisanceKey, Regression, RegressionTask, regress


@dataclass(frozen=True, eq=False, kw_only=True)
class OutcomeModels(Models):
    """Each arm's mean outcome given the covariates, for every row of the sample."""

    observation: ObservationModels

    def rows(self, name: NuisanceKey) -> Mask:
        if name.shared and name.source is not None:
            return self.sample.in_source(name.source)
        return self.observation.outcome_rows(name)

    def needs(self, name: NuisanceKey) -> bool:
        return (name.source, name.arm) not in self.spec.plan.absent

    def _augmentations(self, name: NuisanceKey) -> list[Augmentation]:
        return self.observation.augmentations(name)

    def task(self, name: NuisanceKey) -> RegressionTask:
        sample = self.sample
        if name.shared:
            own = self.regression(name._replace(shared=False))
            target = own.values
            weights = sample.weights
            levels = sample.levels if own.linear_models and sample.levels == (0, 1) else None
        else:
            weights = self.observation.outcome_weights(*name.sources)
            target = self.observation.outcomes(name)
            levels = sample.levels
        return RegressionTask(name, self.features(name), target, weights, self.rows(name), levels)

    def fit(self, name: NuisanceKey) -> Regression:
        task = self.task(name)
        if name.shared:
            return self._fit_on_shared_terms(task)
        if not self._augmentations(name):
            return self.regress(task)
        with suppress(ValueError, SolverError), np.errstate(all="ignore"):
            fit = self.regress(task)
            # With targets outside [0, 1], a logistic fit may run off without bound.
            if fit.slopes[task.positions].min() > 1e-10:
                return fit
        # The learner cannot fit augmented outcomes, so it is given imputed ones.
        return self.regress(replace(task, stand_in=self.observation.imputed(name)))

    def _fit_on_shared_terms(self, task: RegressionTask) -> Regression:
        own = self.regression(task.name._replace(shared=False))
        if own.task.features.shape[1] > 1:
            with suppress(ValueError):  # a classifier cannot fit another model's predictions
                return self.regress(task)
        return regress(task, LinearLearner(), self.folds)

    def arm(self, source: Source, arm: int) -> Regression:
        """μₐ(x) in the trial, or mₐ(x) in the cohort."""
        return self.regression(NuisanceKey("outcome", source, arm))

    def shared_arm(self, source: Source, arm: int) -> Regression:
        """`arm`, regressed on the shared terms over its source if it has terms of its own."""
        return self.regression(NuisanceKey("outcome", source, arm, self.spec.has_own_terms(source)))

    def contrast(self, source: Source, rows: slice = slice(None)) -> Array:
        """Δ(x) = μ₁ - μ₀ in the trial, or m₁ - m₀ in the cohort.

        On exactly that source's rows it uses the source's own terms too.
        """
        model = self.arm if rows == self.sample.source(source) else self.shared_arm
        return model(source, TREATED).values[rows] - model(source, CONTROL).values[rows]

    def own_contrast(self, source: Source) -> Array:
        """On a source's rows, what its own terms add to the `contrast`."""
        rows = self.sample.source(source)
        return self.contrast(source, rows) - self.contrast(source)[rows]

    def residuals(self, source: Source) -> Array:
        """The outcome minus its own arm's regression, on one source's rows; zero if it has none."""
        rows = self.sample.source(source)
        residuals = np.zeros(len(self.sample.outcome[rows]))
        for arm in self.spec.plan.arms(source):
            fit = self.arm(source, arm)
            task = fit.task
            np.subtract(task.target[rows], fit.values[rows], residuals, where=task.rows[rows])
        return residuals

    def trial_effect(self, features: Array) -> Array:
        """Δ(x) on new rows."""
        treated = self.shared_arm(Source.TRIAL, TREATED).predict(features)
        control = self.shared_arm(Source.TRIAL, CONTROL).predict(features)
        return treated - control
