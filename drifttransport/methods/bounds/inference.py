"""The cohort's bounds at one Γ beside the trial's answer, and the intervals that follow."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..._utils.cache import Cached
from ..._utils.text import limit
from ..._utils.typing import Array, Mask
from ...estimation.estimate import (
    Estimate,
    PointEstimate,
    critical_value,
    imbens_manski,
    upper_tail,
)
from ...estimation.scales import EffectScale, UndefinedRatio
from ...exceptions import ConflictWarning, RefutedWarning
from ...findings.base import Finding, Note
from ...report.estimates import (
    ANCHORED,
    COMBINED,
    LOWER,
    UPPER,
    Row,
    source_rows,
)
from .profile import Covariance2x2, SourceRanges

CONFLICT_LEVEL = 0.05
_MOST_GAMMA = 50.0  # how far to search for a Γ that reconciles the sources


class Limits(NamedTuple):
    """What is assumed: Γ, and any limits on the confounder's R² and on the mean drift δ."""

    gamma: float
    max_r2: float | None = None
    max_drift: float | None = None

    def times(self, multiple: float) -> "Limits":
        """The limits for something that explains ``multiple`` times as much variance."""
        gamma, r2, drift = self
        return Limits(
            gamma ** np.sqrt(multiple).item(),
            r2 and min(multiple * r2, 1.0),
            drift and multiple * drift,
        )


def _pair(trial: Estimate, other: Estimate) -> Covariance2x2:
    return Covariance2x2.of(
        trial.point.se**2, other.point.se**2, float(trial.totals @ other.totals)
    )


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

    @classmethod
    def of(
        cls,
        gamma: float,
        max_r2: float | None,
        trial: Estimate,
        others: Sequence[Estimate],
        bias_correction: tuple[float, float],
        arms: Array,
        drift_shares: tuple[float, float],
    ) -> "Bounds":
        cohort, lower, upper = (estimate.point for estimate in others)
        pairs = tuple(_pair(trial, other) for other in others)
        return cls(
            gamma,
            max_r2,
            trial.point,
            cohort,
            lower,
            upper,
            pairs,
            bias_correction,
            arms,
            drift_shares,
        )

    @property
    def anchored(self) -> float:
        return min(max(self.trial.value, self.lower.value), self.upper.value)

    @property
    def least_drift(self) -> float:
        return self.anchored - self.trial.value

    def _under(self, drift: float) -> tuple["Bounds", float]:
        """The bounds widened by their share of δ, and the share that is left for the trial."""
        own, widening = (share * drift for share in self.drift_shares)
        if not widening:
            return self, own
        lower = self.lower._replace(value=self.lower.value - widening)
        upper = self.upper._replace(value=self.upper.value + widening)
        return replace(self, lower=lower, upper=upper, drift_shares=(1.0, 0.0)), own

    def limits(self, max_drift: float | None = None) -> tuple[float, float]:
        """[L, U], cut down to T ± δ. The ends cross if nothing is left."""
        (bounds, drift), trial = (
            (self, np.inf) if max_drift is None else self._under(max_drift),
            self.trial.value,
        )
        return max(bounds.lower.value, trial - drift), min(bounds.upper.value, trial + drift)

    @cached_property
    def sources(self) -> SourceRanges:
        ends = (
            self.lower.value - self.bias_correction[0],
            self.upper.value + self.bias_correction[1],
        )
        df = self.trial.df, min(self.lower.df, self.upper.df)
        return SourceRanges(self.trial.value, *ends, self.pairs[1], self.pairs[2], *df)

    def interval(self, alpha: float) -> tuple[float, float]:
        """Imbens and Manski's interval for τ, from the cohort alone."""
        lower, upper, ends = self.lower, self.upper, self.sources
        return imbens_manski(ends.lower, ends.upper, lower.se, upper.se, alpha, lower.df, upper.df)

    def misses_trial(self, alpha: float) -> float:
        """By how much T lies beyond what the bounds and chance allow, at α/2 a side."""
        sources = self.sources
        return max(
            gap - critical_value(alpha, sources.gap_df(pair)) * pair.gap_se
            for gap, pair in (
                (sources.lower - sources.trial, sources.with_lower),
                (sources.trial - sources.upper, sources.with_upper),
            )
        )

    def refuted(self, drifts: Array, alpha: float) -> Mask:
        """For each δ, whether the sources' own intervals, each at α/2, fail to meet."""
        found, cohort = [], self.interval(alpha / 2)
        for bounds, drift in map(self._under, drifts.tolist()):
            low, high = cohort if bounds is self else bounds.interval(alpha / 2)
            trial = drift_interval(self.trial, drift, alpha / 2)
            found.append(trial[0] > high or trial[1] < low)
        return np.array(found)

    def estimate(self, max_drift: float | None) -> float:
        """The combined estimate; with no limit on the drift, the bounds' midpoint."""
        if max_drift is None:
            return (self.lower.value + self.upper.value) / 2
        bounds, drift = self._under(max_drift)
        return replace(bounds.sources, lower=bounds.lower.value, upper=bounds.upper.value).estimate(
            drift
        )

    def profile(self, drifts: Array, alpha: float) -> Array:
        """The interval from both sources for each δ, in rows, however much they conflict.

        None is shorter than the pooled interval, which assumes no drift and no confounding.
        """
        if self.drift_shares[1]:  # each δ has bounds of its own
            pairs = map(self._under, drifts.tolist())
            low, high = np.hstack([b.sources.interval(np.array([d]), alpha) for b, d in pairs])
        else:
            low, high = self.sources.interval(drifts, alpha)
        pooled, df = self.pairs[0], (self.trial.df, self.cohort.df)
        least = pooled.pooled_se * critical_value(alpha, pooled.df(pooled.weight, *df))
        short = np.maximum(least - (high - low) / 2, 0)
        return np.column_stack([low - short, high + short])

    def combined(self, drifts: Array, alpha: float) -> Array:
        """`profile`, but NaN where (Γ, δ) is refuted."""
        return np.where(self.refuted(drifts, alpha)[:, None], np.nan, self.profile(drifts, alpha))

    def conflict_pvalue(self, drift: float) -> float:
        bounds, own = self._under(drift)
        return bounds.sources.conflict_pvalue(own)

    def misfit(self, drift: float, alpha: float) -> float:
        """Negative if the sources neither conflict under δ at the 5% level, nor refute it at α.

        Its size is about the distance to that point, which a search can follow.
        """
        bounds, own = self._under(drift)
        size = abs(bounds.misses_trial(2 * CONFLICT_LEVEL) - own) + 1e-300
        refuted = self.refuted(np.array([drift]), alpha)[0]
        return size if refuted or self.conflict_pvalue(drift) < CONFLICT_LEVEL else -size


