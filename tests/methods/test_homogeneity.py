import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import build, scaled_weights, text

import drifttransport as dt
from drifttransport.estimation.repeats import split_seeds


def signals(data, model, trim):
    r = data.join(model.nuisance_frame())
    g, a, unit = r["in_trial"], r["treat"], r["y"].std(ddof=0)
    r["d"] = (
        r["cohort_treated"] - r["cohort_control"] - r["trial_treated"] + r["trial_control"]
    ) / unit
    r["s"], kept = 0.0, True
    for source, share, sign in (
        ("trial", r["sampling_score"], -1),
        ("cohort", 1 - r["sampling_score"], 1),
    ):
        e, here = r[f"{source}_propensity"], g == (source == "trial")
        contrast = a * (r["y"] - r[f"{source}_treated"]) / e
        contrast -= (1 - a) * (r["y"] - r[f"{source}_control"]) / (1 - e)
        r["s"] += sign * here * contrast / share / unit
        kept &= (share * e >= trim) & (share * (1 - e) >= trim)
    return r[kept]


def test_wald_equals_statsmodels_hc3(data):
    model = build(data, split=5)
    rows, test = signals(data, model, 0.13), model.test_homogeneity(trim=0.13)
    fit = smf.ols("I(d + s) ~ age + flag + site", rows).fit(cov_type="HC3")
    expected = fit.wald_test(np.eye(5), use_f=False, scalar=True)
    assert (test.statistic, test.pvalue) == pytest.approx((expected.statistic, expected.pvalue))
    assert (test.df, test.n, test.n_retained) == (5, 600, len(rows)) and test.n_trimmed > 0


def test_clustered_wald_equals_a_brute_force_jackknife(data):
    data["clinic"] = data.index % 25 + 25 * data["in_trial"]
    model = build(data, split=5, groups="clinic")
    rows, formula = signals(data, model, 0.01), "I(d + s) ~ age + flag + site"
    full = smf.ols(formula, rows).fit().params
    changes = np.array(
        [smf.ols(formula, rows[rows["clinic"] != c]).fit().params - full for c in range(50)]
    )
    statistic = full @ np.linalg.solve(changes.T @ changes, full)
    test = model.test_homogeneity()
    assert (test.statistic, test.pvalue) == pytest.approx(
        (statistic, stats.f.sf(statistic / 5, 5, 49))
    )


def test_weighted_wald_equals_statsmodels_wls(data):
    data["w"] = np.random.default_rng(0).integers(1, 6, len(data))
    model = build(data, split=5, weights="w")
    rows = signals(data, model, 0.01)
    fit = smf.wls(
        "I(d + s) ~ age + flag + site", rows, weights=scaled_weights(data)[rows.index]
    ).fit(cov_type="HC3")
    expected = fit.wald_test(np.eye(5), use_f=False, scalar=True)
    assert model.test_homogeneity().statistic == pytest.approx(expected.statistic)


def test_clustered_score_equals_statsmodels_clustered_mean(data):
    data["clinic"] = data.index % 12 + 12 * data["in_trial"]
    model = build(data, split=5, groups="clinic")
    rows, test = signals(data, model, 0.01), model.test_homogeneity("score")
    fit = smf.ols("I(d**2 + d + (2 * d + 1) * s) ~ 1", rows)
    fit = fit.fit(cov_type="cluster", cov_kwds={"groups": rows["clinic"]}, use_t=True)
    assert (test.theta_se, test.pvalue) == pytest.approx((fit.bse.item(), fit.pvalues.item()))


@pytest.mark.parametrize("seed", [None, 0, np.random.default_rng(0)])
def test_only_an_unseeded_test_asks_for_a_seed(data, seed):
    summary = text(build(data, random_state=seed).test_homogeneity())
    assert ("set random_state" in summary) == (seed is None)


def test_score_follows_its_formula_and_prints_table_one(data):
    model = build(data, split=5)
    r, test = signals(data, model, 0.01), model.test_homogeneity("score")
    score = r["d"] ** 2 + r["d"] + (2 * r["d"] + 1) * r["s"]
    assert (test.theta, test.theta_se) == pytest.approx((score.mean(), score.sem()))
    assert test.statistic == pytest.approx(score.mean() / score.sem())
    assert test.pvalue == pytest.approx(2 * stats.norm.sf(abs(score.mean() / score.sem())))
    assert "n Retained n Trimmed theta SE p-value Reject" in text(test)
    assert test.to_frame().loc["score", "reject"] == (test.pvalue < 0.05)


