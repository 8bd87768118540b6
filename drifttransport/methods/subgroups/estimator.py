"""The effect in each subgroup of the cohort, or from each of several trials."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..._utils.parallel import Execution
from ..._utils.rebuilt import map_each
from ..._utils.text import listing
from ..._utils.typing import IntArray, Mask
from ...checks.models import nuisance_warnings
from ...checks.precision import few_df, few_rows
from ...data.design import Design
from ...data.sample import EVENT
from ...data.survival import check_horizon
from ...estimation.aipw import SourceEstimates
from ...estimation.estimate import Estimate
from ...estimation.pooling import pool
from ...estimation.randomisation import with_checked_propensity
from ...estimation.requirements import check_arms
from ...estimation.scales import EffectScale
from ...estimation.study import Study
from ...exceptions import DataError, quietly
from ...findings.base import Finding
from ...findings.conflict import CohortGivesNoRatio
from ...findings.groups import EmptySubgroup, EqualityUntested, TrialsWithoutWeight
from ...nuisance.fitted import prefit
from ...nuisance.regression import COHORT_MODELS
from ...report.estimates import COHORT_ONLY, TRIAL_ONLY
from ...source import Source
from ..bounds.inference import CombinedInference
from ..opening import open_study
from ..sensitivity.benchmarks import TRIALS, drift_frame
from .agreement import Agreement, agreement, pooled, pooling_weights, spread
from .assumptions import Assumptions
from .groupings import Grouping
from .results import POOLED, Group, GroupResults, group_name, within
from .several import GroupingsResults


@contextmanager
def _naming(kind: str, label: Any, name: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(
            f"In {kind} {listing([label])} of {name!r}: {error} Or merge that {kind} with another."
        ) from None


def _events(design: Design, rows: Mask) -> tuple[int, int] | None:
    sample = design.sample
    if sample.ending is not None:
        events = rows & (sample.ending == EVENT)
    elif design.outcome.is_risk:
        events = rows & (sample.outcome == 1)
    else:
        return None
    return int(events[sample.trial].sum()), int(events[sample.cohort].sum())


def _group(
    label: Any, trial: Estimate, sources: SourceEstimates, rows: Mask, assumed: Assumptions
) -> Group:
    sample = sources.design.sample
    return Group(
        label=label,
        trial=trial.point,
        answer=assumed.answer(trial, sources),
        trial_rows=int(rows[sample.trial].sum()),
        cohort_rows=int(rows[sample.cohort].sum()),
        events=_events(sources.design, rows),
    )


def _tested(estimates: list[Estimate], kind: str) -> tuple[Agreement, list[Finding]]:
    test = agreement(estimates)
    if not np.isnan(test.pvalue):
        return test, []
    clustered = estimates[0].sample.clusters is not None
    return test, [EqualityUntested(kind=kind, count=len(estimates), clustered=clustered)]


def _few_df(study: Study, group: Group) -> list[Finding]:
    """Findings on the precision of each source's answer in a group."""
    findings = few_df(study.design, study.plan.first.name, group.trial)
    inference = group.answer.within if group.answer else None
    if isinstance(inference, CombinedInference) and study.plan.second is not None:
        findings += few_df(study.design, study.plan.second.name, inference.bounds.cohort)
    return findings


def _subgroup_sources(study: Study, groupings: list[Grouping], code: int) -> SourceEstimates:
    """Both sources' scores, times the subgroup's indicator; the nuisances are shared."""

    def of(part: Study, grouping: Grouping) -> SourceEstimates:
        return SourceEstimates(part.design, replace(part.target, members=grouping.codes == code))

    return SourceEstimates.pooling(map_each(of, study.each, groupings))


def _check_subgroup(part: Study, assumed: Assumptions, used: tuple[Source, ...]) -> None:
    for source in used:
        check_arms(part, source)
        if assumed.strict or source in part.plan.first.sources:
            assumed.effect.check_events(part.design.sample, source)
    check_horizon(part.design, used)


def subgroups(
    model: Any, study: Study, groupings: list[Grouping], assumed: Assumptions, execution: Execution
) -> GroupResults:
    """The effect in each subgroup. ``groupings`` has one for each imputation."""
    codes, labels, name = groupings[0]
    if any(other.labels != labels for other in groupings):
        raise DataError(f"The subgroups {name!r} differ between imputations. Cut at fixed values.")
    study.plan.require_subgroups()
    effect = assumed.effect
    opening = open_study(study, "subgroups", effect, execution, with_cohort=assumed.with_cohort)
    used = tuple(Source) if assumed.with_cohort else study.plan.first.sources
    groups = []
    estimates = []
    findings = list(opening.model_findings)
    for code, label in enumerate(labels):
        members = codes == code
        shown = group_name(study.design.names.labels, name, label)
        if not study.target.mean(members[study.target.rows]).value:
            findings += within("subgroup", shown, [EmptySubgroup(study.target.label)])
            continue
        part = study.take(np.flatnonzero(members))
        sources = _subgroup_sources(study, groupings, code)
        with _naming("subgroup", label, name):
            _check_subgroup(part, assumed, used)
            estimate = sources.effect(Source.TRIAL, effect)
            group = _group(label, estimate, sources, members, assumed)
        estimates.append(estimate)
        groups.append(group)
        own = _few_df(study, group) + few_rows(part.design, used)
        if assumed.with_cohort and group.answer and group.answer.is_from_one_source:
            own.append(CohortGivesNoRatio())
        findings += within("subgroup", shown, own)
    test, untested = _tested(estimates, "subgroup")
    findings += untested
    results = GroupResults(
        model, study, findings, effect, "subgroup", name, groups, *test, _chosen=assumed.chosen
    )
    study.announce(results._conflicts(0.05) + findings)
    return results


