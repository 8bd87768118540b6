"""Fit the minimax estimator over a grid of Γ, with one bootstrap for the whole grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.checks import check_choice, check_flag, check_number
from ..._utils.linalg import take_rows
from ..._utils.parallel import Execution
from ..._utils.typing import Array, IntArray
from ...checks.models import nuisance_warnings
from ...checks.precision import range_notes
from ...data.drifts import LinearDrift
from ...estimation.aipw import baseline
from ...estimation.covariance import (
    NONE,
    SANDWICH,
    Covariance,
    CovarianceOptions,
    DrawnParams,
    Resampling,
)
from ...estimation.repeats import split_seeds
from ...estimation.scales import DIFFERENCE
from ...estimation.study import Study
from ...findings.base import Finding, Within
from ...findings.fits import OutsideBounds
from ...nuisance.fitted import Nuisances, prefit
from ...nuisance.regression import COHORT_MODELS, COHORT_PROPENSITY, TRIAL_MODELS
from ...report.estimates import MINIMAX, Row
from ...source import Source
from ..bounds.estimator import fit_bounds
from ..bounds.inference import CombinedInference, Limits, conflict_notes, inference_rows
from ..effect.fit import EffectFit, pool_fits
from .estimator import (
    PENALTIES,
    DriftFold,
    MinimaxSettings,
    PathStep,
    best_step,
    cross_validate,
    path_effects,
    worst_weights,
)
from .rescaling import Extremes, Rescaling
from .sandwich import minimax_equations
from .solver.problem import on_box


@dataclass(frozen=True)
class MinimaxOptions:
    """The options of ``fit``, checked."""

    penalty: Any
    penalty_type: str
    bound: float | None
    scale: bool | str
    pseudo_outcome: str
    solver: str

    def __post_init__(self) -> None:
        if not (isinstance(self.penalty, str) and self.penalty == "cv"):
            check_number("penalty, unless 'cv',", self.penalty, 0)
        check_choice("penalty_type", self.penalty_type, ("l2", "l1"))
        if self.bound is not None:
            check_number("bound, unless None,", self.bound, 0, strict=True)
        if not self.fixed_scaling:
            check_flag("scale, unless 'fixed',", self.scale)
        check_choice("pseudo_outcome", self.pseudo_outcome, ("ipw", "augmented"))
        check_choice("solver", self.solver, ("auto", "pivot", "cvxpy"))

    @property
    def fixed_scaling(self) -> bool:
        return isinstance(self.scale, str) and self.scale == "fixed"

    @property
    def penalties(self) -> tuple[float, ...]:
        return PENALTIES if self.penalty == "cv" else (float(self.penalty),)


@dataclass(frozen=True, eq=False)
class PathPoint:
    """The fit at one Γ. Its bounds are fitted when they are first read."""

    fit: EffectFit
    drift: LinearDrift
    step: PathStep
    max_drift: float | None
    risk: float
    box_active: bool
    unique: bool
    solver: str
    cv_risks: Array | None
    execution: Execution

    @cached_property
    def bounds(self) -> tuple[CombinedInference, list[Finding]]:
        limits = Limits(self.step.gamma, max_drift=self.max_drift)
        return fit_bounds(self.fit.study, limits, DIFFERENCE, "residual", self.execution)

    @property
    def answer(self) -> CombinedInference:
        return self.bounds[0]

    @property
    def is_pulled_out(self) -> bool:
        """Whether it is penalised, and lies between the bounds and the trial's answer."""
        bounds = self.answer.bounds
        low, high = sorted((bounds.trial.value, bounds.anchored))
        return (
            bool(self.step.penalty)
            and low - bounds.trial.se <= self.fit.value <= high + bounds.trial.se
        )

    def is_outside(self, alpha: float) -> bool:
        """Whether the bounds' interval at its own Γ rules the estimate out."""
        low, high = self.answer.bounds.interval(alpha)
        return not low <= self.fit.value <= high


