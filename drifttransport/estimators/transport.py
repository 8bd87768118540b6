"""Transport with a known drift: equation 1 of the paper."""

import numpy as np

from .._typing import Array
from ..inference.estimate import Arms, Estimate, cohort_mean
from ..nuisance.fitted import Nuisances


def signed_inverse(treatment: Array, propensity: Array) -> Array:
    """A / e - (1 - A) / (1 - e)."""
    return 1 / (propensity + treatment - 1)


def sampling_odds(nuisances: Nuisances) -> Array:
    """(1 - π) / π on the trial's rows."""
    return 1 / nuisances.sampling_score.values[nuisances.sample.trial] - 1


def _arms(nuisances: Nuisances, trial: bool, propensity: Array, odds: Array | float) -> Arms:
    """Each arm's regression averaged over the cohort, plus its source's weighted residuals."""
    sample = nuisances.sample
    rows = sample.trial if trial else sample.cohort
    treatment = sample.treatment[rows]
    weighted = odds * np.abs(signed_inverse(treatment, propensity)) * nuisances.residuals(trial)
    means = []
    for arm in (0, 1):
        scores = np.where(sample.in_trial, 0, nuisances.outcome(trial, arm).values)
        scores[rows] += (treatment == arm) * weighted
        means.append(cohort_mean(scores, nuisances.effect_weights, sample))
    return Arms(*means)


def trial_arms(nuisances: Nuisances) -> Arms:
    """The trial's arm means, carried to the cohort. Their difference is τ̂(0)."""
    propensity = nuisances.trial_propensity(nuisances.sample.trial)
    return _arms(nuisances, True, propensity, sampling_odds(nuisances))


def cohort_arms(nuisances: Nuisances) -> Arms:
    """The cohort's own AIPW arm means, which assume no hidden confounding."""
    return _arms(nuisances, False, nuisances.cohort_propensity.values[nuisances.sample.cohort], 1)


def baseline(nuisances: Nuisances) -> float:
    """τ̂(0), without its influence function."""
    sample, weights = nuisances.sample, nuisances.effect_weights
    propensity = nuisances.trial_propensity(sample.trial)
    inverse = sampling_odds(nuisances) * signed_inverse(sample.treatment[sample.trial], propensity)
    correction = weights[sample.trial] @ (inverse * nuisances.residuals(trial=True))
    return float(correction + weights[sample.cohort] @ nuisances.contrast(True, sample.cohort))


def transport(nuisances: Nuisances, drift: Array) -> Estimate:
    """τ̂(h) and φ_I, for h given on the cohort's rows."""
    mean_drift = cohort_mean(drift, nuisances.effect_weights, nuisances.sample)
    return trial_arms(nuisances).difference.plus(mean_drift, 1)
