"""Sharp bounds under the marginal sensitivity model, after Dorn, Guo and Kallus (2025)."""

from dataclasses import dataclass

import numpy as np

from .._linalg import weighted_quantile
from .._typing import Array
from ..inference.estimate import cohort_mean
from ..inference.intervals import imbens_manski
from ..nuisance.fitted import ARMS, Nuisances
from ..nuisance.quantile import QuantileLearner
from .transport import cohort_arms, trial_arms


@dataclass(frozen=True)
class Bounds:
    """The cohort's bounds L and U at one Γ, and the trial's answer T, with their errors.

    ``lower_gap_se`` and ``upper_gap_se`` are the errors of L - T and U - T, which share the
    cohort's rows.
    """

    gamma: float
    lower: float
    upper: float
    lower_se: float
    upper_se: float
    trial: float
    trial_se: float
    lower_gap_se: float
    upper_gap_se: float

    @property
    def anchored(self) -> float:
        return min(max(self.trial, self.lower), self.upper)

    def limits(self, max_drift: float | None = None) -> tuple[float, float]:
        """[L, U], cut down to T ± δ. The ends cross if nothing is left."""
        reach = np.inf if max_drift is None else max_drift
        return max(self.lower, self.trial - reach), min(self.upper, self.trial + reach)

    def interval(self, alpha: float, max_drift: float | None = None) -> tuple[float, float]:
        """The confidence interval for τ. The ends cross if the data refute (Γ, δ)."""
        if max_drift is None:
            return imbens_manski(self.lower, self.upper, self.lower_se, self.upper_se, alpha)
        cohort = self.interval(alpha / 2)
        ends = self.trial - max_drift, self.trial + max_drift
        trial = imbens_manski(*ends, self.trial_se, self.trial_se, alpha / 2)
        return max(cohort[0], trial[0]), min(cohort[1], trial[1])


def _excess(
    nuisances: Nuisances, arm: int, sign: int, gamma: float, quantile_features: Array | None
) -> Array:
    """On the cohort's rows, the upper bound's score for E[sign × Y(arm)] less its AIPW score.

    R - Y = (Γ - 1)(Y - Q)₊ + (1 - 1/Γ)(Q - Y)₊, so ρ is mₐ plus the regression of that
    excess. Written so, Γ = 1 is exactly AIPW whatever the learner.
    """
    sample, cohort = nuisances.sample, nuisances.sample.cohort
    rows, level = sample.cell(False, arm), gamma / (1 + gamma)
    outcome, mean = sign * sample.outcome, sign * nuisances.outcome(False, arm).values
    name = f"cohort {ARMS[arm]} bound"
    if sample.levels is not None:
        low, high = sorted(sign * value for value in sample.levels)
        quantile = np.where(mean - low > (high - low) * (1 - level), high, low)
    elif quantile_features is None:
        training = nuisances.folds.training(rows)
        residual = outcome[training] - mean[training]
        quantile = mean + weighted_quantile(residual, sample.weights[training], level)
    else:
        learner, features = QuantileLearner(level), quantile_features
        fit = nuisances.regress(name, "outcome", outcome - mean, rows, None, learner, features)
        quantile = mean + fit.values
    excess = (outcome - quantile) * np.where(outcome > quantile, gamma - 1, 1 / gamma - 1)
    if sample.levels is not None:
        expected = np.minimum((gamma - 1) * (mean - low), (1 - 1 / gamma) * (high - mean))
    else:
        lift = excess[rows].mean()  # some learners need a positive target
        expected = nuisances.regress(name, "outcome", excess + lift, rows).values - lift
    own_arm = np.abs(nuisances.cohort_propensity.values + arm - 1)
    return np.where(rows, (1 / own_arm - 1) * (excess - expected), expected)[cohort]


def sharp_bounds(
    nuisances: Nuisances, gamma: float, quantile_features: Array | None = None
) -> Bounds:
    """Bound τ from the cohort alone. With ``quantile_features``, Q is a quantile regression."""
    centre, trial = cohort_arms(nuisances).difference, trial_arms(nuisances).difference
    ends = []
    for side in (-1, 1):
        if gamma == 1:
            ends.append(centre)
            continue
        scores = _excess(nuisances, 1, side, gamma, quantile_features)
        scores += _excess(nuisances, 0, -side, gamma, quantile_features)
        reach = cohort_mean(scores, nuisances.effect_weights, nuisances.sample)
        # Noise can make a reach negative, which no Γ above 1 allows.
        ends.append(centre.plus(reach, side) if reach.value > 0 else centre)
    lower, upper = ends
    gaps = lower.plus(trial, -1).se, upper.plus(trial, -1).se
    return Bounds(gamma, lower.value, upper.value, lower.se, upper.se, trial.value, trial.se, *gaps)
