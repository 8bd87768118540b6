"""The default call as covariates and rows are added."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import drifttransport as dt
from drifttransport.nuisance.regression import COHORT_MODELS, TRIAL_MODELS

from .harness import alternated, report, require, timed
from .peers import aipsw
from .pipeline import peak_bytes, ten_times

SIZES = [(200_000, 6), (50_000, 20), (50_000, 100), (50_000, 200)]


def terms(first: int, last: int) -> str:
    return " + ".join(f"x{j}" for j in range(first, last))


def simulated(rows: int, width: int, n_trial: int | None = None, seed: int = 0) -> pd.DataFrame:
    """Correlated covariates whose effects fall as 1/j. A tenth of the rows are the trial's.

    The first two differ between the sources, and the first modifies the effect. Nothing is hidden.
    """
    rng = np.random.default_rng(seed)
    in_trial = np.arange(rows) < (n_trial or rows // 10)
    x = rng.normal(size=(width, rows)).T
    x += 0.5 * rng.normal(size=(rows, 1))
    x[:, :2] += 0.3 * ~in_trial[:, None]
    signal = x @ (rng.choice([-0.6, 0.6], width) / np.arange(1, width + 1))
    treat = rng.binomial(1, np.where(in_trial, 0.5, expit(signal)))
    data = pd.DataFrame(x, columns=[f"x{j}" for j in range(width)], copy=False)
    data["y"] = signal + treat * (1 + 0.5 * x[:, 0]) + rng.normal(size=rows)
    data["treat"] = treat
    data["in_trial"] = 1 * in_trial
    return data


def model(data: pd.DataFrame, width: int, **options: Any) -> dt.DriftTransport:
    formula = f"y ~ treat | {terms(0, width)}"
    return dt.DriftTransport.from_formula(formula, data, "in_trial", **options)


def default(data: pd.DataFrame, width: int, **options: Any) -> Any:
    return model(data, width, **options).combine(progress=False).summary()


def sensitivity(data: pd.DataFrame, width: int) -> Any:
    return model(data, width).sensitivity(progress=False).summary()


def covariates() -> None:
    print("from_formula, the method and summary(): time over one zEpid fit")
    for rows, width in SIZES:
        data = simulated(rows, width)
        peer = partial(aipsw, data, "y", "treat", "in_trial", terms(0, width))
        require(abs(model(data, width).fit_known_drift().ate - peer()) < 1e-6, "zEpid's estimate")
        works = [partial(call, data, width) for call in (default, sensitivity)]
        theirs, *ours = alternated(peer, *works, rounds=5 if width < 50 else 1)
        for name, seconds, goal in zip(("combine", "sensitivity"), ours, (1, 1.5), strict=True):
            label = f"{name}(), {rows:,} rows, {width} covariates"
            report(label, seconds / theirs, goal, most=True, note=f"{seconds:.2f} s")


def rows() -> None:
    print("The default combine(): time per tenfold rows, and peak memory over the design matrix")
    for count, width in ((1_000_000, 6), (500_000, 20), (200_000, 100)):
        large = partial(default, simulated(count, width), width)
        small = partial(default, simulated(count // 10, width), width)
        seconds, ten = alternated(large, partial(ten_times, small), rounds=1)
        label = f"{count:,} rows, {width} covariates"
        report(f"{label}: time", 10 * seconds / ten, 12, most=True, note=f"{seconds:.2f} s")
        report(f"{label}: memory", peak_bytes(large) / (count * (width + 1) * 8))


def _fitted(built: dt.DriftTransport) -> None:
    nuisances = built._study.nuisances()
    for name in TRIAL_MODELS + COHORT_MODELS:
        if nuisances.family(name).needs(name):
            nuisances.family(name).regression(name)


def _stages(data: pd.DataFrame) -> list[float]:
    """The seconds in from_formula, in the regressions, and in the rest of combine()."""
    building, built = timed(partial(model, data, 10, cohort_only=terms(10, 210)), 0)
    fitting, _ = timed(partial(_fitted, built), 0)
    rest, _ = timed(lambda: built.combine(progress=False).summary(), 0)
    return [building, fitting, rest]


def registry(count: int = 1_000_000) -> None:
    print(f"A trial of 400 with 10 covariates, beside {count:,} rows with 200 more")
    print("from_formula, combine() and summary(): time over the regressions among them")
    data = simulated(count + 400, 210, n_trial=400)
    for label, goal in (("no two covariates alike", 2), ("two that correlate at 0.995", None)):
        building, fitting, rest = np.median([_stages(data) for _ in range(3)], axis=0)
        note = f"from_formula {building:.1f} s, regressions {fitting:.1f} s, the rest {rest:.1f} s"
        report(label, (building + fitting + rest) / fitting, goal, most=True, note=note)
        data["x209"] = data["x208"] + 0.1 * data["x209"]
