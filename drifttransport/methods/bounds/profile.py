"""One estimate and one interval for τ, given that |τ - E T| ≤ δ and E L ≤ τ ≤ E U.

Q(τ) is the squared Mahalanobis distance from the estimates to those constraints, with the
covariance of T and whichever end is in question. The interval is {τ : Q(τ) - min Q ≤ c}. By
duality its upper limit is the least, over all weights λ, of

    λ (T ± δ) + (1 - λ)(U or L) + √(min Q + c) × SD(λ T + (1 - λ)(U or L))

where each term takes the end that makes it largest. Functions broadcast over δ.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..._utils.typing import Array
from ...estimation.estimate import critical_value, upper_tail

_CELLS = 64
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(48)


@dataclass(frozen=True)
class Covariance2x2:
    """The variances of the trial's estimate and of one from the cohort, and their covariance."""

    trial: Any
    cohort: Any
    shared: Any

    @classmethod
    def of(cls, trial: float, cohort: float, shared: float) -> "Covariance2x2":
        """Keep the pair regular, as a source with no noise or a correlation of one would not be."""
        floor = max(1e-12 * max(trial, cohort), 1e-150)
        trial = max(trial, floor)
        cohort = max(cohort, floor)
        most = 0.999 * np.sqrt(trial) * np.sqrt(cohort)
        return cls(trial, cohort, float(np.clip(shared, -most, most)))

    @property
    def gap_se(self) -> Any:
        return np.sqrt(self.trial + self.cohort - 2 * self.shared)

    @property
    def weight(self) -> Any:
        """The trial's weight in generalised least squares."""
        return (self.cohort - self.shared) / self.gap_se**2

    @property
    def pooled_se(self) -> Any:
        return np.sqrt(self.trial * self.cohort - self.shared**2) / self.gap_se

    def df(self, weight: Any, trial_df: float, cohort_df: float) -> Any:
        """The t reference of a combination that gives the trial ``weight``.

        The sources' 1/df are averaged by their shares of variance, not the squared shares, to
        allow for a weight that comes from estimated variances.
        """
        trial = weight**2 * self.trial
        cohort = (1 - weight) ** 2 * self.cohort
        total = trial + cohort
        return total / (trial / trial_df + cohort / cohort_df + 1e-15 * total)

    def least(self, trial: Any, cohort: Any, level: Any, low: float, high: float) -> Any:
        """The least of λ trial + (1 - λ) cohort + √level × SD, for λ in [low, high]."""
        gap = self.gap_se
        pooled = self.pooled_se
        slope = (trial - cohort) / gap
        step = -slope * pooled / gap / np.sqrt(np.maximum(level - slope**2, 1e-20))
        weight = np.clip(self.weight + step, low, high)
        variance = pooled**2 + (gap * (weight - self.weight)) ** 2
        return cohort + weight * (trial - cohort) + np.sqrt(level * variance)


