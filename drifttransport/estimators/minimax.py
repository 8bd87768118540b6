"""The minimax drift and the effect it gives: section 4 of the paper."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._linalg import blocks, select_rows
from .._typing import Array
from ..exceptions import DataError
from ..nuisance.completeness import outcome_weights
from ..nuisance.fitted import Nuisances
from .solver.convex import solve_whole
from .solver.problem import Program
from .solver.working_set import solve_working_set
from .transport import baseline


@dataclass(frozen=True)
class Settings:
    """The options of a minimax fit; the outcome is used as (Y - origin) / unit.

    ``box`` is H, and ``limit`` a sieve's own box, in the outcome's units.
    """

    pseudo_outcome: str
    penalty_type: str
    box: float
    solver: str
    origin: float
    unit: float
    limit: float = np.inf

    @property
    def bound(self) -> float:
        return min(self.box, self.limit / self.unit)

    def penalties(self, penalty: float) -> tuple[float, float]:
        """λ for the ridge, and for the lasso."""
        return (penalty, 0.0) if self.penalty_type == "l2" else (0.0, penalty)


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
        treatment, propensity = sample.treatment[cohort], nuisances.cohort_propensity[cohort]
        centre = nuisances.contrast(True, cohort)
        if settings.pseudo_outcome == "augmented":
            centre -= nuisances.contrast(False, cohort)
            swing = nuisances.residuals(trial=False)
        else:
            swing = sample.outcome[cohort] - settings.origin
            swing[~sample.known[cohort]] = 0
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
    odds = 1 / nuisances.cohort_propensity[cohort] - 1
    weights = 1 + odds * np.where(upper, gamma, 1 / gamma)
    return np.where(nuisances.sample.known[cohort], weights, np.nan)


def make_program(basis: Array, weights: Array, penalty: float, settings: Settings) -> Program:
    if not len(weights):
        raise DataError("No cohort row is left to fit the drift on. Use split='none'.")
    return Program(basis, weights / weights.sum(), *settings.penalties(penalty), settings.bound)


def solve(
    program: Program, target: Array, radius: Array, solver: str, start: Array | None = None
) -> Array:
    if solver == "cvxpy":
        return solve_whole(program, target, radius)
    return solve_working_set(program, target, radius, start).coefficients


class DriftFold:
    """The cohort rows that fit the drift: those with an outcome, in a holdout's second fold."""

    def __init__(
        self, nuisances: Nuisances, bases: Mapping[int, Array], settings: Settings
    ) -> None:
        weights = nuisances.folds.drift_weights(outcome_weights(nuisances, False))
        weights, pseudo = weights[nuisances.sample.cohort], PseudoOutcomes.of(nuisances, settings)
        self.rows = weights > 0
        self.weights, centre, swing, *kept = select_rows(
            self.rows, weights, pseudo.centre, pseudo.swing, *bases.values()
        )
        self.bases = dict(zip(bases, kept, strict=True))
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

    def solve_to_report(self, step: Step) -> tuple[Array, str]:
        """The full sample's solution, and the solver that gave it."""
        target, radius = self.pseudo.interval(step.gamma)
        if self.settings.solver == "cvxpy":
            return solve_whole(self.program(step), target, radius), "cvxpy, whole"
        check = self.settings.solver == "auto"
        solution = solve_working_set(self.program(step), target, radius, confirm=check)
        return solution.coefficients, solution.solver

    def risk(self, step: Step, coefficients: Array) -> float:
        return self.program(step).risk(*self.pseudo.interval(step.gamma), coefficients)


def path_effects(
    nuisances: Nuisances,
    bases: Mapping[int, Array],
    steps: Sequence[Step],
    drifts: Sequence[Array],
    unit: float,
) -> list[float]:
    """Each step's τ̂(η̂'b)."""
    anchor, weights = baseline(nuisances), nuisances.effect_weights[nuisances.sample.cohort]
    means = {level: unit * (weights @ basis) for level, basis in bases.items()}
    return [float(anchor + means[s.level] @ drift) for s, drift in zip(steps, drifts, strict=True)]
