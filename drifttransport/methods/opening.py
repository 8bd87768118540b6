"""The step that opens a method: refuse what the study cannot give, fit it, and check the fits."""

from dataclasses import dataclass

from .._utils.parallel import Execution
from ..checks.models import nuisance_warnings
from ..checks.precision import few_df
from ..estimation.estimate import PointEstimate
from ..estimation.requirements import with_cohort_arms
from ..estimation.scales import EffectScale
from ..estimation.study import Study, trial_nuisances
from ..findings.base import Finding
from ..nuisance.fitted import prefit
from ..nuisance.regression import COHORT_MODELS, TRIAL_MODELS
from ..source import Source


@dataclass(frozen=True, eq=False)
class Opening:
    """The rows that a method uses, with their models fitted, and what the checks found in those.

    ``sources`` are those that give an answer of their own: the trial, or both.
    """

    study: Study
    effect: EffectScale
    sources: tuple[Source, ...]
    model_findings: tuple[Finding, ...]

    @property
    def trial(self) -> PointEstimate:
        """The trial's answer, if nothing drifts."""
        return self.study.sources.effect(Source.TRIAL, self.effect).point

    @property
    def cohort(self) -> PointEstimate | None:
        """The cohort's answer, if it is used and nothing biases it."""
        if Source.COHORT not in self.sources:
            return None
        return self.study.sources.effect(Source.COHORT, self.effect).point

    @property
    def findings(self) -> list[Finding]:
        """Those on the models, and then on the precision of each source's answer."""
        study = self.study
        findings = list(self.model_findings)
        for source, contrast in zip(self.sources, study.plan.contrasts, strict=False):
            estimate = study.sources.effect(source, self.effect)
            findings += few_df(study.design, contrast.name, estimate.point)
        return findings


def open_study(
    study: Study, method: str, effect: EffectScale, execution: Execution, *, with_cohort: bool
) -> Opening:
    """Prepare a study for a ``method`` that needs the trial's answer, and perhaps the cohort's."""
    if with_cohort:
        study = with_cohort_arms(study, method)
        sources: tuple[Source, ...] = tuple(Source)
        names = TRIAL_MODELS + COHORT_MODELS
    else:
        sources = (Source.TRIAL,)
        names = trial_nuisances(study.plan)
    study.sources.check(effect)
    prefit(study.nuisances(), names, execution)
    for source in sources:
        study.sources.arms(source)
    findings = nuisance_warnings(study, study.nuisances(), names)
    return Opening(study, effect, sources, tuple(findings))
