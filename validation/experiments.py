"""One replication of each check. The tests run these briefly, and ``__main__`` at length."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import drifttransport as dt
from drifttransport.simulation import SimulatedData, bounded, data_guided

from . import designs

Row = dict[str, Any]

SETTINGS: dict[str, tuple[Callable[..., SimulatedData], dict[str, Any]]] = {
    "no split": (designs.unconfounded, {}),
    "5 folds": (designs.unconfounded, {"split": 5}),
    "holdout": (designs.unconfounded, {"split": "holdout"}),
    "weights": (designs.surveyed, {"weights": "w"}),
    "40 clusters": (designs.clustered, {"groups": "site"}),
    "40 clusters, 5 folds": (designs.clustered, {"groups": "site", "split": 5}),
    "40 clusters, ignored": (designs.clustered, {}),
    "binary": (designs.binary, {}),
    "forest": (designs.unconfounded, {"learner": "lightgbm-forest"}),
}


def model(sample: SimulatedData, seed: int, **options: Any) -> dt.DriftTransport:
    warnings.simplefilter("ignore", dt.DriftTransportWarning)
    return dt.DriftTransport.from_formula(
        sample.formula, sample.data, sample.source, random_state=seed, **options
    )


def _row(name: str, results: Any, truth: float, estimator: str | None = None) -> Row:
    """How the first row of a result's tidy frame, or the named one, stands to the truth."""
    frame = results.estimates()
    row = (frame if estimator is None else frame[frame["estimator"] == estimator]).iloc[0]
    covered = row["ci_lower"] <= truth <= row["ci_upper"]
    return {
        "estimator": name,
        "miss": row["estimate"] - truth,
        "se": row["std_error"],
        "covered": covered,
    }


def analytic_errors(setting: str, n: int, random_state: int) -> list[Row]:
    """The estimators whose errors come from an influence function."""
    design, options = SETTINGS[setting]
    sample = design(n, random_state)
    fitted = model(sample, random_state, **options)
    truth = sample.benchmark
    known = fitted.fit_known_drift(sample.drift_params)
    both = fitted.fit_unconfounded(sample.arm_drifts)
    return [
        _row("equation 1", known, truth),
        _row("equation 2", both, truth),
        _row("cohort only", both, truth, "cohort only"),
    ]


@cache
def _minimax_limit(setting: str, pseudo: str) -> float:
    design, options = SETTINGS[setting]
    large = design(2_000_000, 0, clusters=50_000) if "groups" in options else design(2_000_000, 0)
    fitted = model(large, 0, weights=options.get("weights"))
    return fitted.fit(1.5, scale=False, bound=None, pseudo_outcome=pseudo, n_boot=0).ate


def bootstrap_errors(setting: str, n: int, n_boot: int, random_state: int) -> list[Row]:
    """Section 3.2 against the truth, and the minimax estimate against its large-sample limit.

    The fit is unscaled, since the range of a Gaussian outcome has no limit.
    """
    design, options = SETTINGS[setting]
    sample = design(n, random_state)
    fitted = model(sample, random_state, **options)
    fit = fitted.fit_unconfounded(n_boot=n_boot, progress=False)
    rows = [_row("section 3.2", fit, sample.benchmark)]
    for pseudo in ("ipw", "augmented"):
        fit = fitted.fit(
            1.5,
            scale=False,
            bound=None,
            pseudo_outcome=pseudo,
            solver="pivot",
            n_boot=n_boot,
            progress=False,
        )
        rows.append(_row(f"minimax, {pseudo}", fit, _minimax_limit(setting, pseudo), "minimax"))
    return rows


def robustness(n: int, random_state: int) -> list[Row]:
    """The baseline, with each kind of model right or wrong."""
    sample = designs.curved(n, random_state)
    right = "x + I(x ** 2)"
    cases = {
        "both right": dt.Learners(outcome=right, sampling=right),
        "outcome wrong": dt.Learners(sampling=right),
        "weights wrong": dt.Learners(outcome=right),
        "both wrong": dt.Learners(),
    }
    fits = {name: model(sample, 0, learner=case).fit_known_drift() for name, case in cases.items()}
    return [_row(name, fit, sample.benchmark) for name, fit in fits.items()]


def sieve_error(n: int, random_state: int) -> Row:
    """Root mean squared error of the fitted drift over the cohort, at Γ = 1."""
    sample = designs.wavy(n, random_state)
    cohort = sample.data[sample.data["in_trial"] == 0]
    row = {}
    for name, sieve, penalty in (
        ("linear", None, 0),
        ("sieve", dt.Sieve(), 0),
        ("sieve, cv", dt.Sieve(pieces="cv"), "cv"),
        ("sieve, penalty 0.2", dt.Sieve(), 0.2),
    ):
        fit = model(sample, random_state, sieve=sieve).fit(penalty=penalty, n_boot=0)
        row[name] = np.sqrt(((fit.predict(cohort, "drift") - sample.drift) ** 2).mean())
    return row


def homogeneity(
    setting: str, n: int, drift: float, random_state: int, n_rep: int | None = None
) -> Row:
    design, options = SETTINGS[setting]
    fitted = model(design(n, random_state, drift), random_state, **options)
    tests = {method: fitted.test_homogeneity(method, n_rep=n_rep) for method in ("wald", "score")}
    return {method: test.pvalue < 0.05 for method, test in tests.items()}


@cache
def _binary_model(n: int) -> dt.DriftTransport:
    return model(designs.binary(n, 0), 0)


def bounds_coverage(setting: str, n: int, gamma: float, random_state: int) -> Row:
    """The truth is on the upper bound at the true Γ, and δ is the true mean drift."""
    options = {} if setting == "regression" else SETTINGS[setting][1]
    if setting == "binary":
        sample = data_guided(_binary_model(n), gamma=gamma, bias="down", random_state=random_state)
        drift = sample.drift[sample.data[sample.source] == 0].mean()
    else:
        sample = bounded(n, gamma=gamma, random_state=random_state)
        drift = sample.benchmark - bounded(1, bias_strength=0, random_state=0).benchmark
    fitted = model(sample, random_state, **options)
    truth = sample.benchmark
    quantile = "regression" if setting == "regression" else "residual"
    found = fitted.bounds(gamma, quantile=quantile)
    near, far = fitted.bounds(gamma, abs(drift), quantile=quantile).conf_int()
    return {
        "covered with max_drift": near <= truth <= far,
        **_row("upper bound", found, truth, "upper bound"),
    }


def compatible_gamma(n: int, gamma: float, random_state: int) -> Row:
    """With no drift, the compatible Γ estimates the true one."""
    sample = bounded(n, gamma=gamma, bias_strength=0, random_state=random_state)
    found = model(sample, random_state).sensitivity(max_gamma=5, progress=False)
    return {"estimate": found.compatible_gamma, "covered": found.compatible_gamma_lower <= gamma}


def calibration(results: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Bias, SD, mean SE over SD, and the coverage of 95% intervals."""
    groups = results.groupby([*by, "estimator"], sort=False)
    table = groups["miss"].agg(bias="mean", SD="std")
    return table.assign(
        **{"SE/SD": groups["se"].mean() / table["SD"]}, coverage=groups["covered"].mean()
    )
