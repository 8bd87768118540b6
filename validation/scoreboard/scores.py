"""Every estimator's answer in a draw, and their errors over many."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri

import drifttransport as dt

from .design import DRIFTS, GAMMAS, MISS, Draw, draws
from .studies import Study

# An estimator's name, then its Γ and its δ in SDs, each NaN if it has none.
Setting = tuple[str, float, float]
KEYS = ["estimator", "gamma", "drift"]
MINIMAX = {"published minimax": "ipw", "augmented minimax": "augmented"}
POINTS_ONLY = (*MINIMAX, "anchored")
SETTINGS: list[Setting] = [
    *((name, np.nan, np.nan) for name in ("trial only", "cohort only", "plain pooling")),
    *((name, gamma, np.nan) for name in (*POINTS_ONLY, "bounds") for gamma in GAMMAS),
    *(("combined", gamma, drift) for gamma in GAMMAS for drift in DRIFTS),
]


def _pooled(model: dt.DriftTransport) -> tuple[float, float, float]:
    """Plain pooling never refuses: where the package does, weight by inverse variances."""
    both = model.bounds(1, 0)
    if not both.refuted:
        return both.estimate, *both.conf_int()
    trial, cohort = model.fit_known_drift(), model.bounds(1)
    weights = np.array([trial.ate_se, cohort.lower_se]) ** -2.0
    estimate = np.average([trial.ate, cohort.lower], weights=weights)
    half = ndtri(0.975) / np.sqrt(weights.sum())
    return estimate, estimate - half, estimate + half


def answer(model: dt.DriftTransport, setting: Setting, sd: float) -> tuple[float, float, float]:
    """The estimate and its 95% interval, in the outcome's units."""
    name, gamma, drift = setting
    if name == "trial only":
        fit = model.fit_known_drift()
        return fit.ate, *fit.conf_int().loc["ATE"]
    if name == "plain pooling":
        return _pooled(model)
    if name in MINIMAX:
        fit = model.fit(gamma, pseudo_outcome=MINIMAX[name], solver="pivot", n_boot=0)
        return fit.ate, np.nan, np.nan
    if name == "anchored":
        return model.bounds(gamma).anchored, np.nan, np.nan
    max_drift = drift * sd if name == "combined" else None
    bounds = model.bounds(1 if name == "cohort only" else gamma, max_drift)
    return bounds.estimate, *bounds.conf_int()


def score_draw(draw: Draw) -> Iterator[dict]:
    """A row for each setting, in SDs from the benchmark. A failure gives its reason."""
    formula, model = f"y ~ treat | {' + '.join(draw.trial.columns[2:])}", None
    for setting in SETTINGS:
        values, failure = np.full(3, np.nan), ""
        try:
            if model is None:
                model = dt.DriftTransport.from_formula(
                    formula, draw.trial, target=draw.cohort, random_state=0
                )
            values = (np.array(answer(model, setting, draw.sd)) - draw.benchmark) / draw.sd
        except (dt.DataError, dt.SolverError) as error:
            failure = str(error)
        yield {
            **dict(zip([*KEYS, "error", "low", "high"], [*setting, *values], strict=True)),
            "variance": draw.variance / draw.sd**2,
            "failure": failure,
        }


def score_pair(study: Study, target: object, per_study: int) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dt.DriftTransportWarning)
        rows = [
            {"study": study.name, "site": str(target), "draw": i, **row}
            for i, draw in enumerate(draws(study, target, per_study))
            for row in score_draw(draw)
        ]
    return pd.DataFrame(rows)


def summarise(scores: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """For each setting: the mean squared error by study and in all; then its other measures.

    The benchmark's variance is taken off each squared error, so a mean can be below zero. A
    refused interval counts as a miss, and has no length. ``failed`` counts draws with no estimate.
    """
    has_interval = ~scores["estimator"].isin(POINTS_ONLY) & (scores["failure"] == "")
    refused = scores["low"].isna()
    distance = np.maximum(scores["low"], -scores["high"])
    missed = refused | (distance > MISS * np.sqrt(scores["variance"]))
    measures = scores[["study", "site"]].assign(
        setting=scores.groupby(KEYS, sort=False, dropna=False).ngroup(),
        square=scores["error"] ** 2 - scores["variance"],
        length=scores["high"] - scores["low"],
        missed=missed.astype(float).where(has_interval),
    )
    by_pair = measures.groupby(["setting", "study", "site"]).mean()
    by_study = by_pair.groupby(["setting", "study"]).mean()
    overall = by_study.groupby("setting").mean()
    squares = by_study["square"].unstack()[scores["study"].unique()]
    squares.insert(0, "All", overall.pop("square"))
    overall["refused"] = (refused & has_interval).groupby(measures["setting"]).sum()
    overall["failed"] = scores["error"].isna().groupby(measures["setting"]).sum()
    return squares, scores[KEYS].groupby(measures["setting"]).first().join(overall)
