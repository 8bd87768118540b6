"""Repeat the sources' estimates and the bounds at each time, on one fit of the hazards."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._utils.cache import replace_keeping_cache
from ..._utils.checks import check_number
from ..._utils.linalg import sketch
from ..._utils.parallel import Execution
from ..._utils.typing import Array
from ...data.outcome import typed
from ...data.sample import EVENT, Sample
from ...data.survival import risk_by
from ...estimation.aipw import SourceEstimates
from ...estimation.planning import observed_arms
from ...estimation.scales import DIFFERENCE
from ...estimation.study import Study
from ...nuisance.fitted import prefit
from ...nuisance.regression import NuisanceKey
from ...source import Source
from ..bounds.estimator import BoundsEstimator
from ..bounds.inference import CombinedInference, Inference
from ..combined.estimator import fit_combination
from ..combined.limits import Request
from .earlier import EarlierNuisances
from .results import ArmRisk, CurvePoint, CurveResults

_TIMES = 50
_TIMES_IF_FLEXIBLE = 10
_BUCKETS = 4096  # so that the times' covariance needs no rows × times matrix


def _risk_study(study: Study) -> Study:
    """The study whose outcome is the risk by its horizon, if it was a restricted mean."""
    design = study.design
    if not design.outcome.is_timed:
        raise ValueError(
            "curves() is for a time to event. Write the outcome as Surv(time, event), and give "
            "the curves' end as horizon=."
        )
    if design.outcome.is_risk:
        return study
    sample = risk_by(design.sample, design.outcome.horizon)
    design = replace(design, sample=sample, outcome=design.outcome.as_risk())
    return replace(study, design=design)


def _read_times(study: Study, times: Any) -> Array:
    """By default the events' own times, or an even grid if they are many."""
    sample = study.design.sample
    horizon = study.design.outcome.horizon
    assert sample.follow_up is not None
    if times is None:
        count = _TIMES if study.learner_label == "linear" else _TIMES_IF_FLEXIBLE
        own = np.union1d(sample.follow_up[sample.ending == EVENT], horizon)
        return own if len(own) <= count else np.linspace(0, horizon, count + 1)[1:]
    given = times if np.iterable(times) and not isinstance(times, str) else [times]
    found = np.unique([check_number("each of times", time, 0) for time in given])
    if not len(found) or found[-1] > horizon * (1 + 1e-7):
        raise ValueError(
            f"times must be one or more numbers up to the model's horizon, {typed(horizon)}. For "
            "later ones, build the model with a later horizon=."
        )
    return found


def _as_recorded(sample: Sample, time: float) -> float:
    """The data's own form of a time, if they have one that differs only by rounding."""
    assert sample.follow_up is not None
    near = sample.follow_up[np.abs(sample.follow_up - time) <= 1e-7 * time]
    return float(near.max()) if len(near) else time


def _sources_by_time(study: Study, times: Array) -> Iterator[SourceEstimates]:
    """From the first time to the last, so that each carries on from the one before."""
    earlier = EarlierNuisances(study.nuisances())
    target = study.target
    for asked in times:
        time = _as_recorded(study.design.sample, asked)
        if time >= study.design.outcome.horizon:
            yield study.sources
            continue
        nuisances = earlier.at(time)
        target = replace_keeping_cache(target, nuisances=nuisances, before_horizon=True)
        yield SourceEstimates(replace(study.design, sample=nuisances.sample), target)


def _point(sources: SourceEstimates, last: Inference, keys: list[tuple[Source, int]]) -> CurvePoint:
    """The estimates at one time, under the limits of the ``last`` time's answer."""
    trial = sources.effect(Source.TRIAL)
    answer = last
    if not isinstance(last, CombinedInference):
        answer = replace(last, point=trial.point)
    elif sources.target.before_horizon:
        estimator = BoundsEstimator(sources, "residual")
        bounds = estimator.at(last.bounds.gamma, DIFFERENCE, last.bounds.max_r2, trial)
        answer = replace(last, bounds=bounds)
    arms = {key: ArmRisk.of(sources.arm_mean(*key)) for key in keys}
    return CurvePoint(arms, trial.point, answer, sketch(trial.totals, _BUCKETS))


def _with_lone_arm(study: Study) -> Study:
    """Note if the cohort is all one arm, whose outcomes then give that arm a curve."""
    if not all(study.plan.has_both_arms(source) for source in Source):
        return study
    for arm in study.plan.arms(Source.COHORT):
        rows = study.nuisances().outcomes.rows(NuisanceKey("outcome", Source.COHORT, arm))
        if rows[study.design.sample.cohort].all():
            return study.without_arm(Source.COHORT, 1 - arm)
    return study


def curves(
    model: Any, study: Study, times: Any, request: Request, execution: Execution
) -> CurveResults:
    study = study.mapped(lambda part: _with_lone_arm(_risk_study(part)))
    grid = _read_times(study, times)
    last = fit_combination(study, request, DIFFERENCE, "residual", execution)
    study = last.opening.study
    answer = last.answer.within
    keys = [(Source.TRIAL, arm) for arm in study.plan.arms(Source.TRIAL)]
    if isinstance(answer, CombinedInference) or len(study.plan.arms(Source.COHORT)) == 1:
        keys += [(Source.COHORT, arm) for arm in observed_arms(study.design.sample)]
    names = [NuisanceKey("outcome", *key) for key in keys]
    points = []
    with execution.bar(len(grid), "curves", "time") as bar:
        each = zip(*(_sources_by_time(part, grid) for part in study.each), strict=True)
        for sources in map(SourceEstimates.pooling, each):
            prefit(sources.target.nuisances, names, replace(execution, progress=False))
            points.append(_point(sources, answer, keys))
            bar.update()
    results = CurveResults(
        model, study, last.findings, grid, points, last.chosen, last.answer.strict
    )
    study.announce(results._conflicts() + last.findings)
    return results
