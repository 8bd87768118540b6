"""What one source or both say of the effect, if the limits are certain."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..._utils.cache import Cached
from ...estimation.estimate import PointEstimate
from ...estimation.scales import EffectScale, UndefinedRatio
from ...findings.base import Finding
from ...findings.conflict import Conflict, Refuted, TestedLimits
from ...report.estimates import ANCHORED, COMBINED, LOWER, UPPER, Row, source_rows
from .joint import CONFLICT_LEVEL, Bounds, Limits, drift_interval

_MOST_GAMMA = 50.0  # how far to search for a Γ that reconciles the sources


def _least(misfit: Callable[[float], float], low: float, most: float) -> float:
    """The least value from ``low`` at which the sources fit, rounded up to three digits."""
    from scipy.optimize import brentq

    @cache
    def at(log: float) -> float:
        try:
            return misfit(float(np.exp(log)))
        except UndefinedRatio:  # past any Γ that could fit
            return -np.finfo(float).tiny

    start = float(np.log(low))
    end = float(np.log(most))
    if at(end) > 0:
        return np.inf
    root = low
    if at(start) >= 0:
        root = float(np.exp(brentq(at, start, end, xtol=1e-4) + 1e-4))
    step = 10 ** (np.floor(np.log10(root)) - 2)
    root = float(f"{np.ceil(root / step) * step:.3g}")
    with suppress(UndefinedRatio):
        return root if misfit(root) < 0 else np.inf
    return np.inf


@dataclass(frozen=True, eq=False, kw_only=True)
class CombinedInference(Cached):
    """What both sources say of the effect under Γ and any δ, on the scale that is reported.

    ``bounds_at`` gives the bounds at another Γ. They are the same at any, unless ``uses_gamma``.
    """

    bounds: Bounds
    effect: EffectScale
    max_drift: float | None
    bounds_at: Callable[[float], Bounds]
    uses_gamma: bool

    @property
    def limits(self) -> Limits:
        """Those that play a part. Γ is infinite if it plays none."""
        if not self.uses_gamma:
            return Limits(np.inf, None, self.max_drift)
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
        if self.max_drift is None:
            return False
        drifts = np.array([self.max_drift])
        return self.cached(lambda: bool(self.bounds.refuted(drifts, alpha)[0]), "refuted", alpha)

    @property
    def conflict_pvalue(self) -> float:
        if self.max_drift is None:
            return np.nan
        return self.bounds.conflict_pvalue(self.max_drift)

    def least_limits(self, alpha: float) -> tuple[float, float]:
        """The least Γ that fits the data at this δ, and the least δ at this Γ; infinite if none."""
        bounds = self.bounds
        drift = self.max_drift or 0.0
        gap = abs(bounds.trial.value - bounds.cohort.value)

        def at_gamma(gamma: float) -> float:
            return self.bounds_at(gamma).misfit(drift, alpha)

        def at_drift(other: float) -> float:
            return bounds.misfit(other, alpha)

        def search() -> tuple[float, float]:
            least_gamma = _least(at_gamma, bounds.gamma, _MOST_GAMMA)
            least_drift = _least(at_drift, max(drift, 1e-4 * gap), 2 * gap)
            return least_gamma, least_drift

        return self.cached(search, "least", alpha)

    def rows(self, alpha: float) -> list[Row]:
        return inference_rows([self], alpha)

    def source_rows(self, alpha: float) -> list[Row]:
        return source_rows(self.bounds.trial, self.bounds.cohort, self.effect, alpha)

    def combined_rows(self, alpha: float) -> list[Row]:
        if self.max_drift is None:
            return []
        low, high = self.interval(alpha)
        row = Row(COMBINED, self.bounds.gamma, self.max_drift, self.estimate)
        row = row._replace(conflict=conflicts(self))
        return [row._replace(ci_lower=low, ci_upper=high, max_r2=self.bounds.max_r2)]

    def bound_rows(self, alpha: float) -> list[Row]:
        """Each end carries the whole of their one interval."""
        bounds = self.bounds
        low, high = self.effect.back_transform(np.array(bounds.interval(alpha)))
        return [
            Row(
                name,
                gamma=bounds.gamma,
                max_r2=bounds.max_r2,
                estimate=self.effect.back_transform(end.value),
                std_error=end.se,
                ci_lower=low,
                ci_upper=high,
            )
            for name, end in ((LOWER, bounds.lower), (UPPER, bounds.upper))
        ]

    def anchored_rows(self) -> list[Row]:
        bounds = self.bounds
        if not bounds.drift_shares[0]:  # nothing moves the trial's answer for its own patients
            return []
        estimate = self.effect.back_transform(bounds.anchored)
        return [Row(ANCHORED, gamma=bounds.gamma, max_r2=bounds.max_r2, estimate=estimate)]


@dataclass(frozen=True, eq=False)
class WidenedInference:
    """What the trial says alone, if it is off by at most its share of δ."""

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

    @property
    def widening(self) -> float:
        """How far the drift can move the answer. With no share of δ, an infinite one does not."""
        return self.drift_share * self.max_drift if self.drift_share else 0.0

    def working_interval(self, alpha: float) -> tuple[float, float]:
        return drift_interval(self.point, self.widening, alpha)

    def interval(self, alpha: float) -> tuple[float, float]:
        low, high = self.effect.back_transform(np.array(self.working_interval(alpha)))
        return float(low), float(high)

    def refuted(self, alpha: float) -> bool:
        return False

    def rows(self, alpha: float) -> list[Row]:
        low, high = self.interval(alpha)
        combined = Row(COMBINED, np.nan, self.max_drift, self.estimate, np.nan, low, high)
        return [combined, *self.source_rows(alpha)]

    def source_rows(self, alpha: float) -> list[Row]:
        return source_rows(self.point, None, self.effect, alpha)


Inference = CombinedInference | WidenedInference


def conflicts(answer: Inference) -> bool:
    """Whether the data refute an answer's limits, or conflict with them at the 5% level."""
    return answer.refuted(CONFLICT_LEVEL) or answer.conflict_pvalue < CONFLICT_LEVEL


