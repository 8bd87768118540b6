"""Each arm's mean in the cohort, as the trial predicts it and as the cohort shows it."""

import numpy as np
import pandas as pd

from ..estimators.score import population
from ..estimators.transport import arm_score
from ..exceptions import DataError, Note
from ..inference.estimate import Estimate
from ..inference.intervals import upper_tail
from ..nuisance.completeness import completeness
from ..nuisance.names import ARMS
from .evidence import Evidence
from .population import observed, observed_arms
from .study import Study

COLUMNS = ["trial", "trial_se", "cohort", "cohort_se", "difference", "std_error", "pvalue"]


def _means(study: Study, arms: list[int]) -> dict[int, tuple[Estimate, Estimate]]:
    study = observed(study)
    if len(arms) == 2:
        evidence = Evidence.of(study)
        return {arm: (evidence.arms(True)[arm], evidence.arms(False)[arm]) for arm in arms}
    sample, (arm,) = study.design.sample, arms
    if not (rows := sample.in_trial | (sample.treatment == arm)).all():
        study = study.take(np.flatnonzero(rows))
    nuisances = study.nuisances()
    shown = arm_score(nuisances, False, arm, completeness(nuisances, False))
    return {arm: (Evidence.of(study).arms(True)[arm], shown.estimate(population(nuisances)))}


def arm_check(study: Study) -> tuple[pd.DataFrame, list[Note]]:
    """A row for each arm in which the cohort has outcomes."""
    rows, notes = {}, []
    try:
        means = _means(study, arms) if (arms := observed_arms(study)) else {}
    except DataError as error:  # the other diagnostics are how a user finds out why
        means, notes = {}, [Note(f"The arms' means could not be compared. {error}")]
    for arm, (trial, cohort) in means.items():
        gap = cohort.plus(trial, -1).measure
        pvalue = 2 * upper_tail(abs(gap.value) / gap.se, gap.df) if gap.se else np.nan
        rows[ARMS[arm]] = (*trial.measure[:2], *cohort.measure[:2], *gap[:2], pvalue)
    frame = pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS, dtype=float)
    if len(differing := frame.index[frame["pvalue"] < 0.05]):
        text = (
            f"The cohort's {' and '.join(differing)} mean is not what the trial predicts. The "
            "effect may still carry over, but the trial's arm means do not."
        )
        notes.append(Note(text))
    return frame, notes
