"""Which rows and weights each step uses, what is reused, and what the notes blame."""

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from dense import Dense
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import PoissonRegressor
from support import build, simulated, text, tolerates

import drifttransport as dt
from drifttransport.methods.minimax import estimator


def test_noise_cannot_turn_an_offset_inwards():
    data = simulated(120)
    cohort = data.query("in_trial == 0 and treat == 1")
    # One far row is all of the treated arm's excess; elsewhere it extrapolates below zero.
    data.loc[cohort.index, "age"] = np.arange(len(cohort)) % 4 + 60
    data.loc[cohort.index, "y"] = np.where(
        data["age"][cohort.index] == 63, 40 * (cohort.index % 2), 20
    )
    data["y"] /= 100
    model = build(data, "y ~ treat | age", learner=dt.Learners(propensity="1"))
    assert Dense(data, model, "age").reach(1, 1, 2)[0] < 0
    assert model.bounds(2).arms["upper"]["treated"] == model.bounds(1).arms["upper"]["treated"]


def test_quantile_regression_counts_weights_as_repeats(data):
    data["w"] = np.where((data["y"] > 11 + 0.1 * data["age"]) & (data["age"] > 45), 6, 1)
    weighted, repeated = (
        model.bounds(3, quantile="regression")
        for model in (build(data, weights="w"), build(data.loc[data.index.repeat(data["w"])]))
    )
    assert_allclose(weighted.arms, repeated.arms, atol=2e-3)


def test_a_learned_binary_variance_is_p_times_one_less_p(data):
    data["y"] = 1 * (data["y"] + np.random.default_rng(0).normal(0, 3, len(data)) > 16.5)
    model, drifts = build(data), (0.05, -0.05)
    fit, frame = model.fit_unconfounded(drifts, variance_ratio="learner"), model.nuisance_frame()
    for arm, (name, drift) in enumerate(zip(("control", "treated"), drifts, strict=True)):
        share = data["in_trial"][data["treat"] == arm].mean()
        mean = share * frame[f"trial_{name}"] + (1 - share) * (frame[f"cohort_{name}"] - drift)
        variances = []
        for source, p in ((1, mean), (0, mean + drift)):
            cell = (data["in_trial"] == source) & (data["treat"] == arm)
            variances.append((p * (1 - p)).clip(0.1 * ((data["y"] - p)[cell] ** 2).mean()))
        assert fit.variance_ratios[name] == pytest.approx((variances[0] / variances[1]).mean())


def test_a_holdout_fits_the_arms_drifts_on_its_second_fold(data):
    data = data.sort_values("in_trial", ascending=False, kind="stable")
    model = build(data, "y ~ treat | age + flag | flag", split="holdout")
    data["fold"] = model._study.nuisances(parts=3).folds.labels
    found, second = model.fit_unconfounded(n_boot=0), data.query("fold == 1")
    for arm, name in enumerate(("control", "treated")):
        cohort, trial = (
            smf.ols(
                "y ~ age + flag", data.query(f"fold == 0 and in_trial == {g} and treat == {arm}")
            ).fit()
            for g in (0, 1)
        )
        gaps = second.assign(gap=cohort.predict(second) - trial.predict(second))
        assert_allclose(found.arm_drift_params[name], smf.ols("gap ~ flag", gaps).fit().params)


@tolerates("SmallSampleWarning")
def test_cross_validation_leaves_out_whole_clusters(data):
    """With five clusters the folds are known, and at Γ = 1 each fit is a shrunken mean."""
    data["clinic"], data["w"] = data.index % 5 + 5 * data["in_trial"], 1 + data.index % 3
    model = build(data, "y ~ treat | age | 1", groups="clinic", weights="w")
    found = model.fit(penalty="cv", scale=False, bound=None, n_boot=0)
    r = data.join(model.nuisance_frame()).query("in_trial == 0")
    target = (
        r["y"] / (r["cohort_propensity"] + r["treat"] - 1) - r["trial_treated"] + r["trial_control"]
    )
    others = {c: np.average(target, weights=r["w"] * (r["clinic"] != c)) for c in range(5)}
    expected = [
        np.average((target - r["clinic"].map(others) / (1 + penalty)) ** 2, weights=r["w"])
        for penalty in estimator.PENALTIES
    ]
    assert_allclose(found.cv_results["risk"], expected)
    assert found.penalty == estimator.PENALTIES[np.argmin(expected)]


def test_wald_test_counts_a_repeated_restriction_once(data):
    fit = build(data).fit(cov_type="sandwich")
    once = fit.wald_test("age = 0, flag = 0")
    values, covariance = (
        fit.params[["age", "flag"]],
        fit.cov_params().loc[["age", "flag"], ["age", "flag"]],
    )
    assert once.pvalue == pytest.approx(
        stats.chi2.sf(values @ np.linalg.solve(covariance, values), 2)
    )
    with pytest.warns(UserWarning, match="rank"):
        again = fit.wald_test("age = 0, flag = 0, age + flag = 0")
    assert (again.statistic, again.pvalue) == pytest.approx((once.statistic, once.pvalue))


def test_wald_test_refuses_what_its_covariance_cannot_test(data):
    model = build(data)
    fit = model.fit_known_drift()
    with pytest.raises(ValueError, match="rank 1"):
        fit.wald_test(f"ATE = {fit.ate - 50}, ATE = {fit.ate + 50}")
    with pytest.raises(ValueError, match="more draws"):
        model.fit(n_boot=3).wald_test(np.eye(6))


