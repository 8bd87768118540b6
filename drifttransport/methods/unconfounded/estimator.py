"""Efficient estimation when the cohort is unconfounded: equation 2 and section 3.2."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._utils.linalg import gram, pseudo_inverse, take_rows
from ..._utils.typing import Array, IntArray
from ...data.drifts import Drift
from ...estimation.aipw import AIPWScore
from ...estimation.estimate import ArmMeans, unit_totals
from ...estimation.scales import DIFFERENCE
from ...estimation.target import Target
from ...exceptions import DataError
from ...nuisance.fitted import Nuisances
from ...nuisance.regression import NuisanceKey, Regression, RegressionTask
from ...source import CONTROL, TREATED, Source
from ..effect.fit import EffectFit

VarianceRatio = str | tuple[float, float]

_VARIANCE_FLOOR = 0.1  # of the arm's mean squared residual


@dataclass(frozen=True, eq=False)
class TiedOutcome:
    """The trial's outcome model μₐ(x), learned from both sources.

    It is Σ share × regression over the ``parts``, less ``cohort_share`` times the arm's drift. That
    share is zero for one regression on both sources, whose outcomes already have the drift removed.
    """

    parts: tuple[tuple[float, Regression], ...]
    cohort_share: float = 0.0

    def values(self, drift: Array) -> Array:
        return sum((share * fit.values for share, fit in self.parts), -self.cohort_share * drift)

    def predict(self, features: Array, drift: Array) -> Array:
        return sum(
            (share * fit.predict(features) for share, fit in self.parts), -self.cohort_share * drift
        )


@dataclass(frozen=True, eq=False)
class EfficientEstimate:
    """Equation 2, by arm.

    ``cohort_bound`` is V* of Proposition 1, the cohort's own variance bound, and ``gain`` is how
    much the trial lowers it. Both are times the cohort's share of the rows.
    """

    scores: tuple[AIPWScore, ...]
    outcomes: tuple[TiedOutcome, ...]
    value: float
    ratios: tuple[float, ...]
    cohort_bound: float
    gain: float

    @property
    def arms(self) -> ArmMeans:
        """With the influence φ_II, which takes the drifts as known."""
        return ArmMeans(*(score.estimate() for score in self.scores))

    def trial_effect(self, features: Array, drifts: Sequence[Array]) -> Array:
        control = self.outcomes[CONTROL].predict(features, drifts[CONTROL])
        treated = self.outcomes[TREATED].predict(features, drifts[TREATED])
        return treated - control


def _tie(nuisances: Nuisances, arm: int, drift: Array, weights: Array) -> TiedOutcome:
    sample = nuisances.sample
    name = NuisanceKey("outcome", None, arm)
    rows = nuisances.outcomes.rows(name)
    if sample.levels is None:
        target = nuisances.observation.outcomes(name) - np.where(sample.in_trial, 0, drift)
        task = RegressionTask(name, sample.features["outcome"], target, weights, rows)
        try:
            return TiedOutcome(((1.0, nuisances.outcomes.regress(task)),))
        except DataError:
            if not target[rows].min() <= 0 <= np.nanmin(sample.outcome[rows]):
                raise
    # Less a drift, a binary outcome is not binary, and a count may be negative, which its learner
    # refuses. Pool the two sources' own fits instead.
    share = float(np.average(sample.in_trial[rows], weights=weights[rows]))
    parts = (
        (share, nuisances.outcome(Source.TRIAL, arm)),
        (1 - share, nuisances.outcome(Source.COHORT, arm)),
    )
    return TiedOutcome(parts, cohort_share=1 - share)


def _variance(
    nuisances: Nuisances, source: Source, arm: int, mean: Array, *, learn: bool
) -> Array | float:
    """Var(Y | x) in one arm of one source."""
    sample = nuisances.sample
    task = nuisances.outcomes.task(NuisanceKey("outcome", source, arm))
    rows = nuisances.folds.training(task.rows)
    if rows.sum() < 2:
        raise DataError("An arm has too few rows to estimate its variance. Use split='none'.")
    squares = nuisances.observation.squared_residuals(task.name, mean)
    constant = float(np.average(squares[rows], weights=task.weights[rows]))
    constant = max(constant, 1e-12 * float(np.var(sample.outcome[sample.known])))
    if not learn:
        return constant
    if sample.levels is None:
        fitted = nuisances.outcomes.regress(replace(task, target=squares.clip(0))).values
    else:
        fitted = (mean - sample.levels[0]) * (sample.levels[1] - mean)
    return np.maximum(fitted, _VARIANCE_FLOOR * constant)


def efficient(
    nuisances: Nuisances, drifts: Sequence[Array], ratio: VarianceRatio
) -> EfficientEstimate:
    """Equation 2, for the control and treated arms' drifts on every row."""
    sample = nuisances.sample
    target = Target(nuisances)
    sampling = nuisances.weighting.sampling_score
    rows = target.rows
    weights = target.weights[rows]
    trial_propensity = nuisances.weighting.trial_propensity()
    cohort_propensity = nuisances.weighting.cohort_propensity
    observed_weights = nuisances.observation.outcome_weights(*Source)
    learn = ratio == "learner"
    scores = []
    outcomes = []
    ratios = []
    bound = 0.0
    gain = 0.0
    for arm, drift in enumerate(drifts):
        tied = _tie(nuisances, arm, drift, observed_weights)
        outcomes.append(tied)
        mean = tied.values(drift)
        name = NuisanceKey("outcome", None, arm)
        fitted = np.where(sample.in_trial, mean, mean + drift)
        residual = nuisances.observation.outcomes(name) - fitted
        own = np.flatnonzero(nuisances.outcomes.rows(name))
        variance = _variance(nuisances, Source.COHORT, arm, mean + drift, learn=learn)
        if isinstance(ratio, str):
            r = _variance(nuisances, Source.TRIAL, arm, mean, learn=learn) / variance
        else:
            r = ratio[arm]
        in_trial = trial_propensity if arm == TREATED else 1 - trial_propensity
        in_cohort = cohort_propensity if arm == TREATED else 1 - cohort_propensity
        omega = sampling * in_trial + (1 - sampling) * in_cohort * r
        inverse = (1 - sampling) * np.where(sample.in_trial, 1, r) / omega
        inverse *= target.weights * observed_weights / sample.weights
        score = AIPWScore(
            target=target,
            parts=tied.parts,
            prediction=(mean + drift)[rows],
            rows=own,
            weights=inverse[own],
            residual=residual[own],
        )
        scores.append(score)
        ratios.append(float(np.average(r, weights=sample.weights) if np.ndim(r) else r))
        alone = variance / in_cohort
        bound += float(weights @ alone[rows])
        gain += float(weights @ (alone * sampling * in_trial / omega)[rows])
    control, treated = scores
    value = treated.value - control.value
    bound += float(weights @ (treated.prediction - control.prediction - value) ** 2)
    return EfficientEstimate(
        scores=tuple(scores),
        outcomes=tuple(outcomes),
        value=value,
        ratios=tuple(ratios),
        cohort_bound=bound,
        gain=gain,
    )


