"""Quick forms of the checks whose truth is on the edge of the limits."""

import numpy as np
import pandas as pd
import pytest

import drifttransport as dt
from validation.edges import incomplete, limits, populations
from validation.edges.hidden import Hidden


def rates(experiment, n_reps, *settings):
    return pd.DataFrame([experiment(*settings, seed) for seed in range(n_reps)]).mean()


def least_coverage(n_reps):
    return 0.95 - 3 * np.sqrt(0.0475 / n_reps)


@pytest.mark.parametrize(
    ("outcome", "r2"),
    [
        ("Gaussian", 0.1),
        ("binary", 0.1),
        ("cost", None),
        ("count", None),
        ("restricted mean", None),
    ],
)
@limits.quietly
def test_a_large_sample_finds_the_designs_bounds_and_drift(outcome, r2):
    hidden = Hidden(outcome, trial=20_000, cohort=40_000, r2=r2, drift=0.05)
    model = hidden.model(0)
    found, trial = model.bounds(2, max_r2=r2), model.fit_known_drift()
    assert found.lower == pytest.approx(hidden.bound(-1), abs=3 * found.lower_se)
    assert found.upper == pytest.approx(hidden.effect, abs=3 * found.upper_se)
    assert trial.ate == pytest.approx(hidden.effect + 0.05, abs=3 * trial.ate_se)


def test_intervals_cover_a_truth_on_the_edge_of_r2():
    found = rates(limits.r2_edge, 100, "Binary, weights, 30 clusters")
    assert found.between(least_coverage(100), 0.995).all(), found


def test_beyond_its_benchmark_only_the_strict_interval_fails():
    within, beyond = (rates(limits.too_strong, 5, multiple) for multiple in (1, 4))
    assert within["within the limits"] >= 0.8 and beyond["within the limits"] <= 0.2
    assert within["combined"] >= 0.8 and beyond["combined"] >= 0.8


@pytest.mark.parametrize("population", populations.POPULATIONS)
@limits.quietly
def test_each_populations_truth_is_on_the_edge_of_its_bounds(population):
    hidden = Hidden(trial=10_000, cohort=20_000, r2=0.1, drift=0.1, population=population)
    model = hidden.model(0)
    found, trial = model.bounds(2, max_r2=0.1), model.fit_known_drift()
    assert found.upper == pytest.approx(hidden.bound(1), abs=3 * found.upper_se)
    share = {"trial": 1, "both": 1 / 3}.get(population, 0)
    assert trial.ate == pytest.approx(hidden.effect + (1 - share) * 0.1, abs=3 * trial.ate_se)


def test_a_target_of_summaries_is_covered():
    found = rates(populations.summaries, 60, "Gaussian", 50)
    assert (found > least_coverage(60)).all(), found


def test_external_controls_cover_at_their_limit_and_pooling_does_not():
    rows = [row for seed in range(80) for row in populations.external_controls("Gaussian", 1, seed)]
    covered = pd.DataFrame(rows).groupby("estimator")["covered"].mean()
    assert covered.pop("Plain pooling") < least_coverage(80) < covered.min()


@limits.quietly
def test_imputation_removes_the_bias_of_dropping_rows():
    hidden = Hidden(trial=8000, cohort=8000, r2=0.1)
    given = "y ~ treat | x1 + x2 + grade", incomplete.with_gaps(hidden.data(0), 0), "in_trial"
    dropped = dt.DriftTransport.from_formula(*given).bounds(2, max_r2=0.1)
    model = dt.DriftTransport.from_formula(
        *given, missing="impute", n_imputations=5, random_state=0
    )
    imputed = model.bounds(2, max_r2=0.1)
    assert dropped.upper < hidden.effect - 5 * dropped.upper_se
    assert imputed.upper == pytest.approx(hidden.effect, abs=3 * imputed.upper_se)
