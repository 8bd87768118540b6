"""Formulas that fill gaps or test for them give what the same columns, made beforehand, give."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import build, text, tolerates

import drifttransport as dt
from validation.censoring import simulate


@pytest.fixture
def data():
    """Simulated rows with gaps, on an index that is not their order."""
    data = simulate("loss follows prognosis", 0, 900)
    row = data.index
    return data.assign(
        death=data["time"].where(data["event"] == 1),
        seen=data["time"].where((data["event"] == 0) & (row % 41 > 0)),
        y=data["time"].mask(row % 7 == 0),
        z=data["x"].mask(row % 5 == 0),
        other=data["entry"].mask(row % 2 == 0),
        site=pd.Series(np.where(data["region"], "north", "south")).mask(row % 6 == 0),
        count=pd.Series(row % 4, dtype="Int64").mask(row % 9 == 0),
    ).set_axis(row[::-1] * 3)


def beforehand(data, formula, *calls):
    """The formula and frame with those calls as plain columns."""
    for j, call in enumerate(calls):
        data = data.assign(**{f"made{j}": eval(call, {"np": np, "pd": pd}, dict(data.items()))})
        formula = formula.replace(call, f"made{j}")
    return data, formula


@pytest.mark.parametrize(
    ("formula", "calls"),
    [
        ("Surv(death.fillna(seen), event) ~ treat | x", ["death.fillna(seen)"]),
        ("Surv(time, death.notna()) ~ treat | x", ["death.notna()"]),
        ("Surv(time, ~pd.isna(death)) ~ treat | x", ["pd.isna(death)"]),
        ("y.fillna(0) ~ treat | x", ["y.fillna(0)"]),
        ("I(y.fillna(other) > 1) ~ treat | x", ["y.fillna(other)"]),  # both may be missing
        ("time ~ treat | z.fillna(0) + z.isna()", ["z.fillna(0)", "z.isna()"]),
        ("time ~ treat | np.where(z.isna(), entry, z)", ["np.where(z.isna(), entry, z)"]),
        ("time ~ treat | bs(z.fillna(z.median()), df=4) | 1", ["z.fillna(z.median())"]),
        (
            "time ~ treat | site.fillna('blank') + z.fillna(other)",
            ["site.fillna('blank')", "z.fillna(other)"],
        ),
        ("time ~ treat | C(count.fillna(9))", ["count.fillna(9)"]),
        ("time ~ treat | z + z.fillna(0):entry", ["z.fillna(0)"]),
    ],
)
@pytest.mark.parametrize("missing", ["drop", "weight", "impute"])
@tolerates("DataWarning", "OverlapWarning")
def test_it_is_the_column_made_beforehand(data, formula, calls, missing):
    before, options = data.copy(), {"missing": missing, "eval_env": {"np": np, "pd": pd}}
    options |= {"horizon": 2} if "Surv" in formula else {}
    options |= {"n_imputations": 2} if missing == "impute" else {}
    found, expected = (
        build(*a, **options) for a in ((data, formula), beforehand(data, formula, *calls))
    )
    draws_differ = missing == "impute" and "z.fillna(other)" in calls
    tolerance = 0.1 if draws_differ else 1e-8
    assert_allclose(*(m.combine().conf_int() for m in (found, expected)), rtol=tolerance)
    checks = [m.diagnostics() for m in (found, expected)]
    assert checks[0].nobs == checks[1].nobs
    pd.testing.assert_frame_equal(data, before)


@tolerates("MissingDataWarning")
def test_new_rows_are_filled_alike_unless_that_takes_other_rows(data):
    formula, calls = (
        "time ~ treat | z.fillna(other) + site.fillna('blank')",
        ["z.fillna(other)", "site.fillna('blank')"],
    )
    made, plain = beforehand(data, formula, *calls)
    fit = pickle.loads(pickle.dumps(build(data, formula).fit(n_boot=0)))
    expected = build(made, plain).fit(n_boot=0).predict(made.iloc[:31])
    assert_allclose(fit.predict(data.iloc[:31]), expected)
    assert_allclose(
        fit.predict(data.iloc[[30]].assign(other=1)),
        build(made, plain).fit(n_boot=0).predict(made.iloc[[30]].assign(made0=1)),
    )
    assert expected.isna().sum() == 4
    fit = build(data, "time ~ treat | z.fillna(z.mean())").fit(n_boot=0)
    assert_allclose(fit.predict(data.iloc[1:4]), fit.predict().iloc[1:4])
    with pytest.raises(dt.FormulaError, match="Fill in 'z' there first"):
        fit.predict(data.iloc[:4])


def test_a_source_that_never_had_the_column_is_not_filled_in(data):
    absent = data.assign(**{n: data[n].where(data["in_trial"]) for n in ("y", "z", "death")})
    with pytest.raises(dt.DataError, match="has no values in the cohort"):
        build(absent, "time ~ treat | z.fillna(0)")
    for left, options in (("y.fillna(0)", {}), ("Surv(time, death.notna())", {"horizon": 2})):
        assert "so this is the trial's answer" in text(
            build(absent, f"{left} ~ treat | x", **options).combine()
        )


def test_summaries_and_subgroups_read_the_filled_column(data):
    made, _ = beforehand(data, "", "y.fillna(0)", "z.fillna(0)")
    found = []
    for y, z in (("y.fillna(0)", "z.fillna(0)"), ("made0", "made1")):
        formula, target = f"{y} ~ treat | {z}", dt.Moments(500, {z: 0.2})
        matched = dt.DriftTransport.from_formula(formula, made.query("in_trial"), target=target)
        groups = build(made, formula).subgroups(f"I({z} > 0)").estimates()["estimate"]
        found.append([matched.fit_known_drift().ate, *groups])
    assert_allclose(*found)


def test_the_outcome_is_no_covariate_however_it_is_filled(data):
    with pytest.raises(dt.FormulaError, match="outcome 'y' is also among the covariates"):
        build(data, "y.fillna(0) ~ treat | y.fillna(1)")


@pytest.mark.parametrize("term", ["I((z > 0).fillna(False))", "I(z > 0)", "np.where(region, z, 0)"])
@tolerates("DataWarning")
def test_other_expressions_never_see_a_gap(data, term):
    model = build(data, f"time ~ treat | {term}", eval_env={"np": np})
    assert model.diagnostics().nobs == data["z"].count()
