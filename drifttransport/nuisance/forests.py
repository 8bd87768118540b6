"""The paper's random forest by LightGBM, and any forest's leaves as weights for a new target."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.typing import Array, IntArray
from .protocols import Constant, Predictor

_BLOCK = 1 << 18  # pairs of a row and a tree handled at once
_ROWS = 8192
TREES = 350
DEPTH = 5
LEAF = 15
_SETTINGS = {
    "boosting": "rf",
    # Also for a 0/1 target: its leaves are then shares, as in scikit-learn. The binary
    # objective would average single Newton steps on the logit scale, far off for a rare class.
    "objective": "l2",
    "max_depth": DEPTH,
    "num_leaves": 2**DEPTH,
    # LightGBM infers a leaf's rows from its share of the weight. Growing the trees unweighted
    # would count rows exactly, but miss what the weights do to the outcome.
    "min_data_in_leaf": LEAF,
    "bagging_freq": 1,
    "bagging_fraction": 1 - math.exp(-1),  # the share of distinct rows in a bootstrap sample
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "feature_pre_filter": False,
    "verbosity": -1,
}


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


@dataclass(frozen=True, eq=False)
class _Forest:
    booster: Any
    mean: float
    unit: float
    limits: tuple[float, float]

    def predict(self, features: Array) -> Array:
        values = self.mean + self.unit * self.booster.predict(features[:, 1:], num_threads=1)
        return np.asarray(values.clip(*self.limits))  # against rounding

    def smoother(
        self, training_features: Array, training_weights: Array, features: Array
    ) -> LeafMeans:
        """The map from a target on the training rows to its leaf means on ``features``."""
        return leaf_means(self._leaves, 2**DEPTH, training_features, training_weights, features)

    def _leaves(self, features: Array) -> IntArray:
        leaves = self.booster.predict(features[:, 1:], pred_leaf=True, num_threads=1)
        return np.asarray(leaves).reshape(len(features), -1).T


def _columns_tried(width: int) -> int:
    """The fewest columns that LightGBM draws evenly, a little over scikit-learn's square root.

    For fewer it uses a sampler that favours some positions, which adds much squared error.
    """
    for count in range(2, width):
        if count > width / math.log2(count):
            return count
    return width


@dataclass(frozen=True)
class LightGBMForest:
    """A forest that tries every column at a split or, as a ``classifier``, a random few."""

    classifier: bool
    seed: int

    def __post_init__(self) -> None:
        try:
            import lightgbm  # noqa: F401
        except ImportError as error:
            raise ImportError(
                "The learner 'lightgbm-forest' needs LightGBM. Install it with "
                "pip install lightgbm, or use 'forest'."
            ) from error

    def reseeded(self, seed: int) -> "LightGBMForest":
        return replace(self, seed=seed)

    def fit(
        self, features: Array, target: Array, weights: Array, *, binary: bool, start: Array | None
    ) -> Predictor:
        import lightgbm

        low = float(target.min())
        high = float(target.max())
        if low == high:
            return Constant(low)
        # Centred, since labels are single precision and a tree with no split may predict zero.
        mean = float(np.average(target, weights=weights))
        width = features.shape[1] - 1
        settings = {
            **_SETTINGS,
            "max_bin": min(max(len(target) // LEAF, 63), 255),  # few rows cannot use more
            "seed": self.seed % 2**31,
        }
        data = lightgbm.Dataset(
            features[:, 1:],
            (target - mean) / (high - low),
            weight=weights / weights.mean() if np.ptp(weights) else None,
            params=settings,
        )
        data.construct()
        varying = sum(data.feature_num_bin(column) > 0 for column in range(width))
        if not varying:
            return Constant(mean)
        if self.classifier:
            settings["feature_fraction_bynode"] = _columns_tried(varying) / varying
        booster = lightgbm.Booster(settings, data)
        for _ in range(TREES):
            booster.update()
        return _Forest(booster.free_dataset(), mean=mean, unit=high - low, limits=(low, high))
