"""Sandwich errors against the estimates' true spread: ``python -m validation --only sandwich``."""

from typing import Any

import pandas as pd

import drifttransport as dt

from . import designs
from .awkward import Cell
from .experiments import SETTINGS, Row, model

# Unscaled, as the range of a Gaussian outcome has no limit; the errors take the scaling as given.
_PLAIN = {"scale": False, "bound": None}
FITS: dict[str, dict[str, Any]] = {
    "published": _PLAIN,
    "augmented": {**_PLAIN, "pseudo_outcome": "augmented"},
    "box": {"scale": False, "bound": 0.3},
    "lasso": {**_PLAIN, "pseudo_outcome": "augmented", "penalty_type": "l1"},
    "scaled": {},
}


def _model(setting: str, n: int, seed: int) -> dt.DriftTransport:
    if setting == "50 covariates":
        return Cell(trial=n // 2, cohort=n // 2, covariates=50).model(seed)
    if setting == "sieve":
        return model(designs.wavy(n, seed), seed, sieve=dt.Sieve())
    design, options = SETTINGS[setting]
    return model(design(n, seed), seed, **options)


def sandwich_errors(setting: str, n: int, random_state: int) -> list[Row]:
    """Each fit's effect, and its last drift coefficient."""
    fitted = _model(setting, n, random_state)
    fits = {"section 3.2": fitted.fit_unconfounded(cov_type="sandwich")}
    for name, options in FITS.items():
        fits[name] = fitted.fit(2, cov_type="sandwich", solver="pivot", **options)
    return [
        {"fit": name, "of": of, "estimate": fit.params.iloc[i], "se": fit.bse.iloc[i]}
        for name, fit in fits.items()
        for of, i in (("effect", 0), ("drift", -1))
    ]


def ratios(results: pd.DataFrame) -> pd.DataFrame:
    """The root mean square error over the estimates' SD; NaN for a coefficient mostly held."""
    results = results.assign(variance=results["se"] ** 2)
    groups = results.groupby(["of", "setting", "fit"], sort=False)
    held = groups["estimate"].apply(lambda found: found.round(9).value_counts(True).max() > 0.5)
    ratio = groups["variance"].mean() ** 0.5 / groups["estimate"].std()
    return ratio.mask(held).unstack(sort=False)
