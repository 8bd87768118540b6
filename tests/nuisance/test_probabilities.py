"""Clipping, recalibration, a contradicted design, and the warnings on overlap and small samples."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier
from support import answers, build, logistic_model, simulated, text, tolerates

import drifttransport as dt
from drifttransport.nuisance.probability import auto_limits

FORMULA = "y ~ treat | x + z"


def gaussian(n_trial, n_cohort, shift=0.4, treated=0.5, slope=0.4, seed=0):
    """The trial's x is shifted, and the cohort's x sets its odds of treatment."""
    rng, n = np.random.default_rng(seed), n_trial + n_cohort
    in_trial = np.arange(n) < n_trial
    x, z = rng.normal(size=n) + shift * in_trial, rng.normal(size=n)
    treat = 1 * (rng.random(n) < np.where(in_trial, 0.5, expit(logit(treated) + slope * x)))
    y = x + treat * (1 + x) + rng.normal(size=n)
    return pd.DataFrame({"y": y, "treat": treat, "x": x, "z": z, "in_trial": 1 * in_trial})


def said(category, data, formula=FORMULA, **options):
    """The warnings of one kind from building a model and its bounds."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        build(data, formula, **options).bounds(1)
    return " ".join(str(w.message) for w in caught if issubclass(w.category, category))


def logistic(data, target, rows="in_trial >= 0"):
    return smf.logit(f"{target} ~ x + z", data.query(rows)).fit(disp=0).predict(data)


def kish(weights):
    return weights.sum() ** 2 / (weights**2).sum()


@pytest.mark.parametrize(
    ("share", "low", "high"),
    [
        (0.5, 0.01, 0.99),
        (0.1, 0.01, 0.99),
        (0.05, 0.0025, 0.99),
        (0.004, 8e-5, 0.99),
        (0.99, 0.01, 0.9998),
    ],
)
def test_auto_limits_follow_a_small_share(share, low, high):
    assert auto_limits(share) == pytest.approx((low, high))


@tolerates("OverlapWarning")
def test_auto_changes_nothing_where_no_share_is_small():
    data = gaussian(300, 900, shift=2, slope=2)
    auto = build(data, FORMULA)
    assert auto.diagnostics().clipped["cohort propensity"] > 0
    assert np.array_equal(answers(auto), answers(build(data, FORMULA, clip=0.01)))
    assert not np.allclose(answers(auto), answers(build(data, FORMULA, clip=0.001)))


def test_a_small_trial_and_a_rare_treatment_are_not_clipped_wholesale():
    data = gaussian(100, 15_000, treated=0.006)
    frame = build(data, FORMULA).nuisance_frame()
    assert_allclose(frame["sampling_score"], logistic(data, "in_trial"), rtol=1e-5)
    assert_allclose(frame["cohort_propensity"], logistic(data, "treat", "in_trial == 0"), rtol=1e-5)
    assert not said(dt.OverlapWarning, data)
    warned = said(dt.OverlapWarning, data, clip=0.01)
    assert "A small share: the trial is only 0.66%" in warned and "Poor overlap" not in warned
    assert "A small share: the cohort's treated arm" in warned and "Use clip='auto'" in warned


def test_a_small_cohort_is_named_when_a_fixed_clip_inflates_weights():
    data = gaussian(15_000, 100)
    assert "the cohort is only 0.66%" in said(dt.OverlapWarning, data, clip=0.01)
    assert not said(dt.OverlapWarning, data)


@tolerates("OverlapWarning")
def test_clipped_rows_are_counted_where_the_probability_is_used():
    data = gaussian(300, 900, shift=1.2, slope=1.5)
    model, trial = build(data, FORMULA, clip=0.1), data["in_trial"] == 1
    score, propensity = logistic(data, "in_trial"), logistic(data, "treat", "in_trial == 0")
    cut = [~values.between(0.1, 0.9) for values in (score, propensity)]
    found = model.diagnostics()
    assert found.clipped["sampling score"] == cut[0][trial].sum() > 0
    assert found.clipped["cohort propensity"] == cut[1][~trial].sum() > 0
    after, before = (kish(1 / values[trial] - 1) for values in (score.clip(0.1, 0.9), score))
    assert_allclose(found.effective_sizes.iloc[0], [300, after, before], rtol=1e-5)
    treated = propensity[~trial & (data["treat"] == 1)]
    assert_allclose(
        found.effective_sizes.loc["Cohort treated, weighted"],
        [len(treated), kish(1 / treated.clip(0.1, 0.9)), kish(1 / treated)],
        rtol=1e-5,
    )
    control = 1 - propensity[~trial & (data["treat"] == 0)]
    assert found.effective_sizes.iloc[-1, -1] == pytest.approx(kish(1 / control), rel=1e-5)
    summary = text(model.fit_known_drift())
    assert f"sampling score {cut[0][trial].sum()} to [0.1, 0.9]" in summary
    assert f"effective size is {after:.0f}, and {before:.0f} before" in summary
    assert "cohort propensity" not in summary
    assert f"sampling score {cut[0].sum()} to" in text(model.fit_unconfounded((0, 0)))


