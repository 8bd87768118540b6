"""The chance of being uncensored, by Kaplan–Meier or a Cox model, in one arm of one source.

A row is at risk of censoring up to its own time, but not at the time of its event: events
come first at a tie. A row at risk passes a censoring time with probability exp(-H r), for that
time's step H and the row's relative risk r. Both maximise the likelihood, which stays right when
many are lost at one visit, as Breslow's partial likelihood does not. Without covariates the
maximum is Kaplan and Meier's curve. An event's hazard is fitted alike, with it as the "censoring".
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._utils.linalg import gram, inverse_root, standardised, totals
from .._utils.typing import Array, IntArray, Mask
from ..exceptions import SolverError

_MAX_STEPS = 200


@dataclass(frozen=True, eq=False)
class RiskSets:
    """``before`` counts the censoring times that each row passes: those before its own time."""

    before: IntArray
    censored: Mask
    weights: Array

    @classmethod
    def of(cls, time: Array, censored: Mask, weights: Array) -> "RiskSets":
        return cls(np.unique(time[censored]).searchsorted(time), censored, weights)

    @property
    def order(self) -> Array:
        """Ranks that give the same risk sets as the times, but never tie with an event."""
        return 2.0 * self.before + 1 + self.censored

    @cached_property
    def lost_at(self) -> IntArray:
        """The number of each censored row's time."""
        return self.before[self.censored]

    @cached_property
    def lost(self) -> Array:
        """The weight that is censored at each time."""
        return totals(self.weights[self.censored], self.lost_at)

    @cached_property
    def examples(self) -> IntArray:
        """At each censoring time, one of the rows that are censored then."""
        found = np.empty(len(self.lost), dtype=int)
        found[self.lost_at] = np.flatnonzero(self.censored)
        return found

    def passing(self, values: Array) -> Array:
        """At each censoring time, the total of the rows that pass it."""
        by_times_passed = totals(values, self.before, self.lost_at.max() + 2)
        from_the_end = by_times_passed[::-1].cumsum(axis=0)
        return from_the_end[::-1][1:]


def _running(steps: Array) -> Array:
    """Zero, and then the running total."""
    found = np.zeros(len(steps) + 1)
    steps.cumsum(out=found[1:])
    return found


@dataclass(frozen=True, eq=False)
class Cox:
    """Proportional hazards of censoring. Its parameters are log H, then the coefficients.

    ``ridge`` times half the coefficients' sum of squares is taken from the log likelihood.
    """

    sets: RiskSets
    columns: Array
    log_steps: Array
    coefficients: Array
    ridge: float = 0.0

    @cached_property
    def risk(self) -> Array:
        return np.exp(self.columns @ self.coefficients)

    @cached_property
    def steps(self) -> Array:
        return np.exp(self.log_steps)

    @cached_property
    def baseline(self) -> Array:
        """The total of the steps before each time, and then of all."""
        return _running(self.steps)

    @cached_property
    def cumulative(self) -> Array:
        """Each row's hazard, summed over the times that it passes."""
        return self.baseline[self.sets.before] * self.risk

    @cached_property
    def _last(self) -> Array:
        """H r for each censored row, at its own time."""
        hazard = self.steps[self.sets.lost_at] * self.risk[self.sets.censored]
        return hazard.clip(1e-300, 500)

    @cached_property
    def _slope(self) -> Array:
        """The derivative of log(1 - exp(-H r)) in log(H r)."""
        return self._last / np.expm1(self._last)

    @cached_property
    def log_likelihood(self) -> float:
        weights = self.sets.weights
        lost = weights[self.sets.censored] @ np.log(-np.expm1(-self._last))
        penalty = self.ridge * self.coefficients @ self.coefficients / 2
        return float(lost - weights @ self.cumulative - penalty)

    def gradient(self, factors: Array) -> tuple[Array, Array]:
        """The derivative of Σ factor × `cumulative` in the parameters."""
        by_step = self.steps * self.sets.passing(factors * self.risk)
        return by_step, (factors * self.cumulative) @ self.columns

    @property
    def score(self) -> tuple[Array, Array]:
        sets = self.sets
        by_step, by_column = self.gradient(sets.weights)
        by_column += self.ridge * self.coefficients
        lost = sets.weights[sets.censored] * self._slope
        step_score = totals(lost, sets.lost_at) - by_step
        column_score = lost @ self.columns[sets.censored] - by_column
        return step_score, column_score

    def row_scores(self, by_step: Array, by_column: Array) -> Array:
        """Each row's own score, along one direction of the parameters."""
        sets = self.sets
        exposed, residual, ended, own = self._score_factors
        scores = self.columns @ by_column
        scores *= residual
        scores -= exposed * _running(self.steps * by_step).take(sets.before)
        scores[ended] += own * by_step[sets.lost_at]
        return scores

    @cached_property
    def _score_factors(self) -> tuple[Array, Array, IntArray, Array]:
        """Weighted: the risks and martingale residuals; the censored rows, and their `_slope`."""
        weights = self.sets.weights
        ended = np.flatnonzero(self.sets.censored)
        residual = -weights * self.cumulative
        own = weights[ended] * self._slope
        residual[ended] += own
        return weights * self.risk, residual, ended, own

    @cached_property
    def _information(self) -> tuple[Array, Array, Array]:
        """The information matrix in three parts, for solving by its Schur complement.

        They are the steps' diagonal block, the cross block divided by that, and a root of the
        complement's inverse.
        """
        sets = self.sets
        own = self.columns[self.sets.censored]
        bend = sets.weights[sets.censored] * self._slope * (self._slope + self._last - 1)
        at_risk = sets.weights * self.risk
        floor = 1e-9 * sets.weights[sets.censored].sum()
        diagonal = totals(bend, sets.lost_at) + self.steps * sets.passing(at_risk) + 1e-300
        cross = totals(own * bend[:, None], sets.lost_at)
        cross += self.steps[:, None] * sets.passing(self.columns * at_risk[:, None])
        means = cross / diagonal[:, None]
        rest = gram(own, bend) + gram(self.columns, sets.weights * self.cumulative)
        rest += self.ridge * np.eye(len(rest))
        return diagonal, means, inverse_root(rest - gram(means, diagonal), floor)

    def solve(self, by_step: Array, by_column: Array) -> tuple[Array, Array]:
        """The inverse of the information, times a vector."""
        diagonal, means, root = self._information
        by_column = root @ ((by_column - by_step @ means) @ root)
        by_step = by_step / diagonal - means @ by_column
        return by_step, by_column


