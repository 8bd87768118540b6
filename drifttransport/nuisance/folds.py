"""Sample splitting: none, the paper's holdouts, and K-fold cross-fitting."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.checks import check_integer
from .._utils.typing import Array, IntArray, Mask
from ..data.sample import Sample
from ..exceptions import DataError
from ..source import Source

DEFAULT_FOLDS = 5


def resolve_split(split: Any, *, linear: bool) -> str | int:
    if not isinstance(split, str) or split not in ("auto", "none", "holdout"):
        return check_integer("split, unless 'auto', 'none' or 'holdout',", split, 2)
    if split == "auto":
        return "none" if linear else DEFAULT_FOLDS
    return split


def assign_folds(strata: IntArray, clusters: IntArray | None, count: int, seed: Any) -> IntArray:
    """Deal rows, or whole clusters, into ``count`` folds evenly within each stratum."""
    if clusters is not None:
        _, members = np.unique(clusters, return_inverse=True)
        kinds = np.zeros(members.max() + 1, dtype=int)
        np.bitwise_or.at(kinds, members, 1 << strata)  # the set of strata that it touches
        return assign_folds(kinds, None, count, seed)[members]
    order = np.random.default_rng(seed).permutation(len(strata))
    order = order[np.argsort(strata[order], kind="stable")]
    labels = np.empty(len(strata), dtype=np.int32)
    labels[order] = np.arange(len(strata)) % count
    return labels


def _check_units(sample: Sample, source: Source, folds: int) -> None:
    rows = sample.source(source)
    if sample.clusters is None:
        kind = "rows"
        units = len(sample.weights[rows])
    else:
        kind = "clusters"
        units = len(np.unique(sample.clusters[rows]))
    if units < folds:
        raise DataError(
            f"The {source} has {units} {kind}, too few for {folds} folds. "
            "Use fewer folds, or linear learners with split='none'."
        )


@dataclass(frozen=True, eq=False)
class Folds:
    """Which rows train the nuisances, fit the drift and estimate the effect.

    In a holdout, fold 0 trains, the last fold estimates the effect, and fold 1 of three
    fits the drift. Otherwise every row does all three jobs.
    """

    labels: IntArray | None = None
    count: int = 1
    holdout: bool = False

    @classmethod
    def of(cls, sample: Sample, split: str | int, parts: int, seed: int) -> "Folds":
        """Stratify by source and arm; ``parts`` is the number of folds in a holdout."""
        if split == "none":
            return cls()
        count = parts if split == "holdout" else int(split)
        for source in Source:
            _check_units(sample, source, count)
        strata = 3 * sample.in_trial + np.nan_to_num(sample.treatment, nan=2).astype(int)
        labels = assign_folds(strata, sample.clusters, count, [seed, 1])
        return cls(labels, count, holdout=split == "holdout")

    @property
    def description(self) -> str:
        if self.labels is None:
            return "none"
        return f"{self.count}-way holdout" if self.holdout else f"{self.count} folds"

    @property
    def holdout_labels(self) -> IntArray | None:
        return self.labels if self.holdout else None

    def take(self, rows: IntArray) -> "Folds":
        """Rows keep their fold, so a bootstrap's copies of one row stay together."""
        return self if self.labels is None else replace(self, labels=self.labels[rows])

    def pairs(self, rows: Mask) -> Iterator[tuple[Mask, Mask | None]]:
        """Among ``rows``, those to train on; then the rows to predict, None for all."""
        if self.labels is None or self.holdout:
            yield self.training(rows), None
        else:
            for fold in range(self.count):
                held = self.labels == fold
                if held.any():
                    yield rows & ~held, held

    def training(self, rows: Mask) -> Mask:
        return rows & (self.labels == 0) if self.holdout else rows

    def drift_weights(self, weights: Array) -> Array:
        return weights * (self.labels == 1) if self.holdout else weights

    def effect_weights(self, weights: Array) -> Array:
        return weights * (self.labels == self.count - 1) if self.holdout else weights
