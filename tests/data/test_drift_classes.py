import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import build, text, tolerates

import drifttransport as dt
from validation import designs

CLASSES = [
    ("1", None),
    ("age + I(age ** 2)", None),
    ("age * site", None),
    ("bs(age, df=4)", None),
    ("cr(age, df=3) + C(flag)", None),
    ("0 + center(age):flag", None),
    ("age + flag", dt.Sieve()),
    ("age + site", dt.Sieve(additive=True, smoothness=3)),
    ("age", dt.Sieve(pieces="cv")),
]


@pytest.mark.parametrize(("terms", "sieve"), CLASSES)
@tolerates("AliasedColumnWarning", "OutsideBoundsWarning")
def test_predictions_on_new_data_match_the_fit(data, terms, sieve):
    model = build(data, f"y ~ treat | age + flag + site | {terms}", sieve=sieve)
    fit, cohort = model.fit(1.2, penalty=0.01, n_boot=4), data.query("in_trial == 0")
    assert fit.baseline + fit.predict(cohort, "drift").mean() == pytest.approx(fit.ate)
    few = cohort.query("site == 'west'").head(3)[["age", "flag", "site"]]
    for each in (fit, model.fit_unconfounded(n_boot=4)):
        assert_allclose(each.predict(few), each.predict().loc[few.index])
        assert_allclose(each.predict(few), each.predict(few, "trial") + each.predict(few, "drift"))
        assert max(map(len, str(each.summary()).splitlines())) <= 80


def test_a_quadratic_drift_is_recovered():
    sample = dt.simulation.quadratic(100_000, u_strength=0, random_state=0)
    formula = sample.formula.replace("| 0", "+ I(x1 ** 2) + I(x2 ** 2) | 0")
    options = {"penalty": 0, "bound": None, "pseudo_outcome": "augmented", "n_boot": 0}
    fit = build(sample.data, formula).fit(**options)
    assert_allclose(fit.drift_params, sample.drift_params, atol=0.08)


@pytest.mark.parametrize(
    ("terms", "sieve", "pieces", "columns"),
    [
        ("x1", dt.Sieve(), 4, 5),  # 760^(1/5) = 3.8
        ("x1 + x2", dt.Sieve(smoothness=1), 6, 36),  # 760^(1/4) = 5.3
        ("x1 + x2 + I(x3 > 0)", dt.Sieve(smoothness=3), 3, 50),  # 760^(1/8) = 2.3
        ("x1 + x2 + x3", dt.Sieve(additive=True), 4, 15),
        ("x1", dt.Sieve(pieces=2, degree=3), 2, 5),
    ],
)
def test_sieve_size_follows_the_rule(terms, sieve, pieces, columns):
    data = designs.wavy(1200, 0).data
    data = data[(data["in_trial"] == 0).cumsum() <= 760]
    fit = build(data, f"y ~ treat | x1 + x2 | {terms}", sieve=sieve).fit(n_boot=0)
    assert (fit.sieve_pieces, len(fit.drift_params)) == (pieces, columns)


@pytest.mark.parametrize("additive", [False, True])
def test_sup_norm_bound_holds_everywhere(additive):
    data, sieve = designs.wavy(2000, 0).data, dt.Sieve(bound=0.4, additive=additive)
    model = build(data, "y ~ treat | x1 + x2 | x1 + x2", sieve=sieve)
    fit = model.fit(penalty=0, n_boot=0)
    grid = pd.DataFrame(np.random.default_rng(0).uniform(-5, 5, (2000, 2)), columns=["x1", "x2"])
    assert fit.box_active and 0.3 < fit.predict(grid, "drift").abs().max() <= 0.4 + 1e-9


def test_an_oversized_sieve_is_refused_before_it_is_built():
    sample = dt.simulation.linear(20_000, random_state=0)
    tracemalloc.start()
    with pytest.raises(dt.DataError, match="additive=True"):
        build(sample.data, sample.formula, sieve=dt.Sieve(smoothness=4))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_cross_validation_follows_the_signal():
    sample = designs.wavy(6000, 0)
    options = {"penalty": "cv", "pseudo_outcome": "augmented", "n_boot": 0}
    model = build(sample.data, sample.formula, sieve=dt.Sieve(pieces="cv"))
    fit = model.fit(**options)
    best = fit.cv_results.sort_values("risk").iloc[0]
    assert (fit.sieve_pieces, fit.penalty) == (best["pieces"], best["penalty"])
    assert fit.sieve_pieces > 2 and fit.penalty < 0.05 and "(cv)" in text(fit)
    assert best["risk"] > fit.worst_case_risk  # held-out risk exceeds the fitted one
    same = build(sample.data, sample.formula, sieve=dt.Sieve(pieces=fit.sieve_pieces))
    assert same.fit(**{**options, "penalty": fit.penalty}).ate == pytest.approx(fit.ate)


@pytest.mark.filterwarnings("ignore::drifttransport.OutsideBoundsWarning")
def test_a_path_tunes_each_gamma_and_bootstraps_its_choice():
    sample = designs.wavy(800, 0)
    model = build(sample.data, sample.formula, sieve=dt.Sieve(pieces="cv"))
    for fit in model.fit_path([1, 4], penalty="cv", n_boot=5):
        assert_allclose(fit.draws, model.fit(fit.gamma, penalty="cv", n_boot=5).draws, atol=1e-8)


@pytest.mark.parametrize("terms", ["site", "0 + site"])
def test_a_factor_is_one_axis_of_a_sieve(data, terms):
    options = {"penalty": 0, "bound": None, "n_boot": 0}
    formula = f"y ~ treat | age + site | {terms} + age"
    fit = build(data, formula, sieve=dt.Sieve(pieces=1)).fit(**options)
    lines = build(data, "y ~ treat | age + site | site * age").fit(**options)
    assert len(fit.drift_params) == 6
    assert_allclose(fit.predict(data), lines.predict(data))


def test_a_sieves_coefficients_stay_on_their_own_knots(data):
    formula, options = "y ~ treat | age + flag | age", {"penalty": 0, "bound": None, "n_boot": 0}
    model = build(data, formula, sieve=dt.Sieve(pieces=4))
    others = [
        build(data, formula, sieve=dt.Sieve(pieces=2)),
        build(data.query("age < 50"), formula, sieve=dt.Sieve(pieces=4)),
        build(data, formula, sieve=dt.Sieve(pieces="cv")),
    ]
    for other in others:
        fit = other.fit(**options)
        params = fit.drift_params
        for given in (params, dict(params), params.to_dict(), pickle.loads(pickle.dumps(params))):
            found = model.fit_known_drift(given).predict(data, "drift")
            assert_allclose(found, fit.predict(data, "drift"))
    assert len(params) != len(other.drift_names)
    with pytest.raises(dt.DataError, match=r"not a column.*fit.predict"):
        other.fit_known_drift(json.loads(params.to_json()))
    tent = np.maximum(1 - (data["age"] - 20) / (49 / 4), 0)
    assert_allclose(model.fit_known_drift({"B0(age)": 1}).predict(data, "drift"), tent, atol=1e-12)


@pytest.mark.parametrize("term", ["bs(age, df=4)", "center(age)"])
def test_coefficients_on_other_knots_or_centres_are_refused(data, term):
    formula = f"y ~ treat | age + flag | {term}"
    fit = build(data, formula).fit(n_boot=0)
    assert build(data[::-1], formula).fit_known_drift(fit.drift_params).ate == pytest.approx(
        fit.ate
    )
    with pytest.raises(dt.DataError, match="other knots"):
        build(data.query("age < 50"), formula).fit_known_drift(dict(fit.drift_params))
