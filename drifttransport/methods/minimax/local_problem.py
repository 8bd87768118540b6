"""The drift problem near its solution, and how noise in its equations moves that solution."""

from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import column_sizes, inverse_root, pseudo_inverse
from ..._utils.typing import Array
from ...exceptions import SolverError
from .solver.problem import on_box

_NEAR = 3  # standard errors from the box, or from a change in the lasso's zeros
_DRAWS = 1000
_MOST_STEPS = 20_000


def _normal_draws(covariance: Array) -> Array:
    """Fixed, mirrored draws, which have exactly this covariance if they are many enough."""
    draws = np.random.default_rng(0).standard_normal((_DRAWS // 2, len(covariance)))
    if len(draws) > 2 * len(covariance):
        draws = draws @ inverse_root(draws.T @ draws / len(draws), 0)
    size = column_sizes(covariance)
    values, vectors = np.linalg.eigh(covariance / np.outer(size, size))
    root = vectors * np.sqrt(values.clip(0))
    return np.vstack([draws, -draws]) @ root.T * size


@dataclass(frozen=True, eq=False)
class LocalProblem:
    """Minimise ½ d'Jd - (gradient + noise)'d + ½ lasso ‖η + d‖₁ over ‖η + d‖∞ ≤ bound.

    The gradient and J already hold the ``ridge``.
    """

    coefficients: Array
    gradient: Array
    jacobian: Array
    ridge: float
    lasso: float
    bound: float

    def covariance(self, joint: Array, outputs: Array) -> Array:
        """The covariance of some estimates, whose derivatives in η are the columns of ``outputs``.

        ``joint`` is the covariance of those estimates at a fixed η, and then of the noise.
        """
        size = np.abs(self.coefficients)
        count = outputs.shape[1]
        boxed = on_box(self.coefficients, self.bound)
        noise = joint[count:, count:]
        free = ~boxed
        if self.lasso:
            zero = size <= 1e-9 * size.max()
            free &= ~zero
        among_free = np.ix_(free, free)
        inverse = np.zeros_like(self.jacobian)
        inverse[among_free] = pseudo_inverse(self.jacobian[among_free])
        # How far a free coefficient is from being held, or a held one's gradient from letting go.
        room = np.minimum(self.bound - size, size if self.lasso else np.inf)
        room[~free] = np.abs(np.abs(self.gradient) - self.lasso / 2)[~free]
        moves = np.where(free[:, None], inverse, np.eye(len(free)) - self.jacobian @ inverse)
        variances = np.einsum("ij,ij->i", moves @ noise, moves)
        if (room**2 >= _NEAR**2 * variances).all():
            slopes = np.vstack([np.eye(count), inverse @ outputs])
            return slopes.T @ joint @ slopes
        # Noise could change which are held, so the solution is not linear in it.
        draws = _normal_draws(joint)
        found = draws[:, :count] + self._solutions(draws[:, count:]) @ outputs
        found -= found.mean(axis=0)
        return np.asarray(found.T @ found / len(found))

    def _solutions(self, noises: Array) -> Array:
        """Every draw's d at once, by ADMM: an error needs only a few digits of each."""
        size = column_sizes(self.jacobian)
        values, vectors = np.linalg.eigh(self.jacobian / np.outer(size, size))
        rho = np.sqrt(max(values[0], 1e-4) * max(values[-1], 1))
        inverse = vectors / (values + rho) @ vectors.T
        start = self.coefficients * size
        box = self.bound * size
        shrink = self.lasso / 2 / size / rho
        gradients = (self.gradient + noises) / size
        tolerance = 1e-4 * np.abs(noises / size).max()
        step = np.zeros_like(gradients)
        dual = self.gradient / size / rho
        for _ in range(_MOST_STEPS):
            smooth = (gradients + rho * (step - dual)) @ inverse
            point = start + smooth + dual
            before = step
            step = (point - point.clip(-shrink, shrink)).clip(-box, box) - start
            dual = dual + smooth - step
            mismatch = np.abs(smooth - step).max()
            change = np.abs(step - before).max()
            if max(mismatch, change) <= tolerance:
                return step / size
        raise SolverError("The sandwich errors did not converge. Use cov_type='bootstrap'.")
