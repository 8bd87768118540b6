"""Trace the bounds over Γ and δ, and find where conclusions change."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.parallel import Execution
from ..._utils.typing import Array
from ...checks.models import few_df, nuisance_warnings
from ...estimation.estimate import PointEstimate
from ...estimation.requirements import with_cohort_arms
from ...estimation.scales import EffectScale, UndefinedRatio
from ...estimation.study import Study, trial_nuisances
from ...findings.base import Note
from ...nuisance.fitted import prefit
from ...nuisance.regression import COHORT_MODELS, TRIAL_MODELS
from ...report.estimates import COHORT_ONLY, TRIAL_ONLY, verdict
from ...source import Source
from ..bounds.estimator import BoundsEstimator
from ..bounds.inference import Bounds, Limits, drift_interval
from .benchmarks import confounding_frame, drift_benchmarks, gamma_benchmarks
from .results import SensitivityResults

_POINTS, _REFITTED_POINTS = 21, 16


def _first_crossing(
    distance: Callable[[Bounds], float],
    curve: Sequence[Bounds],
    refine: Callable[[float], Bounds] | None,
) -> float:
    """The least Γ whose shortfall is at most zero, refined or interpolated off the grid."""
    from scipy.optimize import brentq

    for i, bounds in enumerate(curve):
        if distance(bounds) > 0:
            continue
        if i == 0:
            return bounds.gamma
        before = curve[i - 1]
        if refine is not None:
            return float(
                brentq(lambda g: distance(refine(g)), before.gamma, bounds.gamma, xtol=1e-6)
            )
        share = distance(before) / (distance(before) - distance(bounds))
        return float(before.gamma * (bounds.gamma / before.gamma) ** share)
    return np.inf


def thresholds(
    curve: Sequence[Bounds], alpha: float, refine: Callable[[float], Bounds] | None
) -> list[float]:
    """The compatible Γ, its lower confidence limit, the tipping Γ and that of the interval.

    ``curve`` holds bounds from Γ = 1 upwards. A threshold that it never reaches is infinite.
    """

    def misses_zero(lower: float, upper: float) -> float:
        return max(lower, -upper)

    distances: list[Callable[[Bounds], float]] = [
        lambda b: max(b.lower.value - b.trial.value, b.trial.value - b.upper.value),
        # At Γ = 1 the trial can miss on either side, so each side gets α/2.
        lambda b: b.misses_trial(alpha),
        lambda b: misses_zero(*b.limits()),
        lambda b: misses_zero(*b.interval(alpha)),
    ]
    return [_first_crossing(distance, curve, refine) for distance in distances]


def tipping_drift(trial: PointEstimate, alpha: float) -> float:
    """The least δ at which the interval from the trial alone holds zero."""
    from scipy.optimize import brentq

    def nearest(drift: float) -> float:
        return drift_interval(trial._replace(value=abs(trial.value)), drift, alpha)[0]

    if nearest(0) <= 0:
        return 0.0
    return float(brentq(nearest, 0, abs(trial.value) + 40 * trial.se, xtol=1e-9 * abs(trial.value)))


def _curve(
    bounds_at: Callable[[float], Bounds], gammas: Array, execution: Execution
) -> list[Bounds]:
    """The bounds on a geometric grid, which is cut short if a ratio's bounds cease to exist."""
    curve: list[Bounds] = []
    with execution.bar(len(gammas), "bounds", "Gamma") as bar:
        for gamma in gammas:
            try:
                curve.append(bounds_at(float(gamma)))
            except UndefinedRatio:
                if len(curve) < 2:
                    raise
                return _curve(bounds_at, np.geomspace(1, curve[-1].gamma, len(gammas)), execution)
            bar.update()
    return curve


def _frontier(
    gammas: list[float], drifts: Array, limits: Array, effect: EffectScale
) -> pd.DataFrame:
    low, high = effect.back_transform(limits).T
    grid = {"gamma": np.repeat(gammas, len(drifts)), "max_drift": np.tile(drifts, len(gammas))}
    status = [verdict(*pair) for pair in limits]
    return pd.DataFrame({**grid, "ci_lower": low, "ci_upper": high, "status": status})


