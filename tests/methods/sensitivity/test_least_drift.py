"""The least δ that a default allows, against values worked out by hand. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from support import build, text

from drifttransport.data.outcome import Outcome, OutcomeKind
from drifttransport.estimation.scales import DIFFERENCE
from drifttransport.methods.sensitivity.least_drift import least_effect_drift

N = 4000
TREAT = np.arange(N) % 2
COHORT = pd.DataFrame({"age": np.linspace(-1, 1, 500)})


def risks(control, treated):
    return 1 * (np.arange(N) // 2 < np.where(TREAT, treated, control) * N / 2)


def default(y, effect="difference", **options):
    trial = pd.DataFrame({"y": y, "treat": TREAT})
    return build(trial, "y ~ treat | 1", None, target=COHORT, **options).combine(effect=effect)


@pytest.mark.parametrize(("control", "treated"), [(0.1, 0.07), (0.1, 0.01), (0.9, 0.95)])
def test_for_a_risk_it_is_a_tenth_of_the_rarer_side_on_each_scale(control, treated):
    y = risks(control, treated)
    p = y.mean()
    least = 0.1 * min(p, 1 - p)
    assert default(y).max_drift == pytest.approx(least)
    assert default(y, "ratio").max_drift == pytest.approx(least / p)
    assert default(y, "odds_ratio").max_drift == pytest.approx(least / (p * (1 - p)))


def test_for_an_amount_it_is_the_sd_or_the_distance_to_the_floor_if_less():
    rng = np.random.default_rng(0)
    score = rng.normal(50, 5, N)
    assert default(score).max_drift == pytest.approx(0.1 * score.std())
    assert default(score, "ratio").max_drift == pytest.approx(0.1 * score.std() / score.mean())
    cost = rng.exponential(size=N) * (rng.random(N) < 0.3)
    found = default(cost)
    assert found.max_drift == pytest.approx(0.1 * cost.mean())
    assert "is 0.1 of the distance from the mean outcome to 0" in text(found)


def test_for_a_restricted_mean_it_is_a_tenth_of_the_time_lost():
    time = np.random.default_rng(0).exponential(30, N)
    trial = pd.DataFrame({"time": time, "event": 1, "treat": TREAT})
    formula = "Surv(time, event) ~ treat | 1"
    model = build(trial, formula, None, target=COHORT, horizon=5, survival="rmst")
    mean = np.minimum(time, 5).mean()
    assert model.combine().max_drift == pytest.approx(0.1 * (5 - mean))
    assert model.combine(effect="ratio").max_drift == pytest.approx(0.1 * (5 - mean) / mean)


def test_an_estimate_that_strays_past_the_floor_does_not_take_it_to_zero():
    cost = Outcome(kind=OutcomeKind.CONTINUOUS, term="cost", floor=0, ceiling=90)
    assert least_effect_drift(cost, DIFFERENCE, -0.2, 8, se=0.5).size == pytest.approx(0.05)


@pytest.mark.parametrize("treated", [0.02, 0.5])
@pytest.mark.parametrize(("control", "least"), [(0.3, 0.2 * 0.21**0.5), (0.02, 0.02)])
def test_for_external_controls_it_is_a_fifth_of_their_sd_whatever_the_treatment_does(
    control, least, treated
):
    data = pd.DataFrame({"y": risks(control, treated), "treat": TREAT, "in_trial": TREAT})
    model = build(data, "y ~ treat | 1", population="trial")
    assert model.combine().max_drift == pytest.approx(least)
    assert model.combine(effect="ratio").max_drift == pytest.approx(least / control)
