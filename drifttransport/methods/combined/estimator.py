"""Combine the two sources under the chosen limits, and again under limits twice as strong."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._utils.parallel import Execution
from ...checks.models import few_df, nuisance_warnings, range_notes
from ...estimation.requirements import with_cohort_arms
from ...estimation.scales import EffectScale, UndefinedRatio
from ...estimation.study import Study, trial_nuisances
from ...findings.base import Finding, Note
from ...nuisance.fitted import prefit
from ...nuisance.regression import COHORT_MODELS, TRIAL_MODELS
from ...report.estimates import COHORT_ONLY, TRIAL_ONLY
from ...source import Source
from ..bounds.estimator import BoundsEstimator
from ..bounds.inference import (
    CombinedInference,
    Inference,
    Limits,
    WidenedInference,
    conflict_notes,
)
from .limits import STRONGEST, Request, choose_limits
from .results import CombinedResults


def _borrowed_controls(study: Study, answer: CombinedInference) -> float:
    """How many more controls the trial alone would need, for an interval as short as this one.

    Its control arm's share of the variance falls as one over that arm's size.
    """
    trial, sample = answer.bounds.trial, study.design.sample
    shortening = np.ptp(answer.working_interval(0.05)) / np.ptp(trial.interval(0.05))
    own = max(trial.se**2 - answer.bounds.pairs[0].shared, 0)  # the rest is the treated arm's
    left, most = own - trial.se**2 * (1 - shortening**2), sample.n_cohort
    extra = sample.cell(Source.TRIAL, 0).sum() * (own / left - 1) if left > 0 else most
    return np.nan if answer.refuted(0.05) else float(np.clip(extra, 0, most))


def _why_the_trial_alone(study: Study) -> Finding:
    sample, names = study.design.sample, study.design.names
    reason, remedy = "has no outcomes in one arm or both", ""
    if sample.summary_size:
        reason = "is known by its summaries"
    elif np.isnan(sample.treatment[sample.cohort]).all():
        reason = f"has no values of {names.treatment!r}"
        remedy = " To borrow its rows as controls, give them the trial's code for a control."
        remedy *= not study.plan.population.includes(Source.COHORT)
    elif not sample.cell(Source.COHORT, 1).any():
        reason = "has no one treated"
    widened = " widened by δ" * bool(study.target.drift_shares[0])
    return Note(f"The cohort {reason}, so this is the trial's answer{widened}.{remedy}")


def combine(
    model: Any,
    study: Study,
    request: Request,
    effect: EffectScale,
    quantile: str,
    execution: Execution,
) -> CombinedResults:
    available, external = study.plan.second is not None, study.plan.borrows_controls
    both, any_drift = (
        available and (external or not Request.lifts(request.gamma)),
        Request.lifts(request.max_drift),
    )
    shares = study.target.drift_shares
    both &= not (any_drift and shares[1])
    if any_drift and shares[0] and not both:
        raise ValueError(
            f"Here only max_drift limits the effect in {study.target.label}, since the cohort "
            "gives no bounds of its own on it. Give a finite max_drift."
        )
    study = with_cohort_arms(study, "combine") if both else study
    names = TRIAL_MODELS + COHORT_MODELS if both else trial_nuisances(study.plan)
    prefit(study.nuisances(), names, execution)
    trial = study.sources.effect(Source.TRIAL, effect).point
    cohort = study.sources.effect(Source.COHORT, effect).point if both else None
    findings = nuisance_warnings(
        study, study.nuisances(), names
    )  # may refuse, so before benchmarks
    findings += few_df(study.design, TRIAL_ONLY, trial)
    findings += [] if cohort is None else few_df(study.design, COHORT_ONLY, cohort)
    if not (both or shares[0]):  # the trial speaks for itself
        request = replace(request, max_drift=np.inf)
    chosen = choose_limits(
        study, request, effect, quantile, execution, bounded=both and not external
    )

    def infer(limits: Limits) -> Inference:
        if both:
            limits = limits._replace(gamma=1.0) if external else limits
            return BoundsEstimator.of(study.sources, quantile).infer(limits, effect)
        drift = np.inf if limits.max_drift is None else limits.max_drift
        return WidenedInference(trial, effect, drift, shares[0])

    answer, twice, borrowed = infer(chosen.limits), None, None
    try:
        twice = infer(chosen.limits.times(2)) if both or shares[0] else None
    except UndefinedRatio:
        findings.append(Note("At twice the strength, an arm's bound leaves no ratio."))
    if external and isinstance(answer, CombinedInference):
        borrowed = _borrowed_controls(study, answer)
    if not (available or external):
        findings.append(_why_the_trial_alone(study))
    if (external or not available) and (request.gamma, request.max_r2, request.terms) != (
        None,
        None,
        [STRONGEST],
    ):
        findings.append(Note("The limits on confounding play no part here."))
    findings += range_notes(study.design, effect, "The estimate", [answer.estimate])
    study.announce(conflict_notes([answer], 0.05) + findings)
    return CombinedResults(
        model, study, findings, effect, chosen, answer, twice, trial, cohort, borrowed
    )
