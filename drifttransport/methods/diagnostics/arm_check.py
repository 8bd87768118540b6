"""Each arm's mean in the cohort, as the trial predicts it and as the cohort shows it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...checks.observation import observation_findings
from ...estimation.estimate import upper_tail
from ...estimation.planning import observed_arms
from ...estimation.requirements import observed
from ...estimation.scales import rounding_error
from ...estimation.study import Study
from ...exceptions import DataError
from ...findings.arm_means import ArmMeansDiffer, ArmMeansOmitRows, ArmMeansRefused
from ...findings.base import Finding
from ...source import ARMS, Source

ARM_LEVEL = 0.05


class _Row(NamedTuple):
    trial: float
    trial_se: float
    cohort: float = np.nan
    cohort_se: float = np.nan
    difference: float = np.nan
    std_error: float = np.nan
    pvalue: float = np.nan


def _frame(rows: dict[str, _Row]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(_Row._fields), dtype=float)


def no_means() -> pd.DataFrame:
    return _frame({})


def _with_arms(study: Study, arms: list[int]) -> Study:
    """The study without the cohort's rows that cannot show one of these arms' means."""
    if study.plan.population.arm is not None and len(arms) < len(study.plan.arms(Source.COHORT)):
        raise DataError("This population needs outcomes in both of the cohort's arms.")

    def showing(part: Study) -> Study:
        rows = part.design.sample.in_trial | np.isin(part.design.sample.treatment, arms)
        return part if rows.all() else part.take(np.flatnonzero(rows))

    return observed(study).mapped(showing)


def _compared(study: Study, arms: list[int], least_se: float) -> dict[str, _Row]:
    if len(arms) < 2:
        study = study.without_arm(Source.COHORT, 1 - arms[0])
    rows = {}
    for arm in arms:
        trial = study.sources.arm_mean(Source.TRIAL, arm)
        cohort = study.sources.arm_mean(Source.COHORT, arm)
        gap = cohort.plus(trial, -1).point
        pvalue = np.nan
        if gap.se > least_se:
            pvalue = 2 * upper_tail(abs(gap.value) / gap.se, gap.df)
        rows[ARMS[arm]] = _Row(
            trial=trial.value,
            trial_se=trial.point.se,
            cohort=cohort.value,
            cohort_se=cohort.point.se,
            difference=gap.value,
            std_error=gap.se,
            pvalue=pvalue,
        )
    return rows


def _caveats(study: Study, kept: Study) -> list[Finding]:
    """Whom the means are for, and how their outcomes were weighted."""
    findings = []
    for source in Source:
        findings += observation_findings(kept.design, kept.nuisances(), source)
    lost = len(study.design.sample) - len(kept.design.sample)
    if lost:
        findings.append(ArmMeansOmitRows(lost))
    return findings


def trial_means(study: Study) -> pd.DataFrame:
    """A row for each of the trial's arms, with nothing to compare it to."""
    rows = {}
    for arm in study.plan.arms(Source.TRIAL):
        mean = study.sources.arm_mean(Source.TRIAL, arm).point
        rows[ARMS[arm]] = _Row(trial=mean.value, trial_se=mean.se)
    return _frame(rows)


def arm_check(study: Study) -> tuple[pd.DataFrame, list[Finding]]:
    """A row for each of the trial's arms in which the cohort has outcomes."""
    sample = study.design.sample
    arms = [arm for arm in observed_arms(sample) if study.plan.has(Source.TRIAL, arm)]
    if not arms:
        return no_means(), []
    try:
        kept = _with_arms(study, arms)
        rows = _compared(kept, arms, rounding_error(sample))
        findings = _caveats(study, kept)
    except DataError as error:  # the other diagnostics are how a user finds out why
        return no_means(), [ArmMeansRefused(str(error))]
    differing = tuple(arm for arm, row in rows.items() if row.pvalue < ARM_LEVEL)
    if differing:
        findings.append(ArmMeansDiffer(differing, ARM_LEVEL))
    return _frame(rows), findings
