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
    rows = nuisances.sample.source(source)
    return weights[rows] * nuisances.observation.observation_weights(source)


def _add_cohort_models(frame: pd.DataFrame, observed: Study) -> None:
    nuisances = observed.nuisances()
    rows = observed.design.positions
    frame["cohort_propensity"] = pd.Series(nuisances.weighting.cohort_propensity, rows)
    for arm in observed.plan.arms(Source.COHORT):
        predictions = nuisances.outcome(Source.COHORT, arm).values
        frame[f"cohort_{ARMS[arm]}"] = pd.Series(predictions, rows)
    if nuisances.sample.reweighted:
        cohort = rows[nuisances.sample.cohort]
        frame.loc[cohort, "completeness_weight"] = _own_weights(nuisances, Source.COHORT)


def nuisance_frame(study: Study) -> pd.DataFrame:
    """The trial's models on every row, and the cohort's on those that it observes."""
    nuisances = study.nuisances()
    sample = study.design.sample
    frame = pd.DataFrame(index=study.design.positions)
    frame["sampling_score"] = nuisances.weighting.sampling_score
    frame["trial_propensity"] = nuisances.weighting.trial_propensity()
    for arm in study.plan.arms(Source.TRIAL):
        frame[f"trial_{ARMS[arm]}"] = nuisances.outcome(Source.TRIAL, arm).values
    if sample.reweighted:
        frame["completeness_weight"] = np.nan
        frame.iloc[sample.trial, -1] = _own_weights(nuisances, Source.TRIAL)
    if nuisances.folds.labels is not None:
        frame["fold"] = nuisances.folds.labels
    if study.plan.uses_gamma:
        _add_cohort_models(frame, with_cohort_arms(study, "nuisance_frame"))
    elif any(Source.COHORT in contrast.sources for contrast in study.plan.contrasts):
        _add_cohort_models(frame, study)
    # A model with a source's own terms says nothing of the other's rows.
    for source in Source:
        if study.spec.has_own_terms(source):
            own = frame.columns.str.startswith(f"{source}_")
            frame.iloc[sample.source(source.other), own] = np.nan
    frame = frame.iloc[: sample.nobs].sort_index()
    return frame.set_axis(study.design.frame.index[frame.index])
