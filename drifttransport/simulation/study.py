"""The paper's simulation study: one replication, its error ratios, and its claims."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DriftTransportWarning
from ..model import DriftTransport
from . import designs

SIZES = (10_000, 3_000, 1_500, 600)
STRENGTHS = (0.0, 0.5, 1.0, 1.5, 2.1, 2.5)
TRUE_GAMMAS = (1.0, 1.5, 2.0, 3.0, 4.0, 5.0)
GAMMAS = (1.0, 1.2, 1.5, 1.8, 2.0, 2.5, 3.0, 4.0, 5.0, 100.0)
PENALTIES = (0.0, 0.2, 1.0)
BOUND = 5.0  # the paper gives none; the largest true coefficient is 1.35
DESIGNS = ("linear", "small_drift", "bounded", "nonlinear", "quadratic")
CELL = ["n", "confounding", "split"]
METHOD = ["estimator", "penalty"]
WORTHWHILE = 0.95


def replicate(
    design: str, n: int, confounding: float, scale: bool, random_state: int
) -> list[dict[str, Any]]:
    """Every estimator's errors on one simulated sample, unsplit and with the holdout."""
    option = "gamma" if design == "bounded" else "u_strength"
    sample = getattr(designs, design)(n, random_state=random_state, **{option: confounding})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DriftTransportWarning)  # the errors speak for themselves
        return [
            {"split": split, **row}
            for split in ("none", "holdout")
            for row in _errors(sample, split, scale, random_state)
        ]


def _errors(sample: Any, split: str, scale: bool, seed: int) -> Iterator[dict[str, Any]]:
    def row(name: str, penalty: float, gamma: float, ate: float, drift: Any) -> dict[str, Any]:
        miss = np.nan if drift is None else float(np.linalg.norm(drift - sample.drift_params))
        errors = {"ate_error": ate - sample.benchmark, "drift_error": miss}
        return {"estimator": name, "penalty": penalty, "gamma": gamma, **errors}

    model = DriftTransport.from_formula(
        sample.formula, sample.data, sample.source, split=split, random_state=seed
    )
    yield row("baseline", 0.0, 1.0, model.fit_known_drift().ate, 0)
    for gamma in GAMMAS:
        yield row("anchored", 0.0, gamma, model.bounds(gamma).anchored, None)
    for name, pseudo in (("published", "ipw"), ("augmented", "augmented")):
        for penalty in PENALTIES:
            for fit in model.fit_path(
                GAMMAS, penalty=penalty, bound=BOUND, scale=scale, pseudo_outcome=pseudo, n_boot=0
            ):
                yield row(name, penalty, fit.gamma, fit.ate, fit.drift_params)


def error_ratios(results: pd.DataFrame) -> pd.DataFrame:
    """Root mean squared errors, and their ratios to the no-drift baseline's in the same cell."""
    results = results[results["error"].isna()]
    squares = results.assign(ate=results["ate_error"] ** 2, drift=results["drift_error"] ** 2)
    keys = [*CELL, *METHOD, "gamma"]
    errors = np.sqrt(squares.groupby(keys)[["ate", "drift"]].mean()).reset_index()
    base = errors["estimator"] == "baseline"
    both = errors[~base].merge(errors[base][[*CELL, "ate", "drift"]], on=CELL, suffixes=("", "_0"))
    both["ate_ratio"], both["drift_ratio"] = (
        both["ate"] / both["ate_0"],
        both["drift"] / both["drift_0"],
    )
    return both.drop(columns=["ate_0", "drift_0"])


def claims(ratios: pd.DataFrame, target: str) -> pd.DataFrame:
    """How often each of the paper's claims holds, for the ``"ate"`` or the ``"drift"``."""
    rows = {}
    for method, cells in ratios.dropna(subset=target).groupby(METHOD):
        ratio = cells.pivot(index=CELL, columns="gamma", values=f"{target}_ratio")
        error = cells.pivot(index=["n", "confounding", "gamma"], columns="split", values=target)
        confounding = ratio.index.get_level_values("confounding")
        confounded = ratio[confounding > confounding.min()]
        ends = confounded[[GAMMAS[0], GAMMAS[-1]]].min(axis=1)
        best = ratio.min(axis=1).groupby("n").median()
        rows[method] = {
            "beats baseline": (ratio.drop(columns=GAMMAS[-1]) < 1).mean(axis=None),
            "at best Gamma": (ratio.min(axis=1) < 1).mean(),
            "U shape": (confounded.min(axis=1) < WORTHWHILE * ends).mean(),
            "unsplit better": (error["none"] < error["holdout"]).mean(),
            "best ratio, least n": best.iloc[0],
            "best ratio, most n": best.iloc[-1],
        }
    return pd.DataFrame(rows).T.rename_axis(METHOD)
