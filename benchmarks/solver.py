"""The drift solve against the whole cvxpy program and against Adam."""

from dataclasses import replace

import numpy as np

import drifttransport as dt
from drifttransport.methods.minimax.estimator import MinimaxSettings
from drifttransport.methods.minimax.solver.convex import solve_whole
from drifttransport.methods.minimax.solver.problem import Program
from drifttransport.methods.minimax.solver.working_set import solve_working_set

from .harness import report, require, timed
from .peers import adam

CASES = {
    "ipw": {},
    "augmented": {"pseudo": "augmented"},
    "active box": {"pseudo": "augmented", "bound": 0.02},
    "lasso": {"pseudo": "augmented", "ridge": 0.0, "lasso": 0.005},
    "discrete": {"pseudo": "augmented", "discrete": True},
}


def problem(
    rows: int, pseudo: str = "ipw", *, discrete: bool = False, **options: float
) -> tuple[Program, np.ndarray, np.ndarray]:
    """The problem that ``fit(gamma=2)`` poses on the simulated linear design, with 7 terms."""
    data = dt.simulation.linear(2 * rows, random_state=0).data
    data = data[(data["in_trial"] == 0).cumsum() <= rows]
    columns = data.filter(like="x")
    if discrete:
        columns = (columns > 0.2).astype(float)
        data = data.assign(y=data["y"].round())
    nuisances = dt.DriftTransport(
        data["y"], data["treat"], columns, data["in_trial"]
    )._study.nuisances()
    settings = MinimaxSettings(pseudo, "l2", 1.0, "auto", data["y"].min(), np.ptp(data["y"]))
    scaled = ((columns - columns.min()) / (columns.max() - columns.min()))[data["in_trial"] == 0]
    basis = np.asfortranarray(np.c_[np.ones(rows), scaled])
    program = Program(basis, np.full(rows, 1 / rows), **{"ridge": 0.2, "bound": 1.0, **options})
    return program, *settings.pseudo_outcomes(nuisances).interval(2.0)


def compare(rows: int, name: str) -> None:
    program, target, radius = problem(rows, **CASES[name])
    # replace() drops the cached Gram matrix, so that every solve pays for it.
    whole, reference = timed(lambda: solve_whole(replace(program), target, radius))
    stepped, approximate = timed(lambda: adam(program, target, radius))
    best = min(program.objective(target, radius, point) for point in (reference, approximate))
    for pivot in (True, False) if name != "ipw" else (True,):
        ours, found = timed(
            lambda p=pivot: solve_working_set(replace(program), target, radius, pivot=p)
        )
        require(program.objective(target, radius, found.coefficients) <= best * (1 + 1e-9), name)
        label = f"{rows:,} rows, {name}" + ("" if pivot else ", no pivoting")
        note = f"{1e3 * ours:.1f} ms, {found.cvxpy_calls} cvxpy calls"
        report(f"{label} / cvxpy", whole / ours, 100 if pivot else None, note=note)
        report(f"{label} / Adam", stepped / ours, 10 if pivot else None)


def main() -> None:
    print("The drift solve: times faster, at an objective no worse")
    for rows in (10_000, 100_000):
        for name in CASES:
            compare(rows, name)