def _least(misfit: Callable[[float], float], low: float, most: float) -> float:
    """The least value from ``low`` at which the sources fit, rounded up to three digits."""
    from scipy.optimize import brentq

    @cache
    def at(log: float) -> float:
        try:
            return misfit(float(np.exp(log)))
        except UndefinedRatio:  # past any Γ that could fit
            return -np.finfo(float).tiny

    ends = float(np.log(low)), float(np.log(most))
    if at(ends[1]) > 0:
        return np.inf
    root = low if at(ends[0]) < 0 else float(np.exp(brentq(at, *ends, xtol=1e-4) + 1e-4))
    step = 10 ** (np.floor(np.log10(root)) - 2)
    root = float(f"{np.ceil(root / step) * step:.3g}")
    with suppress(UndefinedRatio):
        return root if misfit(root) < 0 else np.inf
    return np.inf


@dataclass(frozen=True, eq=False)
class CombinedInference(Cached):
    """What both sources say of the effect under Γ and any δ, on the scale that is reported.

    ``bounds_at`` gives the bounds at another Γ.
    """

    bounds: Bounds
    effect: EffectScale
    max_drift: float | None
    bounds_at: Callable[[float], Bounds]

    @property
    def limits(self) -> Limits:
        return Limits(self.bounds.gamma, self.bounds.max_r2, self.max_drift)

    @property
    def estimate(self) -> float:
        return float(self.effect.back_transform(self.bounds.estimate(self.max_drift)))

    def working_interval(self, alpha: float) -> tuple[float, float]:
        """The interval on the working scale, whether or not the limits are refuted."""
        if self.max_drift is None:
            return self.bounds.interval(alpha)
        drifts = np.array([self.max_drift])
        return self.cached(lambda: tuple(self.bounds.profile(drifts, alpha)[0]), alpha)

    def interval(self, alpha: float) -> tuple[float, float]:
        """The combined interval, NaN if refuted; without δ, that of the bounds."""
        if self.refuted(alpha):
            return np.nan, np.nan
        low, high = self.effect.back_transform(np.array(self.working_interval(alpha)))
        return float(low), float(high)

    def refuted(self, alpha: float) -> bool:
        drift = self.max_drift
        return drift is not None and bool(self.bounds.refuted(np.array([drift]), alpha)[0])

    def least_limits(self, alpha: float) -> tuple[float, float]:
        """The least Γ that fits the data at this δ, and the least δ at this Γ; infinite if none."""
        bounds, drift = self.bounds, self.max_drift or 0.0
        gap = abs(bounds.trial.value - bounds.cohort.value)
        return self.cached(
            lambda: (
                _least(lambda g: self.bounds_at(g).misfit(drift, alpha), bounds.gamma, _MOST_GAMMA),
                _least(lambda d: bounds.misfit(d, alpha), max(drift, 1e-4 * gap), 2 * gap),
            ),
            "least",
            alpha,
        )

    @property
    def conflict_pvalue(self) -> float:
        if self.max_drift is None:
            return np.nan
        return self.bounds.conflict_pvalue(self.max_drift)

    def combined_rows(self, alpha: float) -> list[Row]:
        if self.max_drift is None:
            return []
        gamma, r2, drift = self.bounds.gamma, self.bounds.max_r2, self.max_drift
        return [Row(COMBINED, gamma, drift, self.estimate, np.nan, *self.interval(alpha), r2)]

    def bound_rows(self, alpha: float) -> list[Row]:
        """Each end carries the whole of their one interval."""
        bounds, back_transform = self.bounds, self.effect.back_transform
        interval = back_transform(np.array(bounds.interval(alpha)))
        return [
            Row(name, bounds.gamma, np.nan, back_transform(end.value), end.se, *interval)._replace(
                max_r2=bounds.max_r2
            )
            for name, end in ((LOWER, bounds.lower), (UPPER, bounds.upper))
        ]


