"""Cvxpy and pivoting both vouch for the fit that is reported."""

import cvxpy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import build, simulated, text, tolerates

import drifttransport as dt
from drifttransport.methods.minimax.solver import working_set
from drifttransport.methods.minimax.solver.problem import Program


@pytest.mark.parametrize(
    ("solver", "calls", "name"), [("auto", 3, "cvxpy and pivoting"), ("pivot", 0, "pivoting")]
)
@tolerates("OutsideBoundsWarning")
def test_cvxpy_solves_each_reported_fit_and_no_draw(data, monkeypatch, solver, calls, name):
    seen, solve = [], cvxpy.Problem.solve
    monkeypatch.setattr(cvxpy.Problem, "solve", lambda *a, **k: seen.append(solve(*a, **k)))
    path = build(data).fit_path([1, 2, 4], solver=solver, penalty="cv", n_boot=4)
    assert len(seen) == calls and {fit.solver for fit in path} == {name}
    assert f"Solver: {name}" in text(path)


def disturb(monkeypatch, name, step):
    solve = getattr(working_set, name)
    monkeypatch.setattr(working_set, name, lambda *arguments: solve(*arguments) + step)


def test_the_reported_drift_is_cvxpys(data, monkeypatch):
    model = build(data, "y ~ treat | age | 1")
    before = model.fit(2, n_boot=0).ate
    disturb(monkeypatch, "solve_reduced", 1e-6)
    assert model.fit(2, n_boot=0).ate - before == pytest.approx(1e-6 * np.ptp(data["y"]))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("name", ["solve_reduced", "solve_by_pivoting"])
def test_a_disagreement_raises_in_any_units(data, monkeypatch, name, unit):
    disturb(monkeypatch, name, 1e-3 * unit)
    with pytest.raises(dt.SolverError, match="disagree"):
        build(data.assign(y=unit * data["y"])).fit(2, scale=False, bound=None, n_boot=0)


def test_the_objective_that_they_compare():
    program = Program(np.eye(2), np.array([0.25, 0.75]), ridge=0.5, lasso=3)
    found = program.objective(np.array([4, 0]), np.array([1, 2]), np.array([2, -3]))
    assert found == 0.25 * (2 + 1) ** 2 + 0.75 * (3 + 2) ** 2 + 0.5 * (4 + 9) + 3 * (2 + 3)


@pytest.mark.parametrize("pseudo", ["ipw", "augmented"])
@pytest.mark.parametrize(("outcome", "covariate"), [(1e-8, 1), (1, 1e8), (1e6, 1e-8)])
@pytest.mark.parametrize(
    "options", [{}, {"bound": None, "penalty": 0}, {"bound": None, "penalty_type": "l1"}]
)
def test_ill_scaled_problems_with_ties_are_solved(data, outcome, covariate, options, pseudo):
    data = data.assign(y=outcome * (data["y"] // 3), age=covariate * (data["age"] // 20))
    options = {"scale": False, "n_boot": 0, "pseudo_outcome": pseudo, **options}
    model = build(data)
    both, pivoted = (model.fit(2, solver=solver, **options) for solver in ("auto", "pivot"))
    assert_allclose(both.ate / outcome, pivoted.ate / outcome, rtol=1e-5)


def test_a_coefficient_that_rounding_leaves_short_of_the_box_stays_on_it():
    data = simulated(300)
    model = build(data.assign(y=data["y"] + 1e6, age=1e-8 * data["age"]))
    both, pivoted = (
        model.fit(2, scale=False, penalty=0, n_boot=0, solver=solver)
        for solver in ("auto", "pivot")
    )
    assert both.ate == pytest.approx(pivoted.ate, rel=1e-4)
