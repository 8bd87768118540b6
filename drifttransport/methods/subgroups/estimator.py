"""The effect in each subgroup of the cohort, or from each of several trials."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._utils.checks import check_gamma, check_max_drift, check_max_r2
from ..._utils.parallel import Execution
from ..._utils.text import listing
from ..._utils.typing import IntArray, Mask
from ...checks.models import few_df, few_rows, nuisance_warnings
from ...data.survival import check_horizon
from ...estimation.aipw import SourceEstimates
from ...estimation.estimate import Estimate
from ...estimation.pooling import PooledEstimate, pool
from ...estimation.randomisation import with_checked_propensity
from ...estimation.requirements import check_arms
from ...estimation.scales import EffectScale
from ...estimation.study import Study, trial_nuisances
from ...exceptions import DataError, SmallSampleWarning
from ...findings.base import Finding, Note
from ...nuisance.fitted import prefit
from ...nuisance.regression import COHORT_MODELS, TRIAL_MODELS
from ...report.estimates import COHORT_ONLY, TRIAL_ONLY
from ...source import Source
from ..bounds.estimator import BoundsEstimator
from ..bounds.inference import Limits
from ..sensitivity.benchmarks import TRIALS, drift_frame
from .agreement import Agreement, agreement, pooled, pooling_weights, spread
from .groupings import Grouping
from .results import POOLED, Group, GroupResults, group_conflicts, within


@dataclass(frozen=True)
class Assumptions:
    """The scale, and any Γ and δ, under which each group is answered."""

    effect: EffectScale
    gamma: float | None
    max_r2: float | None
    max_drift: float | None

    @classmethod
    def of(cls, effect: Any, gamma: Any, max_r2: Any, max_drift: Any) -> "Assumptions":
        if gamma is None and max_drift is not None:
            raise ValueError("max_drift combines the trial with the bounds, so it needs gamma too.")
        if gamma is None and max_r2 is not None:
            raise ValueError("max_r2 narrows the bounds under a limit Γ, so it needs gamma too.")
        gamma = None if gamma is None else check_gamma(gamma)
        return cls(
            EffectScale.named(effect), gamma, check_max_r2(max_r2), check_max_drift(max_drift)
        )


@contextmanager
def _naming(kind: str, label: Any, name: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(
            f"In {kind} {listing([label])} of {name!r}: {error} Or merge that {kind} with another."
        ) from None


def _group(
    label: Any, trial: Estimate, sources: SourceEstimates, rows: Mask, assumed: Assumptions
) -> Group:
    answer, sample = None, sources.design.sample
    if assumed.gamma is not None:
        limits = Limits(assumed.gamma, assumed.max_r2, assumed.max_drift)
        answer = BoundsEstimator.of(sources).infer(limits, assumed.effect, trial)
    return Group(
        label, trial.point, answer, int(rows[sample.trial].sum()), int(rows[sample.cohort].sum())
    )


def _tested(estimates: list[Estimate], kind: str) -> tuple[Agreement, list[Finding]]:
    test = agreement(estimates)
    if not np.isnan(test.pvalue):
        return test, []
    units = "outcomes that vary" if estimates[0].sample.clusters is None else "clusters"
    text = f"There are too few {units} to test {len(estimates)} {kind}s for equality. Merge some."
    return test, [Note(text, SmallSampleWarning)]


def subgroups(
    model: Any, study: Study, groupings: list[Grouping], assumed: Assumptions, execution: Execution
) -> GroupResults:
    """Both sources' scores, times each subgroup's indicator; the nuisances are shared.

    ``groupings`` has one for each imputation.
    """
    (codes, labels, name), design, both = groupings[0], study.design, assumed.gamma is not None
    if any(other != labels for _, other, _ in groupings):
        raise DataError(f"The subgroups {name!r} differ between imputations. Cut at fixed values.")
    used = tuple(Source)[: 1 + (both or (not study.plan.has_both_arms(Source.TRIAL)))]
    if design.sample.summary_size:
        raise DataError(
            "The cohort's summaries say nothing of its subgroups. Give each subgroup's own "
            "summaries as the target of its part of the trial."
        )
    nuisances = study.nuisances()
    names = TRIAL_MODELS + COHORT_MODELS if both else trial_nuisances(study.plan)
    (whole := study.sources).check(assumed.effect)
    prefit(nuisances, names, execution)
    for source in tuple(Source)[: 1 + both]:  # a shared model's failure is no subgroup's fault
        whole.arms(source)
    groups, estimates, findings = [], [], []
    for code, label in enumerate(labels):
        members = codes == code
        if not study.target.mean(members[study.target.rows]).value:
            text = f"There are no rows of {study.target.label}, so it is left out."
            findings += within("subgroup", label, [Note(text)])
            continue
        part, sources = (
            study.take(np.flatnonzero(members)),
            SourceEstimates.pooling(
                [
                    SourceEstimates(s.design, replace(s.target, members=own == code))
                    for s, (own, _, _) in zip(study.each, groupings, strict=True)
                ]
            ),
        )
        with _naming("subgroup", label, name):
            for source in used:
                check_arms(part, source)
                assumed.effect.check_events(part.design.sample, source)
            check_horizon(part.design, used)
            estimates.append(sources.effect(Source.TRIAL, assumed.effect))
            groups.append(_group(label, estimates[-1], sources, members, assumed))
        own = few_df(design, TRIAL_ONLY, groups[-1].trial)
        if answer := groups[-1].answer:
            own += few_df(design, COHORT_ONLY, answer.bounds.cohort)
        findings += within("subgroup", label, own + few_rows(part.design, len(used) > 1))
    test, untested = _tested(estimates, "subgroup")
    findings = nuisance_warnings(study, nuisances, names) + findings + untested
    study.announce(group_conflicts("subgroup", groups, 0.05) + findings)
    return GroupResults(model, study, findings, assumed.effect, "subgroup", name, groups, *test)


def _on_all_rows(estimate: Estimate, rows: IntArray, study: Study) -> Estimate:
    if isinstance(estimate, PooledEstimate):
        return pool([_on_all_rows(part, rows, study) for part in estimate.parts])
    sample = study.design.sample
    influence, df_weights = np.zeros((2, len(sample)))
    influence[rows], df_weights[rows] = estimate.influence, estimate.df_weights
    return Estimate(estimate.value, influence, df_weights, sample)


def by_trial(
    model: Any, study: Study, grouping: Grouping, assumed: Assumptions, execution: Execution
) -> GroupResults:
    """Each trial carried to the cohort by its own nuisances, then all of them pooled."""
    (codes, labels, name), sample, sources = (
        grouping,
        study.design.sample,
        study.sources,
    )
    if study.plan.population.includes(Source.TRIAL):
        raise ValueError(
            "by_trial() carries each trial to one population in the cohort, which "
            f"population={study.plan.population.name!r} is not. Choose another population, or "
            "build a model for each trial."
        )
    if POOLED in labels:
        raise DataError(f"{name!r} has a trial named {POOLED!r}, as the pooled row is. Rename it.")
    sources.check(assumed.effect)
    groups, estimates, findings = [], [], []
    if assumed.gamma is not None:
        prefit(study.nuisances(), COHORT_MODELS, execution)
    for code, label in enumerate(labels):
        members = np.r_[codes == code, ~sample.in_trial[sample.cohort]]
        part = study.take(rows := np.flatnonzero(members))
        with _naming("trial", label, name):
            check_arms(part, Source.TRIAL)
            check_horizon(part.design, (Source.TRIAL,))
            part = part.mapped(with_checked_propensity)
            prefit(part.nuisances(), TRIAL_MODELS, execution)
            estimate = part.sources.effect(Source.TRIAL, assumed.effect)
            own = [
                *part.design.findings[len(study.design.findings) :],
                *nuisance_warnings(part, part.nuisances(), TRIAL_MODELS),
            ]
        estimates.append(_on_all_rows(estimate, rows, study))
        groups.append(_group(label, estimates[-1], sources, members, assumed))
        findings += within("trial", label, own + few_df(study.design, TRIAL_ONLY, estimate.point))
    shares = pooling_weights(estimates)
    if unused := [label for label, share in zip(labels, shares, strict=True) if share < 1e-9]:
        text = (
            f"The pooled row gives no weight to {listing(unused)}. That happens to a trial with no "
            "events, or one whose error is mostly shared with another's through the cohort."
        )
        findings.append(Note(text))
    groups.append(_group(POOLED, pooled(estimates), sources, np.ones(len(sample), bool), assumed))
    if answer := groups[-1].answer:
        findings += nuisance_warnings(study, study.nuisances(), COHORT_MODELS)
        findings += few_df(study.design, COHORT_ONLY, answer.bounds.cohort)
    test, untested = _tested(estimates, "trial")
    findings, spreads = findings + untested, (spread(estimates), spread(estimates, 0.05))
    benchmarks = drift_frame(study, assumed.effect, [(name, TRIALS, spreads[0])])
    study.announce(group_conflicts("trial", groups, 0.05) + findings)
    return GroupResults(
        model, study, findings, assumed.effect, "trial", name, groups, *test, *spreads, benchmarks
    )
