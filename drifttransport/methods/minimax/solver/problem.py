"""The drift problem, and what its solvers share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ...._utils.linalg import blocks, column_sizes, gram, triangular_factor
from ...._utils.typing import Array, Mask


def on_box(coefficients: Array, bound: float) -> Mask:
    """The coefficients that the box holds, to any solver's accuracy."""
    return np.abs(coefficients) >= bound * (1 - 1e-6)


@dataclass(frozen=True, eq=False)
class Program:
    """The part of the problem that does not change with Γ.

    Attributes
    ----------
    basis : ndarray
        b(x) for each cohort row.
    weights : ndarray
        Row weights that sum to one.
    ridge, lasso : float
        λ for ‖η‖₂² and for ‖η‖₁.
    bound : float
        H, or infinity.
    """

    basis: Array
    weights: Array
    ridge: float = 0.0
    lasso: float = 0.0
    bound: float = np.inf

    def risk(self, target: Array, radius: Array, coefficients: Array) -> float:
        """The worst-case risk: each row's squared error at the worse end of its interval."""

        def block_risk(block: slice) -> float:
            worst = np.abs(target[block] - self.basis[block] @ coefficients) + radius[block]
            return float(self.weights[block] @ worst**2)

        return sum(map(block_risk, blocks(len(target))))

    def penalty(self, coefficients: Array) -> float:
        ridge = self.ridge * coefficients @ coefficients
        lasso = self.lasso * np.abs(coefficients).sum()
        return float(ridge + lasso)

    def objective(self, target: Array, radius: Array, coefficients: Array) -> float:
        return self.risk(target, radius, coefficients) + self.penalty(coefficients)

    @cached_property
    def root(self) -> tuple[Array, Array]:
        """R with R'R = B'WB + ridge I, and a right inverse of it. R has one row per rank."""
        width = self.basis.shape[1]
        matrix = gram(self.basis, self.weights)
        matrix.flat[:: width + 1] += self.ridge
        factor, failed = dpotrf(matrix, clean=True)
        if not failed and (factor.diagonal() ** 2 > 1e-6 * matrix.diagonal()).all():
            return factor, dtrtri(factor)[0]
        # Ill conditioned: the Gram matrix has lost digits that a QR of the basis keeps.
        size = column_sizes(matrix)
        factor = triangular_factor(self.basis * np.sqrt(self.weights)[:, None])
        factor = np.vstack([factor, np.sqrt(self.ridge) * np.eye(width)]) / size
        _, values, vectors = np.linalg.svd(factor, full_matrices=False)
        kept = values > 1e-12 * values[0]
        # A column of zeros must stay exactly zero: solvers scale each column by its size.
        values = values[kept, None]
        vectors = vectors[kept] * (matrix.diagonal() > 0)
        return values * vectors * size, (vectors / values / size).T

    @property
    def regular(self) -> bool:
        """Whether the objective is strictly convex, so that the minimiser is unique."""
        return self.root[0].shape[0] == self.basis.shape[1]


@dataclass(frozen=True, eq=False)
class Reduced:
    """Half the objective, once every row outside the working set has a fixed vertex.

    Up to a constant it is ½‖Rη - centre‖² + Σ mass |target - rows η| + ½ lasso ‖η‖₁, where
    the sum runs over the working set and mass = w r. ``unit`` is the size of the residuals.
    """

    centre: Array
    rows: Array
    target: Array
    mass: Array
    unit: float
