"""The drift basis b(x), and its scaling for the minimax problem."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._utils.typing import Array
from .design import Design, Features
from .sieve import Sieve, SplineBasis, spline_bases


@dataclass(frozen=True, eq=False)
class Scaling:
    """Columns are used as (column - shift) / spread; a shift needs an intercept, first."""

    shift: Array
    spread: Array

    def __call__(self, matrix: Array) -> Array:
        scaled = matrix - self.shift
        scaled /= self.spread
        return scaled

    def restore(self, coefficients: Array) -> Array:
        """Coefficients of the unscaled columns, along the last axis."""
        restored = coefficients / self.spread
        restored[..., 0] -= restored @ self.shift
        return restored


@dataclass(frozen=True, eq=False)
class DriftBasis:
    """The drift terms as they stand, or a spline basis over them.

    ``default`` holds the splines of the model's ``drift_names``. Splines with other knots,
    such as cross-validation may choose, get a suffix on their names to tell them apart.
    """

    features: Features
    splines: SplineBasis | None = None
    sup_norm: float | None = None
    default: SplineBasis | None = None

    @property
    def names(self) -> list[str]:
        if self.splines is None:
            return self.features.names
        if self.default is None or self.splines.axes == self.default.axes:
            return self.splines.names
        return [f"{name}/{self.splines.pieces}" for name in self.splines.names]

    @property
    def description(self) -> str:
        if self.splines is None:
            return "parametric"
        return f"{'additive' if self.splines.additive else 'tensor'} sieve"

    @property
    def coefficient_limit(self) -> float:
        """The box, in the outcome's units, that keeps a sieve within its sup-norm bound."""
        if self.splines is None or self.sup_norm is None:
            return np.inf
        if self.splines.additive:
            return self.sup_norm / len(self.splines.axes)
        return self.sup_norm

    def expand(self, columns: Array) -> Array:
        return columns if self.splines is None else self.splines(columns)

    def transform(self, frame: pd.DataFrame) -> Array:
        return self.expand(self.features.transform(frame))

    def scaling(self, columns: Array, *, scale: bool) -> Scaling:
        """Map each column to [0, 1]; without an intercept only divide. Splines need neither."""
        width = len(self.names)
        if not scale or self.splines is not None:
            return Scaling(np.zeros(width), np.ones(width))
        low, high = columns.min(axis=0), columns.max(axis=0)
        size = np.where(high == 0, 1, np.abs(high))
        spread = np.where(high > low, high - low, size)
        shift = low if self.features.terms.intercept else np.zeros(width)
        shift[0] = 0
        return Scaling(shift, spread)


def drift_bases(
    design: Design, sieve: Sieve | None, default: DriftBasis | None = None
) -> list[DriftBasis]:
    """The candidate bases, the default first: several only for a cross-validated sieve.

    Give the model's own ``default`` when ``design`` has only some of its rows.
    """
    features = design.features["drift"]
    if sieve is None:
        return [DriftBasis(features)]
    if not isinstance(sieve, Sieve):
        raise ValueError(f"sieve must be None or dt.Sieve(...); got {sieve!r}.")
    n_cohort = len(design.sample) - design.sample.n_trial
    levels = spline_bases(sieve, design.columns["drift"], features, n_cohort)
    own = levels[0] if default is None else default.splines
    return [DriftBasis(features, level, sieve.bound, own) for level in levels]