@dataclass(frozen=True, eq=False)
class Path:
    """The fits along a grid, and the no-drift baseline."""

    study: Study
    options: MinimaxOptions
    settings: MinimaxSettings
    points: list[PathPoint]
    baseline: float
    findings: list[Finding]
    #: The warnings that the fit gave, which reading it does not repeat.
    issued: tuple[Finding, ...] = ()

    @property
    def baseline_se(self) -> float:
        return self.study.sources.effect(Source.TRIAL).point.se

    def only(self, point: PathPoint) -> "Path":
        return replace(self, points=[point])

    def rows(self, alpha: float, method: str) -> list[Row]:
        own = [point.fit.row(MINIMAX, alpha, method, point.step.gamma) for point in self.points]
        return inference_rows([point.answer for point in self.points], alpha) + own

    def worst_weights(self, point: PathPoint) -> pd.Series:
        design = self.study.design
        settings = self.settings
        if self.study.repeats_only:
            raise ValueError("Each split has its own worst case. Build the model with n_rep=1.")
        if self.study.imputed:
            raise ValueError("Each imputation has its own worst case. Fit one completed frame.")
        drift = point.drift.on_rows(design, design.sample.cohort) / settings.unit
        weights = worst_weights(point.fit.nuisances, settings, point.step.gamma, drift)
        return pd.Series(weights, design.frame.index[design.positions[design.sample.cohort]])

    def _outside_notes(self, alpha: float) -> list[Finding]:
        """A warning if an estimate is one that its own Γ rules out, with the causes that apply."""
        points = [point for point in self.points if point.is_outside(alpha)]
        if not points:
            return []
        gammas = tuple(point.step.gamma for point in points)
        finding = OutsideBounds(
            gammas=gammas,
            alpha=alpha,
            interval=points[0].answer.bounds.interval(alpha),
            depends_on_origin=self.options.pseudo_outcome == "ipw" and max(gammas) > 1,
            penalised=all(point.is_pulled_out for point in points),
            box_active=any(point.box_active for point in points),
        )
        return [finding]

    def check_notes(self, alpha: float) -> list[Finding]:
        """The warnings that come from setting the estimates beside their bounds."""
        answers = [point.answer for point in self.points]
        return conflict_notes(answers, alpha) + self._outside_notes(alpha)

    def bounds_notes(self) -> list[Finding]:
        """Notes on the nuisances behind the bounds, which under a holdout are not the fit's own."""
        findings = [note for point in self.points for note in point.bounds[1]]
        if self.study.split != "holdout":
            return findings
        place = "the two-way holdout behind the bounds"
        return [Within(place, note) for note in findings if note not in self.findings]


def _settings(study: Study, options: MinimaxOptions) -> MinimaxSettings:
    outcome = study.design.sample.outcome
    origin = 0.0
    unit = 1.0
    if options.scale:
        origin = float(np.nanmin(outcome))
        unit = float(np.nanmax(outcome)) - origin
    return MinimaxSettings(
        pseudo_outcome=options.pseudo_outcome,
        penalty_type=options.penalty_type,
        box=np.inf if options.bound is None else options.bound,
        solver=options.solver,
        origin=origin,
        unit=unit,
        limit=study.bases[0].coefficient_limit,
    )


def _rescaling(study: Study, options: MinimaxOptions) -> Rescaling | None:
    """How the scaling varies between samples, unless there is none or it is taken as given."""
    if not options.scale or options.fixed_scaling:
        return None
    sample = study.design.sample
    basis = study.bases[0]
    columns = study.design.columns["drift"].T if basis.splines is None else ()
    extremes = Extremes.of([sample.outcome, *columns], sample.clusters)
    return Rescaling(extremes, basis.features.terms.intercept)


