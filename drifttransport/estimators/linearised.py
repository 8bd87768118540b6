"""The drift problem near its solution, and how noise in its equations moves that solution."""

from dataclasses import dataclass

import numpy as np

from .._linalg import inverse_root
from .._typing import Array
from .solver.problem import Program
from .solver.working_set import solve_working_set

_NEAR = 3  # standard errors from the box, or from a change in the lasso's zeros
_DRAWS = 1000


def pseudo_inverse(matrix: Array) -> Array:
    """A pseudo-inverse of a Gram matrix that does not depend on the columns' units."""
    size = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    size = np.outer(size, size)
    return np.linalg.pinv(matrix / size, 1e-12, hermitian=True) / size if size.size else matrix


def _normal_draws(covariance: Array) -> Array:
    """Fixed, mirrored draws, which have exactly this covariance if they are many enough."""
    draws = np.random.default_rng(0).standard_normal((_DRAWS // 2, len(covariance)))
    if len(draws) > 2 * len(covariance):
        draws = draws @ inverse_root(draws.T @ draws / len(draws), 0)
    size = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    values, vectors = np.linalg.eigh(covariance / np.outer(size, size))
    return np.vstack([draws, -draws]) @ (vectors * np.sqrt(values.clip(0))).T * size


@dataclass(frozen=True, eq=False)
class Linearised:
    """Minimise ½ d'Jd - (gradient + noise)'d + ½ lasso ‖η + d‖₁ over ‖η + d‖∞ ≤ bound."""

    coefficients: Array
    gradient: Array
    jacobian: Array
    lasso: float
    bound: float

    def spread(self, joint: Array, means: Array) -> Array:
        """A matrix whose cross product is the covariance of the effect and the coefficients.

        ``joint`` holds each unit's influence on the effect at a fixed drift, then on the noise.
        ``means`` are the derivatives of the effect in the coefficients.
        """
        size, outputs = np.abs(self.coefficients), np.column_stack([means, np.eye(len(means))])
        boxed, covariance = size >= self.bound * (1 - 1e-6), joint.T @ joint
        zero = (size <= 1e-9 * size.max()) & bool(self.lasso)
        free, inverse = ~(boxed | zero), np.zeros_like(self.jacobian)
        inverse[np.ix_(free, free)] = pseudo_inverse(self.jacobian[np.ix_(free, free)])
        # How far a free coefficient is from being held, or a held one's gradient from letting go.
        room = np.minimum(self.bound - size, size if self.lasso else np.inf)
        room[~free] = np.abs(np.abs(self.gradient) - self.lasso / 2)[~free]
        moves = np.where(free[:, None], inverse, np.eye(len(free)) - self.jacobian @ inverse)
        if (room**2 >= _NEAR**2 * np.einsum("ij,ij->i", moves @ covariance[1:, 1:], moves)).all():
            return joint @ np.vstack([np.eye(1, len(means) + 1), inverse @ outputs])
        # Noise could change which are held, so the solution is not linear in it.
        draws = _normal_draws(covariance)
        found = self._solutions(draws[:, 1:]) @ outputs
        found[:, 0] += draws[:, 0]
        return (found - found.mean(axis=0)) / np.sqrt(len(found))

    def _solutions(self, noises: Array) -> Array:
        diagonal = self.jacobian.diagonal()
        root = np.linalg.cholesky(
            self.jacobian + np.diag(np.where(diagonal > 0, 1e-9 * diagonal, 1))
        ).T
        targets = root @ self.coefficients + np.linalg.solve(root.T, (self.gradient + noises).T).T
        program, radius = (
            Program(root, np.ones(len(root)), 0, self.lasso, self.bound),
            np.zeros(len(root)),
        )
        return np.array(
            [solve_working_set(program, t, radius, self.coefficients).coefficients for t in targets]
        )
