"""Solve the drift problem through the few rows that lie near a kink.

A row's loss is z² + 2r|z| + r². Once the sign of z is guessed, |z| is linear and the row folds
into a vector. The folded objective never exceeds the true one, and equals it wherever the
guesses hold, so a minimiser at which no guess is wrong is optimal.
"""

from dataclasses import dataclass

import numpy as np

from ...._utils.typing import Array
from ....exceptions import SolverError
from .convex import solve_reduced
from .pivoting import solve_by_pivoting
from .problem import Program, Reduced

_FEW_ROWS = 64
_AGREEMENT = 1e-7  # between two solvers' objectives, as a share of the problem's scale


@dataclass(frozen=True, eq=False)
class Solution:
    """The minimiser, the size of the last working set, the calls to cvxpy, and the solvers used."""

    coefficients: Array
    working_rows: int
    cvxpy_calls: int
    solver: str = "pivoting"


def _confirmed(
    program: Program, reduced: Reduced, pivoted: Array, target: Array, radius: Array
) -> tuple[Array, str]:
    """Cvxpy's solution of the last reduced problem, if it is as good on all the rows."""
    try:
        found = solve_reduced(program, reduced)
    except SolverError:
        return pivoted, "pivoting; cvxpy failed"
    # An interior-point method only nears the box and the lasso's zeros.
    held = (pivoted == 0) | (np.abs(pivoted) >= program.bound * (1 - 1e-9))
    found = np.where(held, pivoted, found)
    ours = program.objective(target, radius, pivoted)
    theirs = program.objective(target, radius, found)
    if abs(theirs - ours) > _AGREEMENT * max(reduced.unit**2, ours):
        raise SolverError(
            f"cvxpy and pivoting disagree on the drift problem: their objectives are {theirs:.9g} "
            f"and {ours:.9g}. Try scale=True, or solver='cvxpy'."
        )
    return found, "cvxpy and pivoting"


def solve_working_set(
    program: Program,
    target: Array,
    radius: Array,
    start: Array | None = None,
    *,
    pivot: bool = True,
    confirm: bool = False,
) -> Solution:
    """Minimise; ``pivot=False`` gives every reduced problem to cvxpy, ``confirm`` the last."""
    basis = program.basis
    inverse = program.root[1]
    if not inverse.size:  # the basis is zero on every row
        return Solution(np.zeros(basis.shape[1]), working_rows=0, cvxpy_calls=0)
    scratch = program.weights * target
    linear_term = scratch @ basis
    mass = program.weights * radius
    unit = float(np.sqrt(scratch @ target + mass @ radius)) or 1.0
    point = inverse @ (linear_term @ inverse) if start is None else start
    point = np.minimum(np.maximum(point, -program.bound), program.bound)
    np.matmul(basis, point, out=scratch)
    residual = target - scratch
    slopes = np.copysign(mass, residual)  # each row's guessed vertex; zero in the working set
    working = np.empty(0, dtype=int)
    calls = 0
    wrong_before = np.inf
    while True:
        centre = (linear_term + slopes @ basis) @ inverse
        reduced = Reduced(centre, basis[working], target[working], mass[working], unit)
        found = None
        if pivot and program.regular:
            found = solve_by_pivoting(program, reduced, point)
        pivoted = found is not None
        if found is None:
            found = solve_reduced(program, reduced)
            calls += 1
        point = found
        np.matmul(basis, point, out=residual)
        np.subtract(target, residual, out=residual)
        np.multiply(slopes, residual, out=scratch)
        wrong = (scratch < 0).nonzero()[0]
        if not len(wrong):
            solver = "pivoting" if pivoted else "cvxpy"
            if confirm and pivoted:
                point, solver = _confirmed(program, reduced, point, target, radius)
                calls += 1
            return Solution(point, len(working), calls, solver)
        if not len(working) and len(wrong) < wrong_before / 2:
            # Guessing again is cheaper than solving, for as long as the guesses converge.
            slopes[wrong] *= -1
            wrong_before = len(wrong)
            continue
        # The set grows every time, so this ends.
        distance = np.where(slopes == 0, np.inf, np.abs(residual))
        count = min(_FEW_ROWS + 2 * len(wrong), len(distance) - 1)
        near = distance.argpartition(count)[:count]
        near = near[distance[near] < np.inf]
        working = np.unique(np.concatenate([working, wrong, near]))
        slopes[working] = 0
