"""The nuisances of the risk by a time before the horizon, on the horizon's fit of the hazards."""

from dataclasses import dataclass, replace

import numpy as np

from ..._utils.cache import replace_keeping_cache
from ..._utils.typing import Array
from ...data.survival import risk_by
from ...nuisance.augmentation import Augmentation
from ...nuisance.fitted import Nuisances
from ...nuisance.hazards import FEW_EVENTS
from ...nuisance.incidence import EarlierRisk, Past
from ...nuisance.linear import LinearLearner
from ...nuisance.observation import ObservationModels
from ...nuisance.outcomes import OutcomeModels
from ...nuisance.regression import NuisanceKey, Regression, RegressionTask, regress
from ...source import Source


@dataclass(frozen=True, eq=False, kw_only=True)
class _EarlierObservation(ObservationModels):
    """Augments the risk by ``time``. Successive times share their ``pasts``."""

    time: float
    pasts: dict[Augmentation, Past]

    def _augment(self, source: Source, arm: int) -> Augmentation | None:
        whole = super()._augment(source, arm)
        if whole is None or self.time <= whole.hazards.censoring_times[0]:
            return None
        outcome = self.sample.outcome[whole.rows]
        risk = EarlierRisk(whole, outcome, self.time, self.pasts.get(whole))
        self.pasts[whole] = risk.past
        return risk


@dataclass(frozen=True, eq=False, kw_only=True)
class _EarlierOutcomes(OutcomeModels):
    """The outcome models of an earlier time, given those ``at_horizon``."""

    at_horizon: OutcomeModels

    def task(self, name: NuisanceKey) -> RegressionTask:
        if name.shared or not self.observation.augments:
            return super().task(name)
        task = self.at_horizon.regression(name).task  # the rows and weights are the same
        return replace_keeping_cache(task, target=self.observation.outcomes(name), stand_in=None)

    def fit(self, name: NuisanceKey) -> Regression:
        """The usual model or, where that cannot be trusted, a constant.

        A curve starts with too few events for any model, and one that predicts every row perfectly
        leaves no residuals to show its error. The weights alone adjust those times.
        """
        if name.shared:
            return super().fit(name)
        events = np.count_nonzero((self.sample.outcome == 1) & self.rows(name))
        if events >= max(FEW_EVENTS, 3 * self.features(name).shape[1]):
            fit = super().fit(name)
            if all(model.separated < 1 for model in fit.linear_models):
                return fit
        task = self.task(name)
        task = replace(task, features=task.features[:, :1], stand_in=self.observation.imputed(name))
        return regress(task, LinearLearner(), self.folds)


class EarlierNuisances:
    """Gives the nuisances of one time after another, each carried on from the one before."""

    def __init__(self, at_horizon: Nuisances) -> None:
        self._at_horizon = at_horizon
        self._pasts: dict[Augmentation, Past] = {}
        self._before: OutcomeModels | None = None

    def at(self, time: float) -> Nuisances:
        whole = self._at_horizon
        sample = risk_by(whole.sample, time)
        observation = _EarlierObservation(
            sample=sample,
            spec=whole.spec,
            folds=whole.folds,
            fitted=whole.observation.fitted,  # dropout is the same at every time
            lender=whole.observation,
            time=time,
            pasts=self._pasts,
        )
        outcomes = _EarlierOutcomes(
            sample=sample,
            spec=whole.spec,
            folds=whole.folds,
            starts=self._starts(observation),
            observation=observation,
            at_horizon=whole.outcomes,
        )
        self._before = outcomes
        return Nuisances(whole.weighting, outcomes)

    def _starts(self, observation: ObservationModels) -> dict[NuisanceKey, Array]:
        """The coefficients of the time before, moved one Newton step towards the new outcomes."""
        before = self._before
        if before is None:
            return {}
        starts = before.coefficients()
        for name, start in starts.items():
            for risk in observation.augmentations(name):
                step = before.leverage(before.fitted[name]).newton_step(risk.outcomes)
                starts[name] = start + step
        return starts
