"""The estimate and interval from both sources, against brute force."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from dense import Dense, difference
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import build, simulated, text, tolerates

import drifttransport as dt
from drifttransport.estimation.estimate import PointEstimate
from drifttransport.methods.bounds.joint import Bounds
from drifttransport.methods.bounds.profile import Covariance2x2, SourceRanges


def pair(trial_se, cohort_se, rho):
    return Covariance2x2.of(trial_se**2, cohort_se**2, rho * trial_se * cohort_se)


def matrix(pair):
    return np.array([[pair.trial, pair.shared], [pair.shared, pair.cohort]])


def sources(trial, half, errors):
    return SourceRanges(trial, -half, half, pair(*errors), pair(*errors))


def bounds_of(found):
    trial = PointEstimate(found.trial, np.sqrt(found.with_lower.trial), found.trial_df)
    lower, upper = (
        PointEstimate(value, np.sqrt(p.cohort), found.cohort_df)
        for value, p in ((found.lower, found.with_lower), (found.upper, found.with_upper))
    )
    pairs = found.with_lower, found.with_lower, found.with_upper
    return Bounds(2, None, trial, lower, lower, upper, pairs, (0, 0), np.zeros((2, 2)))


def distance(precision, trial, cohort, drift, half):
    """The least squared Mahalanobis distance from (trial, cohort) to a box around zero."""
    (a, b), (_, c) = precision
    edges = [(x, cohort + b / c * (trial - x)) for x in (-drift, drift)]
    edges += [(trial + b / a * (cohort - y), y) for y in (-half, half)]
    gaps = [(trial - np.clip(x, -drift, drift), cohort - np.clip(y, -half, half)) for x, y in edges]
    least = np.min([a * x**2 + 2 * b * x * y + c * y**2 for x, y in gaps], axis=0)
    return np.where((np.abs(trial) <= drift) & (np.abs(cohort) <= half), 0, least)


def profile(found, drift, critical):
    """Solve Q(τ) - min Q = c, where Q is found by bounded least squares."""

    def q(tau):
        values = []
        for p, end, reach in (
            (found.with_lower, found.lower, (-np.inf, tau)),
            (found.with_upper, found.upper, (tau, np.inf)),
        ):
            root = np.linalg.cholesky(np.linalg.inv(matrix(p))).T
            box = np.transpose([(tau - drift - 1e-12, tau + drift + 1e-12), reach])
            values.append(
                2 * optimize.lsq_linear(root, root @ [found.trial, end], box, "bvls").cost
            )
        return max(values)

    least = optimize.minimize_scalar(q, bounds=(-60, 60), method="bounded", options={"xatol": 1e-9})
    return [
        optimize.brentq(lambda tau: q(tau) - least.fun - critical**2, least.x, far, xtol=1e-9)
        for far in (-200, 200)
    ]


def random_cases(count):
    rng = np.random.default_rng(0)
    for _ in range(count):
        errors = *np.exp(rng.normal(0, 0.8, 2)), rng.uniform(-0.7, 0.7)
        drift, half = rng.choice([0, 0.3, 1, 4], 2)
        yield rng.normal(0, 3), drift, half, errors


@pytest.mark.parametrize("rho", [-0.7, 0, 0.3, 0.7])
@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.32])
def test_no_drift_and_no_confounding_is_generalised_least_squares(rho, alpha):
    found = sources(1.5, 0.0, (1, 2.5, rho))
    precision = np.linalg.inv(matrix(found.with_lower))
    value, se = precision.sum(axis=0) @ [1.5, 0] / precision.sum(), precision.sum() ** -0.5
    assert found.estimate(0) == pytest.approx(value)
    limits = np.ravel(found.interval(np.zeros(1), alpha))
    assert_allclose(limits, stats.norm.interval(1 - alpha, value, se), rtol=1e-6)


@pytest.mark.parametrize("groups", [None, "clinic"])
def test_a_model_pools_with_the_sources_covariance(groups):
    data, terms = simulated(300), "I(age / 20) + flag"
    data["y"] += data["treat"] * (0.15 * (data["age"] - 45) + 0.5 * data["in_trial"])
    data["clinic"] = data.index % 30 + 30 * data["in_trial"]
    model = build(data, f"y ~ treat | {terms}", groups=groups)
    dense, found = Dense(data, model, terms, groups=groups), model.bounds(1, 0)
    both = [difference(*map(mean, (0, 1))) for mean in (dense.trial_mean, dense.cohort_mean)]
    covariance = dense.covariance(both[0][1], both[1][1])
    assert covariance[0, 1] > 0.2 * np.sqrt(covariance.diagonal().prod())
    precision = np.linalg.inv(covariance)
    value = precision.sum(axis=0) @ [both[0][0], both[1][0]] / precision.sum()
    assert found.estimate == pytest.approx(value)

    frame = found.estimates().set_index("estimator").loc[["trial only", "cohort only"]]
    own = (frame["ci_upper"] - frame["estimate"]) / frame["std_error"]
    df = [optimize.brentq(lambda df, t=t: stats.t.isf(0.025, df) - t, 1, 1e4) for t in own]
    shares = precision.sum(axis=0) ** 2 * covariance.diagonal()
    pooled_df = 1 / np.average(1 / np.array(df), weights=shares)
    assert_allclose(
        found.conf_int(), stats.t.interval(0.95, pooled_df, value, precision.sum() ** -0.5)
    )
    gap = (both[0][0] - both[1][0]) / dense.se(both[0][1] - both[1][1])
    welch = covariance.trace() ** 2 / (covariance.diagonal() ** 2 / df).sum()
    assert found.conflict_pvalue == pytest.approx(2 * stats.t.sf(abs(gap), welch))


@pytest.mark.parametrize(("trial", "drift", "half", "errors"), list(random_cases(16)))
def test_the_interval_is_the_mahalanobis_profile(trial, drift, half, errors):
    found = sources(trial, half, errors)
    critical = found.critical(np.array([drift]), 0.05).item()
    limits = np.ravel(found.interval(np.array([drift]), 0.05))
    assert_allclose(limits, profile(found, drift, critical), atol=1e-5)


@pytest.mark.parametrize("trial", [-6, -2.5, 0, 1, 2.5, 7])
def test_each_end_of_the_bounds_has_its_own_covariance(trial):
    found = SourceRanges(trial, -2, 2, pair(1, 0.7, 0.5), pair(1, 1.4, -0.3))
    assert_allclose(found.profile(0.8, 1.9), profile(found, 0.8, 1.9), atol=1e-5)


@pytest.mark.parametrize(("trial", "drift", "half", "errors"), list(random_cases(24)))
def test_the_estimate_is_the_posterior_mean(trial, drift, half, errors):
    found, grid = sources(trial, half, errors), (np.arange(300) + 0.5) / 150 - 1
    precision = np.linalg.inv(matrix(found.with_lower))
    # Given the drift and the bias, τ is normal about their generalised least squares.
    shifted = np.stack(np.meshgrid(trial - drift * grid, -half * grid), axis=-1)
    means = shifted @ precision.sum(axis=0) / precision.sum()
    residual = shifted - means[..., None]
    squares = np.einsum("ijk,ijk->ij", residual @ precision, residual)
    expected = np.average(means, weights=np.exp((squares.min() - squares) / 2))
    assert found.estimate(drift) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("trial", [-5, -1, 0.5, 6])
def test_the_estimate_takes_the_errors_of_the_end_that_the_trial_is_near(trial):
    ends = pair(1, 0.7, 0.5), pair(1, 1.4, -0.3)
    mixed = [
        np.interp(trial, [-3, 3], both)
        for both in zip(*map(np.ravel, map(matrix, ends)), strict=True)
    ]
    between = Covariance2x2(mixed[0], mixed[3], mixed[1])
    expected = SourceRanges(trial, -3, 3, between, between).estimate(1)
    assert SourceRanges(trial, -3, 3, *ends).estimate(1) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("drift", "half", "errors", "alpha"),
    [
        (0.5, 0.5, (1, 1, 0), 0.05),
        (3, 3, (1, 1, 0), 0.05),
        (3, 0, (1, 1, 0), 0.05),
        (0, 1, (1, 1, 0.7), 0.05),
        (1, 2, (1, 2, 0.7), 0.01),
        (2, 1, (1, 1, -0.7), 0.05),
        (0.4, 3, (1, 20, 0.3), 0.1),
        (3, 0.2, (10, 0.5, -0.4), 0.05),
        (1, 1, (2, 1, 0.7), 0.32),
    ],
)
def test_the_critical_value_is_the_worst_corners_quantile(drift, half, errors, alpha):
    found, count = sources(0.0, half, errors), 2**15
    covariance = matrix(found.with_lower)
    normal = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(count))
    noise = normal @ np.linalg.cholesky(covariance).T
    gap_variance = covariance.trace() - 2 * covariance[0, 1]
    critical, missed = found.critical(np.array([drift]), alpha).item(), []
    for corner in [(x, y) for x in (-drift, drift) for y in (-half, half)]:
        trial, cohort = (noise + corner).T
        least = np.maximum(np.abs(trial - cohort) - drift - half, 0) ** 2 / gap_variance
        statistic = distance(np.linalg.inv(covariance), trial, cohort, drift, half) - least
        missed.append(np.mean(statistic > critical**2))
    assert max(missed) == pytest.approx(alpha, rel=0.01, abs=4e-4)


def test_the_critical_value_serves_the_worse_end():
    ends, drifts = (pair(1, 0.3, 0.6), pair(1, 3, -0.5)), np.array([0.0, 0.5, 3])
    alone = [SourceRanges(0.0, -1, 1, end, end).critical(drifts, 0.05) for end in ends]
    assert_allclose(SourceRanges(0.0, -1, 1, *ends).critical(drifts, 0.05), np.max(alone, axis=0))


def test_each_limit_takes_the_t_reference_of_the_source_that_sets_it():
    found = replace(sources(30.0, 50, (1, 2, 0.3)), trial_df=5, cohort_df=12)
    drifts = np.array([40.0])
    scale = found.critical(drifts, 0.05).item() / stats.norm.isf(0.025)
    expected = -10 - scale * stats.t.isf(0.025, 5), 50 + 2 * scale * stats.t.isf(0.025, 12)
    assert_allclose(np.ravel(found.interval(drifts, 0.05)), expected)


def test_no_interval_is_shorter_than_the_pooled_one():
    for trial, drift, half, errors in random_cases(60):
        found = sources(trial, half, errors)
        low, high = bounds_of(found).combined(np.array([drift]), 0.05)[0]
        pooled = np.linalg.inv(matrix(found.with_lower)).sum() ** -0.5
        assert np.isnan(low) or high - low >= 2 * stats.norm.isf(0.025) * pooled * (1 - 1e-9)
        assert np.isnan(low) or low < found.estimate(drift) < high


def test_a_short_interval_is_widened_about_its_middle():
    found, drifts = sources(1.0, 0.1, (1, 0.2, 0)), np.zeros(1)
    bounds = bounds_of(found)
    bounds = replace(bounds, pairs=(pair(1, 1, 0), *bounds.pairs[1:]))
    middle = np.mean(found.interval(drifts, 0.05))
    assert_allclose(bounds.combined(drifts, 0.05)[0], stats.norm.interval(0.95, middle, 0.5**0.5))


@pytest.mark.parametrize("unit", [1e-30, 1e-9, 1e9, 1e30])
def test_units_do_not_matter(data, unit):
    plain = build(data).bounds(1.3, 0.2)
    scaled = build(data.assign(y=unit * data["y"])).bounds(1.3, 0.2 * unit)
    expected = unit * np.array([plain.estimate, *plain.conf_int()])
    assert_allclose([scaled.estimate, *scaled.conf_int()], expected, rtol=1e-6)
    assert scaled.conflict_pvalue == pytest.approx(plain.conflict_pvalue)


@pytest.mark.parametrize("drift", [1e9, 1e15, 1e300])
@pytest.mark.parametrize("gamma", [1, 3])
def test_a_huge_drift_leaves_the_cohort_alone(data, gamma, drift):
    model = build(data)
    alone, found = model.bounds(gamma), model.bounds(gamma, drift)
    assert found.estimate == pytest.approx(alone.estimate, abs=1e-6)
    assert_allclose(found.conf_int(), model.bounds(gamma, 100).conf_int(), atol=1e-6)
    # The drift might still lie on its limit, so each end takes a two-sided margin.
    assert_allclose(found.conf_int(), alone.conf_int(0.05 if gamma == 1 else 0.025), atol=0.02)
    assert found.conflict_pvalue == 1


@pytest.mark.parametrize("half", [1e3, 1e9])
def test_huge_bounds_leave_the_trial_alone(half):
    found = sources(2.0, half, (1, 3, 0.5))
    assert found.estimate(0.7) == pytest.approx(2)
    limits = np.ravel(found.interval(np.zeros(1), 0.05))
    assert_allclose(limits, stats.norm.interval(0.95, 2), atol=1e-3)


@pytest.mark.parametrize("trial", [1e2, 1e5, -1e9, 1e12])
def test_in_far_conflict_the_estimate_pools_the_nearest_ends(trial):
    found = sources(trial, 2, (1, 1, 0))
    assert found.estimate(0.5) == pytest.approx((trial + np.sign(trial) * 1.5) / 2, abs=1e-3)
    assert found.conflict_pvalue(0.5) == 0
    assert np.isnan(bounds_of(found).combined(np.array([0.5]), 0.05)).all()


@pytest.mark.parametrize("trial", [-4, 3])
def test_the_conflict_pvalue_is_a_folded_normals(trial):
    found = SourceRanges(trial, -0.2, 0.2, pair(1, 0.7, 0.5), pair(1, 1.4, -0.3))
    covariance = matrix(found.with_upper if trial > 0 else found.with_lower)
    se = np.sqrt(covariance.trace() - 2 * covariance[0, 1])
    expected = stats.foldnorm.sf(abs(trial) / se, 0.3 / se)
    assert found.conflict_pvalue(0.1) == pytest.approx(expected)
    assert found.conflict_pvalue(abs(trial)) == 1


def imbens_manski(lower, upper, se, alpha):
    width = (upper - lower) / se
    c = optimize.brentq(lambda c: stats.norm.cdf(c + width) - stats.norm.cdf(-c) - 1 + alpha, 0, 9)
    return lower - c * se, upper + c * se


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_a_pair_is_refuted_when_the_two_intervals_at_half_alpha_part(sign, alpha):
    edge = imbens_manski(-0.3, 0.3, 2, alpha / 2)[1] + imbens_manski(-0.2, 0.2, 1, alpha / 2)[1]
    for step, refuted in ((-1e-6, False), (1e-6, True)):
        bounds = bounds_of(sources(sign * (edge + step), 0.3, (1, 2, 0.4)))
        assert np.isnan(bounds.combined(np.array([0.2]), alpha)).all() == refuted


@pytest.mark.parametrize(
    ("shift", "expected"), [(0, []), (-0.45, [dt.ConflictWarning]), (-3, [dt.RefutedWarning])]
)
@tolerates("RefutedWarning")
def test_conflict_warns_at_five_percent_and_keeps_its_interval(data, shift, expected):
    model = build(data.assign(y=data["y"] + shift * data["treat"] * data["in_trial"]))
    for call in (lambda: model.bounds(1, 0.2), lambda: model.fit(max_drift=0.2, n_boot=0)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = call()
        kinds = (dt.ConflictWarning, dt.RefutedWarning)
        assert [w.category for w in caught if w.category in kinds] == expected
        assert ("sources conflict" in text(found)) == (expected == [dt.ConflictWarning])
    bounds = found.bounds
    assert (bounds.conflict_pvalue < 0.05) == bool(expected)
    assert bounds.refuted == np.isnan(bounds.conf_int()).all() == (expected == [dt.RefutedWarning])


def test_max_drift_adds_a_row_and_changes_nothing_else(data):
    model = build(data)
    plain, both = (model.fit_path([1, 2], max_drift=drift, n_boot=5) for drift in (None, 0.4))
    assert both.estimates()[2:].reset_index(drop=True).equals(plain.estimates())
    for before, after in zip(plain, both, strict=True):
        assert after.ate == before.ate and after.params.equals(before.params)
        assert after.cov_params().equals(before.cov_params())
        bounds, first = model.bounds(after.gamma, 0.4), after.estimates().iloc[0]
        assert first["estimator"] == "combined"
        assert [*first[["estimate", "ci_lower", "ci_upper"]]] == [
            bounds.estimate,
            *bounds.conf_int(),
        ]
        assert before.summary().answer == after.summary().answer


@pytest.mark.parametrize("errors", [(1, 1, 1), (1, 0, 0), (0, 0, 0)])
def test_sources_that_are_one_or_have_no_noise_still_combine(errors):
    found = sources(0.0, 0.0, errors)
    limits = bounds_of(found).combined(np.zeros(1), 0.05)[0]
    assert found.estimate(0) == 0
    assert_allclose(limits, np.array([-1.96, 1.96]) * errors[1], atol=2e-3)
