"""What other populations and calibration weights add to `combine`."""

from functools import partial
from typing import Any

import pandas as pd

import drifttransport as dt

from .harness import alternated, report, require
from .pipeline import model, simulated


def summarised(data: pd.DataFrame, population: str = "cohort", **limits: float) -> Any:
    return model(data, population=population).combine(**limits, progress=False).summary()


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
