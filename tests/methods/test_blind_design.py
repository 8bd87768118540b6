"""Diagnostics before any outcome: the flow, the checks and Table 1. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from studies import DATA, DESIGNS, TREATED, TRIAL, blanked, model_of
from support import text, tolerates

import drifttransport as dt

BLIND = "~ treat | age + flag"


@pytest.mark.parametrize("design", DESIGNS)
def test_every_design_gives_the_same_checks_with_no_outcome(design):
    options = {"population": "trial"} if design in ("all_controls", "single_arm") else {}
    expected = DESIGNS[design](**options)().diagnostics()
    blind = DESIGNS[design](formula=BLIND, **options)()
    found = blind.diagnostics()
    for name in ("balance", "weights", "flow", "characteristics", "table_one"):
        assert getattr(found, name).equals(getattr(expected, name))
    assert found.checks.equals(expected.checks.iloc[: len(found.checks)])
    assert found.arm_check.empty and "checks" in text(found)
    assert blind.with_outcome("y").diagnostics().checks.equals(expected.checks)
    assert all(found.plot(which).axes for which in (None, "weights", "flow"))


def test_a_model_with_no_outcome_refuses_every_estimate():
    with pytest.warns(dt.DataWarning, match="'y' is missing in every row"):
        empty = model_of(DATA.assign(y=np.nan))()
    gappy = blanked(DATA, DATA["chance"] < 0.1, "age")
    for model in (empty, model_of(gappy, BLIND, missing="impute", n_imputations=2)()):
        assert model.diagnostics().checks["passed"].all() and "Table 1" in model.report().html
        for method in ("combine", "fit", "fit_known_drift", "test_homogeneity", "nuisance_frame"):
            with pytest.raises(dt.DataError, match=rf"{method}\(\) needs an outcome"):
                getattr(model, method)()


@tolerates("OverlapWarning")
def test_a_check_fails_where_its_warning_is_given():
    data = DATA[~TRIAL | (DATA["age"] < 45)]
    with pytest.warns(dt.OverlapWarning, match="outside the trial's range of 'age'"):
        checks = model_of(data, BLIND)().diagnostics().checks
    row = checks.loc["Share outside the trial's range"]
    assert row["value"] == pytest.approx((data.loc[~TRIAL, "age"] > 45).mean(), abs=0.02)
    assert not row["passed"] and row["threshold"] == 0.1
    assert model_of(DATA)().diagnostics().checks["passed"].all()


def test_external_controls_have_the_weights():
    found = DESIGNS["all_controls"](population="trial")().diagnostics()
    controls = DATA[~TRIAL & ~TREATED]
    assert found.weights.index.equals(controls.index)
    age = np.average(controls["age"], weights=found.weights)
    assert abs(age - DATA.loc[TRIAL, "age"].mean()) < 0.2 and found.weights.std() > 0.1


@pytest.mark.parametrize("missing", ["drop", "impute"])
def test_table_one_is_as_a_journal_prints_it(missing):
    data = blanked(DATA, DATA["chance"] < 0.08, "age")
    options = {"labels": {"age": "Age"}, "value_labels": {"treat": {0: "Placebo", 1: "Aspirin"}}}
    model = model_of(
        data, "~ treat | age + flag + site", missing=missing, n_imputations=2, **options
    )
    table = model().diagnostics().characteristics
    arm = (data.dropna() if missing == "drop" else data).query("in_trial == 1 and treat == 1")
    column = table["Trial, Aspirin"]
    assert column["Participants"] == str(len(arm))
    assert column["flag, n (%)"] == f"{arm['flag'].sum()} ({100 * arm['flag'].mean():.1f})"
    east = arm["site"] == "east"
    assert column["  east"] == f"{east.sum()} ({100 * east.mean():.1f})"
    if missing == "drop":
        assert column["Age, mean (SD)"] == f"{arm['age'].mean():.1f} ({arm['age'].std():.1f})"
    gaps = data["age"].isna().groupby(data["in_trial"]).sum()
    assert table["Missing, trial / cohort"]["Age, mean (SD)"] == f"{gaps[1]} / {gaps[0]}"


def test_the_flow_ends_at_the_rows_that_combine_uses():
    data = blanked(DATA, ~TRIAL & (DATA["chance"] < 0.05), "y")
    model = model_of(data, subset=lambda d: d["age"] < 60)()
    found = model.diagnostics()
    old = (DATA["age"] >= 60).groupby(DATA["in_trial"]).sum()
    assert found.flow.loc["outside the subset", ["trial", "cohort"]].tolist() == [old[1], old[0]]
    assert found.flow.loc["analysed", ["trial", "cohort"]].sum() == model.combine().nobs
    assert f"Excluded, trial / cohort: {old[1]} / {old[0]}" in text(model.combine())
    boxes = [one.get_text() for one in found.plot("flow").axes[0].texts]
    assert f"Excluded: {old[0]}\noutside the subset" in boxes


def test_several_groupings_are_each_ones_own_results():
    model = model_of(DATA, "event ~ treat | age + flag")()
    groupings = ["flag", "I(age > 45)"]
    found = model.subgroups(groupings, benchmark="strongest", effect="ratio")
    for by in groupings:
        own = model.subgroups(by, benchmark="strongest", effect="ratio")
        part = found.estimates().query("grouping == @by").drop(columns="grouping")
        pd.testing.assert_frame_equal(
            part.reset_index(drop=True), own.estimates(), check_dtype=False
        )
        assert found.tests.loc[by, "pvalue"] == own.pvalue == found[by].pvalue
    events = DATA.groupby(["flag", "in_trial"])["event"].sum()
    assert found.counts.iloc[1, -2:].tolist() == [events[1, 1], events[1, 0]]
    ax = found.plot().axes[0]
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names == ["flag", "No", "Yes", "age > 45", "No", "Yes", "All participants"]
    assert f"{events[1, 1]} / {events[1, 0]}" in [one.get_text() for one in ax.texts]
    assert f"{model.combine(effect='ratio').ate:.3f}" in text(found)


def test_a_comparison_gives_each_scale_a_panel_and_takes_tests():
    model = model_of(DATA, horizon=None)()
    outcomes = {
        "y": {},
        "event": {},
        "I(y > 16)": {},
        "Surv(time, ended)": {"horizon": 3, "survival": "rmst"},
    }
    both = dt.compare(
        {y: model.with_outcome(y, **o).fit_known_drift() for y, o in outcomes.items()}
    )
    assert both.estimates()["scale"].tolist()[:3] == ["Average effect: y", *["Risk difference"] * 2]
    assert [len(ax.get_yticks()) for ax in both.plot_estimates().axes] == [1, 2, 1]
    tests = {name: model.test_homogeneity(name, n_rep=1) for name in ("wald", "score")}
    table = dt.compare(tests)
    assert table.estimates()["pvalue"].tolist() == [test.pvalue for test in tests.values()]
    assert f"{tests['score'].theta:.3f}" in text(table) and "theta" not in text(tests["wald"])
    mixed = dt.compare(tests | {"answer": model.combine()})
    assert set(mixed.estimates()["model"]) == {"answer"} and len(mixed.tests()) == 2
