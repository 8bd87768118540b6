import cvxpy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import build, tolerates

import drifttransport as dt
from drifttransport.methods.minimax.solver import pivoting
from drifttransport.methods.minimax.solver.convex import solve_whole
from drifttransport.methods.minimax.solver.problem import Program
from drifttransport.methods.minimax.solver.working_set import solve_working_set

KINDS = {
    "ridge": {"ridge": 0.2, "bound": 1.0},
    "active box": {"ridge": 0.01, "bound": 0.03},
    "lasso": {"lasso": 0.05, "bound": 1.0},
    "lasso in a box": {"lasso": 0.01, "bound": 0.05},
    "no penalty": {},
}


def random_problem(seed, discrete, **options):
    rng = np.random.default_rng(seed)
    n, p, gamma = rng.integers(20, 400), rng.integers(1, 7), [1, 1.2, 2, 5, 20, 100][seed % 6]
    columns = rng.integers(2, size=(n, p)) if discrete else rng.random((n, p))
    basis = np.c_[np.ones(n), columns]
    gamma_coefficient = rng.integers(-1, 2, n) / 2 if discrete else rng.normal(0, 0.3, n)
    # Even seeds leave many rows on a kink; odd ones have the geometry of a real fit.
    target = (
        basis @ rng.normal(0, 0.3, p + 1) + gamma_coefficient * (seed % 2) * (gamma + 1 / gamma) / 2
    )
    target = target.round(1) if discrete else target + rng.normal(0, 0.2, n)
    weights = rng.integers(1, 4, n) * 1.0
    radius = np.abs(gamma_coefficient) * (gamma - 1 / gamma) / 2
    return Program(basis, weights / weights.sum(), **options), target, radius


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_working_set_matches_the_whole_program(kind, discrete):
    used_working_set = used_cvxpy = boxed = 0
    for seed in range(24):
        program, target, radius = random_problem(seed, discrete, **KINDS[kind])
        reference = solve_whole(program, target, radius)
        best = program.objective(target, radius, reference)
        for pivot in (True, False):
            found = solve_working_set(program, target, radius, pivot=pivot)
            assert (
                program.objective(target, radius, found.coefficients) <= best * (1 + 1e-8) + 1e-20
            )
            assert_allclose(
                program.basis @ found.coefficients, program.basis @ reference, atol=2e-3
            )
            assert np.abs(found.coefficients).max() <= program.bound
            used_working_set += found.working_rows > 0
            used_cvxpy += found.cvxpy_calls > 0
        boxed += np.abs(reference).max() > program.bound - 1e-6
    assert used_cvxpy and (used_working_set or "box" in kind)  # a tight box leaves few kinks
    assert boxed or "box" not in kind


@pytest.mark.parametrize("bound", [0.2, np.inf])
def test_collinear_columns_go_to_cvxpy(bound):
    program, target, radius = random_problem(2, False)
    basis = np.c_[program.basis, program.basis[:, 1], np.zeros(len(target))]
    program = Program(basis, program.weights, bound=bound)
    found = solve_working_set(program, target, radius)
    assert found.cvxpy_calls and not program.regular
    best = program.objective(target, radius, solve_whole(program, target, radius))
    assert program.objective(target, radius, found.coefficients) == pytest.approx(best, rel=1e-8)


def test_a_wrong_shortcut_is_not_certified():
    one = np.ones(1)
    problem = 3 * one, np.ones((1, 1)), 0 * one, -one, one  # ½(x - 3)² + |x| is least at 2
    assert pivoting._certified(*problem, 2 * one, -one, 1.0)
    assert not pivoting._certified(*problem, 2.001 * one, -one, 1.0)
    assert not pivoting._certified(*problem, 0 * one, -3 * one, 1.0)


@pytest.mark.parametrize(
    "options",
    [
        {"gamma": 100},
        {"gamma": 3, "penalty": 0, "bound": None},
        {"gamma": 2, "penalty": 0.01, "penalty_type": "l1"},
        {"gamma": 2, "scale": False},
    ],
)
@pytest.mark.parametrize("pseudo", ["ipw", "augmented"])
def test_solvers_agree_from_a_formula(data, options, pseudo):
    model = build(data)
    fast, whole = (
        model.fit(**options, pseudo_outcome=pseudo, solver=solver, n_boot=0)
        for solver in ("auto", "cvxpy")
    )
    assert_allclose(fast.params, whole.params, atol=1e-3)
    assert fast.box_active == whole.box_active


@pytest.mark.parametrize("solver", ["auto", "cvxpy"])
def test_an_unfinished_solve_raises(data, monkeypatch, solver):
    solve = cvxpy.Problem.solve
    monkeypatch.setattr(cvxpy.Problem, "solve", lambda p, **k: solve(p, **k, max_iter=1))
    monkeypatch.setattr(pivoting, "_certified", lambda *_: False)
    with pytest.raises(dt.SolverError, match="could not be shown optimal"):
        build(data).fit(2, bound=0.01, solver=solver, n_boot=0)


def test_unscaled_fit_survives_a_huge_offset(data):
    options = {"penalty": 0, "bound": None, "scale": False, "n_boot": 0}
    shifted = build(data.assign(age=data["age"] + 1e8)).fit(2, **options)
    assert shifted.ate == pytest.approx(build(data).fit(2, **options).ate, rel=1e-6)


@pytest.mark.parametrize("gamma", [1, 1.5])
@pytest.mark.parametrize(
    "options",
    [
        {"penalty": 0, "bound": None},
        {"penalty": 0},
        {"penalty": 0.01, "penalty_type": "l1"},
        {"penalty": 1e-5, "penalty_type": "l1", "bound": None},
    ],
)
def test_a_sieve_with_empty_cells(gamma, options):
    hiv = dt.datasets.load_hiv()
    model = build(hiv.data, hiv.formula + " | age + weight + cd4base + race", sieve=dt.Sieve())
    fast, whole = (model.fit(gamma, **options, solver=s, n_boot=0) for s in ("auto", "cvxpy"))
    assert fast.worst_case_risk == pytest.approx(whole.worst_case_risk, rel=1e-5)
    assert fast.ate == pytest.approx(whole.ate, abs=0.01)


@pytest.mark.filterwarnings("ignore::drifttransport.SeparationWarning")
@tolerates("AliasedColumnWarning")
def test_a_level_only_in_the_trial_gets_no_drift(data):
    data.loc[(data["in_trial"] == 0) & (data["site"] == "north"), "site"] = "west"
    options = {"gamma": 2, "penalty": 0, "bound": None, "n_boot": 0}
    fit = build(data).fit(**options)
    without = build(data, "y ~ treat | age + flag + site | age + flag + I(site == 'west')")
    assert fit.ate == pytest.approx(without.fit(**options).ate)
    assert fit.drift_params["site[T.north]"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_pivoting_needs_no_help_on_regular_problems(kind):
    problems = [random_problem(seed, False, **KINDS[kind]) for seed in range(24)]
    assert not any(solve_working_set(*problem).cvxpy_calls for problem in problems)


@pytest.mark.parametrize(("x", "certified"), [(0.9, True), (1.1, False)])
def test_a_point_outside_the_box_is_not_certified(x, certified):
    point, one, zero = np.array([x]), np.ones(1), np.zeros(1)
    face = np.eye(1), one, -np.inf * one, zero
    assert pivoting._certified(point, *face, point, zero, 1.0) == certified
