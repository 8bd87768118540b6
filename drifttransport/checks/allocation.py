"""Whether the trial's clusters treat the shares that its propensity says."""

import numpy as np
from scipy.special import chdtrc

from .._utils.linalg import totals, weighted_quantile
from .._utils.typing import Array, IntArray
from ..data.design import Design
from ..data.sample import Sample
from ..findings.base import Finding
from ..findings.models import UnequalAllocation
from ..nuisance.fitted import Nuisances
from ..source import CONTROL, TREATED, Source
from .precision import FEW_CLUSTERS

# SDs of the clusters' chances of treatment. Between the two, their allocation matters only if it
# follows their outcomes, or if there are too few to tell: clustered errors allow for the rest.
_SLIGHT = 0.03
_PLAIN = 0.1
_LEVEL = 0.001


def _follows_outcomes(sample: Sample, codes: IntArray, gaps: Array) -> bool:
    """Whether clusters with more treated rows than expected may differ in their outcomes."""
    centred = np.zeros(len(sample))
    for arm in (CONTROL, TREATED):
        rows = sample.cell(Source.TRIAL, arm) & sample.known
        centred[rows] = sample.outcome[rows] - sample.outcome[rows].mean()
    terms = gaps * totals(centred[sample.trial], codes) / np.bincount(codes)
    if len(terms) < FEW_CLUSTERS or not centred.any():
        return True
    return bool(abs(terms.sum()) > 3 * np.sqrt(len(terms) * terms.var()))


def unequal_allocation(design: Design, nuisances: Nuisances) -> list[Finding]:
    """Warn if the trial's clusters differ in their treated shares by more than its propensity says.

    Pearson's statistic is referred to the scaled χ² that has its mean and variance.
    """
    sample = nuisances.sample
    if sample.clusters is None:
        return []
    _, codes = np.unique(sample.clusters[sample.trial], return_inverse=True)
    treatment = sample.treatment[sample.trial]
    sizes = np.bincount(codes)
    shares = totals(treatment, codes) / sizes
    if np.average(np.abs(shares - 0.5) > 0.45, weights=sizes) > 0.5:
        return []  # whole clusters were randomised
    chance = nuisances.weighting.trial_propensity(sample.trial)
    gaps = totals(treatment - chance - np.mean(treatment - chance), codes)
    binomial = chance * (1 - chance)
    variances = totals(binomial, codes)
    kurtosis = float(np.mean(totals(binomial * (1 - 6 * binomial), codes) / variances**2))
    scale = 1 + max(kurtosis, 0) / 2
    statistic = np.sum(gaps**2 / variances)
    pvalue = chdtrc((len(sizes) - 1) / scale, statistic / scale)
    excess = np.sum((gaps**2 - variances) / sizes) / sizes.sum()
    if pvalue >= _LEVEL or excess < _SLIGHT**2:
        return []
    if excess < _PLAIN**2 and not _follows_outcomes(sample, codes, gaps):
        return []
    low, high = weighted_quantile(shares, 1.0 * sizes, np.array([0.1, 0.9]))
    return [UnequalAllocation(groups=design.names.groups, low=low, high=high, level=_LEVEL)]
