"""Estimates that are weighted means of scores, and their influence-function errors."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, IntArray
from ..sample import Sample


def standard_error(influence: Array, clusters: IntArray | None) -> float:
    """Root sum of squared contributions, totalled by cluster, with the factor m/(m - 1)."""
    if clusters is not None:
        influence = np.bincount(clusters, influence).astype(float)
    count = int(np.count_nonzero(influence))
    return float(np.sqrt(influence @ influence * count / max(count - 1, 1)))


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value, and each row's contribution to its error (φ/n)."""

    value: float
    influence: Array
    clusters: IntArray | None

    @property
    def se(self) -> float:
        return standard_error(self.influence, self.clusters)

    def plus(self, other: "Estimate", factor: float) -> "Estimate":
        influence = self.influence + factor * other.influence
        return Estimate(self.value + factor * other.value, influence, self.clusters)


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
