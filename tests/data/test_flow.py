"""Rows that leave the analysis are counted once, under their real reason. Simulated data."""

import numpy as np
import pandas as pd
import pytest
from support import build, simulated, text

import drifttransport as dt
from drifttransport.findings.rows import Counts


def flow_of(model):
    return model._study.design.flow


@pytest.fixture
def data():
    frame = simulated(900).reset_index(drop=True)
    return frame.assign(w=1.0, keep=True, in_trial=frame["in_trial"].astype(float))


def test_each_row_is_counted_under_the_first_reason_that_applies(data):
    chance = np.random.default_rng(0).random((5, len(data)))
    marks = dict(zip(["subset", "arm", "weight", "source", "age"], chance < 0.05, strict=True))
    data["keep"] = ~marks["subset"]
    data["treat"] = data["treat"].mask(marks["arm"], 2)
    data["w"] = data["w"].mask(marks["weight"], 0)
    data["age"] = data["age"].mask(marks["age"])
    data["in_trial"] = data["in_trial"].mask(marks["source"] & ~marks["arm"])
    model = build(data, subset=lambda d: d["keep"], treated=1, control=0, weights="w")

    reason = np.select(list(marks.values()), range(5), 5)
    expected = pd.crosstab(reason, data["in_trial"].fillna(-1))[[1, 0, -1]].to_numpy()
    found = flow_of(model).to_frame()
    assert list(found["kind"]) == ["given", *["excluded"] * 3, *["dropped"] * 2, "analysed"]
    counts = found[["trial", "cohort", "unknown"]].to_numpy()
    assert (counts[1:] == expected).all()
    assert (counts[0] == expected.sum(axis=0)).all()
    assert flow_of(model).analysed.total == model.nobs


@pytest.mark.parametrize("how", [{"subset": lambda d: d["keep"]}, {"weights": "w"}])
def test_excluded_rows_may_lack_anything(data, how):
    outside = data.index % 3 == 0
    data = data.assign(keep=~outside, w=1.0 * ~outside, event=1 * (data.index % 2))
    data.loc[outside, "age"] = np.nan
    data.loc[outside & (data["event"] == 0), "y"] = np.nan
    formula = "Surv(y, event) ~ treat | age"
    model = build(data, formula, horizon=16, missing="raise", **how)
    assert flow_of(model).dropped.total == 0
    assert flow_of(model).excluded.total == 300
    alone = build(data[~outside], formula, horizon=16)
    assert model.fit_known_drift().ate == pytest.approx(alone.fit_known_drift().ate)


def test_blank_weights_are_excluded_and_many_are_questioned(data):
    blank = (data["in_trial"] == 0) & (data.index % 2 == 0)
    with pytest.warns(dt.DataWarning, match="with no weight in 'w'.*a weight of 0"):
        model = build(data.assign(w=data["w"].mask(blank)), weights="w")
    assert flow_of(model).excluded == Counts(cohort=blank.sum())
    advised = build(data.assign(w=data["w"].mask(blank, 0)), weights="w")
    assert advised.fit_known_drift().ate == model.fit_known_drift().ate


def test_a_third_source_outside_the_subset_is_neither(data):
    source = np.where(data["in_trial"] == 1, "rct", "registry")
    data["in_trial"] = np.where(data.index < 50, "pilot", source)
    model = build(data, trial="rct", subset=lambda d: d["in_trial"] != "pilot")
    assert flow_of(model).excluded == Counts(unknown=50)


def test_a_method_that_needs_the_cohorts_outcomes_adds_a_step(data):
    lost = data.index[data["in_trial"] == 0][:7]
    data.loc[lost, "y"] = np.nan
    model = build(data)
    assert flow_of(model).dropped.total == 0
    assert flow_of(model.bounds(1.5)).dropped == Counts(cohort=7)


def test_summaries_count_their_people(data):
    trial = data[data["in_trial"] == 1]
    table = dt.Moments(n=250, means={"age": 45})
    model = build(trial, "y ~ treat | age", None, target=table, subset=lambda d: d["age"] > 30)
    assert flow_of(model).analysed == Counts(trial=(trial["age"] > 30).sum(), cohort=250)
    assert flow_of(model).excluded == Counts(trial=(trial["age"] <= 30).sum())


@pytest.mark.parametrize(
    "rule", [lambda d: d["sick"], lambda d: d.sick == 1, lambda d: ~d["sick"], lambda d: d["n"] > 0]
)
def test_a_subset_on_a_column_of_one_source_names_it(data, rule):
    trial = pd.concat([data[data["in_trial"] == 1]] * 4)  # over a thousand leading gaps
    cohort = data[data["in_trial"] == 0].assign(sick=lambda d: d.index % 2 == 0, n=1)
    with pytest.raises(dt.DataError, match=r"subset=.* reads '(sick|n)'.*isna\(\)"):
        build(trial, source=None, target=cohort, subset=rule)


def test_the_advice_for_such_a_subset_gives_the_domains_effect(data):
    trial = data[data["in_trial"] == 1]
    cohort = data[data["in_trial"] == 0].assign(sick=lambda d: d.index % 2 == 0)
    advised = build(
        trial, source=None, target=cohort, subset=lambda d: d["sick"].isna() | (d["sick"] == 1)
    )
    by_hand = build(trial, source=None, target=cohort[cohort["sick"]])
    assert advised.fit_known_drift().ate == pytest.approx(by_hand.fit_known_drift().ate)


@pytest.mark.parametrize("options", [{}, {"trial": 1}])
def test_a_subset_that_empties_a_source_is_blamed(data, options):
    with pytest.raises(dt.DataError, match="subset= keeps none of the trial's"):
        build(data, subset=data["in_trial"] == 0, **options)


@pytest.mark.parametrize(
    ("column", "remedy"),
    [("age", "missing='impute'"), ("y", "only the outcome, pass"), ("treat", "No option keeps")],
)
def test_a_heavy_loss_advises_only_what_would_help(data, column, remedy):
    data[column] = data[column].mask((data["in_trial"] == 1) & (data.index % 4 == 0))
    with pytest.warns(dt.DataWarning, match=remedy):
        result = build(data).fit_known_drift()
    assert "Excluded" not in text(result)