def kaplan_meier(sets: RiskSets) -> Array:
    """The steps H of statsmodels' curve."""
    from statsmodels.duration.survfunc import SurvfuncRight

    with np.errstate(all="ignore"):  # in its standard errors, which are not used
        curve = SurvfuncRight(sets.order, sets.censored * 1.0, freq_weights=sets.weights).surv_prob
    return np.maximum(-np.diff(np.log(curve), prepend=0), 1e-300)


def hazard_columns(features: Array) -> Array:
    """Uncorrelated columns of mean zero and SD one, from a design with an intercept."""
    columns = standardised(features)[:, 1:]
    root = inverse_root(columns.T @ columns / len(columns), 1e-10)
    return (root.T @ columns.T).T


def _uphill(model: Cox, by_step: Array, by_column: Array, share: float, least: float) -> Cox:
    """Take a ``share`` of a step, halved for as long as the log likelihood is below ``least``."""
    while True:
        moved = replace(
            model,
            log_steps=model.log_steps + share * by_step,
            coefficients=model.coefficients + share * by_column,
        )
        if moved.log_likelihood < least:
            share /= 2
        else:
            return moved


def fit_cox(sets: RiskSets, columns: Array, ridge: float = 0.0) -> Cox:
    """Newton's method from Kaplan–Meier. Statsmodels' PHReg takes no weights, nor heavy ties."""
    scale = sets.weights[sets.censored].sum()
    model = Cox(
        sets,
        columns,
        log_steps=np.log(kaplan_meier(sets)),
        coefficients=np.zeros(columns.shape[1]),
        ridge=ridge,
    )
    if not columns.shape[1]:
        return model
    for _ in range(_MAX_STEPS):
        step_score, column_score = model.score
        by_step, by_column = model.solve(step_score, column_score)
        longest = max(np.abs(by_step).max(), np.abs(columns @ by_column).max())
        converged = by_step @ step_score + by_column @ column_score <= 1e-11 * scale
        # The likelihood may have no maximum, as when the covariates order the censorings.
        if (converged and longest > 0.1) or np.ptp(columns @ model.coefficients) > 200:
            return model
        share = 1 / max(1, longest / 5)
        least = model.log_likelihood - 1e-12 * scale
        model = _uphill(model, by_step, by_column, share, float(least))
        if converged:
            return model
    raise SolverError(
        "A Cox model did not converge. Look for extreme covariate values, or drop terms that "
        "bear little on the outcome."
    )


class Censoring:
    """P(uncensored just before its own time | x) for each row, and its estimation's effect.

    Without ``features`` it is Kaplan and Meier's.
    """

    def __init__(self, time: Array, censored: Mask, weights: Array, features: Array | None) -> None:
        sets = RiskSets.of(time, censored, weights)
        columns = np.empty((len(time), 0)) if features is None else hazard_columns(features)
        self._cox = fit_cox(sets, columns)
        self.probability = np.exp(-self._cox.cumulative)
        self.weights = weights

    def correction(self, contributions: Array) -> Array:
        """Each row's influence, through this model, on a sum of terms proportional to 1/P."""
        cox = self._cox
        direction = cox.solve(*cox.gradient(contributions))
        return cox.row_scores(*direction)
