"""The limits and benchmarks that sensitivity() gives for Γ and δ."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from dense import Dense, difference
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit
from sklearn.linear_model import LinearRegression
from statsmodels.stats.meta_analysis import combine_effects
from support import build, simulated, text

import drifttransport as dt
from drifttransport.report.estimates import verdict


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_compatible_gammas_limit_is_where_the_gap_is_just_significant(sign):
    """Out-of-fold residuals need no allowance, so the limit is a plain two-sided test."""
    data, terms = simulated(500), "I(age / 20) + flag"
    data["y"] += data["treat"] * (0.2 * (data["age"] - 45) + 2.5 * sign * data["in_trial"])
    model = build(data, f"y ~ treat | {terms}", split=2)
    dense, gamma = Dense(data, model, terms, split=2), model.sensitivity().compatible_gamma_lower
    (trial, own, _), (end, other) = (
        difference(*map(dense.trial_mean, (0, 1))),
        dense.bound(sign, gamma),
    )
    assert dense.se(own + other) > 1.2 * dense.se(own - other)
    statistic = abs(trial - end) / dense.se(own - other)
    assert stats.t.isf(0.025, 500) < statistic < stats.t.isf(0.025, 150)


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("alpha", [0.01, 0.2])
def test_the_tipping_drift_is_where_the_trials_interval_reaches_zero(data, sign, alpha):
    data["y"] = sign * (data["y"] - 1.5 * data["treat"])
    model = build(data)
    found, fit = model.sensitivity(alpha=alpha), model.fit_known_drift()
    assert found.tipping_drift == abs(fit.ate) and found.tipping_drift_ci > 0
    edges = abs(fit.ate) + found.tipping_drift_ci * np.array([-1, 1])
    assert stats.t.sf(edges / fit.ate_se, fit.df).sum() == pytest.approx(alpha)


def test_an_effect_that_is_not_significant_tips_at_once(data):
    found = build(data.assign(y=data["y"] - 2.1 * data["treat"])).sensitivity()
    assert found.tipping_drift_ci == 0 < found.tipping_drift


def test_a_cohort_of_covariates_gives_what_concerns_the_drift(data):
    whole = build(data).sensitivity()
    data.loc[data["in_trial"] == 0, ["y", "treat"]] = np.nan
    model = build(data)
    found = model.sensitivity(max_drift=2 * whole.tipping_drift_ci)
    assert found.tipping_drift_ci == pytest.approx(whole.tipping_drift_ci)
    pd.testing.assert_frame_equal(found.drift_benchmarks, whole.drift_benchmarks)
    assert np.isnan([found.compatible_gamma, found.tipping_gamma]).all() and found.benchmarks.empty
    limits = found.frontier[["ci_lower", "ci_upper"]]
    assert_allclose(limits.iloc[0], model.fit_known_drift().conf_int().iloc[0])
    assert limits["ci_lower"][len(limits) // 2] == pytest.approx(0, abs=1e-6)
    assert "Tipping delta" in text(found).replace("δ", "delta") and "Compatible" not in text(found)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w", "split": 3},
        {"learner": dt.Learners(outcome=LinearRegression()), "split": 2},
    ],
)
def test_a_terms_benchmark_is_the_move_of_a_refit_without_it(data, options):
    data["w"], terms = 1 + data.index % 3, ["age", "site", "flag"]
    model = build(data, f"y ~ treat | {' + '.join(terms)}", **options)
    found, trial = model.sensitivity().drift_benchmarks, data.query("in_trial == 1")
    for term in terms:
        refit = build(data, f"y ~ treat | {' + '.join(t for t in terms if t != term)}", **options)
        move = abs(refit.fit_known_drift().ate - model.fit_known_drift().ate)
        assert found["shift"][term] == pytest.approx(move, abs=1e-6)
    sd = np.std(trial["y"].repeat(trial["w"] if "weights" in options else 1))
    assert_allclose(found["sd_share"], found["max_drift"] / sd)
    assert list(found["sd_share"][3:6]) == pytest.approx([0.05, 0.1, 0.2])
    assert found["max_drift"][:3].is_monotonic_decreasing


def test_the_spread_between_clusters_is_a_random_effects_fit(data):
    data["clinic"] = data.index % 10 + 10 * data["in_trial"]
    data["y"] += np.random.default_rng(0).normal(size=20)[data["clinic"]] * data["treat"]
    trial = data.query("in_trial == 1")
    trial = trial.assign(left=smf.ols("y ~ treat * (age + flag + site)", trial).fit().resid)
    fit = smf.ols("left ~ 0 + C(clinic) + C(clinic):treat", trial).fit()
    expected = combine_effects(fit.params.to_numpy()[10:], fit.bse.to_numpy()[10:] ** 2, "dl").tau2
    found = build(data, groups="clinic").sensitivity().drift_benchmarks.loc["clinic"]
    assert found["kind"] == "SD between clusters"
    assert found["max_drift"] == pytest.approx(np.sqrt(expected))


def test_clusters_that_hold_one_arm_give_no_benchmark(data):
    data["clinic"] = data.index % 10 + 10 * data["in_trial"] + 20 * data["treat"]
    assert "clinic" not in build(data, groups="clinic").sensitivity().drift_benchmarks.index


def test_a_refitted_learners_thresholds_are_interpolated_in_log_gamma(data):
    data["y"] -= 1.5 * data["treat"]
    model = build(data, learner=dt.Learners(outcome=LinearRegression()), split="none")
    found = model.sensitivity()
    gammas = found.frontier["gamma"].unique()
    lower = np.array([model.bounds(gamma).lower for gamma in gammas])
    assert gammas[2] < found.tipping_gamma < gammas[-1]
    assert np.log(found.tipping_gamma) == pytest.approx(np.interp(0, -lower, np.log(gammas)))


def test_an_interval_signs_the_effect_only_if_it_leaves_out_zero():
    limits = [(0.01, 0.2), (-0.2, -0.01), (0, 0.2), (-0.2, 0), (np.nan, np.nan)]
    expected = ["positive", "negative", "sign unknown", "sign unknown", "refuted"]
    assert [verdict(*pair) for pair in limits] == expected


@pytest.mark.parametrize("effect", ["ratio", "odds_ratio"])
@pytest.mark.parametrize("spread", [0, 0.3])
def test_the_sites_spread_is_on_the_effects_own_scale(effect, spread):
    """The sites' risks differ widely, so one ratio means many differences."""
    rng, n = np.random.default_rng(0), 42_000
    site, treat, in_trial = rng.integers(40, size=n), rng.integers(2, size=n), np.arange(n) >= 2000
    control, logs = rng.permutation(np.linspace(0.1, 0.7, 40)), -0.6 + spread * np.tile([-1, 1], 20)
    treated = control * np.exp(logs) if effect == "ratio" else expit(logit(control) + logs)
    y = rng.binomial(1, np.where(treat, treated[site], control[site]))
    data = pd.DataFrame(
        {"y": y, "treat": treat, "in_trial": in_trial, "site": site + 40 * in_trial}
    )
    found = build(data, "y ~ treat | 1", groups="site").sensitivity(effect=effect, max_gamma=2)
    assert found.drift_benchmarks.loc["site", "max_drift"] ** 2 == pytest.approx(
        spread**2, abs=0.025
    )


def test_the_contours_tip_where_the_bounds_interval_reaches_zero(data):
    model = build(data.assign(y=data["y"] - 1.7 * data["treat"]))
    found = model.sensitivity(max_r2=0.2)
    assert model.bounds(found.tipping_gamma_ci, max_r2=0.2).conf_int()[0] == pytest.approx(
        0, abs=1e-5
    )
    ax = found.plot_contour().axes[0]
    assert_allclose(ax.lines[0].get_xydata(), found.benchmarks[["gamma", "r2"]])
    paths = [path for lines in ax.collections for path in lines.get_paths()]
    gamma, r2 = paths[-1].vertices[len(paths[-1]) // 2]
    assert model.bounds(gamma, max_r2=r2).conf_int()[0] == pytest.approx(0, abs=0.01)
