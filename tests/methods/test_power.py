"""Planned power, against statsmodels and against the interval itself. All is simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, qmc
from statsmodels.stats.power import TTestIndPower
from support import build, text

import drifttransport as dt
from drifttransport.estimation.estimate import PointEstimate
from drifttransport.methods.bounds.answer import Answer
from drifttransport.methods.bounds.summaries import from_two_estimates
from validation import planning

BORROWING = {"sd": 1, "n_cohort": 1000, "external_controls": True}


@pytest.mark.parametrize("allocation", [0.5, 0.75])
def test_the_trial_alone_is_statsmodels(allocation):
    options = {**BORROWING, "max_drift": 0.05, "allocation": allocation}
    ratio = (1 - allocation) / allocation
    frame = dt.power(-0.4, n_trial=[120, 400], **options).to_frame()
    expected = [TTestIndPower().power(0.4, allocation * n, 0.05, ratio) for n in (120, 400)]
    assert_allclose(frame["trial_power"], expected, atol=1e-4)
    assert_allclose(frame[["trial_type_one_error", "trial_coverage"]], [[0.05, 0.95]] * 2)
    needed = TTestIndPower().solve_power(0.4, None, 0.05, 0.8, ratio) / allocation
    assert dt.power(0.4, power=0.8, **options).n_trial_alone == np.ceil(needed)


@pytest.mark.parametrize(("external", "strict"), [(False, True), (False, False), (True, True)])
def test_the_integral_is_the_share_of_intervals(external, strict):
    """The estimates are drawn on an even grid, and each pair gets the package's own interval."""
    limits = {} if external else {"gamma": 2, "max_r2": 0.02, "true_bias": -0.2}
    options = {**BORROWING, "external_controls": external, "strict": strict, **limits}
    row = dt.power(0.3, n_trial=400, max_drift=0.05, true_drift=0.15, **options).to_frame().iloc[0]
    shared = 0.005 * external
    covariance = np.array([[0.01, shared], [shared, 0.006 if external else 0.004]])
    means = [0.3, 0.15] if external else [0.15, 0.1]
    normals = norm.ppf(qmc.Sobol(2, seed=0).random(128))
    ends = []
    for estimates in means + normals @ np.linalg.cholesky(covariance).T:
        points = map(PointEstimate, estimates, np.sqrt(covariance.diagonal()))
        both = from_two_estimates(*points, None if external else 0.1, 0.05, shared=shared)
        ends.append(Answer(both, strict).row("", 0.05)[5:7])
    low, high = np.transpose(ends)
    found = np.mean(low > 0), np.mean((low <= 0.3) & (high >= 0.3))
    assert_allclose(row[["power", "coverage"]], found, atol=0.035)


def test_it_is_the_power_of_combine_on_rows():
    found = pd.DataFrame([planning.realised(seed, "external") for seed in range(80)]).mean()
    assert_allclose(found, planning.planned("external")[["power", "coverage"]], atol=0.1)


@pytest.mark.parametrize("outcome", [{"sd": 1}, {"risk": 0.2}])
def test_its_bounds_are_those_of_a_large_cohort(outcome):
    rng = np.random.default_rng(0)
    treat = rng.binomial(1, 0.3, 200_000)
    y = rng.normal(0.1 * treat) if "sd" in outcome else rng.binomial(1, 0.2 + 0.1 * treat)
    data = pd.DataFrame({"y": y, "treat": treat, "in_trial": np.arange(len(y)) < 500})
    model = build(data, "y ~ treat | 1")
    options = {"n_trial": 500, "n_cohort": 1000, "max_drift": 0, "cohort_allocation": 0.3}
    for r2 in (None, 0.05):
        setting = dt.power(0.1, gamma=1.6, max_r2=r2, **outcome, **options)._setting
        bounds = model.bounds(1.6, max_r2=r2)
        expected = np.abs([bounds.lower, bounds.upper] - np.array(model.bounds(1).lower))
        assert_allclose([setting.most_bias(-1), setting.most_bias(1)], expected, rtol=0.02)


def test_type_one_error_holds_up_to_the_limit_and_no_further():
    drifts = [-0.1, 0, 0.1, 0.2]
    for allocation in (0.5, 1):
        options = {**BORROWING, "allocation": allocation, "true_drift": drifts}
        errors = dt.power(0.3, n_trial=200, max_drift=0.1, **options).to_frame()["type_one_error"]
        assert errors[:3].max() < 0.052 < 0.07 < errors[3] and errors[0] == pytest.approx(errors[2])


@pytest.mark.parametrize("options", [BORROWING, {"risk": 0.3, "n_cohort": 200}])
def test_the_size_is_the_least_with_that_power(options):
    options = {**options, "max_drift": 0.03, "true_drift": [0, 0.02]}
    found = dt.power(0.15, power=0.9, **options)
    sizes = [found.n_trial - 1, found.n_trial]
    least = dt.power(0.15, n_trial=sizes, **options).to_frame().groupby("n_trial")["power"].min()
    assert least.iloc[0] < 0.9 <= least.iloc[1]
    assert f"A trial of {found.n_trial:,} gives 90% power" in text(found)
    assert len(found.plot().axes) == 3 and "<table" in found._repr_html_()


def test_it_says_when_no_size_will_do_or_borrowing_saves_nothing():
    hopeless = dt.power(0.1, power=0.8, max_drift=0.12, allocation=1, **BORROWING)
    assert hopeless.n_trial is None and "No size of trial gives 80% power" in text(hopeless)
    assert "Borrowing saves nothing" in text(dt.power(0.3, power=0.8, max_drift=1, **BORROWING))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sd": None}, "sd, or the controls' risk"),
        ({"sd": None, "risk": 0.8}, "risk would be 1.1"),
        ({"power": 0.8}, "not both"),
        ({"allocation": 1, "external_controls": False}, "needs external_controls=True"),
        ({"gamma": 2}, "Leave out gamma"),
        ({"n_trial": []}, "n_trial must be"),
        ({"max_drift": -1}, "max_drift must be"),
    ],
)
def test_a_bad_plan_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dt.power(0.3, **{**BORROWING, "n_trial": 100, "max_drift": 0.1, **options})
