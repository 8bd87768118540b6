"""The nuisance predictions as a frame, for inspection."""

import pandas as pd

from ..nuisance.fitted import ARMS
from .study import Study


def nuisance_frame(study: Study, observed: Study | None) -> pd.DataFrame:
    """The trial's models on every row, and the cohort's on the ``observed`` ones."""
    nuisances = study.nuisances()
    frame = pd.DataFrame(index=study.design.positions)
    frame["sampling_score"] = nuisances.sampling_score.values
    frame["trial_propensity"] = nuisances.trial_propensity()
    for arm, name in enumerate(ARMS):
        frame[f"trial_{name}"] = nuisances.outcome(True, arm).values
    if nuisances.folds.labels is not None:
        frame["fold"] = nuisances.folds.labels
    if observed is not None:
        nuisances, rows = observed.nuisances(), observed.design.positions
        frame["cohort_propensity"] = pd.Series(nuisances.cohort_propensity.values, rows)
        for arm, name in enumerate(ARMS):
            frame[f"cohort_{name}"] = pd.Series(nuisances.outcome(False, arm).values, rows)
    frame = frame.sort_index()
    return frame.set_axis(study.design.frame.index[frame.index])