def arm_gap(nuisances: Nuisances, arm: int) -> Array:
    """mₐ - μₐ."""
    return (
        nuisances.outcome(Source.COHORT, arm).values - nuisances.outcome(Source.TRIAL, arm).values
    )


def arm_drifts(nuisances: Nuisances, basis: Array) -> Array:
    """Regress mₐ - μₐ on b(x) over the drift's fold; one row of coefficients per arm."""
    root = np.sqrt(nuisances.folds.drift_weights(nuisances.sample.weights))[:, None]
    gaps = np.column_stack([arm_gap(nuisances, arm) for arm in (CONTROL, TREATED)])
    return np.linalg.lstsq(root * basis, root * gaps, rcond=1e-12)[0].T


@dataclass(frozen=True, eq=False)
class UnconfoundedRefit:
    """Section 3.2's estimate, then its γ̂."""

    nuisances: Nuisances
    basis: Array
    ratio: VarianceRatio

    def _fit(self, rows: IntArray) -> tuple[EfficientEstimate, Array]:
        nuisances = self.nuisances.take(rows)
        basis = take_rows(self.basis, rows)
        coefficients = arm_drifts(nuisances, basis)
        return efficient(nuisances, [basis @ arm for arm in coefficients], self.ratio), coefficients

    def __call__(self, rows: IntArray) -> Array:
        fit, (control, treated) = self._fit(rows)
        return np.r_[fit.value, treated - control]

    def surfaces(self, rows: IntArray, features: Array, basis: Array) -> tuple[Array, Array]:
        fit, coefficients = self._fit(rows)
        control, treated = coefficients @ basis.T
        return fit.trial_effect(features, (control, treated)), treated - control