def _drift_fold(
    study: Study, options: MinimaxOptions
) -> tuple[DriftFold, dict[int, Array], list[Any]]:
    """The rows that fit the drift, and each basis on the cohort, with its scaling."""
    design = study.design
    columns = design.columns["drift"]
    scalings = [basis.scaling(columns, scale=bool(options.scale)) for basis in study.bases]
    bases = {
        level: scalings[level](basis.expand(columns[design.sample.cohort]))
        for level, basis in enumerate(study.bases)
    }
    return DriftFold(study.nuisances(parts=3), bases, _settings(study, options)), bases, scalings


def _steps(
    study: Study, gammas: list[float], options: MinimaxOptions
) -> tuple[list[PathStep], Array | None]:
    """Each Γ's tuning, and the cross-validated risks that chose it: their mean over the splits."""
    penalties = options.penalties
    if len(study.bases) == len(penalties) == 1:
        return [PathStep(gamma, penalties[0]) for gamma in gammas], None
    each = []
    for part in study.each:
        fold, _, _ = _drift_fold(part, options)
        for seed in split_seeds(part.seed, study.n_rep // len(study.each)):
            found = cross_validate(fold, part.design.sample, gammas, penalties, seed)
            each.append(fold.settings.unit**2 * found)
    risks = np.mean(each, axis=0)
    steps = [best_step(gamma, own, penalties) for gamma, own in zip(gammas, risks, strict=True)]
    return steps, risks


def _points(
    study: Study,
    steps: list[PathStep],
    risks: Array | None,
    max_drift: float | None,
    options: MinimaxOptions,
    error_options: CovarianceOptions,
    kind: str,
) -> list[PathPoint]:
    design = study.design
    nuisances = study.nuisances(parts=3)
    execution = error_options.execution
    fold, bases, scalings = _drift_fold(study, options)
    settings = fold.settings
    solutions = [fold.solve_to_report(step) for step in steps]
    drifts = [drift for drift, _ in solutions]
    bases = {step.level: bases[step.level] for step in steps}
    effects = path_effects(nuisances, bases, steps, drifts, settings.unit)
    # Complete separation stops here, before any draw.
    nuisance_warnings(study, nuisances, TRIAL_MODELS + COHORT_MODELS)

    rescaling = None if kind == NONE else _rescaling(study, options)
    refit = PathRefit(
        nuisances=nuisances.template(),
        bases=bases,
        steps=steps,
        starts=drifts,
        settings=settings,
        rescaling=rescaling,
    )
    resampling = Resampling(refit, nuisances, study.seed, error_options.draws, execution)
    ends = len(steps) + np.cumsum([0, *map(len, drifts)])
    points = []
    for i, step in enumerate(steps):
        drift, solver = solutions[i]
        sandwich = None
        if kind == SANDWICH:
            trial = study.sources.effect(Source.TRIAL)
            basis = bases[step.level]
            equations = minimax_equations(nuisances, basis, step, drift, settings, trial)
            sandwich = equations.covariance(settings, rescaling, design.sample.clusters)
        scaling = scalings[step.level]
        drawn = DrawnParams(resampling, np.r_[i, ends[i] : ends[i + 1]], scaling, settings.unit)
        fitted = LinearDrift(study.bases[step.level], scaling, settings.unit * drift)
        fit = EffectFit(
            study=study,
            nuisances=nuisances,
            value=effects[i],
            drift=fitted,
            errors=Covariance.of_drift(kind, drawn, sandwich),
            refit=replace(refit, steps=[step], starts=[drift]),
        )
        point = PathPoint(
            fit=fit,
            drift=fitted,
            step=step,
            max_drift=max_drift,
            risk=settings.unit**2 * fold.risk(step, drift),
            box_active=bool(on_box(drift, settings.bound).any()),
            unique=fold.program(step).regular,
            solver=solver,
            cv_risks=None if risks is None else risks[i],
            execution=execution,
        )
        points.append(point)
    return points


def _pooled_point(study: Study, points: Sequence[PathPoint]) -> PathPoint:
    fit = pool_fits(study, [point.fit for point in points])
    assert isinstance(fit.drift, LinearDrift)
    return replace(
        points[0],
        fit=fit,
        drift=fit.drift,
        risk=float(np.mean([point.risk for point in points])),
        box_active=any(point.box_active for point in points),
        unique=all(point.unique for point in points),
    )


def fit_path(
    study: Study,
    gammas: list[float],
    max_drift: float | None,
    options: MinimaxOptions,
    error_options: CovarianceOptions,
) -> Path:
    if study.imputed and len(study.bases) * len(options.penalties) > 1:
        raise ValueError(
            "Cross-validation would tune each imputation differently, so they could not be "
            "pooled. Tune on one completed frame, and pass the penalty or pieces that it chooses."
        )
    kind = error_options.kind(study)
    names = TRIAL_MODELS + COHORT_MODELS
    if kind == NONE and options.pseudo_outcome != "augmented":
        names = (*TRIAL_MODELS, COHORT_PROPENSITY)
    for part in study.each:
        prefit(part.nuisances(parts=3), names, error_options.execution)
    steps, risks = _steps(study, gammas, options)
    each = [
        _points(part, steps, risks, max_drift, options, error_options, kind) for part in study.each
    ]
    points = [_pooled_point(study, same) for same in zip(*each, strict=True)]
    findings = nuisance_warnings(study, study.nuisances(parts=3), TRIAL_MODELS + COHORT_MODELS)
    findings += range_notes(study.design, DIFFERENCE, "The estimate", [p.fit.value for p in points])
    anchor = float(np.mean([baseline(part.target) for part in study.each]))
    path = Path(
        study=study,
        options=options,
        settings=_settings(study, options),
        points=points,
        baseline=anchor,
        findings=findings,
    )
    if kind != NONE or max_drift is not None:  # otherwise the bounds wait for the summary
        findings = findings + path.bounds_notes() + path.check_notes(0.05)
    study.announce(findings)
    return replace(path, issued=tuple(findings))


@dataclass(frozen=True, eq=False)
class PathRefit:
    """Each step's effect, then each step's η̂, starting from the full sample's.

    Whatever scaling a draw is fitted under, its η̂ is given under the full sample's.
    """

    nuisances: Nuisances
    bases: dict[int, Array]
    steps: Sequence[PathStep]
    starts: Sequence[Array]
    settings: MinimaxSettings
    rescaling: Rescaling | None

    def _fit(self, rows: IntArray) -> tuple[Nuisances, dict[int, Array], list[Array]]:
        nuisances = self.nuisances.take(rows)
        cohort = rows[nuisances.sample.cohort] - self.nuisances.sample.n_trial
        bases = {level: take_rows(basis, cohort) for level, basis in self.bases.items()}
        settings = self.settings
        scaling = None
        if self.rescaling is not None:
            settings, scaling = self.rescaling.draw(rows, settings)
        scaled = bases
        if scaling is not None:
            scaled = {level: scaling(basis) for level, basis in bases.items()}
        fold = DriftFold(nuisances, scaled, settings)
        stretch = settings.unit / self.settings.unit
        drifts = []
        for step, start in zip(self.steps, self.starts, strict=True):
            drift = stretch * fold.solve(step, start)
            drifts.append(drift if scaling is None else scaling.restore(drift))
        return nuisances, bases, drifts

    def __call__(self, rows: IntArray) -> Array:
        nuisances, bases, drifts = self._fit(rows)
        effects = path_effects(nuisances, bases, self.steps, drifts, self.settings.unit)
        return np.concatenate([effects, *drifts])

    def surfaces(self, rows: IntArray, features: Array, basis: Array) -> tuple[Array, Array]:
        nuisances, _, (drift,) = self._fit(rows)
        return nuisances.outcomes.trial_effect(features), self.settings.unit * (basis @ drift)