def several_groupings(
    model: Any, study: Study, each: list[list[Grouping]], assumed: Assumptions, execution: Execution
) -> GroupingsResults:
    """``each`` has, for each grouping, the `subgroups` of every imputation."""
    with quietly():  # the models' warnings would come once for each
        found = {own[0].name: subgroups(model, study, own, assumed, execution) for own in each}
    findings = [
        finding for one in found.values() for finding in one._conflicts(0.05) + one._findings
    ]
    study.announce(findings)
    estimate = study.sources.effect(Source.TRIAL, assumed.effect)
    rows = np.ones(len(study.design.sample), dtype=bool)
    everyone = _group(None, estimate, study.sources, rows, assumed)
    return GroupingsResults(model, study, [], assumed.effect, found, everyone)


def _on_all_rows(estimate: Estimate, rows: IntArray, study: Study) -> Estimate:
    sample = study.design.sample
    influence = np.zeros(len(sample))
    influence[rows] = estimate.influence
    df_weights = np.zeros(len(sample))
    df_weights[rows] = estimate.df_weights
    return replace(estimate, influence=influence, df_weights=df_weights, sample=sample)


def _trial_rows(grouping: Grouping, code: int, study: Study) -> Mask:
    """One trial's rows, and the whole cohort's."""
    sample = study.design.sample
    return np.r_[grouping.codes == code, ~sample.in_trial[sample.cohort]]


def _one_trial(
    study: Study, members: Mask, effect: EffectScale, execution: Execution
) -> tuple[Estimate, list[Finding]]:
    """In one imputation, a trial's answer from its own nuisances, and what is found in those."""
    rows = np.flatnonzero(members)
    part = study.take(rows)
    known = len(part.design.findings)
    check_arms(part, Source.TRIAL)
    check_horizon(part.design, (Source.TRIAL,))
    part = with_checked_propensity(part)
    opening = open_study(part, "by_trial", effect, execution, with_cohort=False)
    estimate = part.sources.effect(Source.TRIAL, effect)
    return _on_all_rows(estimate, rows, study), [
        *part.design.findings[known:],
        *opening.model_findings,
    ]


def _check_trials(study: Study, grouping: Grouping) -> None:
    study.plan.require_population_in_cohort()
    if POOLED in grouping.labels:
        raise DataError(
            f"{grouping.name!r} has a trial named {POOLED!r}, as the pooled row is. Rename it."
        )


def by_trial(
    model: Any, study: Study, groupings: list[Grouping], assumed: Assumptions, execution: Execution
) -> GroupResults:
    """Each trial carried to the cohort by its own nuisances, then all of them pooled."""
    _check_trials(study, groupings[0])
    _, labels, name = groupings[0]
    if any(other.labels != labels for other in groupings):
        raise DataError(f"The trials in {name!r} differ between imputations. Merge the smallest.")
    sample = study.design.sample
    sources = study.sources
    sources.check(assumed.effect)
    if assumed.with_cohort:
        prefit(study.nuisances(), COHORT_MODELS, execution)
    groups = []
    estimates = []
    findings = []
    for code, label in enumerate(labels):
        with _naming("trial", label, name):
            each = [
                _one_trial(part, _trial_rows(grouping, code, part), assumed.effect, execution)
                for part, grouping in zip(study.each, groupings, strict=True)
            ]
        estimate = pool(estimate for estimate, _ in each)
        _, own = each[0]
        estimates.append(estimate)
        members = _trial_rows(groupings[0], code, study)
        groups.append(_group(label, estimate, sources, members, assumed))
        findings += within("trial", label, own + few_df(study.design, TRIAL_ONLY, estimate.point))
    shares = pooling_weights(estimates)
    unused = tuple(label for label, share in zip(labels, shares, strict=True) if share < 1e-9)
    if unused:
        findings.append(TrialsWithoutWeight(unused))
    everyone = np.ones(len(sample), bool)
    groups.append(_group(POOLED, pooled(estimates), sources, everyone, assumed))
    if assumed.with_cohort:
        findings += nuisance_warnings(study, study.nuisances(), COHORT_MODELS)
        findings += few_df(
            study.design, COHORT_ONLY, sources.effect(Source.COHORT, assumed.effect).point
        )
    test, untested = _tested(estimates, "trial")
    findings += untested
    between = spread(estimates)
    results = GroupResults(
        model,
        study,
        findings,
        assumed.effect,
        "trial",
        name,
        groups,
        *test,
        spread=between,
        spread_upper=spread(estimates, 0.05),
        drift_benchmarks=drift_frame(study, assumed.effect, [(name, TRIALS, between)]),
    )
    study.announce(results._conflicts(0.05) + findings)
    return results
