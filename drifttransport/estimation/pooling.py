"""Rubin's rules, for estimates from multiply imputed data."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._utils.linalg import sketch
from .._utils.typing import Array
from .allowance import Allowance
from .estimate import NO_ROWS, Estimate

_BUCKETS = 16384  # which leave about 0.5% of noise in each sketched standard error


def rubin(values: Array, covariances: Array) -> tuple[Array, Array]:
    """The pooled vector and its covariance, from one of each per imputation."""
    count = len(values)
    gaps = values - values.mean(axis=0)
    between = gaps.T @ gaps / max(count - 1, 1)
    within = covariances.mean(axis=0)
    return values.mean(axis=0), within + (1 + 1 / count) * between


def between_variance(values: Array) -> Array:
    """What the missing values add to a pooled variance, from a row of estimates per imputation."""
    return np.asarray((1 + 1 / len(values)) * values.var(axis=0, ddof=1))


def between_share(values: Array, total_variance: float) -> float:
    """The share of a pooled estimate's variance that is due to the missing values."""
    return float(between_variance(values) / total_variance) if total_variance > 0 else 0.0


def barnard_rubin(share: float, count: int, complete_df: float) -> float:
    """The degrees of freedom of a pooled estimate, given its `between_share`."""
    observed = (1 - 2 / (complete_df + 3)) * complete_df * max(1 - share, 1e-12)
    return float(1 / max(share**2 / (count - 1) + 1 / observed, 1e-15))


@dataclass(frozen=True, eq=False)
class PooledEstimate(Estimate):
    """The mean of one estimate from each imputation. Its influence is the first one's.

    Its `totals` are each imputation's, and then their departures from the mean, scaled so that
    every cross product of such totals follows Rubin's rules.
    """

    parts: tuple[Estimate, ...] = ()

    def plus(self, other: Estimate, factor: float = 1.0) -> Estimate:
        assert isinstance(other, PooledEstimate)
        pairs = zip(self.parts, other.parts, strict=True)
        return pool([ours.plus(theirs, factor) for ours, theirs in pairs])

    def mapped(self, value: float, slope: float) -> Estimate:
        parts = []
        for part in self.parts:
            moved = value + slope * (part.value - self.value)
            parts.append(part.mapped(moved, slope))
        return pool(parts)

    def with_allowances(self, change: Callable[[Allowance], Allowance]) -> Estimate:
        return pool([part.with_allowances(change) for part in self.parts])

    def _added_covariance(self, other: Estimate) -> float:
        assert isinstance(other, PooledEstimate)
        pairs = zip(self.parts, other.parts, strict=True)
        return float(np.mean([ours._added_covariance(theirs) for ours, theirs in pairs]))

    @property
    def _values(self) -> Array:
        return np.array([part.value for part in self.parts])

    @cached_property
    def totals(self) -> Array:
        count = len(self.parts)
        between = (self._values - self.value) * np.sqrt((1 + 1 / count) / (count - 1))
        within = [part.totals / np.sqrt(count) for part in self.parts]
        return np.concatenate([*within, between])

    @property
    def _share(self) -> float:
        return between_share(self._values, self.covariance_with(self))

    def _df(self) -> float:
        complete = float(np.mean([part.point.df for part in self.parts if not part.is_sketch]))
        return barnard_rubin(self._share, len(self.parts), complete)

    @property
    def missing_information(self) -> float:
        """Rubin's fraction of missing information."""
        return self._share + (1 - self._share) * 2 / (self.point.df + 3)


def _light(estimate: Estimate) -> Estimate:
    """The estimate or, if its imputation is too large to keep, a sketch of it."""
    seed = estimate.sample.sketch_seed
    if seed is None:
        return estimate
    influence = sketch(estimate.totals, _BUCKETS, seed)
    return Estimate(estimate.value, influence, None, NO_ROWS, estimate.allowances)


def pool_together(each: Iterable[Sequence[Estimate]]) -> list[Estimate]:
    """`pool` several estimates, in one pass over the imputations."""
    light = [[_light(estimate) for estimate in own] for own in each]
    return [pool(same) for same in zip(*light, strict=True)]


def pool(each: Iterable[Estimate]) -> Estimate:
    """One estimate from each imputation, pooled; without imputation, the one estimate itself."""
    estimates = [_light(estimate) for estimate in each]
    first = estimates[0]
    if len(estimates) == 1:
        return first
    return PooledEstimate(
        value=float(np.mean([estimate.value for estimate in estimates])),
        influence=first.influence,
        df_weights=first.df_weights,
        sample=first.sample,
        allowances=first.allowances,
        parts=tuple(estimates),
    )