@dataclass(frozen=True, eq=False)
class TiedRefit:
    """Equation 2 on a draw, with known drifts. ``basis`` holds each arm's drift at the new rows."""

    nuisances: Nuisances
    drifts: Array
    ratio: VarianceRatio

    def surfaces(self, rows: IntArray, features: Array, basis: Array) -> tuple[Array, float]:
        fit = efficient(self.nuisances.take(rows), list(self.drifts[rows].T), self.ratio)
        return fit.trial_effect(features, list(basis.T)), 0.0


def estimated_drift_influence(
    nuisances: Nuisances, basis: Array, coefficients: Array, fit: EfficientEstimate
) -> Array:
    """Section 3.2: φ_II, plus each arm's drift's influence times the estimate's slope in it."""
    sample = nuisances.sample
    everywhere = slice(None)
    inverse = pseudo_inverse(gram(basis, sample.weights))
    influence = np.zeros((len(sample), 1 + basis.shape[1]))
    influence[:, 0] = DIFFERENCE.of(fit.arms).influence
    for arm, (score, tied) in enumerate(zip(fit.scores, fit.outcomes, strict=True)):
        total = np.zeros(basis.shape, order="F")
        for source, sign in ((Source.COHORT, 1), (Source.TRIAL, -1)):
            leverage = nuisances.leverage(nuisances.outcome(source, arm))
            leverage.add_influence(total, sign * sample.weights, everywhere, basis)
        nuisances.observation.add_influences(total)
        unexplained = arm_gap(nuisances, arm) - basis @ coefficients[arm]
        total += basis * (sample.weights * unexplained)[:, None]

        derivative = np.zeros(len(sample))
        for rows, gradient in score.gradient():
            derivative[rows] += gradient
        by_drift = derivative * (~sample.in_trial - tied.cohort_share)
        if not tied.cohort_share:  # the drift was subtracted from the tied model's target
            leverage = nuisances.leverage(tied.parts[0][1])
            by_drift[leverage.rows] -= (
                leverage.outcome_gradient((everywhere, derivative))
                * ~sample.in_trial[leverage.rows]
            )
        outputs = np.column_stack([by_drift @ basis, np.eye(basis.shape[1])])
        influence += total @ ((2 * arm - 1) * inverse @ outputs)
    return unit_totals(influence, sample)


@dataclass(frozen=True, eq=False, kw_only=True)
class TiedFit(EffectFit):
    """A fit of equation 2, whose trial effect comes from the outcome models of both sources."""

    efficient: EfficientEstimate
    arm_drifts: list[Drift]

    def trial_effect(self, features: Array, frame: pd.DataFrame) -> Array:
        return self.efficient.trial_effect(features, list(self.given_drifts(frame).T))

    def given_drifts(self, frame: pd.DataFrame) -> Array:
        return np.column_stack([drift.on_frame(frame) for drift in self.arm_drifts])
