"""The phrases that differ between kinds of study. Other sentences are built from these."""

import numpy as np

from ..data.design import Names
from ..estimation.scales import EffectScale
from ..estimation.study import Study
from ..findings.base import Finding, Note
from ..plan import Plan
from ..source import ARMS, CONTROL, TREATED, Source


def _arm_names(names: Names) -> tuple[str, str] | None:
    """The treated and the control arm, if the user's labels or values name both."""
    treated = names.labels.value(names.treatment, names.treated)
    control = names.arm(CONTROL)
    if treated is not None and control != ARMS[CONTROL].capitalize():
        return treated, control
    return None


def comparison(names: Names) -> str:
    """The treatment, for a heading."""
    arms = _arm_names(names)
    if arms is not None:
        return " vs ".join(arms)
    text = f"{names.labels.term(names.treatment)} = {names.treated}"
    return text if names.control is None else f"{text} vs {names.control}"


def treatments(study: Study) -> str:
    """What is compared, to follow "the effect of"."""
    names = study.design.names
    if study.plan.published is None:
        return _treatment_title(names)
    ours = names.labels.value(names.treatment, names.treated) or "the trial's treatment"
    return f"{ours} against the other study's treatment"


def _treatment_title(names: Names) -> str:
    arms = _arm_names(names)
    if arms is None and names.control is not None:
        arms = names.treated, names.control
    if arms is not None:
        return " against ".join(arms)
    if names.treated in ("1", "1.0", "True"):
        return names.labels.event(names.treatment) or names.labels.english(names.treatment)
    return names.labels.level(names.treatment, names.treated)


def no_drift(study: Study, effect: EffectScale) -> str:
    """What the trial's own answer assumes, as the end of a sentence."""
    plan = study.plan
    if plan.first.borrows_controls:
        return "if the external controls fare as untreated trial patients like them would"
    if not plan.can_drift(plan.first):
        return "from the trial alone"
    if effect.is_ratio:
        return "if the ratio does not drift"
    return "if the effect does not drift"


def drifts_by_at_most(plan: Plan, size: str) -> str:
    """A limit on the drift, as a clause."""
    if plan.borrows_controls:
        others = "untreated trial patients like them"
        return f"the external controls differ from {others} by at most {size}"
    if plan.published_mean is not None:
        return f"our treatment's mean outcome drifts between the studies by at most {size}"
    between = "sources" if plan.published is None else "studies"
    return f"the effect drifts between the {between} by at most {size}"


def mean_drift(plan: Plan, size: str | None) -> str:
    """The limit δ as a clause, where no limit on confounding goes with it."""
    if not plan.borrows_controls:
        return f"the mean drift is {size}"
    differ = "do not differ" if size is None else f"differ by {size}"
    return f"the two sources' control means {differ} at equal covariates"


def drift_allowed(plan: Plan) -> str:
    """What δ limits, to follow "We allowed"."""
    what = "the effect"
    if plan.borrows_controls:
        what = "the controls' mean outcome"
    elif plan.published_mean is not None:
        what = "our treatment's mean outcome"
    other = "the cohort" if plan.published is None else plan.population.label
    return f"{what} to differ between the trial and {other}"


def shown_by_controls(plan: Plan) -> str:
    """The bias that negative controls speak to."""
    return "a difference between the sources" if plan.borrows_controls else "confounding"


def published_figure(plan: Plan) -> list[str]:
    """For an indirect comparison, a sentence on what the other study gave."""
    if plan.published is None:
        return []
    if plan.published_mean is None:
        return ["We compared the two effects against a common comparator, by Bucher's method."]
    return ["With no common comparator, we compared the treated arm with the published one."]


def data_used(study: Study, *, with_cohort: bool) -> str:
    """The data behind an answer, for a manuscript. ``with_cohort`` says if its outcomes count."""
    plan = study.plan
    sample = study.design.sample
    if study.design.names.trials:
        trial = "stacked trials"
    elif plan.has_both_arms(Source.TRIAL):
        trial = "a trial"
    else:
        trial = "a single-arm trial"
    trial += f" of {sample.n_trial:,} participants"
    cohort = f"an observational cohort of {sample.n_cohort:,}"
    if with_cohort and plan.borrows_controls:
        return f"{trial} and {sample.n_cohort:,} external controls"
    if with_cohort:
        return f"{trial} and {cohort}"
    if not plan.population.includes(Source.COHORT):
        return trial
    if plan.published is not None:
        return f"{trial}, weighted to the published summaries of a study of {sample.n_cohort:,}"
    if plan.kind.summaries:
        return f"{trial}, weighted to the published summaries of {cohort}"
    return f"{trial}, weighted to the covariates of {cohort}"


def why_the_trial_alone(study: Study) -> list[Finding]:
    """If the cohort has no outcomes that an answer can use, a note that says why."""
    plan = study.plan
    sample = study.design.sample
    if plan.second is not None or plan.borrows_controls or plan.published is not None:
        return []
    remedy = ""
    if plan.kind.summaries:
        reason = "is known by its summaries"
    elif np.isnan(sample.treatment[sample.cohort]).all():
        reason = f"has no values of {study.design.names.treatment!r}"
        if not plan.population.includes(Source.COHORT):
            remedy = " To borrow its rows as controls, give them the trial's code for a control."
    elif not sample.cell(Source.COHORT, TREATED).any():
        reason = "has no one treated"
    else:
        reason = "has no outcomes in one arm or both"
    answer = "the trial's answer widened by δ" if plan.uses_drift else "the trial's answer"
    return [Note(f"The cohort {reason}, so this is {answer}.{remedy}")]
