"""Each arm's mean in the cohort, as the trial predicts it and as the cohort shows it."""

import numpy as np
import pandas as pd

from ..._utils.text import plural
from ...checks.observation import observation_weight_notes
from ...estimation.estimate import Estimate, upper_tail
from ...estimation.planning import observed_arms
from ...estimation.requirements import observed
from ...estimation.scales import rounding_error
from ...estimation.study import Study
from ...exceptions import DataError
from ...findings.base import Finding, Note
from ...source import ARMS, Source

COLUMNS = ["trial", "trial_se", "cohort", "cohort_se", "difference", "std_error", "pvalue"]


def _with_arms(study: Study, arms: list[int]) -> Study:
    """The study without the cohort's rows that cannot show one of these arms' means."""
    if study.plan.population.arm is not None and len(arms) < len(study.plan.arms(Source.COHORT)):
        raise DataError("This population needs outcomes in both of the cohort's arms.")
    study = observed(study)
    rows = study.design.sample.in_trial | np.isin(study.design.sample.treatment, arms)
    return study if rows.all() else study.take(np.flatnonzero(rows))


def _means(study: Study, arms: list[int]) -> dict[int, tuple[Estimate, Estimate]]:
    if len(arms) < 2:
        study = study.without_arm(Source.COHORT, 1 - arms[0])
    means = study.sources.arm_mean
    return {arm: (means(Source.TRIAL, arm), means(Source.COHORT, arm)) for arm in arms}


def _caveats(study: Study, kept: Study) -> list[Finding]:
    """Whom the means are for, and how their outcomes were weighted."""
    findings = [
        note
        for source in Source
        for note in observation_weight_notes(kept.design, kept.nuisances(), source)
    ]
    if lost := len(study.design.sample) - len(kept.design.sample):
        count = plural(lost, "cohort row")
        findings.append(
            Note(f"The arms' means leave out {count} with no treatment or outcome to use.")
        )
    return findings


def arm_check(study: Study) -> tuple[pd.DataFrame, list[Finding]]:
    """A row for each arm in which the cohort has outcomes; for summaries, the trial's means."""
    rows: dict[str, tuple[float, ...]] = {}
    means, findings = {}, []
    try:
        if arms := [
            arm
            for arm in observed_arms(study.design.sample)
            if arm in study.plan.arms(Source.TRIAL)
        ]:
            kept = _with_arms(study, arms)
            means, findings = _means(kept, arms), _caveats(study, kept)
    except DataError as error:  # the other diagnostics are how a user finds out why
        findings = [Note(f"The arms' means could not be compared. {error}")]
    least = rounding_error(study.design.sample)
    for arm, (trial, cohort) in means.items():
        gap = cohort.plus(trial, -1).point
        pvalue = 2 * upper_tail(abs(gap.value) / gap.se, gap.df) if gap.se > least else np.nan
        rows[ARMS[arm]] = (*trial.point[:2], *cohort.point[:2], *gap[:2], pvalue)
    for arm in study.plan.arms(Source.TRIAL) if study.design.sample.summary_size else ():
        rows[ARMS[arm]] = (*study.sources.arm_mean(Source.TRIAL, arm).point[:2], *[np.nan] * 5)
    frame = pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS, dtype=float)
    if len(differing := frame.index[frame["pvalue"] < 0.05]):
        text = (
            f"The cohort's {' and '.join(differing)} mean is not what the trial predicts (p < "
            "0.05), through drift, hidden confounding or poor overlap. The effect may still "
            "carry over."
        )
        findings.append(Note(text))
    return frame, findings
