"""Options taken together. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from support import tolerates

import drifttransport as dt

build, TABLE = dt.DriftTransport.from_formula, dt.Moments(n=300, means={"x": 0.2})


def sources(n, seed=0):
    """z drives the cohort's treatment, and the effect is 1 + z."""
    rng, in_trial = np.random.default_rng(seed), np.arange(n) < n / 2
    x, z = rng.normal(size=n) + 0.3 * ~in_trial, rng.normal(size=n)
    treat = rng.binomial(1, np.where(in_trial, 0.5, expit(0.4 * x + 1.5 * z)))
    ends, lost = rng.exponential(2 * np.exp(-0.3 * x)), rng.exponential(4, n)
    columns = {"y": x + z + treat * (1 + z) + rng.normal(size=n), "treat": treat, "x": x, "z": z}
    columns |= {"time": np.minimum(ends, lost), "event": ends < lost, "site": np.arange(n) % 20}
    return pd.DataFrame({**columns, "in_trial": in_trial})


@pytest.mark.parametrize(("population", "arm"), [("treated", 1), ("untreated", 0)])
def test_the_drift_covers_a_choice_of_treatment_by_the_cohorts_own_terms(population, arm):
    data = sources(20_000)
    shift = data.query("~in_trial and treat == @arm")["z"].mean()
    data["z"] = data["z"].mask(data["in_trial"])
    model = build("y ~ treat | x", data, "in_trial", cohort_only="z", population=population)
    found = model.combine()
    low, high = found.conf_int().loc["ATE"]
    assert low < 1 + shift < high and found.max_drift == pytest.approx(abs(shift), abs=0.04)
    assert "counts as drift" in " ".join(str(model.fit_known_drift().summary()).split())


def test_curves_for_summaries_are_read_at_the_trials_few_events():
    trial = sources(160).query("in_trial")
    found = build("Surv(time, event) ~ treat | x", trial, target=TABLE, horizon=1).curves()
    assert_allclose(found.times, [*np.sort(trial.query("event and time < 1")["time"]), 1])


@pytest.mark.parametrize("missing", ["drop", "impute"])
@tolerates("DataWarning")
def test_with_summaries_a_subset_picks_the_trials_rows(missing):
    trial = sources(600).query("in_trial")
    trial = trial.assign(x=trial["x"].mask(trial.index % 7 == 0))
    options = {"target": TABLE, "missing": missing, "n_imputations": 2, "random_state": 0}
    chosen = build("y ~ treat | x", trial, subset=lambda d: d["site"] < 12, **options)
    alone = build("y ~ treat | x", trial.query("site < 12"), **options)
    assert_allclose(chosen.combine().conf_int(), alone.combine().conf_int())


def test_a_classifier_with_the_trials_own_terms_gives_a_curve_before_any_event():
    model = build(
        "Surv(time, event) ~ treat | x",
        sources(600).assign(w=lambda d: 1 + d["site"]),
        "in_trial",
        weights="w",
        horizon=1,
        trial_only="z",
        learner=dt.Learners(outcome=LogisticRegression()),
        split=2,
        random_state=0,
    )
    arms = model.curves([0.001, 0.01, 0.03], np.inf, 0.1).arms
    assert arms["estimate"].between(0, 0.1).all()


@tolerates("RefutedWarning")
def test_the_paragraph_says_how_gaps_censoring_and_the_survey_were_handled():
    data = sources(600)
    gappy = data.assign(
        x=data["x"].mask(data.index % 7 == 0),
        time=data["time"].mask(data.index % 11 == 0),
        event=data["event"] * (1 + (data["site"] < 4)),
        w=1 + data["site"] % 2,
    )
    options = {"weights": "w", "groups": "site", "missing": "impute", "n_imputations": 2}
    model = build("Surv(time, event) ~ treat | x", gappy, "in_trial", horizon=1, cause=1, **options)
    plain = build("y ~ treat | x", data, "in_trial", missing="weight")
    full, bare = (m.combine(1.5, 0.1).describe() for m in (model, plain))
    for words in ("2 imputations", "were missing", "censoring", "competing", "in w.", "by site"):
        assert words in full and words not in bare
