"""Ratios, subgroups, several trials and the arm check. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import linprog
from scipy.special import logit
from statsmodels.stats import multivariate
from statsmodels.stats.meta_analysis import combine_effects
from statsmodels.stats.oneway import anova_oneway
from support import build, text, tolerates

import drifttransport as dt
from drifttransport.data.sample import Sample
from drifttransport.estimation.estimate import Estimate
from drifttransport.methods.subgroups.agreement import agreement
from drifttransport.simulation import monte_carlo
from validation import outcomes
from validation.outcomes import TRIALS, simulate

FORMULA = "y ~ treat | x + flag"
NUMBERS = ["estimate", "std_error", "ci_lower", "ci_upper"]


@pytest.fixture
def data():
    return simulate("complete", 0, TRIALS).astype({"treat": int, "in_trial": int, "flag": int})


def test_the_risk_ratio_is_zepids(data):
    generalize = pytest.importorskip("zepid.causal.generalize")
    own = data[["y", "x", "flag", "in_trial"]].assign(
        treat=data["treat"].where(data["in_trial"] == 1)
    )
    peer = generalize.AIPSW(own, "treat", "y", "in_trial", generalize=False)
    peer.sampling_model("x + flag", stabilized=False, print_results=False)
    peer.treatment_model("x + flag", stabilized=False, print_results=False)
    peer.outcome_model("treat * (x + flag)", print_results=False)
    peer.fit()
    found = build(data, FORMULA).fit_known_drift(effect="ratio")
    assert found.ate == pytest.approx(peer.risk_ratio, rel=1e-6)


@pytest.mark.parametrize("effect", ["ratio", "odds_ratio"])
def test_without_covariates_a_ratio_is_the_two_by_two_tables(data, effect):
    table = pd.crosstab(data["treat"][data["in_trial"] == 1], data["y"]).to_numpy()
    risk = table[:, 1] / table.sum(axis=1)
    value = np.exp(np.diff(np.log(risk) if effect == "ratio" else logit(risk)))[0]
    variance = np.sum((1 - risk) / table[:, 1] if effect == "ratio" else 1 / table)
    found = build(data, "y ~ treat | 1").fit_known_drift(effect=effect)
    assert found.ate == pytest.approx(value)
    assert found.ate_se == pytest.approx(np.sqrt(variance), rel=0.003)
    np.testing.assert_allclose(found.arms["estimate"], risk)
    limits = value * np.exp(np.array([-1, 1]) * stats.t.ppf(0.975, found.df) * found.ate_se)
    np.testing.assert_allclose(found.conf_int().iloc[0], limits)


@pytest.mark.parametrize("gamma", [1, 1.3, 3])
def test_the_ratios_bounds_solve_a_linear_program(data, gamma):
    """Over each cohort row's weight, with every stratum's weights adding up to its size."""
    cohort = data[data["in_trial"] == 0]
    share = cohort.groupby("band")["treat"].transform("mean")
    odds = 1 / np.where(cohort["treat"], share, 1 - share) - 1
    strata = pd.get_dummies(cohort["band"]).to_numpy(float)
    ends = np.empty((2, 2))
    for arm, side in np.ndindex(2, 2):
        rows, sign = (cohort["treat"] == arm).to_numpy(), 1 - 2 * side
        box = 1 + np.outer(odds[rows], [1 / gamma, gamma])
        cost = sign * cohort["y"][rows] / len(cohort)
        ends[arm, side] = sign * linprog(cost, None, None, strata[rows].T, strata.sum(0), box).fun
    model = build(data, "y ~ treat | band")
    for effect, scale in (("ratio", np.log), ("odds_ratio", logit)):
        found = model.bounds(gamma, effect=effect)
        expected = np.exp(scale(ends[1]) - scale(ends[0, ::-1]))
        np.testing.assert_allclose([found.lower, found.upper], expected, rtol=1e-6)
        np.testing.assert_allclose(found.arms, ends, rtol=1e-6)


def test_ratios_without_meaning_are_refused(data):
    model = build(data.assign(y=data["y"] - 2 + data.index % 3 / 10), FORMULA)
    with pytest.raises(dt.DataError, match="positive"):
        model.fit_known_drift(effect="ratio")
    for method, by in ((model.subgroups, "flag"), (model.by_trial, "study")):
        with pytest.raises(dt.DataError, match=r"^An odds ratio needs"):
            method(by, effect="odds_ratio")


@pytest.mark.parametrize(
    "options", [{}, {"split": 3, "weights": "w"}, {"split": "holdout"}, {"groups": "site"}]
)
@tolerates("OverlapWarning")
def test_one_subgroup_or_one_trial_is_the_whole(options):
    data = simulate("cox", 1).assign(everyone="all", w=lambda d: 1 + d.index % 3)
    data["site"] = data.index % 20 + 20 * data["in_trial"]
    model = outcomes.build("cox", data, **options)
    whole = model.bounds(1.5, 0.1, effect="ratio").estimates()[NUMBERS]
    for method, copies in ((model.subgroups, 1), (model.by_trial, 2)):
        found = method("everyone", 1.5, 0.1, effect="ratio")
        np.testing.assert_allclose(found.estimates()[NUMBERS], pd.concat([whole] * copies), 1e-9)
        assert (found.df, found.pvalue) == (0, 1) and "not possible" in text(found)


def test_subgroups_with_their_own_models_are_separate_analyses(data):
    data["y"] += data["x"]
    found = build(data, "y ~ treat | x * band").subgroups("band", 1)
    frame = found.estimates().query("estimator.str.endswith('only')", engine="python")
    for band, rows in data.groupby("band"):
        own = build(rows, "y ~ treat | x").bounds(1).estimates().iloc[2:4]
        np.testing.assert_allclose(frame[frame["subgroup"] == band][NUMBERS], own[NUMBERS], 1e-5)
    trial = frame[frame["estimator"] == "trial only"]
    peer = combine_effects(trial["estimate"].to_numpy(), trial["std_error"].to_numpy() ** 2)
    assert found.statistic == pytest.approx(peer.q) and found.df == 2


def test_subgroups_average_to_the_whole(data):
    model = build(data, FORMULA)
    shares = (data["x"][data["in_trial"] == 0] > 0.3).value_counts(normalize=True).sort_index()
    parts = model.subgroups("I(x > 0.3)").estimates()["estimate"]
    assert parts @ shares.to_numpy() == pytest.approx(model.fit_known_drift().ate)


def means(values, members, clusters):
    """Each group's mean, with the influence that gives the usual standard error."""
    rows = len(values)
    sample = Sample(values, np.ones(rows), rows, np.ones(rows), {}, clusters=clusters)
    for own in members:
        mean, count = values[own].mean(), own.sum()
        yield Estimate(
            mean, own * (values - mean) / np.sqrt(count * (count - 1)), own / count, sample
        )


