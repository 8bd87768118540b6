"""The cohort's bounds at one Γ beside the trial's answer, and the intervals that follow."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..._utils.typing import Array, Mask
from ...estimation.estimate import Estimate, PointEstimate, critical_value, imbens_manski
from .profile import Covariance2x2, SourceRanges

CONFLICT_LEVEL = 0.05


class Limits(NamedTuple):
    """What is assumed: Γ, and any limits on the confounder's R² and on the mean drift δ."""

    gamma: float
    max_r2: float | None = None
    max_drift: float | None = None

    def times(self, multiple: float) -> "Limits":
        """The limits for something that explains ``multiple`` times as much variance."""
        gamma = self.gamma ** np.sqrt(multiple).item()
        r2 = None if self.max_r2 is None else min(multiple * self.max_r2, 1.0)
        drift = None if self.max_drift is None else multiple * self.max_drift
        return Limits(gamma, r2, drift)


def joint_covariance(trial: Estimate, other: Estimate) -> Covariance2x2:
    shared = trial.covariance_with(other)
    return Covariance2x2.of(trial.point.se**2, other.point.se**2, shared)


@lru_cache(maxsize=256)  # a frontier asks for the same ones at every Γ
def drift_interval(trial: PointEstimate, drift: float, alpha: float) -> tuple[float, float]:
    """The interval for τ from the trial alone, if the mean drift is at most δ."""
    value, se, df = trial
    return imbens_manski(value - drift, value + drift, se, se, alpha, df, df)


