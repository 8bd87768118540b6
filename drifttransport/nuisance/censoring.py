"""The chance of being uncensored, by Kaplan–Meier or a Cox model, in one arm of one source.

A row is at risk of censoring up to its own time, but not at the time of its event: events
come first at a tie.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg import gram, inverse_root, standardised, totals
from .._typing import Array, IntArray, Mask
from ..exceptions import SolverError

_LIBRARY_ROWS = 2000
_MAX_STEPS = 100


@dataclass(frozen=True, eq=False)
class RiskSets:
    """``before`` counts the censoring times strictly before each row's own time."""

    before: IntArray
    censored: Mask
    weights: Array

    @classmethod
    def of(cls, time: Array, censored: Mask, weights: Array) -> "RiskSets":
        return cls(np.unique(time[censored]).searchsorted(time), censored, weights)

    @cached_property
    def last(self) -> IntArray:
        """The number of censoring times at which each row is at risk."""
        return self.before + self.censored

    @property
    def order(self) -> Array:
        """Times with the same risk sets as the real ones, and no tie with an event."""
        return 2.0 * self.before + 1 + self.censored

    @cached_property
    def losses(self) -> Array:
        return totals(self.weights[self.censored], self.before[self.censored])

    def sums(self, values: Array, reach: IntArray | None = None) -> Array:
        """At each censoring time, the total of the rows at risk, or of those that reach it."""
        own = totals(values, self.last if reach is None else reach, len(self.losses) + 1)
        return own[::-1].cumsum(axis=0)[::-1][1:]

    def running(self, steps: Array, reach: IntArray | None = None) -> Array:
        """For each row, the total of the steps while it is at risk, or that it reaches."""
        start = np.zeros((1, *steps.shape[1:]))
        return np.concatenate([start, steps.cumsum(axis=0)])[self.last if reach is None else reach]


@dataclass(frozen=True, eq=False)
class Cox:
    """A proportional hazards model of censoring; with no columns, Nelson and Aalen's."""

    sets: RiskSets
    columns: Array
    coefficients: Array

    @cached_property
    def risk(self) -> Array:
        return np.exp(self.columns @ self.coefficients)

    @cached_property
    def at_risk(self) -> Array:
        return self.sets.sums(self.sets.weights * self.risk)

    @cached_property
    def means(self) -> Array:
        weighted = self.columns * (self.sets.weights * self.risk)[:, None]
        return self.sets.sums(weighted) / self.at_risk[:, None]

    @property
    def hazard(self) -> Array:
        return self.sets.losses / self.at_risk

    @property
    def log_likelihood(self) -> float:
        own = (self.sets.weights * self.sets.censored) @ (self.columns @ self.coefficients)
        return float(own - self.sets.losses @ np.log(self.at_risk))

    def martingale(self, by_time: Array) -> Array:
        """Each row's integral of a function of time against its censoring martingale."""
        sets = self.sets
        own = by_time[np.minimum(sets.before, len(by_time) - 1)].T * sets.censored
        return ((own - sets.running((by_time.T * self.hazard).T).T * self.risk) * sets.weights).T

    @property
    def scores(self) -> Array:
        own = self.martingale(np.ones(len(self.at_risk)))
        return self.columns * own[:, None] - self.martingale(self.means)

    @property
    def root(self) -> Array:
        """R with RR' the inverse of the information."""
        sets = self.sets
        information = gram(self.columns, sets.weights * self.risk * sets.running(self.hazard))
        return inverse_root(information - gram(self.means, sets.losses), 1e-9 * sets.losses.sum())


def library_cox(sets: RiskSets, columns: Array) -> Array:
    """Statsmodels' coefficients, on at most a few thousand rows; zeros if it has none."""
    from statsmodels.duration.hazard_regression import PHReg

    thin, none = slice(None, None, 1 + len(columns) // _LIBRARY_ROWS), np.zeros(columns.shape[1])
    order, censored, columns = sets.order[thin], sets.censored[thin], columns[thin]
    # With few censorings a column the likelihood may have no maximum, and PHReg would warn.
    if censored.sum() < 10 * len(none) or not len(none):
        return none
    model = PHReg(order, columns, status=censored * 1.0)
    try:
        with np.errstate(all="ignore"):
            found = model.fit(maxiter=8, warn_convergence=False).params
    except np.linalg.LinAlgError:
        return none
    return np.asarray(found) if np.abs(found).max() < 3 else none


def fit_cox(sets: RiskSets, columns: Array, start: Array) -> Cox:
    """Newton's method from ``start``. It adds what PHReg lacks: weights, and a cheap refit."""
    model = Cox(sets, columns, start)
    for _ in range(_MAX_STEPS):
        root, score = model.root, model.scores.sum(axis=0)
        step = root @ (score @ root)
        if step @ score <= 1e-11 * sets.losses.sum():
            return model
        step /= max(1, np.abs(columns @ step).max() / 5)
        while (
            trial := Cox(sets, columns, model.coefficients + step)
        ).log_likelihood < model.log_likelihood - 1e-12 * sets.losses.sum():
            step /= 2
        model = trial
        if np.ptp(columns @ model.coefficients) > 200:  # the covariates order the censorings
            return model
    raise SolverError("A Cox model of censoring did not converge. Use censoring='km'.")


class Censoring:
    """P(uncensored just before its own time | x) for each row, and its estimation's effect.

    Without ``features`` it is Kaplan and Meier's. With them, each step of that curve is raised
    to the row's relative risk among those at risk, which stays exact under heavy ties.
    ``refit`` marks a bootstrap draw.
    """

    def __init__(
        self, time: Array, censored: Mask, weights: Array, features: Array | None, refit: bool
    ) -> None:
        from statsmodels.duration.survfunc import SurvfuncRight

        sets = RiskSets.of(time, censored, weights)
        if features is None:
            self._cox = Cox(sets, np.empty((len(time), 0)), np.empty(0))
        else:
            columns = standardised(features)[:, 1:]
            columns = columns @ inverse_root(columns.T @ columns / len(time), 1e-10)
            start = np.zeros(columns.shape[1]) if refit else library_cox(sets, columns)
            self._cox = fit_cox(sets, columns, start)
        with np.errstate(all="ignore"):  # in its standard errors, which are not used
            curve = SurvfuncRight(sets.order, censored * 1.0, freq_weights=weights).surv_prob
        self._kept = curve / np.r_[1, curve[:-1]]
        steps = -np.log(self._kept) * sets.sums(weights) / self._cox.at_risk
        self._cumulative = sets.running(steps, sets.before) * self._cox.risk
        self.probability = np.exp(-self._cumulative)

    def correction(self, contributions: Array) -> Array:
        """Each row's influence, through this model, on a sum of terms proportional to 1/P."""
        cox = self._cox
        later = cox.sets.sums(contributions * cox.risk, cox.sets.before) / self._kept
        gradient = (contributions * self._cumulative) @ cox.columns
        gradient -= (later * cox.hazard) @ cox.means
        root = cox.root
        return cox.martingale(later / cox.at_risk) + cox.scores @ (root @ (gradient @ root))
