"""Other populations and external controls, against known truths. The data are simulated."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from support import build, text, tolerates

import drifttransport as dt

FORMULA = "y ~ treat | x + flag"
LABELS = {
    "treated": "the cohort's treated",
    "untreated": "the cohort's untreated",
    "trial": "the trial",
    "both": "both sources together",
}


def sources(n=60_000, seed=0, drift=0.0):
    rng = np.random.default_rng(seed)
    x, flag = rng.uniform(-2, 2, n), rng.integers(2, size=n)
    in_trial = rng.random(n) < expit(-0.5 - 0.7 * x)
    chance = np.where(in_trial, 0.5, expit(0.9 * x - 0.5))
    treat, effect = rng.binomial(1, chance), 2 + x + drift * ~in_trial
    y = 10 + 2 * x + flag + treat * effect + rng.normal(size=n)
    columns = {"y": y, "treat": treat, "x": x, "flag": flag, "in_trial": in_trial}
    return pd.DataFrame({**columns, "effect": effect})


def members(data, population):
    cohort = ~data["in_trial"]
    return {
        "treated": cohort & (data["treat"] == 1),
        "untreated": cohort & (data["treat"] == 0),
        "trial": ~cohort,
        "both": cohort | ~cohort,
    }[population]


def external(data, single=False):
    return data[(data["treat"] == data["in_trial"]) | (data["in_trial"] & (not single))]


@pytest.mark.parametrize("population", LABELS)
@pytest.mark.parametrize(
    "wrong", [{}, {"outcome": "flag"}, {"sampling": "flag", "propensity": "flag"}]
)
def test_each_source_finds_the_populations_effect_if_one_model_is_right(population, wrong):
    data = sources()
    model = build(data, FORMULA, population=population, learner=dt.Learners(**wrong))
    rows = model.bounds(1).estimates().set_index("estimator").loc[["trial only", "cohort only"]]
    truth = data["effect"][members(data, population)].mean()
    assert (abs(rows["estimate"] - truth) < 3.5 * rows["std_error"]).all()
    assert 3.5 * rows["std_error"].max() < abs(truth - data["effect"][~data["in_trial"]].mean())


@pytest.mark.filterwarnings("ignore::DeprecationWarning:zepid")
def test_both_is_zepids_generalised_estimate():
    from zepid.causal.generalize import AIPSW

    data = sources(2000).astype({"in_trial": int})
    masked = data.assign(
        **{name: data[name].where(data["in_trial"] == 1) for name in ("y", "treat")}
    )
    peer = AIPSW(masked, "treat", "y", "in_trial", generalize=True)
    peer.sampling_model("x + flag", stabilized=False, print_results=False)
    peer.treatment_model("x + flag", stabilized=False, print_results=False)
    peer.outcome_model("treat * (x + flag)", outcome_type="normal", print_results=False)
    peer.fit()
    found = build(data, FORMULA, population="both").fit_known_drift().ate
    assert found == pytest.approx(peer.risk_difference, abs=1e-7)


def test_the_effect_on_the_treated_by_hand():
    data = sources(3000)
    cohort = data[~data["in_trial"]]
    odds = np.exp(smf.logit("treat ~ x + flag", cohort).fit(disp=0).fittedvalues)
    residual = cohort["y"] - smf.ols("y ~ x + flag", cohort.query("treat == 0")).fit().predict(
        cohort
    )
    expected = (residual * np.where(cohort["treat"], 1, -odds)).sum() / cohort["treat"].sum()
    assert build(data, FORMULA, population="treated").bounds(1).lower == pytest.approx(expected)


@pytest.mark.parametrize("population", LABELS)
@pytest.mark.parametrize("max_r2", [None, 0.1])
@tolerates("CalibrationWarning")
def test_only_those_who_would_take_the_other_arm_widen_its_bounds(population, max_r2):
    """The noise is Gaussian with an SD of one, so each such row adds the same."""
    data, gamma = sources(), 2
    rows = data[members(data, population)]
    treated = (expit(0.9 * rows["x"] - 0.5).where(rows["in_trial"], rows["treat"])).mean()
    each = (
        (gamma - 1 / gamma) * stats.norm.pdf(stats.norm.ppf(2 / 3)) if max_r2 is None else 0.05**0.5
    )
    wrong = dt.Learners(propensity="flag" if population == "trial" else "linear")
    for learner in ("linear", wrong):
        arms = (
            build(data, FORMULA, population=population, learner=learner)
            .bounds(gamma, max_r2=max_r2)
            .arms
        )
        assert_allclose(
            (arms["upper"] - arms["lower"]) / 2, [each * treated, each * (1 - treated)], 0.04
        )


@pytest.mark.parametrize("population", LABELS)
@tolerates("RefutedWarning")
def test_the_drift_is_shared_out_by_the_populations_sources(population):
    data = sources(drift=0.5)
    model, rows = build(data, FORMULA, population=population), data[members(data, population)]
    share, plain, found = rows["in_trial"].mean(), model.bounds(1.2), model.bounds(1.2, 0.45)
    assert found.lower == pytest.approx(
        max(plain.lower - share * 0.45, plain.trial - (1 - share) * 0.45)
    )
    assert found.upper == pytest.approx(
        min(plain.upper + share * 0.45, plain.trial + (1 - share) * 0.45)
    )
    low, high = model.combine(1, 0.5).conf_int(0.002).iloc[0]
    assert low < rows["effect"].mean() < high and model.combine(1, 0.2).refuted
    if population != "trial":
        assert model.fit_known_drift(0.5).ate == pytest.approx(plain.trial + 0.5 * (1 - share))
        assert model.sensitivity().tipping_drift == pytest.approx(plain.trial / (1 - share))


@pytest.mark.parametrize("population", LABELS)
@tolerates("OverlapWarning", "SmallSampleWarning")
@pytest.mark.slow
def test_the_errors_are_the_spread_between_samples(population):
    fits = (
        build(sources(700, seed), FORMULA, population=population).bounds(1.5) for seed in range(120)
    )
    rows = (
        pd.concat(fit.estimates() for fit in fits)
        .query("estimator != 'anchored'")
        .groupby("estimator")
    )
    assert_allclose(rows["std_error"].mean(), rows["estimate"].std(), rtol=0.2)


TREES = {"n_estimators": 5, "min_samples_leaf": 30}
FOREST = RandomForestClassifier(**TREES)
OPTIONS = [
    {},
    {"weights": "w", "groups": "site", "formula": "I(y > 11) ~ treat | x + flag"},
    {"learner": dt.Learners(outcome=RandomForestRegressor(**TREES), sampling=FOREST), "split": 2},
    {"formula": "Surv(time, event) ~ treat | x + flag", "horizon": 12, "survival": "rmst"},
    {"formula": "gappy ~ treat | x + flag", "missing": "weight", "split": "holdout"},
]


@pytest.mark.parametrize(
    ("design", "options"), list(itertools.product([*LABELS, "external", "single"], OPTIONS))[::2]
)
@tolerates("CalibrationWarning", "OverlapWarning", "SeparationWarning", "SmallSampleWarning")
def test_every_method_names_the_population(design, options):
    data = sources(2400)
    lost = np.random.default_rng(0).uniform(0, 60, len(data))
    data = data.assign(w=1 + data.index % 3, site=data.index % 30 + 30 * data["in_trial"])
    data = data.assign(
        time=np.minimum(data["y"], lost), event=data["y"] < lost, gappy=data["y"].mask(lost < 6)
    )
    population = design if design in LABELS else "trial"
    data = data if design in LABELS else external(data, design == "single")
    model = build(data, population=population, **{"formula": FORMULA, **options})
    results = [model.combine(), model.combine(effect="ratio"), model.fit_known_drift()]
    results += [model.sensitivity(max_gamma=2), model.subgroups("flag"), model.diagnostics()]
    if design != "single":
        results += [model.bounds(1.5, 0.1, max_r2=0.2), model.subgroups("flag", 1.5, 0.5)]
    for result in results:
        assert f" {LABELS[population]}" in text(pickle.loads(pickle.dumps(result)))
    assert LABELS[population] in results[0].describe() and len(model.nuisance_frame()) == len(data)
    low, high = results[0].conf_int().iloc[0]
    assert low < results[2].ate < high


@pytest.mark.parametrize("population", LABELS)
def test_weighting_balances_the_covariates_in_the_population(population):
    data = sources()
    found = build(data, FORMULA, population=population).diagnostics()
    assert found.balance.filter(like="after").abs().max(axis=None) < 0.04
    expected = data["x"][members(data, population)].mean()
    assert found.table_one.loc["x", "weighted_mean"] == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("method", ["fit", "fit_path", "fit_unconfounded"])
def test_the_papers_estimators_say_what_to_call(data, method):
    with pytest.raises(ValueError, match=r"whole cohort.*'treated', call combine\(\)"):
        getattr(build(data, population="treated"), method)(*[[1]] * (method == "fit_path"))


def test_the_treated_are_counted_and_must_exist(data):
    cohort = data["in_trial"] == 0
    gappy = data.assign(treat=data["treat"].mask(cohort & (data.index % 20 == 0)))
    found = build(gappy, population="treated").fit_known_drift()
    assert found.ate == pytest.approx(
        build(gappy.dropna(), population="treated").fit_known_drift().ate
    )
    assert f"Dropped {gappy['treat'].isna().sum()} cohort rows" in text(found)
    treated = data[~cohort | (data["treat"] == 1)]
    assert build(treated, population="treated").combine().ate == pytest.approx(
        build(treated).combine().ate
    )
    with pytest.raises(dt.DataError, match="population='untreated' needs such rows"):
        build(treated, population="untreated")


def test_external_controls_by_hand():
    data = external(sources(3000), single=True)
    odds = np.exp(smf.logit("treat ~ x + flag", data).fit(disp=0).fittedvalues)
    residual = data["y"] - smf.ols("y ~ x + flag", data.query("treat == 0")).fit().predict(data)
    expected = (residual * np.where(data["treat"], 1, -odds)).sum() / data["treat"].sum()
    model = build(data, FORMULA, population="trial")
    found, se = model.combine(max_drift=2), model.fit_known_drift().ate_se
    assert_allclose(
        found.conf_int().iloc[0], expected + np.array([-1, 1]) * (2 + 1.645 * se), atol=1e-3
    )
    assert found.estimates()["estimator"].iloc[-1] == "external controls"
    with pytest.raises(dt.DataError, match="single-arm trial needs population='trial'"):
        build(data, FORMULA)


def test_borrowing_is_worth_the_controls_that_it_pools():
    """With no covariates and no drift, each external control is one more control."""
    rng, treat = np.random.default_rng(0), np.repeat([1, 0, 0], [4000, 2000, 6000])
    data = pd.DataFrame({"y": treat + rng.normal(size=12_000), "treat": treat})
    model = build(data.assign(in_trial=data.index < 6000), "y ~ treat | 1", population="trial")
    pooled, cautious, none = (model.combine(max_drift=d) for d in (0, 0.02, 5))
    assert pooled.borrowed_controls == pytest.approx(6000, rel=0.07)
    assert pooled.ate == pytest.approx(data.groupby("treat")["y"].mean().diff().iloc[1], abs=2e-3)
    assert none.borrowed_controls < 5 < cautious.borrowed_controls < 0.7 * 6000
    assert_allclose(none.conf_int(), model.fit_known_drift().conf_int(), atol=1e-3)
    assert "Borrowing is worth" in text(pooled) and "Trial only" in text(pooled)


@pytest.mark.parametrize("population", ["trial", "both"])
def test_the_cohorts_rows_say_that_they_assume_no_drift(data, population):
    rows = build(data, population=population).bounds(2, 0.15).estimates().set_index("estimator")
    assert (rows.loc[["lower bound", "cohort only"], "max_drift"] == 0).all()
    assert ("anchored" in rows.index) == (population == "both")
    assert rows.loc["combined", "max_drift"] == 0.15
