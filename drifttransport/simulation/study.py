"""The paper's simulation study: one replication, its error ratios, and its claims."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import quietly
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
    design: str, n: int, confounding: float, *, scale: bool, random_state: int
) -> list[dict[str, Any]]:
    """Every estimator's errors on one simulated sample, unsplit and with the holdout."""
    option = "gamma" if design == "bounded" else "u_strength"
    sample = getattr(designs, design)(n, random_state=random_state, **{option: confounding})
    rows = []
    with quietly():  # the errors speak for themselves
        for split in ("none", "holdout"):
            for row in _errors(sample, split, random_state, scale=scale):
                rows.append({"split": split, **row})
    return rows


def _errors(sample: Any, split: str, seed: int, *, scale: bool) -> Iterator[dict[str, Any]]:
    """Each estimator's errors, beside those of the no-drift baseline on the same folds."""
    truth = sample.benchmark
    drift = sample.drift_params.to_numpy()
    model = DriftTransport.from_formula(
        sample.formula, sample.data, sample.source, split=split, random_state=seed
    )
    for gamma in GAMMAS:
        bounds = model.bounds(gamma)
        errors = {"ate": bounds.anchored - truth, "ate_baseline": bounds.trial - truth}
        yield {"estimator": "anchored", "penalty": 0.0, "gamma": gamma, **errors}
    # A huge lasso sets the drift to zero while keeping the three-way holdout.
    baseline = model.fit(penalty=1e9, penalty_type="l1", solver="pivot", n_boot=0).ate
    for name, pseudo in (("published", "ipw"), ("augmented", "augmented")):
        for penalty in PENALTIES:
            path = model.fit_path(
                GAMMAS,
                penalty=penalty,
                bound=BOUND,
                scale=scale,
                pseudo_outcome=pseudo,
                solver="pivot",
                n_boot=0,
            )
            for fit in path:
                yield {
                    "estimator": name,
                    "penalty": penalty,
                    "gamma": fit.gamma,
                    "ate": fit.ate - truth,
                    "ate_baseline": baseline - truth,
                    "drift": np.linalg.norm(fit.drift_params.to_numpy() - drift),
                    "drift_baseline": np.linalg.norm(drift),
                }


def error_ratios(results: pd.DataFrame) -> pd.DataFrame:
    """Root mean squared errors, and their ratios to the no-drift baseline's."""
    keys = [*CELL, *METHOD, "gamma"]
    results = results[results["error"].isna()].set_index(keys)
    squares = results[["ate", "ate_baseline", "drift", "drift_baseline"]] ** 2
    errors = np.sqrt(squares.groupby(keys).mean()).reset_index()
    for target in ("ate", "drift"):
        errors[f"{target}_ratio"] = errors[target] / errors[f"{target}_baseline"]
    return errors


def claims(ratios: pd.DataFrame, target: str) -> pd.DataFrame:
    """How often each of the paper's claims holds, for the ``"ate"`` or the ``"drift"``."""
    rows = {}
    for method, cells in ratios.dropna(subset=target).groupby(METHOD):
        ratio = cells.pivot(index=CELL, columns="gamma", values=f"{target}_ratio")
        error = cells.pivot(index=["n", "confounding", "gamma"], columns="split", values=target)
        confounding = ratio.index.get_level_values("confounding")
        at_best_gamma = ratio.min(axis=1)
        at_either_end = ratio[[GAMMAS[0], GAMMAS[-1]]].min(axis=1)
        dips = at_best_gamma < WORTHWHILE * at_either_end
        best = at_best_gamma.groupby("n").median()
        rows[method] = {
            "beats baseline": (ratio.drop(columns=GAMMAS[-1]) < 1).mean(axis=None),
            "at best Gamma": (at_best_gamma < 1).mean(),
            "U, unconfounded": dips[confounding == confounding.min()].mean(),
            "U, confounded": dips[confounding > confounding.min()].mean(),
            "unsplit better": (error["none"] < error["holdout"]).mean(),
            "best ratio, least n": best.iloc[0],
            "best ratio, most n": best.iloc[-1],
        }
    return pd.DataFrame(rows).T.rename_axis(METHOD)
