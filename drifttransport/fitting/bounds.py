"""Fit the bounds at one Γ, and combine them with the trial under δ."""

from dataclasses import dataclass

from ..exceptions import Note
from ..inference.bounds import Bounds
from ..inference.effects import Effect
from ..inference.estimate import Measure
from ..inference.parallel import Execution
from ..nuisance.names import COHORT, TRIAL
from .evidence import Evidence
from .findings import COHORT_ONLY, TRIAL_ONLY, Answer
from .review import review
from .review.ranges import range_notes
from .review.sizes import few_effective
from .study import Study, prefit


@dataclass(frozen=True, eq=False)
class BoundsFit:
    study: Study
    answer: Answer
    quantile: str
    notes: list[Note]

    @property
    def arm_means(self) -> list[tuple[Measure, Measure]]:
        """By arm, the trial's estimate and the cohort's."""
        evidence = Evidence.of(self.study, self.quantile)
        pairs = zip(evidence.arms(trial=True), evidence.arms(trial=False), strict=True)
        return [(trial.measure, cohort.measure) for trial, cohort in pairs]


def precision_notes(study: Study, bounds: Bounds) -> list[Note]:
    pairs = (TRIAL_ONLY, bounds.trial), (COHORT_ONLY, bounds.cohort)
    return [note for pair in pairs for note in few_effective(study.design, *pair)]


def fit_bounds(
    study: Study,
    gamma: float,
    max_drift: float | None,
    effect: Effect,
    quantile: str,
    execution: Execution,
) -> BoundsFit:
    prefit(study.nuisances(), TRIAL + COHORT, execution)
    bounds = Evidence.of(study, quantile).bounds(gamma, effect)
    notes = review(study, study.nuisances(), TRIAL + COHORT) + precision_notes(study, bounds)
    notes += range_notes(study.design, effect, "A bound", bounds.limits(max_drift))
    return BoundsFit(study, Answer(bounds, effect, max_drift), quantile, notes)
