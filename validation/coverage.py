"""Coverage with default options on awkward simulated samples."""

import json
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from sklearn.linear_model import LogisticRegression

import drifttransport as dt

from .awkward import Cell

Row = dict[str, Any]
Run = Callable[..., pd.DataFrame]
GAMMA = 2.0
DIALS: dict[str, list[Any]] = {
    "trial": [100, 200, 400, 2000],
    "cohort": [400, 2000, 20_000],
    "covariates": [2, 5, 10, 20],
    "shift": [0, 0.3, 0.6, 1.0],
    "treated": [0.005, 0.05, 0.3, 0.5],
    "binary": [False, True],
    "clusters": [0, 0, 10, 20, 40],
}
NAMED: list[Row] = [
    {},
    {"cohort": 20_000, "shift": 0.5},
    {"cohort": 100_000, "shift": 0.5},
    {"cohort": 200_000, "trial": 100, "covariates": 2},
    {"cohort": 20_000, "treated": 0.006},
    {"cohort": 20_000, "treated": 0.005, "binary": True, "covariates": 2},
    {"trial": 150, "cohort": 600, "covariates": 10, "shift": 0.5},
    {"trial": 150, "cohort": 600, "covariates": 10, "shift": 0.8},
    {"trial": 100, "cohort": 400, "covariates": 15},
    {"cohort": 1000, "shift": 1.0},
    {"level": True},
    {"binary": True},
    {"clusters": 10},
    {"clusters": 40},
    {"clusters": 10, "binary": True},
]
CORNERS: list[Row] = [
    {},
    {"trial": 2000, "cohort": 400, "covariates": 2, "modifier": 2.5},
    {"trial": 100, "cohort": 5000},
    {"clusters": 10},
    {"clusters": 30},
    {"binary": True, "trial": 800},
]
LEARNERS = {"balanced": dt.Learners(sampling=LogisticRegression(class_weight="balanced"))}


def mixed_cells(count: int = 24) -> list[Row]:
    """Each dial's values dealt evenly, at random; a cohort has at least 20 treated on average."""
    rng = np.random.default_rng(0)
    dealt = {name: rng.permutation(np.resize(values, count)) for name, values in DIALS.items()}
    cells = [{name: type(DIALS[name][-1])(dealt[name][i]) for name in DIALS} for i in range(count)]
    for cell in cells:
        if cell["cohort"] * cell["treated"] < 20:
            cell["cohort"] = 20_000
    return cells


@cache
def _cell(dials: str) -> tuple[Cell, float, float]:
    cell = Cell(**json.loads(dials))
    return cell, cell.effect(), cell.bound(GAMMA, 1)


def _heard(call: Callable[[], Any]) -> tuple[Any, set[str]]:
    """A result, and its warnings of too few rows, events or clusters. Poor overlap is no excuse."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, {str(w.message) for w in caught if w.category is dt.SmallSampleWarning}


def _row(name: str, row: Any, truth: float, warned: set[str]) -> Row:
    return {
        "estimator": name,
        "miss": row["estimate"] - truth,
        "se": row["std_error"],
        "covered": row["ci_lower"] <= truth <= row["ci_upper"],
        "warned": bool(warned),
    }


def intervals(dials: str, random_state: int, learner: str = "linear") -> list[Row]:
    """Four intervals. The bounds' is judged on a truth at their upper end."""
    cell, effect, upper = _cell(dials)
    model = _heard(lambda: cell.model(random_state, learner=LEARNERS.get(learner, learner)))[0]
    known, of_trial = _heard(lambda: model.fit_known_drift(progress=False))
    rows = [_row("trial only", known.estimates().iloc[0], effect, of_trial)]
    bounds, of_both = _heard(lambda: model.bounds(GAMMA, progress=False))
    frame = bounds.estimates().set_index("estimator")
    rows.append(_row("cohort only", frame.loc["cohort only"], effect, of_both - of_trial))
    rows.append(_row("bounds", frame.loc["upper bound"], upper, of_both - of_trial))
    tied, warned = _heard(lambda: model.fit_unconfounded((0, 0), progress=False))
    return [*rows, _row("equation 2", tied.estimates().iloc[0], effect, warned)]


