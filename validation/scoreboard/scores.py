"""Each estimate's error against an experimental benchmark, under constructed confounding."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
import pandas as pd

import drifttransport as dt

from .design import Draw, draws
from .studies import Study

GAMMA = 1.5  # for the estimators that must be given one
TRIAL_ROWS = 400
DRAWS_PER_STUDY = 120


def _minimax(model: dt.DriftTransport, pseudo_outcome: str) -> float:
    return model.fit(GAMMA, pseudo_outcome=pseudo_outcome, solver="pivot", n_boot=0).ate


ESTIMATORS: dict[str, Callable[[dt.DriftTransport], float]] = {
    "combine()": lambda model: model.combine().ate,
    "Plain pooling": lambda model: model.bounds(1, 0).estimate,
    "Trial only": lambda model: model.fit_known_drift().ate,
    "Cohort only": lambda model: model.bounds(1).estimate,
    f"Published minimax, Γ = {GAMMA}": partial(_minimax, pseudo_outcome="ipw"),
    f"Augmented minimax, Γ = {GAMMA}": partial(_minimax, pseudo_outcome="augmented"),
    f"Anchored, Γ = {GAMMA}": lambda model: model.bounds(GAMMA).anchored,
}


def score_draw(draw: Draw) -> Iterator[dict]:
    """A row for each estimator, in SDs from the benchmark. A failure gives its reason."""
    formula = f"y ~ treat | {' + '.join(draw.trial.columns[2:])}"
    model = cache(partial(dt.DriftTransport.from_formula, formula, draw.trial, target=draw.cohort))
    for name, estimator in ESTIMATORS.items():
        error = np.nan
        failure = ""
        try:
            error = (estimator(model()) - draw.benchmark) / draw.sd
        except (dt.DataError, dt.SolverError) as refusal:
            failure = str(refusal)
        variance = draw.variance / draw.sd**2
        yield {"estimator": name, "error": error, "variance": variance, "failure": failure}


def score_pair(study: Study, target: object, per_study: int) -> pd.DataFrame:
    rows = [
        {"study": study.name, "site": str(target), "draw": i, **row}
        for i, draw in enumerate(draws(study, target, TRIAL_ROWS, per_study))
        for row in score_draw(draw)
    ]
    return pd.DataFrame(rows)


def errors(scores: pd.DataFrame) -> pd.DataFrame:
    """The root mean squared error, less the benchmark's variance: overall, and in each study."""
    squares = scores.assign(square=scores["error"] ** 2 - scores["variance"])
    by_pair = squares.groupby(["estimator", "study", "site"], sort=False)["square"].mean()
    by_study = by_pair.groupby(["estimator", "study"], sort=False).mean().unstack(sort=False)
    by_study.insert(0, "all", by_study.mean(axis=1))
    return np.sqrt(by_study.clip(lower=0))