def _contours(
    estimator: BoundsEstimator,
    effect: EffectScale,
    alpha: float,
    gammas: Array,
    shares: Array,
    max_drift: float | None,
) -> pd.DataFrame:
    """The interval at each Γ and R²: the cohort's or, given δ, that from both sources."""
    rows = []
    for gamma, r2 in itertools.product(gammas.tolist(), shares.tolist()):
        interval = np.nan, np.nan
        with suppress(UndefinedRatio):
            interval = estimator.infer(Limits(gamma, r2, max_drift), effect).interval(alpha)
        rows.append((gamma, r2, *interval))
    return pd.DataFrame(rows, columns=["gamma", "max_r2", "ci_lower", "ci_upper"])


def sensitivity(
    model: Any,
    study: Study,
    effect: EffectScale,
    alpha: float,
    most: Limits,
    quantile: str,
    execution: Execution,
) -> SensitivityResults:
    """``most`` holds the largest Γ and δ to search, and the limit on R² throughout."""
    both, (max_gamma, r2, max_drift) = study.plan.second is not None, most
    external, share = study.plan.borrows_controls, study.target.drift_shares[0]
    study = with_cohort_arms(study, "sensitivity") if both else study
    names, estimator = (
        TRIAL_MODELS + COHORT_MODELS if both else trial_nuisances(study.plan),
        BoundsEstimator.of(study.sources, quantile),
    )
    prefit(study.nuisances(), names, execution)
    trial = study.sources.effect(Source.TRIAL, effect).point
    cohort = study.sources.effect(Source.COHORT, effect).point if both else None
    findings = nuisance_warnings(study, study.nuisances(), names)
    findings += few_df(study.design, TRIAL_ONLY, trial)
    gap = 0 if cohort is None else abs(cohort.value - trial.value)
    drifts = np.linspace(0, max_drift or 1.25 * max(abs(trial.value), gap, 2 * trial.se), _POINTS)
    if cohort is None:
        found, benchmarks, gammas = [np.nan] * 4, confounding_frame({}), [np.nan]
        limits = np.array([drift_interval(trial, share * d, alpha) for d in drifts.tolist()])
    elif external:  # Γ plays no part
        found, benchmarks, gammas = [np.nan] * 4, confounding_frame({}), [np.nan]
        limits = estimator.at(1.0, effect).combined(drifts, alpha)
    else:
        bounds_at, slow = (
            partial(estimator.at, effect=effect, r2=r2),
            study.learner_label == "custom",
        )
        grid = np.geomspace(1, max_gamma, _REFITTED_POINTS if slow else _POINTS)
        curve = _curve(bounds_at, grid, execution)
        gammas = [bounds.gamma for bounds in curve]
        limits = np.vstack([bounds.combined(drifts, alpha) for bounds in curve])
        found = thresholds(curve, alpha, None if slow else bounds_at)
        benchmarks = gamma_benchmarks(study, execution)
        findings += few_df(study.design, COHORT_ONLY, cohort)
        if gammas[-1] < max_gamma * (1 - 1e-9):
            max_gamma = gammas[-1]
            findings.append(Note(f"Just past Γ = {max_gamma:.3g}, an arm's bound leaves no ratio."))
    tipping_drifts = [
        d and (d / share if share else np.inf)
        for d in (abs(trial.value), tipping_drift(trial, alpha))
    ]
    drift_table = drift_benchmarks(study, effect, execution)
    study.announce(findings)
    return SensitivityResults(
        model,
        study,
        findings,
        effect,
        trial,
        cohort,
        partial(_contours, estimator, effect, alpha) if both and not external else None,
        alpha,
        max_gamma,
        r2,
        benchmarks,
        drift_table,
        _frontier(gammas, drifts, limits, effect),
        *tipping_drifts,
        *found,
    )
