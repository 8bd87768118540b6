"""An exact shortcut for the reduced problem, which spares most calls to cvxpy.

In the coordinates x = Rη the problem is

    minimise  ½‖x - centre‖² + Σ max(low z, high z),    z = offsets - normals x.

A working row is one such hinge with slopes ±mass, the lasso is one per coefficient, and a
face of the box is one with slopes (-∞, 0). Given the hinges that sit on their kink, the
minimiser is one linear solve. An active-set descent finds them, and the duality gap
certifies the result; without that certificate the caller turns to cvxpy.
"""

import numpy as np
from scipy.linalg.lapack import dposv

from ...._utils.typing import Array, IntArray
from .problem import Program, Reduced

_ROUNDING = 1e-12


def solve_by_pivoting(program: Program, reduced: Reduced, start: Array) -> Array | None:
    """The certified minimiser from a ``start`` inside the box, or None."""
    root, inverse = program.root
    hinges = [(reduced.rows @ inverse, reduced.target, -reduced.mass, reduced.mass)]
    if not (len(reduced.target) or program.lasso):
        free: Array = inverse @ reduced.centre
        if np.abs(free).max() <= program.bound:
            return free
    length = np.sqrt((inverse * inverse).sum(axis=1))
    axes = inverse / length[:, None]
    zeros = np.zeros(len(length))
    if program.lasso:
        slope = program.lasso / 2 * length
        hinges.append((axes, zeros, -slope, slope))
    if program.bound < np.inf:
        face = (program.bound / length, zeros - np.inf, zeros)
        hinges += [(axes, *face), (-axes, *face)]
    normals, offsets, low, high = map(np.concatenate, zip(*hinges, strict=True))
    point = _descend(reduced.centre, normals, offsets, low, high, root @ start, reduced.unit)
    if point is None:
        return None
    solution: Array = (inverse @ point).clip(-program.bound, program.bound)
    if program.lasso:
        solution[np.abs(solution) < _ROUNDING * reduced.unit * length] = 0
    return solution


def _descend(
    centre: Array, normals: Array, offsets: Array, low: Array, high: Array, x: Array, unit: float
) -> Array | None:
    tolerance = _ROUNDING * unit
    z = offsets - normals @ x
    side = np.where((z >= 0) | (low == -np.inf), 1.0, -1.0)  # zero while on the kink
    slopes = np.where(side > 0, high, low)
    jump = high - low
    active: list[int] = []
    for _ in range(60 + 8 * min(len(x), 100)):
        goal = centre + slopes @ normals
        if active:
            held = normals[active]
            _, multipliers, failed = dposv(held @ held.T, offsets[active] - held @ goal)
            if failed:
                return None
            goal += multipliers @ held
        step = goal - x
        move = normals @ step
        crossed = (side * (z - move) < -tolerance).nonzero()[0]
        if not len(crossed):
            x = goal
            z = z - move
            if active:
                excess = np.maximum(multipliers - high[active], low[active] - multipliers)
                worst = int(excess.argmax())
                if excess[worst] > tolerance:  # this hinge would rather leave its kink
                    j = active.pop(worst)
                    above = multipliers[worst] > high[j]
                    side[j] = 1 if above else -1
                    slopes[j] = high[j] if above else low[j]
                    continue
                slopes[active] = multipliers
            certified = _certified(centre, normals, offsets, low, high, x, slopes, unit)
            return x if certified else None
        if not step.any():
            return None

        length, passed, stop = _line_search(step, crossed, z, move, jump)
        if stop is not None:
            active.append(stop)
            side[stop] = 0
            slopes[stop] = 0
        if len(passed):
            side[passed] *= -1
            slopes[passed] *= -1  # faces of the box are never passed; the rest are symmetric
        x = x + length * step
        z = z - length * move
    return None


def _line_search(
    step: Array, crossed: IntArray, z: Array, move: Array, jump: Array
) -> tuple[float, IntArray, int | None]:
    """The best share of a step, the ``crossed`` kinks that it passes, and any that it stops on.

    In units of ‖step‖² the derivative is the share less one, and it rises at each kink passed.
    """
    moved = move[crossed]
    distance = np.maximum(z[crossed] / moved, 0)
    order = distance.argsort(kind="stable")
    crossed = crossed[order]
    distance = distance[order]
    rise = (jump[crossed] * np.abs(moved[order])).cumsum() / (step @ step)
    count = int((distance + rise).searchsorted(1))
    length = 1 - rise[count - 1] if count else 1.0
    if count < len(crossed) and distance[count] < length:
        return distance[count], crossed[:count], int(crossed[count])
    return length, crossed[:count], None


def _certified(
    centre: Array,
    normals: Array,
    offsets: Array,
    low: Array,
    high: Array,
    x: Array,
    slopes: Array,
    unit: float,
) -> bool:
    """Whether x is inside the box and the dual point ``slopes`` leaves no duality gap."""
    z = offsets - normals @ x
    slopes = np.minimum(np.maximum(slopes, low), high)
    face = low == -np.inf
    if (z[face] < -1e-10 * unit).any():
        return False
    residual = x - centre - slopes @ normals
    gap = residual @ residual / 2 + high @ np.abs(z) - slopes @ z
    return bool(gap <= _ROUNDING * unit**2)
