"""Whole analyses against zEpid, the nuisance fits against statsmodels, and growth with size."""

import subprocess
import sys
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

import drifttransport as dt
from drifttransport.data.design import whiten
from drifttransport.nuisance.linear import least_squares, logistic
from validation.awkward import Cell

from .harness import alternated, report, require, timed
from .peers import aipsw

COVARIATES = "x1 + x2 + x3 + x4 + x5 + x6"
GAMMAS = [1, 1.2, 1.5, 2, 3, 4, 5]
PATHS = {
    "ipw": {},
    "augmented": {"pseudo_outcome": "augmented"},
    "ipw, active box": {"bound": 0.02},
    "ipw, lasso": {"penalty_type": "l1", "penalty": 0.005},
}


def simulated(rows: int) -> pd.DataFrame:
    return dt.simulation.linear(rows, random_state=0).data


def model(data: pd.DataFrame, **options: Any) -> dt.DriftTransport:
    return dt.DriftTransport.from_formula(
        f"y ~ treat | {COVARIATES}", data, "in_trial", random_state=0, **options
    )


def point_fit(data: pd.DataFrame, pseudo: str = "ipw") -> Any:
    return model(data).fit(2, pseudo_outcome=pseudo, n_boot=0)


def default_fit(data: pd.DataFrame) -> Any:
    fit = model(data).fit(2)
    return fit, fit.summary()


def peer_seconds(data: pd.DataFrame) -> float:
    seconds, theirs = timed(lambda: aipsw(data, "y", "treat", "in_trial", COVARIATES), budget=3)
    require(abs(model(data).fit_known_drift().ate - theirs) < 1e-7, "the baseline and zEpid")
    return seconds


def peak_bytes(work: Callable[[], Any]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def nuisances() -> None:
    print("One nuisance fit, 800 rows: times faster than statsmodels")
    data = simulated(800)
    x = whiten(sm.add_constant(data.filter(like="x")).to_numpy())
    w = np.ones(800)
    y = data["y"].to_numpy()
    a = data["treat"].to_numpy(float)
    for name, ours, theirs in (
        ("least squares", lambda: least_squares(x, y, w), lambda: sm.WLS(y, x, w).fit()),
        ("logistic", lambda: logistic(x, a, w), lambda: sm.Logit(a, x).fit(disp=False)),
    ):
        fast, fit = timed(ours)
        slow, reference = timed(theirs)
        require(np.allclose(fit.coefficients, reference.params, atol=1e-8), name)
        report(name, slow / fast)


def default_call() -> None:
    print("What users type, 200,000 rows: time over one zEpid fit, which gives no error")
    data = simulated(200_000)
    peer = peer_seconds(data)
    fitted = model(data)
    fit = fitted.fit(2)
    drawn = fitted.fit(2, n_boot=200, progress=False)
    require(fit.cov_type == "sandwich" and fit.ate == drawn.ate, "the sandwich and bootstrap fits")
    require(abs(fit.ate_se / drawn.ate_se - 1) < 0.15, "the sandwich and bootstrap errors")
    for label, work, goal in (
        ("from_formula, fit(gamma) and summary()", partial(default_fit, data), 1),
    ):
        ours, _ = timed(work, budget=4)
        report(label, ours / peer, goal, most=True, note=f"{ours:.2f} s")
    print("The default call with 50 covariates: times faster than its bootstrap")
    wide = Cell(trial=2500, cohort=2500, covariates=50)
    ours, fit = timed(lambda: wide.model(0).fit(2))
    slow, drawn = timed(lambda: wide.model(0).fit(2, cov_type="bootstrap", progress=False))
    require(abs(fit.ate_se / drawn.ate_se - 1) < 0.15, "the sandwich and bootstrap errors")
    report("5,000 rows", slow / ours, note=f"{ours:.2f} s")


def imports() -> None:
    script = "import drifttransport, time; t = time.perf_counter(); import cvxpy; "
    script += "print(time.perf_counter() - t)"
    found = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    print(f"Importing cvxpy, once per process and in no figure here: {float(found.stdout):.2f} s")


def path() -> None:
    print("fit_path, 800 rows, 7 Gamma, 1,000 draws: times faster than 1,000 zEpid fits")
    data = simulated(800)
    peer = 1000 * peer_seconds(data)
    for name, options in PATHS.items():
        ours, _ = timed(
            lambda o=options: model(data).fit_path(GAMMAS, n_boot=1000, progress=False, **o)
        )
        report(name, peer / ours, 10, note=f"{ours:.2f} s")


def single() -> None:
    print("from_formula and fit(n_boot=0), 100,000 rows: times faster than one zEpid fit")
    data = simulated(100_000)
    peer = peer_seconds(data)
    for pseudo in ("ipw", "augmented"):
        ours, _ = timed(partial(point_fit, data, pseudo))
        report(pseudo, peer / ours, 2, note=f"{1e3 * ours:.0f} ms")


def ten_times(work: Callable[[], Any]) -> list[Any]:
    return [work() for _ in range(10)]


def growth() -> None:
    """The smaller fits are all kept, so that both sides ask the system for as much memory.

    One small fit, repeated, reuses its own, which on a virtual machine can cost far less.
    """
    print("The same at scale: time per tenfold rows, and peak memory over the design matrix")
    calls = {
        "ipw": point_fit,
        "augmented": partial(point_fit, pseudo="augmented"),
        "default summary": default_fit,
    }
    for rows in (1_000_000, 10_000_000):
        small = simulated(rows // 10)
        large = simulated(rows)
        for name, call in calls.items():
            label = f"{rows:,} rows, {name}"
            work = partial(call, large)
            tenth = partial(call, small)
            memory = peak_bytes(work) / (rows * 7 * 8)
            seconds, ten = alternated(work, partial(ten_times, tenth), rounds=3)
            report(f"{label}: time", 10 * seconds / ten, 12, most=True, note=f"{seconds:.2f} s")
            report("  against one small fit, repeated", seconds / timed(tenth, 3)[0])
            report(f"{label}: memory", memory, None if call is default_fit else 6, most=True)
    print("A bootstrap's peak memory, 20,000 rows: 400 draws over 40")
    fitted = model(simulated(20_000))
    fitted.bounds(2)
    many = peak_bytes(partial(fitted.fit, 2, n_boot=400, progress=False))
    few = peak_bytes(partial(fitted.fit, 2, n_boot=40, progress=False))
    report("fit", many / few, 1.1, most=True)