def test_independent_groups_get_welchs_test():
    band = np.repeat([0, 1, 2], [6, 20, 40])
    values = np.random.default_rng(0).normal(0.4 * band, 3 - band)
    found = agreement(list(means(values, [band == k for k in range(3)], np.arange(66))))
    expected = anova_oneway(values, band, use_var="unequal").pvalue
    assert found.pvalue == pytest.approx(expected)


def test_groups_that_share_their_clusters_get_hotellings_test():
    table = np.random.default_rng(0).normal(size=(9, 4)) + np.arange(4) / 3
    site, band = np.indices(table.shape).reshape(2, -1)
    found = agreement(list(means(table.ravel(), [band == k for k in range(4)], site)))
    expected = multivariate.test_mvmean(np.diff(table))
    assert (found.statistic, found.pvalue) == pytest.approx((expected.t2, expected.pvalue))


def test_each_trial_is_carried_alone(data):
    frame = build(data, FORMULA).by_trial("study", effect="ratio").estimates().set_index("trial")
    for name in TRIALS:
        alone = build(data[data["study"].isin([name, "cohort"])], FORMULA)
        expected = alone.fit_known_drift(effect="ratio").estimates()[NUMBERS].iloc[0]
        np.testing.assert_allclose(frame.loc[name, NUMBERS].astype(float), expected, 1e-8)


