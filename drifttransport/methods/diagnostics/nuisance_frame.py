"""The nuisance predictions as a frame, for inspection."""

import numpy as np
import pandas as pd

from ..._utils.typing import Array
from ...estimation.requirements import with_cohort_arms
from ...estimation.study import Study
from ...nuisance.fitted import Nuisances
from ...nuisance.regression import NuisanceKey
from ...source import ARMS, Source


def _own_weights(nuisances: Nuisances, source: Source) -> Array:
    """The weight of each row's own outcome, for dropout and censoring, in one source."""
    weights = np.ones(len(nuisances.sample))
    for arm in (0, 1):
        for found in nuisances.observation.augmentations(NuisanceKey("outcome", source, arm)):
            weights[found.rows] = found.own_weights
    return weights[nuisances.sample.source(source)] * nuisances.observation.observation_weights(
        source
    )


def nuisance_frame(study: Study) -> pd.DataFrame:
    """The trial's models on every row, and the cohort's on those that it observes."""
    nuisances = study.nuisances()
    frame = pd.DataFrame(index=study.design.positions)
    frame["sampling_score"] = nuisances.weighting.sampling_score
    frame["trial_propensity"] = nuisances.weighting.trial_propensity()
    for arm in study.plan.arms(Source.TRIAL):
        frame[f"trial_{ARMS[arm]}"] = nuisances.outcome(Source.TRIAL, arm).values
    if study.design.sample.reweighted:
        frame["completeness_weight"] = np.nan
        frame.iloc[study.design.sample.trial, -1] = _own_weights(nuisances, Source.TRIAL)
    if nuisances.folds.labels is not None:
        frame["fold"] = nuisances.folds.labels
    if (external := study.plan.borrows_controls) or study.plan.uses_gamma:
        observed = study if external else with_cohort_arms(study, "nuisance_frame")
        nuisances, rows = observed.nuisances(), observed.design.positions
        frame["cohort_propensity"] = pd.Series(nuisances.weighting.cohort_propensity, rows)
        for arm in study.plan.arms(Source.COHORT):
            frame[f"cohort_{ARMS[arm]}"] = pd.Series(
                nuisances.outcome(Source.COHORT, arm).values, rows
            )
        if study.design.sample.reweighted:
            cohort = rows[nuisances.sample.cohort]
            frame.loc[cohort, "completeness_weight"] = _own_weights(nuisances, Source.COHORT)
    # A model with a source's own terms says nothing of the other's rows.
    for source in Source:
        if study.spec.has_own_terms(source):
            own = frame.columns.str.startswith(f"{source}_")
            frame.iloc[study.design.sample.source(source.other), own] = np.nan
    frame = frame.iloc[: study.design.sample.nobs].sort_index()
    return frame.set_axis(study.design.frame.index[frame.index])
