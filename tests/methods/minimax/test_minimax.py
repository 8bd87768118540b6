import itertools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import build, simulated, text, tolerates

import drifttransport as dt
from drifttransport.methods.minimax import path as path_fitting


def pseudo_outcomes(rows, weights, kind, origin):
    factor = (rows["treat"].to_numpy() * weights - 1) / (1 - 1 / weights)
    if kind == "ipw":
        return (rows["y"].to_numpy() - origin) * factor
    own = np.where(rows["treat"] == 1, rows["cohort_treated"], rows["cohort_control"])
    contrast = (rows["cohort_treated"] - rows["cohort_control"]).to_numpy()
    return contrast + (rows["y"].to_numpy() - own) * factor


@pytest.mark.parametrize("kind", ["ipw", "augmented"])
@pytest.mark.parametrize(("seed", "gamma"), [(0, 1.3), (1, 2), (2, 10)])
@tolerates("SmallSampleWarning")
def test_supremum_equals_brute_force_over_all_vertices(kind, seed, gamma):
    data = simulated(200, seed)
    data = data[(data["in_trial"] == 1) | (data.groupby(["in_trial", "treat"]).cumcount() < 6)]
    model = build(data, "y ~ treat | age")
    fit = model.fit(gamma, pseudo_outcome=kind, n_boot=0)
    rows = data.join(model.nuisance_frame()).query("in_trial == 0")
    odds = 1 / rows["cohort_propensity"].to_numpy() - 1
    vertices = 1 + odds * np.array(list(itertools.product([1 / gamma, gamma], repeat=len(rows))))
    pseudo = pseudo_outcomes(rows, vertices, kind, data["y"].min())
    losses = ((pseudo - fit.predict(rows).to_numpy()) ** 2).mean(axis=1)
    assert len(losses) == 2**12
    assert fit.worst_case_risk == pytest.approx(losses.max())
    worst = pseudo_outcomes(rows, fit.worst_case_weights.to_numpy(), kind, data["y"].min())
    assert ((worst - fit.predict(rows)) ** 2).mean() == pytest.approx(losses.max())
    assert fit.worst_case_weights.index.equals(rows.index)


@pytest.mark.parametrize("intercept", [True, False])
def test_gamma_one_is_ridge_regression_on_the_unit_scale(data, intercept):
    model = build(data, f"y ~ treat | age + flag | {int(intercept)} + age")
    rows = data.join(model.nuisance_frame()).query("in_trial == 0")
    pseudo = pseudo_outcomes(rows, 1 / rows["cohort_propensity"].to_numpy(), "ipw", data["y"].min())
    target = pseudo - (rows["trial_treated"] - rows["trial_control"])
    age = (rows["age"] - intercept * data["age"].min()) / np.ptp(data["age"])
    basis = np.c_[np.ones(len(rows)), age][:, 1 - intercept :]
    gram = basis.T @ basis / len(rows) + 0.2 * np.eye(1 + intercept)
    drift = basis @ np.linalg.solve(gram, basis.T @ target / len(rows))
    fit = model.fit(n_boot=0)
    assert_allclose(fit.predict(rows, "drift"), drift)
    assert_allclose(
        fit.drift_params.get("Intercept", 0) + fit.drift_params["age"] * rows["age"], drift
    )
    assert fit.ate == pytest.approx(fit.baseline + drift.mean())


def test_fitted_drift_given_as_known_gives_the_same_effect(data):
    model = build(data)
    fit = model.fit(2, n_boot=0)
    assert model.fit_known_drift(fit.drift_params).ate == pytest.approx(fit.ate)


def test_known_drift_in_each_form(data):
    model = build(data)
    base, mean_age = model.fit_known_drift().ate, data.query("in_trial == 0")["age"].mean()
    assert model.fit_known_drift(1.5).ate == pytest.approx(base + 1.5)
    for drift in ({"Intercept": 1, "age": 0.1}, lambda frame: 1 + 0.1 * frame["age"]):
        fit = model.fit_known_drift(drift)
        assert (fit.ate, fit.baseline) == pytest.approx((base + 1 + 0.1 * mean_age, base))
        assert_allclose(fit.predict(data, "drift"), 1 + 0.1 * data["age"])
        assert list(fit.params.index) == ["ATE"]


def test_augmented_estimate_mirrors_and_ignores_the_origin(data):
    def ate(y):
        options = {"pseudo_outcome": "augmented", "scale": False, "bound": None, "n_boot": 0}
        return build(data.assign(y=y)).fit(3, **options).ate

    assert ate(data["y"]) == pytest.approx(-ate(-data["y"]))
    assert ate(data["y"]) == pytest.approx(ate(data["y"] + 100))


def test_lasso_gives_exact_zeros_and_a_large_one_gives_the_baseline(data):
    fit = build(data).fit(1.5, penalty=10, penalty_type="l1", n_boot=0)
    assert not fit.drift_params.any() and fit.ate == pytest.approx(fit.baseline)


@tolerates("OutsideBoundsWarning")
def test_active_box_is_reported(data):
    model = build(data)
    fit = model.fit(1, bound=0.001, n_boot=0)
    assert fit.box_active and "box is active" in text(fit)
    assert abs(fit.drift_params["flag"]) <= 0.001 * np.ptp(data["y"]) * (1 + 1e-12)
    assert "box is active" not in text(model.fit(1, n_boot=0))


def test_path_equals_single_fits_with_the_same_draws(data):
    model = build(data)
    path = model.fit_path([1.1, 1], n_boot=30)
    for gamma in (1, 1.1):
        assert_allclose(path[gamma].draws, model.fit(gamma, n_boot=30).draws)
    frame = path.to_frame()
    assert_allclose(frame["ate_se"], [fit.ate_se for fit in path])
    assert frame["lower"][0] == model.bounds(1.1).lower
    assert path.baseline == pytest.approx(model.fit_known_drift().ate)


@tolerates("SmallSampleWarning")
def test_an_estimate_outside_its_bounds_warns_and_says_what_to_use(data):
    model = build(data.assign(y=data["y"].where(data.index != 0, -50)))
    with pytest.warns(dt.OutsideBoundsWarning) as caught:
        model.fit(8, n_boot=5)
    assert caught[0].filename == __file__
    fit, path = model.fit(8, n_boot=0), model.fit_path([1, 8], n_boot=0)
    low, high = model.bounds(8).conf_int()
    assert fit.outside_bounds and not low <= fit.ate <= high
    for read in (fit.summary, fit.summary_frame, path.summary, path.to_frame, lambda: fit.bounds):
        with pytest.warns(dt.OutsideBoundsWarning, match="origin.*or combine"):
            read()
    with pytest.warns(dt.OutsideBoundsWarning):
        assert "WARNING: At Gamma = 8" in text(fit) and "WARNING: At Gamma = 8" in text(path)


def test_an_estimate_inside_its_bounds_is_silent(data):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "WARNING" not in text(build(data).fit(1.5, pseudo_outcome="augmented", n_boot=5))


def test_bounds_wait_until_they_are_read(data, monkeypatch):
    calls, original = [], path_fitting.fit_bounds
    monkeypatch.setattr(path_fitting, "fit_bounds", lambda *a: calls.append(a) or original(*a))
    fit = build(data).fit(1.1, n_boot=0)
    assert np.isfinite(fit.ate) and not calls
    fit.summary()
    assert calls