def test_trials_share_the_cohorts_error(data):
    """With a steep effect the cohort's mean of x is most of each error, and none of their gaps."""
    noise = np.random.default_rng(1).normal(size=len(data))
    offset = data["study"].map({"small": 0.9, "medium": 0, "large": 0.3, "cohort": 0})
    data["y"] = noise + data["treat"] * (20 * data["x"] + offset)
    model = build(data, FORMULA)
    found, cohort = model.by_trial("study"), data[data["in_trial"] == 0]
    values, errors = found.estimates()[["estimate", "std_error"]].to_numpy().T
    names = found.estimates()["trial"][:3]
    fits = [
        build(data[data["study"].isin([n, "cohort"])], FORMULA).fit_known_drift() for n in names
    ]
    covariance = np.cov([fit.predict(cohort) for fit in fits]) / len(cohort)
    np.fill_diagonal(covariance, errors[:3] ** 2)
    precision = np.linalg.inv(covariance)
    mean = precision.sum(axis=0) @ values[:3] / precision.sum()
    gaps = values[:3] - mean
    assert values[3] == pytest.approx(mean)
    assert errors[3] == pytest.approx(precision.sum() ** -0.5, rel=0.02)
    assert errors[3] > 20 * cohort["x"].sem() * 0.98
    assert found.statistic == pytest.approx(gaps @ precision @ gaps) and found.pvalue < 0.05
    for sd, target in ((found.spread, 2), (found.spread_upper, stats.chi2.ppf(0.05, 2))):
        precision = np.linalg.inv(covariance + sd**2 * np.eye(3))
        gaps = values[:3] - precision.sum(axis=0) @ values[:3] / precision.sum()
        assert gaps @ precision @ gaps == pytest.approx(target)


def test_the_spread_of_independent_trials_is_paule_and_mandels(data):
    data["y"] += 0.3 * data["treat"] * (data["study"] == "medium")
    found = build(data, "y ~ treat | 1").by_trial("study")
    values, errors = found.estimates()[["estimate", "std_error"]].to_numpy()[:3].T
    peer = combine_effects(values, errors**2, method_re="pm", atol=1e-10)
    assert found.spread == pytest.approx(np.sqrt(peer.tau2), rel=1e-5)
    assert found.drift_benchmarks["max_drift"].tolist() == [found.spread]
    assert f"cohort: {found.estimates()['estimate'].iloc[-1]:.4f}" in text(found)


@tolerates("SmallSampleWarning")
def test_more_subgroups_than_clusters_have_no_test(data):
    data = data.assign(band=data.index % 7, site=data.index % 5 + 5 * data["in_trial"])
    with pytest.warns(dt.SmallSampleWarning, match="too few clusters to test 7 subgroups"):
        found = build(data, "y ~ treat | x + C(band)", groups="site").subgroups("band")
    assert np.isnan([found.statistic, found.pvalue]).all() and "not possible" in text(found)


@tolerates("SeparationWarning")
def test_a_group_that_cannot_be_answered_is_named(data):
    rare = (data["band"] == "c") & (data["in_trial"] == 1)
    with pytest.raises(dt.DataError, match=r"In subgroup 'c' of 'band'.*0 treated rows"):
        build(data[~rare | (data["treat"] == 0)], "y ~ treat | band").subgroups("band")
    with pytest.raises(dt.DataError, match=r"In trial 'small' of 'study'.*0 control rows"):
        build(data.query("study != 'small' or treat == 1"), FORMULA).by_trial("study")
    absent = data[(data["band"] != "c") | (data["in_trial"] == 1)]
    found = build(absent, "y ~ treat | band").subgroups("band")
    assert found.estimates()["subgroup"].tolist() == ["a", "b"] and "left out" in text(found)


