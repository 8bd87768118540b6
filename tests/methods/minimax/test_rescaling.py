"""The minimax errors allow for the scaling, which is set by extremes that vary between samples."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import build, simulated, text, tolerates

import drifttransport as dt
from drifttransport.methods.minimax import sandwich
from drifttransport.methods.minimax.estimator import MinimaxSettings
from drifttransport.methods.minimax.local_problem import LocalProblem
from drifttransport.methods.minimax.rescaling import Extremes, Rescaling, tail_shape
from validation.awkward import Cell

FORMULA = "y ~ treat | age + flag"


@pytest.mark.parametrize("shape", [-0.3, 0, 0.15])
def test_the_greatest_values_variance_is_the_closed_forms(shape):
    """The greatest of n generalised extreme values is one of them, stretched by n^ξ."""
    family = stats.genextreme(-shape)
    samples = family.rvs((1500, 1000), random_state=0)
    found = np.mean([Extremes.of([x], None).covariance[1, 1] * np.ptp(x) ** 2 for x in samples])
    assert np.sqrt(found) == pytest.approx(family.std() * 1000**shape, rel=0.15)


@pytest.mark.parametrize("shape", [-0.5, 0, 0.3])
def test_the_tails_shape_is_a_generalised_paretos(shape):
    tails = np.sort(-stats.genpareto(shape).rvs((2000, 500), random_state=0))[:, :51]
    found = np.mean([tail_shape(tail, 500) for tail in tails])
    assert found == pytest.approx(shape * 50 / 65, abs=0.04)


@pytest.mark.parametrize("clusters", [None, np.array([4, 4, 0, 2, 2, 5, 1, 1, 3])])
def test_the_covariances_are_those_of_every_resample(clusters):
    """Six units, each drawn never, once, or more often with a Poisson count's mean there."""
    rng, q = np.random.default_rng(0), np.exp(-1)
    unit = np.arange(6) if clusters is None else clusters
    x, influence = rng.normal(size=len(unit)), rng.normal(size=(6, 2))
    extremes = Extremes.of([x, x**2, rng.normal(size=len(x))], clusters)
    cases = np.array(list(itertools.product(range(3), repeat=6)))
    chances = np.array([q, q, 1 - 2 * q])[cases].prod(axis=1)
    moves = np.array([extremes.moves(np.arange(len(x)).repeat(case[unit])) for case in cases])
    totals = np.array([0, 1, (1 - q) / (1 - 2 * q)])[cases] @ influence
    assert_allclose(chances @ moves, 0, atol=1e-12)
    assert_allclose(extremes.covariance, moves.T * chances @ moves, atol=1e-12)
    found = extremes.covariance_with(influence, clusters)
    assert_allclose(found, moves.T * chances @ totals, atol=1e-12)
    assert extremes.covariance.diagonal().all()


def test_the_sandwich_joins_a_units_influence_to_the_move_that_it_causes():
    """One coefficient solves 2 η = noise + 5 × the origin's move, and the effect gains 3 η."""
    influence = np.random.default_rng(0).normal(size=(4, 2))
    extremes = Extremes.of([np.array([3.0, 0, 9, 2])], None)
    local = LocalProblem(np.zeros(1), np.zeros(1), 2 * np.eye(1), 0, 0, np.inf)
    found = sandwich.Equations(influence, local, np.array([3.0]), np.array([5.0])).covariance(
        MinimaxSettings("ipw", "l2", np.inf, "pivot", 0, 1), Rescaling(extremes, True), None
    )
    counts = np.array(list(itertools.product(range(9), repeat=4)))
    origins = np.array([extremes.moves(np.arange(4).repeat(own))[0] for own in counts])
    effect, noise = (counts @ influence).T
    eta, chances = (noise + 5 * origins) / 2, stats.poisson(1).pmf(counts).prod(axis=1)
    assert_allclose(found, np.cov(effect + 3 * eta, eta, aweights=chances, ddof=0), rtol=1e-3)


