"""What negative controls, other populations and calibration weights add to `combine`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import drifttransport as dt

from .harness import alternated, report, require, timed
from .pipeline import model, simulated


def summarised(data: pd.DataFrame, population: str = "cohort", **limits: Any) -> Any:
    return model(data, population=population).combine(**limits, progress=False).summary()


def controls() -> None:
    print("combine(), 200,000 rows: what strict=False and negative controls add")
    data = simulated(200_000)
    noise = np.random.default_rng(1).normal(size=(len(data), 50)) + 0.3 * data[["x1"]].to_numpy()
    noise[:, ::2] = noise[:, ::2] > 1
    others = pd.DataFrame(noise, data.index).add_prefix("c")
    data = data.join(others)
    plain, fifty = alternated(
        partial(summarised, data),
        partial(summarised, data, negative_controls=list(others)),
        rounds=5,
    )
    report(
        "fifty controls, over one default call", fifty / plain, 10, most=True, note=f"{fifty:.1f} s"
    )
    small = model(simulated(800))
    works = [lambda s=strict: small.combine(2, 2, strict=s).summary() for strict in (True, False)]
    certain, typical = alternated(*works, rounds=31)
    note = f"{1e3 * (typical - certain):.0f} ms more"
    report("strict=False over True, 800 rows", typical / certain, note=note)


def planning() -> None:
    print("power(), solving for the size, with its summary: seconds")
    for name, options in (("a cohort", {}), ("external controls", {"external_controls": True})):
        plan = partial(dt.power, 0.3, sd=1, power=0.8, n_cohort=1000, max_drift=0.05, **options)
        seconds, _ = timed(lambda plan=plan: plan().summary())
        print(f"  {name:<50}{seconds:>9.2f} s")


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
