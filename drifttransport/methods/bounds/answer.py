"""The answer to report: under limits that are certain, or that may be exceeded."""

from dataclasses import dataclass, replace

import numpy as np

from ..._utils.cache import Cached
from ...estimation.estimate import PointEstimate, critical_value, upper_tail
from ...estimation.scales import EffectScale
from ...findings.base import Finding
from ...report.estimates import COMBINED, WITHIN, Row
from .inference import CombinedInference, Inference, conflict_notes, conflicts
from .joint import Limits
from .mixture import Bias, Evidence, NormalMixture, from_one_source, from_two_sources
from .profile import Covariance2x2

_LEVEL = 0.05  # at which the limits are judged, so that every level has one estimate


def _inflation(point: PointEstimate, alpha: float) -> float:
    """t over z: the factor on an error that gives a normal interval the t interval's length."""
    return float(critical_value(alpha, point.df) / critical_value(alpha))


@dataclass(frozen=True, eq=False)
class Answer(Cached):
    """One estimate and interval.

    If ``strict`` they are those ``within`` the limits. If not, the limits are typical sizes, and
    the interval is the mixture's, extended to hold the strict one. Negative controls give
    ``evidence`` on the confounding or, with external controls, on the drift.
    """

    within: Inference
    strict: bool
    evidence: Evidence | None = None

    @property
    def effect(self) -> EffectScale:
        return self.within.effect

    @property
    def limits(self) -> Limits:
        return self.within.limits

    @property
    def exists(self) -> bool:
        """Whether there is an answer. Limits that are certain leave none if they are refuted."""
        return not (self.strict and self.within.refuted(_LEVEL))

    @property
    def is_from_one_source(self) -> bool:
        return not isinstance(self.within, CombinedInference)

    @property
    def as_strict(self) -> "Answer":
        return replace(self, strict=True)

    def _of_two_sources(self, both: CombinedInference, alpha: float) -> NormalMixture:
        bounds = both.bounds
        cohort_factor = _inflation(bounds.cohort, alpha)
        confounding = Bias(bounds.half_width, self.evidence if both.uses_gamma else None)
        if both.max_drift is None:
            se = bounds.cohort.se * cohort_factor
            return from_one_source(bounds.cohort.value, se, confounding)
        drift = Bias(both.max_drift, None if both.uses_gamma else self.evidence)
        trial_factor = _inflation(bounds.trial, alpha)
        pair = bounds.pairs[0]
        noise = Covariance2x2(
            trial=pair.trial * trial_factor**2,
            cohort=pair.cohort * cohort_factor**2,
            shared=pair.shared * trial_factor * cohort_factor,
        )
        return from_two_sources(
            bounds.trial.value, bounds.cohort.value, noise, drift, bounds.drift_shares, confounding
        )

    def _mixture(self, alpha: float) -> NormalMixture:
        within = self.within
        if isinstance(within, CombinedInference):
            return self._of_two_sources(within, alpha)
        se = within.point.se * _inflation(within.point, alpha)
        return from_one_source(within.point.value, se, Bias(within.widening, self.evidence))

    @property
    def _median(self) -> float:
        return self.cached(lambda: self._mixture(_LEVEL).quantile(0.5), "median")

    @property
    def estimate(self) -> float:
        """On the scale that is reported; NaN if there is no answer."""
        if not self.strict:
            return float(self.effect.back_transform(self._median))
        return self.within.estimate if self.exists else np.nan

    def working_interval(self, alpha: float) -> tuple[float, float]:
        """The interval on the working scale, whether or not the limits are refuted."""
        if self.strict:
            return self.within.working_interval(alpha)

        def widest() -> tuple[float, float]:
            ends = [*self.within.working_interval(alpha), *self._mixture(alpha).interval(alpha)]
            return min(*ends, self._median), max(*ends, self._median)

        return self.cached(widest, alpha)

    @property
    def pvalue(self) -> float:
        """The α at which the interval first excludes no effect; at least 1e-16."""
        from scipy.optimize import brentq

        def distance(z: float) -> float:
            low, high = self.working_interval(float(2 * upper_tail(z)))
            return max(low, -high)

        if not self.exists:
            return np.nan
        least = 1e-3
        most = float(critical_value(1e-16))
        if distance(least) <= 0:
            return 1.0
        if distance(most) >= 0:
            return 1e-16
        return float(2 * upper_tail(brentq(distance, least, most, xtol=1e-7)))

    def row(self, name: str, alpha: float) -> Row:
        gamma, r2, max_drift = self.limits
        drift = np.inf if max_drift is None else max_drift
        row = Row(name, gamma, drift, max_r2=r2, conflict=conflicts(self.within))
        if not self.exists:
            return row
        low, high = self.effect.back_transform(np.array(self.working_interval(alpha)))
        return row._replace(estimate=self.estimate, ci_lower=low, ci_upper=high)

    def rows(self, alpha: float) -> list[Row]:
        """Its own row and, if that is not the strict one, the strict one below it."""
        own = self.row(COMBINED, alpha)
        return [own] if self.strict else [own, self.as_strict.row(WITHIN, alpha)]

    def conflicts(self, alpha: float = _LEVEL) -> list[Finding]:
        return conflict_notes([self.within], alpha, strict=self.strict)
