"""The step that opens a method: refuse what the study cannot give, fit it, and check the fits."""

import math
from contextlib import suppress
from dataclasses import dataclass

from .._utils.parallel import Execution
from ..checks.curvature import curvature, matters
from ..checks.influence import influential_units
from ..checks.models import nuisance_warnings
from ..checks.precision import few_df
from ..estimation.estimate import PointEstimate
from ..estimation.requirements import with_cohort_arms
from ..estimation.scales import EffectScale, UndefinedRatio
from ..estimation.study import Study, trial_nuisances
from ..findings.base import Finding
from ..nuisance.fitted import prefit
from ..nuisance.regression import COHORT_MODELS, TRIAL_MODELS
from ..plan import Contrast
from ..source import Source


@dataclass(frozen=True, eq=False)
class Opening:
    """The rows that a method uses, with their models fitted, and what the checks found in those.

    ``sources`` are those that give an answer of their own: the trial, or both.
    """

    study: Study
    effect: EffectScale
    sources: tuple[Source, ...]
    fit_findings: tuple[Finding, ...]

    @property
    def trial(self) -> PointEstimate:
        """The trial's answer, if nothing drifts."""
        return self.study.first_estimate(self.effect)

    @property
    def cohort(self) -> PointEstimate | None:
        """The cohort's answer, if it is used and nothing biases it."""
        if Source.COHORT not in self.sources:
            return None
        return self.study.sources.effect(Source.COHORT, self.effect).point

    @property
    def _contrasts(self) -> list[tuple[Source, Contrast]]:
        return list(zip(self.sources, self.study.plan.contrasts, strict=False))

    def _curvature(self, margin: float) -> list[Finding]:
        findings: list[Finding] = []
        for source, contrast in self._contrasts:
            with suppress(UndefinedRatio):  # the method refuses in its own words
                found = curvature(self.study, source, contrast, self.effect)
                if found is not None and matters(found, margin):
                    findings.append(found)
        return findings

    @property
    def model_findings(self) -> list[Finding]:
        """Those on the models' fits and their form."""
        return [*self.fit_findings, *self._curvature(0.0)]

    @property
    def findings(self) -> list[Finding]:
        """Those on the models, and then on the precision of each source's answer."""
        return self.findings_beside((0.0, 0.0))

    def findings_beside(self, interval: tuple[float, float]) -> list[Finding]:
        """The `findings`, less any curvature that is slight beside the answer's 95% interval.

        That is on the working scale. An empty or endless interval excuses nothing.
        """
        study = self.study
        low, high = interval
        margin = (high - low) / 2 if math.isfinite(low) and math.isfinite(high) else 0.0
        findings = [*self.fit_findings, *self._curvature(margin)]
        for source, contrast in self._contrasts:
            estimate = study.sources.effect(source, self.effect)
            findings += few_df(study.design, contrast.name, estimate.point)
            findings += influential_units(study.design, contrast, estimate)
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