def test_a_cluster_keeps_its_extremes_when_it_lacks_an_outcome():
    outcome = np.array([np.nan, 1, 9, 4, 5, 6, np.nan, 3])
    extremes = Extremes.of([outcome], np.array([0, 0, 0, 1, 1, 2, 2, 3]))
    assert extremes.rows.tolist() == [[0, 7, 3], [0, 5, 3]]


def test_a_move_is_the_gap_between_the_two_shares():
    """Rows 1 and 3 are drawn once, and rows 0 and 4 never; six rows say nothing of ξ."""
    extremes = Extremes.of([np.array([1.0, 2, 4, 7, 8, 11])], None)
    moves = extremes.moves(np.array([1, 2, 2, 3, 5, 5]))
    assert_allclose(moves * 10 * np.sqrt(2), [2 - 1, 7 - 8])


@pytest.mark.parametrize("order", [1, -1, 0])
def test_the_outermost_of_many_rows_are_found(order):
    rng = np.random.default_rng(0)
    x = rng.normal(size=30_000)
    x = np.sort(x)[::order] if order else x
    x[rng.random(len(x)) < 0.3] = np.nan
    expected = [np.argsort(x)[:20], np.argsort(-x)[:20]]
    assert (Extremes.of([x], None).rows == expected).all()


@pytest.mark.parametrize("clusters", [None, np.arange(300) % 30])
def test_constants_dummies_and_crowded_ends_do_not_move(clusters):
    index = np.arange(300.0)
    columns = [np.ones(300), 1.0 * (index < 2), index % 2, (index // 30).clip(1, 7)]
    assert not Extremes.of(columns, clusters).steps.any()


CASES = {
    "ridge": ({}, {}),
    "augmented": ({}, {"pseudo_outcome": "augmented"}),
    "no intercept": ({"formula": f"{FORMULA} | 0 + age + flag"}, {}),
    "box": ({}, {"bound": 0.045}),
    "lasso": ({}, {"penalty_type": "l1", "penalty": 0.02}),
    "sieve": ({"formula": f"{FORMULA} | age", "sieve": dt.Sieve(pieces=2)}, {"bound": 0.01}),
    "sieve's own box": (
        {"formula": f"{FORMULA} | age", "sieve": dt.Sieve(pieces=2, bound=0.4)},
        {"penalty_type": "l1", "penalty": 0.01},
    ),
}


@pytest.fixture
def moved(monkeypatch):
    """For a fit and the ends' moves: the sandwich with no other noise, and a refit's change."""
    covariance, seen = sandwich.Equations.covariance, []

    def spy(*arguments):
        seen[:] = arguments
        return covariance(*arguments)

    def compare(fit, moves):
        equations, settings, rescaling, _ = seen
        monkeypatch.setattr(Extremes, "covariance", property(lambda _: np.outer(moves, moves)))
        found = []
        for sign in (1, -1):
            monkeypatch.setattr(Extremes, "moves", lambda *_, m=sign * moves: m)
            found.append(fit._fit.refit(np.arange(fit.nobs)))
        change = (found[0] - found[1]) / 2 * np.r_[1, [settings.unit] * len(fit.drift_params)]
        quiet = replace(equations, influence=0 * equations.influence)
        return covariance(quiet, settings, rescaling, None), np.outer(change, change)

    monkeypatch.setattr(sandwich.Equations, "covariance", spy)
    return compare


@pytest.mark.parametrize("case", CASES)
def test_the_sandwich_answers_to_each_end_as_a_refit_does(moved, case):
    design, options = CASES[case]
    model = build(simulated(3000), **{"formula": FORMULA, **design})
    fit = model.fit(1.5, cov_type="sandwich", solver="pivot", **options)
    assert fit.box_active == (case in ("box", "sieve", "sieve's own box"))
    ends = np.eye(2 if "sieve" in case else 2 * len(fit.params))
    ends = np.delete(ends, [2, 3] if "Intercept" in fit.params else [], axis=0)
    for moves in 1e-5 * (ends + ends[0] / 2):  # with the origin, to pin each sign
        ours, expected = moved(fit, moves)
        assert_allclose(ours, expected, atol=0.02 * expected.max() + 1e-16)


@tolerates("OutsideBoundsWarning")
def test_rows_that_the_origin_moves_across_their_kink_count(moved):
    """A large effect in the trial puts the cohort's treated near it. They add about 7%."""
    ratios = []
    for data in (simulated(300_000, seed) for seed in range(4)):  # the kink's density is noisy
        data["y"] += 0.4 * (data["age"] - 10) * data["treat"] * data["in_trial"]
        fit = build(data, f"{FORMULA} | flag").fit(3, bound=None)
        ours, expected = moved(fit, np.r_[0.003, 0.003, np.zeros(4)])
        ratios.append(np.sqrt(ours[0, 0] / expected[0, 0]))
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)


def test_a_draw_is_the_fit_of_a_sample_with_other_extremes(monkeypatch):
    """Two further trial rows of no weight stretch the scaling, and do nothing else."""
    data = simulated(600).astype({"age": float}).assign(w=1.0)
    low, spread = data[["y", "age"]].min(), data[["y", "age"]].agg(np.ptp)
    further = data[data["in_trial"] == 1].iloc[:2].assign(w=1e-12)
    further[["y", "age"]] = [low - [0.2, 0.1] * spread, low + [1.3, 1.4] * spread]
    wider = pd.concat([data, further], ignore_index=True)
    options = {"gamma": 2, "bound": 0.03, "n_boot": 2}
    expected = build(wider, FORMULA, weights="w").fit(**options).params
    fit = build(data, FORMULA, weights="w").fit(**options)
    ends = {"y": [-0.2, np.log(1.5) - 0.2], "age": [-0.1, np.log(1.5) - 0.1]}
    moves = np.ravel([ends.get(name, [0, 0]) for name in ["y", *fit.drift_params.index]])
    monkeypatch.setattr(Extremes, "moves", lambda *_: moves)
    found = fit._fit.refit(np.arange(600))
    found[1:] = fit._fit.drift.scaling.restore(spread["y"] * found[1:])
    assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"bound": 0.02}])
