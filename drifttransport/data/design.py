"""A validated sample with its names, and how each of its matrices is made from a frame."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from .._utils.linalg import TALL, blocks, independent_columns, take_rows_by_role, triangular_factor
from .._utils.text import Verbatim
from .._utils.typing import Array, IntArray, Mask
from ..findings.base import Finding
from ..formula.terms import Terms
from ..labels import Labels
from ..source import Source
from .flow import Flow
from .outcome import Outcome
from .sample import Sample

_ALIAS_TOLERANCE = 1e-7  # as in R's lm
_ROUNDING = 8 * np.finfo(float).eps
_THINNING = 31
_MOST_WHITENED = 1e4  # the largest value that a rough whitening may give
_LEAST_EIGENVALUE = 0.05  # of a correlation matrix whose columns need no rotation


class _Ranges(NamedTuple):
    """Each column's centre, its greatest distance from that, and its greatest from zero."""

    shift: Array
    spread: Array
    size: Array


def _ranges(matrix: Array, *, intercept: bool) -> _Ranges:
    # A column at a time, which then stays in the cache.
    low, high, mean = np.transpose([(x.min(), x.max(), x.mean()) for x in matrix.T])
    size = np.maximum(np.abs(low), np.abs(high))
    shift = mean if intercept else np.zeros(matrix.shape[1])
    shift[:1] = 0
    spread = np.maximum(high - shift, shift - low)
    spread[spread <= _ROUNDING * size] = np.inf  # a constant's column becomes zero
    return _Ranges(shift, spread, size)


@dataclass(frozen=True, eq=False)
class Whitening:
    """The triangular map from independent columns to uncorrelated ones of unit size."""

    kept: IntArray
    shift: Array
    spread: Array
    rotation: Array

    @classmethod
    def of(cls, matrix: Array, *, intercept: bool) -> "Whitening":
        """Find the map, and the columns it keeps. An intercept must come first."""
        return cls._from_rows(matrix, _ranges(matrix, intercept=intercept))

    @classmethod
    def rough(cls, matrix: Array, *, intercept: bool) -> "Whitening":
        """A map that keeps the same columns, and leaves them fit for the normal equations.

        Columns that are independent in some of a tall matrix's rows are so in all of them. If they
        are far from collinear there, they are only centred and scaled.
        """
        ranges = _ranges(matrix, intercept=intercept)
        if len(matrix) < TALL:
            return cls._from_rows(matrix, ranges)
        found = cls._from_rows(matrix[::_THINNING], ranges)
        largest = np.abs(found.rotation).sum(axis=0).max(initial=0)
        if len(found.kept) < matrix.shape[1] or largest > _MOST_WHITENED:
            return cls._from_rows(matrix, ranges)
        factor = np.linalg.inv(found.rotation)
        sizes = np.linalg.norm(factor, axis=0)
        if np.linalg.svd(factor / sizes, compute_uv=False).min() ** 2 < _LEAST_EIGENVALUE:
            return found
        return replace(found, rotation=np.diag(1 / sizes))

    @classmethod
    def _from_rows(cls, matrix: Array, ranges: _Ranges) -> "Whitening":
        shift, spread, size = ranges
        parts = [triangular_factor((matrix[rows] - shift) / spread) for rows in blocks(len(matrix))]
        factor = triangular_factor(np.vstack(parts)) / np.sqrt(len(matrix))
        # A huge offset leaves rounding error that must not pass for information.
        noise = np.maximum.accumulate(_ROUNDING * size / spread)
        norms = np.linalg.norm(factor, axis=0)
        kept = independent_columns(factor, np.maximum(_ALIAS_TOLERANCE * norms, noise))
        factor = triangular_factor(factor[:, kept])
        factor *= np.sign(factor.diagonal())[:, None]
        rotation = solve_triangular(factor, np.eye(len(kept))) if len(kept) else factor[:0]
        return cls(kept=kept, shift=shift[kept], spread=spread[kept], rotation=rotation)

    def __call__(self, matrix: Array) -> Array:
        """Whiten a matrix of the kept columns."""
        out = np.empty(matrix.shape, order="F")
        if np.count_nonzero(self.rotation) == len(self.rotation):  # it only scales
            for j, column in enumerate(out.T):
                np.subtract(matrix[:, j], self.shift[j], out=column)
                column /= self.spread[j] / self.rotation[j, j]
            return out
        for rows in blocks(len(matrix)):
            out.T[:, rows] = self.rotation.T @ ((matrix[rows] - self.shift) / self.spread).T
        return out


