"""Covariates measured in one source only, and stacked trials. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier
from support import build, text, tolerates

import drifttransport as dt

FORMULA, OWN = "y ~ treat | x", {"cohort_only": "z + stage", "trial_only": "v"}


def sources(n=4000, seed=0):
    """z confounds the cohort, and v predicts the outcome. The cohort's effect is 1.5."""
    rng, in_trial = np.random.default_rng(seed), np.arange(n) < n / 2
    x = rng.normal(size=n) + 0.5 * ~in_trial
    z, v = rng.normal(size=n), 0.5 * x + rng.normal(size=n)
    treat = rng.binomial(1, np.where(in_trial, 0.5, expit(0.4 * x + z)))
    y = 5 + x + z + 2 * v + treat * (1 + 0.5 * x + v) + rng.normal(size=n)
    data = pd.DataFrame({"y": y, "treat": treat, "x": x, "in_trial": in_trial})
    stage = pd.Series(rng.choice(["a", "b", "c"], n)).mask(in_trial)
    return data.assign(
        z=np.where(in_trial, np.nan, z), v=np.where(in_trial, v, np.nan), stage=stage
    )


@tolerates("AliasedColumnWarning")
def test_the_cohorts_own_terms_give_the_bounds_of_shared_ones():
    data = sources()
    rng = np.random.default_rng(0)
    filled = data.assign(z=data["z"].fillna(pd.Series(rng.normal(size=len(data)))))
    filled["stage"] = data["stage"].fillna(pd.Series(rng.choice(["a", "b", "c"], len(data))))
    ours, shared = (
        build(data, FORMULA, cohort_only="z + stage"),
        build(filled, FORMULA + " + z + stage"),
    )
    for options in ({}, {"max_r2": 0.1}, {"quantile": "regression"}):
        assert_allclose(ours.bounds(1.5, **options).arms, shared.bounds(1.5, **options).arms, 1e-4)
    assert_allclose(ours.sensitivity().benchmarks, shared.sensitivity().benchmarks, 1e-6)
    assert ours.fit_known_drift().ate == build(data, FORMULA).fit_known_drift().ate
    adjusted, not_adjusted = (build(sources(60_000), FORMULA, **o).bounds(1) for o in (OWN, {}))
    assert abs(adjusted.lower - 1.5) < 3 * adjusted.lower_se < not_adjusted.lower - 2
    assert abs(ours.diagnostics().balance.loc["z", "arms_after"]) < 0.1
    assert ours.nuisance_frame()["cohort_treated"].isna().equals(data["in_trial"])


def test_the_trials_own_terms_by_hand():
    data = sources()
    trial, cohort = data[data["in_trial"]].copy(), data[~data["in_trial"]]
    odds = np.exp(-smf.logit("I(1 * in_trial) ~ x", data).fit(disp=0).fittedvalues)[trial.index]
    chance, means = smf.logit("treat ~ x + v", trial).fit(disp=0).predict(), []
    for arm, own in enumerate((1 - chance, chance)):
        trial["mu"] = smf.ols("y ~ x + v", trial[trial["treat"] == arm]).fit().predict(trial)
        shared = smf.ols("mu ~ x", trial).fit()
        left = (trial["treat"] == arm) / own * (trial["y"] - trial["mu"]) + shared.resid
        means.append(shared.predict(cohort).mean() + odds @ left / len(cohort))
    model = build(data, FORMULA, trial_only="v")
    assert_allclose(model.fit_known_drift().arms["estimate"], means)
    assert model.fit(n_boot=0).baseline == pytest.approx(means[1] - means[0])
    assert model.fit_known_drift().ate_se < 0.65 * build(data, FORMULA).fit_known_drift().ate_se


@pytest.mark.slow
@pytest.mark.parametrize("formula", [FORMULA, "I(y > 6) ~ treat | x"])
@pytest.mark.parametrize("population", ["cohort", "treated"])
@tolerates("OverlapWarning", "SmallSampleWarning")
def test_the_errors_are_the_spread_between_samples(formula, population):
    models = (
        build(sources(700, seed), formula, population=population, **OWN) for seed in range(100)
    )
    rows = pd.concat(m.bounds(1).estimates() for m in models).query(
        "estimator.str.endswith('only')"
    )
    rows = rows.groupby("estimator")
    assert_allclose(rows["std_error"].mean(), rows["estimate"].std(), rtol=0.2)


