"""The one currency: an estimate with each row's influence on it, carried arm by arm."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._typing import Array, IntArray
from ..sample import Sample


def covariance(influences: Sequence[Array], clusters: IntArray | None) -> Array:
    """Cross products of contributions, totalled by cluster, each with the factor m/(m - 1)."""
    totals = np.array([i if clusters is None else np.bincount(clusters, i) for i in influences])
    count = np.count_nonzero(totals, axis=1)
    totals = totals * np.sqrt(count / np.maximum(count - 1, 1))[:, None]
    return totals @ totals.T


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value, and each row's contribution to its error (φ/n)."""

    value: float
    influence: Array
    clusters: IntArray | None

    @property
    def se(self) -> float:
        return float(np.sqrt(covariance([self.influence], self.clusters)[0, 0]))

    def plus(self, other: "Estimate", factor: float) -> "Estimate":
        influence = self.influence + factor * other.influence
        return Estimate(self.value + factor * other.value, influence, self.clusters)


class Arms(NamedTuple):
    """Each arm's mean outcome."""

    control: Estimate
    treated: Estimate

    @property
    def difference(self) -> Estimate:
        return self.treated.plus(self.control, -1)


def cohort_mean(scores: Array, weights: Array, sample: Sample) -> Estimate:
    """Σ w × score, where the weights sum to one over the cohort.

    The scores are for every row, or for the cohort's alone.
    """
    influence = np.zeros(len(sample))
    rows = slice(len(sample) - len(scores), None)
    influence[rows] = weights[rows] * scores
    value = float(influence.sum())
    influence[sample.cohort] -= value * weights[sample.cohort]
    return Estimate(value, influence, sample.clusters)
