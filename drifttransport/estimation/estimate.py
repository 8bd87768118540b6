"""An estimate with each row's influence on it, and the errors and intervals that follow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from .._utils.linalg import totals
from .._utils.typing import Array, IntArray
from ..data.sample import Sample
from .allowance import Allowance, added_covariance, summed

_NORMAL = 1e15  # older SciPy has no t distribution at infinity
#: The sample of an estimate whose influence is only a sketch.
NO_ROWS = Sample(np.empty(0), np.empty(0), 0, np.empty(0), {})


class PointEstimate(NamedTuple):
    """A value, its standard error, and the degrees of freedom of its t reference."""

    value: float
    se: float
    df: float = np.inf

    def interval(self, alpha: float) -> tuple[float, float]:
        return symmetric_interval(self.value, self.se, alpha, self.df)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value, and each row's contribution to its error, corrected for leverage.

    ``df_weights`` holds the size of each row's coefficient in the estimate, whatever its residual.
    The degrees of freedom count the rows or clusters that they are spread over. A term that is only
    ever added to another estimate has None, and leaves that one's degrees of freedom alone.

    Each arm with few events has one of the ``allowances``, which add to the error.
    """

    value: float
    influence: Array
    df_weights: Array | None
    sample: Sample
    allowances: tuple[Allowance, ...] = ()

    @property
    def is_sketch(self) -> bool:
        return not len(self.sample)

    def plus(self, other: "Estimate", factor: float = 1.0) -> "Estimate":
        """This estimate plus ``factor`` times another from the same sample."""
        df_weights = self.df_weights
        if other.df_weights is not None:
            scaled = other.df_weights if abs(factor) == 1 else abs(factor) * other.df_weights
            df_weights = scaled if df_weights is None else df_weights + scaled
        scaled = other.influence if abs(factor) == 1 else abs(factor) * other.influence
        influence = self.influence + scaled if factor > 0 else self.influence - scaled
        value = self.value + factor * other.value
        allowances = summed([*self.allowances, *(one.times(factor) for one in other.allowances)])
        return Estimate(value, influence, df_weights, self.sample, allowances)

    def mapped(self, value: float, slope: float) -> "Estimate":
        """A function of the estimate, by the delta method."""
        df_weights = None if self.df_weights is None else abs(slope) * self.df_weights
        allowances = tuple(allowance.times(slope) for allowance in self.allowances)
        return Estimate(value, slope * self.influence, df_weights, self.sample, allowances)

    def with_allowances(self, change: Callable[[Allowance], Allowance]) -> "Estimate":
        """The same estimate, with each allowance changed."""
        if not self.allowances:
            return self
        return replace(self, allowances=tuple(map(change, self.allowances)))

    @cached_property
    def totals(self) -> Array:
        """The influence of each independent unit: a row, or a cluster."""
        return unit_totals(self.influence, self.sample)

    @cached_property
    def wald_variance(self) -> float:
        """The variance that the influence shows, without any allowance."""
        return float(self.totals @ self.totals)

    def _added_covariance(self, other: "Estimate") -> float:
        return added_covariance(self.allowances, other.allowances)

    def covariance_with(self, other: "Estimate") -> float:
        return float(self.totals @ other.totals) + self._added_covariance(other)

    @cached_property
    def point(self) -> PointEstimate:
        variance = self.wald_variance + self._added_covariance(self)
        return PointEstimate(self.value, float(np.sqrt(variance)), self._df())

    def _variance_and_df(self, rows: slice) -> tuple[float, float] | None:
        """One source's part of the variance and its degrees of freedom; None if it has no part."""
        if self.df_weights is None:
            return None
        sample = self.sample
        clusters = None if sample.clusters is None else sample.clusters[rows]
        if sample.strata is None:
            own = totals(self.influence[rows], clusters)
        else:
            alone = np.zeros(len(sample))
            alone[rows] = self.influence[rows]
            own = unit_totals(alone, sample)
        variance = float(own @ own)
        if variance <= 0:
            return None
        shares = _expected_variances(
            self.df_weights[rows], clusters, self.influence[rows], variance
        )
        total = shares.sum()
        if not total > 0:
            return None
        shares /= total
        df = 1 / float(shares @ shares)
        if sample.strata is not None:
            df = _stratified_df(shares, clusters, sample.strata[rows])
        elif clusters is not None:
            df -= 1
        return variance, max(df, 1)

    def _df(self) -> float:
        """The Wald variance's, raised by Welch's formula for an allowance, which is known."""
        df = self._wald_df()
        added = self._added_covariance(self)
        if not added:
            return df
        estimated = self.wald_variance / (self.wald_variance + added)
        return min(df / max(estimated, 1e-6) ** 2, _design_df(self.sample, slice(None)))

    def _wald_df(self) -> float:
        """Satterthwaite's, over each source's rows or clusters, joined by Welch's formula."""
        sample = self.sample
        variances = []
        counts = []
        for rows in (sample.trial, sample.cohort):
            found = self._variance_and_df(rows)
            if found is not None:
                variance, count = found
                variances.append(variance)
                counts.append(count)
        if not variances:
            return np.inf
        shares = np.array(variances) / sum(variances)
        df = float(1 / (shares**2 / counts).sum())
        if sample.clusters is None:
            return df
        return min(df, _design_df(sample, slice(None)))