FOREST = RandomForestClassifier(8, min_samples_leaf=20)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "groups": "site"},
        {"formula": "I(y > 6) ~ treat | x", "learner": dt.Learners(outcome=FOREST), "split": 2},
        {"formula": "Surv(time, event) ~ treat | x", "horizon": 6},
        {"formula": "gappy ~ treat | x", "missing": "weight", "split": "holdout"},
    ],
)
@tolerates("OutsideBoundsWarning")
def test_every_method_runs_or_says_why_not(options):
    data = sources(2000)
    lost, time = np.random.default_rng(0).uniform(0, 30, len(data)), data["y"].abs()
    data = data.assign(w=1 + data.index % 3, site=data.index // 25, gappy=data["y"].mask(lost < 3))
    data = data.assign(time=np.minimum(time, lost), event=time < lost)
    model = build(data, **{"formula": FORMULA, **OWN, **options})
    fit, found = model.fit(1.2, n_boot=4), model.combine()
    results = [
        fit,
        found,
        model.subgroups("I(x > 0)", 1.2),
        model.diagnostics(),
        model.test_homogeneity(),
    ]
    assert all("z + stage" in text(result) for result in results) and not found.refuted
    assert results[-1].pvalue > 0.001 and "also adjusted for z and stage" in found.describe()
    assert fit.get_prediction({"x": [0, 1]}, n_boot=3).se_mean.gt(0).all()
    with pytest.raises(ValueError, match="same covariates"):
        model.fit_unconfounded()


def test_a_column_that_one_source_lacks_is_pointed_to_the_option():
    for column, option in (("z", "cohort_only"), ("v", "trial_only")):
        with pytest.raises(dt.DataError, match=f"'{column}' has no values.*{option}="):
            build(sources(), f"{FORMULA} + {column}")
    with pytest.raises(ValueError, match="lack the cohort_only"):
        build(sources(), FORMULA, cohort_only="z", population="trial")
    data = sources().assign(z=lambda d: d["z"].mask(d.index % 100 == 0))
    assert "missing 'z': cohort 20" in text(build(data, FORMULA, cohort_only="z").combine())


def test_stacked_trials_keep_their_own_allocation():
    """The trial with the higher outcomes treats more, and there is no effect."""
    rng, n = np.random.default_rng(0), 9000
    study, x = np.arange(n) % 3, rng.normal(size=n)
    treat = rng.binomial(1, np.array([0.5, 0.8, 0.5])[study])
    data = pd.DataFrame({"y": x + 2 * (study == 1) + rng.normal(size=n), "treat": treat, "x": x})
    data = data.assign(in_trial=study < 2, study=np.where(study < 2, study, np.nan))
    assert build(data, FORMULA).fit_known_drift().ate > 0.5
    for learner in ("linear", dt.Learners(outcome="1"), dt.Learners(propensity="1")):
        model = build(data, FORMULA, trials="study", learner=learner)
        assert abs(model.fit_known_drift().ate) < 3 * model.fit_known_drift().ate_se < 0.2
    found, plain = (
        build(data, FORMULA, trials="study").by_trial(),
        build(data, FORMULA).by_trial("study"),
    )
    assert_allclose(found.estimates()["estimate"], plain.estimates()["estimate"], atol=1e-7)
    assert not found.summary().warnings


@pytest.mark.parametrize("censoring", ["augmented", "cox"])
@tolerates("OverlapWarning", "SmallSampleWarning")
def test_the_cohorts_own_terms_leave_the_trials_answer_alone(censoring):
    data = dt.datasets.load_breast()
    options = {"horizon": data.horizon, "censoring": censoring}
    shared, own = (
        build(data.data, data.formula, cohort_only=terms, **options).fit_known_drift()
        for terms in (None, data.cohort_only)
    )
    assert (own.ate, own.ate_se) == pytest.approx((shared.ate, shared.ate_se))
