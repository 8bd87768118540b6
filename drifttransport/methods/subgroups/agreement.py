"""Several estimates of one effect: whether they agree, their pooled value and their spread."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert
from scipy.optimize import brentq, nnls
from scipy.special import chdtri, fdtrc

from ..._utils.linalg import effective_size, totals
from ..._utils.typing import Array
from ...estimation.estimate import Estimate
from ...estimation.scales import rounding_error


class Agreement(NamedTuple):
    """Wald's statistic on ``df`` restrictions, and its p-value."""

    statistic: float
    df: int
    pvalue: float


def _covariance(estimates: Sequence[Estimate]) -> Array:
    return np.array([[one.covariance_with(other) for other in estimates] for one in estimates])


def _gaps(estimates: Sequence[Estimate]) -> tuple[Array, Array]:
    """Uncorrelated, orthonormal contrasts of the estimates, and their variances, least first."""
    contrasts = helmert(len(estimates))
    variances, axes = np.linalg.eigh(contrasts @ _covariance(estimates) @ contrasts.T)
    return contrasts @ [estimate.value for estimate in estimates] @ axes, variances


def _cluster_df(estimates: Sequence[Estimate]) -> float:
    """The effective number of the trial's clusters behind all the estimates, less one."""
    sample = estimates[0].sample
    if sample.clusters is None:
        return np.inf
    weights = (e.df_weights[sample.trial] for e in estimates if e.df_weights is not None)
    own = (totals(df_weights, sample.clusters[sample.trial]) ** 2 for df_weights in weights)
    return effective_size(np.sum([squares / squares.sum() for squares in own], axis=0)) - 1


def agreement(estimates: Sequence[Estimate]) -> Agreement:
    """Test that all are equal, with their joint covariance; NaN if the data cannot estimate it.

    Welch's F allows for each variance being estimated. Clusters that cut across the groups make
    the covariances uncertain too, so Hotelling's is used where it is the more cautious.
    """
    count = len(estimates)
    df = count - 1
    if count == 1:
        return Agreement(0.0, 0, 1.0)
    gaps, variances = _gaps(estimates)
    units = _cluster_df(estimates)
    rounding = (1e-12 * max(abs(estimate.value) for estimate in estimates)) ** 2
    if variances[0] <= max(1e-13 * variances[-1], rounding) or units - df + 1 <= 0:
        return Agreement(np.nan, df, np.nan)
    statistic = float(np.sum(gaps**2 / variances))
    _, se, own_df = np.array([estimate.point for estimate in estimates]).T
    precision = 1 / np.maximum(se, 1e-150) ** 2
    noise = max(np.sum((1 - precision / precision.sum()) ** 2 / own_df), 1e-12) / (count**2 - 1)
    pvalue = fdtrc(df, 1 / (3 * noise), statistic / df / (1 + 2 * (count - 2) * noise))
    if np.isfinite(units):
        left = units - df + 1
        pvalue = max(pvalue, fdtrc(df, left, statistic / df * left / units))
    return Agreement(statistic, df, float(pvalue))


def spread(estimates: Sequence[Estimate], alpha: float | None = None) -> float:
    """The SD of the true values behind correlated estimates, or its upper 1 - ``alpha`` limit.

    It is the SD that brings Wald's statistic down to its mean, after Paule and Mandel, or to
    its ``alpha`` quantile.
    """
    if len(estimates) == 1:
        return np.nan
    gaps, variances = _gaps(estimates)
    target = len(gaps) if alpha is None else chdtri(len(gaps), 1 - alpha)
    most = 2 * np.sqrt(gaps @ gaps / target)

    def excess(share: float) -> float:
        return float(np.sum(gaps**2 / (variances.clip(0) + (share * most) ** 2)) - target)

    return float(most * brentq(excess, 1e-9, 1)) if most and excess(1e-9) > 0 else 0.0


def pooling_weights(estimates: Sequence[Estimate]) -> Array:
    """The weights of least variance among those that are not negative and sum to one.

    An estimate from a trial whose outcome is constant, as when it has no events, is left out.
    """
    joint = _covariance(estimates)
    variances, axes = np.linalg.eigh(joint)
    root = np.sqrt((variances / (variances[-1] or 1)).clip(1e-14))[:, None] * axes.T
    usable = np.array([e.wald_variance > rounding_error(e.sample) ** 2 for e in estimates])
    if not usable.any():
        usable = ~usable
    weights = np.zeros(len(joint))
    system = np.vstack([root, np.ones(len(joint))])
    weights[usable] = nnls(system[:, usable], np.eye(len(system))[-1])[0]
    return weights / weights.sum()


def pooled(estimates: Sequence[Estimate]) -> Estimate:
    """Their mean by `pooling_weights`, with Meier's allowance for weights that are estimated."""
    weights = pooling_weights(estimates)
    terms = [e.mapped(w * e.value, w) for w, e in zip(weights, estimates, strict=True)]
    total = reduce(lambda a, b: a.plus(b), terms)
    noise = (weights * (1 - weights)).clip(0) @ [1 / estimate.point.df for estimate in estimates]
    return total.mapped(total.value, np.sqrt(1 + 4 * noise))