@pytest.mark.parametrize("split", ["none", 3, "holdout"])
@pytest.mark.parametrize("role", ["sampling", "propensity", "response"])
def test_class_weights_are_undone(role, split):
    data, options = gaussian(600, 5000, treated=0.15), {"split": split}
    if role == "response":
        lost = np.random.default_rng(1).random(len(data)) < expit(0.5 * data["x"] - 1.5)
        data["y"], options["missing"] = data["y"].mask(lost & (data["in_trial"] == 0)), "weight"
    plain, balanced = (
        dt.Learners(**{role: logistic_model(1e-6, class_weight=weight)})
        for weight in (None, "balanced")
    )
    assert not said(dt.CalibrationWarning, data, learner=plain, **options)
    warned = said(dt.CalibrationWarning, data, learner=balanced, **options)
    assert re.search(f"{role}.* add up to .* so (it|each) was recalibrated", warned)
    right, mended = (
        build(data, FORMULA, learner=k, **options).nuisance_frame() for k in (plain, balanced)
    )
    name = {"sampling": "sampling_score", "propensity": "cohort_propensity"}.get(
        role, "completeness_weight"
    )
    assert (mended[name] / right[name] - 1).abs().mean() < (0.15 if split == "holdout" else 0.05)
    if role == "sampling" and split != "holdout":
        assert (1 / mended[name][:600] - 1).sum() == pytest.approx(5000)


@tolerates("CalibrationWarning", "OverlapWarning")
def test_a_learner_that_memorises_its_rows_is_recalibrated():
    data = gaussian(300, 600)
    options = {"learner": dt.Learners(sampling=DecisionTreeClassifier()), "split": 3}
    assert "recalibrated" in said(dt.CalibrationWarning, data, **options)
    weights = build(data, FORMULA, **options).diagnostics().weights
    assert weights.sum() == pytest.approx(600) and weights.max() < 3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sizes", [(60, 200, 0.5), (150, 3000, 1.0), (2000, 200, 1.0)])
