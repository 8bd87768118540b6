"""The minimax drift and the effect it gives: section 4 of the paper."""

import itertools
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import select_rows
from ..._utils.typing import Array, Mask
from ...data.sample import Sample
from ...estimation.aipw import baseline
from ...estimation.target import Target
from ...exceptions import DataError, SolverError
from ...nuisance.fitted import Nuisances
from ...nuisance.folds import DEFAULT_FOLDS, assign_folds
from ...source import Source
from .pseudo_outcomes import COHORT_OUTCOMES, CensoredLoss, PseudoOutcomes
from .solver.convex import solve_whole
from .solver.problem import Program
from .solver.working_set import solve_working_set

PENALTIES = (100.0, 10.0, 3.0, 1.0, 0.5, 0.2, 0.1, 0.03, 0.01, 0.003, 1e-3, 3e-4, 1e-4, 1e-5)
_MOST_ROUNDS = 200
_SETTLED = 1e-12


@dataclass(frozen=True)
class MinimaxSettings:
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

    def pseudo_outcomes(self, nuisances: Nuisances) -> PseudoOutcomes:
        """Those of the cohort's known outcomes."""
        outcome = nuisances.sample.outcome[nuisances.sample.cohort]
        return PseudoOutcomes.of(nuisances, self.pseudo_outcome, self.origin, self.unit, outcome)

    def censored_loss(self, nuisances: Nuisances) -> CensoredLoss | None:
        """The loss, if any of the cohort's outcomes are augmented."""
        if not any(map(nuisances.observation.augmentations, COHORT_OUTCOMES)):
            return None
        return CensoredLoss(nuisances, self.pseudo_outcome, self.origin, self.unit)


@dataclass(frozen=True, eq=False)
class PathStep:
    """One fit of a path: Γ, λ, and the position of its basis among the candidates."""

    gamma: float
    penalty: float
    level: int = 0


def worst_weights(
    nuisances: Nuisances, settings: MinimaxSettings, gamma: float, drift: Array
) -> Array:
    """The vertex W at which each cohort row's loss is largest; ``drift`` is scaled h(x)."""
    cohort = nuisances.sample.cohort
    pseudo = settings.pseudo_outcomes(nuisances)
    larger = (pseudo.interval(gamma)[0] - drift) * pseudo.gamma_coefficient >= 0
    upper = larger == (nuisances.sample.treatment[cohort] == 1)
    odds = 1 / nuisances.weighting.cohort_propensity[cohort] - 1
    weights = 1 + odds * np.where(upper, gamma, 1 / gamma)
    return np.where(nuisances.sample.known[cohort], weights, np.nan)


def make_program(
    basis: Array, weights: Array, penalty: float, settings: MinimaxSettings
) -> Program:
    if not len(weights):
        raise DataError("No cohort row is left to fit the drift on. Use split='none'.")
    return Program(basis, weights / weights.sum(), *settings.penalties(penalty), settings.bound)


