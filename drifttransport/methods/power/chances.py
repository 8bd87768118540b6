"""The chance that a planned study's interval lies above or below a value.

Each interval moves with the pooled estimate, and otherwise depends only on the gap between the
sources, which is independent of it. So every chance is one integral over that gap.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import nctdtr, ndtr, ndtri

from ..._utils.typing import Array
from ...estimation.estimate import PointEstimate, critical_value
from ..bounds.answer import Answer
from ..bounds.inference import CombinedInference
from ..bounds.joint import drift_interval
from ..bounds.mixture import Bias, from_two_sources
from ..bounds.offsets import r2_factor
from ..bounds.profile import Covariance2x2
from ..bounds.summaries import from_one_estimate, from_two_estimates

_NODES = np.linspace(-6, 6, 241)  # in standard errors of the gap
_MASS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_MIXTURES = 31  # gaps at which the mixture is worked out; it is smooth between them


class Chances(NamedTuple):
    """That an interval lies wholly ``above`` a value, wholly ``below`` it, or ``holds`` it."""

    above: float
    below: float
    holds: float


@dataclass(frozen=True, kw_only=True)
class Setting:
    """A planned study, but for the trial's size; see `power`. It has an ``sd`` or a ``risk``."""

    effect: float
    sd: float | None
    risk: float | None
    n_cohort: int
    external_controls: bool
    allocation: float
    cohort_allocation: float
    gamma: float
    max_r2: float | None
    max_drift: float
    strict: bool
    alpha: float

    @property
    def is_single_arm(self) -> bool:
        return self.allocation == 1

    def variance(self, arm: int) -> float:
        if self.risk is None:
            return float(self.sd or 0) ** 2
        risk = self.risk + arm * self.effect
        return risk * (1 - risk)

    def _offset(self, arm: int, sign: int) -> float:
        """How far an arm's mean can lie above (1) or below (-1) its own, among the other's rows."""
        gamma = self.gamma
        sd = np.sqrt(self.variance(arm))
        if self.risk is None:
            quantile = ndtri(gamma / (1 + gamma))
            offset = sd * (gamma - 1 / gamma) * np.exp(-(quantile**2) / 2) / np.sqrt(2 * np.pi)
        else:
            risk = self.risk + arm * self.effect
            risk = risk if sign > 0 else 1 - risk
            offset = min((gamma - 1) * risk, (1 - 1 / gamma) * (1 - risk))
        if self.max_r2 is None:
            return float(offset)
        return float(min(offset, sd * r2_factor(gamma, self.max_r2)))

    def most_bias(self, sign: int) -> float:
        """The distance from the cohort's estimate up (1) or down (-1) to its bound."""
        treated = self.cohort_allocation
        return (1 - treated) * self._offset(1, sign) + treated * self._offset(0, -sign)


