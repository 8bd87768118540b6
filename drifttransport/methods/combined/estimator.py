"""Combine the two sources under the chosen limits, and again under limits twice as strong."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..._utils.parallel import Execution
from ...checks.precision import range_notes
from ...estimation.scales import EffectScale, UndefinedRatio
from ...estimation.study import Study
from ...findings.base import Finding, Note
from ...findings.conflict import CohortGivesNoRatio
from ...report.wording import why_the_trial_alone
from ...source import CONTROL, Source
from ..bounds.answer import Answer
from ..bounds.estimator import BoundsEstimator
from ..bounds.inference import CombinedInference, Inference, WidenedInference
from ..bounds.joint import Limits
from ..controls.estimator import ControlRequest, NegativeControls, negative_controls
from ..opening import Opening, open_study
from .limits import STRONGEST, ChosenLimits, Request, choose_limits
from .results import CombinedResults

R = TypeVar("R", bound=CombinedResults)

_NO_RATIO_AT_TWICE = Note("At twice the strength, an arm's bound leaves no ratio.")
_NO_CONFOUNDING = Note("The limits on confounding play no part here.")


@dataclass(frozen=True, eq=False)
class Combination:
    """An opened study with its chosen limits, the answer under them, and what the checks found."""

    opening: Opening
    chosen: ChosenLimits
    answer: Answer
    findings: list[Finding]


def _uses_cohort(study: Study, request: Request) -> bool:
    """Whether the limits that are asked for leave the cohort's outcomes anything to say."""
    plan = study.plan
    drift_unlimited = Request.lifts(request.max_drift)
    uses_cohort = plan.second is not None
    if plan.uses_gamma and Request.lifts(request.gamma):
        uses_cohort = False
    if drift_unlimited and plan.second is not None and plan.can_drift(plan.second):
        uses_cohort = False
    if drift_unlimited and plan.can_drift(plan.first) and not uses_cohort:
        raise ValueError(
            f"Here only max_drift limits the effect in {plan.population.label}, since the cohort "
            "gives no bounds of its own on it. Give a finite max_drift."
        )
    return uses_cohort


def _infer(opening: Opening, limits: Limits, quantile: str) -> Inference:
    study = opening.study
    if opening.cohort is None:
        drift = np.inf if limits.max_drift is None else limits.max_drift
        trial_share, _ = study.target.drift_shares
        return WidenedInference(opening.trial, opening.effect, drift, trial_share)
    if not study.plan.uses_gamma:
        limits = limits._replace(gamma=1.0)
    return BoundsEstimator.of(study.sources, quantile).infer(limits, opening.effect)


def _limits_confounding(request: Request) -> bool:
    return request.gamma is not None or request.max_r2 is not None or request.terms != [STRONGEST]


def _under_limits(
    opening: Opening, request: Request, quantile: str, execution: Execution, *, strict: bool
) -> Combination:
    study = opening.study
    plan = study.plan
    with_cohort = Source.COHORT in opening.sources
    if not (with_cohort or plan.can_drift(plan.first)):  # the trial speaks for itself
        request = replace(request, max_drift=np.inf)
    bounded = with_cohort and plan.uses_gamma
    chosen = choose_limits(study, request, opening.effect, quantile, execution, bounded=bounded)
    answer = Answer(_infer(opening, chosen.limits, quantile), strict)
    findings = opening.findings_beside(answer.working_interval(0.05))
    findings += why_the_trial_alone(study)
    if _limits_confounding(request) and not plan.uses_gamma:
        findings.append(_NO_CONFOUNDING)
    findings += range_notes(study.design, opening.effect, "The estimate", [answer.estimate])
    return Combination(opening, chosen, answer, findings)


def fit_combination(
    study: Study, request: Request, effect: EffectScale, quantile: str, execution: Execution
) -> Combination:
    """Choose the limits that the request leaves open, and give the answer under them."""
    plan = study.plan
    with_cohort = _uses_cohort(study, request)
    trial_drifts = plan.can_drift(plan.first)
    strict = request.is_strict(
        uses_gamma=with_cohort and plan.uses_gamma, uses_drift=with_cohort or trial_drifts
    )
    opening = open_study(study, "combine", effect, execution, with_cohort=with_cohort)
    try:
        return _under_limits(opening, request, quantile, execution, strict=strict)
    except UndefinedRatio:
        if strict or not with_cohort or (trial_drifts and Request.lifts(request.max_drift)):
            raise
    opening = open_study(study, "combine", effect, execution, with_cohort=False)
    found = _under_limits(opening, request.without_cohort, quantile, execution, strict=False)
    findings = [finding for finding in found.findings if finding != _NO_CONFOUNDING]
    return replace(found, findings=[CohortGivesNoRatio(), *findings])


def _borrowed_controls(study: Study, answer: Answer) -> float | None:
    """How many more controls the trial alone would need, for an interval as short as this one.

    Its control arm's share of the variance falls as one over that arm's size.
    """
    within = answer.within
    if not (study.plan.borrows_controls and isinstance(within, CombinedInference)):
        return None
    if not answer.exists:
        return np.nan
    trial = within.bounds.trial
    sample = study.design.sample
    shortening = np.ptp(answer.working_interval(0.05)) / np.ptp(trial.interval(0.05))
    treated_variance = within.bounds.pairs[0].shared
    control_variance = max(trial.se**2 - treated_variance, 0)
    variance_left = control_variance - trial.se**2 * (1 - shortening**2)
    if variance_left <= 0:
        return float(sample.n_cohort)
    controls = sample.cell(Source.TRIAL, CONTROL).sum()
    return float(np.clip(controls * (control_variance / variance_left - 1), 0, sample.n_cohort))


def _twice(
    found: Combination, answer: Answer, controls: NegativeControls | None, quantile: str
) -> Answer:
    """The answer under limits twice as strong, which allow the controls more too."""
    within = _infer(found.opening, found.chosen.limits.times(2), quantile)
    if controls is None:
        return replace(answer, within=within)
    factor = 2.0
    before = answer.within
    if isinstance(within, CombinedInference) and isinstance(before, CombinedInference):
        widths = within.bounds.half_width, before.bounds.half_width
        factor = widths[0] / widths[1] if min(widths) > 0 else factor
    return Answer(within, answer.strict, controls.evidence.with_allowances_times(factor))


def combine(
    model: Any,
    study: Study,
    request: Request,
    effect: EffectScale,
    quantile: str,
    execution: Execution,
    wanted: ControlRequest | None = None,
    results: type[R] = CombinedResults,  # type: ignore[assignment]
) -> R:
    if wanted is not None and request.strict is None:
        request = replace(request, strict=False)
    found = fit_combination(study, request, effect, quantile, execution)
    opening = found.opening
    answer = found.answer
    findings = list(found.findings)
    controls = None
    if wanted is not None and CohortGivesNoRatio() not in findings:
        controls = negative_controls(wanted, opening.study, found.chosen.limits, effect, execution)
        answer = replace(answer, evidence=controls.evidence)
        findings = controls.findings + findings
    opening.study.announce(answer.conflicts() + findings)
    twice = None
    if opening.cohort is not None or study.plan.can_drift(study.plan.first):
        try:
            twice = _twice(found, answer, controls, quantile)
        except UndefinedRatio:
            findings.append(_NO_RATIO_AT_TWICE)
    return results(
        _model=model,
        _study=opening.study,
        _findings=findings,
        _effect=effect,
        _chosen=found.chosen,
        _answer=answer,
        _twice=twice,
        _controls=controls,
        borrowed_controls=_borrowed_controls(opening.study, answer),
    )
