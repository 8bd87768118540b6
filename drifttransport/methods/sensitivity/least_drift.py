"""The least δ that a default allows, since weak measured covariates say nothing of hidden ones."""

from typing import NamedTuple

import numpy as np

from ...data.outcome import Outcome
from ...estimation.scales import EffectScale
from ...estimation.study import Study
from ...source import CONTROL, TREATED, Source

EFFECT_SHARE = 0.1
MEAN_SHARE = 0.2


class LeastDrift(NamedTuple):
    """A δ on the working scale, and what it is a share of, in words."""

    size: float
    basis: str


def _room(outcome: Outcome, mean: float, se: float) -> tuple[float, str]:
    """The distance from a mean to the outcome's nearer end, and its name.

    An estimate can reach that end by chance, so the distance is at least its standard error.
    """
    distance = max(min(mean - outcome.floor, outcome.ceiling - mean), se)
    end = outcome.floor if mean - outcome.floor <= outcome.ceiling - mean else outcome.ceiling
    return distance, f"the distance from the mean outcome to {end:.3g}"


def least_effect_drift(
    outcome: Outcome, effect: EffectScale, mean: float, sd: float, se: float = 0.0
) -> LeastDrift:
    """The least δ for an effect, from the arms' pooled ``mean``, its ``se`` and the outcome's SD.

    It is 0.1 of the SD, or of the mean's distance to the floor or ceiling if that is less.
    """
    _, slope = effect.link(mean, CONTROL)
    room, name = _room(outcome, mean, se)
    if sd <= room:
        return LeastDrift(EFFECT_SHARE * sd * slope, f"{EFFECT_SHARE:g} SD of the trial's outcome")
    return LeastDrift(EFFECT_SHARE * room * slope, f"{EFFECT_SHARE:g} of {name}")


def least_mean_drift(
    outcome: Outcome, effect: EffectScale, mean: float, sd: float, se: float, whose: str
) -> LeastDrift:
    """The least δ for one arm's ``mean``, from that mean, its ``se`` and that arm's SD.

    It is 0.2 SD, but no more than the mean's whole distance to the floor or ceiling.
    """
    _, slope = effect.link(mean, CONTROL)
    room, name = _room(outcome, mean, se)
    if MEAN_SHARE * sd <= room:
        return LeastDrift(MEAN_SHARE * sd * slope, f"{MEAN_SHARE:g} SD of {whose} outcome")
    return LeastDrift(room * slope, name)


def source_sd(study: Study, source: Source) -> float:
    """The outcome's SD in one source."""

    def make() -> float:
        sds = [part.nuisances().observation.pooled_sd(source) for part in study.each]
        return float(np.mean(sds))

    return study.cached(make, "outcome SD", source)


def least_drift(study: Study, effect: EffectScale) -> LeastDrift:
    """The least δ for what can drift in a study: one arm's mean, or the effect."""
    outcome = study.design.outcome
    if study.plan.borrows_controls:
        mean, se, _ = study.sources.arm_mean(Source.COHORT, CONTROL).point
        return least_mean_drift(
            outcome, effect, mean, source_sd(study, Source.COHORT), se, "the controls'"
        )
    if study.plan.published_mean is not None:
        mean, se, _ = study.sources.arm_mean(Source.TRIAL, TREATED).point
        sd = source_sd(study, Source.TRIAL)
        return least_mean_drift(outcome, effect, mean, sd, se, "the treated arm's")
    control, treated = study.sources.arms(Source.TRIAL)
    total = control.plus(treated)
    se = float(np.linalg.norm(total.totals)) / 2
    return least_effect_drift(outcome, effect, total.value / 2, source_sd(study, Source.TRIAL), se)