def inference_rows(answers: Sequence[CombinedInference], alpha: float) -> list[Row]:
    """The rows for one population at one or more Γ, the most useful first."""
    first = answers[0]
    rows = [row for answer in answers for row in answer.combined_rows(alpha)]
    rows += [row for answer in answers for row in answer.bound_rows(alpha)]
    rows += first.source_rows(alpha)
    rows += [row for answer in answers for row in answer.anchored_rows()]
    return rows


def _tested(answers: Sequence[Inference]) -> TestedLimits:
    """The limits of some answers, which differ only in Γ."""
    first = answers[0].limits
    gammas = tuple(answer.limits.gamma for answer in answers if answer.limits.gamma < np.inf)
    return TestedLimits(gammas, first.max_r2, first.max_drift or 0)


def refutation(answer: CombinedInference, alpha: float) -> str:
    """Say that the data refute the limits, and what would fit in their place."""
    least = zip(("Γ", "max_drift"), answer.least_limits(alpha), strict=True)
    fitting = " or ".join(f"{name} = {value:g}" for name, value in least if value < np.inf)
    if answer.uses_gamma:
        fitting += ", with the other limits unchanged"
    return (
        f"The data refute {_tested([answer])}: no effect agrees with both sources. To reconcile "
        f"them would take at least {fitting}."
    )


def conflict_notes(
    answers: Sequence[Inference], alpha: float, *, strict: bool = True
) -> list[Finding]:
    """Find each (Γ, δ) that the data refute, or disagree with at the 5% level."""
    refuted = [answer for answer in answers if answer.refuted(alpha)]
    others = [answer for answer in answers if answer not in refuted]
    doubtful = [answer for answer in others if answer.conflict_pvalue < CONFLICT_LEVEL]
    findings: list[Finding] = []
    if refuted:
        findings.append(Refuted(_tested(refuted), alpha, strict))
    if doubtful:
        pvalues = tuple(answer.conflict_pvalue for answer in doubtful)
        findings.append(Conflict(_tested(doubtful), pvalues, strict))
    return findings
