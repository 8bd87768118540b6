"""The distribution of the effect τ when the limits on drift and confounding may be exceeded.

The drift is normal with SD s δ, and the confounding bias with SD s B, where B is the half-width
of the cohort's bounds. Each has its own strength s, with P(s > x) = 1 / (1 + x³). Given the
strengths and a flat prior, τ is normal about the generalised least squares estimate. Each pair of
strengths is weighted by its prior and by the density of the gap between the sources.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from ..._utils.typing import Array
from .profile import Covariance2x2

_TAIL = 3  # the exponent of the strength's prior
# The grid of log strengths. The integrands are smooth, so the trapezium rule gives six digits.
_LEAST = -4.0
_MOST = 8.0
_STEP = 0.35
_STEP_WITH_EVIDENCE = 0.05


class Evidence(Protocol):
    """Data on a strength from beyond the outcome, such as negative controls."""

    @property
    def reach(self) -> float:
        """About the largest strength that the data suggest."""

    def log_likelihood(self, strengths: Array) -> Array: ...


@dataclass(frozen=True)
class Bias:
    """Drift or confounding: its typical ``size``, and any evidence on its strength."""

    size: float
    evidence: Evidence | None = None

    def variances(self, gap: float = 0.0) -> tuple[Array, Array]:
        """A grid of its variances that is wide enough to explain a ``gap``, with log weights."""
        if not self.size:
            return np.zeros(1), np.zeros(1)
        strengths, log_weights = strength_grid(abs(gap) / self.size, self.evidence)
        return (strengths * self.size) ** 2, log_weights


def strength_grid(reach: float, evidence: Evidence | None) -> tuple[Array, Array]:
    """Strengths from near zero to far past ``reach``, and the log of their weights."""
    step = _STEP
    if evidence is not None:
        reach = max(reach, evidence.reach)
        step = _STEP_WITH_EVIDENCE
    most = _MOST + np.log(np.clip(reach, 1, 1e30))
    logs = np.arange(_LEAST, most, step)
    log_weights = _TAIL * logs - 2 * np.logaddexp(0, _TAIL * logs)
    strengths = np.exp(logs)
    if evidence is not None:
        log_weights += evidence.log_likelihood(strengths)
    return strengths, log_weights


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """Normal distributions, in proportions that are known up to a factor."""

    means: Array
    sds: Array
    log_weights: Array

    @cached_property
    def _weights(self) -> Array:
        weights = np.exp(self.log_weights - self.log_weights.max())
        return weights / weights.sum()

    def quantile(self, level: float) -> float:
        """It lies between the least and the greatest of the components' own quantiles."""
        from scipy.optimize import brentq

        kept = self._weights > 1e-10 * level
        weights = self._weights[kept] / self._weights[kept].sum()
        means = self.means[kept]
        sds = self.sds[kept]
        own = means + ndtri(level) * sds
        if own.min() == own.max():
            return float(own[0])

        def excess(value: float) -> float:
            return float(weights @ ndtr((value - means) / sds) - level)

        room = sds.min()  # so that rounding cannot put the root outside
        ends = own.min() - room, own.max() + room
        return float(brentq(excess, *ends, xtol=1e-11 * room, maxiter=500, disp=False))

    def interval(self, alpha: float) -> tuple[float, float]:
        """The central interval. The upper tail is mirrored, to keep its digits."""
        mirrored = replace(self, means=-self.means)
        return self.quantile(alpha / 2), -mirrored.quantile(alpha / 2)


def from_one_source(value: float, se: float, bias: Bias) -> NormalMixture:
    """One estimate has one strength, and no gap to learn it from."""
    variances, log_weights = bias.variances()
    sds = np.sqrt(se**2 + variances)
    return NormalMixture(np.full(len(sds), value), sds, log_weights)


def from_two_sources(
    trial: float,
    cohort: float,
    noise: Covariance2x2,
    drift: Bias,
    drift_shares: tuple[float, float],
    confounding: Bias,
) -> NormalMixture:
    """The drift moves the two estimates in opposite directions, by their ``drift_shares``."""
    gap = trial - cohort
    drifts, drift_weights = drift.variances(gap)
    biases, bias_weights = confounding.variances(gap)
    drifts = drifts[:, None]
    of_trial = drift_shares[0]
    of_cohort = -drift_shares[1]
    gap_variance = noise.gap_se**2 + drifts * (of_trial - of_cohort) ** 2 + biases
    trial_weight = (
        noise.cohort - noise.shared + drifts * of_cohort * (of_cohort - of_trial) + biases
    )
    trial_weight = trial_weight / gap_variance
    # The covariance's determinant, as terms that are not negative and so cannot cancel.
    across_drift = (
        of_trial**2 * noise.cohort
        - 2 * of_trial * of_cohort * noise.shared
        + of_cohort**2 * noise.trial
    )
    determinant = noise.trial * noise.cohort - noise.shared**2
    determinant += drifts * across_drift + biases * (noise.trial + drifts * of_trial**2)
    log_density = -(gap**2 / gap_variance + np.log(gap_variance)) / 2
    return NormalMixture(
        means=(cohort + trial_weight * gap).ravel(),
        sds=np.sqrt(determinant / gap_variance).ravel(),
        log_weights=(drift_weights[:, None] + bias_weights + log_density).ravel(),
    )