@tolerates("OutsideBoundsWarning")
@pytest.mark.slow
def test_the_sandwich_and_the_bootstrap_allow_alike(options):
    model = Cell(trial=2000, cohort=2000, covariates=2, treated=0.1).model(0)
    fit = model.fit(3, cov_type="sandwich", n_boot=500, **options)
    assert_allclose(fit.bse, fit.draws.std(), rtol=0.15)
    fixed = model.fit(3, cov_type="sandwich", scale="fixed", **options)
    assert fit.params.equals(fixed.params) and fit.ate_se > 1.2 * fixed.ate_se


@pytest.mark.slow
@tolerates("OutsideBoundsWarning")
def test_the_default_error_is_the_estimates_spread():
    """Few are treated, so that the outcome's least value is most of that spread."""
    cell, found = Cell(trial=1000, cohort=1000, covariates=2, treated=0.1), []
    for model in map(cell.model, range(200)):
        fits = [model.fit(3, cov_type="sandwich", solver="pivot", scale=s) for s in (True, "fixed")]
        found.append([fits[0].ate, *(fit.ate_se for fit in fits)])
    estimates, *errors = np.transpose(found)
    default, fixed = np.sqrt(np.mean(np.square(errors), axis=1)) / estimates.std()
    assert 0.8 < default < 1.25 and fixed < 0.6


def test_the_summary_says_when_the_scaling_is_taken_as_given(data):
    model = build(data)
    assert "fixed scaling" in text(model.fit(scale="fixed", n_boot=5))
    assert "fixed scaling" not in text(model.fit(n_boot=5))
    with pytest.raises(ValueError, match="scale, unless 'fixed', must be True or False"):
        model.fit(scale="yes")
