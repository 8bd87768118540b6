"""Censoring: the Cox fit against PHReg, augmentation against weights, curves, and memory."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg

from drifttransport.exceptions import quietly
from drifttransport.nuisance.censoring import RiskSets, fit_cox
from validation.censoring import build, simulate

from .harness import alternated, report, require, timed
from .pipeline import peak_bytes


def _library(time: np.ndarray, censored: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return PHReg(time, columns, status=censored * 1.0).fit().params


def _own(time: np.ndarray, censored: np.ndarray, columns: np.ndarray) -> np.ndarray:
    sets = RiskSets.of(time, censored, np.ones(len(time)))
    return fit_cox(sets, columns).coefficients


def _against_phreg() -> None:
    print("Cox model of censoring, 5 covariates: speed-up over statsmodels' PHReg")
    for n in (500, 5000, 20_000):
        rng = np.random.default_rng(0)
        columns = rng.normal(size=(n, 5))
        lost = rng.exponential(2 * np.exp(-columns @ np.linspace(-0.4, 0.4, 5)))
        time = np.minimum(lost, rng.exponential(size=n).clip(max=1))
        arguments = time, time == lost, columns
        slow, expected = timed(partial(_library, *arguments))
        fast, found = timed(partial(_own, *arguments))
        gap = np.abs(found - expected).max()  # the full and partial likelihoods differ by O(1/n)
        require(gap < 5 / n, f"Cox coefficients are {gap:.2g} apart")
        note = f"{1000 * fast:.1f} ms against {1000 * slow:,.0f} ms; coefficients within {gap:.0e}"
        report(f"{n:,} rows", slow / fast, note=note)


DESIGN = "loss follows prognosis"
TERMS = "x + entry + region"


def _bounds(data: pd.DataFrame, **options: Any) -> Any:
    return build(DESIGN, data, terms=TERMS, **options).bounds(1.5, 0.05).conf_int()


def _curves(data: pd.DataFrame, count: int, limits: tuple, design: str = DESIGN) -> Any:
    times = np.linspace(3, 0, count, endpoint=False)
    return build(design, data, terms=TERMS).curves(times, *limits, progress=False).estimates()


def _augmentation(rows: int = 200_000) -> None:
    print(f"Augmented censoring, {rows:,} simulated rows: from the frame to an interval")
    data = simulate(DESIGN, 0, rows)
    for survival in ("risk", "rmst"):
        fit = partial(_bounds, data, survival=survival)
        own, cox = alternated(fit, partial(fit, censoring="cox"))
        report(f"{survival}, over censoring='cox'", own / cox, 4, most=True, note=f"{own:.2f} s")
    for label, limits, design in (
        ("benchmarked limits", (), DESIGN),
        ("given limits", (1.5, 0.05), DESIGN),
        ("competing risks", (), "competing risks"),
    ):
        own = simulate(design, 0, rows)
        one, many = alternated(*(partial(_curves, own, n, limits, design) for n in (1, 50)))
        report(f"50 times over one, {label}", many / one, 5, most=True, note=f"{many:.1f} s")
    larger = simulate(DESIGN, 0, 10 * rows)
    small = peak_bytes(partial(_bounds, data))
    large = peak_bytes(partial(_bounds, larger))
    del larger
    report(
        "peak memory at ten times the rows",
        large / small,
        11,
        most=True,
        note=f"{large / 1e6:,.0f} MB",
    )
    one = peak_bytes(partial(_curves, data, 1, (1.5, 0.05)))
    many = peak_bytes(partial(_curves, data, 50, (1.5, 0.05)))
    report("peak memory of 50 times over one", many / one, note=f"{many / 1e6:,.0f} MB")


def main() -> None:
    _against_phreg()
    with quietly():
        _augmentation()
