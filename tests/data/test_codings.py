"""Other tools' codings, calls from R, rounding, and hints that are followed to the letter."""

import _thread
import itertools
import queue
import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, answers, build, text, tolerates

import drifttransport as dt


def risk(data, event):
    return build(data, f"Surv(y, {event}) ~ treat | age", horizon=15).fit_known_drift().ate


@pytest.fixture
def timed(data):
    return data.assign(event=1 * (data.index % 4 > 0))


def test_adams_flag_is_refused_and_its_hint_gives_the_right_risk(timed):
    timed["CNSR"] = 1 - timed["event"]
    with pytest.raises(dt.DataError, match="flag of censoring") as caught:
        risk(timed, "CNSR")
    hint = re.search(r"Surv\(time, (.+?)\) if it marks censoring", str(caught.value))[1]
    assert risk(timed, hint) == risk(timed, "event")


@pytest.mark.parametrize("name", ["censored", "is_censored", "OS_CNSR", "Censor", "alive"])
def test_an_event_named_for_censoring_warns_unless_it_is_spelled_out(timed, name):
    timed[name] = 1 - timed["event"]
    with pytest.warns(dt.DataWarning, match=f"{name!r} is named as a flag of censoring"):
        risk(timed, name)
    for event in (f"~{name}", f"not {name}", f"{name} == 0", f"1 - {name}"):
        assert risk(timed, event) == risk(timed, "event")


def test_cens_is_the_event_in_well_known_trials(timed):
    assert risk(timed.assign(cens=timed["event"]), "cens") == risk(timed, "event")


@pytest.mark.parametrize("codes", [(1, 2), (2, 1), (-1, 1), (5, 1)])
def test_a_ratio_of_two_codes_is_refused(data, codes):
    sick = data["y"] > 16
    data["sick"] = np.where(sick, codes[1], codes[0])
    model = build(data, "sick ~ treat | age")
    assert "the effect is on their mean" in text(model.fit_known_drift())
    for effect in ("ratio", "odds_ratio"):
        with pytest.raises(dt.DataError, match=rf"'sick' is coded.*I\(sick == {codes[1]}\)"):
            model.fit_known_drift(effect=effect)
    found, right = (
        build(data, f"{outcome} ~ treat | age").fit_known_drift(effect="ratio").ate
        for outcome in (f"I(sick == {codes[1]})", "I(y > 16)")
    )
    assert found == right


@pytest.mark.parametrize("labels", [{999: "Not stated"}, {69: "69 or over"}])
def test_a_number_with_value_labels_is_no_factor(data, labels, tmp_path):
    data.astype({"age": "int32"}).to_stata(tmp_path / "d.dta", value_labels={"age": labels})
    with pytest.raises(dt.DataError, match=r"'age'.*convert_categoricals=False"):
        build(pd.read_stata(tmp_path / "d.dta"))
    plain = pd.read_stata(tmp_path / "d.dta", convert_categoricals=False)
    assert_allclose(answers(build(plain)), answers(build(data)))
    with pytest.warns(dt.DataWarning, match="value labels"):  # as read_spss gives it
        build(data.astype({"age": "category"}))


def test_numbered_sites_and_short_scales_are_factors(data):
    data["centre"] = pd.Categorical(data.index % 25 + 1)
    data["stage"] = pd.Categorical(data.index % 4 + 1, ordered=True)
    assert len(build(data, "y ~ treat | centre + stage").drift_names) == 1 + 24 + 3


@pytest.mark.parametrize("column", ["y", "age", "treat"])
def test_statas_missing_values_are_missing(data, column, tmp_path):
    data[column] = data[column].where(data.index % 40 > 0)
    data.to_stata(tmp_path / "d.dta")
    read = pd.read_stata(tmp_path / "d.dta", convert_missing=True)
    assert_allclose(answers(build(read)), answers(build(data)))


@pytest.mark.parametrize(
    ("code", "dtype", "origin"),
    [
        (-(2**31), "int32", "R's integer NA"),
        (-(2**31), "Int32", "R's integer NA"),
        (-(2**31), "float64", "R's integer NA"),
        (-(2**63), "int64", "bit64"),
        (2.0**127, "float32", "Stata"),
        (2.0**1023, "float64", "Stata"),
        (-np.finfo(float).max, "float64", "SPSS"),
    ],
)
def test_numbers_that_other_programs_store_for_missing(data, code, dtype, origin):
    gap = data.index % 40 == 0
    coded = data.assign(age=pd.Series(np.where(gap, code, data["age"])).astype(dtype))
    with pytest.warns(dt.DataWarning, match=f"'age' has .*{origin}"):
        model = build(coded)
    assert_allclose(answers(model), answers(build(data[~gap])))
    with pytest.warns(dt.MissingDataWarning):
        assert (model.fit_known_drift().predict(coded).isna() == gap).all()