def test_a_path_contains_its_gammas_and_its_fits(data):
    path = build(data).fit_path([1, 0.1 * 12, 2], n_boot=0)
    assert all(item in path for item in (2, 2.0, np.int64(2), 1.2, path[2]))
    assert not any(item in path for item in (3, "2", None, np.nan))


@tolerates("SmallSampleWarning")
def test_the_outside_warning_does_not_blame_a_penalty_that_pulls_the_other_way(data):
    data.loc[0, "y"] = -50
    with pytest.warns(dt.OutsideBoundsWarning) as caught:
        build(data).fit(8, bound=None, cov_type="sandwich")
    (message,) = (str(w.message) for w in caught if w.category is dt.OutsideBoundsWarning)
    assert "penalty" not in message and "box" not in message


def test_the_outside_warning_blames_a_penalty_that_holds_it_to_the_trial(data):
    data["y"] += 10 * data["treat"] * (1 - data["in_trial"])
    with pytest.warns(dt.OutsideBoundsWarning, match="The penalty pulls it to the trial's answer"):
        build(data).fit(1, penalty=100, cov_type="sandwich")


@tolerates("CalibrationWarning", "OverlapWarning", "SeparationWarning")
def test_a_holdouts_summary_has_the_notes_on_its_bounds_nuisances(data):
    data = data.sort_values("in_trial", ascending=False, kind="stable")
    study = build(data, split="holdout")._study
    two, three = (study.nuisances(parts).folds.labels for parts in (2, 3))
    # Among the cohort's treated, only the three-way holdout trains on a row with the flag.
    data["flag"] *= (data["in_trial"] == 1) | (data["treat"] == 0) | ((two == 1) & (three == 0))
    model, note = (
        build(data, split="holdout"),
        "behind the bounds: The cohort treated outcome model dropped",
    )
    with pytest.warns(dt.AliasedColumnWarning, match=note):
        fit = model.fit(n_boot=2)
    assert note in text(fit) and note in text(model.fit_path([1, 2], n_boot=0))


@pytest.mark.parametrize("pieces", ["rule", "cv"])
@tolerates("DataWarning", "OverlapWarning")
def test_a_sieve_is_sized_and_placed_on_the_rows_that_are_fitted(pieces):
    data = simulated(2000)
    data.loc[(data["in_trial"] == 0) & (data.index % 10 > 0), "y"] = np.nan
    data.loc[data["y"].isna(), "age"] += 15
    model, complete = (
        build(rows, "y ~ treat | age + flag | age", sieve=dt.Sieve(pieces=pieces))
        for rows in (data, data.dropna())
    )
    fit, expected = (m.fit(1.5, penalty=0, n_boot=0) for m in (model, complete))
    assert fit.sieve_pieces == expected.sieve_pieces
    assert_allclose(fit.params, expected.params)
    for given in (fit.drift_params, fit.params.drop("ATE"), fit.params.iloc[1:].to_dict()):
        assert_allclose(
            model.fit_known_drift(given).predict(data, "drift"), fit.predict(data, "drift")
        )
        assert complete.fit_known_drift(given).ate == pytest.approx(fit.ate)


@pytest.mark.parametrize("ratio", ["constant", "learner"])
def test_a_poisson_learner_is_never_given_a_negative_count(ratio):
    rng, n = np.random.default_rng(0), 4000
    data = pd.DataFrame({"x": rng.normal(size=n), "treat": rng.integers(2, size=n)})
    data["in_trial"], rate = data.index % 2, np.exp(0.5 * data["x"])
    data["y"] = rng.poisson(
        rate * (1 + data["treat"]) + 0.5 * data["treat"] * (1 - data["in_trial"])
    )
    model = build(
        data, "y ~ treat | x", learner=dt.Learners(outcome=PoissonRegressor(alpha=0)), split=2
    )
    known = model.fit_unconfounded((0, 0.5), variance_ratio=ratio)
    truth = rate[data["in_trial"] == 0].mean() + 0.5
    assert abs(known.ate - truth) < 3 * known.ate_se < 3 * known.cohort_se
    estimated = model.fit_unconfounded(variance_ratio=ratio, n_boot=0)
    assert abs(estimated.ate - truth) < 3 * known.cohort_se


def forest_model(data):
    forest = RandomForestRegressor(4, min_samples_leaf=15)
    return build(data, learner=dt.Learners(outcome=forest), split=2)


def test_a_further_gamma_fits_no_forest(data, monkeypatch):
    model = forest_model(data)
    first = model.bounds(1.5)
    monkeypatch.setattr(RandomForestRegressor, "fit", None)
    assert model.bounds(3).upper > first.upper
    assert model.fit_path([2, 4], n_boot=0).to_frame()["upper"].is_monotonic_increasing


def test_flexible_nuisances_do_not_depend_on_n_jobs(data):
    with joblib.parallel_config("threading"):
        serial, parallel = (forest_model(data).sensitivity(n_jobs=n_jobs) for n_jobs in (1, 2))
    for name in ("frontier", "benchmarks", "drift_benchmarks"):
        pd.testing.assert_frame_equal(
            getattr(serial, name), getattr(parallel, name), check_exact=True
        )


def test_a_draw_of_every_row_predicts_what_the_fit_does(data):
    model, cohort = build(data), data.query("in_trial == 0")
    fit, sample = model.fit(2, n_boot=0), model._study.design.sample
    refit, features = fit._fit.refit, sample.features["outcome"][sample.cohort]
    found = refit.surfaces(np.arange(len(data)), features, refit.bases[0])
    assert_allclose(found, [fit.predict(cohort, which) for which in ("trial", "drift")], atol=1e-6)
