"""Fit the minimax estimator over a grid of Γ, with one bootstrap for the whole grid."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import check_choice, check_flag, check_number
from .._typing import Array
from ..design.drifts import LinearDrift
from ..estimators.minimax import DriftFold, PathStatistic, Settings, Step, path_estimates
from ..estimators.tuning import PENALTIES, best_step, cross_validate
from ..inference.bootstrap import Draws, bootstrap
from ..inference.parallel import Execution
from .review import COHORT, TRIAL, review
from .study import Study


@dataclass(frozen=True)
class MinimaxOptions:
    """The options of ``fit``, checked."""

    penalty: Any
    penalty_type: str
    bound: float | None
    scale: bool
    pseudo_outcome: str
    solver: str

    def __post_init__(self) -> None:
        if not (isinstance(self.penalty, str) and self.penalty == "cv"):
            check_number("penalty, unless 'cv',", self.penalty, 0)
        check_choice("penalty_type", self.penalty_type, ("l2", "l1"))
        if self.bound is not None:
            check_number("bound, unless None,", self.bound, 0, strict=True)
        check_flag("scale", self.scale)
        check_choice("pseudo_outcome", self.pseudo_outcome, ("ipw", "augmented"))
        check_choice("solver", self.solver, ("auto", "cvxpy"))

    @property
    def penalties(self) -> tuple[float, ...]:
        return PENALTIES if self.penalty == "cv" else (float(self.penalty),)


@dataclass(frozen=True, eq=False)
class Point:
    """The fit at one Γ. ``draws`` holds the effect, then the drift in the user's units."""

    step: Step
    ate: float
    drift: LinearDrift
    risk: float
    box_active: bool
    unique: bool
    draws: Draws | None
    cv_risks: Array | None


@dataclass(frozen=True, eq=False)
class Path:
    """The fits along a grid, and the no-drift baseline with its draws."""

    study: Study
    options: MinimaxOptions
    settings: Settings
    points: list[Point]
    baseline: float
    baseline_draws: Array | None


def _settings(study: Study, options: MinimaxOptions) -> Settings:
    outcome = study.design.sample.outcome
    origin, unit = (float(outcome.min()), float(np.ptp(outcome))) if options.scale else (0.0, 1.0)
    bound = min(options.bound or np.inf, study.bases[0].coefficient_limit / unit)
    return Settings(
        options.pseudo_outcome, options.penalty_type, bound, options.solver, origin, unit
    )


def fit_path(
    study: Study, gammas: list[float], options: MinimaxOptions, n_boot: int, execution: Execution
) -> Path:
    design, sample, nuisances = study.design, study.design.sample, study.nuisances(parts=3)
    settings, columns = _settings(study, options), design.columns["drift"]
    scalings = [basis.scaling(columns, options.scale) for basis in study.bases]
    bases = [
        scaling(basis.expand(columns[sample.cohort]))
        for basis, scaling in zip(study.bases, scalings, strict=True)
    ]
    fold = DriftFold(nuisances, bases, settings)
    steps = [Step(gamma, options.penalties[0]) for gamma in gammas]
    risks = None
    if len(bases) > 1 or len(options.penalties) > 1:
        risks = cross_validate(fold, sample, gammas, options.penalties, study.seed)
        steps = [best_step(g, r, options.penalties) for g, r in zip(gammas, risks, strict=True)]
    drifts = [fold.solve(step) for step in steps]
    known = study.two_way
    estimates = path_estimates(nuisances, bases, steps, drifts, settings.unit, known)

    draws = None
    if n_boot:
        review(design, nuisances, TRIAL + COHORT)  # complete separation stops here, not after
        used = sorted({step.level for step in steps})
        statistic = PathStatistic(
            nuisances.template(),
            None if known is None else known.template(),
            [bases[level] for level in used],
            [replace(step, level=used.index(step.level)) for step in steps],
            drifts,
            settings,
        )
        draws = bootstrap(
            statistic, sample, n_boot, study.seed, execution, nuisances.folds.holdout_labels
        )

    points, start = [], 1 + len(steps)
    for i, (step, drift) in enumerate(zip(steps, drifts, strict=True)):
        scaling, own = scalings[step.level], None
        if draws is not None:
            coefficients = scaling.restore(
                settings.unit * draws.values[:, start : start + len(drift)]
            )
            own = Draws(np.column_stack([draws.values[:, 1 + i], coefficients]), draws.failures)
        start += len(drift)
        points.append(
            Point(
                step,
                float(estimates[1 + i]),
                LinearDrift(study.bases[step.level], scaling, settings.unit * drift),
                settings.unit**2 * fold.risk(step, drift),
                bool((np.abs(drift) >= settings.bound * (1 - 1e-6)).any()),
                fold.program(step).regular,
                own,
                None if risks is None else settings.unit**2 * risks[i],
            )
        )
    baseline_draws = None if draws is None else draws.values[:, 0]
    return Path(study, options, settings, points, float(estimates[0]), baseline_draws)
