"""The minimax drift and the effect it gives: section 4 of the paper."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._linalg import blocks, select_rows, take_rows
from .._typing import Array, IntArray
from ..exceptions import DataError
from ..nuisance.fitted import Nuisances
from .solver.convex import solve_whole
from .solver.problem import Program
from .solver.working_set import solve_working_set
from .transport import baseline


@dataclass(frozen=True)
class Settings:
    """The options of a minimax fit; the outcome is used as (Y - origin) / unit."""

    pseudo_outcome: str
    penalty_type: str
    bound: float
    solver: str
    origin: float
    unit: float


@dataclass(frozen=True, eq=False)
class Step:
    """One point of a path: Γ, λ, and which of the candidate bases it uses."""

    gamma: float
    penalty: float
    level: int = 0


@dataclass(frozen=True, eq=False)
class PseudoOutcomes:
    """Each cohort row's pseudo-outcome minus Δ(x), as ``centre + swing * Γ^s``, s = ±1.

    With odds = 1/e₀ - 1, the factor (AW - 1)/(1 - 1/W) is W = 1 + odds Γ^s for a treated row,
    and -W/(W - 1) = -(1 + Γ^s/odds) for a control, whose s runs against W's.
    """

    centre: Array
    swing: Array

    @classmethod
    def of(cls, nuisances: Nuisances, settings: Settings) -> "PseudoOutcomes":
        sample, cohort = nuisances.sample, nuisances.sample.cohort
        treatment, propensity = sample.treatment[cohort], nuisances.cohort_propensity.values[cohort]
        centre = nuisances.contrast(True, cohort)
        if settings.pseudo_outcome == "augmented":
            centre -= nuisances.contrast(False, cohort)
            swing = nuisances.residuals(trial=False)
        else:
            swing = sample.outcome[cohort] - settings.origin
        for b in blocks(len(swing)):  # in place: fresh memory is the main cost at scale
            response = swing[b] * (2 * treatment[b] - 1) / settings.unit
            centre[b] = response - centre[b] / settings.unit
            swing[b] = response * (1 / np.abs(propensity[b] + treatment[b] - 1) - 1)
        return cls(centre, swing)

    def interval(self, gamma: float) -> tuple[Array, Array]:
        """The midpoint and half-width of each row's two vertices."""
        middle, half = (gamma + 1 / gamma) / 2, (gamma - 1 / gamma) / 2
        return middle * self.swing + self.centre, np.abs(self.swing) * half


def worst_weights(nuisances: Nuisances, settings: Settings, gamma: float, drift: Array) -> Array:
    """The vertex W at which each cohort row's loss is largest; ``drift`` is scaled h(x)."""
    cohort = nuisances.sample.cohort
    pseudo = PseudoOutcomes.of(nuisances, settings)
    larger = (pseudo.interval(gamma)[0] - drift) * pseudo.swing >= 0
    upper = larger == (nuisances.sample.treatment[cohort] == 1)
    odds = 1 / nuisances.cohort_propensity.values[cohort] - 1
    return 1 + odds * np.where(upper, gamma, 1 / gamma)


def make_program(basis: Array, weights: Array, penalty: float, settings: Settings) -> Program:
    if not len(weights):
        raise DataError("No cohort row is left to fit the drift on. Use split='none'.")
    ridge, lasso = (penalty, 0.0) if settings.penalty_type == "l2" else (0.0, penalty)
    return Program(basis, weights / weights.sum(), ridge, lasso, settings.bound)


def solve(
    program: Program, target: Array, radius: Array, solver: str, start: Array | None = None
) -> Array:
    if solver == "cvxpy":
        return solve_whole(program, target, radius)
    return solve_working_set(program, target, radius, start).coefficients


class DriftFold:
    """The cohort rows that fit the drift: all of them, or a holdout's second fold."""

    def __init__(self, nuisances: Nuisances, bases: Sequence[Array], settings: Settings) -> None:
        sample = nuisances.sample
        weights = nuisances.folds.drift_weights(sample.weights)[sample.cohort]
        pseudo = PseudoOutcomes.of(nuisances, settings)
        self.rows = weights > 0
        self.weights, centre, swing, *self.bases = select_rows(
            self.rows, weights, pseudo.centre, pseudo.swing, *bases
        )
        self.pseudo = PseudoOutcomes(centre, swing)
        self.settings = settings
        self._programs: dict[tuple[int, float], Program] = {}

    def program(self, step: Step) -> Program:
        key = step.level, step.penalty
        if key not in self._programs:
            basis = self.bases[step.level]
            self._programs[key] = make_program(basis, self.weights, step.penalty, self.settings)
        return self._programs[key]

    def solve(self, step: Step, start: Array | None = None) -> Array:
        target, radius = self.pseudo.interval(step.gamma)
        return solve(self.program(step), target, radius, self.settings.solver, start)

    def risk(self, step: Step, coefficients: Array) -> float:
        return self.program(step).risk(*self.pseudo.interval(step.gamma), coefficients)


def path_estimates(
    nuisances: Nuisances,
    bases: Sequence[Array],
    steps: Sequence[Step],
    drifts: Sequence[Array],
    unit: float,
    known: Nuisances | None = None,
) -> Array:
    """The baseline, each step's τ̂(η̂'b), then every step's η̂, as one vector.

    In a holdout the baseline comes from ``known``, the two-way split's nuisances.
    """
    anchor = baseline(nuisances)
    weights = nuisances.effect_weights[nuisances.sample.cohort]
    means = [unit * (weights @ basis) for basis in bases]
    effects = [anchor + means[s.level] @ drift for s, drift in zip(steps, drifts, strict=True)]
    return np.concatenate([[anchor if known is None else baseline(known), *effects], *drifts])


@dataclass(frozen=True, eq=False)
class PathStatistic:
    """Recomputes `path_estimates` on a bootstrap draw, starting from the full sample's η̂."""

    nuisances: Nuisances
    known: Nuisances | None
    bases: Sequence[Array]
    steps: Sequence[Step]
    starts: Sequence[Array]
    settings: Settings

    def __call__(self, rows: IntArray) -> Array:
        nuisances = self.nuisances.take(rows)
        cohort = rows[nuisances.sample.cohort] - self.nuisances.sample.n_trial
        bases = [take_rows(basis, cohort) for basis in self.bases]
        fold = DriftFold(nuisances, bases, self.settings)
        drifts = [fold.solve(*pair) for pair in zip(self.steps, self.starts, strict=True)]
        known = None if self.known is None else self.known.take(rows)
        return path_estimates(nuisances, bases, self.steps, drifts, self.settings.unit, known)