@dataclass(frozen=True, eq=False)
class WidenedInference:
    """What one source says alone, if it is off by at most its share of δ."""

    point: PointEstimate
    effect: EffectScale
    max_drift: float
    drift_share: float
    conflict_pvalue = np.nan

    @property
    def limits(self) -> Limits:
        return Limits(np.inf, None, self.max_drift)

    @property
    def estimate(self) -> float:
        return float(self.effect.back_transform(self.point.value))

    def working_interval(self, alpha: float) -> tuple[float, float]:
        return drift_interval(
            self.point, self.drift_share and self.drift_share * self.max_drift, alpha
        )

    def interval(self, alpha: float) -> tuple[float, float]:
        low, high = self.effect.back_transform(np.array(self.working_interval(alpha)))
        return float(low), float(high)

    def refuted(self, alpha: float) -> bool:
        return False


Inference = CombinedInference | WidenedInference


def inverted_pvalue(answer: Inference) -> float:
    """The α at which the interval first excludes no effect; at least 1e-16."""
    from scipy.optimize import brentq

    def distance(z: float) -> float:
        low, high = answer.working_interval(float(2 * upper_tail(z)))
        return max(low, -high)

    least, most = 1e-3, float(critical_value(1e-16))
    if distance(least) <= 0 or distance(most) >= 0:
        return 1.0 if distance(least) <= 0 else 1e-16
    return float(2 * upper_tail(brentq(distance, least, most, xtol=1e-7)))


def inference_rows(answers: Sequence[CombinedInference], alpha: float) -> list[Row]:
    """The rows for one population at one or more Γ, the most useful first."""
    first = answers[0]
    return [
        *(row for answer in answers for row in answer.combined_rows(alpha)),
        *(row for answer in answers for row in answer.bound_rows(alpha)),
        *source_rows(first.bounds.trial, first.bounds.cohort, first.effect, alpha),
        *(
            Row(
                ANCHORED,
                a.bounds.gamma,
                estimate=a.effect.back_transform(a.bounds.anchored),
                max_r2=a.bounds.max_r2,
            )
            for a in answers
            if a.bounds.drift_shares[0]  # nothing moves the trial's answer for its own patients
        ),
    ]


def _assumed(answers: Sequence[Inference]) -> str:
    gammas, (_, r2, drift) = ", ".join(limit(a.limits.gamma) for a in answers), answers[0].limits
    share = "" if r2 is None else f" and R² = {limit(r2)}"
    return f"Γ = {gammas}{share} together with max_drift = {limit(drift or 0)}"


def refutation(answer: CombinedInference, alpha: float) -> str:
    """Say that the data refute the limits, and what would fit in their place."""
    least = zip(("Γ", "max_drift"), answer.least_limits(alpha), strict=True)
    fitting = " or ".join(f"{name} = {value:g}" for name, value in least if value < np.inf)
    return (
        f"The data refute {_assumed([answer])}: no effect agrees with both sources. To reconcile "
        f"them would take at least {fitting}, with the other limits unchanged."
    )


def conflict_notes(answers: Sequence[Inference], alpha: float) -> list[Finding]:
    """Warn of each (Γ, δ) that the data refute, or disagree with at the 5% level."""
    refuted = [answer for answer in answers if answer.refuted(alpha)]
    doubtful = [a for a in answers if a not in refuted and a.conflict_pvalue < CONFLICT_LEVEL]
    findings: list[Finding] = []
    remedy = "Allow more confounding or more drift."
    if refuted:
        text = (
            f"The data refute {_assumed(refuted)} at the {100 * alpha:g}% level: no effect agrees "
            f"with both sources, so there is no interval. {remedy}"
        )
        findings.append(Note(text, RefutedWarning))
    if doubtful:
        pvalues = ", ".join(f"{answer.conflict_pvalue:.2g}" for answer in doubtful)
        text = f"The sources conflict under {_assumed(doubtful)} (p = {pvalues}). {remedy}"
        findings.append(Note(text, ConflictWarning))
    return findings
