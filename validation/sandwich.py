"""Errors of estimated drifts against the estimates' true spread, with the default scaling."""

from typing import Any

import pandas as pd

import drifttransport as dt

from . import designs
from .awkward import Cell
from .experiments import SETTINGS, Row, model

FITS: dict[str, dict[str, Any]] = {
    "default": {},
    "augmented": {"pseudo_outcome": "augmented"},
    "box": {"bound": 0.02},
    "lasso": {"penalty_type": "l1", "penalty": 0.005},
    "unscaled": {"scale": False, "bound": None},
    "fixed": {"scale": "fixed"},
}
_CELLS: dict[str, dict[str, Any]] = {"30% treated": {}, "50 covariates": {"covariates": 50}}


def _model(setting: str, n: int, seed: int) -> dt.DriftTransport:
    if setting in _CELLS:
        return Cell(trial=n // 2, cohort=n // 2, **_CELLS[setting]).model(seed)
    if setting in ("skewed", "heavy tails"):
        return model(designs.tailed(n, seed, heavy=setting == "heavy tails"), seed)
    if setting == "sieve":
        return model(designs.wavy(n, seed), seed, sieve=dt.Sieve())
    design, options = SETTINGS[setting]
    return model(design(n, seed), seed, **options)


def _rows(fits: dict[str, Any]) -> list[Row]:
    return [
        {"fit": name, "param": i, "estimate": estimate, "se": se}
        for name, fit in fits.items()
        for i, (estimate, se) in enumerate(zip(fit.params, fit.bse, strict=True))
    ]


def sandwich_errors(setting: str, n: int, random_state: int) -> list[Row]:
    fitted = _model(setting, n, random_state)
    fits = {"section 3.2": fitted.fit_unconfounded(cov_type="sandwich")}
    for name, options in FITS.items():
        fits[name] = fitted.fit(2, cov_type="sandwich", solver="pivot", **options)
    return _rows(fits)


def drawn_errors(setting: str, n: int, n_boot: int, random_state: int) -> list[Row]:
    fitted = _model(setting, n, random_state)
    options = {"solver": "pivot", "progress": False}
    names = ("default", "fixed")
    return _rows({name: fitted.fit(2, n_boot=n_boot, **FITS[name], **options) for name in names})


def ratios(results: pd.DataFrame) -> pd.DataFrame:
    """The root mean square error over the estimates' SD, for the effect and the median coefficient.

    The median leaves out coefficients that mostly take one value; their range does not. The mean
    error is the effect's, and "covered" is how often it is within 1.96 errors of its own mean.
    """
    keys = ["setting", "n", "fit", "param"]
    miss = results["estimate"] - results.groupby(keys)["estimate"].transform("mean")
    results = results.assign(variance=results["se"] ** 2, covered=miss.abs() < 1.96 * results["se"])
    groups = results.groupby(keys, sort=False)
    held = groups["estimate"].apply(
        lambda found: found.round(9).value_counts(normalize=True).max() > 0.5
    )
    ratio = groups["variance"].mean() ** 0.5 / groups["estimate"].std()
    drift = ratio.drop(0, level="param")
    parts = {
        "effect": ratio.xs(0, level="param"),
        "drift": drift.mask(held).groupby(keys[:-1], sort=False).median(),
        "least": drift.groupby(keys[:-1], sort=False).min(),
        "greatest": drift.groupby(keys[:-1], sort=False).max(),
        "off by 10%": ((drift - 1).abs() > 0.1).groupby(keys[:-1], sort=False).sum(),
        "mean error": (groups["se"].mean() / groups["estimate"].std()).xs(0, level="param"),
        "covered": groups["covered"].mean().xs(0, level="param"),
    }
    return pd.concat(parts).unstack(sort=False)
