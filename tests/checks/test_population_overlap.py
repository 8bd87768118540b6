"""Overlap, effective size and calibration are judged against the population asked for."""

import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import external
from scipy.special import expit
from support import build

import drifttransport as dt
from drifttransport.checks.models import weighted_sides
from drifttransport.findings.overlap import OutsideTrialRange, ThinCoverage
from drifttransport.nuisance.regression import COHORT_PROPENSITY, SAMPLING

FORMULA = "y ~ treat | x"


def findings(model):
    """Those of bounds() that are warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dt.DriftTransportWarning)
        return [found for found in model.bounds(1)._findings if found.category]


def groups(*parts, seed=0):
    """Simulated rows from (in_trial, share treated, rows, mean of x), with an effect of 1."""
    rng = np.random.default_rng(seed)
    frames = []
    for in_trial, share, n, mean in parts:
        columns = {"x": rng.normal(mean, 1, n), "treat": rng.binomial(1, share, n)}
        frames.append(pd.DataFrame(columns).assign(in_trial=in_trial))
    data = pd.concat(frames, ignore_index=True)
    return data.assign(y=data["x"] + data["treat"] + rng.normal(size=len(data)))


def test_controls_unlike_the_trial_do_not_matter_to_the_treated():
    data = groups((1, 0.5, 400, 0), (0, 0.5, 800, 0), (0, 0, 3000, 5))
    assert findings(build(data, FORMULA, population="treated")) == []
    for population in ("cohort", "untreated"):
        found = findings(build(data, FORMULA, population=population))
        assert any(isinstance(each, OutsideTrialRange) for each in found)


def test_a_kind_of_patient_who_is_never_treated_does_not_matter_to_the_treated():
    data = groups((1, 0.5, 400, 0), (0, 0.5, 2000, 0))
    may_be_frail = (data["in_trial"] == 1) | (data["treat"] == 0)
    data["frail"] = (data.index % 3 == 0) & may_be_frail
    kinds = {}
    for population in ("treated", "untreated"):
        found = findings(build(data, FORMULA + " + frail", population=population))
        kinds[population] = {each.category for each in found}
    assert dt.SeparationWarning in kinds["untreated"] - kinds["treated"]


def test_the_cohorts_arms_are_judged_where_the_trial_is():
    far = groups((1, 0.5, 300, 0), (0, 0.5, 2000, 0), (0, 0, 4000, 5))
    found = findings(build(far, FORMULA, population="trial"))
    assert dt.OverlapWarning not in {each.category for each in found}
    lacking = groups((1, 0.5, 300, 0), (0, 0, 1500, 0), (0, 0.5, 3000, 3.5))
    found = findings(build(lacking, FORMULA, population="trial"))
    (thin,) = [each for each in found if isinstance(each, ThinCoverage)]
    assert (thin.group, thin.others) == ("the cohort's treated arm", "the trial")


@pytest.mark.parametrize("population", ["cohort", "treated", "untreated", "trial", "both"])
def test_each_groups_effective_size_is_that_of_the_weights_in_use(population):
    data = groups((1, 0.5, 400, 0.5), (0, 0.7, 600, 0.4), (0, 0.2, 900, -0.2))
    model = build(data, FORMULA, population=population)
    sizes = model.diagnostics().effective_sizes.set_index("rows")["effective"]
    names = [SAMPLING, COHORT_PROPENSITY]
    for side in weighted_sides(model._study.nuisances(), names, weights_cohort=True):
        assert side.effective_size() == pytest.approx(sizes[side.rows.sum()])


def test_a_wrong_propensity_is_reported_only_for_the_weights_that_are_used():
    rng = np.random.default_rng(0)
    data = groups((1, 0.5, 500, 0), (0, 0.5, 20_000, 0))
    cohort = data["in_trial"] == 0
    x = data.loc[cohort, "x"]
    data.loc[cohort, "treat"] = rng.binomial(1, np.maximum(expit(3 * x - 2), 0.08))
    kinds = {}
    for population in ("treated", "untreated"):
        found = findings(build(data, FORMULA, population=population))
        kinds[population] = {each.category for each in found}
    assert dt.CalibrationWarning in kinds["untreated"] - kinds["treated"]


def test_lalondes_controls_count_as_few_and_the_trial_speaks_for_its_own_treated():
    data = pd.read_csv(external("self_selection/nsw_dw_psid.csv"))
    terms = "age + education + black + hispanic + married + nodegree + re74 + re75 + u74 + u75"
    trial = data[data["experimental"] == 1]
    cohort = data[(data["d"] == 1) | (data["experimental"] == 0)]
    model = build(trial, f"re78 ~ d | {terms}", None, target=cohort, population="treated")
    (thin,) = [each for each in findings(model) if each.category is dt.OverlapWarning]
    assert (thin.group, thin.rows) == ("the cohort's control arm", 2490)
    assert thin.effective_size == pytest.approx(10, abs=1)


@pytest.mark.parametrize(("population", "arm"), [("treated", 1), ("untreated", 0)])
def test_calibration_balances_the_trial_on_the_arm_that_is_asked_for(data, population, arm):
    options = {"learner": dt.Learners(sampling="calibration")}
    model = build(data, population=population, **options)
    alone = build(data.query("in_trial == 1 or treat == @arm"), **options)
    assert model.fit_known_drift().ate == pytest.approx(alone.fit_known_drift().ate)
    assert (model.diagnostics().balance["after"] == 0).all()
