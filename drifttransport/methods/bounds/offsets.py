"""How far a cohort arm's mean can lie from its AIPW estimate, after Dorn, Guo and Kallus (2025).

For the upper bound they replace Y by Y plus an excess, (Γ - 1)(Y - Q)₊ + (1 - 1/Γ)(Q - Y)₊, where
Q is a conditional quantile of Y. So a bound is the AIPW mean plus an offset, the excess's mean
among the rows of the other arm. Written so, Γ = 1 is exactly AIPW whatever the learner.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..._utils.linalg import in_order, quantile_position, weighted_quantile
from ..._utils.typing import Array, IntArray, Mask
from ...estimation.aipw import AIPWScore, add_residual_influence, arm_score
from ...estimation.allowance import Allowance
from ...estimation.estimate import Estimate
from ...estimation.target import Target
from ...nuisance.augmentation import OutcomeFunction
from ...nuisance.regression import regress
from ...source import Source
from .quantile import BandQuantiles, QuantileLearner
from .smoother import smoother

_ROUGH_ROWS = 5000
_MOST_BEYOND = 5  # rows that may be predicted beyond the outcome's range by chance alone
_FAR = 7  # standard errors from a kink, beyond which it costs nothing


def r2_factor(gamma: float, r2: float) -> float:
    """The most bias, in residual SDs, among the rows of the other arm.

    By Cauchy–Schwarz: the confounder's density ratio has variance at most (Γ - 1)²/Γ.
    """
    return float((gamma - 1) * np.sqrt(r2 / gamma))


def _excess_over_quantile(gap: Array, gamma: float) -> Array:
    """What the worst weights add to an outcome that lies this ``gap`` above its quantile."""
    return np.maximum((gamma - 1) * gap, (1 / gamma - 1) * gap)


class BoundOffset:
    """One arm's offset, at any Γ and R². ``sign`` is 1 for the upper bound, and -1 for the lower.

    Any Q gives a valid bound, and the true quantile gives the sharp one. With
    ``quantile_features``, Q is a quantile regression; otherwise m plus the residuals' quantile.
    For an outcome with a floor or a ceiling, Q is whichever of a few quantiles inside its range
    gives the narrowest bound.
    """

    def __init__(self, target: Target, arm: int, quantile_features: Array | None) -> None:
        nuisances = target.nuisances
        self._target = target
        self._nuisances = nuisances
        self._features = quantile_features
        self._levels = nuisances.sample.levels
        self._fit = nuisances.outcome(Source.COHORT, arm)
        self._leverage = nuisances.leverage(self._fit)
        score = arm_score(target, Source.COHORT, arm)
        self._others, chance = target.other_arm(arm)
        self._weights = score.weights * np.broadcast_to(chance, len(nuisances.sample))[score.rows]
        self._has_others = bool(self._others @ self._others)
        self._score = replace(score, weights=self._weights, slope=self._others)
        self._last: dict[int, tuple[float, Estimate]] = {}  # the benchmark's Γ is asked for again

    def __call__(self, sign: int, gamma: float) -> Estimate | None:
        """The offset under Γ alone; None if there is none."""
        if gamma == 1 or not self._has_others:
            return None
        last_gamma, offset = self._last.get(sign, (None, None))
        if offset is None or gamma != last_gamma:
            if self._levels is None:
                offset = self._continuous(sign, gamma)
            else:
                offset = self._binary(sign, gamma, self._levels).estimate(df=False)
            self._last[sign] = gamma, offset
        return offset if offset.value > 0 else None  # only noise can make it negative

    def under_r2(self, gamma: float, r2: float) -> Estimate:
        """The offset either way, if the confounder explains at most ``r2`` of the residuals."""
        factor = r2_factor(gamma, r2)
        unexplained = self._unexplained_estimate
        return unexplained.mapped(factor * unexplained.value, factor)

    def size(self, sign: int, gamma: float, r2: float | None) -> float:
        """The nearer of the offsets under Γ and R², with no more work than its value needs."""
        if not self._has_others:
            return 0.0
        most = np.inf if r2 is None else r2_factor(gamma, r2) * self.unexplained
        if self._levels is not None:
            return float(np.clip(self._binary(sign, gamma, self._levels).value, 0, most))
        if self._surely_exceeds(sign, gamma, most):
            return most
        offset = self(sign, gamma)
        return 0.0 if offset is None else min(offset.value, most)

    def _surely_exceeds(self, sign: int, gamma: float, value: float) -> bool:
        """Whether a rough offset under Γ, from some of a large arm's rows, is well over it."""
        if len(self._weights) < 4 * _ROUGH_ROWS or self._features is not None:
            return False
        some = slice(None, None, len(self._weights) // _ROUGH_ROWS)
        weights = self._weights[some]
        if not weights.sum() > 0:
            return False
        outcome = self._outcome[some]
        if np.isin(outcome, [outcome.min(), outcome.max()]).mean() > 0.01:
            return False  # a floor or ceiling can make the offset far smaller
        residual = sign * self._residual[some]
        gap = residual - weighted_quantile(residual, weights, np.array([gamma / (1 + gamma)]))
        excess = _excess_over_quantile(gap, gamma)
        return bool(self._weights.sum() * np.average(excess, weights=weights) > 2 * value)

    def stretched(self, allowance: Allowance, sign: int, gamma: float) -> Allowance:
        """The allowance of the arm's mean, as that of its bound.

        Among the other arm's rows, a rare event can be from 1/Γ to Γ times as common.
        """
        target = self._target
        share = float(target.weights[target.rows] @ self._others)
        more_common = allowance.is_near_floor == (sign > 0)
        ratio = gamma if more_common else 1 / gamma
        return allowance.times(1 + share * (ratio - 1))

    def bias(self, sign: int, gamma: float, offset: float) -> float:
        """How far an ``offset`` is expected to be too small, since Q and m fit their own rows."""
        absorbed = self._leverage.optimism
        if not absorbed @ self._weights:
            return 0.0
        if self._levels is None:  # the residuals understate the noise
            share = float(np.average(absorbed, weights=self._weights))
            if self._bands is not None:
                share += self._bands.count / len(absorbed)
            return offset * float(1 / np.sqrt(max(1 - share, 0.1)) - 1)
        # The offset is concave in m, with one kink, so noise in m lowers it near there.
        low, high = self._levels
        risk, variance = self._risk
        kink = (1 if sign > 0 else gamma) / (1 + gamma)
        gap = risk - kink
        near = np.flatnonzero(np.square(gap / _FAR) < variance)
        noise = np.sqrt(variance[near])
        z = np.abs(gap[near]) / noise
        loss = noise * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z))
        return (gamma - 1 / gamma) * (high - low) * float(self._weights[near] @ loss)

    def skew_allowance(self, sign: int, influence: Array) -> float:
        """How far to move a 95% limit outwards for a long tail, as a cost or a count has.

        A sample that lacks the tail has a low bound and a small error together. This is the
        Cornish–Fisher term, in full once the estimate's skewness passes Cochran's limit of 0.2.
        """
        if self._levels is not None or self._bands is None:
            return 0.0
        se = float(np.sqrt(influence @ influence))
        skewness = sign * float(influence**2 @ influence) / (se**3 or 1)
        share = float(np.clip(10 * skewness - 1, 0, 1))
        return (2 * 1.645**2 + 1) / 6 * se * skewness * share

    @cached_property
    def _risk(self) -> tuple[Array, Array]:
        """A binary outcome's fitted risk on the arm's rows, and that risk's variance."""
        low, high = self._levels or (0, 1)
        risk = (self._fit.fitted - low) / (high - low)
        return risk, self._leverage.optimism * risk * (1 - risk)

    def _binary(self, sign: int, gamma: float, levels: tuple[float, float]) -> AIPWScore:
        """For a binary outcome, Q is one of its values and the excess is linear in it."""
        rows = self._target.rows
        score = self._score
        low, high = levels[::sign]
        gap = self._fit.values[rows] - low
        beyond = np.greater if sign > 0 else np.less
        above = beyond(gap, (high - low) / (1 + gamma)).astype(float)  # Q is ``high``, else ``low``
        slope = above * (sign * (1 / gamma - gamma))
        slope += sign * (gamma - 1)
        weights = score.weights * slope.take(score.rows - rows.start)
        slope *= self._others
        above *= high - low
        gap -= above
        gap *= slope
        return replace(score, prediction=gap, slope=slope, weights=weights)

    @cached_property
    def _outcome(self) -> Array:
        """The arm's outcomes, from which Q is chosen. Imputing them can only widen the bounds."""
        return self._nuisances.observation.imputed(self._fit.task.name)[self._leverage.rows]

    @cached_property
    def _residual(self) -> Array:
        return self._outcome - self._fit.fitted

    @property
    def _training(self) -> Mask:
        """Among the arm's rows, those that its model was fitted to."""
        return self._nuisances.folds.training(self._fit.task.rows)[self._leverage.rows]

    @property
    def _row_weights(self) -> Array:
        return self._fit.task.weights[self._leverage.rows]

    @cached_property
    def _distribution(self) -> dict[int, tuple[Array, Array]]:
        """By sign, the training rows' signed residuals in order, and their cumulative weights."""
        training = self._training
        residual, weights = in_order(self._residual[training], self._row_weights[training])
        return {1: (residual, weights.cumsum()), -1: (-residual[::-1], weights[::-1].cumsum())}

    @cached_property
    def _bands(self) -> BandQuantiles | None:
        """The default quantiles for an outcome with a floor or a ceiling; otherwise None.

        It has one if m plus a residual drawn at random would often leave its observed range.
        """
        outcome = self._outcome
        fitted = self._fit.fitted
        beyond = 0.0
        for sign, (residuals, mass) in self._distribution.items():
            room = (sign * outcome).max() - sign * fitted
            room = np.sort(room[room < residuals[-1]])  # the other rows cannot leave it
            inside = np.r_[0, mass][residuals.searchsorted(room, "right")] / mass[-1]
            beyond = max(beyond, (1 - inside).sum())
        if beyond <= _MOST_BEYOND or self._features is not None:
            return None
        return BandQuantiles(1.0 * outcome, fitted, self._row_weights, self._training)

    def _quantile(self, sign: int, level: float) -> Array | float:
        """Q - m for sign × Y, on the arm's rows."""
        if self._features is None:
            values, mass = self._distribution[sign]
            return float(values[quantile_position(mass, level)])
        target = self._on_sample(sign * self._residual)
        task = replace(self._fit.task, features=self._features, target=target, stand_in=None)
        fit = regress(task, QuantileLearner(level), self._nuisances.folds)
        return fit.values[self._leverage.rows]

    def _on_sample(self, values: Array | float) -> Array:
        whole = np.zeros(len(self._nuisances.sample))
        whole[self._leverage.rows] = values
        return whole

    def _excess(self, sign: int, gamma: float) -> OutcomeFunction:
        """The excess of sign × Y, as a function of Y."""
        excess = partial(_excess_over_quantile, gamma=gamma)
        level = gamma / (1 + gamma)
        outcome = sign * self._outcome
        best = sign * self._fit.fitted + self._quantile(sign, level)
        if self._bands is not None or self._features is not None:
            quantiles: list[Any] = [best.clip(outcome.min(), outcome.max()), outcome.max()]
            if self._bands is not None:
                quantiles.append(sign * self._bands(level if sign > 0 else 1 - level))
            best = min(quantiles, key=lambda q: float(self._linear_weights @ excess(outcome - q)))
        quantile = self._on_sample(best)
        return lambda y, rows: excess(sign * y - quantile[rows])

    @cached_property
    def _linear_weights(self) -> Array:
        return self._score.outcome_weights(1.0, self._fit)

    def _continuous(self, sign: int, gamma: float) -> Estimate:
        """The offset for any other outcome, whose excess is regressed by the outcome's learner."""
        nuisances = self._nuisances
        rows = self._leverage.rows
        function = self._excess(sign, gamma)
        excess = nuisances.observation.augmented(self._fit.task.name, function)[rows]
        expected = smoother(nuisances, self._fit, self._target.rows)(excess)
        residual = excess - expected[rows - self._target.rows.start]
        predicted = self._target.total(self._others * expected)
        noise = self._leverage.adjust_residuals(excess, residual)
        influence = predicted.influence
        add_residual_influence(
            influence, nuisances, self._fit, self._linear_weights, noise, function
        )
        value = predicted.value + float(self._weights @ residual)
        return Estimate(value, influence, None, nuisances.sample)

    def _square(self, y: Array, rows: IntArray) -> Array:
        return (y - self._fit.values[rows]) ** 2

    def _residual_squares(self) -> tuple[Array, Array, float]:
        """The arm's squared residuals, their weights, and the SD that those give."""
        fit = self._fit
        squares = self._nuisances.observation.augmented(fit.task.name, self._square)
        # Adjusting the residuals adds back what the fit absorbed.
        squares = squares[fit.task.positions] - fit.residuals**2
        squares += self._leverage.adjusted_residuals**2
        weights = self._weights / (self._weights.sum() or 1)
        return squares, weights, float(np.sqrt(np.maximum(weights @ squares, 0)))

    @cached_property
    def unexplained(self) -> float:
        """The other arm's share of the target, times this arm's residual SD among such rows."""
        _, _, sd = self._residual_squares()
        return float(self._target.weights[self._target.rows] @ self._others) * sd

    @cached_property
    def _unexplained_estimate(self) -> Estimate:
        share = self._target.total(self._others)
        squares, weights, sd = self._residual_squares()
        weights = share.value * weights / (2 * sd or 1)
        influence = sd * share.influence
        add_residual_influence(
            influence, self._nuisances, self._fit, weights, squares - sd**2, self._square
        )
        return Estimate(share.value * sd, influence, None, share.sample)
