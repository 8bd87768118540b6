import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from support import build, text

import drifttransport as dt


@pytest.fixture
def model(data):
    return build(data.assign(y=data["y"] - data["treat"] * data["in_trial"]))


def test_thresholds_are_where_the_bounds_reach_their_targets(model):
    found = model.sensitivity(max_gamma=40)
    assert 1 < found.compatible_gamma_lower < found.compatible_gamma < found.tipping_gamma
    reached = model.bounds(found.compatible_gamma)
    assert reached.lower == pytest.approx(reached.trial, abs=1e-3)
    assert model.bounds(found.tipping_gamma).lower == pytest.approx(0, abs=1e-3)
    assert model.bounds(found.tipping_gamma_ci).conf_int()[0] == pytest.approx(0, abs=1e-3)


def test_a_threshold_beyond_the_search_is_infinite(model):
    found = model.sensitivity(max_gamma=1.1)
    assert found.tipping_gamma == np.inf and "> 1.1" in text(found)


def test_interpolated_thresholds_are_close_to_solved_ones(data):
    solved = build(data).sensitivity()
    other = build(data, learner=dt.Learners(outcome=LinearRegression()), split="none").sensitivity()
    assert other.compatible_gamma == pytest.approx(solved.compatible_gamma, rel=0.01)


def test_compatible_gamma_finds_the_true_one_without_drift():
    sample = dt.simulation.bounded(40_000, gamma=2, bias_strength=0, random_state=0)
    found = build(sample.data, sample.formula).sensitivity()
    assert found.compatible_gamma == pytest.approx(2, rel=0.08)
    assert 1.7 < found.compatible_gamma_lower < found.compatible_gamma


def test_benchmarks_leave_out_whole_terms(data):
    cohort, found = data.query("in_trial == 0"), build(data).sensitivity().benchmarks
    assert sorted(found.index) == ["age", "flag", "site"] and found.index[0] == "age"
    full, without = (
        smf.logit(f"treat ~ age + flag{extra}", cohort).fit(disp=0).fittedvalues
        for extra in (" + site", "")
    )
    expected = np.quantile(np.exp(abs(full - without)), [0.5, 0.9, 0.95, 1], method="inverted_cdf")
    assert list(found.loc["site"].iloc[:4]) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::drifttransport.RefutedWarning")
def test_frontier_agrees_with_bounds(model):
    frontier = model.sensitivity(max_gamma=60).frontier
    assert set(frontier["status"]) == {"refuted", "positive", "sign unknown"}
    for row in frontier.groupby("status").sample(5, random_state=0).itertuples():
        bounds = model.bounds(row.gamma, row.max_drift)
        assert bounds.refuted == (row.status == "refuted")
        assert (bounds.conf_int()[0] > 0) == (row.status == "positive")
        assert_allclose([row.ci_lower, row.ci_upper], bounds.conf_int(), rtol=1e-9)


def test_a_benchmark_takes_its_squares_and_interactions_with_it(data):
    """So it is the benchmark of the variable, whatever the origin of the other one."""
    formula = "y ~ treat | flag * age + I(age ** 2)"
    found, moved = (
        build(frame, formula).sensitivity(max_gamma=2).benchmarks
        for frame in (data, data.assign(age=data["age"] - 40))
    )
    assert_allclose(moved.loc[found.index], found, rtol=1e-4, atol=1e-8)
    assert_allclose(found.loc["age"], found.loc["I(age ** 2)"])
