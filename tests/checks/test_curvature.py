"""A curve that the outcome models lack is named, where fitting it would move the answer."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor
from support import build

import drifttransport as dt
from drifttransport.checks.curvature import curvature
from drifttransport.estimation.scales import EffectScale
from drifttransport.source import Source

LINEAR = "y ~ treat | bmi + age"
SQUARED = "y ~ treat | bmi + age + I(bmi**2)"


def u_shape(z):
    return z**2 - 1


def curved(shape=u_shape, n=6000, in_outcome=0.4, in_treatment=0.3, seed=0):
    """Simulated rows with no effect, whose 'bmi' acts in this shape."""
    rng = np.random.default_rng(seed)
    in_trial = np.arange(n) < 500
    z, other = rng.normal(size=(2, n))
    treat = rng.binomial(1, np.where(in_trial, 0.5, expit(in_treatment * shape(z) + 0.3 * other)))
    mean = in_outcome * shape(z) + 0.3 * other
    time = rng.exponential(np.exp(-mean))
    lost = rng.exponential(3, n)
    columns = {
        "y": mean + rng.normal(size=n),
        "event": rng.binomial(1, expit(1.5 * mean - 1)),
        "time": np.minimum(time, lost),
        "status": (time <= lost).astype(int),
        "bmi": 27 + 4 * z,
        "age": 50 + 10 * other,
        "w": rng.uniform(0.5, 2, n),
        "site": rng.integers(40, size=n) + 40 * in_trial,
    }
    return pd.DataFrame({**columns, "treat": treat, "in_trial": in_trial})


def said(call):
    """The messages on curvature."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(each.message) for each in caught if each.category is dt.CurvatureWarning]


def estimate_and_finding(data, formula, effect="difference", source=Source.COHORT, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dt.DriftTransportWarning)
        study = build(data, formula, **options)._study
    scale = EffectScale(effect)
    contrast = dict(zip(Source, study.plan.contrasts, strict=False))[source]
    return study.sources.effect(source, scale).point, curvature(study, source, contrast, scale)


def test_the_move_is_that_of_refitting_the_outcome_models_with_the_square():
    data = curved()
    before, found = estimate_and_finding(data, LINEAR)
    learner = dt.Learners(outcome="bmi + age + I(bmi**2)")
    after, left = estimate_and_finding(data, LINEAR, learner=learner)
    assert found.move == pytest.approx(after.value - before.value, rel=1e-8)
    assert left is None


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("y", {"weights": "w", "groups": "site"}),
        ("y", {"population": "treated"}),
        ("y", {"population": "trial"}),
        ("y", {"population": "both"}),
        ("y", {"split": 3}),
        ("y", {"missing": "impute", "n_imputations": 2}),
        ("y", {"missing": "weight"}),
        ("event", {}),
        ("event", {"effect": "ratio"}),
        ("event", {"effect": "odds_ratio", "weights": "w"}),
        ("Surv(time, status)", {"horizon": 1}),
    ],
)
def test_following_the_remedy_moves_the_answer_as_said_and_removes_the_bias(outcome, options):
    data = curved(n=12_000)
    if "missing" in options:
        data.loc[::11, "age" if options["missing"] == "impute" else "y"] = np.nan
    before, found = estimate_and_finding(data, outcome + LINEAR[1:], **options)
    after, left = estimate_and_finding(data, outcome + SQUARED[1:], **options)
    assert [each.term for each in found.terms] == ["bmi"]
    assert found.move == pytest.approx(after.value - before.value, rel=0.3)
    assert abs(before.value) > 3 * before.se
    assert abs(after.value) < 3 * after.se
    assert left is None


@pytest.mark.parametrize("method", ["combine", "bounds", "sensitivity", "subgroups", "diagnostics"])
def test_each_method_gives_one_warning_with_the_term_and_the_move(method):
    model = build(curved().assign(old=lambda d: d["age"] > 50), LINEAR + " + old")
    arguments = {"bounds": (1,), "subgroups": ("old", 1, 0.1)}.get(method, ())
    (message,) = said(lambda: getattr(model, method)(*arguments))
    assert re.search(r"not linear in 'bmi'.* lower the cohort-only estimate by about 0\.2", message)
    assert message.endswith("In the formula, add I(bmi**2).")