@dataclass(frozen=True, eq=False)
class PlannedStudy:
    """A `Setting` with a trial of some size. ``reach`` is the largest mean gap asked about."""

    setting: Setting
    n_trial: int
    reach: float

    @property
    def _treated_variance(self) -> float:
        return self.setting.variance(1) / (self.setting.allocation * self.n_trial)

    @cached_property
    def _trial(self) -> PointEstimate:
        controls = (1 - self.setting.allocation) * self.n_trial
        variance = self._treated_variance + self.setting.variance(0) / controls
        return PointEstimate(0.0, np.sqrt(variance), self.n_trial - 2)

    @cached_property
    def _cohort(self) -> PointEstimate:
        setting = self.setting
        size = setting.n_cohort
        if setting.external_controls:
            variance = self._treated_variance + setting.variance(0) / size
            df = (setting.allocation * self.n_trial - 1) * (variance / self._treated_variance) ** 2
            return PointEstimate(0.0, np.sqrt(variance), min(df, self.n_trial + size - 2))
        treated = setting.cohort_allocation
        variance = (setting.variance(1) / treated + setting.variance(0) / (1 - treated)) / size
        return PointEstimate(0.0, np.sqrt(variance), size - 2)

    def _inflated(self, point: PointEstimate) -> PointEstimate:
        """With the error that gives a normal interval the t interval's length."""
        alpha = self.setting.alpha
        factor = critical_value(alpha, point.df) / critical_value(alpha)
        return PointEstimate(0.0, float(point.se * factor))

    @cached_property
    def _noise(self) -> Covariance2x2:
        shared = self._treated_variance if self.setting.external_controls else 0.0
        return Covariance2x2.of(self._trial.se**2, self._cohort.se**2, shared)

    @cached_property
    def _inference(self) -> CombinedInference:
        """At no gap between the trial's estimate and the middle of the cohort's bounds."""
        setting = self.setting
        trial = self._inflated(self._trial)
        cohort = self._inflated(self._cohort)
        shared = self._noise.shared * (cohort.se / self._cohort.se) ** 2
        half_width = None
        if not setting.external_controls:
            half_width = (setting.most_bias(1) + setting.most_bias(-1)) / 2
        return from_two_estimates(trial, cohort, half_width, setting.max_drift, shared=shared)

    @property
    def _middle(self) -> float:
        """The middle of the cohort's bounds, less its estimate."""
        setting = self.setting
        return (
            0.0 if setting.external_controls else (setting.most_bias(1) - setting.most_bias(-1)) / 2
        )

    @cached_property
    def _strict(self) -> tuple[Any, float, Array, float]:
        """The widened bounds, the trial's δ, the critical value and the gap that refutes."""
        bounds, drift = self._inference.bounds.under(self.setting.max_drift)
        critical = bounds.sources.critical(np.array([drift]), self.setting.alpha)
        refuting = bounds.interval(0.025)[1] + drift_interval(bounds.trial, drift, 0.025)[1]
        return bounds, drift, critical, refuting

    @cached_property
    def _mixture_limit(self) -> Any:
        """The mixture's upper limit by the gap, with the cohort's estimate at zero."""
        from scipy.interpolate import CubicSpline

        bounds = self._inference.bounds
        scale = self._noise.gap_se + (self.setting.max_drift + bounds.half_width) / 3
        end = np.arcsinh((self.reach + 6 * self._noise.gap_se) / scale)
        gaps = scale * np.sinh(np.linspace(-end, end, _MIXTURES))
        rest = (
            bounds.pairs[0],
            Bias(self.setting.max_drift),
            bounds.drift_shares,
            Bias(bounds.half_width),
        )
        tail = self.setting.alpha / 2
        return CubicSpline(
            gaps, [from_two_sources(gap, 0, *rest).quantile(1 - tail) for gap in gaps]
        )

    def _intervals(self, gaps: Array) -> tuple[Array, Array]:
        """With the cohort's estimate at zero, and the trial's at each gap; NaN if there is none."""
        bounds, drift, critical, refuting = self._strict
        centred = gaps - self._middle
        low, high = replace(bounds.sources, trial=centred).profile(drift, critical)
        low, high = bounds.at_least_pooled(low, high, self.setting.alpha).T + self._middle
        if self.setting.strict:
            refuted = np.abs(centred) > refuting
            return np.where(refuted, np.nan, low), np.where(refuted, np.nan, high)
        limit = self._mixture_limit
        return np.minimum(low, -limit(-gaps)), np.maximum(high, limit(gaps))

    def chances(self, drift: float, bias: float, value: float) -> Chances:
        """For a ``value`` that is measured from the true effect."""
        setting = self.setting
        if setting.is_single_arm:
            point = self._cohort
            answer = Answer(from_one_estimate(point, setting.max_drift), setting.strict)
            _, margin = answer.working_interval(setting.alpha)
            return _t_chances(point, -drift - value, margin)
        trial, cohort = (0.0, -drift) if setting.external_controls else (-drift, bias)
        noise = self._noise
        gaps = trial - cohort + noise.gap_se * _NODES
        low, high = self._intervals(gaps)
        # The cohort's mean estimate given the gap. What is left of it is the pooled one's noise.
        centre = cohort - noise.weight * noise.gap_se * _NODES - value
        above = np.nan_to_num(ndtr((centre + low) / noise.pooled_se)) @ _MASS
        below = np.nan_to_num(ndtr(-(centre + high) / noise.pooled_se)) @ _MASS
        return Chances(above, below, ~np.isnan(low) @ _MASS - above - below)

    def trial_chances(self, drift: float, value: float) -> Chances:
        """The same for the trial's own interval, which allows for no drift."""
        setting = self.setting
        if setting.is_single_arm:
            return Chances(np.nan, np.nan, np.nan)
        shift = 0.0 if setting.external_controls else -drift
        _, margin = self._trial.interval(setting.alpha)
        return _t_chances(self._trial, shift - value, margin)


def _t_chances(point: PointEstimate, mean: float, margin: float) -> Chances:
    """For an interval of a fixed number of estimated errors, about an estimate with that mean."""

    def beyond(shift: float) -> float:
        chance = nctdtr(point.df, -shift / point.se, -margin / point.se)
        return float(ndtr((shift - margin) / point.se) if np.isnan(chance) else chance)

    above = beyond(mean)
    below = beyond(-mean)
    return Chances(above, below, 1 - above - below)
