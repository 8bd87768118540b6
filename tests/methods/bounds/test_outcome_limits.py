"""The limit on R², and outcomes with a floor or a ceiling. The data are simulated."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from support import build, text, tolerates

from drifttransport.methods.bounds.estimator import BoundsEstimator


def cohort(outcome, n=30_000, seed=0):
    """``outcome(rng, x, treat)`` draws Y."""
    rng, in_trial = np.random.default_rng(seed), np.arange(n) < 1000
    x = rng.normal(size=n)
    chance = np.where(in_trial, 0.5, expit(0.6 * x - 0.3))
    treat = rng.binomial(1, chance)
    columns = {"y": outcome(rng, x, treat), "treat": treat, "x": x, "chance": chance}
    return pd.DataFrame(columns).assign(in_trial=in_trial)


def gaussian(rng, x, treat):
    return x + treat + rng.normal(0, 3, len(x))


@pytest.mark.parametrize(("gamma", "r2"), [(2, 0.1), (1.3, 0.4), (5, 0.02)])
def test_the_half_width_is_the_closed_form(gamma, r2):
    bounds = build(cohort(gaussian), "y ~ treat | x").bounds(gamma, max_r2=r2)
    expected = (gamma - 1) / np.sqrt(gamma) * np.sqrt(r2) * 3
    assert (bounds.upper - bounds.lower) / 2 == pytest.approx(expected, rel=0.015)


def test_each_arm_has_its_own_spread_and_share():
    data = cohort(lambda rng, x, treat: x + rng.normal(0, 1 + 2 * treat) * np.exp(0.3 * x))
    rows, model = data[~data["in_trial"]], build(data, "y ~ treat | x")
    widths = model.bounds(2, max_r2=0.05).arms.diff(axis=1)["upper"] / 2
    for name, other, sd in (("control", rows["chance"], 1), ("treated", 1 - rows["chance"], 3)):
        spread = (other * sd**2 * np.exp(0.6 * rows["x"])).mean()
        assert widths[name] == pytest.approx(np.sqrt(0.05 / 2 * other.mean() * spread), rel=0.03)


def test_no_hidden_variable_on_a_grid_passes_the_bound_and_one_reaches_it():
    """Every binary U: its share in each arm, and the treated arm's risk at each of its values."""
    gamma, r2, risk = 2, 0.08, 0.4
    arm = np.tile(np.repeat([0, 1], [3000, 2000]), 2)
    data = pd.DataFrame({"treat": arm, "y": 1 * (np.arange(10_000) % 5 < 2)})
    model = build(data.assign(in_trial=data.index < 5000), "y ~ treat | 1")
    means, grid = [], np.arange(1, 60) / 60
    for own, other, gap in itertools.product(grid, grid, np.linspace(-0.4, 0.4, 41) * 0.7348):
        ratios = other / own, (1 - other) / (1 - own)
        allowed = max(*ratios, *(1 / r for r in ratios)) <= gamma + 1e-9
        if allowed and gap**2 * own * (1 - own) <= r2 * risk * (1 - risk) * (1 + 1e-4):
            means.append(risk + 0.6 * (other - own) * gap)
    found = model.bounds(gamma, max_r2=r2).arms.loc["treated"]
    np.testing.assert_allclose(found, [min(means), max(means)], atol=5e-5)


def test_the_nearer_bound_holds_and_no_share_leaves_no_width(data):
    model = build(data)
    alone, loose, none = (model.bounds(2, max_r2=r2) for r2 in (None, 1, 0))
    assert (loose.lower, loose.upper) == (alone.lower, alone.upper)
    assert none.lower == none.upper == model.bounds(1).lower
    assert "max_r2" not in alone.estimates() and loose.estimates().columns[2] == "max_r2"
    assert "Gamma = 2 with R2 = 1," in text(loose)


def test_the_bounds_errors_are_their_spread_between_samples():
    fits = [
        build(cohort(gaussian, 1600, seed), "y ~ treat | x").bounds(8, max_r2=0.2)
        for seed in range(150)
    ]
    found = np.array([(fit.upper, fit.upper_se) for fit in fits])
    assert found[:, 1].mean() == pytest.approx(found[:, 0].std(), rel=0.15)


def test_subgroups_and_sensitivity_take_the_limit(data):
    model = build(data)
    rows = model.subgroups("I(age > 0)", 2, max_r2=0.1).estimates().set_index("estimator")
    assert rows.loc["upper bound", "estimate"] == pytest.approx(model.bounds(2, max_r2=0.1).upper)
    with pytest.raises(ValueError, match="needs gamma"):
        model.subgroups("flag", max_r2=0.1)
    with pytest.raises(ValueError, match="max_r2"):
        model.bounds(2, max_r2=10)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("gamma", [2, 10])
def test_a_costs_bounds_are_near_the_sharp_ones(gamma, sign):
    """Negated, the floor is a ceiling."""
    data = cohort(lambda rng, x, treat: sign * rng.gamma(2, np.exp(0.8 * x) / 2))
    rows = data[~data["in_trial"]]
    low = stats.gamma.cdf(stats.gamma.ppf(1 / (1 + gamma), 2), 3)  # the mean's share below Q
    factor = rows["chance"] + (1 - rows["chance"]) * (gamma * low + (1 - low) / gamma)
    found = (sign * build(data, "y ~ treat | x").bounds(gamma).arms.loc["treated"]).min()
    assert found == pytest.approx((np.exp(0.8 * rows["x"]) * factor).mean(), rel=0.02)


def test_a_counts_bound_never_passes_the_one_that_needs_no_assumption():
    data = cohort(lambda rng, x, treat: rng.poisson(np.exp(x - 1)), 3000)
    rows, model = data[~data["in_trial"]], build(data, "y ~ treat | x")
    floor = (rows["y"] * rows["treat"]).mean()
    assert floor <= model.bounds(1000).arms.loc["treated", "lower"] < 1.01 * floor
    assert model.bounds(1000, effect="ratio").lower > 0


def test_a_restricted_means_bounds_are_near_the_sharp_ones():
    data = cohort(lambda rng, x, treat: rng.exponential(np.exp(1 + 0.8 * x))).assign(event=1)
    model = build(data, "Surv(y, event) ~ treat | x", horizon=1, survival="rmst")
    ranks = (np.arange(3000) + 0.5) / 3000
    times = np.minimum(-np.log(1 - ranks) * np.exp(1 + 0.8 * data[["x"]].to_numpy()[1000:4000]), 1)
    tilt = np.where(ranks > 2 / 3, 2, 0.5) - np.where(ranks < 1 / 3, 2, 0.5)
    bounds = model.bounds(2)
    assert bounds.upper - bounds.lower == pytest.approx((times * tilt).mean(), rel=0.04)


@tolerates("SmallSampleWarning")
def test_a_long_tail_moves_the_limit_on_its_own_side_by_the_cornish_fisher_term():
    data = cohort(lambda rng, x, treat: treat * rng.lognormal(x, 1.5), 1300)
    model = build(data, "y ~ treat | x")
    estimator = BoundsEstimator.of(model._study.sources)
    end, allowance = estimator._arm_bound(1, 1, 2, None)
    skewness = (end.influence**3).sum() / end.point.se**3
    plain = estimator._offset(1, 1, 2, None)[1]
    assert skewness > 0.2
    assert allowance - plain == pytest.approx(1.0687 * skewness * end.point.se, rel=1e-3)
    assert estimator._arm_bound(1, -1, 2, None)[1] == estimator._offset(1, -1, 2, None)[1]
    assert model.bounds(2).conf_int()[1] > end.value + 1.645 * end.point.se + allowance
