"""The one currency: an estimate with each row's influence on it, carried arm by arm."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._linalg import effective_size, totals
from .._typing import Array
from ..sample import Sample
from .intervals import symmetric_interval

# A mean of predictions shapes the degrees of freedom only in a source that has no residuals.
_PREDICTION_LOAD = 1e-3


class Measure(NamedTuple):
    """A value, its standard error, and the degrees of freedom of its t reference."""

    value: float
    se: float
    df: float = np.inf

    def interval(self, alpha: float) -> tuple[float, float]:
        return symmetric_interval(self.value, self.se, alpha, self.df)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value, and each row's contribution to its error, corrected for leverage.

    ``load`` is the size of each row's coefficient, whatever its residual. It says how many
    rows or clusters the error really rests on; None if another term's load will do.
    """

    value: float
    influence: Array
    load: Array | None
    sample: Sample

    def plus(self, other: "Estimate", factor: float = 1.0) -> "Estimate":
        load = self.load
        if other.load is not None:
            scaled = other.load if abs(factor) == 1 else abs(factor) * other.load
            load = scaled if load is None else load + scaled
        influence = other.influence * factor
        influence += self.influence
        return Estimate(self.value + factor * other.value, influence, load, self.sample)

    def mapped(self, value: float, slope: float) -> "Estimate":
        """A function of the estimate, by the delta method."""
        load = None if self.load is None else abs(slope) * self.load
        return Estimate(value, slope * self.influence, load, self.sample)

    @cached_property
    def totals(self) -> Array:
        """The influence of each independent unit."""
        return totals(self.influence, self.sample.clusters)

    @cached_property
    def measure(self) -> Measure:
        return Measure(self.value, float(np.sqrt(self.totals @ self.totals)), self._df())

    def _df(self) -> float:
        """Satterthwaite's: (Σl²)²/Σl⁴ over each source's units, less one if they are clusters."""
        sample, clusters = self.sample, self.sample.clusters
        variances, counts = [], []
        for rows in (sample.trial, sample.cohort):
            codes = None if clusters is None else clusters[rows]
            own = totals(self.influence[rows], codes)
            if self.load is not None and (variance := own @ own) > 0 and self.load[rows].any():
                load = totals(self.load[rows], codes)
                variances.append(variance)
                counts.append(
                    max(effective_size((load / load.max()) ** 2) - (codes is not None), 1)
                )
        if not variances:
            return np.inf
        shares = np.array(variances) / sum(variances)
        df = float(1 / (shares**2 / counts).sum())
        return df if clusters is None else min(df, int(np.count_nonzero(np.bincount(clusters))) - 1)


class Arms(NamedTuple):
    """Each arm's mean outcome."""

    control: Estimate
    treated: Estimate


def covariance(estimates: Sequence[Estimate]) -> Array:
    return np.array([[first.totals @ second.totals for second in estimates] for first in estimates])


def cluster_df(sample: Sample) -> float:
    """The t reference for a bootstrap or sandwich error: the fewer sources' clusters, less one."""
    if sample.clusters is None:
        return np.inf
    return min(len(np.unique(sample.clusters[rows])) for rows in (sample.trial, sample.cohort)) - 1


@dataclass(frozen=True, eq=False)
class Population:
    """Whom an effect is for: a weight on every row, which sums to one over the cohort."""

    sample: Sample
    weights: Array

    @cached_property
    def lifted(self) -> Array:
        """The cohort's weights, raised by the leverage of their row or cluster on a mean."""
        cohort, clusters = self.sample.cohort, self.sample.clusters
        weights = share = self.weights[cohort]
        if clusters is not None:
            share = totals(weights, clusters[cohort])[clusters[cohort]]
        return weights / np.sqrt(np.maximum(1 - share, 1e-8))

    @cached_property
    def _load(self) -> Array:
        return _PREDICTION_LOAD * self.weights * ~self.sample.in_trial

    def mean(self, values: Array) -> Estimate:
        """The mean of a function of x, given on the cohort's rows."""
        cohort, influence = self.sample.cohort, np.zeros(len(self.sample))
        value = float(self.weights[cohort] @ values)
        np.subtract(values, value, out=influence[cohort])
        influence[cohort] *= self.lifted
        return Estimate(value, influence, self._load, self.sample)
