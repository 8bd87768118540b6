"""Sandwich errors against a jackknife of refits, and the choice between them and the bootstrap."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from support import build, simulated, text, tolerates

import drifttransport as dt
from drifttransport.estimation import covariance as errors
from drifttransport.methods.minimax import path
from drifttransport.methods.minimax.local_problem import LocalProblem
from drifttransport.methods.minimax.solver.problem import Program
from drifttransport.methods.minimax.solver.working_set import solve_working_set
from drifttransport.methods.unconfounded import fit as unconfounded

FORMULA = "y ~ treat | age + flag"
PARTS = 8


def rows(binary=False, n=6000, dropout=False):
    data, rng = simulated(n), np.random.default_rng(1)
    data["w"] = rng.integers(1, 4, n)
    data["clinic"] = rng.integers(600, size=n) + 600 * data["in_trial"]
    data["y"] += rng.normal(0, 0.7, 1200)[data["clinic"]] * data["treat"]
    if binary:
        data["y"] = 1 * (data["y"] + rng.normal(0, 3, n) > 16.5)
    if dropout:
        data.loc[rng.random(n) < data["age"] / 150, "y"] = np.nan
    return data


def influences(monkeypatch, fit):
    """By parts of the sample: the sandwich's influence, and the change from refitting.

    Each part is counted twice and then left out, so the refits give a central difference.
    """
    seen = []

    def spy(module, name):
        function = getattr(module, name)

        def keep(*arguments):
            seen.append(function(*arguments))
            return seen[-1]

        monkeypatch.setattr(module, name, keep)

    spy(path, "minimax_equations")
    spy(unconfounded, "estimated_drift_influence")
    spy(errors.Covariance, "of_drift")
    found = fit()
    influence, drawn, index = seen[0], seen[1].drawn, np.arange(found.nobs)
    if not isinstance(influence, np.ndarray):
        outputs = np.c_[influence.means, np.eye(len(influence.means))]
        slopes = np.r_[
            np.eye(1, len(outputs) + 1), np.linalg.solve(influence.local.jacobian, outputs)
        ]
        influence = drawn.unit * influence.influence @ slopes
    if drawn.unit != 1:  # the reported error is this influence's
        assert found.ate_se == pytest.approx(np.linalg.norm(influence[:, 0]), rel=0.01)
    clusters = drawn.resampling.nuisances.sample.clusters
    part, changes = (index if clusters is None else clusters) % (3 * PARTS), []
    for k in range(PARTS):
        more, fewer = (
            drawn.resampling.statistic(index.repeat(1 + sign * (part == k))) for sign in (1, -1)
        )
        changes.append((more - fewer) / 2 * np.r_[1, [drawn.unit] * (len(more) - 1)])
    return found, np.array([influence[k :: 3 * PARTS].sum(axis=0) for k in range(PARTS)]), changes


def assert_near(sandwich, refits, slack=1):
    """The effect's sandwich leaves out the weights' models, whose influence is of second order."""
    misses, sizes = (np.linalg.norm(values, axis=0) for values in (sandwich - refits, refits))
    tolerance = slack * np.r_[0.04, [0.012] * (len(sizes) - 1)]
    assert (misses <= tolerance * sizes + 1e-9).all(), misses / sizes


SIEVE = {"formula": f"{FORMULA} | age", "sieve": dt.Sieve(pieces=2)}
MINIMAX = {
    "no kink": ({}, {"gamma": 1}),
    "plain": ({}, {}),
    "no penalty": ({}, {"penalty": 0, "bound": None, "gamma": 3}),
    "unscaled": ({}, {"scale": False, "bound": None}),
    "weights": ({"weights": "w"}, {}),
    "clusters": ({"groups": "clinic"}, {}),
    "folds": ({"split": 3}, {}),
    "clipped": ({"clip": 0.4}, {}),
    "binary": ({"binary": True}, {}),
    "dropout": ({"missing": "weight"}, {}),
    "sieve": (SIEVE, {"penalty": 0.001}),
}


@pytest.mark.parametrize("pseudo", ["ipw", "augmented"])
@pytest.mark.parametrize("case", MINIMAX)
@tolerates("OutsideBoundsWarning", "OverlapWarning")
def test_minimax_influence(monkeypatch, case, pseudo):
    design, options = MINIMAX[case]
    design = {"formula": FORMULA, **design}
    model = build(rows(design.pop("binary", False), dropout=case == "dropout"), **design)
    options = {"gamma": 1.5, "pseudo_outcome": pseudo, "scale": "fixed", **options}
    _, *both = influences(
        monkeypatch, lambda: model.fit(cov_type="sandwich", solver="pivot", **options)
    )
    assert_near(*both, slack=3 if case in ("folds", "clipped") else 1)


@pytest.mark.parametrize(
    "options", [{"bound": 0.045}, {"bound": 0.01}, {"penalty_type": "l1", "penalty": 0.02}]
)
def test_errors_near_the_box_and_the_lassos_zeros_are_the_bootstraps(options):
    fit = build(rows(n=3000), FORMULA).fit(1.5, cov_type="sandwich", n_boot=400, **options)
    assert fit.box_active or not fit.drift_params.all()
    drawn = fit.draws.std()
    assert_allclose(
        fit.bse / drawn.max(), drawn / drawn.max(), rtol=0.15, atol=0.03
    )  # for rare draws


@pytest.mark.parametrize(("gradient", "lasso", "bound"), [(0, 0, 1.0), (0.5, 1, np.inf)])
def test_a_coefficient_on_the_edge_has_a_half_normals_spread(gradient, lasso, bound):
    """Unconstrained it would be normal with SD 0.01, and it is cut off at its mean."""
    point = np.array([1.0 * (lasso == 0)])
    local = LocalProblem(point, np.array([gradient]), np.eye(1) * 2, 0, lasso, bound)
    found = local.covariance(np.diag([0.03, 0, 0.02]) ** 2, np.array([[3.0, 1]]))
    half = 0.01**2 * (1 / 2 - 1 / (2 * np.pi))
    assert_allclose(found.diagonal(), [0.03**2 + 9 * half, half], rtol=0.06)


def test_a_coefficient_far_beyond_the_box_is_held():
    local = LocalProblem(
        np.array([1.0, 0.2]), np.array([5.0, 0]), np.array([[2, 1], [1, 4.0]]), 0, 0, 1
    )
    found = local.covariance(np.diag([0.03, 0, 0, 0.02, 0.04]) ** 2, np.c_[[3, 2], np.eye(2)])
    assert_allclose(found.diagonal(), [0.03**2 + 0.02**2, 0, 0.01**2])


def test_the_kinks_density_steadies_the_drift(monkeypatch):
    """A drift that the basis cannot follow puts rows of large radius on their kink."""
    data = rows(n=30_000)
    data["y"] += 0.6 * (data["age"] - 45) * data["treat"] * data["in_trial"]
    model, options = build(data, f"{FORMULA} | flag"), {"pseudo_outcome": "augmented", "penalty": 0}
    _, ours, refits = influences(
        monkeypatch, lambda: model.fit(5, cov_type="sandwich", scale="fixed", **options)
    )
    # Few rows cross the kink in a refit, so compare sizes and not each part.
    assert_allclose(np.sum(ours * refits, axis=0), np.sum(np.square(refits), axis=0), rtol=0.06)


@pytest.mark.parametrize(
    "case", ["plain", "weights", "clusters", "folds", "binary", "dropout", "sieve"]
)
def test_estimated_arm_drifts_influence(monkeypatch, case):
    design = {"formula": f"{FORMULA} | flag", **MINIMAX[case][0]}
    model = build(rows(design.pop("binary", False), dropout=case == "dropout"), **design)
    _, *both = influences(monkeypatch, lambda: model.fit_unconfounded(cov_type="sandwich"))
    assert_near(*both, slack=2 if case == "folds" else 0.5)


@pytest.mark.parametrize("options", [{"bound": 1e-7}, {"penalty_type": "l1", "penalty": 50}])
def test_with_every_coefficient_held_the_error_is_the_baselines(data, options):
    model = build(data)
    fit = model.fit(2, cov_type="sandwich", **options)
    assert fit.ate_se == pytest.approx(model.fit_known_drift().ate_se, rel=1e-3)
    assert (fit.bse.iloc[1:] < 1e-5).all()


@pytest.mark.parametrize(("method", "groups"), [("fit", "clinic"), ("fit_unconfounded", None)])
def test_the_covariance_agrees_with_the_bootstraps(method, groups):
    data = rows(n=900)
    data["clinic"] = data.index % 60 + 60 * data["in_trial"]
    data["y"] += np.random.default_rng(0).normal(size=120)[data["clinic"]] * data["treat"]
    fit = getattr(build(data, FORMULA, groups=groups), method)(cov_type="sandwich", n_boot=400)
    assert_allclose(fit.bse, fit.draws.std(), rtol=0.12)  # 400 draws give an SD to 3.5%
    assert_allclose(fit.cov_params() / np.outer(fit.bse, fit.bse), fit.draws.corr(), atol=0.15)
    assert fit.df == (59 if groups else np.inf)


def test_a_path_has_each_fits_own_sandwich(data):
    model = build(data, **{**SIEVE, "sieve": dt.Sieve(pieces="cv")})
    for fit in model.fit_path([1, 3], cov_type="sandwich", penalty=0.001):
        alone = model.fit(fit.gamma, cov_type="sandwich", penalty=0.001)
        assert_allclose(fit.cov_params(), alone.cov_params(), rtol=1e-6)


@tolerates("OutsideBoundsWarning")
def test_the_drifts_units_do_not_matter(data):
    options = {"gamma": 2, "scale": False, "penalty": 0, "bound": None, "cov_type": "sandwich"}
    plain, tiny = (build(data.assign(age=data["age"] * u)).fit(**options) for u in (1, 1e-9))
    assert_allclose(tiny.bse * np.where(tiny.bse.index == "age", 1e-9, 1), plain.bse, rtol=1e-5)


@pytest.mark.parametrize(("n", "expected"), [(33_333, "bootstrap"), (33_334, "sandwich")])
@tolerates("OutsideBoundsWarning")
def test_auto_takes_the_sandwich_past_100_000_cells(monkeypatch, n, expected):
    monkeypatch.setattr(errors, "DEFAULT_DRAWS", 3)
    model = build(simulated(n), FORMULA)
    for fit in (model.fit(), model.fit_path([1])[1], model.fit_unconfounded()):
        assert fit.cov_type == expected and expected in text(fit).lower()


@pytest.fixture
def large(monkeypatch):
    """Have the small sample count as large."""
    monkeypatch.setattr(errors, "SMALL_CELLS", 10)
    monkeypatch.setattr(errors, "DEFAULT_DRAWS", 20)


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("method", ["fit", "fit_unconfounded"])
def test_the_options_overrule_the_size(data, method):
    fit = getattr(build(data), method)
    assert fit(n_boot=4).cov_type == fit(cov_type="bootstrap").cov_type == "bootstrap"
    assert fit(n_boot=0).cov_type == "none" and fit(n_boot=0).bse.isna().all()
    forced = fit(n_boot=0, cov_type="sandwich")
    assert forced.bse.equals(fit().bse) and forced.draws.empty
    with pytest.raises(ValueError, match="needs a bootstrap"):
        forced.conf_int(method="percentile")
    with pytest.raises(ValueError, match=r"cov_type.*sandwich"):
        fit(cov_type="HC3")


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("method", ["fit", "fit_unconfounded"])
def test_percentiles_are_drawn_only_when_asked_for(data, monkeypatch, method):
    fit = getattr(build(data), method)
    expected = fit(n_boot=20).conf_int(method="percentile")
    with monkeypatch.context() as patch:
        patch.setattr(errors, "bootstrap", None)
        default = fit()
        before = text(default), default.bse
    assert_allclose(default.conf_int(method="percentile"), expected)
    assert f"{expected.iloc[0, 0]:.4f}" in text(default, method="percentile")
    assert text(default) == before[0] and default.bse.equals(before[1])


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"split": "holdout"}, "split='holdout'"),
        ({"learner": dt.Learners(outcome=Ridge()), "split": "none"}, "linear learners"),
    ],
)
def test_what_the_sandwich_cannot_do_is_named(data, monkeypatch, options, name):
    monkeypatch.setattr(errors, "DEFAULT_DRAWS", 2)
    model = build(data, **options)
    for fit in (model.fit, model.fit_unconfounded):
        assert fit().cov_type == "bootstrap"
        with pytest.raises(ValueError, match=f"{name}.*Use 'bootstrap'"):
            fit(cov_type="sandwich")


@pytest.mark.parametrize(("lasso", "bound"), [(0, 0.3), (0.4, np.inf), (0.2, 0.4)])
def test_the_draws_solutions_are_the_exact_solvers(lasso, bound):
    rng = np.random.default_rng(0)
    root = np.linalg.qr(np.c_[np.ones(50), rng.random((50, 5))] / 7, mode="r")
    program, target = Program(root, np.ones(6), 0, lasso, bound), root @ rng.normal(0, 0.5, 6)

    def solve(noise):
        moved = target + np.linalg.solve(root.T, noise)
        return solve_working_set(program, moved, np.zeros(6)).coefficients

    point, noises = solve(np.zeros(6)), rng.normal(0, 0.05, (20, 6))
    local = LocalProblem(point, root.T @ (target - root @ point), root.T @ root, 0, lasso, bound)
    exact = np.array([solve(noise) for noise in noises])
    assert_allclose(point + local._solutions(noises), exact, atol=0.003 * exact.std(axis=0).max())
