"""Quick forms of ``python -m validation``. Limits allow three Monte Carlo standard errors."""

import numpy as np
import pytest

from drifttransport.simulation import monte_carlo
from validation import experiments as ex


def run(experiment, n_reps, **settings):
    results = monte_carlo(
        experiment, {k: [v] for k, v in settings.items()}, n_reps=n_reps, progress=False
    )
    assert results["error"].isna().all()
    return results


def assert_calibrated(table, reps):
    assert (table["bias"].abs() < 3 * table["SD"] / np.sqrt(reps)).all(), table
    assert ((table["SE/SD"] - 1).abs() < 0.03 + 3 / np.sqrt(2 * reps)).all(), table
    assert (table["coverage"] > 0.94 - 3 * np.sqrt(0.0475 / reps)).all(), table


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting", ["no split", "5 folds", "holdout", "weights", "40 clusters", "binary"]
)
def test_influence_function_errors(setting):
    table = ex.calibration(run(ex.analytic_errors, 150, setting=setting, n=1500), [])
    assert_calibrated(table, 150)
    assert table.loc["equation 2", "SD"] < table.loc["cohort only", "SD"]


@pytest.mark.slow
def test_ignoring_clusters_fails_the_same_check():
    table = ex.calibration(run(ex.analytic_errors, 100, setting="40 clusters, ignored", n=3000), [])
    with pytest.raises(AssertionError):
        assert_calibrated(table, 100)


@pytest.mark.slow
def test_bootstrap_errors():
    results = run(ex.bootstrap_errors, 70, setting="no split", n=1000, n_boot=20)
    assert_calibrated(ex.calibration(results, []), 70)


def test_baseline_is_doubly_robust():
    table = ex.calibration(run(ex.robustness, 50, n=3000), [])
    biased = table["bias"].abs() > 3 * table["SD"] / np.sqrt(50)
    assert list(table.index[biased]) == ["both wrong"]


@pytest.mark.slow
def test_sieve_improves_with_n_and_beats_the_linear_fit():
    small, large = (run(ex.sieve_error, 3, n=n)[["linear", "sieve"]].mean() for n in (1000, 16_000))
    assert large["sieve"] < small["sieve"] / 2 and large["sieve"] < large["linear"] / 2


@pytest.mark.slow
def test_wald_test_holds_its_size():
    rate = run(ex.homogeneity, 300, setting="no split", n=800, drift=0, n_rep=1)["wald"].mean()
    assert rate == pytest.approx(0.05, abs=3 * np.sqrt(0.0475 / 300))


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["no split", "binary"])
def test_bounds_cover_a_truth_on_their_edge(setting):
    results = run(ex.bounds_coverage, 200, setting=setting, n=1500, gamma=2)
    assert 0.95 - 3 * np.sqrt(0.0475 / 200) < results["covered"].mean() < 1
    assert results["covered with max_drift"].mean() > 0.9
