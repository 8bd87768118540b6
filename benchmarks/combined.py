"""`combine` against zEpid, and what other populations and calibration weights add to it."""

from functools import partial
from typing import Any

import pandas as pd

import drifttransport as dt

from .harness import alternated, report, require
from .peers import aipsw
from .pipeline import COVARIATES, model, simulated


def summarised(data: pd.DataFrame, population: str = "cohort", **limits: float) -> Any:
    return model(data, population=population).combine(**limits, progress=False).summary()


def combine() -> None:
    print("from_formula, combine and summary(), 200,000 rows: time over one zEpid fit")
    data = simulated(200_000)
    peer, default, given = alternated(
        partial(aipsw, data, "y", "treat", "in_trial", COVARIATES),
        partial(summarised, data),
        partial(summarised, data, gamma=2, max_drift=2),
        rounds=9,
    )
    for label, ours, goal in (
        ("limits from the benchmarks", default, 2),
        ("Gamma and delta given", given, 0.5),
    ):
        report(label, ours / peer, goal, most=True, note=f"{ours:.2f} s")


def populations() -> None:
    print("combine(gamma, max_drift) and summary(), 200,000 rows: time over the cohort's")
    work = partial(summarised, simulated(200_000), gamma=2, max_drift=2)
    others = "treated", "untreated", "trial", "both"
    cohort, *times = alternated(work, *(partial(work, population) for population in others))
    for population, ours in zip(others, times, strict=True):
        report(population, ours / cohort, note=f"{ours:.2f} s")


def calibration() -> None:
    print("from_formula and fit_known_drift(), 200,000 rows: time over the logistic model's")
    data = simulated(200_000)
    works = [
        lambda learner=learner: model(data, learner=learner).fit_known_drift()
        for learner in (dt.Learners(sampling="calibration"), "linear")
    ]
    fit, reference = [work() for work in works]
    ours, logistic = alternated(*works)
    require(abs(fit.ate - reference.ate) < reference.ate_se, "calibration and the logistic model")
    report("calibration weights", ours / logistic, 2, most=True, note=f"{ours:.2f} s")
