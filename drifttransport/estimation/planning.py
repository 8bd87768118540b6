"""Decide what kind of study a design is, and which of the cohort's rows it can use."""

from dataclasses import replace

import numpy as np

from ..data.design import Design
from ..data.flow import Reason
from ..data.rows import heavy_loss
from ..data.sample import Sample
from ..exceptions import DataError
from ..findings.data import CohortTermsSelect
from ..findings.rows import Counts, UnobservedCohortRows
from ..plan import (
    COVARIATES_ONLY,
    EXTERNAL_CONTROLS,
    FULL_COHORT,
    SINGLE_ARM,
    SINGLE_ARM_WITH_SUMMARIES,
    SUMMARIES,
    Plan,
    Population,
)
from ..source import CONTROL, TREATED, Source


def observed_arms(sample: Sample) -> list[int]:
    """The cohort's arms that have outcomes."""
    arms = (CONTROL, TREATED)
    return [arm for arm in arms if (sample.cell(Source.COHORT, arm) & sample.known).sum() > 1]


def plan_study(design: Design, population: Population) -> tuple[Plan, Design]:
    """The plan, and the design without any cohort rows that the plan has no place for."""
    sample = design.sample
    single_arm = not sample.cell(Source.TRIAL, CONTROL).any()
    if sample.summary_size:
        if single_arm:
            plan = Plan(population, SINGLE_ARM_WITH_SUMMARIES)
            return plan.without(Source.TRIAL, CONTROL), design
        return Plan(population, SUMMARIES), design

    arms = observed_arms(sample)
    all_controls = arms == [CONTROL] and not sample.cell(Source.COHORT, TREATED).any()
    if all_controls and not population.includes(Source.COHORT):
        plan = Plan(population, EXTERNAL_CONTROLS)
        if single_arm:
            plan = Plan(population, SINGLE_ARM).without(Source.TRIAL, CONTROL)
        return plan.without(Source.COHORT, TREATED), drop_unobserved(design, population)

    plan = Plan(population, FULL_COHORT if len(arms) == 2 else COVARIATES_ONLY)
    if population.arm is None:
        return plan, design
    if not sample.cell(Source.COHORT, 1 - population.arm).any():
        plan = plan.without(Source.COHORT, 1 - population.arm)
    return plan, _for_one_arm(design, population, population.arm)


def _for_one_arm(design: Design, population: Population, arm: int) -> Design:
    """The design for the cohort's treated or untreated, which needs every row's treatment."""
    count = design.sample.cell(Source.COHORT, arm).sum()
    if count < 2:
        raise DataError(
            f"population={population.name!r} needs such rows in the cohort, but column "
            f"{design.names.treatment!r} marks {count} there."
        )
    design = drop_unobserved(design, population, needs_outcome=False)
    if not design.names.cohort_only:
        return design
    return replace(design, findings=(*design.findings, CohortTermsSelect(population)))


def drop_unobserved(
    design: Design, population: Population, *, needs_outcome: bool = True
) -> Design:
    """The design without the cohort's rows that lack a treatment or, unless weighted, an outcome.

    It is the same object if there are none.
    """
    sample = design.sample
    gaps = {design.names.treatment: np.isnan(sample.treatment)}
    if needs_outcome and not sample.dropout:
        gaps[design.outcome.name] = sample.missing & ~sample.in_trial
    rows = np.flatnonzero(~np.logical_or.reduce(list(gaps.values())))
    lost = len(sample) - len(rows)
    if not lost:
        return design
    lacking = [name for name, gap in gaps.items() if gap.any()]
    finding = UnobservedCohortRows(
        count=lost,
        population=population,
        needs_outcome=design.outcome.name in gaps,
        some_lack_outcome=design.outcome.name in lacking,
    )
    remedy = "weight" if finding.some_lack_outcome else None
    total = len(sample) - sample.n_trial
    findings = finding, *heavy_loss(Source.COHORT, lost, total, lacking, remedy)
    flow = design.flow.after(Reason.UNOBSERVED, Counts(cohort=lost))
    return replace(design.take(rows), flow=flow, findings=design.findings + findings)