def test_two_arms_of_three_are_those_rows_alone(data):
    data["arm"] = np.where(data.index % 4 == 0, "other", np.where(data["treat"], "new", "old"))
    found = build(data, "y ~ arm | x + flag", treated="new", control="old").bounds(1.5)
    expected = build(data[data["arm"] != "other"], FORMULA).bounds(1.5)
    pd.testing.assert_frame_equal(found.estimates(), expected.estimates())
    assert "Left out 500 rows" in text(found) and "who took one of the two" in text(found)


def test_the_arm_check_without_covariates_is_welchs_t_test(data):
    check = build(data, "y ~ treat | 1").diagnostics().arm_check
    for arm, (_, row) in enumerate(check.iterrows()):
        cohort, trial = (
            data["y"][(data["treat"] == arm) & (data["in_trial"] == g)] for g in (0, 1)
        )
        expected = trial.mean(), trial.sem(), cohort.mean(), cohort.sem()
        np.testing.assert_allclose(row.iloc[:4], expected)
        pvalue = stats.ttest_ind(cohort, trial, equal_var=False).pvalue
        assert row["pvalue"] == pytest.approx(pvalue, rel=0.01)


def test_the_arm_check_of_a_cohort_with_controls_only(data):
    data = data.query("in_trial == 1 or treat == 0").copy()
    data["y"] += data["x"] + (1 - data["in_trial"])
    model, cohort = build(data, FORMULA), data["y"][data["in_trial"] == 0]
    found = model.diagnostics()
    assert list(found.arm_check.index) == ["control"] and "not what the trial" in text(found)
    row = found.arm_check.loc["control"]
    assert row["trial"] == pytest.approx(model.fit_known_drift().arms["estimate"]["control"])
    assert row["cohort"] == pytest.approx(cohort.mean())
    assert row["cohort_se"] == pytest.approx(cohort.sem(), rel=0.005)
    assert abs(row["difference"] - 1) < 3 * row["std_error"] < 0.15


@tolerates("SmallSampleWarning")
def test_the_arm_check_counts_the_rows_that_it_leaves_out(data):
    gaps = data.assign(y=data["y"].mask(data.index >= len(data) - 30))
    assert "leave out 30 cohort rows" in text(build(gaps, FORMULA).diagnostics())
    assert "for 30 missing" in text(build(gaps, FORMULA, missing="weight").diagnostics())
    unseen = data.assign(y=data["y"].where(data["in_trial"] == 1))
    assert build(unseen, FORMULA).diagnostics().arm_check.empty


@pytest.mark.parametrize(
    ("experiment", "setting", "reps"),
    [(outcomes.effects, "dropout", 60), (outcomes.sites, "complete", 120)],
)
@pytest.mark.slow
def test_quick_forms_of_the_coverage_checks(experiment, setting, reps):
    results = monte_carlo(experiment, {"setting": [setting]}, n_reps=reps, progress=False)
    table = outcomes.coverage(results)
    assert results["error"].isna().all()
    assert (table["coverage"] > 0.95 - 3 * np.sqrt(0.0475 / reps)).all(), table
    assert ((table["SE/SD"].dropna() - 1).abs() < 3 / np.sqrt(2 * reps)).all(), table


def test_the_tied_censoring_model_is_consistent():
    """Breslow's approximation leaves the treated arm's weights 1.7% short here."""
    data = simulate("cox, tied", 0, cohort_rows=100_000)
    weights = outcomes.build("cox, tied", data).nuisance_frame()["completeness_weight"]
    assert weights[data["treat"] & ~data["in_trial"]].mean() == pytest.approx(1, abs=0.005)