@dataclass(frozen=True)
class SourceRanges:
    """The trial's estimate T and the cohort's bounds L and U, with T's covariance with each."""

    trial: Any
    lower: Any
    upper: Any
    with_lower: Covariance2x2
    with_upper: Covariance2x2
    trial_df: float = np.inf
    cohort_df: float = np.inf

    @property
    def _ends(self) -> Array:
        """The lower end's `Covariance2x2` and the upper's, as rows."""
        pairs = (self.with_lower, self.with_upper)
        return np.array([(pair.trial, pair.cohort, pair.shared) for pair in pairs])

    def _mirrored(self) -> "SourceRanges":
        return replace(
            self,
            trial=-self.trial,
            lower=-self.upper,
            upper=-self.lower,
            with_lower=self.with_upper,
            with_upper=self.with_lower,
        )

    def conflict(self, drift: Any) -> Any:
        """√(min Q): by how many standard errors the two sources' ranges miss each other."""
        above = (self.trial - drift - self.upper) / self.with_upper.gap_se
        below = (self.lower - self.trial - drift) / self.with_lower.gap_se
        return np.maximum(np.maximum(above, below), 0)

    def gap_df(self, pair: Covariance2x2) -> float:
        """Welch's degrees of freedom for the gap between T and one end."""
        share = pair.trial / (pair.trial + pair.cohort)
        inverse = share**2 / self.trial_df + (1 - share) ** 2 / self.cohort_df
        return float(1 / max(inverse, 1e-15))

    def conflict_pvalue(self, drift: float) -> float:
        """The chance of so large a conflict, where the two ranges only touch."""
        statistic = self.conflict(drift)
        if not statistic:
            return 1.0
        pair = self.with_upper if self.trial > self.upper else self.with_lower
        df = self.gap_df(pair)
        far = statistic + (2 * drift + self.upper - self.lower) / pair.gap_se
        return float(upper_tail(statistic, df) + upper_tail(far, df))

    def _limit(self, drift: Any, critical: Any) -> Any:
        """The largest τ with Q(τ) - min Q ≤ ``critical``²."""
        level = self.conflict(drift) ** 2 + critical**2
        high = self.trial + drift
        low = self.trial - drift
        # The least for λ in [0, 1], for λ below 0, and for λ above 1.
        inside = self.with_upper.least(high, self.upper, level, 0, 1)
        below = self.with_upper.least(low, self.upper, level, -np.inf, 0)
        above = self.with_lower.least(high, self.lower, level, 1, np.inf)
        return np.minimum(inside, np.minimum(below, above))

    def profile(self, drift: Any, critical: Any) -> tuple[Any, Any]:
        low = -self._mirrored()._limit(drift, critical)
        high = self._limit(drift, critical)
        return low, high

    def critical(self, drift: Array, alpha: float) -> Array:
        """√c: the largest quantile over the corners of (drift, bias), in the normal limit.

        The pooled estimate is independent of the gap between the sources, and given the gap the
        interval only shifts with it, so coverage is one integral over the gap.
        """
        z = -ndtri(alpha / 2)
        half = (self.upper - self.lower) / 2
        pair = Covariance2x2(*self._ends.T[:, :, None, None, None])  # axes: end, sign, δ, gap
        drift = drift[:, None]
        # E T, where τ = E L = 0; the other corners mirror these.
        shift = np.array([-1, 1])[:, None, None] * drift
        nodes = np.linspace(-z - 3, z + 3, _CELLS + 1)
        mass = np.diff(np.r_[0, ndtr(nodes[1:-1]), 1])
        # The gap's noise is shared out so that it leaves the pooled estimate at its mean.
        noise = pair.gap_se * nodes
        lower = -pair.weight * noise
        given = SourceRanges(
            trial=shift + lower + noise,
            lower=lower,
            upper=lower + 2 * half,
            with_lower=pair,
            with_upper=pair,
        )

        def level(critical: Array) -> Array:
            low, high = given.profile(drift, critical[..., None])
            missed = _mean_ndtr(low / pair.pooled_se) + _mean_ndtr(-high / pair.pooled_se)
            return -ndtri(np.clip(missed @ mass, 1e-300, 1) / 2)

        old = np.full((2, 2, len(drift)), z)
        old_level = level(old)
        new = old + z - old_level
        most = np.sqrt(-2 * np.log(alpha))
        for _ in range(2):  # secants: the level is nearly linear in √c
            new = new.clip(1e-3, most)
            new_level = level(new)
            moved = np.abs(new - old) > 1e-9
            slope = np.where(moved, (new_level - old_level) / np.where(moved, new - old, 1), 1)
            old = new
            old_level = new_level
            new = new + (z - new_level) / slope.clip(0.3, 3)
        return new.clip(1e-3, most).max(axis=(0, 1))

    def interval(self, drift: Array, alpha: float) -> tuple[Array, Array]:
        """The profile interval, with a t reference for each limit."""
        # Far past where δ can matter, a larger one would only cost digits.
        spread = abs(self.trial - self.lower) + abs(self.trial - self.upper)
        drift = np.minimum(drift, spread + 1e4 * (self.with_lower.gap_se + self.with_upper.gap_se))
        critical = self.critical(drift, alpha)
        limits = []
        for side in (self._mirrored(), self):
            step = 1e-3 * side.with_upper.pooled_se
            moved = replace(side, trial=side.trial + step)
            weight = (moved._limit(drift, critical) - side._limit(drift, critical)) / step
            df = side.with_upper.df(weight, self.trial_df, self.cohort_df)
            widened = critical * critical_value(alpha, df) / critical_value(alpha)
            limits.append(side._limit(drift, widened))
        return -limits[0], limits[1]

    def estimate(self, drift: float) -> float:
        """The mean of τ under a flat prior, with drift and bias uniform on their ranges."""
        middle = (self.lower + self.upper) / 2
        half = (self.upper - self.lower) / 2
        toward = np.clip((self.trial - self.lower) / (2 * half), 0, 1) if half else 0.5
        blend = np.array([1 - toward, toward]) @ self._ends
        pair = Covariance2x2(*blend)
        gap = self.trial - middle
        widest = drift + half
        scale = pair.gap_se
        pooled = middle + pair.weight * gap
        if widest <= 1e-12 * scale:
            return float(pooled)
        # Integrate over u = drift - bias, where the likelihood is not negligible.
        nearest = np.clip(gap, -widest, widest)
        excess = abs(gap - nearest) / scale
        window = 80 * scale / (np.sqrt(excess**2 + 80) + excess)
        knots = np.array([-widest, -abs(drift - half), abs(drift - half), widest])
        knots = knots.clip(nearest - window, nearest + window)
        widths = np.diff(knots)[:, None] / 2
        u = knots[:-1, None] + widths * (1 + _NODES)
        likelihood = np.exp((u - nearest) * (2 * gap - u - nearest) / (2 * scale**2))
        mass = widths * _NODE_WEIGHTS * likelihood
        narrower = min(drift, half)
        if narrower > 0:  # the prior of u is then a trapezium
            mass *= np.clip(widest - np.abs(u), 0, 2 * narrower) / narrower
        mean_drift = (np.maximum(-drift, u - half) + np.minimum(drift, u + half)) / 2
        pooled_bias = mean_drift - (1 - pair.weight) * u
        return float(pooled - np.sum(mass * pooled_bias) / mass.sum())


def _mean_ndtr(values: Array) -> Array:
    """The mean of Φ along the straight line between neighbours on the last axis."""
    integral = values * ndtr(values) + np.exp(-(values**2) / 2) / np.sqrt(2 * np.pi)
    rise = np.diff(values)
    steep = np.abs(rise) > 1e-5
    return np.where(steep, np.diff(integral) / np.where(steep, rise, 1), ndtr(values[..., 1:]))
