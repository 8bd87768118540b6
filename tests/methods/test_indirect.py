"""Indirect comparisons. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from studies import BINARY, DATA, DESIGNS, MOMENTS, SURVIVAL, TREATED, TRIAL, model_of
from support import build, text

import drifttransport as dt
from validation import planning


def plain_row(result):
    return result.estimates().set_index("estimator").loc["indirect"]


@pytest.mark.parametrize(
    ("effect", "link"),
    [("difference", lambda p: p), ("ratio", np.log), ("odds_ratio", lambda p: np.log(p / (1 - p)))],
)
def test_with_no_covariates_it_is_buchers_formula(effect, link):
    trial = DATA[TRIAL]
    risks, errors = trial.groupby("treat")["event"].agg(["mean", "sem"]).to_numpy().T
    slopes = (link(risks + 1e-6) - link(risks - 1e-6)) / 2e-6
    published = 0.05 if effect == "difference" else 1.2
    back, forth = (float, float) if effect == "difference" else (np.exp, np.log)
    model = build(trial, "event ~ treat | 1", None, target=dt.Moments(n=200, means={}))
    found = model.indirect(published, std_error=0.1, effect=effect, max_drift=0)
    value = np.diff(link(risks)).item() - forth(published)
    se = np.linalg.norm([*slopes * errors, 0.1])
    assert_allclose([found.ate, plain_row(found)["std_error"]], [back(value), se], rtol=1e-6)
    assert_allclose(
        found.conf_int().iloc[0], [back(value + z * se) for z in (-1.96, 1.96)], rtol=0.01
    )
    ci = [back(forth(published) + z * 0.1) for z in stats.norm.ppf([0.025, 0.975])]
    from_ci = model.indirect(published, ci=ci, effect=effect, max_drift=0)
    assert_allclose(from_ci.conf_int(), found.conf_int())


def test_the_summaries_own_sampling_is_left_out():
    small, large = (
        model_of(DATA[TRIAL], target=dt.Moments(n=n, means=MOMENTS.means))() for n in (20, 10**9)
    )
    row = plain_row(small.indirect(1, std_error=0.2))
    assert row["std_error"] == pytest.approx(np.hypot(large.fit_known_drift().ate_se, 0.2), 1e-4)
    assert row["estimate"] == pytest.approx(small.fit_known_drift().ate - 1)


@pytest.mark.parametrize("single_arm", [False, True])
def test_unanchored_it_compares_the_treated_arm_and_allows_more_drift(single_arm):
    model = model_of(DATA[TRIAL & (TREATED | (not single_arm))], BINARY, target=MOMENTS)()
    ours = model.diagnostics().arm_check.loc["treated", "trial"]
    found = model.indirect(0.3, std_error=0.03, anchored=False, effect="ratio")
    assert plain_row(found)["estimate"] == pytest.approx(ours / 0.3)
    assert plain_row(found)["std_error"] > 0.03 / 0.3
    sd = DATA.loc[TRIAL & TREATED, "event"].std(ddof=0)
    assert found.max_drift == pytest.approx(0.2 * sd / ours) and not found.strict


def test_it_says_what_drift_would_change_the_conclusion():
    model = DESIGNS["moments"]()()
    found = model.indirect(0.5, ci=(0.1, 0.9))
    at_tipping = model.indirect(0.5, ci=(0.1, 0.9), max_drift=found.tipping_drift_ci)
    assert at_tipping.strict and at_tipping.conf_int().iloc[0, 0] == pytest.approx(0, abs=1e-6)
    assert f"A drift of {found.tipping_drift_ci:.3g} would" in text(found)
    for said in (text(found), found.describe()):
        assert "the other study" in said and "cohort" not in said.lower()
    assert "cohort" not in text(dt.compare({"ours": found})).lower()
    assert isinstance(found, dt.CombinedResults) and found.plot().axes
    page = model.report(results=found).html
    assert "Bucher" in page and "indirect(0.5, std_error=0.204" in page


def test_restricted_means_and_imputation():
    trial = DATA[TRIAL].assign(age=lambda d: d["age"].mask(d["chance"] < 0.1))
    options = {"target": MOMENTS, "horizon": 4, "survival": "rmst", "missing": "impute"}
    model = model_of(trial, SURVIVAL, n_imputations=3, **options)()
    fit = model.fit_known_drift()
    assert model.indirect(0.2, std_error=0.1).ate == pytest.approx(fit.ate - 0.2)
    unanchored = model.indirect(2.5, std_error=0.1, anchored=False)
    assert unanchored.ate == pytest.approx(fit.arms.loc["treated", "estimate"] - 2.5)
    with pytest.raises(ValueError, match="runs from 0 to 4"):
        model.indirect(30, std_error=1, anchored=False)


@pytest.mark.parametrize(
    ("estimate", "options", "message"),
    [
        (0.1, {}, "std_error or its 95% ci"),
        (0.1, {"std_error": 0.1, "ci": (0, 0.2)}, "not both"),
        (0.3, {"ci": (0.0, 0.2)}, "outside its own interval"),
        (0.1, {"ci": 0.2}, r"as \(lower, upper\)"),
        (-0.2, {"std_error": 0.1, "effect": "ratio"}, "its logarithm"),
        (12, {"std_error": 4}, "divide a percentage"),
        (0.5, {"ci": (0.3, 0.83)}, "shape of one for a ratio"),
        (0.2, {"ci": (0.05, 0.35), "effect": "ratio"}, "shape of one for a difference"),
        (35, {"std_error": 3, "anchored": False}, "divide a percentage"),
        (0.35, {"std_error": 3, "anchored": False}, "Divide a percentage"),
        (0.8, {"std_error": 0.1, "effect": "hazard_ratio"}, "effect must be"),
    ],
)
def test_a_figure_on_the_wrong_scale_is_refused(estimate, options, message):
    with pytest.raises(ValueError, match=message):
        model_of(DATA[TRIAL], BINARY, target=MOMENTS)().indirect(estimate, **options)


def test_a_design_that_cannot_give_it_is_refused():
    with pytest.raises(dt.DataError, match=r"target=dt\.Moments"):
        DESIGNS["full_cohort"]()().indirect(1, std_error=1)
    with pytest.raises(dt.DataError, match="anchored=False"):
        DESIGNS["single_arm_moments"]()().indirect(1, std_error=1)


@pytest.mark.parametrize("comparison", ["odds ratio, anchored", "means, unanchored"])
def test_it_covers_when_the_other_study_is_drawn_afresh(comparison):
    covers = pd.DataFrame([planning.indirect(seed, comparison) for seed in range(50)])["covers"]
    assert covers.mean() >= 88