def test_a_shape_that_a_square_cannot_follow_gets_a_spline():
    data = curved(lambda z: 4 * np.tanh(2 * z) - 2.9 * z, n=12_000, in_treatment=0.6)
    before, found = estimate_and_finding(data, LINEAR)
    (term,) = found.terms
    assert term.remedy == "replace bmi by ns(bmi, df=4)"
    after, left = estimate_and_finding(data, LINEAR.replace("bmi", term.curve))
    assert abs(after.value) < abs(before.value) / 3
    assert left is None


def test_a_covariate_that_only_follows_the_curved_one_is_not_blamed():
    data = curved()
    rng = np.random.default_rng(1)
    noise = {f"x{j}": data["bmi"] + rng.normal(0, 3, len(data)) for j in range(12)}
    _, found = estimate_and_finding(data.assign(**noise), " + ".join([LINEAR, *noise]))
    assert [each.term for each in found.terms] == ["bmi"]


def test_the_move_does_not_depend_on_units_or_names():
    data = curved()
    _, found = estimate_and_finding(data, LINEAR)
    data["body mass"] = 1e-9 * data["bmi"] + 1e-3
    _, other = estimate_and_finding(data, "y ~ treat | Q('body mass') + age")
    assert other.move == pytest.approx(found.move, rel=1e-5)
    assert other.terms[0].curve == "I(Q('body mass')**2)"


@pytest.mark.parametrize("options", [{}, {"trial_only": "w"}])
def test_a_curved_modifier_is_found_in_the_trial(options):
    data = curved(in_outcome=0, in_treatment=0)
    trial = data["in_trial"]
    data.loc[trial, "bmi"] = 27 + 0.7 * (data.loc[trial, "bmi"] - 27)
    data["y"] += data["treat"] * u_shape((data["bmi"] - 27) / 4)
    before, found = estimate_and_finding(data, LINEAR, source=Source.TRIAL, **options)
    after, _ = estimate_and_finding(data, SQUARED, source=Source.TRIAL, **options)
    assert found.move == pytest.approx(after.value - before.value, rel=0.3)
    assert abs(after.value) < 2.5 * after.se < abs(before.value)


def test_external_controls_are_checked_against_the_trial():
    data = curved(in_treatment=0)
    data = data[data["in_trial"] & ((data["bmi"] - 27).abs() < 4) | (data["treat"] == 0)]
    data = data[~data["in_trial"] | (data["treat"] == 1)]
    model = build(data, LINEAR, population="trial")
    (message,) = said(lambda: model.combine(max_drift=0))
    assert "raise the external-controls estimate" in message
    result = build(data, SQUARED, population="trial").combine(max_drift=0)
    low, high = result.conf_int().iloc[0]
    assert low < 0 < high


def test_the_remedy_names_the_place_where_the_term_is_written():
    data = curved()
    learner = dt.Learners(outcome="bmi")
    (message,) = said(lambda: build(data, LINEAR, learner=learner).bounds(1))
    assert "In the outcome learner's terms, add" in message
    data.loc[data["in_trial"], "bmi"] = np.nan
    (message,) = said(lambda: build(data, "y ~ treat | age", cohort_only="bmi").bounds(1))
    assert "In cohort_only=, add I(bmi**2)." in message
    assert not said(lambda: build(data, "y ~ treat | age", cohort_only="bmi + I(bmi**2)").bounds(1))


@pytest.mark.parametrize("strengths", [(0, 0), (0.4, 0), (0, 0.3)])
def test_a_curve_that_confounds_nothing_is_not_mentioned(strengths):
    for seed in range(5):
        data = curved(u_shape, 3000, *strengths, seed=seed)
        assert not said(lambda data=data: build(data, LINEAR).bounds(1))


def test_a_flexible_learner_is_not_checked():
    learner = dt.Learners(outcome=HistGradientBoostingRegressor(max_iter=5))
    assert not said(lambda: build(curved(), LINEAR, learner=learner, split=2).bounds(1))


def test_a_move_that_is_slight_beside_the_interval_is_not_mentioned():
    model = build(curved(n=50_000, in_outcome=0.1, in_treatment=0.15), LINEAR)
    assert said(lambda: model.combine(1, 1))
    assert not said(lambda: model.combine(3, 1))
