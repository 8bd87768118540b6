"""Values of Γ at which conclusions change, and observed yardsticks for Γ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._linalg import weighted_quantile
from .._typing import Array
from ..inference.intervals import critical_value
from ..nuisance.fitted import Nuisances
from .bounds import Bounds

BENCHMARK_LEVELS = (0.5, 0.9, 0.95, 1.0)
REFUTED, POSITIVE, NEGATIVE, UNKNOWN = "refuted", "positive", "negative", "sign unknown"


@dataclass(frozen=True)
class Thresholds:
    """The least Γ at which each condition holds; infinity if none on the grid does."""

    compatible: float
    compatible_lower: float
    tipping: float
    tipping_interval: float


def _first_crossing(
    shortfall: Callable[[Bounds], float],
    curve: Sequence[Bounds],
    refine: Callable[[float], Bounds] | None,
) -> float:
    """The least Γ whose shortfall is at most zero, refined or interpolated off the grid."""
    from scipy.optimize import brentq

    for i, bounds in enumerate(curve):
        if shortfall(bounds) > 0:
            continue
        if i == 0:
            return bounds.gamma
        before = curve[i - 1]
        if refine is not None:
            return float(
                brentq(lambda g: shortfall(refine(g)), before.gamma, bounds.gamma, xtol=1e-6)
            )
        share = shortfall(before) / (shortfall(before) - shortfall(bounds))
        return float(before.gamma * (bounds.gamma / before.gamma) ** share)
    return np.inf


def thresholds(
    curve: Sequence[Bounds], alpha: float, refine: Callable[[float], Bounds] | None
) -> Thresholds:
    """Search a curve of bounds that starts at Γ = 1."""

    def misses_trial(b: Bounds, z: float) -> float:
        return max(b.lower - z * b.lower_gap_se - b.trial, b.trial - b.upper - z * b.upper_gap_se)

    def misses_zero(lower: float, upper: float) -> float:
        return max(lower, -upper)

    shortfalls: list[Callable[[Bounds], float]] = [
        lambda b: misses_trial(b, 0),
        # At Γ = 1 the trial can miss on either side, so each side gets α/2.
        lambda b: misses_trial(b, critical_value(alpha)),
        lambda b: misses_zero(*b.limits()),
        lambda b: misses_zero(*b.interval(alpha)),
    ]
    return Thresholds(*(_first_crossing(shortfall, curve, refine) for shortfall in shortfalls))


def verdict(lower: float, upper: float) -> str:
    """What a confidence interval, empty if its ends cross, says of the effect's sign."""
    if lower > upper:
        return REFUTED
    return POSITIVE if lower > 0 else NEGATIVE if upper < 0 else UNKNOWN


def benchmark(nuisances: Nuisances, remaining: Array) -> Array:
    """Quantiles of the odds ratio between e₀ and e₀ refitted on the ``remaining`` columns.

    Ratios below one are inverted, as Γ bounds both directions.
    """
    sample, cohort = nuisances.sample, nuisances.sample.cohort
    without_term = replace(sample, features={"propensity": remaining})
    reduced = Nuisances(without_term, nuisances.learners, nuisances.folds, nuisances.clip)
    full, without = (1 / n.cohort_propensity.values[cohort] - 1 for n in (nuisances, reduced))
    ratio = np.maximum(full / without, without / full)
    return weighted_quantile(ratio, sample.weights[cohort], np.array(BENCHMARK_LEVELS))
