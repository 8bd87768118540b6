"""Efficient estimation when the cohort is unconfounded: equation 2 and section 3.2."""

from dataclasses import dataclass

import numpy as np

from .._linalg import take_rows
from .._typing import Array, IntArray
from ..exceptions import DataError
from ..inference.estimate import Estimate, cohort_mean
from ..nuisance.fitted import ARMS, Nuisances, Regression
from .transport import cohort_arms

VarianceRatio = str | tuple[float, float]

_VARIANCE_FLOOR = 0.1  # of the arm's mean squared residual


@dataclass(frozen=True, eq=False)
class TiedOutcome:
    """μₐ(x) learned from both sources: Σ share × regression, less ``debt`` × the drift."""

    parts: tuple[tuple[float, Regression], ...]
    debt: float = 0.0

    def values(self, drift: Array) -> Array:
        return sum((share * fit.values for share, fit in self.parts), -self.debt * drift)

    def predict(self, features: Array, drift: Array) -> Array:
        return sum((share * fit.predict(features) for share, fit in self.parts), -self.debt * drift)


@dataclass(frozen=True, eq=False)
class Efficient:
    """Equation 2's estimate, with V* and V* - V*_II of Proposition 1, times 1 - q."""

    estimate: Estimate
    outcomes: tuple[TiedOutcome, ...]
    ratios: tuple[float, ...]
    cohort_bound: float
    gain: float


def _tie(nuisances: Nuisances, arm: int, drift: Array) -> TiedOutcome:
    sample = nuisances.sample
    rows = sample.treatment == arm
    if sample.levels is None:
        target = sample.outcome - np.where(sample.in_trial, 0, drift)
        fit = nuisances.regress(f"tied {ARMS[arm]} outcome", "outcome", target, rows)
        return TiedOutcome(((1.0, fit),))
    # A binary outcome less a drift is no longer binary, so pool the two sources' fits.
    share = float(np.average(sample.in_trial[rows], weights=sample.weights[rows]))
    parts = (share, nuisances.outcome(True, arm)), (1 - share, nuisances.outcome(False, arm))
    return TiedOutcome(parts, debt=1 - share)


def _variance(
    nuisances: Nuisances, trial: bool, arm: int, residual: Array, mean: Array, learn: bool
) -> Array | float:
    """Var(Y | x) in one arm of one source."""
    sample = nuisances.sample
    cell = sample.cell(trial, arm)
    rows = nuisances.folds.training(cell)
    if rows.sum() < 2:
        raise DataError("An arm has too few rows to estimate its variance. Use split='none'.")
    constant = float(np.average(residual[rows] ** 2, weights=sample.weights[rows]))
    constant = max(constant, 1e-12 * float(np.var(sample.outcome)))
    if not learn:
        return constant
    if sample.levels is None:
        fitted = nuisances.regress("variance", "outcome", residual**2, cell).values
    else:
        fitted = (mean - sample.levels[0]) * (sample.levels[1] - mean)
    return np.maximum(fitted, _VARIANCE_FLOOR * constant)


def efficient(nuisances: Nuisances, drifts: list[Array], ratio: VarianceRatio) -> Efficient:
    """Equation 2 and φ_II, for the control and treated arms' drifts on every row."""
    sample, cohort = nuisances.sample, nuisances.sample.cohort
    sampling = nuisances.sampling_score.values
    propensities = nuisances.trial_propensity(), nuisances.cohort_propensity.values
    weights = nuisances.effect_weights
    scores, contrast = np.zeros(len(sample)), np.zeros(len(sample))
    outcomes, ratios, bound, gain = [], [], 0.0, 0.0
    for arm, drift in enumerate(drifts):
        sign, learn = 2 * arm - 1, ratio == "learner"
        outcomes.append(_tie(nuisances, arm, drift))
        mean = outcomes[arm].values(drift)
        residual = sample.outcome - np.where(sample.in_trial, mean, mean + drift)
        variance = _variance(nuisances, False, arm, residual, mean + drift, learn)
        if isinstance(ratio, str):
            r = _variance(nuisances, True, arm, residual, mean, learn) / variance
        else:
            r = ratio[arm]
        in_trial, in_cohort = (e if arm else 1 - e for e in propensities)
        omega = sampling * in_trial + (1 - sampling) * in_cohort * r
        weight = (1 - sampling) * np.where(sample.in_trial, 1, r) / omega
        scores += sign * (sample.treatment == arm) * weight * residual
        contrast += sign * (mean + drift)
        ratios.append(float(np.average(r, weights=sample.weights) if np.ndim(r) else r))
        alone = variance / in_cohort
        bound += float(weights[cohort] @ alone[cohort])
        gain += float(weights[cohort] @ (alone * sampling * in_trial / omega)[cohort])
    scores[cohort] += contrast[cohort]
    estimate = cohort_mean(scores, weights, sample)
    bound += float(weights[cohort] @ (contrast[cohort] - estimate.value) ** 2)
    return Efficient(estimate, tuple(outcomes), tuple(ratios), bound, gain)


def arm_drifts(nuisances: Nuisances, basis: Array) -> Array:
    """Regress mₐ - μₐ on b(x) over the drift's fold; one row of coefficients per arm."""
    root = np.sqrt(nuisances.folds.drift_weights(nuisances.sample.weights))[:, None]
    gaps = [nuisances.outcome(False, a).values - nuisances.outcome(True, a).values for a in (0, 1)]
    return np.linalg.lstsq(root * basis, root * np.column_stack(gaps), rcond=1e-12)[0].T


@dataclass(frozen=True, eq=False)
class EstimatedDriftStatistic:
    """The cohort's own estimate, section 3.2's, and its γ̂, on a bootstrap draw."""

    nuisances: Nuisances
    known: Nuisances | None
    basis: Array
    ratio: VarianceRatio

    def __call__(self, rows: IntArray) -> Array:
        nuisances, basis = self.nuisances.take(rows), take_rows(self.basis, rows)
        control, treated = arm_drifts(nuisances, basis)
        fit = efficient(nuisances, [basis @ control, basis @ treated], self.ratio)
        alone = cohort_arms(nuisances if self.known is None else self.known.take(rows)).difference
        return np.concatenate([[alone.value, fit.estimate.value], treated - control])