def test_a_right_model_raises_no_alarm(sizes, seed):
    data = gaussian(*sizes, seed=seed).assign(clinic=lambda f: f.index // 5)
    learner = dt.Learners(sampling=LogisticRegression(), propensity=LogisticRegression())
    options = {"groups": "clinic"} if seed % 2 else {"learner": learner, "split": 2}
    assert not said(dt.CalibrationWarning, data, **options)


def test_a_wrong_logistic_model_is_named_and_left_as_it_is():
    data = gaussian(3000, 3000, shift=1.2)
    data["x"] *= np.where(data["in_trial"], 1, 0.2)  # the log odds are now quadratic
    assert "its logistic model is wrong" in said(dt.CalibrationWarning, data)
    found = build(data, FORMULA).nuisance_frame()["sampling_score"]
    assert_allclose(found, logistic(data, "in_trial").clip(0.01, 0.99), rtol=1e-5)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_contradicted_constant_is_estimated_instead(data, side):
    treat = data["treat"][data["in_trial"] == 1]
    # The score test at 0.1% rejects just outside Wilson's interval.
    edge = stats.binomtest(treat.sum(), len(treat)).proportion_ci(0.999, "wilson")[side > 0]
    inside, outside = edge - side * 1e-4, edge + side * 1e-4
    assert not said(dt.CalibrationWarning, data, "y ~ treat | age", trial_propensity=inside)
    kept = build(data, trial_propensity=inside).nuisance_frame()["trial_propensity"]
    assert (kept == inside).all()
    with pytest.warns(dt.CalibrationWarning, match=f"{treat.mean():.1%} of them.*estimated"):
        model = build(data, trial_propensity=outside)
    assert np.array_equal(answers(model), answers(build(data)))
    assert "contradict trial_propensity" in text(model.fit_known_drift())


def test_a_contradicted_column_is_recalibrated_by_stratum(data):
    design = np.where(data.index % 2, 0.75, 0.25)
    data["treat"] = 1 * (np.random.default_rng(0).random(len(data)) < design)
    data["right"], data["swapped"] = design, 1 - design  # the two have the same mean
    assert not said(dt.CalibrationWarning, data, "y ~ treat | age", trial_propensity="right")
    with pytest.warns(dt.CalibrationWarning, match="recalibrated"):
        frame = build(data, trial_propensity="swapped").nuisance_frame()
    shares = data.query("in_trial == 1").groupby("right")["treat"].mean()
    assert_allclose(frame["trial_propensity"], data["right"].map(shares))


@pytest.mark.parametrize(
    ("treated", "groups", "alarm"), [(13, "clinic", False), (13, None, True), (18, "clinic", True)]
)
def test_a_cluster_randomised_trial_is_judged_by_its_clusters(treated, groups, alarm):
    data = gaussian(1000, 1000).assign(clinic=lambda f: f.index // 50)
    data.loc[:999, "treat"] = 1 * (data["clinic"][:1000] < treated)
    warned = said(dt.CalibrationWarning, data, trial_propensity=0.5, groups=groups)
    assert ("contradict" in warned) == alarm


def test_overlap_warnings_name_the_rows_and_the_covariate():
    warned = said(dt.OverlapWarning, gaussian(300, 900, shift=2.5))
    assert re.search(
        r"the trial can hardly speak for \d+% of the cohort, who differ most in 'x'\.", warned
    )
    assert "small share" not in warned and "cohort's" not in warned
    warned = said(dt.OverlapWarning, gaussian(300, 900, shift=0, slope=4))
    assert re.search(r"treated arm can hardly speak for .* control rows, .* in 'x'\.", warned)
    assert re.search(r"control arm can hardly speak for .* treated rows, .* in 'x'\.", warned)
    assert "the trial" not in warned


def test_a_level_that_is_rare_only_in_the_trial_is_named():
    data = gaussian(400, 1000, shift=0)
    data["site"] = np.where((data.index < 6) | (data.index >= 1250), "rare", "common")
    warned = said(dt.OverlapWarning, data, f"{FORMULA} + site")
    assert "speak for 15% of the cohort, who differ most in 'site[T.rare]'." in warned


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sizes", [(100, 400), (400, 10_000)])
def test_ordinary_samples_get_no_warning(sizes, seed):
    assert not said(dt.DriftTransportWarning, gaussian(*sizes, seed=seed))


@pytest.mark.parametrize(("terms", "enough"), [("age", 10), ("age + flag + site + age:flag", 12)])
@pytest.mark.parametrize(("source", "name"), [(1, "trial"), (0, "cohort")])
def test_an_arm_with_few_rows_warns(data, source, name, terms, enough):
    arm = data.query(f"in_trial == {source} and treat == 1").index
    few, more = (
        said(dt.SmallSampleWarning, data.drop(arm[count:]), f"y ~ treat | {terms}")
        for count in (enough - 1, enough)
    )
    assert f"The {name} has only {enough - 1} treated rows" in few and "has only" not in more


@pytest.mark.parametrize("level", [0, 1])
def test_an_arm_with_few_events_warns(level):
    data = gaussian(400, 400).assign(y=lambda f: f.index % 2)
    arm = data.query("in_trial == 1 and treat == 0").index
    for count in (14, 15):
        data.loc[arm, "y"] = np.where(np.arange(len(arm)) < count, level, 1 - level)
        warned = said(dt.SmallSampleWarning, data)
        rows = "events in its control arm" if level else "control rows without the event"
        assert (f"only {count} {rows}, under 15" in warned) == (count < 15)


def test_an_estimate_that_rests_on_a_few_rows_warns():
    data = simulated(300).assign(w=1.0)
    data.loc[data.query("in_trial == 1").index[0], "w"] = 300
    warned = said(dt.SmallSampleWarning, data, "y ~ treat | 1", weights="w")
    assert "trial-only estimate rests on a few heavily weighted rows" in warned
    assert "cohort-only" not in warned