@cache
def _corner(dials: str, bias: int, drift: int) -> tuple[Cell, float, float, float]:
    """A design whose truth is on one bound, and δ from what the trial estimates."""
    cell = Cell(**json.loads(dials))
    gamma = 1.5
    truth = cell.bound(gamma, bias)
    limit = 0.05 if cell.binary else 0.2
    shift = brentq(lambda d: cell.effect(d) - truth - drift * limit, -5, 5)
    return replace(cell, drift=shift), gamma, limit, truth


def corners(dials: str, bias: int, drift: int, random_state: int) -> Row:
    cell, gamma, limit, truth = _corner(dials, bias, drift)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dt.DriftTransportWarning)
        model = cell.model(random_state)
        both = model.bounds(gamma, limit)
        alone = model.bounds(gamma)
        low, high = both.conf_int()
    return {
        "covered": low <= truth <= high,
        "refuted": both.refuted,
        "conflict": both.conflict_pvalue < 0.05,
        "length": (high - low) / np.ptp(alone.conf_int()),
        "trial": both.trial,
        "end": alone.upper if bias > 0 else alone.lower,
    }


def _label(dials: str) -> str:
    changed = {k: v for k, v in json.loads(dials).items() if v != getattr(Cell, k)}
    return ", ".join(k if v is True else f"{k} {v:,}" for k, v in changed.items()) or "base"


def coverage_table(results: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Coverage in percent and, in brackets, the percentage of samples that warned."""
    results = results.assign(dials=results["dials"].map(_label))
    means = 100 * results.groupby([*by, "estimator"], sort=False)[["covered", "warned"]].mean()
    text = []
    for covered, warned in means.to_numpy(float):
        if warned >= 0.5:
            text.append(f"{covered:.1f} ({warned:.0f})")
        else:
            text.append(f"{covered:.1f}")
    table = pd.Series(text, means.index).unstack(sort=False)
    groups = results.groupby(by, sort=False)
    return table.assign(samples=groups["rep"].nunique(), refused=groups["error"].count())


def corner_table(results: pd.DataFrame) -> pd.DataFrame:
    results = results.assign(dials=results["dials"].map(_label))
    groups = results.groupby(["dials", "bias", "drift"], sort=False)
    table = (100 * groups["covered"].mean()).unstack(["bias", "drift"])
    table.columns = [f"{'L' if bias < 0 else 'U'}, {drift:+}δ" for bias, drift in table.columns]
    correlation = groups[["trial", "end"]].apply(lambda rows: rows.corr().iloc[0, 1])
    table["correlation"] = correlation.groupby("dials").mean()
    table["most conflict"] = 100 * groups["conflict"].mean().groupby("dials").max()
    return table


def _run(
    run: Run, experiment: Callable, n_reps: int, cells: list[Row], **grid: list
) -> pd.DataFrame:
    return run(experiment, n_reps, dials=[json.dumps(cell) for cell in cells], **grid)


def _grid(run: Run, cells: list[Row]) -> pd.DataFrame:
    runs = [_run(run, intervals, 1000 if c.get("cohort", 0) < 20_000 else 500, [c]) for c in cells]
    return coverage_table(pd.concat(runs), ["dials"])


def named(run: Run) -> pd.DataFrame:
    return _grid(run, NAMED)


def mixed(run: Run) -> pd.DataFrame:
    return _grid(run, mixed_cells())


def combined(run: Run) -> pd.DataFrame:
    return corner_table(_run(run, corners, 800, CORNERS, bias=[-1, 1], drift=[-1, 1]))


def learners(run: Run) -> pd.DataFrame:
    runs = [
        _run(run, intervals, 500, [{"trial": 300, "cohort": 5700}], learner=["balanced"]),
        _run(run, intervals, 150, [{"trial": 200, "cohort": 5000}], learner=["lightgbm-forest"]),
    ]
    return coverage_table(pd.concat(runs), ["learner", "dials"])