def keep_columns(matrix: Array, kept: IntArray) -> Array:
    return matrix if len(kept) == matrix.shape[1] else np.asfortranarray(matrix[:, kept])


def whiten(matrix: Array, *, intercept: bool = True) -> Array:
    """Orthonormal columns with the same span."""
    whitening = Whitening.of(matrix, intercept=intercept)
    return whitening(keep_columns(matrix, whitening.kept))


def outside_span(basis: Array, columns: Array) -> Mask:
    """Whether each column is no linear function of the ``basis``, which has an intercept first."""
    span = whiten(basis)
    residual = columns - span @ (span.T @ columns) / len(columns)
    return (residual.std(axis=0) > 1e-6 * columns.std(axis=0)) & (np.ptp(columns, axis=0) > 0)


@dataclass(frozen=True, eq=False)
class Features:
    """How one matrix is made: its terms, less aliased columns, and whitened for a linear model."""

    terms: Terms
    whitening: Whitening
    whitened: bool = False

    @property
    def names(self) -> list[str]:
        return [self.terms.names[j] for j in self.whitening.kept]

    @property
    def aliased(self) -> list[str]:
        return [name for j, name in enumerate(self.terms.names) if j not in self.whitening.kept]

    @property
    def term_columns(self) -> dict[str, IntArray]:
        """The positions of each term's columns, the intercept aside."""
        kept = self.whitening.kept
        found: dict[str, IntArray] = {}
        for name, span in self.terms.slices.items():
            columns = np.flatnonzero((kept >= span.start) & (kept < span.stop))
            if name != "Intercept" and len(columns):
                found[name] = columns
        return found

    def as_whitened(self) -> "Features":
        return replace(self, whitened=True)

    def transform(self, frame: pd.DataFrame) -> Array:
        matrix = keep_columns(self.terms.transform(frame), self.whitening.kept)
        return self.whitening(matrix) if self.whitened else matrix


@dataclass(frozen=True, kw_only=True)
class Names:
    """What the user called the treatment, its arms and the other columns; None if not given."""

    treatment: str
    treated: str
    control: str | None = None
    weights: str | None = None
    groups: str | None = None
    groups_column: Hashable = None  # its key in the frame, which need not be text
    strata: str | None = None
    trials: str | None = None
    trial_only: str | None = None
    cohort_only: str | None = None
    labels: Labels = field(default_factory=Labels)

    def arm(self, arm: int) -> str:
        """What to print for an arm."""
        return Verbatim(self.labels.arm(self.treatment, arm, self.treated, self.control))

    def own_terms(self, source: Source) -> str | None:
        """Patsy code for the terms that only this source has."""
        return self.trial_only if source is Source.TRIAL else self.cohort_only


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """A sample, with what is needed to name it and to rebuild its columns on new data.

    Attributes
    ----------
    features : mapping
        How each of the sample's feature matrices is made.
    columns : mapping
        Unwhitened matrices: each learner's, the ``"covariates"`` and the ``"drift"`` terms.
    positions : ndarray
        The position in ``frame`` of each of the sample's rows.
    flow : Flow
        The rows that were given, and why any left. Taking a subgroup or a draw leaves it as it is.
    sds : mapping or None
        For a cohort known by its summaries, the standard deviations among them.
    """

    sample: Sample
    features: Mapping[str, Features]
    columns: Mapping[str, Array]
    frame: pd.DataFrame
    positions: IntArray
    outcome: Outcome
    names: Names
    flow: Flow
    findings: tuple[Finding, ...]
    sds: Mapping[str, float] | None = None

    @property
    def outcome_title(self) -> str:
        return self.outcome.title(self.names.labels)

    def take(self, rows: IntArray) -> "Design":
        return replace(
            self,
            sample=self.sample.take(rows),
            columns=take_rows_by_role(self.columns, rows),
            positions=self.positions[rows],
        )
