import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, answers, build, text, tolerates

import drifttransport as dt


def test_dropped_rows_are_counted_by_source(data):
    trial, cohort = data.index[data["in_trial"] == 1], data.index[data["in_trial"] == 0]
    holes = data.astype({"in_trial": float})
    holes.loc[trial[:2], "y"] = np.nan
    holes.loc[[trial[2], cohort[0]], "site"] = None
    holes.loc[cohort[1], "in_trial"] = np.nan
    model = build(holes)
    assert_allclose(answers(model), answers(build(holes.dropna())))
    summary = text(model.fit(n_boot=0))
    assert "Dropped, trial / cohort: 3 / 1" in summary
    assert "trial 3, cohort 1, unknown source 1" in summary


@pytest.mark.parametrize("name", ["y", "treat", "age", "in_trial"])
@pytest.mark.parametrize("source", [0, 1])
def test_missing_raise_names_the_column_and_rows(data, name, source):
    row = data.index[data["in_trial"] == source][0]
    data[name] = data[name].where(data.index != row)
    with pytest.raises(dt.DataError, match=rf"'{name}' is missing in 1 row \(index {row}\)"):
        build(data, missing="raise")


@pytest.mark.parametrize("name", ["y", "treat"])
@tolerates("DataWarning")
def test_cohort_rows_without_a_response_stay_where_it_is_not_needed(data, name):
    holes = data.assign(**{name: data[name].where((data["in_trial"] == 1) | (data["age"] < 60))})
    model = build(holes)
    assert model.fit_known_drift().ate == pytest.approx(build(data).fit_known_drift().ate)
    assert model.diagnostics().nobs == len(data)
    assert_allclose(answers(model)[1:7], answers(build(holes.dropna()))[1:7])
    lost, fit = holes[name].isna().sum(), model.fit(n_boot=0)
    assert fit.nobs == len(data) - lost and f"Dropped {lost} cohort rows" in text(fit)


@pytest.mark.parametrize("split", ["none", 3])
def test_a_cohort_with_covariates_only(data, split):
    trial, cohort = (
        data.query("in_trial == 1"),
        data.query("in_trial == 0")[["age", "flag", "site"]],
    )
    options = {"target": cohort, "missing": "raise", "split": split, "random_state": 0}
    model = dt.DriftTransport.from_formula(FORMULA, trial, **options)
    fit = model.fit_known_drift()
    tolerance = 1e-9 if split == "none" else 0.2
    assert fit.ate == pytest.approx(build(data).fit_known_drift().ate, abs=tolerance)
    assert f"Cohort rows: {len(cohort)}" in text(fit)
    assert list(model.diagnostics().balance) == ["before", "after"]
    assert "cohort_propensity" not in model.nuisance_frame()
    calls = {"fit": (), "fit_path": ([1],), "bounds": (2,)}
    for name in (*calls, "fit_unconfounded", "test_homogeneity"):
        with pytest.raises(dt.DataError, match=rf"{name}\(\) needs the cohort's outcome 'y' and"):
            getattr(model, name)(*calls.get(name, ()))