@dataclass(frozen=True, eq=False)
class Bounds:
    """The trial's estimate T, the cohort's own, and its bounds L and U, on the working scale.

    ``pairs`` holds the covariance of T with each of the other three, since they share the
    cohort's rows. In-sample residuals understate the bounds' width, so intervals move each end
    outwards by its ``bias_correction``. ``arms`` has a row of bounds on each arm's mean.
    ``drift_shares`` are the shares of δ by which T can be off, and by which L and U move outwards.
    """

    gamma: float
    max_r2: float | None
    trial: PointEstimate
    cohort: PointEstimate
    lower: PointEstimate
    upper: PointEstimate
    pairs: tuple[Covariance2x2, ...]
    bias_correction: tuple[float, float]
    arms: Array
    drift_shares: tuple[float, float] = (1.0, 0.0)

    @property
    def anchored(self) -> float:
        return min(max(self.trial.value, self.lower.value), self.upper.value)

    @property
    def half_width(self) -> float:
        return max(self.upper.value - self.lower.value, 0) / 2

    @property
    def gap(self) -> PointEstimate:
        """The trial's estimate minus the cohort's own."""
        pair = self.pairs[0]
        df = replace(self.sources, cohort_df=self.cohort.df).gap_df(pair)
        return PointEstimate(self.trial.value - self.cohort.value, float(pair.gap_se), df)

    @property
    def least_drift(self) -> float:
        return self.anchored - self.trial.value

    def under(self, drift: float) -> tuple["Bounds", float]:
        """The bounds widened by their share of δ, and the share that is left for the trial."""
        trial_share, cohort_share = self.drift_shares
        widening = cohort_share * drift
        if not widening:
            return self, trial_share * drift
        lower = self.lower._replace(value=self.lower.value - widening)
        upper = self.upper._replace(value=self.upper.value + widening)
        return replace(self, lower=lower, upper=upper, drift_shares=(1.0, 0.0)), trial_share * drift

    def limits(self, max_drift: float | None = None) -> tuple[float, float]:
        """[L, U], cut down to T ± δ. The ends cross if nothing is left."""
        if max_drift is None:
            return self.lower.value, self.upper.value
        bounds, drift = self.under(max_drift)
        trial = self.trial.value
        return max(bounds.lower.value, trial - drift), min(bounds.upper.value, trial + drift)

    @cached_property
    def sources(self) -> SourceRanges:
        _, with_lower, with_upper = self.pairs
        lower_bias, upper_bias = self.bias_correction
        return SourceRanges(
            trial=self.trial.value,
            lower=self.lower.value - lower_bias,
            upper=self.upper.value + upper_bias,
            with_lower=with_lower,
            with_upper=with_upper,
            trial_df=self.trial.df,
            cohort_df=min(self.lower.df, self.upper.df),
        )

    def interval(self, alpha: float) -> tuple[float, float]:
        """Imbens and Manski's interval for τ, from the cohort alone."""
        lower, upper = self.lower, self.upper
        ends = self.sources
        return imbens_manski(ends.lower, ends.upper, lower.se, upper.se, alpha, lower.df, upper.df)

    def misses_trial(self, alpha: float) -> float:
        """By how much T lies beyond what the bounds and chance allow, at α/2 a side."""
        sources = self.sources

        def margin(pair: Covariance2x2) -> float:
            return float(critical_value(alpha, sources.gap_df(pair)) * pair.gap_se)

        below = sources.lower - sources.trial - margin(sources.with_lower)
        above = sources.trial - sources.upper - margin(sources.with_upper)
        return float(max(below, above))

    def refuted(self, drifts: Array, alpha: float) -> Mask:
        """For each δ, whether the sources' own intervals, each at α/2, fail to meet."""
        unwidened = self.interval(alpha / 2)
        found = []
        for bounds, drift in map(self.under, drifts.tolist()):
            low, high = unwidened if bounds is self else bounds.interval(alpha / 2)
            trial_low, trial_high = drift_interval(self.trial, drift, alpha / 2)
            found.append(trial_low > high or trial_high < low)
        return np.array(found)

    def estimate(self, max_drift: float | None) -> float:
        """The combined estimate; with no limit on the drift, the bounds' midpoint."""
        if max_drift is None:
            return (self.lower.value + self.upper.value) / 2
        bounds, drift = self.under(max_drift)
        uncorrected = replace(bounds.sources, lower=bounds.lower.value, upper=bounds.upper.value)
        return uncorrected.estimate(drift)

    def profile(self, drifts: Array, alpha: float) -> Array:
        """The interval from both sources for each δ, in rows, however much they conflict.

        None is shorter than the pooled interval, which assumes no drift and no confounding.
        """
        if self.drift_shares[1]:  # each δ has bounds of its own
            intervals = [
                bounds.sources.interval(np.array([drift]), alpha)
                for bounds, drift in map(self.under, drifts.tolist())
            ]
            low, high = np.hstack(intervals)
        else:
            low, high = self.sources.interval(drifts, alpha)
        return self.at_least_pooled(low, high, alpha)

    def at_least_pooled(self, low: Array, high: Array, alpha: float) -> Array:
        """Intervals in rows, each lengthened if it is shorter than the pooled one."""
        pooled = self.pairs[0]
        df = pooled.df(pooled.weight, self.trial.df, self.cohort.df)
        least = pooled.pooled_se * critical_value(alpha, df)
        shortfall = np.maximum(least - (high - low) / 2, 0)
        return np.column_stack([low - shortfall, high + shortfall])

    def combined(self, drifts: Array, alpha: float) -> Array:
        """`profile`, but NaN where (Γ, δ) is refuted."""
        return np.where(self.refuted(drifts, alpha)[:, None], np.nan, self.profile(drifts, alpha))

    def conflict_pvalue(self, drift: float) -> float:
        bounds, trial_drift = self.under(drift)
        return bounds.sources.conflict_pvalue(trial_drift)

    def misfit(self, drift: float, alpha: float) -> float:
        """Negative if the sources neither conflict under δ at the 5% level, nor refute it at α.

        Its size is about the distance to that point, which a search can follow.
        """
        bounds, trial_drift = self.under(drift)
        size = abs(bounds.misses_trial(2 * CONFLICT_LEVEL) - trial_drift) + 1e-300
        refuted = self.refuted(np.array([drift]), alpha)[0]
        return size if refuted or self.conflict_pvalue(drift) < CONFLICT_LEVEL else -size