def _expected_variances(
    df_weights: Array, clusters: IntArray | None, influence: Array, variance: float
) -> Array:
    """Each row's or cluster's part of a ``variance``, up to a factor, whatever its residuals.

    A cluster's rows are taken to share one correlation, as by Imbens and Kolesár (2016). It is the
    one that explains how far the variance exceeds that of independent rows.
    """
    squares = np.square(df_weights)
    if clusters is None:
        return squares
    independent = totals(squares, clusters)
    products = totals(df_weights, clusters) ** 2 - independent
    if not products.sum() > 0:
        return independent
    excess = variance / (influence @ influence) - 1
    correlation = np.clip(excess * independent.sum() / products.sum(), 0, 1)
    return independent + correlation * products


def _stratified_df(shares: Array, clusters: IntArray | None, strata: IntArray) -> float:
    """Satterthwaite's count for a variance that is centred within strata.

    ``shares`` are the units' shares of it. Equal shares give units minus strata, and so does a
    domain that fills one of each stratum's two clusters.
    """
    if clusters is not None:
        codes, first = np.unique(clusters, return_index=True)
        shares = shares[codes]
        strata = strata[first]
    _, one, stratum = np.unique(strata[:, 0], return_index=True, return_inverse=True)
    sizes = strata[one, 1]
    spread = sizes * (sizes - 2) * totals(shares**2, stratum) + totals(shares, stratum) ** 2
    return float(1 / np.sum(spread / (sizes - 1) ** 2))


class ArmMeans(NamedTuple):
    """Each arm's mean outcome."""

    control: Estimate
    treated: Estimate


def covariance(estimates: Sequence[Estimate]) -> Array:
    """The covariance that the estimates' influences show, without any allowances."""
    return np.array([[first.totals @ second.totals for second in estimates] for first in estimates])


def unit_totals(influence: Array, sample: Sample) -> Array:
    """The influence of each independent unit, a row or a cluster, on one or more estimates.

    The estimates' covariance is the cross product of these totals. With strata they are centred
    within each, and followed by one entry a stratum for its units that have no rows in use.
    """
    sums = totals(influence, sample.clusters)
    if sample.strata is None:
        return sums
    units = np.arange(len(sample)) if sample.clusters is None else sample.clusters
    units, first = np.unique(units, return_index=True)
    _, one, strata = np.unique(sample.strata[first, 0], return_index=True, return_inverse=True)
    sizes = sample.strata[first[one], 1]
    in_trial = sample.in_trial[first]
    # The correction for leverage already allows for one mean among a source's m units.
    m = np.where(in_trial[one], in_trial.sum(), (~in_trial).sum()).clip(2)
    factor = np.sqrt(sizes / (sizes - 1) * (m - 1) / m)
    means = totals(sums[units], strata).T / sizes
    centred = np.zeros_like(sums)
    centred[units] = ((sums[units].T - means[..., strata]) * factor[strata]).T
    unused = sizes - np.bincount(strata)
    of_unused = -(means * factor * np.sqrt(unused)).T
    return np.concatenate([centred, of_unused])


def survey_counts(sample: Sample, rows: slice) -> tuple[int, int]:
    """The number of independent units among the rows, and of strata."""
    units = len(sample.weights[rows])
    if sample.clusters is not None:
        units = int(np.count_nonzero(np.bincount(sample.clusters[rows])))
    if sample.strata is None:
        return units, 1
    return units, len(np.unique(sample.strata[rows, 0]))


def _design_df(sample: Sample, rows: slice) -> int:
    units, strata = survey_counts(sample, rows)
    return max(units - strata, 1)


def cluster_df(sample: Sample) -> float:
    """For a bootstrap or sandwich: clusters minus strata, in the source that has fewer."""
    if sample.clusters is None and sample.strata is None:
        return np.inf
    return min(_design_df(sample, rows) for rows in (sample.trial, sample.cohort))


def critical_value(alpha: float, df: Any = np.inf) -> Any:
    """The two-sided critical value."""
    return -stdtrit(np.minimum(df, _NORMAL), alpha / 2)


def upper_tail(statistic: Any, df: Any = np.inf) -> Any:
    return stdtr(np.minimum(df, _NORMAL), -statistic)


def symmetric_interval(value: Any, se: Any, alpha: float, df: float = np.inf) -> tuple[Any, Any]:
    margin = float(critical_value(alpha, df)) * se
    return value - margin, value + margin


def imbens_manski(
    lower: float,
    upper: float,
    lower_se: float,
    upper_se: float,
    alpha: float,
    lower_df: float = np.inf,
    upper_df: float = np.inf,
) -> tuple[float, float]:
    """An interval that covers each point of [lower, upper] with probability 1 - α."""
    from scipy.optimize import brentq

    se = max(lower_se, upper_se)
    if se == 0:
        return lower, upper
    width = (upper - lower) / se

    def excess(critical: float, df: float) -> Any:
        """By how much the chance of missing an end exceeds α."""
        return upper_tail(critical + width, df) + upper_tail(critical, df) - alpha

    def factor(df: float) -> float:
        low = critical_value(2 * alpha, df) - 1e-6
        high = critical_value(alpha, df) + 1e-6
        return float(brentq(excess, low, high, args=(df,), xtol=1e-13))

    return lower - factor(lower_df) * lower_se, upper + factor(upper_df) * upper_se
