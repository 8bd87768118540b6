"""Trace the bounds over Γ and δ, and find where conclusions change."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._utils.parallel import Execution
from ..._utils.typing import Array
from ...estimation.estimate import PointEstimate
from ...estimation.scales import EffectScale, UndefinedRatio
from ...estimation.study import Study
from ...findings.benchmarks import SearchCutShort
from ...report.estimates import verdict
from ..bounds.estimator import BoundsEstimator
from ..bounds.inference import Bounds, Limits, drift_interval
from ..opening import Opening, open_study
from .benchmarks import confounding_frame, drift_benchmarks, gamma_benchmarks
from .results import SensitivityResults, shown

_POINTS = 21
_REFITTED_POINTS = 16
_CLOSE = 5e-5  # in log Γ


class Thresholds(NamedTuple):
    """The values of Γ at which conclusions change; NaN where Γ plays no part."""

    compatible: float = np.nan
    compatible_lower: float = np.nan
    tipping: float = np.nan
    tipping_ci: float = np.nan


def _refined(distance: Callable[[float], float], known: dict[float, float]) -> float:
    """Where a distance that is ``known`` at some log Γ first falls to zero.

    Each further point is the root of a monotone curve through those so far, so few are needed.
    """
    from scipy.interpolate import PchipInterpolator

    while True:
        logs = np.array(sorted(known))
        values = np.array([known[log] for log in logs])
        last = int(np.argmax(values <= 0))
        roots = PchipInterpolator(logs, values).roots(extrapolate=False)
        root = float(roots[roots >= logs[last - 1]].min(initial=logs[last]))
        if np.abs(logs - root).min() < _CLOSE:
            return float(np.exp(root))
        known[root] = distance(float(np.exp(root)))


def _first_crossing(
    distance: Callable[[Bounds], float],
    curve: Sequence[Bounds],
    refine: Callable[[float], Bounds] | None,
) -> float:
    """The least Γ whose shortfall is at most zero, refined or interpolated off the grid."""
    for i, bounds in enumerate(curve):
        if distance(bounds) > 0:
            continue
        if i == 0:
            return bounds.gamma
        if refine is not None:
            known = {float(np.log(own.gamma)): distance(own) for own in curve[: i + 2]}
            return _refined(lambda gamma: distance(refine(gamma)), known)
        before = curve[i - 1]
        share = distance(before) / (distance(before) - distance(bounds))
        return float(before.gamma * (bounds.gamma / before.gamma) ** share)
    return np.inf


def thresholds(
    curve: Sequence[Bounds], alpha: float, refine: Callable[[float], Bounds] | None
) -> Thresholds:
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
    return Thresholds(*[_first_crossing(distance, curve, refine) for distance in distances])


def tipping_drift(trial: PointEstimate, alpha: float) -> float:
    """The least δ at which the interval from the trial alone holds zero."""
    from scipy.optimize import brentq

    def nearest(drift: float) -> float:
        return drift_interval(trial._replace(value=abs(trial.value)), drift, alpha)[0]

    if nearest(0) <= 0:
        return 0.0
    return float(brentq(nearest, 0, abs(trial.value) + 40 * trial.se, xtol=1e-9 * abs(trial.value)))


def _grid(bounds_at: Callable[[float], Bounds], gammas: Array, execution: Execution) -> list[float]:
    """The grid of Γ, unless a ratio's bounds cease to exist on it."""
    try:
        bounds_at(float(gammas[-1]))
    except UndefinedRatio:
        return [bounds.gamma for bounds in _curve(bounds_at, gammas, execution)]
    return gammas.tolist()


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


def _with_cohort(
    bounds_at: Callable[[float], Bounds], drifts: Array, alpha: float, gamma: float
) -> Array:
    return bounds_at(1.0 if np.isnan(gamma) else gamma).combined(drifts, alpha)


def _trial_alone(trial: PointEstimate, drifts: Array, alpha: float, _: float) -> Array:
    return np.array([drift_interval(trial, drift, alpha) for drift in drifts.tolist()])


def _frontier(
    intervals: Callable[[float], Array], drifts: Array, effect: EffectScale, gammas: list[float]
) -> pd.DataFrame:
    limits = np.vstack([intervals(gamma) for gamma in gammas])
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


def _drift_grid(opening: Opening, max_drift: float | None) -> Array:
    """The frontier's values of δ: by default, to a little past where it matters."""
    if max_drift is None:
        trial = opening.trial
        sizes = [abs(trial.value), 2 * trial.se]
        if opening.cohort is not None:
            sizes.append(abs(opening.cohort.value - trial.value))
        max_drift = 1.25 * max(sizes)
    return np.linspace(0, max_drift, _POINTS)


def _as_drift(move: float, share: float) -> float:
    """The δ that can move an answer this far, if it bears that ``share`` of δ."""
    if move == 0:
        return 0.0
    return move / share if share else np.inf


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
    with_cohort = study.plan.second is not None
    opening = open_study(study, "sensitivity", effect, execution, with_cohort=with_cohort)
    study = opening.study
    findings = opening.findings
    trial = opening.trial
    estimator = BoundsEstimator.of(study.sources, quantile)
    share = study.target.drift_shares[0]
    drifts = _drift_grid(opening, most.max_drift)

    max_gamma = most.gamma
    gammas = [np.nan]
    found = Thresholds()
    benchmarks = confounding_frame({})
    contours = None
    bounds_at = partial(estimator.at, effect=effect, r2=most.max_r2)
    intervals = partial(_with_cohort, bounds_at, drifts, alpha)
    if not with_cohort:
        intervals = partial(_trial_alone, trial, share * drifts, alpha)
    if study.plan.uses_gamma:
        refits = study.learner_label == "custom"
        grid = np.geomspace(1, max_gamma, _REFITTED_POINTS if refits else _POINTS)
        gammas = _grid(bounds_at, grid, execution)
        curve = _curve(bounds_at, np.array(gammas if refits else shown(gammas)), execution)
        found = thresholds(curve, alpha, None if refits else bounds_at)
        benchmarks = gamma_benchmarks(study, execution)
        contours = partial(_contours, estimator, effect, alpha)
        if gammas[-1] < max_gamma * (1 - 1e-9):
            max_gamma = gammas[-1]
            findings.append(SearchCutShort(max_gamma))

    drift_table = drift_benchmarks(study, effect, execution)
    study.announce(findings)
    return SensitivityResults(
        _model=model,
        _study=study,
        _findings=findings,
        _effect=effect,
        _trial=trial,
        _cohort=opening.cohort,
        _contours=contours,
        _gammas=gammas,
        _frontier=partial(_frontier, intervals, drifts, effect),
        alpha=alpha,
        max_gamma=max_gamma,
        max_r2=most.max_r2,
        benchmarks=benchmarks,
        drift_benchmarks=drift_table,
        tipping_drift=_as_drift(abs(trial.value), share),
        tipping_drift_ci=_as_drift(tipping_drift(trial, alpha), share),
        compatible_gamma=found.compatible,
        compatible_gamma_lower=found.compatible_lower,
        tipping_gamma=found.tipping,
        tipping_gamma_ci=found.tipping_ci,
    )
