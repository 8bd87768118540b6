"""Limits that may be exceeded. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from studies import DATA, DESIGNS, SURVIVAL, TREATED, TRIAL, blanked, model_of
from support import build, text, tolerates

import drifttransport as dt
from drifttransport.estimation.estimate import PointEstimate
from drifttransport.methods.bounds.answer import Answer
from drifttransport.methods.bounds.mixture import Bias, from_one_source, from_two_sources
from drifttransport.methods.bounds.profile import Covariance2x2
from drifttransport.methods.bounds.summaries import from_two_estimates


def quantiles(mixture):
    return [mixture.quantile(0.5), *mixture.interval(0.05)]


@pytest.mark.parametrize(
    ("cohort", "expected"),
    [
        (0, [0, -0.1895, 0.1895]),
        (0.26, [0.1483, -0.1169, 0.3575]),
        (1.04, [0.2246, -0.1808, 1.1484]),
    ],
)
def test_the_mixture_has_its_reference_values(cohort, expected):
    noise = Covariance2x2(0.1**2, 0.02**2, 0)
    mixture = from_two_sources(0, cohort, noise, Bias(0.1), (1, 0), Bias(0.13))
    assert_allclose(quantiles(mixture), expected, atol=1.5e-3)
    assert from_one_source(0, 0, Bias(1)).quantile(0.975) == pytest.approx(2.9055, abs=1e-3)


def test_the_mixture_is_the_posterior_found_by_brute_force():
    """With correlated errors, and a drift that both sources share."""
    estimates = np.array([0.1, 0.5])
    noise = np.array([[0.01, 0.004], [0.004, 0.006]])
    shares = np.array([0.7, -0.3])
    chances = (np.arange(150) + 0.5) / 150
    strengths = (1 / chances - 1) ** (1 / 3)
    effects = np.linspace(-2, 2.5, 901)
    errors = estimates - effects[:, None]
    density = np.zeros(len(effects))
    for drift in strengths:
        covariance = noise + (0.2 * drift) ** 2 * np.outer(shares, shares)
        covariances = covariance + np.multiply.outer((0.15 * strengths) ** 2, [[0, 0], [0, 1]])
        squares = np.einsum("ti,sij,tj->st", errors, np.linalg.inv(covariances), errors)
        density += np.linalg.det(covariances) ** -0.5 @ np.exp(-squares / 2)
    below = (density.cumsum() - density / 2) / density.sum()
    expected = np.interp([0.5, 0.025, 0.975], below, effects)
    pair = Covariance2x2(0.01, 0.006, 0.004)
    mixture = from_two_sources(*estimates, pair, Bias(0.2), (0.7, 0.3), Bias(0.15))
    assert_allclose(quantiles(mixture), expected, atol=3e-3)


def test_it_widens_as_the_sources_disagree_and_keeps_covering():
    rng = np.random.default_rng(0)
    lengths = []
    for bias in (0.13, 0.26, 0.52, 1.04):
        ends = []
        for trial, cohort in rng.normal([0, bias], [0.1, 0.02], (60, 2)):
            points = PointEstimate(trial, 0.1), PointEstimate(cohort, 0.02)
            ends.append(
                Answer(from_two_estimates(*points, 0.13, 0.1), False).working_interval(0.05)
            )
        low, high = np.transpose(ends)
        assert np.mean((low < 0) & (high > 0)) > 0.75
        lengths.append(np.mean(high - low))
    assert_allclose(lengths, [0.42, 0.49, 0.73, 1.34], rtol=0.08)


def test_one_source_is_its_own_error_and_a_drift_of_unknown_strength():
    found = DESIGNS["covariates_only"]()().combine(max_drift=0.3, strict=False)
    trial = found.estimates().set_index("estimator").loc["trial only"]
    se = (trial["ci_upper"] - trial["estimate"]) / stats.norm.ppf(0.975)
    strengths = (1 / ((np.arange(20_000) + 0.5) / 20_000) - 1) ** (1 / 3)

    def tail(margin):
        return stats.norm.sf(margin / np.hypot(se, 0.3 * strengths)).mean() - 0.025

    margin = optimize.brentq(tail, 0, 9)
    assert_allclose(found.conf_int().iloc[0], trial["estimate"] + np.r_[-1, 1] * margin, atol=1e-3)


@pytest.mark.parametrize(
    ("design", "population", "limits", "strict"),
    [
        ("full_cohort", "cohort", {}, False),
        ("full_cohort", "cohort", {"gamma": 1.5}, False),
        ("full_cohort", "cohort", {"max_drift": 0.3, "benchmark": "age"}, False),
        ("full_cohort", "cohort", {"gamma": 1.5, "max_drift": 0.3}, True),
        ("full_cohort", "cohort", {"gamma": 1.5, "max_drift": np.inf}, True),
        ("full_cohort", "treated", {"gamma": np.inf}, False),
        ("full_cohort", "trial", {"gamma": np.inf}, True),
        ("full_cohort", "both", {}, False),
        ("covariates_only", "cohort", {"max_drift": 0.3}, True),
        ("moments", "cohort", {}, False),
        ("all_controls", "trial", {"max_drift": 0.3}, True),
        ("all_controls", "trial", {}, False),
        ("single_arm", "trial", {}, False),
    ],
)
def test_limits_are_certain_only_if_all_were_given(design, population, limits, strict):
    model = DESIGNS[design](population=population)()
    found = model.combine(**limits)
    assert found.strict is strict
    certain, typical = (model.combine(**limits, strict=choice) for choice in (True, False))
    assert found.estimates().equals((certain if strict else typical).estimates())
    within = typical.estimates().iloc[-1]
    assert within["estimator"] == "within the limits"
    assert_allclose(within[["ci_lower", "ci_upper"]].astype(float), certain.conf_int().iloc[0])
    low, high = typical.conf_int().iloc[0]
    assert low <= within["ci_lower"] and within["ci_upper"] <= high and low < typical.ate < high
    assert typical.conf_int(typical.pvalues["ATE"]).iloc[0, 0] == pytest.approx(0, abs=1e-5) or (
        typical.pvalues["ATE"] == 1e-16
    )


def biased(shift):
    return model_of(DATA.assign(y=DATA["y"] + shift * (TREATED & ~TRIAL)))()


def test_refuted_limits_still_give_an_answer_and_every_row_owns_up():
    with pytest.warns(dt.RefutedWarning, match="allows for biases beyond the limits"):
        found = biased(4).combine()
    assert found.refuted and found.conflict_pvalue < 0.001
    frame = found.estimates().set_index("estimator")
    low, high = found.conf_int().iloc[0]
    assert low < frame["estimate"]["trial only"] < found.ate < high
    assert high - low > 2 * np.ptp(biased(0).combine().conf_int().iloc[0])
    assert np.isnan(frame["ci_lower"]["within the limits"])
    assert text(found).count("limits in conflict") == 3 and "Sources agree" not in text(found)
    assert "disagreed by more than even those limits" in found.describe()
    assert "limits in conflict" in found.plot().axes[0].get_yticklabels()[2].get_text()


def test_the_summary_gives_the_gap_and_what_is_guaranteed():
    found = biased(0).combine()
    frame = found.estimates().set_index("estimator")
    gap = frame["estimate"]["trial only"] - frame["estimate"]["cohort only"]
    assert f"Gap, trial - cohort: {gap:.4f}" in text(found)
    for said in (text(found), found.describe()):
        assert "level is guaranteed if" in said and "only on average" in said
    assert "on average, over" not in text(biased(0).combine(strict=True))


@tolerates("RefutedWarning", "SmallSampleWarning")
def test_a_cohort_that_gives_no_ratio_leaves_the_trials_answer():
    data = DATA.assign(event=DATA["event"].mask(TREATED & ~TRIAL, 0))
    model = model_of(data, "event ~ treat | age")()
    with pytest.raises(dt.DataError, match="treated arm"):
        model.combine(effect="ratio", strict=True)
    with pytest.warns(dt.DataWarning, match="The cohort gives no ratio"):
        found = model.combine(effect="ratio")
    assert found.conf_int().equals(model.combine(np.inf, effect="ratio").conf_int())
    assert model.combine().gamma < np.inf  # the remedy uses the cohort


@pytest.mark.parametrize("design", ["full_cohort", "all_controls", "covariates_only"])
def test_one_subgroup_of_everyone_is_the_combined_answer(design):
    model = DESIGNS[design](population="trial" if design == "all_controls" else "cohort")()
    for options in ({"benchmark": "strongest"}, {"strict": False, "max_drift": 0.4}):
        found = model.subgroups("I(age > 0)", **options)
        assert not found.strict
        columns = ["estimate", "ci_lower", "ci_upper"]
        expected = model.combine(**options).estimates().iloc[0]
        assert_allclose(found.estimates()[columns].iloc[0], expected[columns].astype(float))


def test_curves_and_imputation_take_it_too():
    model = model_of(DATA, SURVIVAL, horizon=4)()
    typical, certain = (model.curves([2, 4], 1.2, 0.05, strict=choice) for choice in (False, None))
    assert certain.strict and not typical.strict
    lengths = [own.estimates().eval("ci_upper - ci_lower") for own in (typical, certain)]
    assert (lengths[0] >= lengths[1]).all() and lengths[0][0] > lengths[1][0]
    gappy = blanked(DATA, DATA["chance"] < 0.1, "age")
    found = build(gappy, "y ~ treat | age + flag", missing="impute", n_imputations=5).combine()
    pd.testing.assert_frame_equal(found.conf_int(), biased(0).combine().conf_int(), atol=0.15)


def test_strict_must_be_a_flag():
    for call in (biased(0).combine, lambda strict: biased(0).subgroups("flag", strict=strict)):
        with pytest.raises(ValueError, match="strict must be True or False"):
            call(strict="no")
