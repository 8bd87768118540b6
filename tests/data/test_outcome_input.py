"""Dropout, times to event and arms of several, as they reach the sample."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import FORMULA, answers, build

import drifttransport as dt
from drifttransport.data.survival import check_horizon
from drifttransport.source import Source

NAN = np.nan
SURV = "Surv(days, died) ~ treat | age"


def design(*args, **options):
    return build(*args, **options)._study.design


def in_frame_order(design, values):
    return values[design.positions.argsort()]


def notes(design):
    return " ".join(note.text for note in design.findings)


@pytest.fixture
def timed(data):
    rng = np.random.default_rng(1)
    return data.assign(days=rng.exponential(10, len(data)), died=rng.integers(2, size=len(data)))


def test_weighting_keeps_rows_that_lack_only_the_outcome(data):
    trial, cohort = data.index[data["in_trial"] == 1], data.index[data["in_trial"] == 0]
    data = data.astype(dict.fromkeys(["age", "treat"], float))
    data.loc[[*trial[:5], *cohort[:3]], "y"] = NAN
    data.loc[[trial[0], cohort[0]], "age"] = NAN
    data.loc[[trial[1], cohort[1]], "treat"] = NAN
    kept = design(data, missing="weight")
    assert kept.sample.dropout and (kept.flow.dropped.trial, kept.flow.dropped.cohort) == (2, 1)
    assert set(kept.positions[np.isnan(kept.sample.outcome)]) == {*trial[2:5], *cohort[1:3]}
    assert "'y'" not in notes(kept)
    dropped = design(data)
    assert not dropped.sample.dropout and dropped.flow.dropped.trial == 5
    assert "missing='weight' keeps the 3 " in notes(dropped)
    assert "weight" not in notes(design(data.drop(trial[2:5])))


def test_checks_of_the_outcome_see_past_its_gaps(data):
    gaps = data.index % 20 == 0
    assert design(
        data.assign(y=data["flag"].mask(gaps)), "y ~ treat | age", missing="weight"
    ).sample.levels == (0, 1)
    for y, message in (
        (np.where(gaps, NAN, 3), r"constant \(3\)"),
        (data["age"].mask(gaps), "'age' equals the outcome"),
        (data["y"].mask(data["treat"] == 1), "every treated row of the trial"),
    ):
        with pytest.raises(dt.DataError, match=message):
            build(data.assign(y=y), missing="weight")


@pytest.mark.parametrize(
    ("survival", "expected", "levels", "label"),
    [
        ("risk", [1, NAN, 1, 0, 0, 0, 1, NAN, NAN], (0, 1), "died by days = 8"),
        ("rmst", [3, NAN, 8, 8, 8, 8, 0, NAN, NAN], None, "min(days, 8)"),
    ],
)
def test_the_outcome_at_the_horizon(timed, survival, expected, levels, label):
    timed = timed.astype({"died": float})
    timed.loc[:8, "days"] = [3, 3, 8, 8, 9, 9, 0, NAN, 3]
    timed.loc[:8, "died"] = [1, 0, 1, 0, 1, 0, 1, 1, NAN]
    found = design(timed, SURV, horizon=8, survival=survival, missing="weight")
    assert_array_equal(in_frame_order(found, found.sample.outcome)[:9], expected)
    follow_up = in_frame_order(found, found.sample.follow_up)
    assert_array_equal(follow_up[:9], [3, 3, 8, 8, 8, 8, 0, NAN, NAN])
    assert found.sample.levels == levels
    outcome = found.outcome
    assert (outcome.name, outcome.kind.value, outcome.horizon) == (label, survival, 8)


def test_ways_to_write_a_time_to_event(timed):
    expected = design(timed, SURV, horizon=8, missing="raise").sample
    assert len(expected) == len(timed) and not expected.dropout
    timed = timed.assign(status=timed["died"].map({0: "alive", 1: "dead"}), end=timed["days"] * 2)
    models = [
        build(timed, f"{left} ~ treat | age", horizon=8)
        for left in (
            'Surv(days, status == "dead")',
            "Surv(event=died, time=days)",
            "survival::Surv(end / 2,\n event = (died > 0) | (days < 0), type='right')",
        )
    ]
    arrays = (timed[name].to_numpy() for name in ("days", "treat", "age", "in_trial"))
    models.append(dt.DriftTransport(*arrays, event=timed["died"].to_numpy(), horizon=8))
    for model in models:
        assert_array_equal(model._study.design.sample.outcome, expected.outcome)
        assert_array_equal(model._study.design.sample.follow_up, expected.follow_up)


def test_a_cohort_needs_no_times(timed):
    trial, cohort = timed.query("in_trial == 1"), timed.query("in_trial == 0")[["age", "treat"]]
    sample = design(trial, SURV, None, target=cohort, horizon=8, missing="raise").sample
    assert len(sample) == len(timed) and np.isnan(sample.follow_up[sample.cohort]).all()


@pytest.mark.parametrize(
    ("left", "options", "message"),
    [
        ("Surv(days - 1, died)", {"horizon": 5}, "'days - 1' is negative"),
        ("Surv(days, died + 1)", {"horizon": 5}, "values 1.*2.*but not 0.*censored="),
        ("Surv(days, site)", {"horizon": 5}, "censored=.*cause="),
        ("Surv(days, died)", {}, "needs horizon="),
        ("Surv(days, died)", {"horizon": 0}, "horizon must"),
        ("Surv(days, died)", {"horizon": 5, "survival": "hazard"}, "survival must"),
        ("Surv(days, died)", {"horizon": 1e-9}, "constant.*horizon="),
        ("y", {"horizon": 5}, r"Surv\(time, event\)"),
        ("y", {"survival": "rmst"}, r"Surv\(time, event\)"),
        ("Surv(y, days, died)", {"horizon": 5}, "right censoring"),
        ("Surv(y, time2=days)", {"horizon": 5}, "right censoring"),
        ("Surv(days)", {"horizon": 5}, r"Write Surv\(time, event\)"),
        ("Surv(age, died)", {"horizon": 5}, "'age' is also among"),
    ],
)
def test_times_to_event_that_are_refused(timed, left, options, message):
    with pytest.raises(ValueError, match=message):
        build(timed, f"{left} ~ treat | age", **options)


@pytest.mark.parametrize("dtype", ["float64", "float32", "int64"])
def test_the_latest_horizon_can_be_typed_back(timed, dtype):
    timed = timed.astype({"days": dtype})
    with pytest.raises(dt.DataError, match="past the longest follow-up") as caught:
        build(timed, SURV, horizon=1000)
    latest = float(re.search(r"horizon=(.*)\.$", str(caught.value)).group(1))
    assert latest == timed.groupby(["in_trial", "treat"])["days"].max().min()
    found = design(timed, SURV, horizon=latest)
    short = ~(found.sample.cell(Source.COHORT, 1) & (found.sample.follow_up > 4))
    with pytest.raises(dt.DataError, match="cohort's treated arm"):
        check_horizon(found.take(np.flatnonzero(short)))


def test_two_arms_of_three(data):
    arm = data["treat"].map({0: "placebo", 1: "drug"}).mask(data.index % 3 == 0, "other")
    three = data.assign(treat=arm, y=data["y"].mask(arm == "other"))
    model = build(three, treated="drug", control="placebo", missing="raise")
    assert_allclose(answers(model), answers(build(data[arm != "other"])))
    found, counts = model._study.design, data["in_trial"][arm == "other"].value_counts()
    assert (found.flow.excluded.trial, found.flow.excluded.cohort) == (counts[1], counts[0])
    assert f"trial {counts[1]}, cohort {counts[0]}. The population is now" in notes(found)
    assert all(note.category is None for note in found.findings)
    in_trial_only = three[(arm != "other") | (data["in_trial"] == 1)]
    assert "population" not in notes(design(in_trial_only, treated="drug", control="placebo"))
    for options, message in (
        ({"treated": "drug"}, "has 3.*control="),
        ({"control": "drug"}, "needs treated="),
        ({"treated": "drug", "control": "drug"}, "two different arms"),
        ({"treated": "drug", "control": "sham"}, "control='sham' does not occur"),
    ):
        with pytest.raises(ValueError, match=message):
            build(three, **options)


def test_picking_arms_keeps_a_cohort_without_treatments(data):
    trial = data.query("in_trial == 1").assign(treat=lambda d: d.index % 3)
    cohort = pd.DataFrame(data.query("in_trial == 0")[["age", "flag", "site"]])
    found = design(trial, FORMULA, None, target=cohort, treated=2, control=0)
    assert found.flow.dropped.cohort == 0
    assert_array_equal(
        found.sample.treatment[found.sample.trial], trial.query("treat != 1").treat / 2
    )
