import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import build, text, tolerates

import drifttransport as dt


def test_balance_and_effective_sizes_by_hand(data):
    model = build(data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = model.diagnostics()
    rows = data.join(model.nuisance_frame())
    trial, cohort = rows.query("in_trial == 1"), rows.query("in_trial == 0")
    odds = 1 / trial["sampling_score"] - 1
    spread = np.sqrt((trial["age"].var(ddof=0) + cohort["age"].var(ddof=0)) / 2)
    means = np.array([trial["age"].mean(), np.average(trial["age"], weights=odds)])
    assert_allclose(
        found.balance.loc["age", ["before", "after"]], (means - cohort["age"].mean()) / spread
    )
    assert (
        abs(found.balance.loc["age", "arms_after"])
        < abs(found.balance.loc["age", "arms_before"]) / 5
    )
    assert found.effective_sizes["effective"].iloc[0] == pytest.approx(
        odds.sum() ** 2 / (odds**2).sum()
    )
    assert found.overlap.loc["Sampling score, cohort", "max"] == cohort["sampling_score"].max()
    assert not found.clipped.any()


def test_poor_overlap_warns_and_rows_outside_the_trial_are_marked(data):
    data["age"] += 40 * (1 - data["in_trial"])
    with pytest.warns(dt.OverlapWarning) as caught:
        found = build(data).diagnostics()
    assert any("outside the trial's range of 'age'" in str(w.message) for w in caught)
    assert found.outside_support[data.query("age > 69").index].all()
    assert found.clipped["sampling score"] > 0 and "WARNING: Poor overlap" in text(found)
    with pytest.warns(dt.OverlapWarning):
        build(data).fit_known_drift()


def test_poor_overlap_of_the_cohorts_arms_warns(data):
    data["age"] += 45 * data["treat"] * (1 - data["in_trial"])
    with pytest.warns(dt.OverlapWarning) as caught:
        build(data).bounds(2)
    assert any("treated arm can hardly speak for" in str(w.message) for w in caught)


@tolerates("AliasedColumnWarning", "SeparationWarning")
def test_a_column_that_is_constant_in_the_cohort_is_balanced_between_its_arms(data):
    data["flag"] *= data["in_trial"]
    balance = build(data).diagnostics().balance.loc["flag"]
    share = data["flag"][data["in_trial"] == 1].mean()
    assert balance["before"] == pytest.approx(share / np.sqrt(share * (1 - share) / 2))
    assert balance["arms_before"] == balance["arms_after"] == 0


@tolerates("DataWarning")
def test_table_one_describes_the_terms_that_were_fitted(data):
    data["code"] = data["site"].map({"east": 1, "north": 2, "west": 3})
    data["bmi"] = np.where(data.index % 10, 20 + data.index % 13, -99)
    data["start"] = pd.Timestamp("2010-01-01") + pd.to_timedelta(5 * data.index, unit="D")
    terms = "relevel(factor(code), ref=2) + ifelse(bmi < 0, 26, bmi) + I(bmi < 0) + start.dt.year"
    table = build(data.iloc[::-1], f"y ~ treat | {terms}").diagnostics().table_one
    trial = data[data["in_trial"] == 1]
    expected = {f"code[{level}]": (trial["code"] == level).mean() for level in (1, 2, 3)}
    expected["ifelse(bmi < 0, 26, bmi)"] = trial["bmi"].replace(-99, 26).mean()
    expected["I(bmi < 0)"] = (trial["bmi"] < 0).mean()
    expected["start.dt.year"] = trial["start"].dt.year.mean()
    assert table["trial_mean"].to_dict() == pytest.approx(expected)


def test_a_comparison_names_the_variable_behind_each_subgroup(data):
    model = build(data.assign(smoker=np.where(data["flag"], "yes", "no")))
    both = dt.compare({name: model.subgroups(name) for name in ("flag", "smoker", "site")})
    drawn = [label.get_text() for label in both.plot_estimates().axes[0].get_yticklabels()]
    for label in ("flag, flag = 1", "smoker, smoker: yes", "site, west"):
        assert label in text(both) and label in drawn