def test_an_unsplit_model_is_cross_fitted_and_units_do_not_matter(data):
    folded = build(data.assign(y=1e3 * data["y"]), split=5).test_homogeneity()
    assert build(data).test_homogeneity(n_rep=1).statistic == pytest.approx(folded.statistic)
    assert build(data, split="holdout").test_homogeneity().n == 300


def test_repeated_splits_pool_theta_and_take_the_median_wald_test(data):
    each = [build(data, random_state=s).test_homogeneity(n_rep=1) for s in split_seeds(0, 5)]
    thetas = np.array([test.theta for test in each])
    se = np.sqrt(np.mean([test.theta_se**2 for test in each]) + 1.2 * thetas.var(ddof=1))
    for model, options in ((build(data), {"n_rep": 5}), (build(data, split=5, n_rep=5), {})):
        score = model.test_homogeneity("score", **options)
        assert (score.theta, score.theta_se, score.n_rep) == pytest.approx((thetas.mean(), se, 5))
        assert score.statistic == pytest.approx(thetas.mean() / se)
        wald = model.test_homogeneity(**options)
        assert wald.pvalue == pytest.approx(np.median([test.pvalue for test in each]))


def test_the_default_score_test_hardly_follows_its_seed():
    hiv = dt.datasets.load_hiv()
    models = [build(hiv.data, hiv.formula, random_state=seed) for seed in range(5)]
    single = [model.test_homogeneity("score", n_rep=1).theta for model in models]
    default = [model.test_homogeneity("score").theta for model in models]
    assert np.std(default) < np.std(single) / 2


def test_the_wald_summary_shows_its_own_statistic(data):
    test = build(data).test_homogeneity(n_rep=3)
    assert f"{test.statistic:.3f} 5 {test.pvalue:.3g}" in text(test)
    assert "theta" not in text(test) and "Repeated splits: 3" in text(test)


@pytest.mark.parametrize("method", ["wald", "score"])
def test_a_large_drift_is_detected(data, method):
    data["y"] += 4 * data["treat"] * (1 - data["in_trial"])
    assert build(data).test_homogeneity(method).pvalue < 1e-3


def test_trimming_everything_is_an_error(data):
    with pytest.raises(dt.DataError, match="Lower trim"):
        build(data).test_homogeneity(trim=0.249)


@pytest.mark.parametrize("flip", [False, True])
def test_a_rare_arm_of_either_source_is_trimmed(data, flip):
    data["treat"] = 1 * ((np.random.default_rng(0).random(len(data)) < 0.7) ^ flip)
    model = build(data, split=5)
    assert model.test_homogeneity(trim=0.11).n_retained == len(signals(data, model, 0.11))


def test_wald_leaves_out_a_row_that_alone_sets_a_coefficient(data):
    data["alone"] = 1 * (data.index == 0)
    model = build(data, "y ~ treat | age | age + alone", split=5)
    fit = smf.ols("I(d + s) ~ age", signals(data, model, 0.01).drop(0)).fit(cov_type="HC3")
    test = model.test_homogeneity()
    assert (test.n_retained, test.df, model.test_homogeneity("score").n_retained) == (599, 2, 600)
    assert test.statistic == pytest.approx(fit.wald_test(np.eye(2), scalar=True).statistic)


def test_the_wald_test_needs_more_clusters_than_terms(data):
    data["clinic"] = data.index % 5
    with pytest.raises(dt.DataError, match="5 clusters cannot test 5 drift terms"):
        build(data, groups="clinic").test_homogeneity()


def test_rounding_errors_are_not_tested(data):
    model = build(data.assign(y=0.1 * data["age"] + 2 * data["treat"]))
    with pytest.raises(dt.DataError, match="give 'y' exactly"):
        model.test_homogeneity()
    with pytest.warns(dt.SmallSampleWarning, match="outcomes that vary"):
        assert np.isnan(model.subgroups("flag").pvalue)
