"""The scale and the limits under which each subgroup or trial is answered."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._utils.checks import check_gamma, check_max_drift, check_max_r2
from ..._utils.parallel import Execution
from ...estimation.aipw import SourceEstimates
from ...estimation.estimate import Estimate
from ...estimation.requirements import with_cohort_arms
from ...estimation.scales import EffectScale, UndefinedRatio
from ...estimation.study import Study
from ...plan import Plan
from ..bounds.answer import Answer
from ..bounds.estimator import BoundsEstimator
from ..bounds.inference import WidenedInference
from ..bounds.joint import Limits
from ..combined.estimator import fit_combination
from ..combined.limits import ChosenLimits, Request


@dataclass(frozen=True)
class Assumptions:
    """Without ``limits``, only the trial is used. Γ is infinite if the cohort's outcomes are not.

    ``chosen`` says where the limits came from, if they were taken as ``combine`` takes them.
    """

    effect: EffectScale
    limits: Limits | None
    strict: bool = True
    chosen: ChosenLimits | None = None

    @classmethod
    def of(cls, plan: Plan, effect: Any, gamma: Any, max_r2: Any, max_drift: Any) -> "Assumptions":
        """The limits that the user gave, taken as certain."""
        scale = EffectScale.named(effect)
        max_drift = check_max_drift(max_drift)
        if gamma is not None:
            return cls(scale, Limits(check_gamma(gamma), check_max_r2(max_r2), max_drift))
        if max_drift is not None and plan.uses_gamma:
            raise ValueError("max_drift combines the trial with the bounds, so it needs gamma too.")
        if max_r2 is not None:
            raise ValueError("max_r2 narrows the bounds under a limit Γ, so it needs gamma too.")
        if max_drift is None:
            return cls(scale, None)
        return cls(scale, Limits(np.inf if plan.second is None else 1.0, None, max_drift))

    @classmethod
    def as_combined(
        cls, study: Study, request: Request, effect: Any, execution: Execution
    ) -> "Assumptions":
        """The limits of the whole study's combined answer."""
        study.plan.require_subgroups()
        scale = EffectScale.named(effect)
        whole = fit_combination(study, request, scale, "residual", execution)
        limits = whole.chosen.limits
        if not (whole.answer.is_from_one_source or study.plan.uses_gamma):
            limits = limits._replace(gamma=1.0)
        return cls(scale, limits, whole.answer.strict, whole.chosen)

    @property
    def with_cohort(self) -> bool:
        """Whether the cohort's outcomes give an answer of their own."""
        return self.limits is not None and self.limits.gamma < np.inf

    def rows_for(self, study: Study, method: str) -> Study:
        return with_cohort_arms(study, method) if self.with_cohort else study

    def answer(self, trial: Estimate, sources: SourceEstimates) -> Answer | None:
        if self.limits is None:
            return None
        max_drift = self.limits.max_drift
        if self.with_cohort:
            try:
                both = BoundsEstimator.of(sources).infer(self.limits, self.effect, trial)
                return Answer(both, self.strict)
            except UndefinedRatio:
                if self.strict or max_drift is None:
                    raise
        share, _ = sources.target.drift_shares
        drift = np.inf if max_drift is None else max_drift
        return Answer(WidenedInference(trial.point, self.effect, drift, share), self.strict)
