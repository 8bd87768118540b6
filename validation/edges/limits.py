"""Coverage with the truth on the edge of the limits on confounding, and beyond them."""

import json
import warnings
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numpy as np
import pandas as pd

import drifttransport as dt
from drifttransport.methods.bounds.estimator import BoundsEstimator
from drifttransport.methods.bounds.inference import Limits

from ..awkward import Cell
from ..coverage import Row, Run
from .hidden import Hidden

R2_DESIGNS: dict[str, Row] = {
    "Gaussian": {},
    "Gaussian, Γ = 4, R² = 0.4": {"gamma": 4, "r2": 0.4},
    "Gaussian, trial 80, cohort 150": {"trial": 80, "cohort": 150},
    "Gaussian, weights": {"weights": True},
    "Gaussian, 30 clusters": {"clusters": 30},
    "Binary": {"outcome": "binary"},
    "Binary, weights, 30 clusters": {"outcome": "binary", "weights": True, "clusters": 30},
    "Binary, 11% risk, R² = 0.02": {"outcome": "rare", "r2": 0.02},
}


def quietly(experiment: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(experiment)
    def quiet(*arguments: Any, **settings: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dt.DriftTransportWarning)
            return experiment(*arguments, **settings)

    return quiet


@cache
def _design(dials: str) -> Hidden:
    return Hidden(**json.loads(dials))


def design_with(**dials: Any) -> Hidden:
    """The design, kept so that its true effects are worked out once."""
    return _design(json.dumps(dials))


def drift_limit(dials: Row) -> float:
    return 0.03 if dials.get("outcome") in ("binary", "rare") else 0.15


def holds(interval: Any, truth: float) -> bool:
    """Whether an interval holds the truth. One that was refused does not."""
    low, high = np.ravel(interval)
    return bool(low <= truth <= high)


def percent(results: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """The mean of each result, in percent, and the number of samples that failed."""
    groups = results.groupby(by, sort=False)
    columns = results.loc[:, "rep":"error"].columns[1:-1].difference(by, sort=False)
    return (100 * groups[list(columns)].mean().astype(float)).assign(failed=groups["error"].count())


@quietly
def r2_edge(design: str, random_state: int) -> Row:
    """The cohort's estimate is too low by all that (Γ, R²) allows, and the trial's by δ."""
    dials = {"r2": 0.1, **R2_DESIGNS[design]}
    limit = drift_limit(dials)
    hidden = design_with(**dials, drift=-limit)
    model = hidden.model(random_state)
    alone = model.bounds(hidden.gamma, None, max_r2=hidden.r2)
    both = model.bounds(hidden.gamma, limit, max_r2=hidden.r2)
    return {
        "bounds": holds(alone.conf_int(), hidden.effect),
        "combined": holds(both.conf_int(), hidden.effect),
    }


@quietly
def floor_edge(outcome: str, cohort: int, random_state: int) -> list[Row]:
    """The interval against each of the sharp bounds, and the estimated width over theirs."""
    model = design_with(outcome=outcome, cohort=cohort).model(random_state)
    rows = []
    for gamma in (2, 4):
        found = model.bounds(gamma)
        lower, upper = map(design_with(outcome=outcome, gamma=gamma).bound, (-1, 1))
        low, high = found.conf_int()
        width = (found.upper - found.lower) / (upper - lower)
        rows.append({"gamma": gamma, "lower": low <= lower, "upper": upper <= high, "width": width})
    return rows


@quietly
def false_floor(cohort: int, random_state: int) -> Row:
    """Whether a Gaussian outcome is taken to have a floor or a ceiling, in either arm."""
    sources = Cell(trial=100, cohort=cohort, covariates=2).model(random_state)._study.sources
    return {"floor": any(arm._bands is not None for arm in BoundsEstimator.of(sources)._offsets)}


@quietly
def too_strong(multiple: float, random_state: int) -> Row:
    """The confounder is a multiple of the conventional pair, and no covariate hints at it."""
    gamma, r2, _ = Limits(1.5, 0.1).times(multiple)
    hidden = design_with(trial=400, cohort=10_000, gamma=gamma, r2=r2, selection=0)
    found = hidden.model(random_state).combine()
    rows = found.estimates().set_index("estimator")[["ci_lower", "ci_upper"]]
    covered = {name: holds(row, hidden.effect) for name, row in rows.iterrows()}
    warned = found.refuted or found.conflict_pvalue < 0.05
    return {**covered, "warned": warned, "silent miss": not (covered["combined"] or warned)}


def r2(run: Run) -> pd.DataFrame:
    return percent(run(r2_edge, 600, design=list(R2_DESIGNS)), ["design"])


def floors(run: Run) -> pd.DataFrame:
    results = run(floor_edge, 600, outcome=["cost", "count", "restricted mean"], cohort=[150, 1000])
    return percent(results, ["outcome", "cohort", "gamma"])


def false_floors(run: Run) -> pd.DataFrame:
    return percent(run(false_floor, 400, cohort=[150, 1000, 10_000]), ["cohort"])


def beyond(run: Run) -> pd.DataFrame:
    return percent(run(too_strong, 400, multiple=[1, 2, 4, 8]), ["multiple"])
