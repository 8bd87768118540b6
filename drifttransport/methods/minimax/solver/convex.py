"""The drift problem in cvxpy: whole, or reduced to a working set."""

import threading
from functools import lru_cache
from typing import Any

import numpy as np

from ...._utils.state import ignoring
from ...._utils.typing import Array
from ....exceptions import SolverError
from .problem import Program, Reduced

_TOLERANCES = (1e-11, 1e-8)
_MOST_PARAMETERS = 20_000  # past this, compiling with parameters costs more than it saves


def _optimum(problem: Any) -> Array:
    import cvxpy as cp

    status = ""
    for tolerance in _TOLERANCES:
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        try:
            with ignoring("Solution may be inaccurate"):  # see the status
                # A warm start would make a draw's last digits depend on the draw before it.
                problem.solve(solver=cp.CLARABEL, warm_start=False, **settings)
            status = problem.status
        except cp.SolverError:
            status = "solver failure"
        if status == cp.OPTIMAL:
            return np.array(problem.variables()[0].value, dtype=float)
    raise SolverError(
        f"The drift problem could not be shown optimal (cvxpy: {status}). Try scale=True, "
        "a positive penalty, a finite bound or fewer drift terms."
    )


def _steps(program: Program, unit: float) -> Array:
    """For each coefficient, a change that matters to the fit, the penalty or the box."""
    sizes = np.linalg.norm(program.root[0], axis=0)
    largest = program.bound
    if program.lasso:
        largest = min(largest, unit**2 / program.lasso)
    return np.minimum(unit / np.where(sizes > 0, sizes, 1), largest)


def solve_whole(program: Program, target: Array, radius: Array) -> Array:
    """Hand cvxpy the program as it is stated, in units that make its numbers near one."""
    import cvxpy as cp

    unit = float(np.sqrt(program.weights @ target**2)) or 1.0
    step = _steps(program, unit)
    scaled = cp.Variable(len(step))
    coefficients = cp.multiply(step, scaled)
    residual = target / unit - (program.basis * (step / unit)) @ scaled
    worst = cp.abs(residual) + radius / unit
    objective = program.weights @ cp.square(worst)
    if program.ridge:
        objective += program.ridge / unit**2 * cp.sum_squares(coefficients)
    if program.lasso:
        objective += program.lasso / unit**2 * cp.norm1(coefficients)
    box = [cp.abs(scaled) <= program.bound / step] if np.isfinite(program.bound) else []
    solution = step * _optimum(cp.Problem(cp.Minimize(objective), box))
    return solution.clip(-program.bound, program.bound)


def _reduced_problem(data: dict[str, Any]) -> Any:
    import cvxpy as cp

    scaled = cp.Variable(data["root"].shape[1])
    objective = cp.sum_squares(data["root"] @ scaled - data["centre"]) / 2
    objective += cp.norm1(data["target"] - data["rows"] @ scaled)
    if "lasso" in data:
        objective += cp.norm1(cp.multiply(data["lasso"], scaled))
    box = [scaled <= data["box"], -scaled <= data["box"]] if "box" in data else []
    return cp.Problem(cp.Minimize(objective), box)


@lru_cache(maxsize=64)
def _compiled(thread: int, shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> Any:
    """One parametrised problem per thread and shape; cvxpy keeps its compilation."""
    import cvxpy as cp

    return _reduced_problem({name: cp.Parameter(shape, name=name) for name, shape in shapes})


def solve_reduced(program: Program, reduced: Reduced) -> Array:
    """Solve the reduced problem, with rows that share a kink merged."""
    kinks, which = np.unique(np.c_[reduced.target, reduced.rows], axis=0, return_inverse=True)
    mass = np.bincount(which.ravel(), reduced.mass, len(kinks))
    # Padded to a power of two, so that few shapes need compiling.
    height = max(8, 1 << (len(kinks) - 1).bit_length())
    padded = np.zeros((height, kinks.shape[1]))
    padded[: len(kinks)] = kinks * (mass / reduced.unit**2)[:, None]
    step = _steps(program, reduced.unit)
    data = {
        "root": program.root[0] * (step / reduced.unit),
        "centre": reduced.centre / reduced.unit,
        "target": padded[:, 0],
        "rows": padded[:, 1:] * step,
    }
    if program.lasso:
        data["lasso"] = program.lasso / 2 * step / reduced.unit**2
    if np.isfinite(program.bound):
        data["box"] = program.bound / step
    if sum(value.size for value in data.values()) > _MOST_PARAMETERS:
        problem = _reduced_problem(data)
    else:
        shapes = tuple((name, value.shape) for name, value in data.items())
        problem = _compiled(threading.get_ident(), shapes)
        for name, parameter in problem.param_dict.items():
            parameter.value = data[name]
    return (step * _optimum(problem)).clip(-program.bound, program.bound)
