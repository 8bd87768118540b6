"""A column that an arm, a fold or a draw cannot estimate is removed, as in statsmodels."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import build, tolerates

import drifttransport as dt
from drifttransport.source import Source

orders = pytest.mark.parametrize("terms", list(itertools.permutations(["old", "age", "flag"]))[::2])


@pytest.fixture(params=["linear", "logistic"])
def rows(data, request):
    if request.param == "logistic":
        data["y"] = 1 * (data["y"] + np.random.default_rng(0).normal(0, 4, len(data)) > 16.5)
    return data.assign(old=1 * (data["age"] >= 60))


def reference(terms, training, new):
    family = sm.families.Binomial() if new["y"].nunique() == 2 else sm.families.Gaussian()
    return smf.glm(f"y ~ {' + '.join(terms)}", training, family=family).fit().predict(new)


def treated(rows):
    return rows.query("in_trial == 1 and treat == 1")


@orders
@pytest.mark.parametrize("level", [0, 1])
@tolerates("OverlapWarning", "SeparationWarning")
def test_a_column_that_is_constant_in_an_arm(rows, terms, level):
    rows.loc[treated(rows).index, "old"] = level
    model = build(rows, f"y ~ treat | {' + '.join(terms)}")
    with pytest.warns(dt.AliasedColumnWarning, match="trial treated outcome model dropped 'old'"):
        model.fit_known_drift()
    expected = reference(["age", "flag"], treated(rows), rows)
    assert_allclose(model.nuisance_frame()["trial_treated"], expected, rtol=1e-6)


@orders
def test_the_later_of_two_columns_that_agree_in_an_arm(rows, terms):
    rows.loc[treated(rows).index, "old"] = 1 - rows["flag"]
    later = max("old", "flag", key=terms.index)
    model = build(rows, f"y ~ treat | {' + '.join(terms)}")
    with pytest.warns(dt.AliasedColumnWarning, match=f"treated outcome model dropped '{later}'"):
        fit = model.fit_known_drift()
    kept = [term for term in terms if term != later]
    expected = reference(kept, treated(rows), rows)
    assert_allclose(model.nuisance_frame()["trial_treated"], expected, rtol=1e-6)
    assert np.isfinite(fit.ate_se)


@tolerates("AliasedColumnWarning")
def test_an_aliased_columns_error_is_that_of_the_model_without_it(rows):
    rows.loc[treated(rows).index, "old"] = 0
    shared = {"propensity": "age + flag", "sampling": "age + flag"}
    aliased, removed = (
        build(rows, learner=dt.Learners(outcome=terms, **shared)).fit_known_drift()
        for terms in ("old + age + flag", "age + flag")
    )
    assert_allclose(aliased.arms.loc["treated"], removed.arms.loc["treated"], rtol=1e-6)


@orders
def test_a_column_that_is_constant_in_a_training_fold(rows, terms):
    formula = f"y ~ treat | {' + '.join(terms)}"
    held = build(rows, formula, split=3).nuisance_frame()["fold"] == 1
    rows.loc[treated(rows[~held]).index, "old"] = 0
    found = build(rows, formula, split=3).nuisance_frame()["trial_treated"]
    expected = reference(["age", "flag"], treated(rows[~held]), rows)
    assert_allclose(found[held], expected[held], rtol=1e-6)


@orders
def test_a_column_that_is_constant_in_a_draw(rows, terms):
    rows = rows.sort_values("in_trial", ascending=False, kind="stable").reset_index(drop=True)
    nuisances = build(rows, f"y ~ treat | {' + '.join(terms)}")._study.nuisances()
    nuisances.outcome(Source.TRIAL, 1)  # a draw starts from these coefficients
    drawn = np.sort(np.r_[0:40, rows.index])
    drawn = drawn[~np.isin(drawn, treated(rows).query("old == 1").index)]
    found = nuisances.template().take(drawn).outcome(Source.TRIAL, 1).values
    expected = reference(["age", "flag"], treated(rows.loc[drawn]), rows.loc[drawn])
    assert_allclose(found, expected, rtol=1e-6)


@tolerates("AliasedColumnWarning")
def test_quantile_regression_removes_the_same_column(data):
    data["old"] = (data["age"] >= 60) * data["in_trial"]
    shared = {"propensity": "age + flag", "sampling": "age + flag"}
    aliased, removed = (
        build(data, learner=dt.Learners(outcome=terms, **shared)).bounds(2, quantile="regression")
        for terms in ("old + age + flag", "age + flag")
    )
    assert_allclose(aliased.arms, removed.arms, rtol=1e-4)