class DriftFold:
    """The cohort rows that fit the drift: those with an outcome, in a holdout's second fold."""

    def __init__(
        self, nuisances: Nuisances, bases: Mapping[int, Array], settings: MinimaxSettings
    ) -> None:
        weights = nuisances.folds.drift_weights(
            nuisances.observation.outcome_weights(Source.COHORT)
        )
        self.weights = weights[nuisances.sample.cohort]
        self.bases = dict(bases)
        self.rows = np.ones(len(self.weights), dtype=bool)
        self.pseudo = settings.pseudo_outcomes(nuisances)
        self.settings = settings
        self._censored = settings.censored_loss(nuisances)
        self._keep(self.weights > 0)

    def _keep(self, kept: Mask) -> None:
        pseudo = self.pseudo.centre, self.pseudo.gamma_coefficient
        self.weights, centre, gamma_coefficient, *bases = select_rows(
            kept, self.weights, *pseudo, *self.bases.values()
        )
        self.bases = dict(zip(self.bases, bases, strict=True))
        self.pseudo = PseudoOutcomes(centre, gamma_coefficient)
        self.rows = self.rows.copy()
        self.rows[self.rows.copy()] = kept
        self._programs: dict[tuple[int, float], Program] = {}

    def part(self, kept: Mask) -> "DriftFold":
        """Some of these rows."""
        part = copy(self)
        part._keep(kept)
        return part

    def program(self, step: PathStep) -> Program:
        key = step.level, step.penalty
        if key not in self._programs:
            basis = self.bases[step.level]
            weights = self.weights
            if self._censored is not None:  # see `CensoredLoss.convex`
                basis = np.vstack([basis, basis])
                weights = np.r_[weights, weights]
            self._programs[key] = make_program(basis, weights, step.penalty, self.settings)
        return self._programs[key]

    def _solve(
        self, step: PathStep, interval: tuple[Array, Array], start: Array | None, *, confirm: bool
    ) -> tuple[Array, str]:
        if self.settings.solver == "cvxpy":
            return solve_whole(self.program(step), *interval), "cvxpy, whole"
        solution = solve_working_set(self.program(step), *interval, start, confirm=confirm)
        return solution.coefficients, solution.solver

    def _drift(self, step: PathStep, coefficients: Array) -> Array:
        """The drift on the cohort's rows; zero on those outside the fold."""
        drift = np.zeros(len(self.rows))
        drift[self.rows] = self.bases[step.level] @ coefficients
        return drift

    def _interval(self, step: PathStep, start: Array | None) -> tuple[Array, Array]:
        """The targets and radii of the convex problem whose solution is the fit.

        An augmented loss is descended by a series of such problems, until one's solution is the
        point at which it was built. That point solves the augmented estimating equations.
        """
        if self._censored is None:
            return self.pseudo.interval(step.gamma)
        program = self.program(step)
        basis = self.bases[step.level]
        rows = np.flatnonzero(self.rows)
        if start is None:
            point = np.zeros(basis.shape[1])
        else:
            point = start.clip(-program.bound, program.bound)
        least = self.risk(step, point) + program.penalty(point)
        for _ in range(_MOST_ROUNDS):
            drift = self._drift(step, point)
            interval = self._censored.convex(step.gamma, drift, rows, basis, self.weights)
            goal = solve_working_set(program, *interval, point).coefficients
            before = program.objective(*interval, point)
            if before - program.objective(*interval, goal) <= _SETTLED * before:
                return interval
            for share in 0.5 ** np.arange(40):  # a kink that was not kept may lie in the way
                moved = point + share * (goal - point)
                value = self.risk(step, moved) + program.penalty(moved)
                if value < least:
                    break
            point = moved
            least = value
        raise SolverError(
            "The drift problem for a censored outcome did not settle. Try a larger penalty, or "
            "fewer drift terms."
        )

    def solve(self, step: PathStep, start: Array | None = None) -> Array:
        return self._solve(step, self._interval(step, start), start, confirm=False)[0]

    def solve_to_report(self, step: PathStep) -> tuple[Array, str]:
        """The full sample's solution, and the solver that gave it."""
        confirm = self.settings.solver == "auto"
        return self._solve(step, self._interval(step, None), None, confirm=confirm)

    def risk(self, step: PathStep, coefficients: Array) -> float:
        if self._censored is None:
            return self.program(step).risk(*self.pseudo.interval(step.gamma), coefficients)

        def loss(pseudo: PseudoOutcomes, drift: Array) -> Array:
            target, radius = pseudo.interval(step.gamma)
            return (np.abs(target - drift) + radius) ** 2

        losses = self._censored.augmented(loss, self._drift(step, coefficients))
        return float(np.average(losses[self.rows], weights=self.weights))


def path_effects(
    nuisances: Nuisances,
    bases: Mapping[int, Array],
    steps: Sequence[PathStep],
    drifts: Sequence[Array],
    unit: float,
) -> list[float]:
    """Each step's τ̂(η̂'b)."""
    target = Target(nuisances)
    anchor = baseline(target)
    weights = target.weights[target.rows]
    means = {level: unit * (weights @ basis) for level, basis in bases.items()}
    return [float(anchor + means[s.level] @ drift) for s, drift in zip(steps, drifts, strict=True)]


def cross_validate(
    fold: DriftFold, sample: Sample, gammas: Sequence[float], penalties: Sequence[float], seed: int
) -> Array:
    """Held-out worst-case risk, indexed by Γ, basis and λ. Nuisances stay as fitted."""
    arms = sample.treatment[sample.cohort][fold.rows].astype(int)
    clusters = None if sample.clusters is None else sample.clusters[sample.cohort][fold.rows]
    labels = assign_folds(arms, clusters, DEFAULT_FOLDS, [seed, 2])
    if np.ptp(labels) == 0:
        raise DataError("Cross-validation needs two cohort clusters. Give the tuning directly.")
    risks = np.zeros((len(gammas), len(fold.bases), len(penalties)))
    for label in np.unique(labels):
        training = fold.part(labels != label)
        testing = fold.part(labels == label)
        share = testing.weights.sum() / fold.weights.sum()
        for level, (g, gamma) in itertools.product(fold.bases, enumerate(gammas)):
            drift = None
            for p, penalty in enumerate(penalties):
                step = PathStep(gamma, penalty, level)
                drift = training.solve(step, drift)
                risks[g, level, p] += share * testing.risk(step, drift)
    return risks


def best_step(gamma: float, risks: Array, penalties: Sequence[float]) -> PathStep:
    level, p = np.unravel_index(risks.argmin(), risks.shape)
    return PathStep(gamma, penalties[int(p)], int(level))