@pytest.mark.parametrize(
    ("formula", "options", "mark"),
    [
        ("y ~ treat | label", {}, "NA"),
        ("y ~ treat | C(label)", {}, "#N/A"),
        ("y ~ treat | age", {"groups": "label"}, "nan"),
        ("y ~ I(label == 'west') | age", {}, "NA"),
        ("I(label == 'west') ~ treat | age", {}, "Unknown"),
    ],
)
def test_text_for_missing_warns_wherever_it_is_used(data, formula, options, mark):
    data["label"] = data["site"].where(data.index % 10 > 0, mark)
    with pytest.warns(dt.DataWarning, match=f"'label' has the (text|label) '{mark}'"):
        build(data, formula, **options)


@pytest.mark.parametrize("label", ["None", "Unknown", "na"])
def test_a_covariates_ordinary_labels_are_silent(data, label):
    renamed = data.assign(site=data["site"].replace("east", label))
    assert build(renamed).fit_known_drift().ate == pytest.approx(build(data).fit_known_drift().ate)


def without_a_caller(function, *arguments):
    """Call from a thread that has no Python frame, as R does."""
    found = queue.Queue()
    _thread.start_new_thread(list, (map(found.put, itertools.starmap(function, [arguments])),))
    return found.get(timeout=30)


def test_calls_need_no_python_caller(data):
    model = without_a_caller(dt.DriftTransport.from_formula, FORMULA, data, "in_trial")
    found = without_a_caller(model.subgroups, "I(age > 50)")
    pd.testing.assert_frame_equal(found.estimates(), model.subgroups("I(age > 50)").estimates())
    assert without_a_caller(getattr, found, "model") is model


def test_whole_doubles_are_whole_numbers(data):
    def summary(kind):
        sieve = dt.Sieve(smoothness=kind(2), pieces=kind(2), degree=kind(1))
        options = {"split": kind(3), "random_state": kind(1), "eval_env": kind(0)}
        model = build(data, "y ~ treat | age", sieve=sieve, **options)
        return text(model.fit(n_boot=kind(4), n_jobs=kind(1)), digits=kind(2))

    assert summary(float) == summary(int)
    with pytest.raises(ValueError, match="whole number"):
        build(data, split=2.5)


def test_no_hint_guesses_the_treated_arm(data):
    with pytest.raises(dt.DataError, match="treated='drug' or treated='placebo'"):
        build(data.assign(treat=np.where(data["treat"], "drug", "placebo")))


def test_the_hint_for_a_difference_keeps_the_other_terms(data):
    with pytest.raises(dt.FormulaError, match=r"write I\(age - flag\)"):
        build(data, "y ~ treat | site + age - flag")


def test_rounding_neither_splits_a_level_nor_hides_a_binary_outcome(data):
    data["dose"] = data["flag"] * np.where(data.index % 2, 0.3, 0.1 + 0.2)
    with pytest.raises(dt.DataError, match="differ only by rounding"):
        build(data, "y ~ treat | C(dose)")
    data["pre"] = data["age"] / 7
    data["post"] = data["pre"] + (data["y"] > 16)
    changed, binary = (build(data, f"{y} ~ treat | age") for y in ("post - pre", "I(y > 16)"))
    assert_allclose(answers(changed), answers(binary))
    with pytest.raises(dt.DataError, match="constant"):
        build(data.assign(post=data["pre"] + 0.1), "post - pre ~ treat | age")


@tolerates("SmallSampleWarning")
def test_no_events_give_no_ratio_and_no_evidence_of_a_difference(data):
    data["sick"] = (data["y"] > 16) & (data["age"] > 25)
    model = build(data, "sick ~ treat | age")
    with pytest.raises(dt.DataError, match=r"subgroup True.*control arm has no events"):
        model.subgroups("I(age <= 25)", effect="ratio")
    model = build(data.assign(sick=data["sick"] & data["treat"]), "sick ~ treat | age")
    with pytest.raises(dt.DataError, match="control arm is 0, as when it has no events"):
        model.fit_known_drift(effect="ratio")
    assert model.diagnostics().arm_check["pvalue"]["control"] == pytest.approx(1)
    exact = build(data.assign(y=data["age"] / 10)).fit_known_drift()
    assert (exact.ate, exact.ate_se) == (0, 0) and np.isnan(exact.pvalues["ATE"])


@pytest.mark.parametrize("method", ["fit", "fit_path", "bounds", "diagnostics", "fit_unconfounded"])
def test_a_result_and_its_summary_give_each_warning_once(data, method):
    arguments = {"fit": [8], "fit_path": [[1, 8]], "bounds": [8]}.get(method, [])
    data["age"] = data["age"].where(data["in_trial"] == 0, data["age"].clip(30, 55))
    call = getattr(build(data), method)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (partial(call, n_boot=5) if "fit" in method else call)(*arguments).summary()
    texts = [str(warning.message) for warning in caught]
    assert len(texts) == len(set(texts)) and sum("trial's range" in t for t in texts) == 1
