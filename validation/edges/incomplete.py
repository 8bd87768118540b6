"""Coverage with covariates that one source lacks, or some rows, and with stacked trials."""

import numpy as np
import pandas as pd
from scipy.special import expit

import drifttransport as dt

from ..coverage import Row, Run
from .limits import design_with, holds, percent, quietly

DRIFT = 0.15
DIALS = {"r2": 0.1, "drift": -DRIFT, "cohort": 600}


def _covered(model: dt.DriftTransport) -> Row:
    """Both sources are too low by all that the limits allow. The trial is judged net of that."""
    hidden = design_with(**DIALS)
    frame = model.bounds(hidden.gamma, DRIFT, max_r2=hidden.r2).estimates().set_index("estimator")
    ends = frame[["ci_lower", "ci_upper"]]
    return {
        "combined": holds(ends.loc["combined"], hidden.effect),
        "bounds": holds(ends.loc["upper bound"], hidden.effect),
        "trial only": holds(ends.loc["trial only"], hidden.effect - DRIFT),
    }


@quietly
def one_source(option: str, random_state: int) -> Row:
    """A confounder of the cohort's, an effect modifier of the trial's, or two unlike trials."""
    data = design_with(**DIALS).data(random_state)
    rng = np.random.default_rng([random_state, 1])
    treat = data["treat"]
    noise = rng.standard_normal(len(data))
    extra, slope = {
        "cohort_only": (noise + 0.6 * treat, 0.7),
        "trial_only": (noise, 1 + 0.5 * treat),
        "trials": (1 * (rng.random(len(data)) < 0.25 + 0.5 * treat), 1),  # allocated 3:1 and 1:3
    }[option]
    data["extra"] = np.where(data["in_trial"] == (option != "cohort_only"), extra, np.nan)
    data["y"] += slope * data["extra"].fillna(0)
    formula = "y ~ treat | x1 + x2"
    options = {option: "extra"}
    return _covered(dt.DriftTransport.from_formula(formula, data, "in_trial", **options))


def with_gaps(data: pd.DataFrame, seed: int, *, chained: bool = False) -> pd.DataFrame:
    """Add a factor that modifies the effect, and blank a covariate in 30% of rows, by outcome.

    In each source, one arm loses the factor and the other a number. If ``chained``, each row loses
    each of the three covariates independently, about a fifth of the time.
    """
    rng = np.random.default_rng([seed, 1])
    treat = data["treat"]
    chances = np.where(data[["in_trial"]], [0.45, 0.8], [1 / 3, 2 / 3])
    code = (rng.random((len(data), 1)) > chances).sum(axis=1)
    data = data.assign(
        y=data["y"] + (code - 1) * (0.5 + 0.5 * treat), grade=np.array(["a", "b", "c"])[code]
    )
    centred = data["y"] - data.groupby("treat")["y"].transform("mean")
    tilt = 0.5 * centred * (2 * treat - 1)
    if chained:
        blanks = {c: rng.random(len(data)) < expit(tilt - 1.6) for c in ("x1", "x2", "grade")}
        return data.assign(**{name: data[name].mask(blank) for name, blank in blanks.items()})
    blank = rng.random(len(data)) < expit(tilt - 0.9)
    number = treat == data["in_trial"]
    return data.assign(
        x1=data["x1"].mask(blank & number), grade=data["grade"].mask(blank & ~number)
    )


@quietly
def imputed(n_imputations: int, random_state: int, *, chained: bool = False) -> Row:
    data = with_gaps(design_with(**DIALS).data(random_state), random_state, chained=chained)
    given = "y ~ treat | x1 + x2 + grade", data, "in_trial"
    model = dt.DriftTransport.from_formula(
        *given, missing="impute", n_imputations=n_imputations, random_state=random_state
    )
    dropped = dt.DriftTransport.from_formula(*given).fit_known_drift().conf_int()
    truth = design_with(**DIALS).effect - DRIFT
    return {**_covered(model), "trial only, rows dropped": holds(dropped, truth)}


def sources(run: Run) -> pd.DataFrame:
    return percent(run(one_source, 400, option=["cohort_only", "trial_only", "trials"]), ["option"])


def imputation(run: Run) -> pd.DataFrame:
    single = run(imputed, 400, n_imputations=[5]).assign(chained=False)
    chained = run(imputed, 400, n_imputations=[5], chained=[True])
    return percent(pd.concat([single, chained]), ["chained"])
