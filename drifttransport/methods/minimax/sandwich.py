"""The covariance of the minimax fit, through every linear nuisance that it depends on."""

from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import blocks, effective_size, gram
from ..._utils.typing import Array, IntArray
from ...estimation.estimate import Estimate, unit_totals
from ...estimation.target import Target
from ...nuisance.fitted import Nuisances
from ...nuisance.regression import COHORT_PROPENSITY
from ...source import Source
from .estimator import MinimaxSettings, PathStep
from .local_problem import LocalProblem
from .pseudo_outcomes import COHORT_OUTCOMES, PseudoOutcomes, Term
from .rescaling import Rescaling


@dataclass(frozen=True, eq=False)
class Equations:
    """The minimax fit to first order, on the scaled outcome and basis.

    Attributes
    ----------
    influence : ndarray
        Each row's or cluster's, on the effect at a fixed drift and then on the drift's equations.
    means, by_origin : ndarray
        The effect's derivative in η, and the equations' in the outcome's origin.
    """

    influence: Array
    local: LocalProblem
    means: Array
    by_origin: Array

    def covariance(
        self, settings: MinimaxSettings, rescaling: Rescaling | None, clusters: IntArray | None
    ) -> Array:
        """That of the effect and the coefficients, in the outcome's units."""
        width = len(self.means)
        outputs = np.column_stack([self.means, np.eye(width)])
        place = np.delete(np.eye(1 + 2 * width), np.s_[1 : 1 + width], axis=0)
        joint = place.T @ (self.influence.T @ self.influence) @ place
        if rescaling is not None:
            direct, noise = rescaling.slopes(self.local, self.by_origin, settings)
            slopes = np.hstack([direct @ outputs, noise])
            extremes = rescaling.extremes
            shared = slopes.T @ extremes.covariance_with(self.influence, clusters) @ place
            joint += slopes.T @ extremes.covariance @ slopes + shared + shared.T
        return settings.unit**2 * self.local.covariance(joint, outputs)


def minimax_equations(
    nuisances: Nuisances,
    basis: Array,
    step: PathStep,
    coefficients: Array,
    settings: MinimaxSettings,
    baseline: Estimate,
) -> Equations:
    """Linearise the drift's estimating equations, Σ w b (z + r sign z) = λ∇q/2, at the fit."""
    sample = nuisances.sample
    cohort = sample.cohort
    unit = settings.unit
    weights = nuisances.observation.outcome_weights(Source.COHORT)[cohort]
    weights = weights / weights.sum()
    drift = basis @ coefficients
    known = settings.pseudo_outcomes(nuisances)
    censored = settings.censored_loss(nuisances)
    middle = (step.gamma + 1 / step.gamma) / 2
    half = (step.gamma - 1 / step.gamma) / 2

    def on_rows(term: Term) -> Array:
        return term(known, drift) if censored is None else censored.augmented(term, drift)

    def score_of(pseudo: PseudoOutcomes, drift: Array) -> Array:
        target, radius = pseudo.interval(step.gamma)
        return target - drift + radius * np.sign(target - drift)

    score = on_rows(score_of)
    # The kink's density, by a central difference of about one standard error of the drift.
    width = np.sqrt(weights @ score**2 * len(coefficients) / effective_size(weights)) + 1e-300

    def slopes_of(pseudo: PseudoOutcomes, drift: Array) -> Array:
        """The score's derivative in the centre, in Γ's coefficient, and in that one's log."""
        target, radius = pseudo.interval(step.gamma)
        slope = 1 + radius * (np.abs(target - drift) < width) / width
        other = slope * middle + half * np.sign((target - drift) * pseudo.gamma_coefficient)
        return np.array([slope, other, other * pseudo.gamma_coefficient])

    slope, by_gamma_coefficient, by_log_coefficient = on_rows(slopes_of)
    whole = Target(nuisances)
    joint = np.zeros((len(sample), 1 + len(coefficients)), order="F")
    joint[:, 0] = (baseline.influence + whole.mean(unit * drift).influence) / unit
    total = joint[:, 1:]
    hc2_weights = weights * whole.hc2_weights / whole.weights[whole.rows]
    gradient = (weights * score) @ basis
    for b in blocks(len(basis)):
        total[cohort][b] = hc2_weights[b, None] * (basis[b] * score[b, None] - gradient)
    treatment = sample.treatment[cohort]
    propensity = nuisances.probability(COHORT_PROPENSITY)
    own_arm = np.abs(propensity.values[cohort] + treatment - 1)
    # The equations' derivative in a row's signed outcome, or residual.
    by_response = weights * (slope + by_gamma_coefficient * (1 / own_arm - 1))
    for arm, sign in enumerate((-1, 1)):
        derivative = sign * weights * slope / unit
        nuisances.leverage(nuisances.outcome(Source.TRIAL, arm)).add_influence(
            total, -derivative, cohort, basis
        )
        if censored is not None:
            for found in nuisances.observation.augmentations(COHORT_OUTCOMES[arm]):
                own = found.rows - sample.n_trial
                function = censored.function(score_of, drift)
                total[found.rows] += found.influence(weights[own, None] * basis[own], function)
        if settings.pseudo_outcome == "augmented":
            derivative -= (treatment == arm) * sign * by_response / unit
            nuisances.leverage(nuisances.outcome(Source.COHORT, arm)).add_influence(
                total, derivative, cohort, basis
            )
    nuisances.observation.add_influences(total)
    derivative = weights * by_log_coefficient * (1 - 2 * treatment) / (own_arm * (1 - own_arm))
    derivative[propensity.clipped(cohort)] = 0
    nuisances.leverage(propensity.fit).add_influence(total, derivative, cohort, basis)

    ridge, lasso = settings.penalties(step.penalty)
    jacobian = gram(basis, weights * slope) + ridge * np.eye(len(gradient))
    gradient -= ridge * coefficients
    by_origin = np.zeros(len(coefficients))
    if settings.pseudo_outcome == "ipw":
        by_origin = (1 - 2 * treatment) * by_response @ basis
    return Equations(
        influence=unit_totals(joint, sample),
        local=LocalProblem(coefficients, gradient, jacobian, ridge, lasso, settings.bound),
        means=whole.weights[whole.rows] @ basis,
        by_origin=by_origin,
    )
