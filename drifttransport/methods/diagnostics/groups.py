"""The groups that weighting should make alike: the two sources, and the cohort's two arms."""

from dataclasses import dataclass

import numpy as np

from ..._utils.typing import Array, Mask
from ...checks.overlap import moments
from ...estimation.target import Target
from ...nuisance.regression import COHORT_PROPENSITY, SAMPLING
from ...source import CONTROL, TREATED, Source


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedGroups:
    """Two groups of rows, and the weights that should make them alike."""

    first: Mask
    second: Mask
    before: Array
    after: Array
    unclipped: Array

    def differences(self, columns: Array) -> tuple[Array, Array]:
        """First minus second, before and after weighting, over the pooled SD before."""
        first_columns = columns[self.first]
        second_columns = columns[self.second]
        first = moments(first_columns, self.before[self.first])
        second = moments(second_columns, self.before[self.second])
        first_after = np.average(first_columns, axis=0, weights=self.after[self.first])
        second_after = np.average(second_columns, axis=0, weights=self.after[self.second])
        spread = np.sqrt((first.variance + second.variance) / 2)
        spread[np.ptp(columns[self.first | self.second], axis=0) == 0] = np.inf
        with np.errstate(divide="ignore"):
            before = (first.mean - second.mean) / spread
            after = (first_after - second_after) / spread
        return before, np.where(np.abs(after) < 1e-8, 0.0, after)  # calibration is exact


def between_sources(target: Target) -> WeightedGroups:
    """The trial against the cohort, or against its targeted arm; each weighted to the target."""
    nuisances = target.nuisances
    sample = nuisances.sample
    after = sample.weights.copy()
    after[sample.trial] *= target.transport_weights(Source.TRIAL)
    if target.population.arm is None:
        after[sample.cohort] *= target.transport_weights(Source.COHORT)
        cohort = ~sample.in_trial
    else:
        cohort = sample.cell(Source.COHORT, target.population.arm)
    weighted = nuisances.weighting.weighted_source
    # Rows that are part of the target stand for themselves too.
    offset = 1 if target.population.includes(weighted) else 0

    def factor(score: Array) -> Array:
        return offset + (1 / score.clip(1e-12, 1 - 1e-12) - 1)

    score = nuisances.probability(SAMPLING)
    unclipped = after * factor(score.unclipped) / factor(score.values)
    return WeightedGroups(
        first=sample.in_trial,
        second=cohort,
        before=sample.weights,
        after=after,
        unclipped=np.where(sample.in_source(weighted), unclipped, after),
    )


def between_arms(target: Target) -> WeightedGroups:
    """The cohort's treated against its controls, each weighted to the target."""
    sample = target.nuisances.sample
    weights = sample.weights.copy()
    weights[sample.cohort] *= target.transport_weights(Source.COHORT)

    def inverse_weights(propensity: Array) -> Array:
        chance = np.where(sample.treatment == TREATED, propensity, 1 - propensity)
        return weights / chance.clip(1e-12)

    propensity = target.nuisances.probability(COHORT_PROPENSITY)
    return WeightedGroups(
        first=sample.cell(Source.COHORT, TREATED),
        second=sample.cell(Source.COHORT, CONTROL),
        before=sample.weights,
        after=inverse_weights(propensity.values),
        unclipped=inverse_weights(propensity.unclipped),
    )
