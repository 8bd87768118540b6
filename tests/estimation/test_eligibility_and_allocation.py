"""Limits of eligibility, and stacked trials."""

import re

import numpy as np
import pandas as pd
import pytest
from support import build, text

import drifttransport as dt
from validation.surveys import DESIGNS, sites, warned, window

FORMULA = "y ~ treat | a + b"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def range_warning(data, formula=FORMULA, **options):
    with pytest.warns(dt.DriftTransportWarning) as caught:
        build(data, formula, **options).fit_known_drift()
    (found,) = (str(w.message) for w in caught if w.category is dt.OverlapWarning)
    return found


@pytest.mark.parametrize("limits", [(-0.7, 0.7), (-9, 0.8), (-0.5, 9)])
@pytest.mark.parametrize("stacked", [True, False])
def test_the_subset_in_the_warning_gives_the_effect_among_the_eligible(rng, limits, stacked):
    data = window(rng, 2000, *limits)
    outside = ~data["a"].between(*limits)
    data["y"] += 5 * data["treat"] * outside
    trial = data["in_trial"]
    given = {"data": data}
    if not stacked:
        given = {"data": data[trial], "source": None, "target": data[~trial]}
    warning = range_warning(**given)
    share = float(re.search(r"(\d+)% of the cohort lies outside .* of 'a',", warning)[1])
    assert share == pytest.approx(100 * outside[~trial].mean(), abs=1.5)
    subset = eval(warning.split("subset=")[1])
    fit = build(formula=FORMULA, subset=subset, **given).fit_known_drift()
    assert abs(fit.ate - 1) < 3 * fit.ate_se
    assert fit.nobs == pytest.approx((~outside).sum(), abs=15)


@pytest.mark.parametrize("terms", ["np.exp(a)", "bs(a, df=4)", "I(a > 0)", "a + I(a ** 2)"])
def test_a_window_is_found_however_the_covariate_enters(rng, terms):
    data = window(rng, 500, -0.7, 0.7, strays=2)
    limits = re.search(
        r"d\['a'\].between\((.+), (.+)\)", range_warning(data, f"y ~ treat | {terms}")
    )
    assert [float(limit) for limit in limits.groups()] == pytest.approx([-0.7, 0.7], abs=0.03)


def test_the_share_outside_is_weighted(rng):
    data = window(rng, 500, -0.7, 0.7)
    data["w"] = np.where(data["a"].abs() > 0.7, 3, 1)
    cohort = data[~data["in_trial"]]
    share = np.average(cohort["w"] == 3, weights=cohort["w"])
    assert f"{share:.0%} of the cohort lies" in range_warning(data, weights="w")


def test_a_shared_top_code_is_inside_whatever_its_rounding(rng):
    data = window(rng, 500, -9, 9)
    data["a"] = data["a"].clip(upper=np.where(data["in_trial"], 0.3, 0.1 + 0.2))
    assert build(data, FORMULA).diagnostics().outside_support.mean() < 0.05


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        ("alike, trial of 40", (0, 0)),
        ("1 SD apart, trial of 100", (0, 0)),
        ("10 sites of 50, all 1:1", (0, 0)),
        ("100 sites of 5, all 1:4", (0, 0)),
        ("20 sites randomised whole", (0, 0)),
        ("window leaves out 50%, trial of 60", (1, 0)),
        ("20 sites of 25, 1:1 or 4:1", (0, 1)),
    ],
)
def test_how_often_the_checks_warn(rng, design, expected):
    rates = np.mean([warned(DESIGNS[design](rng)) for _ in range(20)], axis=0)
    assert rates == pytest.approx(expected, abs=0.2 if any(expected) else 0.05)


@pytest.mark.parametrize("chance", [0.8, 2 / 3])
def test_unequal_allocation_warns_until_the_propensity_explains_it(rng, chance):
    data = sites(rng, 20, 100, [0.5, chance])
    data["second"] = data["site"] % 2
    data["y"] += 2 * data["second"] - data["treat"]
    data["chance"] = np.where(data["second"], chance, 0.5)
    for options in ({}, {"trial_propensity": (0.5 + chance) / 2}):
        with pytest.warns(dt.CalibrationWarning, match="Unequal allocation.*'site'.*trials="):
            false = build(data, "y ~ treat | b", groups="site", **options).fit_known_drift()
        assert false.ate > 0.2
    for formula, options in (("b + second", {}), ("b", {"trial_propensity": "chance"})):
        fit = build(data, f"y ~ treat | {formula}", groups="site", **options).fit_known_drift()
        assert abs(fit.ate) < 0.2


def test_the_packaged_study_raises_neither_warning():
    star = dt.datasets.load_star()
    fit = build(star.data, star.formula, star.source, groups=star.groups).fit_known_drift()
    assert "WARNING" not in text(fit)


def test_the_pooled_row_lies_between_its_trials(rng):
    study = np.repeat(["A", "B", "C"], [3000, 3000, 200])
    data = pd.DataFrame({"study": study, "in_trial": study != "C", "x": rng.normal(size=6200)})
    data["treat"] = rng.binomial(1, 0.5, 6200)
    slope = np.where(study == "A", 1, 2)
    data["x"] += 0.5 * ~data["in_trial"]
    data["y"] = data["treat"] * slope * data["x"] + rng.normal(size=6200)
    found = build(data, "y ~ treat | x").by_trial("study")
    first, second, pooled = found.estimates()["estimate"]
    assert pooled == pytest.approx(first) and first < second
    assert "gives no weight to 'B'" in text(found)


def test_a_trial_without_events_does_not_decide_the_pooled_row(data):
    data["study"] = data.index % 2
    data["sick"] = (data["y"] > 16) & (data["study"] == 1)
    with pytest.warns(dt.SmallSampleWarning):
        found = build(data, "sick ~ treat | age").by_trial("study")
    empty, other, pooled = found.estimates()["estimate"]
    assert empty == 0 and pooled == pytest.approx(other)
