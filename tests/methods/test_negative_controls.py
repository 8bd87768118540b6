"""Negative controls. The data are simulated, but for the published estimates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import external
from numpy.testing import assert_allclose
from scipy import stats
from support import build, text

import drifttransport as dt
from benchmarks import wide
from drifttransport.methods.controls.evidence import ControlEvidence
from validation import controls as checks

NAMES = [f"c{j}" for j in range(6)]


def rows(bias=0.0, loading=1.0, seed=0):
    data = checks.study(np.random.default_rng(seed), bias, loading, 6)
    rng = np.random.default_rng(seed + 1)
    onset, end = rng.exponential([[2], [4]], (2, len(data)))
    return data.assign(z=rng.normal(size=len(data)), t=np.minimum(onset, end), e=onset < end)


def model_of(data, **options):
    return build(data, "y ~ treat | x + z", **options)


def length(result):
    return np.ptp(result.conf_int().iloc[0])


def test_the_strength_is_the_posterior_median_by_brute_force():
    values, errors = np.array([2.0, -0.5, 1.2]), np.array([0.4, 0.3, 1.0])
    correlation = np.array([[1, 0.3, 0], [0.3, 1, -0.2], [0, -0.2, 1]])
    strengths = (1 / ((np.arange(4000) + 0.5) / 4000) - 1)[::-1] ** (1 / 3)
    noise = correlation * np.outer(errors, errors)
    density = [
        stats.multivariate_normal.pdf(values, cov=noise + s**2 * np.eye(3)) for s in strengths
    ]
    expected = np.interp(0.5, np.cumsum(density) / np.sum(density), strengths)
    assert ControlEvidence.of(values, errors, correlation).strength() == pytest.approx(
        expected, 2e-3
    )


def test_the_published_estimates_give_the_reference_table():
    table = checks.left_out(
        pd.read_csv(external("negative_controls.csv")).query("study != 'graham'")
    )
    assert_allclose(table["covers"]["with controls"], [98, 98, 100], atol=0.6)
    # The reference lengths come from a grid of 31 strengths; the package's grid is finer.
    assert_allclose(table["length"]["with controls"], [1.05, 3.99, 3.29], rtol=0.03)
    assert_allclose(table["covers"]["default"], [100, 87, 87], atol=0.6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"population": "treated"},
        {"weights": np.tile([1, 2], 2700), "groups": np.arange(5400) // 20},
    ],
)
def test_each_control_is_its_own_models_estimate_and_bounds(options):
    data = rows()
    blank = data.assign(**{name: data[name].mask(data["in_trial"]) for name in ("c0", "c1", "t")})
    given = ["c0", "I(c1 > 1)", {"outcome": "Surv(t, e)", "horizon": 2}]
    found = model_of(blank, **options).combine(negative_controls=given)
    for outcome, row in zip(given, found.negative_controls.itertuples(), strict=True):
        reading = outcome if isinstance(outcome, dict) else {"outcome": outcome}
        own = (
            model_of(data, **options)
            .with_outcome(**reading)
            .bounds(found.gamma, max_r2=found.max_r2)
        )
        cohort = own.estimates().set_index("estimator").loc["cohort only"]
        expected = cohort["estimate"], cohort["std_error"], (own.upper - own.lower) / 2
        assert_allclose([row.estimate, row.std_error, row.allowance], expected, rtol=1e-6)


def test_clean_controls_shorten_the_interval_to_the_strict_one_and_no_further():
    model = model_of(rows())
    found = model.combine(negative_controls=NAMES)
    assert length(model.combine(strict=True)) <= length(found) < length(model.combine())
    assert found.strength < 0.5 and not found.strict
    assert not model.combine(1.5, 0.1, negative_controls=NAMES).strict
    assert "The 6 negative controls suggest confounding" in text(found)
    assert "c0, c1, c2, c3, c4 and c5" in found.describe()
    assert len(found.plot_negative_controls().axes[0].get_yticklabels()) == 6
    assert pickle.loads(pickle.dumps(found)).conf_int().equals(found.conf_int())
    assert np.isnan(model.combine().strength) and model.combine().negative_controls.empty


def test_biased_controls_widen_it_and_warn():
    model = model_of(rows(bias=0.25, loading=3))
    with pytest.warns(dt.ConflictWarning, match="controls show more hidden confounding"):
        found = model.combine(negative_controls=NAMES)
    low, high = found.conf_int().iloc[0]
    assert low < 0 < high and length(found) > 1.1 * length(model.combine()) and found.strength > 2
    assert "more hidden confounding than the limits allow" in found.describe()
    with pytest.warns(dt.ConflictWarning):
        certain = model.combine(strict=True, negative_controls=NAMES)
    assert certain.conf_int().equals(model.combine(strict=True).conf_int())


def test_near_copies_count_as_one():
    data = rows()
    noise = np.random.default_rng(5).normal(0, 0.2, (8, len(data)))
    copies = {f"d{j}": (-3) ** (j % 2) * (data["c0"] + own) for j, own in enumerate(noise)}
    model = model_of(data.assign(**copies))
    one, many = (model.combine(negative_controls=names) for names in ("c0", ["c0", *copies]))
    assert many.strength == pytest.approx(one.strength, rel=0.05)
    assert "counted as 1, since" in text(many)


@pytest.mark.parametrize(
    ("control", "message"),
    [
        ("x", "made of the covariates"),
        ("I(x * z > 0)", "made of the covariates"),
        ("log_x", "follows from the covariates"),
        ("old", "follows from the covariates"),
        ("product", "follows from the covariates"),
        ("both_high", "follows from the covariates"),
        ("treat", "follows from the covariates or the treatment"),
        ("y", "the outcome itself"),
        ("I(y > 0)", "the outcome itself"),
        ("doubled", "the outcome itself"),
        ("change", "the outcome itself"),
        ("constant", "is constant"),
        ("trials_own", "no values in the cohort"),
        ("nothing", "neither a column"),
        (3, "must be a string"),
    ],
)
def test_false_comfort_is_refused(control, message):
    data = rows().eval("product = x * z").eval("doubled = 2 * y + 1").eval("change = y - 2 * x")
    data = data.assign(log_x=np.log(data["x"] + 9), old=data["x"] > 1, constant=1.0)
    data["both_high"] = (data["x"] > 0) & (data["z"] > 0)
    data["trials_own"] = data["c0"].where(data["in_trial"])
    with pytest.raises(ValueError, match=message):
        model_of(data).combine(negative_controls=[control])


def test_a_covariate_serves_once_it_leaves_the_formula():
    found = build(rows(), "y ~ treat | x").combine(negative_controls=["z"])
    assert abs(found.negative_controls.loc["z", "estimate"]) < 0.1


@pytest.mark.parametrize("limits", [{"gamma": 1}, {"gamma": np.inf}, {"max_r2": 0}])
def test_limits_that_they_cannot_inform_are_refused(limits):
    with pytest.raises(ValueError, match="gamma must be finite and above 1"):
        model_of(rows()).combine(negative_controls=["c0"], **limits)


@pytest.mark.parametrize("single_arm", [False, True])
def test_with_external_controls_they_compare_the_sources_and_inform_the_drift(single_arm):
    data = rows()
    data = data[data["in_trial"] | (data["treat"] == 0)]
    data = data[data["in_trial"] == data["treat"]] if single_arm else data
    clean = build(data, "y ~ treat | 1", population="trial")
    found = clean.combine(max_drift=0.1, negative_controls=NAMES)
    means = data.groupby("in_trial")["c0"].mean()
    borrowed = data[~data["in_trial"]]
    row = found.negative_controls.loc["c0"]
    assert row["estimate"] == pytest.approx(means[True] - means[False])
    assert row["allowance"] == pytest.approx(0.1 * borrowed["c0"].std() / borrowed["y"].std())
    shifted = data.assign(**{name: data[name] + 0.6 * data["in_trial"] for name in NAMES})
    with pytest.warns(dt.ConflictWarning, match="more drift than the limits"):
        doubted = build(shifted, "y ~ treat | 1", population="trial").combine(
            max_drift=0.1, negative_controls=NAMES
        )
    assert doubted.strength > 3 > 1 > found.strength
    # With controls of its own, the trial caps the length at any strength.
    assert length(doubted) > length(found) if single_arm else length(doubted) >= length(found)


def test_a_large_cohorts_allowances_are_its_bounds_too():
    data = wide.simulated(60_000, 2)
    noise = np.random.default_rng(0).normal(size=(5, len(data))) + 0.3 * data["x1"].to_numpy()
    controls = {
        "normal": noise[0],
        "common": noise[1] > 0,
        "rare": noise[2] > 2.5,
        "skewed": np.exp(noise[3]),
        "floor": noise[4].clip(1),
    }
    model = wide.model(data.assign(**controls), 2)
    found = model.combine(1.5, 0.1, max_r2=0.1, negative_controls=list(controls))
    for name, allowance in found.negative_controls["allowance"].items():
        own = model.with_outcome(name).bounds(1.5, max_r2=0.1)
        assert allowance == pytest.approx((own.upper - own.lower) / 2), name


def test_gaps_imputation_ratios_and_a_default_horizon():
    data = rows().assign(y=lambda d: 1 * (d["y"] > 0))
    chance = np.random.default_rng(3).random((2, len(data)))
    gappy = data.assign(x=data["x"].mask(chance[0] < 0.2), c0=data["c0"].mask(chance[1] < 0.05))
    options = {"effect": "ratio", "negative_controls": ["c0", "c1", "Surv(t, e)"]}
    expected = model_of(data).combine(**options)
    for handling in ({"missing": "impute", "n_imputations": 3}, {"subset": gappy["x"].notna()}):
        found = model_of(gappy, **handling).combine(**options)
        assert_allclose(found.negative_controls, expected.negative_controls, atol=0.05)
        assert_allclose(found.conf_int(), expected.conf_int(), atol=0.04)
    assert expected.negative_controls.index[2] == "e by t = 1.8"
