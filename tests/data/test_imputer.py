"""What the imputer gets right, against the complete data. The data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import build, simulated, text, tolerates

import drifttransport as dt
from drifttransport.estimation import imputed as imputed_module
from validation.imputation import DESIGNS, errors


def gappy(n=600):
    data = simulated(n)
    return data.assign(age=data["age"].mask(np.random.default_rng(0).random(n) < 0.3))


def imputed(data, count=4, **options):
    return build(data, missing="impute", n_imputations=count, **options)


@pytest.mark.parametrize("design", DESIGNS)
def test_under_chance_gaps_it_is_unbiased_and_no_worse_than_dropping_rows(design):
    found = pd.DataFrame(errors(0, design, n=12_000, n_imputations=5)).set_index("estimator")
    # In errors of the complete data's own estimate. Dropping rows strays by about 0.7 of one.
    assert (found["imputed"].abs() < 2).all(), found
    assert (found["imputed_se"] < 1.1 * found["dropped_se"]).all(), found


def test_a_square_is_imputed_on_both_sides():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    data = simulated(4000).assign(x=np.where(rng.random(4000) < 0.4, np.nan, x))
    data["y"] = x**2 + rng.normal(0, 0.3, 4000)
    frame = imputed(data, 2, formula="y ~ treat | x + I(x**2)")._study.design.frame
    filled = frame[data["x"].isna()]
    assert np.polyfit(filled["x"] ** 2, filled["y"], 1)[0] == pytest.approx(1, abs=0.05)
    assert (filled["x"] > 0).mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_weak_predictors_give_varied_donors_in_any_units(unit):
    data = simulated(3000).assign(z=np.random.default_rng(1).normal(size=3000))
    gaps = data.index % 2 == 0
    model = imputed(data.assign(z=unit * data["z"].mask(gaps)), formula="y ~ treat | age + z")
    for part in model._study.each:
        filled = part.design.frame["z"][gaps] / unit
        assert filled.nunique() > 600 and filled.std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("keeps_gaps", [False, True])
@tolerates("AliasedColumnWarning", "OverlapWarning", "SeparationWarning")
def test_a_subset_is_applied_within_each_completed_frame(keeps_gaps):
    data = gappy()
    model = imputed(data, subset=lambda d: (d["age"] < 55) | (keeps_gaps & d["age"].isna()))
    frames = [part.design.frame for part in model._study.each]
    assert all((frame["age"][data["age"].isna()] >= 55).mean() > 0.15 for frame in frames)
    by_hand = build([frame[frame["age"] < 55] for frame in frames])
    assert by_hand.combine().ate == pytest.approx(model.combine().ate)
    assert "differ in their rows" in text(by_hand.combine())
    fit = model.fit(n_boot=0)
    assert fit.predict().notna().all() and len(model.nuisance_frame().dropna()) == model.nobs
    for result in (model.subgroups("site", 1.5), model.by_trial("flag"), model.diagnostics()):
        assert "nan" not in text(result)


def test_a_fixed_subset_on_an_imputed_covariate_is_questioned():
    data = gappy()
    with pytest.warns(dt.DataWarning, match="chosen by 'age'.*as a function"):
        imputed(data, subset=(data["age"] < 55) | data["age"].isna())
    assert imputed(data, subset=data["site"] != "west").nobs == (data["site"] != "west").sum()


def test_a_trial_that_never_measured_a_covariate_keeps_its_own_level():
    data = simulated(6000)
    west = (data["in_trial"] == 1) & (data.index % 2 == 0)
    data = data.assign(y=data["y"] + 5 * west, study=np.where(west, "West", "East"))
    gaps = data.assign(age=data["age"].mask(west))
    with pytest.warns(dt.DataWarning, match="'age' was never measured in trial 'West'"):
        model = imputed(gaps, trials="study")
    filled = model._study.design.frame["age"][west]
    assert filled.mean() == pytest.approx(data["age"][west].mean(), abs=1.5)
    advised = imputed(gaps, trials="study", subset=~west).fit_known_drift()
    assert advised.ate == pytest.approx(build(data[~west]).fit_known_drift().ate)


@pytest.mark.parametrize("program", ["mice", "mice with the original", "SAS", "Stata", "target"])
def test_stacked_imputations_equal_their_list(program):
    data = gappy()
    frames = [part.design.frame for part in imputed(data)._study.each]
    expected = build(frames).fit_known_drift()
    number = {"SAS": "_Imputation_", "Stata": "_mi_m"}.get(program, ".imp")
    person = "_mi_id" if program == "Stata" else ".id"
    if program == "Stata":  # its mlong style repeats only the incomplete rows
        frames = [frame[data["age"].isna()] for frame in frames]
    parts = [frame.assign(**{number: k}) for k, frame in enumerate([data, *frames])]
    first = 0 if program in ("mice with the original", "Stata") else 1
    long = pd.concat(parts[first:]).rename_axis(person).reset_index()
    if program == "target":
        found = build(long.query("in_trial == 1"), source=None, target=long.query("in_trial == 0"))
    else:
        found = build(long, source=long["in_trial"].to_numpy())
    fit = found.fit_known_drift()
    assert_allclose([fit.ate, fit.ate_se, fit.nobs], [expected.ate, expected.ate_se, 600])
    if program == "mice":
        one = build(long, subset=lambda d: d[".imp"] == 2).fit_known_drift()
        assert one.ate == pytest.approx(build(frames[1]).fit_known_drift().ate)


def test_imputations_that_are_rebuilt_give_the_answers_of_those_that_are_kept(monkeypatch):
    data = gappy(40_000)
    shift = 40
    options = {"formula": "y ~ treat | I(age - shift)", "eval_env": {"shift": shift}}
    kept = imputed(data, 3, **options)
    monkeypatch.setattr(imputed_module, "KEPT_CELLS", 1)
    rebuilt = imputed(data, 3, **options)
    options["eval_env"]["shift"] = np.nan  # a later change must not reach it
    rebuilt = pickle.loads(pickle.dumps(rebuilt))
    for call in (
        lambda model: model.combine(effect="ratio"),
        lambda model: model.fit_known_drift(0.5),
        lambda model: model.subgroups("I(age > 45)", 1.5, 0.2),
    ):
        found, expected = call(rebuilt).estimates(), call(kept).estimates()
        assert_allclose(found["estimate"], expected["estimate"], rtol=1e-3)
        assert_allclose(found["std_error"], expected["std_error"], rtol=0.02)
