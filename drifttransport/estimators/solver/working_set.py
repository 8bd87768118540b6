"""Solve the drift problem through the few rows that lie near a kink.

A row's loss is z² + 2r|z| + r². Once the sign of z is guessed, |z| is linear and the row folds
into a vector. The folded objective never exceeds the true one, and equals it wherever the
guesses hold, so a minimiser at which no guess is wrong is optimal.
"""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from .convex import solve_reduced
from .pivoting import solve_by_pivoting
from .problem import Program, Reduced

_FEW_ROWS = 64


@dataclass(frozen=True, eq=False)
class Solution:
    """The minimiser, the final working set's size, and how often cvxpy was called."""

    coefficients: Array
    working_rows: int
    cvxpy_calls: int


def solve_working_set(
    program: Program,
    target: Array,
    radius: Array,
    start: Array | None = None,
    pivot: bool = True,
) -> Solution:
    """Minimise; ``pivot=False`` gives every reduced problem to cvxpy."""
    basis, inverse = program.basis, program.root[1]
    if not inverse.size:  # the basis is zero on every row
        return Solution(np.zeros(basis.shape[1]), 0, 0)
    scratch = program.weights * target
    pull, mass = scratch @ basis, program.weights * radius
    unit = float(np.sqrt(scratch @ target + mass @ radius)) or 1.0
    point = inverse @ (pull @ inverse) if start is None else start
    point = np.minimum(np.maximum(point, -program.bound), program.bound)
    residual = np.subtract(target, np.matmul(basis, point, out=scratch))
    force = np.copysign(mass, residual)  # each row's guessed vertex; zero in the working set
    working = np.empty(0, dtype=int)
    calls, wrong_before = 0, np.inf
    while True:
        centre = (pull + force @ basis) @ inverse
        reduced = Reduced(centre, basis[working], target[working], mass[working], unit)
        found = solve_by_pivoting(program, reduced, point) if pivot and program.regular else None
        if found is None:
            found, calls = solve_reduced(program, reduced), calls + 1
        point = found
        np.subtract(target, np.matmul(basis, point, out=residual), out=residual)
        wrong = (np.multiply(force, residual, out=scratch) < 0).nonzero()[0]
        if not len(wrong):
            return Solution(point, len(working), calls)
        if not len(working) and len(wrong) < wrong_before / 2:
            # Guessing again is cheaper than solving, for as long as the guesses converge.
            force[wrong] *= -1
            wrong_before = len(wrong)
            continue
        # The set grows every time, so this ends.
        distance = np.where(force == 0, np.inf, np.abs(residual))
        count = min(_FEW_ROWS + 2 * len(wrong), len(distance) - 1)
        near = distance.argpartition(count)[:count]
        working = np.unique(np.concatenate([working, wrong, near[distance[near] < np.inf]]))
        force[working] = 0
