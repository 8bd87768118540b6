"""Transport with a known drift: equation 1 of the paper."""

import numpy as np

from .._typing import Array
from ..inference.influence import Estimate, cohort_mean
from ..nuisance.fitted import Nuisances


def signed_inverse(treatment: Array, propensity: Array) -> Array:
    """A / e - (1 - A) / (1 - e)."""
    return 1 / (propensity + treatment - 1)


def sampling_odds(nuisances: Nuisances) -> Array:
    """(1 - π) / π on the trial's rows."""
    return 1 / nuisances.sampling_score.values[nuisances.sample.trial] - 1


def transport_scores(nuisances: Nuisances) -> Array:
    """Weighted residuals in the trial, and Δ(x) in the cohort."""
    sample = nuisances.sample
    inverse = signed_inverse(
        sample.treatment[sample.trial], nuisances.trial_propensity(sample.trial)
    )
    correction = sampling_odds(nuisances) * inverse * nuisances.residuals(trial=True)
    return np.concatenate([correction, nuisances.contrast(True, sample.cohort)])


def baseline(nuisances: Nuisances) -> float:
    """τ̂(0), without its influence function."""
    return float(nuisances.effect_weights @ transport_scores(nuisances))


def transport(nuisances: Nuisances, drift: Array | float = 0.0) -> Estimate:
    """τ̂(h) and φ_I, for h given on the cohort's rows."""
    scores = transport_scores(nuisances)
    scores[nuisances.sample.cohort] += drift
    return cohort_mean(scores, nuisances.effect_weights, nuisances.sample)


def cohort_only(nuisances: Nuisances) -> Estimate:
    """The cohort's own AIPW estimate, which assumes no hidden confounding."""
    sample, cohort = nuisances.sample, nuisances.sample.cohort
    inverse = signed_inverse(sample.treatment[cohort], nuisances.cohort_propensity.values[cohort])
    scores = nuisances.contrast(False, cohort) + inverse * nuisances.residuals(trial=False)
    return cohort_mean(scores, nuisances.effect_weights, sample)
