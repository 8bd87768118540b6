"""A fitted forest's leaves, reused as weights for another target (Meinshausen, 2006)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._typing import Array, IntArray

_BLOCK = 1 << 18  # pairs of a row and a tree handled at once
_ROWS = 8192


@dataclass(frozen=True, eq=False)
class LeafMeans:
    """Maps a target on the training rows to its weighted leaf means, averaged over trees.

    ``training`` and ``new`` hold the leaf of each row, a line per tree, and ``totals`` the
    training weight in each leaf. A leaf without any takes the overall mean.
    """

    training: IntArray
    new: IntArray
    weights: Array
    totals: Array

    def __call__(self, target: Array) -> Array:
        mean = self.weights @ target / self.weights.sum()
        sums = _leaf_sums(self.training, self.weights * (target - mean), self.totals.shape[1])
        means = np.divide(sums, self.totals, out=np.zeros_like(sums), where=self.totals > 0)
        total = np.zeros(self.new.shape[1])
        for trees, leaves in _numbered(self.new, means.shape[1]):
            total += means[trees].take(leaves).sum(axis=0)
        return np.asarray(mean + total / len(means))


def _numbered(leaves: IntArray, width: int) -> Iterator[tuple[slice, IntArray]]:
    """Blocks of trees, with their leaves numbered through the block."""
    step = max(1, _BLOCK // max(1, leaves.shape[1]))
    for start in range(0, len(leaves), step):
        block = leaves[start : start + step]
        yield slice(start, start + step), block + width * np.arange(len(block))[:, None]


def _leaf_sums(leaves: IntArray, values: Array, width: int) -> Array:
    sums = [
        np.bincount(block.ravel(), np.tile(values, len(block)), len(block) * width)
        for _, block in _numbered(leaves, width)
    ]
    return np.concatenate(sums, dtype=float).reshape(len(leaves), width)


def leaf_means(
    leaves: Callable[[Array], IntArray],
    width: int,
    training_features: Array,
    training_weights: Array,
    features: Array,
) -> LeafMeans:
    """Find the leaves once. ``leaves`` gives a line per tree, of numbers below ``width``."""

    def compact(rows: Array) -> IntArray:
        kind = np.min_scalar_type(width - 1)
        starts = range(0, len(rows), _ROWS)
        return np.hstack([leaves(rows[i : i + _ROWS]).astype(kind, order="C") for i in starts])

    training = compact(training_features)
    totals = _leaf_sums(training, training_weights, width)
    return LeafMeans(training, compact(features), training_weights, totals)
