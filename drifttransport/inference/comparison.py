"""Several estimates of one effect: whether they agree, their pooled value and their spread."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from .._typing import Array
from .estimate import Estimate, covariance


class Agreement(NamedTuple):
    """Wald's statistic on ``df`` restrictions, and its p-value."""

    statistic: float
    df: int
    pvalue: float


def agreement(estimates: Sequence[Estimate]) -> Agreement:
    """Test that all are equal, with their joint covariance and Welch's F reference."""
    count = len(estimates)
    if count == 1:
        return Agreement(0.0, 0, 1.0)
    contrasts = np.eye(count)[1:] - np.eye(count)[0]
    gaps = contrasts @ [estimate.value for estimate in estimates]
    statistic = float(gaps @ np.linalg.pinv(contrasts @ covariance(estimates) @ contrasts.T) @ gaps)
    _, se, df = np.array([estimate.measure for estimate in estimates]).T
    precision = 1 / np.maximum(se, 1e-150) ** 2
    noise = max(np.sum((1 - precision / precision.sum()) ** 2 / df), 1e-12) / (count**2 - 1)
    ratio = statistic / (count - 1) / (1 + 2 * (count - 2) * noise)
    return Agreement(statistic, count - 1, float(fdtrc(count - 1, 1 / (3 * noise), ratio)))


def pooled(estimates: Sequence[Estimate]) -> Estimate:
    """Generalised least squares, with Meier's allowance for weights that are estimated."""
    weights = np.linalg.pinv(covariance(estimates)).sum(axis=1)
    weights /= weights.sum()
    terms = [e.mapped(w * e.value, w) for w, e in zip(weights, estimates, strict=True)]
    total = reduce(Estimate.plus, terms)
    noise = (weights * (1 - weights)).clip(0) @ [1 / estimate.measure.df for estimate in estimates]
    return total.mapped(total.value, np.sqrt(1 + 4 * noise))


def between_sd(values: Array, variances: Array) -> float:
    """The SD of the true values behind independent estimates, by DerSimonian and Laird."""
    from statsmodels.stats.meta_analysis import combine_effects

    with np.errstate(all="ignore"):  # in the intervals that it also works out
        return float(np.sqrt(max(combine_effects(values, variances, method_re="dl").tau2, 0)))
